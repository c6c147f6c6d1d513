"""Files, DataFrames and Study(...) go through one builder."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import refused, typed


def read_back(studies):
    studies = sy.Studies(studies)
    return [sy.read_studies(own) for own in (studies.to_frame(), io.StringIO(studies.to_csv()))]


@pytest.mark.parametrize(
    "label",
    ["ln(x)", "age per 10 years", "I(x^2)", "a \xd7 b", "2.race", "x\xa0y", "g[T.2 per 10]"],
)
def test_a_label_means_the_same_in_code_and_in_a_table(label):
    study = sy.Study("A", {label: 5, "z": 1}, cov=[[4, 1], [1, 1]])
    table = pd.DataFrame(
        {"study": "A", "term": [label, "z"], "coef": [5, 1], f"cov[{label}]": [4, 1], "cov[z]": 1}
    )
    for (other,) in (sy.read_studies(table), *read_back([study])):
        assert other == study
        assert other.params.to_dict() == study.params.to_dict()


def test_a_formula_may_name_a_term_with_its_units():
    study = sy.Study("A", {"age per 10 years": 0.5}, bse=[0.2])
    assert_allclose(syf.slope_meta("y ~ age", [study]).fit().params["age"], 0.05)
    res = syf.slope_meta("y ~ Q('age per 10 years')", [study]).fit()
    assert_allclose([*res.params, *res.bse], [0.5, 0.2])


@pytest.mark.parametrize(
    "moderators",
    [
        *(
            {"id": value}
            for value in ("007", "-1", "1,5", "NA", "true", "'a", "1e3", "-", 7, 0.5, True)
        ),
        *(
            {name: 3}
            for name in ("CI", "95% CI", "b", "lower", "Estimate", "OR (95% CI)", "N", "variable")
        ),
        {"start": pd.Timestamp("2020-01-31")},
        {"link": "https://example.org/paper", "level": "primary", "model": "full", "design": "RCT"},
    ],
    ids=str,
)
def test_a_moderator_reads_back_equal(moderators):
    study = sy.Study("A", {"x": 1, "z": 2}, bse=[1, 1], moderators=moderators)
    for (other,) in read_back([study]):
        assert other == study
        assert "start" in moderators or other.moderators == moderators


def test_one_term_may_have_a_covariance_column_in_each_spelling():
    table = """
        study,term,coef,cov[C(s)[T.2]],"cov[C(s, Treatment(4))[T.2]]",cov[x]
        A,C(s)[T.2],1,4,,1
        A,x,1,1,,9
        B,"C(s, Treatment(4))[T.2]",1,,16,2
        B,x,1,,2,25
    """
    first, second = sy.read_studies(typed(table))
    assert_allclose([first.cov, second.cov], [[[4, 1], [1, 9]], [[16, 2], [2, 25]]])
    with refused("are for one term"):
        sy.read_studies(typed(table.replace("1,4,,1", "1,4,5,1")))


def test_study_regression_and_cluster_are_separate_indices():
    table = """
        study,model,term,coef,se,design,link
        A,crude,age,1,1,cohort,logit
        ,,bmi,1,1,,logit
        ,adjusted,age,1,1,,logit
        ,,bmi,1,1,,
        B,,age,1,1,case-control,probit
    """
    studies = sy.read_studies(typed(table))
    own = studies._table
    assert own.owner.tolist() == [0, 1, 2, 2, 3]
    assert own.study.tolist() == own.cluster.tolist() == [0, 0, 0, 1]
    assert [study.link for study in studies] == ["logit", "logit", "logit", "probit"]
    assert own.by_regression("design")[[0, 3]].tolist() == ["cohort", "case-control"]
    assert read_back(studies) == [studies] * 2
    with refused("twice", "model column"):
        sy.read_studies(typed("study,term,coef,se\nA,x,1,1\nA,x,2,1"))


def test_keywords_of_study_are_the_tables_columns():
    study = sy.Study(
        "A",
        {"sex": 0.4, "center(x)": 1},
        bse=[0.1, 0.2],
        level={"sex": "male"},
        reference_levels={"sex": "female"},
        model="2",
        design="cohort",
        link="Poisson",
        offset="exposure",
        coding={"center(x)": "I(x - 5)"},
    )
    assert (study.link, study.offset, study.reference_levels) == (
        "log",
        "exposure",
        {"sex": "female"},
    )
    assert list(study.params.index) == ["sex[T.male]", "center(x)"]
    assert np.all([other[0] == study for other in read_back([study])])
    with refused("'A'", "'loggit'", "'logit'"):
        sy.Study("A", {"x": 1}, link="loggit")


def test_covariances_between_rows_show_that_they_are_one_model():
    trials = sy.datasets.load("berkey_periodontal")
    for model in ("crude", trials.term + " model"):
        assert_allclose(
            sy.SlopeMeta(trials.assign(model=model)).fit().params, sy.SlopeMeta(trials).fit().params
        )


def test_a_blank_model_is_refused_only_where_a_term_repeats():
    table = "study,model,term,coef,se\nA,,x,1,1\nA,1,z,1,1\nA,2,{},1,1"
    assert len(sy.read_studies(typed(table.format("w")))) == 3
    with refused("row 2", "several models"):
        sy.read_studies(typed(table.format("z")))
