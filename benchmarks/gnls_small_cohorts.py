"""Cohorts of 300 from NHANES with a rare level, and with values missing at random.

The outcome is diabetes, and the truth the formula's fit to all of NHANES. `error` is the squared
error of the linear predictor, weighted by information, over that of the last fit of its table.
Usage: gnls_small_cohorts.py [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import finish, in_parallel
from gnls_scenes import scenes
from scipy import special

import sm_synth as sy

CLASSES = np.array(["I", "II", "III", "IV"])
PEOPLE = sy.datasets.load("nhanes")
PEOPLE["stage"] = CLASSES[np.searchsorted(PEOPLE.bmi.quantile([0.6, 0.9, 0.99]), PEOPLE.bmi)]
FORMULA = "diabetes ~ age + hdl + stage"
WHOLE = smf.logit(FORMULA, PEOPLE).fit(disp=False)
MODELS = ("age + stage", "hdl + stage", "age + hdl + stage", "stage")


def scored(res, truth, information):
    gap, (lower, upper) = res.params - truth[res.params.index], res.conf_int().T.to_numpy()
    covered = (lower < truth[gap.index]) & (truth[gap.index] < upper)
    information = information.loc[gap.index, gap.index]
    # Dropping rows by outcome moves the baseline, which the intercept's wide interval hides.
    centre = information.Intercept / information.Intercept.iloc[0]
    test = res.t_test((centre.to_numpy()[None], [centre @ truth[gap.index]]))
    covered["mean log odds"] = bool(test.pvalue > 0.05)
    return {"error": gap @ information @ gap, **(100 * covered)}


def rare_level(run):
    """Four studies of 3,000 report a factor whose top level holds 1%."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([0, run])
    cohort, *samples = (
        PEOPLE.sample(n, replace=True, random_state=rng) for n in (300, *[3000] * 4)
    )
    studies = [
        sy.Study.from_results(smf.logit(f"diabetes ~ {terms}", rows).fit(disp=False), terms)
        for terms, rows in zip(MODELS, samples, strict=True)
    ]
    try:
        res = sy.LogitGNLS.from_formula(FORMULA, studies, reference=cohort).fit("adaptive")
    except sy.InputError:
        return {"refused": 100}
    top = cohort.diabetes[cohort.stage == "IV"]
    counts = {"absent": top.empty, "separated": top.nunique() == 1, "converged": res.converged}
    covered = scored(res, WHOLE.params, np.linalg.inv(WHOLE.cov_params()) + 0 * WHOLE.cov_params())
    del covered["error"]
    return {"refused": 0, **{name: 100 * own for name, own in counts.items()}, **covered}


def missing_values(run):
    """BMI, HDL and smoking each go missing in 15%, more often in the old and with diabetes."""
    warnings.simplefilter("ignore")
    rng, scene = np.random.default_rng([1, run]), scenes()["diabetes"]
    cohort, arguments = scene.literature(rng, 300)
    chance = special.expit(-2.05 + 1.2 * cohort.y + (cohort.age - 50) / 40)
    gaps = cohort.assign(
        **{v: cohort[v].mask(rng.random(300) < chance) for v in ("bmi", "hdl", "smoker")}
    )
    names = ["Intercept", *scene.terms]
    truth, information = (
        pd.Series(scene.truth[0], names),
        pd.DataFrame(scene.truth[1], names, names),
    )
    fits = {"no gaps": (cohort, "drop"), "impute": (gaps, "impute"), "drop": (gaps, "drop")}
    return [
        {"fit": name, "missing": 100 * rows.bmi.isna().mean()}
        | scored(
            scene.model(rows, **arguments, missing=missing).fit("adaptive"), truth, information
        )
        for name, (rows, missing) in fits.items()
    ]


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    rare = pd.DataFrame(in_parallel(rare_level, range(runs))).mean()
    print(f"A rare level, per cent of {runs} cohorts\n{rare.round(1).to_string()}", flush=True)
    rows = [row for each in in_parallel(missing_values, range(runs)) for row in each]
    table = pd.DataFrame(rows).groupby("fit", sort=False).mean()
    table["error"] /= table.error.iloc[-1]
    table["mean"] = table.iloc[:, 2:].mean(axis=1)
    print(f"\nMissing values\n{table.round(2).to_string()}")
    finish(
        {
            "no cohort is refused": rare.refused == 0,
            "every fit converges": rare.converged == 100,
            "imputing has a lower error than dropping": table.error["impute"] < 1,
            "imputing covers at least 92% on average": table["mean"]["impute"] >= 92,
        }
    )
