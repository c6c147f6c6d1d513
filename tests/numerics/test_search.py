"""The search for the highest likelihood: its shortcuts, its limit of work, and its progress."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sm_synth as sy
from sm_synth.numerics import progress
from sm_synth.numerics.mixed import descent
from sm_synth.numerics.mixed.between import fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from tests.base.cases import diabetes
from tests.numerics.test_engine import problem
from tests.support import DATA, noted, random_studies


def test_sparse_tables_reach_the_likelihood_of_an_unbounded_search():
    # From release 5713d5c, which took Newton steps from every start with no limit.
    pooled = sy.pool_correlations(DATA / "pool_6vars.csv").results
    assert_allclose([pooled.llf, pooled.bse.iloc[0]], [133.951804595, 0.0372215713], rtol=1e-6)
    assert not noted(pooled, "cut short")
    res = sy.SlopeMeta(DATA / "sparse_risk_factors.csv").fit()
    assert_allclose([res.llf, res.params.iloc[0]], [-175.690248487, 0.0356277970], rtol=1e-5)
    assert res.converged
    assert noted(res, "cut short", "maxiter")


def test_a_fit_that_runs_out_of_work_says_so_and_keeps_its_zeros():
    rng = np.random.default_rng(0)
    seen = rng.random((60, 36)) < 0.14
    study, term = np.nonzero(seen)
    table = pd.DataFrame({"study": study, "term": [f"x{j}" for j in term], "se": 0.2})
    model = sy.SlopeMeta(table.assign(coef=rng.normal(0, 0.3, len(term))), sorted(set(table.term)))
    with pytest.warns(ConvergenceWarning, match="cut short"):
        res = model.fit()
    assert not res.converged
    assert res.llf > model.fit(structure="diagonal").llf
    reports = pd.crosstab(table.study, table.term)
    assert not (res.cov_re * (reports.T @ reports == 0)).to_numpy().any()
    assert np.linalg.eigvalsh(res.cov_re)[0] > -1e-12


@pytest.mark.parametrize("zero", [False, True])
def test_gradients_lead_to_the_optimum_of_newton_steps(zero, monkeypatch):
    blocks, free = problem(2, k=60), np.ones((3, 3), dtype=bool)
    free[0, 2] = free[2, 0] = not zero
    wanted = fit_likelihood(blocks, free, reml=True, maxiter=100)
    monkeypatch.setattr(descent, "_MOST_FOR_NEWTON", 0)
    assert_allclose(fit_likelihood(blocks, free, reml=True, maxiter=100).omega, wanted.omega, 1e-5)


@pytest.mark.parametrize("far", [3.0, 4.0, 6.0])
def test_many_precise_studies_do_not_hide_a_second_maximum(far):
    y = np.r_[np.zeros(14), np.tile([far, -far], 8)][:, None]
    V, ones = np.r_[np.full(14, 1e-3), np.ones(16)][:, None, None], np.ones((30, 1, 1))
    blocks = Blocks(y, ones, ones, V, np.ones((30, 1), dtype=bool))
    between = fit_likelihood(blocks, np.ones((1, 1), dtype=bool), reml=True, maxiter=100)
    lowest = min(gls(blocks, V + value).deviance(True) for value in np.geomspace(1e-7, 100, 100))
    assert between.multimodal
    assert between.fit.deviance(True) <= lowest + 1e-9


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
def test_a_slow_fit_counts_its_steps_but_not_into_a_log(stream, monkeypatch):
    model = sy.SlopeMeta(random_studies(0, k=6))
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(progress, "PATIENCE", 1e6)
    res = model.fit()
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    assert screen.getvalue() == ""
    model.fit()
    if stream is io.StringIO:
        assert screen.getvalue() == ""
        return
    *_, last, blank, end = screen.getvalue().split("\r")
    assert last.startswith("Fitting: step")
    assert (blank, end) == (" " * len(last), "")
    monkeypatch.setattr(sys, "stderr", screen := stream())
    res.leave_one_out(progress=False, n_jobs=1)
    assert screen.getvalue().count("step 1,") == 1  # the whole fit, and none of the six others


def test_any_model_on_the_engine_shows_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    diabetes(method="reml")()
    assert "Fitting: step" in screen.getvalue()
