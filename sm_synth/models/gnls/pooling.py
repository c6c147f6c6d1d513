"""The parts of a result, and how those of several imputations become one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import MetaFit
from sm_synth.errors import InputError
from sm_synth.models.gnls.borrowing import Borrowing
from sm_synth.models.gnls.diagnostics import Agreement, Diagnostics
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.notes import Note
from sm_synth.numerics import rubin
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.survival import Baseline


class Fitted(NamedTuple):
    """The parts of a result. `agreement` is a function where it needs a fit of its own."""

    inference: Inference
    fit: MetaFit
    diagnostics: Diagnostics
    agreement: Agreement | Callable[[], Agreement]
    borrowing: Borrowing | None = None


def _stacked(parts: Sequence[Any], name: str) -> Array:
    return np.array([getattr(part, name) for part in parts])


def _averaged(parts: Sequence[Any], names: str) -> Any:
    """Return the first of some dataclasses, with the means of these fields."""
    return replace(parts[0], **{name: _stacked(parts, name).mean(axis=0) for name in names.split()})


def pooled(problem: Problem, fits: list[Fitted]) -> Fitted:
    """Combine the fits to the problem's imputations."""
    if len(fits) == 1:
        return fits[0]
    inferences, metas, diagnostics, agreements, borrowings = zip(*fits, strict=True)
    params, cov, df = rubin.pooled(_stacked(inferences, "params"), _stacked(inferences, "cov"))
    inference = replace(inferences[0], params=params, cov=cov, cr2=None)
    df = min(df, *inferences[0].row_df(np.eye(len(params))))
    if df < np.inf:
        inference = replace(inference, use_t=True, df=df)
    note = Note(
        f"The fits to {len(fits)} imputed frames are combined by Rubin's rules, with t on the "
        "fewest degrees of freedom that any coefficient has. QE is their mean, and so approximate.",
        code="imputations-combined",
    )
    meta = _averaged(sorted(metas, key=lambda part: part.converged), "omega effects")
    # An imputation can empty a rare category, and then has other rows.
    alike = [
        part
        for part, each in zip(diagnostics, problem.imputations, strict=True)
        if each.reported.labels == problem.reported.labels
    ]
    agreement = partial(_agreement, agreements)
    return Fitted(
        inference,
        replace(meta, llf=np.nan, notes=[*meta.notes, note]),
        _averaged(alike, "baselines fitted se shown_se"),
        agreement if callable(agreements[0]) else agreement(),
        borrowings[0] and _borrowing(borrowings),
    )


def _mean_test(tests: Sequence[QTest]) -> QTest:
    excess = np.mean([test.statistic - test.df for test in tests])
    return (
        QTest.chi2(max(float(excess) + tests[0].df, 0.0), tests[0].df) if tests[0].df else tests[0]
    )


def _agreement(parts: Sequence[Agreement | Callable[[], Agreement]]) -> Agreement:
    each = [part() if callable(part) else part for part in parts]
    tests = [*map(_mean_test, zip(*(part.tests for part in each), strict=True))]
    return Agreement(tests, _stacked(each, "study_qe").mean(axis=0))


def _borrowing(parts: Sequence[Borrowing]) -> Borrowing:
    changes: dict[str, Any] = {"difference": _mean_test([part.difference for part in parts])}
    for source in ("own", "papers"):
        coef = f"{source}_coef"
        se = f"{source}_se"
        changes[coef], variance = rubin.pooled_apart(
            _stacked(parts, coef), _stacked(parts, se) ** 2
        )
        changes[se] = np.sqrt(variance)
    return replace(_averaged(parts, "outlier pvalue"), **changes)


def baseline_hazard(problem: Problem, params: Array) -> Baseline | None:
    """Return Breslow's baseline at `params`, or None if the reference has no times."""
    truths = map(formula_as_truth, problem.imputations)
    each = [baseline for truth in truths if (baseline := truth.baseline_hazard(params))]
    if len(each) < 2:
        return each[0] if each else None
    if any(not np.array_equal(baseline.times, each[0].times) for baseline in each):
        raise InputError(
            "The imputed frames differ in the times of their events. Impute covariates only."
        )
    variance = rubin.pooled_apart(_stacked(each, "log_hazard"), _stacked(each, "variance"))[1]
    return replace(_averaged(each, "log_hazard knots means"), variance=variance)
