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
    assert sy.read_studies(table)[0] == study
    for (other,) in read_back([study]):
        assert other == study
        assert other.params.to_dict() == study.params.to_dict()


@pytest.mark.parametrize("label", ["ln(x)", "age per 10 years", "I(x^2)", "a \xd7 b", "g[T.TRUE]"])
def test_a_program_finds_its_figures_under_the_label_that_it_gave(label):
    # As release 0.1.0 gave them.
    studies = [sy.Study(s, {label: b, "z": 1}, cov=[[4, 1], [1, 1]]) for s, b in ("A5", "B7")]
    assert (studies[0].params[label], studies[0].bse[label]) == (5, 2)
    assert studies[0].cov.loc[label, "z"] == 1
    assert sy.Studies(studies).to_frame().set_index("term").coef[label].tolist() == [5, 7]
    for data in (studies, *read_back(studies)):
        for terms in (None, [label]):
            res = sy.SlopeMeta(data, terms).fit("fixed")
            assert_allclose([res.params[label], res.bse[label]], [6, 2**0.5])
            assert res.wald_test_terms().table.statistic.iloc[0] == pytest.approx(18)


@pytest.mark.parametrize(("other", "coef"), [("Age", 0.07), ("age per 5 years", 0.35)])
def test_beside_another_spelling_an_amount_is_divided_out(other, coef):
    studies = [
        sy.Study("A", {"age per 10 years": 0.5}, bse=[0.2]),
        sy.Study("B", {other: coef}, bse=[coef / 3.5]),
    ]
    params = sy.SlopeMeta(studies).fit().params.rename(str.lower)
    assert params.to_dict() == {"age": pytest.approx(0.06)}
    assert sy.SlopeMeta(studies[:1], ["age"]).fit().params.to_dict() == {"age": 0.05}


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
