import pandas as pd
import pytest

import sm_synth as sy
from sm_synth.design.parsing import check_formula, check_label
from tests.support import refused

REFUSED = [
    "__import__('os').mkdir('made')",
    "open('made', 'w')",
    "I(open('made', 'w'))",
    "C(g, open('made', 'w'))",
    "np.save('made', x)",
    "np.log.__call__(x)",
    "x.__class__",
    "I(x.real)",
    "eval('1')",
    "I(9**9**9)",
    "I(x**101)",
    "I(((9**99)**99)**99)",
    "I(9**abs(9**9))",
    "I(1 << 10**9)",
    "I('a' * 10**10)",
    "I(I('a') * 10**10)",
    "C([0] * 10**10)",
    "I([c for c in x])",
    "I((lambda: 1)())",
    "I(f'{x}')",
    "I(x[0])",
    "I((z := 1))",
    "log(**x)",
    "log(*x)",
    "Q(x)",
    "bs(x, df=1000000000)",
    "bs(x, 10**9)",
    "te(cr(x, df=400), cr(z, df=400))",
]
ALLOWED = [
    "x",
    "np.log(x + 1)",
    "log(x)",
    "I(x ** 2)",
    "I(x ** -0.5)",
    "I(x ** (1 / 3))",
    "I(2 ** x)",
    "I((age >= 60) & (sex == 'male'))",
    "C(g, Treatment(reference='b'))",
    "C(g, Sum, levels=['a', 'b'])",
    "Q('blood pressure')",
    "bs(x, knots=[1, 2.5], degree=2, lower_bound=-1, upper_bound=9)",
    "cr(x, df=3, constraints='center')",
]


def one_row(term="x", **more):
    return pd.DataFrame([{"study": "Lee", "term": term, "coef": 1.0, "se": 0.5, **more}])


@pytest.mark.parametrize("code", REFUSED)
def test_code_in_a_table_is_refused_with_no_effect(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in (
        one_row(code),
        one_row(formula=f"y ~ x + {code}"),
        one_row(formula=f"{code} ~ x"),
    ):
        with refused("'Lee'", "row 0", "refused"):
            sy.read_studies(table)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", ALLOWED)
def test_ordinary_terms_pass(code):
    assert sy.read_studies(one_row(code, formula=f"y ~ {code}"))[0].params.index[0] == code


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ " + "x" * 2000, "2,000"),
        ("y ~ " + "*".join("abcdefghijklmnopqrstuvwxyz"), "500 columns"),
        ("y ~ (" + "+".join("abcdefghijklmnopqrstuvwxyz") + ")**9", "500 columns"),
        ("y ~ (a + b)**999999999", "exponent"),
        ("y ~ bs(a, df=30):bs(b, df=30)", "500 columns"),
        ("y ~ " + "+".join("x" * 990), "500"),
        ("y ~ I(" + "-" * 1900 + "x)", ""),
        ("y ~ I(" + "-" * 150 + "x)", "100 deep"),
        ("y ~ (x", "cannot be read"),
        ("y ~ x +", "cannot be read"),
        ("y ~ 'x", "cannot be read"),
    ],
    ids=range(11),
)
def test_a_formula_past_a_limit_or_broken_is_refused(formula, cause):
    with refused(cause):
        check_formula(formula)


@pytest.mark.parametrize("label", ["blood pressure", "HDL-C", "<script>", "g[T.(30, 40]]", "2nd"])
def test_a_plain_label_is_a_name_and_not_code(label):
    check_label(label)
    assert list(sy.SlopeMeta(one_row(label)).fit().params.index) == [label]


def test_a_study_made_in_code_is_guarded_when_its_text_is_evaluated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('made', 'w')"
    study = sy.Study("A", {"x": 1, "z": 1}, bse=[1, 1], formula=f"y ~ x + z + {code}")
    rows = pd.DataFrame({"x": [1, 2, 4], "z": [1, 0, 2]})
    with refused("'A'", "open"):
        sy.SlopeMeta([study], reference=rows)
    with refused("open"):
        sy.SlopeMeta([sy.Study("A", {"Intercept": 1, code: 1}, bse=[1, 1])]).fit().predict(rows)
    assert not list(tmp_path.iterdir())
