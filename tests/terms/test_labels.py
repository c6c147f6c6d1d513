import pytest

from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import nearly_equal


@pytest.mark.parametrize(
    "spellings",
    [
        ("Intercept", "(Intercept)", "_cons", "const", "Constant"),
        ("a:b", "b:a", "a : b"),
        ("log(x)", "np.log(x)", "np.log( x )"),
        ("g[T.b]", "C(g)[T.b]", "C(g, Treatment('a'))[T.b]"),
        ("I(x**2)", "I(x ** 2)", "I(x ** 2.0)"),
        ("g[T.2]", "C(g)[T.2.0]"),
        ("blood pressure", "Q('blood pressure')", 'Q("blood pressure")'),
        ("g[T.10:30]:x", "x:C(g)[T.10:30]"),
    ],
)
def test_spellings_of_one_coefficient_match(spellings):
    assert len({parse_label(text).key for text in spellings}) == 1


def test_different_coefficients_stay_apart():
    labels = ["x", "log(x)", "log10(x)", "x[T.a]", "x[a]", "x[T.b]", "C(x, Sum)[S.a]", "x:z"]
    labels += ["bs(x, df=3)[0]", "bs(x, df=3)[1]", "bs(x, df=4)[0]", "C(x, Poly).Linear"]
    assert len({parse_label(text).key for text in labels}) == len(labels)


@pytest.mark.parametrize("pair", ["minority minorty", "bmi bim", "age ages", "smoker smokar"])
def test_a_slip_is_near(pair):
    assert nearly_equal(*pair.split())


@pytest.mark.parametrize("pair", ["x1 x2", "age age2", "sbp dbp", "male female", "arm_a arm_b"])
def test_another_variable_is_not_near(pair):
    assert not nearly_equal(*pair.split())
