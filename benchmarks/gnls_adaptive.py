"""The adaptive fit on real outcomes, beside fit() and the cohort alone.

`lowest` and `mean` are the coverage, over the coefficients, of the population's own fit. `error` is
the squared error of the linear predictor, weighted by information, and `width` that of the slopes'
intervals. Both are over those of the cohort alone, and `noise` is the standard error of the first.
Usage: gnls_adaptive.py [runs [scene ...]]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import finish, in_parallel
from gnls_scenes import scenes

SIZES = (400, 1000)
#: The most error, at each size. The first nine are 0.05 above those of a dense prototype.
MOST_ERROR = {
    "the formula is true": (0.34, 0.41),
    "diabetes": (0.31, 0.40),
    "pressure, entry criteria": (0.40, 0.45),
    "cholesterol, entry criteria": (0.45, 0.53),
    "linear, entry criteria": (0.51, 0.64),
    "other cut-offs": (0.33, 0.46),
    "another outcome": (0.89, 0.99),
    "one study reversed": (0.31, 0.41),
    "one wrong unit": (0.31, 0.41),
}
LOWEST_COVERAGE = {"another outcome": (75, 82)}


def run(task):
    """Return, for each fit, which intervals cover, the error, and the standard errors."""
    name, size, number = task
    scene, rng = scenes()[name], np.random.default_rng([list(scenes()).index(name), size, number])
    warnings.simplefilter("ignore")
    (truth, information), (cohort, arguments) = scene.truth, scene.literature(rng, size)
    model = scene.model(cohort, **arguments)
    fits = {"cohort alone": scene.alone(cohort)}
    for method in ("fixed", "adaptive"):
        res = model.fit(method)
        fits[method] = res.params.to_numpy(), res.cov_params().to_numpy()
    return {
        fit: [
            (coef - truth) @ information @ (coef - truth),
            *(coef - truth),
            *cov.diagonal() ** 0.5,
        ]
        for fit, (coef, cov) in fits.items()
    }


def tabulate(runs, slopes):
    alone, rows = np.array([each["cohort alone"] for each in runs]), {}
    for fit in runs[0]:
        figures = np.array([each[fit] for each in runs])
        errors, (gaps, se) = figures[:, 0], np.split(figures[:, 1:], 2, axis=1)
        covered, ratio = (
            100 * (abs(gaps) < 1.96 * se).mean(axis=0),
            errors.sum() / alone[:, 0].sum(),
        )
        rows[fit] = {
            "lowest": covered.min().round(1),
            "mean": covered.mean().round(1),
            "error": ratio,
            "noise": np.linalg.norm(errors - ratio * alone[:, 0]) / alone[:, 0].sum(),
            "width": (figures[:, -slopes:] / alone[:, -slopes:]).mean(),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    count, targets = int(sys.argv[1]) if sys.argv[1:] else 300, {}
    for name in sys.argv[2:] or scenes():
        for j, size in enumerate(SIZES):
            runs = in_parallel(run, [(name, size, number) for number in range(count)])
            table, label = tabulate(runs, len(scenes()[name].terms)), f"{name}, {size} rows"
            print(f"\n{label}\n{table.round(2)}", flush=True)
            ours = table.loc["adaptive"]
            most = MOST_ERROR.get(name, [0.7 if "agreeing" in name else 1.05] * 2)[j]
            targets[f"{label}: an error of at most {most}"] = ours.error <= most
            if name in MOST_ERROR:
                lowest = LOWEST_COVERAGE.get(name, (90, 90))[j]
                targets[f"{label}: a mean coverage of 92%"] = ours["mean"] >= 92
                targets[f"{label}: a lowest coverage of {lowest}%"] = ours.lowest >= lowest
    finish(targets)
