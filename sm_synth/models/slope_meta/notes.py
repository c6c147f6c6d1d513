"""What a reader of a SlopeMeta fit should be told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.block_fit import STUDY, BlockEstimate
from sm_synth.base.meta_results import Options
from sm_synth.errors import InputError, listing
from sm_synth.evidence import unprinted
from sm_synth.models.slope_meta.hierarchy import MODEL
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.unprinted import LENT_BY
from sm_synth.notes import Caution, Note, introduced, only_one
from sm_synth.numerics.mixed.nested_likelihood import by_level


def of_levels(problem: Problem, options: Options, fitted: BlockEstimate) -> Iterator[Note]:
    """Note what was fixed at each level, and why."""
    names = np.array(problem.design.names)
    levels = problem.levels
    between = fitted.between
    omega, free = (by_level(matrix, len(names)) for matrix in (between.omega, fitted.free))
    spare = problem.spare_units()
    for j, unit in enumerate(levels):
        other = STUDY if unit == MODEL else levels[min(j + 1, len(levels) - 1)]
        outer, inner = (other, unit) if unit == MODEL else (unit, other)
        for lacking, why in (
            (spare[j] == 0, f"only one {unit} reports it, or no more than it has parameters"),
            (
                spare[j] > 0,
                f"it cannot be told from the between-{other} variance, as no {outer} has more "
                f"than one {inner} to compare",
            ),
        ):
            if (fixed := lacking & ~free[j].diagonal()).any():
                yield meta_notes.variance_fixed(names[fixed], unit, why)
        at_level = replace(between, omega=omega[j])
        yield from meta_notes.boundary(problem.design.names, at_level, free[j], options, unit)
    studies = len(problem.reported_by[levels.index(STUDY)])
    yield from meta_notes.search(
        between, fitted.free, studies=studies, df_resid=fitted.blocks.df_resid
    )


def without_bounds(problem: Problem, method: str) -> Problem:
    """Skip the NS rows, for a method that has no form for them, and warn."""
    printed = problem.printed()
    cause = f"method={method!r} has no form for NS rows"
    mend = "Use method='reml'."
    if printed is None or printed.parameters.names != problem.parameters.names:
        raise InputError(f"{cause}, and the printed ones do not give every parameter. {mend}")
    regressions, columns = np.nonzero(problem.unprinted)
    studies = [problem.studies[i] for i in regressions]
    notes = unprinted.skipped(studies, [problem.design.names[j] for j in columns], cause, mend)
    return replace(printed, notes=[*printed.notes, *notes])


def of_bounds(problem: Problem, options: Options) -> Iterator[Note]:
    """Say how the NS rows were used, and where they leave the intervals too narrow."""
    if not problem.unprinted.any():
        return
    names = np.array(problem.design.names)
    yield from unprinted.used(names[np.nonzero(problem.unprinted)[1]].tolist(), LENT_BY)
    mostly = problem.unprinted.sum(axis=0) > problem.blocks.seen.sum(axis=0)
    if mostly.any() and options.random and options.cov_type in ("model", "observed"):
        yield Caution(
            f"Most rows of {listing(names[mostly])} are NS, and say little of the between-study "
            "variance. If the studies differ, these intervals are too narrow.",
            code="mostly-unprinted",
            term=only_one(names[mostly]),
            advice="cov_type='CR2' allows for that.",
        )


def of_method(problem: Problem, method: str) -> Iterator[Note]:
    """Note what a method assumes."""
    if method == "wls":
        yield Caution(
            "method='wls' sets the within-study covariances to zero. QE, joint tests and the "
            "standard errors of predictions rest on that.",
            code="covariances-ignored",
        )
    elif method == "riley":
        yield Note(
            "Riley's model has one overall correlation for each pair of terms, within and between "
            "studies alike, so cov_re, study_params and new-study intervals are approximate.",
            code="overall-correlation",
        )
        yield from introduced("For QE only: ", problem.covariance_notes)
    else:
        yield from problem.covariance_notes
    if method == "pooled_mse":
        yield Note(
            "All studies are assumed to have one residual variance.",
            code="one-residual-variance",
            in_methods=True,
        )
