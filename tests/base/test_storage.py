import io
import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_synth as sy
from sm_synth.base import storage
from sm_synth.base.earlier_notes import note_record
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.sampling import Sampling
from sm_synth.notes import Caution, Kind
from tests.base.cases import schools
from tests.support import DATA, people, refused, typed

SAVED = sorted((DATA / "saved").glob("*.pickle"))


def text_of(res):
    return res.__reduce__()[1][0]


def test_every_format_version_and_model_has_a_saved_file():
    first = {"CoxGNLS": 2, "DoseResponse": 2, "SlopeMetaByTerm": 4}
    assert {path.stem for path in SAVED} >= {
        f"{kind}.format{version}"
        for kind in storage.CODECS
        for version in range(first.get(kind, 1), storage.FORMAT_VERSION + 1)
    }


def layout(record):
    """Return a record's keys, at every depth, without those that are the user's own names."""
    if isinstance(record, list):
        return set().union(*map(layout, record))
    if not isinstance(record, dict) or "base64" in record:
        return set()
    inner = {k: v for k, v in record.items() if k not in ("holds", "by_equation", "prior")}
    return set(record) | {f"{key}.{own}" for key, value in inner.items() for own in layout(value)}


@pytest.mark.parametrize("kind", storage.CODECS)
def test_the_saved_keys_change_only_with_the_format(kind):
    class Text(pickle.Unpickler):
        def find_class(self, module, name):
            return str

    path = DATA / "saved" / f"{kind}.format{storage.FORMAT_VERSION}.pickle"
    then = Text(io.BytesIO(path.read_bytes())).load()
    assert layout(json.loads(text_of(storage.read(path)))) == layout(json.loads(then))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_released_file_still_opens(path):
    # Each stands beside what it gave when it was saved: up to format 3, under statsmodels 0.14
    # with pandas 2, but for those with a hyphen in their names. See save_format.py.
    then = json.loads(path.with_suffix(".json").read_text())
    res = storage.read(path)
    assert res.notes == then["notes"]
    assert pickle.loads(pickle.dumps(res)).methods() == res.methods()
    if isinstance(res, sy.ByTermResults):
        assert_frame_equal(res.table.reset_index(), pd.DataFrame(then["table"]), rtol=1e-10)
        return
    assert res.params.to_dict() == then["params"]
    assert_allclose(res.pvalues, then["pvalues"])
    if not path.stem.endswith(f"format{storage.FORMAT_VERSION}"):
        assert all(note.code == "saved" for note in res.notes)
    predicted = res.predict(pd.DataFrame(then["rows"]), se=True, **then.get("options", {}))
    assert_frame_equal(predicted, pd.DataFrame(then["predicted"]), rtol=1e-10)
    assert all(name in str(res.summary()) for name in then["params"])
    for table in {"borrowing", "conflict"} & then.keys():
        assert_frame_equal(getattr(res, table).reset_index(drop=True), pd.DataFrame(then[table]))


def opened(name):
    return storage.read(DATA / "saved" / f"{name}.pickle")


def test_a_result_of_format_3_keeps_its_assumptions_and_the_kinds_of_its_notes():
    res = opened("GNLS-imputed.format3")
    assert "study 'B': 1,000 people are assumed." in res.methods()
    assert "assumed to share one distribution of covariates." in res.methods()
    assert "give eligibility" not in res.methods()
    kinds = {note[:15]: note.kind for note in res.notes}
    assert kinds["A bias that the"] == Kind.CAUTION
    assert kinds["The papers add "] == Kind.FINDING
    for problem in res.model._problem.imputations:
        assert {note.code for note in problem.notes} == {"saved"}
        assert {note.in_methods for _, note in problem.adaptive_only} == {True}
    assert not note_record("1 row skipped, as it has no estimate.")["in_methods"]
    assert "derived from its counts (" in opened("DoseResponse.format3").methods()


@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_result_knows_its_ratio(version):
    res = opened(f"SlopeMeta-ratios.format{version}")
    assert "from 3 studies, as log hazard ratios," in res.methods()
    assert next(iter(res.model._problem.measures)) is Measure.HAZARD_RATIO
    assert res._ratio_name == "hazard ratio"


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_links_and_designs_are_saved_as_text_and_come_back_as_members(version):
    res = opened(f"GNLS.format{version}")
    problem = res.model._problem
    assert type(problem.link) is type(problem.target.link) is Link
    assert problem.target.design is Sampling.COHORT
    assert json.loads(text_of(res))["problem"]["models"][0]["design"] == "cohort"


