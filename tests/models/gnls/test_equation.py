"""The model written out. Expected values are those of predict(), or are worked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sm_synth as sy
from tests.support import refused

AWKWARD = ["blood pressure", "it's `x` \\", "lambda", "function", "âge µg", "ph.ecog"]
LEVELS = ["plain", 'say "no"', "l'été \\ {0}"]
PAPER = [sy.Study("A", {"age": 0.03}, bse=[0.01])]
FORMULAS = [
    "center(age) * sex + standardize(bmi) + scale(np.log(bmi), ddof=1):smoker",
    "bs(age, df=6) + bs(bmi, degree=1, knots=[25, 25, 30]) + bs(hour, df=2, degree=0)",
    "cr(age, df=4, constraints='center') * sex + cc(hour, df=4, constraints='center')",
    "0 + te(cr(age, df=3), bs(np.log(bmi), df=3, degree=2, include_intercept=True))",
    "te(cr(age, df=3), cc(hour, df=3), constraints='center')",
    "age + C(grade, Poly) + C(stage, Sum) * C(sex, Helmert) + C(code, Diff) + band",
    "age + C(stage, Treatment('II')):bmi + C(grade, levels=[3, 1, 2]) + flag + C(smoker)",
    "age + I(stage >= 'II') + I(sex != 'male') + I((bmi > 30) + (hour < 5)) + I(code == 10)",
    "I(age**2) + I(-age * grade / 10) + I(2 ** -(bmi / 30)) + I(hour // 5 - hour % 3)",
    "np.log(age) + I(~flag & (age > 50)) + np.sin(np.pi * hour) + I(smoker & (bmi < 25))",
    "age + I((flag + flag) * bmi) + I(~flag * hour)",
    "age + np.clip(bmi, 22, None) + np.cbrt(hour - 9) + np.round(bmi / 7, 1)",
    "age + np.where(bmi > 27, 'high', 'low') + stage.isin(['I', 'III']) + hour.between(3, 9)",
    "I(age - age.mean()) + BMI + C(np.floor(hour / 8)) + I((hour > 5).astype('int'))",
    " + ".join(["age", "odd", *(f"Q({name!r})" for name in AWKWARD)]),
]


def people(n=400, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": rng.integers(30, 80, n).astype("int8"),
            "bmi": rng.normal(27, 4, n).round(1),
            "hour": rng.uniform(0, 24, n),
            "sex": rng.choice(["female", "male", "male "], n),
            "stage": pd.Categorical(rng.choice(["I", "II", "III"], n), ordered=True),
            "grade": rng.integers(1, 4, n),
            "code": pd.Categorical(rng.choice([1.0, 2.0, 10.0], n)),
            "band": pd.cut(rng.random(n), [0, 0.5, 1]),
            "smoker": rng.integers(2, size=n),
            "flag": rng.random(n) < 0.4,
            "odd": rng.choice(LEVELS, n),
            **{name: rng.normal(size=n) for name in AWKWARD},
        }
    )
    return rows.assign(y=(rng.random(n) < rows.age / 150) * 1, time=rng.exponential(5, n))


ROWS = people()


def fit(right, family=None, **options):
    family = family or sm.families.Binomial()
    return sy.GNLS.from_formula(
        f"y ~ {right}", PAPER, reference=ROWS, family=family, **options
    ).fit()


def computed(res, rows, **options):
    return eval(res.equation("python", **options), {"np": np}, dict(rows.items()))


@pytest.mark.parametrize("right", FORMULAS)
def test_the_python_equation_is_predict(right):
    res = fit(right)
    gaps = ROWS[:60].assign(
        bmi=ROWS.bmi.mask(ROWS.index % 7 == 0),
        sex=ROWS.sex.mask(ROWS.index % 9 == 0),
        stage=ROWS.stage.mask(ROWS.index % 11 == 0),
    )
    for rows in (ROWS, gaps):
        assert_allclose(computed(res, rows), res.predict(rows), rtol=1e-10)
    texts = [res.equation(language) for language in ("text", "python", "r")]
    res.remove_data()
    opened = pickle.loads(pickle.dumps(res))
    assert [opened.equation(language) for language in ("text", "python", "r")] == texts


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
def test_beyond_the_rows_it_is_predict_or_missing():
    far = pd.DataFrame({"age": [5, 29, 80, 120], "hour": [-30.0, -1, 25, 100]})
    res = fit("cr(age, df=4, constraints='center') + cc(hour, df=3, constraints='center')")
    assert_allclose(computed(res, far), res.predict(far), rtol=1e-10)
    assert np.isnan(computed(fit("bs(age, df=4)"), far)).all()
    assert np.isnan(computed(fit("age + sex"), far.assign(sex="other"))).all()
    with np.errstate(divide="ignore"):
        assert np.isnan(computed(fit("age + np.log(bmi)"), far.assign(bmi=0))).all()


@pytest.mark.filterwarnings("ignore:The identity link is assumed")
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gaussian(),
        sm.families.Poisson(),
        sm.families.Binomial(sm.families.links.Probit()),
    ],
)
def test_each_link(family):
    res = fit("age + sex", family)
    assert_allclose(computed(res, ROWS), res.predict(ROWS), rtol=1e-12)
    assert_allclose(computed(res, ROWS.iloc[0]), res.predict(ROWS[:1]), rtol=1e-12)


def test_a_cox_equation_has_its_baseline():
    res = sy.CoxGNLS.from_formula("time ~ age + sex", PAPER, reference=ROWS, status="y").fit()
    for times in (None, 5, [0, 2.5, 5]):
        assert_allclose(computed(res, ROWS, times=times), res.predict(ROWS, times=times))
    risk = res.predict({"age": 50, "sex": "female"}, times=5).item()
    hazard = -np.log1p(-risk) / np.exp(50 * res.params["age"])
    assert f"H0(5) = {hazard:.8g}" in res.equation(times=5)


def test_text_and_r_of_a_model_with_known_coefficients():
    terms = {"Intercept": -2.0, "I(age - 50)": 0.25, "sex[T.male]": -0.5}
    model = sy.LogitGNLS.from_formula(
        "y ~ I(age - 50) + sex",
        [sy.Study("A", terms, bse=[0.1] * 3)],
        reference=ROWS[["age", "sex"]],
    )
    res = model.fit("fixed")
    assert res.equation().splitlines()[:6] == [
        "probability of y = 1 / (1 + exp(-linear predictor))",
        "",
        "linear predictor =",
        "    - 2",
        "    - 0.5 * [sex = 'male']",
        "    + 0.25 * (age - 50)",
    ]
    assert res.equation("r").startswith(
        'plogis(ifelse(\n    ((trimws(sex)) %in% c("female", "male"))'
    )


def test_names_are_escaped_for_r():
    """As R's manual has them, under ?Quotes."""
    code = fit(FORMULAS[-1]).equation("r")
    for name in ("`blood pressure`", r"`it's \`x\` \\`", "* lambda", "`function`", "* ph.ecog"):
        assert name in code
    for text in (r'get("\U{e2}ge \U{b5}g")', r'"say \"no\""', r'''"l'\U{e9}t\U{e9} \\ {0}"'''):
        assert text in code


def test_what_cannot_be_written_is_named():
    def log(x):
        return np.log10(x)

    res = sy.LogitGNLS.from_formula("y ~ age + log(bmi)", PAPER, reference=ROWS).fit()
    for result in (res, pickle.loads(pickle.dumps(res))):
        with refused("'log(bmi)'", "'log'"):
            result.equation()
    with refused("np.digitize"):
        fit("age + np.digitize(bmi, [25, 30])").equation("r")
    with refused("'stata'", "'python'"):
        res.equation("stata")
    hiding = sy.LogitGNLS.from_formula(
        "y ~ age + Q('np')", PAPER, reference=ROWS.assign(np=ROWS.bmi)
    )
    with refused("'np'", "Rename"):
        hiding.fit().equation("python")
