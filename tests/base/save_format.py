"""Write the saved files of the present format: ``python -m tests.base.save_format``.

Run it until the format is released. Then raise `RELEASED`, and its files stay as they are.
"""

import json
import warnings

import pandas as pd

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.base import storage
from tests.base import cases
from tests.models.cox_gnls import cases as cox_cases
from tests.models.dose_response import cases as dose_cases
from tests.support import DATA, people, random_studies, typed

RELEASED = 3


def save(res, rows, name, **options):
    """Write a result without its rows, beside what it gives."""
    path = DATA / "saved" / f"{name}.format{storage.FORMAT_VERSION}.pickle"
    res.save(path, remove_data=True)
    gives = {
        "params": res.params.to_dict(),
        "pvalues": res.pvalues.tolist(),
        "notes": res.notes,
        "rows": rows,
        "options": options,
        "predicted": res.predict(pd.DataFrame(rows), se=True, **options).to_dict("list"),
    }
    path.with_suffix(".json").write_text(json.dumps(gives) + "\n")


def save_by_term():
    """Write a term that is pooled, one in a single study, and one that fails."""
    rows = "A,x,.1,.1,1\nB,x,.5,.2,2\nC,x,.2,.2,4\nA,w,.3,.1,1\nA,v,.3,.1,1\nB,v,.1,.1,2"
    res = sy.SlopeMeta(typed(f"study,term,coef,se,age\n{rows}"), moderators="~ age").fit_by_term()
    path = DATA / "saved" / f"SlopeMetaByTerm.format{storage.FORMAT_VERSION}.pickle"
    res.save(path)
    gives = {"table": res.table.reset_index().to_dict("list"), "notes": res.notes}
    path.with_suffix(".json").write_text(json.dumps(gives) + "\n")


def imputed_adaptive_fit():
    """Fit two imputed frames and a paper with no precision, which only this method takes."""
    rows = people(150)[["x", "w", "y"]]
    papers = typed("study,term,coef,se\nA,x,1.1,.1\nA,w,.3,.05\nB,Intercept,1.2,\nB,x,1.3,")
    frames = [rows, rows.assign(w=rows.w.mask(rows.index < 5, 2.5))]
    return syf.gnls("y ~ x + w", papers, reference=frames).fit("adaptive")


def hazard_ratios():
    table = pd.DataFrame({"study": [*"ABC"], "term": "x", "HR": [1.2, 1.4, 0.9]})
    return syf.slope_meta("y ~ 0 + x", table.assign(p=[0.1, 0.01, 0.5])).fit()


def main():
    assert storage.FORMAT_VERSION > RELEASED, "The files of a released format never change."
    warnings.simplefilter("ignore")  # the chains are short, to keep the file small
    rows = {"x": [2.0, 3.5], "w": [1.5, 3.0], "g": ["a", "b"]}
    save(imputed_adaptive_fit(), rows, "GNLS")
    save(cases.moment_ols(), rows, "MomentOLS")
    bayes = syf.hierarchical_bayes("y ~ x", people(40, groups=3), groups="group")
    save(bayes.fit(20, warmup=20, chains=2, seed=0, progress=False), rows, "HierarchicalBayes")
    slopes = syf.slope_meta("y ~ a + b", random_studies(0, k=6), moderators={"a": "~ dose"})
    save(slopes.fit(cov_type="CR2"), {"a": [1.0], "b": [2.0], "dose": [0.5]}, "SlopeMeta")
    save(hazard_ratios(), {"x": [1.0]}, "SlopeMeta-ratios")
    save_by_term()
    simple = syf.synthesis("sbp ~ age + bmi", sy.datasets.load("nhanes_simple_regressions"))
    save(simple.fit(), {"age": [50.0], "bmi": [27.0]}, "Synthesis")
    curve = dose_cases.curve("risk ~ dose + I(dose**2)", None, "hamling")
    save(curve(), {"dose": [24.0, 31.5]}, "DoseResponse")
    patients = cox_cases.patients(5)[["age", "size", "nodes"]].head(2).to_dict("list")
    save(cox_cases.fit(), patients, "CoxGNLS", times=5)


if __name__ == "__main__":
    main()
