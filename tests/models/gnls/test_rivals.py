"""The rivals against SciPy's minimiser on likelihoods written here, and folds that lack a value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from sm_synth.numerics import penalised
from tests.models.gnls.test_small_cohorts import folds_of
from tests.support import misfitting

pytestmark = misfitting
RIVALS = ["ridge", "best study recalibrated", "stacking"]
PENALTIES = np.array([1, 0.1, 0.01])
PAPERS = [
    sy.Study("A", {"a": 0.5, "glucose": 0.3}, bse=[0.2, 0.1]),
    sy.Study("B", {"a": 0.2, "b > 0": 0.7}, bse=[0.2, 0.3]),
    sy.Study("C", {"b": -0.2}, bse=[0.3]),
]


def people(kind, n=120):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    rows = rows.assign(w=rng.integers(1, 4, n), t=rng.uniform(0.5, 2, n), event=1)
    eta = 0.6 * rows.a + 0.5 * rows.b
    outcomes = {
        "logit": rng.binomial(1, special.expit(eta)),
        "identity": eta + rng.normal(size=n),
        "log": rng.poisson(rows.t * np.exp(eta)),
        "cox": rng.exponential(np.exp(-eta)),
    }
    events = {"logit": outcomes["logit"], "cox": rng.binomial(1, 0.7, n)}
    return rows.assign(y=outcomes[kind], event=events.get(kind, 1))


def model_of(kind, rows, right="a + b + c", papers=PAPERS, **options):
    options |= {"reference": rows, "missing_adjusters": ["glucose"]}
    if kind == "cox":
        return syf.cox_gnls(f"y ~ {right}", papers, status="event", **options)
    if kind == "log":
        options |= {"family": sm.families.Poisson(), "exposure": "t"}
    return (syf.logit_gnls if kind == "logit" else syf.gnls)(f"y ~ {right}", papers, **options)


class Plain:
    """Weighted fits to the columns `X` of some rows. A Cox model ignores its intercept."""

    def __init__(self, kind, rows, X):
        self.kind, self.rows, self.X = kind, rows, X
        self.y, self.w, self.t, self.event = rows[["y", "w", "t", "event"]].to_numpy().T

    def loss(self, coef):
        eta, y, w = coef[0] + self.X @ coef[1:], self.y, self.w
        if self.kind == "cox":
            return w * self.event @ (np.log((y >= y[:, None]) @ (w * np.exp(eta))) - eta)
        cumulant = {"logit": np.logaddexp(0, eta), "log": self.t * np.exp(eta)}
        return w @ (cumulant.get(self.kind, eta**2 / 2) - y * eta)

    def fit(self, penalty=0.0, bounds=(None, None)):
        mean = np.average(self.event if self.kind == "cox" else self.y, weights=self.w)
        size = self.w.sum() * {"logit": mean * (1 - mean), "identity": 1}.get(self.kind, mean)
        p = self.X.shape[1]
        return optimize.minimize(
            lambda coef: self.loss(coef) / size + penalty * coef[1:] @ coef[1:] / 2,
            np.zeros(p + 1),
            bounds=[(None, None)] + [bounds] * p,
            options={"ftol": 1e-13, "gtol": 1e-7},
        ).x

    def ridge(self):
        inner = [
            Plain(self.kind, self.rows[~out], self.X[~out])
            for out in folds_of(self.rows.event, 3, 0)
        ]

        def held_out(penalty):
            return sum(self.loss(coef := part.fit(penalty)) - part.loss(coef) for part in inner)

        return self.fit(min(PENALTIES, key=held_out))

    def best(self):
        p = self.X.shape[1]
        fits = [Plain(self.kind, self.rows, self.X[:, [j]]).fit(0, (0, None)) for j in range(p)]
        return min((np.r_[a, b * np.eye(p)[j]] for j, (a, b) in enumerate(fits)), key=self.loss)

    def stacked(self):
        return self.fit(0, (0, None))

    def mean(self, coef, X, rows):
        eta = coef[0] + X @ coef[1:]
        if self.kind != "cox":
            return {"logit": special.expit(eta), "log": rows.t * np.exp(eta)}.get(self.kind, eta)
        at_risk = (self.y >= self.y[:, None]) @ (self.w * np.exp(coef[0] + self.X @ coef[1:]))
        return 1 - np.exp(-(self.w * self.event / at_risk)[self.y <= 1].sum() * np.exp(eta))


@pytest.mark.parametrize("kind", ["logit", "identity", "log", "cox"])
def test_each_rival_is_this_fit_within_the_fold(kind, monkeypatch):
    monkeypatch.setattr(penalised, "PENALTIES", PENALTIES)
    monkeypatch.setattr("sm_synth.models.gnls.rivals._INNER_FOLDS", 3)
    rows = people(kind)
    scores = np.column_stack([0.5 * rows.a, 0.2 * rows.a + 0.7 * (rows.b > 0), -0.2 * rows.b])
    columns = rows[["a", "b", "c"]].to_numpy()
    means = np.empty((3, len(rows)))
    for out in folds_of(rows.event, 2, 0):
        X = columns - np.average(columns[~out], axis=0, weights=rows.w[~out])
        X /= np.sqrt(np.average(X[~out] ** 2, axis=0, weights=rows.w[~out]))
        for j, (method, Z) in enumerate({"ridge": X, "best": scores, "stacked": scores}.items()):
            plain = Plain(kind, rows[~out], Z[~out])
            means[j, out] = plain.mean(getattr(plain, method)(), Z[out], rows[out])
    res = model_of(kind, rows, weights="w").fit()
    table = res.cross_validate(2, rivals=True, **({"times": 1} if kind == "cox" else {}))
    assert list(table.index) == ["this fit", "cohort alone", *RIVALS]
    name = {"cox": "expected", "logit": "brier"}.get(kind, "mse")
    wanted = (means if kind == "cox" else (means - rows.y.to_numpy()) ** 2).mean(axis=1)
    assert_allclose(table.loc[RIVALS, name], wanted, rtol=1e-4)


def test_rivals_change_no_other_row_and_predict_those_with_a_gap_in_a_papers_variable():
    rows = people("logit")
    rng = np.random.default_rng(1)
    frames = [rows.assign(b=rows.b.mask(rows.w == 1, rng.normal(size=len(rows)))) for _ in "ab"]
    res = model_of("logit", frames, "a + c").fit()
    table = res.cross_validate(2, rivals=True)
    assert_frame_equal(table[:2], res.cross_validate(2))
    assert (table.n == len(rows)).all()
    assert table.notna().all(axis=None)


def test_a_paper_of_no_use_leaves_the_mean():
    rows = people("identity")
    papers = [sy.Study("A", {"a": -0.1}, bse=[0.5])]
    table = model_of("identity", rows, "a", papers).fit().cross_validate(2, rivals=True)
    errors = pd.concat(rows.y[out] - rows.y[~out].mean() for out in folds_of(rows.event, 2, 0))
    assert_allclose(table.mse[RIVALS[1:]], (errors**2).mean())


FIRST = np.arange(120) == 0
ONLY_IN_FIRST_ROW = {
    "a variable": ("a + rare", {"rare": 1 * FIRST}, {}),
    "a cut-off": ("a + I(c > 9)", {"c": 10 * FIRST}, {}),
    "a cell": (
        "a + u * v",
        {"u": np.arange(120) % 3 == 0, "v": (np.arange(120) % 3 == 1) | FIRST},
        {},
    ),
    "a paper's reference level": (
        "a",
        {"stage": pd.Categorical(np.where(FIRST, "I", ["II", "III"] * 60))},
        {"stage[T.II]": 0.1, "stage[T.III]": 0.2},
    ),
}


@pytest.mark.parametrize("case", ONLY_IN_FIRST_ROW)
def test_a_row_that_the_other_folds_cannot_do_without_is_kept_and_not_counted(case):
    right, columns, printed = ONLY_IN_FIRST_ROW[case]
    rows = people("identity").assign(**columns)
    papers = [sy.Study("A", {"a": 0.5, **printed}, bse=[0.2] * (1 + len(printed)))]
    with pytest.warns(ValueWarning, match="1 row not counted.*Without fold"):
        table = model_of("identity", rows, right, papers).fit().cross_validate(2, rivals=True)
    errors = pd.concat(
        (rows.y - smf.ols(f"y ~ {right}", rows[~out | FIRST]).fit().predict(rows))[out & ~FIRST]
        for out in folds_of(rows.event, 2, 0)
    )
    assert (table.n == 119).all()
    assert_allclose(table.mse["cohort alone"], (errors**2).mean())
