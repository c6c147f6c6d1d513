"""Write ``examples/review.csv``, the sheet of the manual's worked review.

The bundled NHANES rows are dealt into twelve samples that differ in size and age. Each fits the
same logistic model. Every third sample writes NS wherever p is above 0.05, as some papers do.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sm_synth as sy

FORMULA = "diabetes ~ age + bmi + hdl + male + hypertension + smoker"
PER = {"age": 10, "bmi": 5, "hdl": 10, "male": 1, "hypertension": 1, "smoker": 1}
SIZES = [5, 8, 6, 12, 4, 9, 6, 4, 7, 10, 5, 6]


def samples():
    people = sy.datasets.load("nhanes")
    people["male"] = (people.sex == "male").astype(int)
    people["hypertension"] = (people.sbp >= 140).astype(int)
    distance = (people.age.to_numpy()[:, None] - np.linspace(35, 75, len(SIZES))) / 15
    chances = np.cumsum(SIZES * np.exp(-(distance**2) / 2), axis=1)
    drawn = np.random.default_rng(0).random((len(people), 1)) * chances[:, -1:]
    return [rows for _, rows in people.groupby((drawn > chances).sum(axis=1))]


def sheet(hide=True):
    typed = []
    for number, rows in enumerate(samples(), start=1):
        fit = smf.logit(FORMULA, rows).fit(disp=False)
        study = {"study": f"Sample {number}", "n": len(rows), "mean_age": round(rows.age.mean())}
        for term, per in PER.items():
            ratio, lower, upper = np.exp(per * np.r_[fit.params[term], fit.conf_int().loc[term]])
            printed = f"{ratio:.2f} ({lower:.2f}-{upper:.2f})"
            if hide and number % 3 == 1 and fit.pvalues[term] > 0.05:
                printed = "NS"
            typed.append(study | {"term": term, "OR (95% CI)": printed, "per": per})
    return pd.DataFrame(typed)[["study", "term", "OR (95% CI)", "per", "n", "mean_age"]]


if __name__ == "__main__":
    sheet().to_csv(Path(__file__).parents[1] / "review.csv", index=False)
