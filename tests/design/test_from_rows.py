import json

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from sm_synth.base.records import DESIGN
from sm_synth.design.from_rows import design_from_rows, rows_for
from sm_synth.design.parsing import formula_from_code
from tests.support import people, refused

KNOTS = [2.5, 3.5]
CUT = 3


def design_of(text, rows, **names):
    formula = formula_from_code(text, {**globals(), **names})
    return design_from_rows(formula, rows_for(formula, rows, "rows"))


@pytest.mark.parametrize(
    "formula",
    [
        "x + g * h + np.log(w)",
        "0 + g + x:h",
        "C(code) * x + I(x > CUT)",
        "C(g, Treatment('b')) + C(code, Poly) + C(h, Sum)",
        "C(g, levels=['c', 'a', 'b'])",
        "center(x) + standardize(w, ddof=1) + I(center(x) ** 2)",
        "bs(x, df=5) + g:bs(np.log(w), df=4, degree=2, include_intercept=True)",
        "bs(x, knots=KNOTS)",
        "cr(x, df=4) + cc(w, df=3)",
        "cr(x, df=3, constraints='center')",
        "te(cr(x, df=3), cr(w, df=3), constraints='center')",
    ],
)
def test_a_saved_design_gives_patsys_matrix_on_other_rows(formula):
    rows = people(200)
    theirs = patsy.dmatrix(formula, rows)
    record = json.loads(json.dumps(DESIGN.write(design_of(formula, rows))))
    ours = DESIGN.read(record)
    assert ours.names == theirs.design_info.column_names
    assert_allclose(ours.matrix(rows.iloc[5:9], "rows"), theirs[5:9], atol=1e-12)


def test_a_summary_of_the_data_is_kept_like_a_centre():
    rows = people(50)
    design = design_of("0 + I(x - x.mean())", rows)
    assert_allclose(design.matrix(rows.iloc[:1], "rows"), [[rows.x[0] - rows.x.mean()]])


def test_narrow_integers_do_not_wrap_around():
    rows = people(5).assign(x=np.arange(100, 105, dtype=np.int8))
    assert design_of("0 + I(x ** 2)", rows).matrix(rows, "rows")[0, 0] == 10_000


def test_faults_in_rows_are_named():
    rows = people(50)
    with refused("'g'", "'z'"):
        design_of("g", rows).matrix(rows.assign(g="z"), "rows")
    with refused("'x'", "needs numbers"):
        design_of("x", rows).matrix(rows.assign(x="high"), "rows")
    with refused("np.log(g)", "does not hold numbers"):
        design_of("np.log(g)", rows)
    with refused("bs(x", "outside"):
        design_of("bs(x, df=4)", rows).matrix(rows.assign(x=99.0), "rows")
    with refused("'mine'", "cannot be kept"):
        design_of("mine(x)", rows, mine=patsy.center)
