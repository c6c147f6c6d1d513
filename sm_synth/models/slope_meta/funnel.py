"""The test that a term's estimates do not depend on their standard errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_synth.base import meta_notes
from sm_synth.base.block_fit import STUDY, estimate, inference_for
from sm_synth.base.meta_results import Options
from sm_synth.errors import InputError, choice, counted, listing
from sm_synth.models.slope_meta.one_term import one_column, printing
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Mask

FEWEST_STUDIES = 10


@dataclass(frozen=True, repr=False)
class FunnelTest:
    """What ``funnel_test`` returns.

    Attributes
    ----------
    term, method : str
    statistic : float
        z or t. It is positive if the less precise studies have the higher estimates.
    pvalue : float
    df : float
        Of t; infinite for z.
    k_studies : int
        The independent studies, or outermost groups, that report the term.
    notes : list of str
    """

    term: str
    method: str
    statistic: float
    pvalue: float
    df: float
    k_studies: int
    notes: list[Note]

    def __repr__(self) -> str:
        name = "z" if np.isinf(self.df) else f"t({self.df:.4g})"
        figures = f"{name} = {self.statistic:.3f}, p = {self.pvalue:.3g}"
        return "\n".join(
            [f"Funnel asymmetry of {self.term} ({self.method}): {figures}", *self.notes]
        )


def with_moderator(alone: Problem, values: Array) -> Problem:
    """Give a problem of one term a last parameter, for positive `values`, (k, 1), in any unit."""
    parameters = alone.parameters
    widened = replace(
        parameters,
        names=[*parameters.names, "se"],
        terms=[*parameters.terms, "se"],
        column=np.append(parameters.column, 0),
        feature=np.append(parameters.feature, parameters.feature.max() + 1),
        values=np.hstack([parameters.values, values / values.mean()]),
    )
    return replace(alone, parameters=widened)


def printed_rows(problem: Problem, column: int) -> Mask:
    """Mark the regressions that print an estimate of a column, as a funnel needs."""
    if not (seen := printing(problem, column)).any():
        name = problem.design.names[column]
        raise InputError(f"No study prints an estimate of {name!r}, so there is no funnel.")
    return seen


def hollow(problem: Problem, column: int) -> list[Note]:
    """Warn that a funnel lacks a column's NS rows."""
    if not (count := int(problem.unprinted[:, column].sum())):
        return []
    name = problem.design.names[column]
    statement = (
        f"The funnel lacks {counted(count, 'NS row')} of {name!r}. That alone can make it "
        "asymmetric, even if every study was published."
    )
    return [warn(Caution(statement, code="funnel-without-unprinted", term=name))]


def funnel_test(problem: Problem, options: Options, term: object, method: object) -> FunnelTest:
    """Add the standard error to the moderators of one term, which is fitted alone."""
    method = choice("method", method, ("regression", "egger"))
    column = one_column(problem, term)
    name = problem.design.names[column]
    unit = problem.levels[problem.cluster_level]
    if method == "egger":
        if problem.hierarchy is not None:
            raise InputError(
                "method='egger' needs independent estimates, and this table has the levels "
                f"{listing(problem.levels)}. Use method='regression', which allows for them."
            )
        options = replace(options, method="fixed", cov_type="KH", use_t=True)
    alone = problem.subset(printed_rows(problem, column), problem.parameters.column == column)
    count = len(set(alone.cluster))
    units = counted(count, *(("study", "studies") if unit == STUDY else ("group", "groups")))
    alone = with_moderator(alone, np.sqrt(alone.cov[:, 0]))
    if count < 3 or alone.blocks.df_resid < 1:
        raise InputError(f"With {units} of {name!r}, there are too few for a funnel test.")
    if alone.unidentified():
        raise InputError(
            f"The standard errors of {name!r} are all equal, or follow from the moderators, so "
            "there is no funnel to test."
        )
    fitted = estimate(alone, options)
    notes = hollow(problem, column)
    inference = inference_for(alone, options, fitted)
    last = np.eye(len(alone.parameters.names))[-1:]
    test = inference.t_test(last, np.zeros(1))
    df = inference.row_df(last)[0]
    if not fitted.between.converged:
        notes.append(meta_notes.not_converged("Raise maxiter in fit."))
    if count < FEWEST_STUDIES:
        statement = (
            f"With only {units} of {name!r}, the funnel test is weak: a large p-value does not "
            f"show that the funnel is symmetric. It needs at least {FEWEST_STUDIES}."
        )
        notes.append(warn(Caution(statement, code="weak-funnel-test", term=name)))
    statistic, pvalue = (float(np.squeeze(value)) for value in (test.statistic, test.pvalue))
    return FunnelTest(name, method, statistic, pvalue, float(df), count, notes)
