"""A Cox equation's baseline, however it is typed. The figures are those typed here."""

import io
import pickle

import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
from sm_synth.evidence.cox_baselines import read_baselines
from tests.support import refused

LAYOUTS = {
    "columns": "study,term,coef,n,baseline_survival,horizon,mean_lp|Ash,age,0.05,900,0.9,10,2.5|"
    "Ash,nodes,0.1,,,,|Elm,age,0.04,800,0.8,10,-2",
    "headers": "study,term,coef,n,S0(10),mean LP|Ash,age,0.05,900,0.9,2.5|Ash,nodes,0.1,,,|"
    "Elm,age,0.04,800,0.8,-2",
    "rows": "study,term,coef,n|Ash,S0(10),0.9,|,age,0.05,900|,nodes,0.1,|,mean LP,2.5,|"
    "Elm,age,0.04,800|,baseline survival,0.8,|,horizon,10,|,mean LP,-2,",
    "a row each": "study,age,nodes,S0(10),mean LP,n|Ash,0.05,0.1,0.9,2.5,900|Elm,0.04,,0.8,-2,800",
    "a column each": "term,Ash,Elm|age,0.05,0.04|nodes,0.1,|S0(10),0.9,0.8|mean LP,2.5,-2|n,90,80",
}


def read(text):
    return sy.read_studies(io.StringIO(text.replace("|", "\n")))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_baseline_and_writes_it_back(layout):
    studies = read(LAYOUTS[layout])
    for each in (studies, sy.read_studies(studies.to_frame())):
        assert each.to_frame().term.tolist() == ["age", "nodes", "age"]
        assert_allclose(read_baselines(each._table), [[0.9, 0.8], [10, 10], [2.5, -2]])


def test_a_row_among_hazard_ratios_is_not_logged():
    studies = read("study,term,HR (95% CI)|A,age,1.05 (1.03-1.07)|A,S0(5),0.9|A,mean LP,-2.5")
    assert_allclose(read_baselines(studies._table), [[0.9], [5], [-2.5]])


@pytest.mark.parametrize(
    "text",
    [
        "study,term,coef,n|A,s0,0.9,500|A,horizon,0.2,",
        "study,term,coef,se|A,s0,0.9,0.1|A,horizon,0.2,0.1|A,S0(5),0.8,",
    ],
)
def test_a_variable_with_such_a_name_stays_a_term(text):
    studies = read(text)
    assert studies.to_frame().term.tolist() == ["s0", "horizon"]


def test_a_study_keeps_its_baseline_in_a_saved_result():
    study = sy.Study("A", {"age": 0.01}, bse=[0.01], baseline_survival=0.9, horizon=5, mean_lp=0.5)
    rows = sy.datasets.load("breast_cancer")[::10]
    res = sy.CoxGNLS.from_formula("years ~ age", [study], reference=rows, status="event").fit()
    described = pickle.loads(pickle.dumps(res)).model.describe()
    assert described.baseline.tolist() == ["baseline_survival 0.9, horizon 5, mean_lp 0.5"]


def test_two_baselines_for_one_equation_are_refused():
    with refused("'A'", "S0(10)", "0.8", "0.9"):
        read("study,term,coef,n|A,age,0.05,900|A,S0(10),0.9,|A,S0(10),0.8,")
    with refused("'A'", "horizon", "10"):
        read_baselines(read("study,term,coef,n,S0(10),horizon|A,age,0.05,900,0.9,5")._table)
    with refused("'A'", "'88.9'", "between 0 and 1"):
        read_baselines(read("study,term,coef,n,S0(10)|A,age,0.05,900,88.9")._table)
