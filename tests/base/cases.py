"""The fits that the generic suite runs over. Every model adds its own here."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import ROOT, group_fits, people, simple_regressions

RICH = "y ~ C(g) + np.log(w) + I(x ** 2) + x:h + x"


@dataclass(frozen=True)
class Case:
    """A fit, new rows with the outcome, and the extra intervals that it predicts."""

    fit: Callable
    rows: Callable[[], pd.DataFrame]
    intervals: tuple[str, ...] = ()


def pupils():
    return pd.DataFrame(
        {
            "ses": [-1.0, 0.2, 1.5, 0.0],
            "minority": [1, 0, 0, 1],
            "sector": ["public", "catholic", "public", "catholic"],
            "math": [7.0, 15.0, 14.0, 13.0],
        },
        index=list("wxyz"),
    )


def schools(moderators=None, **options):
    def fit():
        table = sy.datasets.load("hsb_schools")
        return syf.slope_meta("math ~ ses + minority", table, moderators=moderators).fit(**options)

    return fit


def rich(**options):
    return lambda: syf.slope_meta(RICH, group_fits(RICH, people(900, groups=9))).fit(**options)


def new_people():
    return people(12, seed=5)


def adults():
    return sy.datasets.load("nhanes").query("part == 1").head(60)


def diabetes(intercepts="common", **options):
    def fit():
        return syf.logit_gnls(
            "diabetes ~ age + bmi + np.log(hdl) + C(sex)",
            sy.datasets.load("nhanes_logit_models"),
            reference=sy.datasets.load("nhanes").query("part == 0"),
            intercepts=intercepts,
        ).fit(**options)

    return fit


def linear_gnls():
    studies = group_fits("y ~ x + g", people(seed=1))
    return syf.gnls(RICH, studies, reference=people()).fit(use_t=True)


def synthesis(**options):
    def fit():
        simple = sy.datasets.load("nhanes_simple_regressions")
        return syf.synthesis("sbp ~ age + bmi + chol + hdl", simple).fit(**options)

    return fit


def rich_synthesis():
    terms = ["C(h)", "np.log(w)", "I(x ** 2)", "x:w"]
    studies = simple_regressions(people(seed=1), [f"y ~ {term}" for term in terms])
    return syf.synthesis("y ~ " + " + ".join(terms), studies, reference=people()).fit(use_t=True)


def moment_ols():
    rows = people()
    columns = {"np.log(w)": np.log(rows.w), "g[T.b]": rows.g == "b", "g[T.c]": rows.g == "c"}
    moments = sy.Moments.from_data(rows[["y", "x"]].assign(**columns))
    return syf.moment_ols("y ~ x + np.log(w) + C(g)", moments).fit()


def hierarchical_bayes():
    rows = people()
    rows.loc[rows.group == 0, "w"] = np.nan
    model = syf.hierarchical_bayes("y ~ C(g) + center(x) + np.log(w)", rows, groups="group")
    return model.fit(800, warmup=300, seed=0, progress=False)


CASES = {
    "HierarchicalBayes": Case(hierarchical_bayes, new_people, ("study", "obs")),
    "Synthesis": Case(synthesis(), adults),
    "Synthesis shr": Case(synthesis(method="shr"), adults),
    "Synthesis, rich": Case(rich_synthesis, new_people),
    "MomentOLS": Case(moment_ols, new_people, ("obs",)),
    "LogitGNLS": Case(diabetes(), adults),
    "LogitGNLS reml, CR2": Case(
        diabetes("study", method="reml", cov_type="CR2"), adults, ("study",)
    ),
    "GNLS, rich": Case(linear_gnls, new_people, ("obs",)),
    "SlopeMeta reml": Case(schools(), pupils, ("study",)),
    "SlopeMeta fixed, t": Case(schools(method="fixed", use_t=True), pupils),
    "SlopeMeta mm": Case(schools(method="mm"), pupils, ("study",)),
    "SlopeMeta riley": Case(schools(method="riley", cov_type="observed"), pupils, ("study",)),
    "SlopeMeta CR2, moderators": Case(schools("~ sector", cov_type="CR2"), pupils, ("study",)),
    "SlopeMeta ml, rich": Case(rich(method="ml", structure="diagonal"), new_people, ("study",)),
    "SlopeMeta pooled_mse, rich": Case(rich(method="pooled_mse"), new_people, ("obs",)),
}


def all_cases():
    """Return these cases, and those in the `cases.py` of any folder of `tests/models`."""
    folders = sorted(path.parent.name for path in (ROOT / "tests" / "models").glob("*/cases.py"))
    modules = [importlib.import_module(f"tests.models.{name}.cases") for name in folders]
    return CASES | {name: case for module in modules for name, case in module.CASES.items()}
