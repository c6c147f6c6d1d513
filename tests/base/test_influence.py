import sys

import joblib
import pytest
from pandas.testing import assert_frame_equal

import sm_synth as sy
from tests.base.cases import diabetes
from tests.support import random_studies, refused


def fits():
    return sy.SlopeMeta(random_studies(0, k=6)).fit(), diabetes()()


def test_any_joblib_backend_gives_the_same_table():
    for res in fits():
        wanted = res.leave_one_out(n_jobs=1)
        assert_frame_equal(res.leave_one_out(n_jobs=2), wanted)
        with joblib.parallel_config("threading", n_jobs=2):
            assert_frame_equal(res.leave_one_out(), wanted)


def test_a_progress_bar_shows_only_when_asked_or_slow(capsys):
    res = fits()[0]
    res.leave_one_out()
    assert not capsys.readouterr().err
    res.leave_one_out(progress=True)
    assert "Leaving out studies" in capsys.readouterr().err


def test_what_is_missing_is_named(monkeypatch):
    res = fits()[0]
    with refused("n_jobs"):
        res.leave_one_out(n_jobs=0)
    with refused("two studies"):
        sy.SlopeMeta(random_studies(0, k=1)).fit().leave_one_out()
    monkeypatch.setitem(sys.modules, "joblib", None)
    with pytest.raises(ImportError, match="pip install joblib"):
        res.leave_one_out(n_jobs=2)
