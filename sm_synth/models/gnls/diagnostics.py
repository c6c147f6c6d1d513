"""How well the studies agree with one fixed model, and what a fit implies for each."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sm_synth.base.inference import QTest
from sm_synth.errors import InputError
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.gauss_newton import Settings, Solution, estimate
from sm_synth.models.gnls.solve.identification import first_order_design
from sm_synth.numerics.linalg import Array, dependent_columns
from sm_synth.numerics.mixed.blocks import Blocks, gls


@dataclass(frozen=True)
class Agreement:
    """The tests of the fixed-effect fit.

    Attributes
    ----------
    tests : list of QTest
        QE, QE of the slopes, and then that of each column.
    study_qe : ndarray, (k,)
        Each study's part of QE.
    """

    tests: list[QTest]
    study_qe: Array

    @classmethod
    def of(cls, problem: Problem, fixed: Solution) -> Agreement:
        """Compute the tests."""
        at = fixed.at
        fit = fixed.test_fit
        k = len(problem.studies)
        # An NS row has no part in QE, unless it alone determines a parameter.
        leverage = (fit.basis[:k][problem.reported.unprinted] ** 2).sum(axis=1)
        df = at.blocks.df_resid - round((1 - leverage).sum())
        tests = [QTest.chi2(fit.rss, df), _of_slopes(problem, fixed)]
        resid = at.resid - at.apart.W @ fit.params[fit.shared :]
        study_qe = (resid * fit.weighted_resid()[:k]).sum(axis=1)
        return cls([*tests, *_of_columns(problem, fixed)], study_qe)

    @classmethod
    def by_fitting(cls, problem: Problem, settings: Settings) -> Agreement:
        """Make the fixed-effect fit for its tests alone, which are NaN if there is no such fit."""
        if fixed := fixed_fit(problem, settings):
            with suppress(np.linalg.LinAlgError):
                return cls.of(problem, fixed)
        tests = [QTest(np.nan, 0, np.nan)] * (2 + len(problem.full))
        return cls(tests, np.full(len(problem.studies), np.nan))


def fixed_fit(problem: Problem, settings: Settings) -> Solution | None:
    """Return the fixed-effect fit, whatever the method of `settings`, or None if there is none."""
    fixed = replace(settings, options=replace(settings.options, method="fixed"))
    try:
        return estimate(problem, fixed).fixed
    except (InputError, np.linalg.LinAlgError):
        return None


@dataclass(frozen=True)
class Diagnostics:
    """What needs the reference rows to compute, kept so that it outlives them.

    Attributes
    ----------
    baselines : ndarray, (k,)
        Each study's baseline less the model's.
    fitted, se, shown_se : ndarray, (k, m)
        The last is for the rows as they are shown.
    """

    baselines: Array
    fitted: Array
    se: Array
    shown_se: Array

    @classmethod
    def of(cls, problem: Problem, baselines: Array, fitted: Array, printed: Array) -> Diagnostics:
        """Take the standard errors from the `printed` covariances, (k, m, m)."""
        se = np.sqrt(printed.diagonal(axis1=1, axis2=2))
        return cls(baselines, fitted, se, np.sqrt(problem.shown.variance(printed)))


def _test(blocks: Blocks, loading: Array) -> QTest:
    if not blocks.W.shape[2] or blocks.df_resid <= 0:
        return QTest.chi2(0.0, 0)
    return QTest.chi2(gls(blocks.sharing(loading)).rss, blocks.df_resid)


def _of_slopes(problem: Problem, fixed: Solution) -> QTest:
    """Refit the linearised slopes without the intercept rows, the baselines held still."""
    blocks = fixed.at.tested
    rows = (problem.reported.column > 0) & ~problem.reported.unprinted
    design = first_order_design(problem)[rows[problem.reported.seen]]
    kept = np.setdiff1d(np.arange(design.shape[1]), dependent_columns(design, 1e-7))
    slopes = Blocks.padded(blocks.y, blocks.W[:, :, kept], blocks.Z, blocks.V, rows)
    return _test(slopes, fixed.test_loading)


def _of_columns(problem: Problem, fixed: Solution) -> Iterator[QTest]:
    """Test whether the residuals of each term agree, among the studies that report it."""
    resid = problem.shown.convert(fixed.at.resid)
    loading = problem.shown.convert(fixed.test_loading)
    variance = problem.shown.variance(fixed.at.apart.V)
    printed = ~problem.shown.touched(problem.reported.unprinted)
    coefficient = np.where(printed, problem.shown.coefficient, -1)
    for j, constant in enumerate(problem.constant):
        rows = np.nonzero((coefficient == j) & (not constant or problem.intercepts != "study"))
        ones = np.ones((len(rows[0]), 1, 1))
        blocks = Blocks(
            resid[rows][:, None], ones, ones, variance[rows][:, None, None], ones[:, 0] > 0
        )
        yield _test(blocks, loading[rows][:, None])
