"""What a table or a Study holds beyond its coefficients reads back from `to_csv`."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_synth as sy
from tests.support import refused, typed


def again(studies):
    found = sy.read_studies(io.StringIO(studies.to_csv()))
    assert found == studies == sy.read_studies(studies.to_frame())
    return found


def test_categories_keep_their_counts_and_their_reference_row():
    given = sy.datasets.load("nhanes_bmi_categories")
    studies = sy.read_studies(given)
    totals = given.groupby("study")[["n", "events"]].sum()
    assert [[study.nobs, study.events] for study in studies] == totals.to_numpy().tolist()
    columns = ["study", "range", "dose", "n", "events", "or"]
    for own in (studies, again(studies), sy.Studies(list(studies))):
        assert_frame_equal(own.to_frame()[columns], given[columns], check_dtype=False)


def test_counts_by_category_beside_other_terms_and_by_dose():
    studies = sy.read_studies(
        typed(
            """
            study,term,range,OR (95% CI),n,events
            A,bmi,Q1,1,100,5
            A,bmi,Q2,2 (1-4),100,9
            A,age,,2 (1-4),,
            B,bmi,Q1,ref,300,20
            B,bmi,Q2,2 (1-4),,
            """
        )
    )
    assert [(study.nobs, study.events) for study in again(studies)] == [(200, 14), (300, 20)]
    text = "study,dose,events,person_time,rr,se\nA,0,5,900,1,\nA,2.5,9,800,2,0.5\nA,5,9,,2,0.5"
    frame = again(sy.read_studies(typed(text))).to_frame()
    assert_allclose(
        frame[["dose", "events", "person_time"]], [[0, 5, 900], [2.5, 9, 800], [5, 9, np.nan]]
    )


def test_study_takes_every_column():
    study = sy.Study(
        "A", {"x": np.log(3)}, ratio_se={"x": 0.75}, measure="HR", dose=20, person_time=900
    )
    table = sy.read_studies(typed("study,term,hr,ratio_se,dose,person_time\nA,x,3,0.75,20,900"))
    assert study == table[0]
    assert study.bse.item() == pytest.approx(0.25)
    frame = again(sy.Studies([study])).to_frame()
    assert frame.loc[0, ["measure", "ratio_se", "dose", "person_time"]].tolist() == [
        "HR",
        pytest.approx(0.75),
        20,
        900,
    ]
    with refused("measure='odd'"):
        sy.Study("A", {"x": 1}, measure="odd")

    labels = ["x[T.low]", "x[T.high]"]
    by_label = {
        name: dict(zip(labels, own, strict=True))
        for name, own in {"dose": [1, 5], "nobs": [50, 40], "events": [3, 7]}.items()
    }
    study = sy.Study("A", dict(zip(labels, [0, 1], strict=True)), bse=[np.nan, 0.5], **by_label)
    assert (study.nobs, study.events, study.reference_levels) == (90, 10, {"x": "low"})
    assert again(sy.Studies([study])).to_frame()["dose"].tolist() == [1, 5]


def test_robust_errors_and_rounding_read_back():
    text = """
        study,model,term,or,se,robust_se,per
        A,1,x,1.62,0.1,0.2,10
        A,2,x,1.51,0.1,,10
        B,1,x,1.5,0.1,,10
        """
    studies = sy.read_studies(typed(text))
    table = again(studies)._table
    assert table.robust.tolist() == [True, False, False]
    assert_allclose(np.sqrt(table.variance), [0.02, 0.01, 0.01])
    assert_allclose(table.rounding[:2], [0.005 / 1.62 / 10, 0.005 / 1.51 / 10])


@pytest.mark.parametrize(
    "second",
    [{}, {"formula": "y ~ x + z"}, {"model": "2"}, {"name": "a"}, {"params": {"z": 2}}],
    ids=str,
)
def test_separate_studies_of_one_name_stay_apart(second):
    first = {"name": "A", "params": {"x": 1}, "bse": [1]}
    assert len(again(sy.Studies([sy.Study(**first), sy.Study(**first | second)]))) == 2
