"""Write the sheets in examples/, as a reviewer would type them from papers.

They are fitted to parts of the bundled data, and are not published studies.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sm_synth as sy

FOLDER = Path(__file__).parents[1] / "examples"
PER = {"age": 10, "bmi": 5, "hdl": 10, "nodes": 1}


def cell(fit, name, per=1):
    j = list(fit.model.exog_names).index(name)
    ratio, low, high = np.exp(
        per * (np.asarray(fit.params)[j] + 1.959964 * np.asarray(fit.bse)[j] * np.array([0, -1, 1]))
    )
    return f"{ratio:.2f} ({low:.2f}-{high:.2f})"


def odds_ratios(rows, model, terms, adjusters=()):
    quartiles = terms == ["quartile"]
    fit = smf.logit("diabetes ~ " + " + ".join([*terms, *adjusters]), rows).fit(disp=False)
    common = {"model": model, "adjusted_for": " and ".join(adjusters)}
    if quartiles:
        cells = ["1 (ref)", *(cell(fit, f"quartile[T.Q{j}]") for j in (2, 3, 4))]
        return [
            common | {"term": "bmi", "range": f"Q{j}", "OR (95% CI)": own}
            for j, own in enumerate(cells, 1)
        ]
    return [
        common | {"term": t, "per": PER.get(t), "OR (95% CI)": cell(fit, t, PER.get(t, 1))}
        for t in terms
    ]


def diabetes():
    papers = {
        "age >= 40": [("crude", ["bmi"]), ("crude", ["hdl"]), ("adjusted", ["age", "bmi", "hdl"])],
        "sex == 'female'": [("crude", ["quartile"]), ("adjusted", ["quartile"], ["age", "smoker"])],
        "age < 70": [("1", ["hdl"], ["age"]), ("2", ["hdl"], ["age", "bmi"]), ("crude", ["age"])],
        "bmi >= 25": [("adjusted", ["age", "bmi", "smoker"])],
    }
    people, table, baselines = sy.datasets.load("nhanes"), [], []
    for part, (eligibility, models) in enumerate(papers.items(), 1):
        rows, study = people[people.part == part].query(eligibility), f"NHANES part {part}"
        rows = rows.assign(quartile=pd.qcut(rows.bmi, 4, ["Q1", "Q2", "Q3", "Q4"]))
        own = [
            {"study": study, "n": len(rows)} | row
            for model in models
            for row in odds_ratios(rows, *model)
        ]
        own[0]["eligibility"] = eligibility
        table += own
        for name in ("age", "bmi", "hdl"):
            figures = f"{rows[name].mean():.1f} ({rows[name].std():.1f})"
            baselines.append({"study": study, "variable": name, "mean (SD)": figures})
        smokers = f"{rows.smoker.sum()} ({100 * rows.smoker.mean():.1f})"
        baselines.append({"study": study, "variable": "smoker", "n (%)": smokers})
    header = [
        "study",
        "model",
        "term",
        "range",
        "per",
        "OR (95% CI)",
        "adjusted_for",
        "n",
        "eligibility",
    ]
    pd.DataFrame(table)[header].convert_dtypes().to_csv(FOLDER / "extraction.csv", index=False)
    pd.DataFrame(baselines).to_csv(FOLDER / "baseline_tables.csv", index=False)


def recurrence():
    """Deal Rotterdam into ten parts. Part 0 is the cohort, and 7 to 9 are held out."""
    patients = sy.datasets.load("breast_cancer")
    rotterdam = patients[patients.cohort == "rotterdam"]
    part = np.arange(len(rotterdam)) % 10
    papers = {
        "Rotterdam parts 1-2": (
            rotterdam[np.isin(part, (1, 2))],
            3,
            "age + C(size, Treatment('to20')) + grade3",
        ),
        "Rotterdam parts 3-4": (rotterdam[np.isin(part, (3, 4))], 20, "age + np.log1p(nodes)"),
        "Rotterdam parts 5-6": (
            rotterdam[np.isin(part, (5, 6))],
            7,
            "C(size, Treatment('to20')) + np.log1p(nodes) + np.log1p(pgr)",
        ),
        "German trial": (
            patients[patients.cohort == "gbsg"],
            20,
            "grade3 + np.log1p(nodes) + np.log1p(pgr)",
        ),
    }
    table = []
    for study, (rows, end, terms) in papers.items():
        status = ((rows.event == 1) & (rows.years <= end)).to_numpy(dtype=int)
        fit = smf.phreg(
            f"years ~ {terms}", rows.assign(years=rows.years.clip(upper=end)), status=status
        ).fit()
        for j, name in enumerate(fit.model.exog_names):
            term, _, level = (
                name.replace("C(size, Treatment('to20'))", "size")
                .replace("np.", "")
                .partition("[T.")
            )
            row = {
                "study": study,
                "term": term,
                "level": level[:-1],
                "per": 10 if term == "age" else None,
            }
            row["HR (95% CI)"] = cell(fit, name, row["per"] or 1)
            first = {
                "n": len(rows),
                "events": status.sum(),
                "eligibility": "nodes >= 1" * ("German" in study),
            }
            table.append(row | (first if j == 0 else {}))
    pd.DataFrame(table).convert_dtypes().to_csv(FOLDER / "hazard_ratios.csv", index=False)


if __name__ == "__main__":
    diabetes()
    recurrence()