def test_notes_that_a_user_adds_are_saved():
    res = opened("SlopeMeta.format4")
    details = {"code": "mine", "study": "A", "term": "a", "advice": "Look.", "in_methods": True}
    res.notes += ["Plain text is assumed.", Caution("It is odd.", **details)]
    again = pickle.loads(pickle.dumps(res))
    assert again.notes == res.notes
    assert (type(again.notes[-1]), again.notes[-1].details) == (Caution, details)
    for result in (res, again):
        assert "It is odd. The analysis" in result.methods()
        assert "Plain text" not in result.methods()


def test_a_variable_may_be_called_notes():
    simple = sy.datasets.load("nhanes_simple_regressions").replace("bmi", "notes", regex=True)
    res = sy.Synthesis.from_formula("sbp ~ age + notes", simple).fit()
    assert pickle.loads(pickle.dumps(res)).intercept_by_equation.equals(res.intercept_by_equation)


@pytest.mark.filterwarnings("ignore:QE shows")
def test_a_result_saved_without_its_variables_refits_but_not_adaptively():
    res = storage.read(DATA / "saved" / "CoxGNLS.format2.pickle")
    again = res.model.fit(res.method, cov_type=res.cov_type)
    assert_allclose(again.params, res.params, rtol=1e-6)
    with refused("adaptive", "Make the model again"):
        res.model.fit("adaptive")


def test_an_opened_result_can_be_fitted_again():
    res = pickle.loads(pickle.dumps(schools()()))
    assert_allclose(res.model.fit("fixed").params, schools(method="fixed")().params)


def test_reference_rows_are_never_saved_and_can_be_edited_afterwards():
    def fit(rows):
        table = typed("study,term,coef,se\nA,Intercept,1,.2\nA,center(x),2,.3")
        return sy.SlopeMeta.from_formula("y ~ center(x)", table, reference=rows).fit()

    rows = people(5000)
    res, centre = fit(rows), rows.x.mean()
    rows["x"] = 0.0
    assert abs(len(text_of(res)) - len(text_of(fit(people(50))))) < 100
    assert_allclose(pickle.loads(pickle.dumps(res)).predict({"x": 5}), 1 + 2 * (5 - centre))


def test_a_users_function_is_not_saved_and_predict_says_so():
    def log(x):  # not the built-in one
        return np.log10(x)

    study = sy.Study("A", {"Intercept": 1, "log(x)": 2}, bse=[1, 1])
    res = sy.SlopeMeta.from_formula("y ~ log(x)", [study]).fit()
    assert_allclose(res.predict({"x": 100}), 5)
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    with refused("'log'", "holds no code"):
        again.predict({"x": 100})


def test_code_in_a_saved_result_is_guarded(tmp_path):
    record = json.loads(text_of(schools()()))
    record["problem"]["design"]["factors"][0]["code"] = f"open({str(tmp_path / 'x')!r}, 'w')"
    with refused("not a function that a file may call"):
        storage.restore(json.dumps(record)).predict({"ses": 0, "minority": 0})
    assert not list(tmp_path.iterdir())


def test_load_runs_nothing_else(tmp_path):
    class Other:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with refused("not a saved sm_synth result"):
        sy.SlopeMetaResults.load(io.BytesIO(pickle.dumps(Other())))
    assert not list(tmp_path.iterdir())


def test_damaged_foreign_and_later_files_are_named():
    res = schools()()
    with refused("damaged"):
        res.load(io.BytesIO(pickle.dumps(res)[:500]))
    with refused("holds a list"):
        res.load(io.BytesIO(pickle.dumps([1])))
    with refused("damaged"):
        storage.restore(text_of(res).replace('"inference"', '"other"'))
    with refused("later release"):
        storage.restore(json.dumps({**json.loads(text_of(res)), "format": 99}))


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "fit.pickle"
    path.write_bytes(b"old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.pickle"):
        schools()().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"
