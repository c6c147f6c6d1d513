"""Everything that a SlopeMeta fit needs, as plain data with no individual's row in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sm_synth.design.formula import Formula
from sm_synth.design.from_labels import outcome_design
from sm_synth.design.matrix import Design
from sm_synth.design.names import INTERCEPT, term_of
from sm_synth.errors import refuse
from sm_synth.evidence.read_rows import read_rows
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import Table
from sm_synth.models.slope_meta.align import align
from sm_synth.models.slope_meta.moderators import Parameters, parameters_for
from sm_synth.models.slope_meta.within import fill_covariances
from sm_synth.numerics.blocks import Blocks
from sm_synth.numerics.linalg import Array, Mask, dependent_columns


@dataclass(frozen=True)
class Problem:
    """``k`` studies, the ``q`` columns of the formula, and ``p`` parameters.

    Attributes
    ----------
    formula : str or None
    outcome, design : Design
        The two sides of the formula.
    parameters : Parameters
    studies : list of str, (k,)
    y : ndarray, (k, q)
    cov : ndarray, (k, q, q)
        Both NaN in the rows that a study lacks.
    nobs, mse, model_size : ndarray, (k,)
        Each study's rows, residual mean square and number of coefficients.
    intercept : {"pooled", "uncorrelated", "unreported", "left out", "none"}
        ``uncorrelated`` is pooled, with its unknown covariances set to zero. The last three
        have no intercept: the formula wants one, the studies have one, or neither.
    linear : bool
        False if ratios or events show that the studies' link is not the identity.
    notes, covariance_notes : list of str
        The second apply only to a method that uses the within-study covariances.
    """

    formula: str | None
    outcome: Design
    design: Design
    parameters: Parameters
    studies: list[str]
    y: Array
    cov: Array
    nobs: Array
    mse: Array
    model_size: Array
    intercept: str
    linear: bool
    notes: list[str]
    covariance_notes: list[str]

    @cached_property
    def blocks(self) -> Blocks:
        """The arrays of the block engine."""
        (k, q), own = self.y.shape, self.parameters
        W = np.where(own.column == np.arange(q)[:, None], own.values[:, None, :], 0.0)
        Z = np.broadcast_to(np.eye(q), (k, q, q))
        return Blocks.padded(self.y, W, Z, self.cov, ~np.isnan(self.y))

    def unidentified(self) -> list[int]:
        """List the parameters that the studies cannot tell from those before them."""
        seen, own = ~np.isnan(self.y), self.parameters
        found: list[int] = []
        for j in range(seen.shape[1]):
            index = np.flatnonzero(own.column == j)
            if not seen[:, j].any():
                found += index.tolist()
            elif (own.feature[index] >= 0).any():
                found += index[dependent_columns(own.values[seen[:, j]][:, index])].tolist()
        return sorted(found)

    def subset(self, studies: Mask, params: Mask) -> Problem:
        """Keep some studies and parameters, and the columns that still have a parameter."""
        own = self.parameters
        columns, column = np.unique(own.column[params], return_inverse=True)
        return replace(
            self,
            design=replace(self.design, columns=tuple(self.design.columns[j] for j in columns)),
            parameters=replace(
                own,
                names=[own.names[j] for j in np.flatnonzero(params)],
                terms=[own.terms[j] for j in np.flatnonzero(params)],
                column=column,
                feature=own.feature[params],
                values=own.values[studies][:, params],
            ),
            studies=[self.studies[i] for i in np.flatnonzero(studies)],
            y=self.y[studies][:, columns],
            cov=self.cov[np.ix_(studies, columns, columns)],
            nobs=self.nobs[studies],
            mse=self.mse[studies],
            model_size=self.model_size[studies],
        )


def prepare(
    text: str | None,
    formula: Formula,
    studies: Studies,
    scope: Mapping[str, Any],
    moderators: object,
    within_corr: object,
    predictor_corr: object,
    reference: object,
) -> Problem:
    """Turn labelled evidence into a problem, refusing whatever cannot be fitted."""
    rows = None if reference is None else read_rows(reference, "reference")
    aligned = align(formula, studies._table, rows)
    within = fill_covariances(aligned, within_corr, predictor_corr, rows)
    parameters, moderator_notes = parameters_for(aligned, moderators, scope)
    table = aligned.table
    if INTERCEPT in aligned.design.names:
        intercept = "uncorrelated" if within.intercept_guessed else "pooled"
    elif () in table.keys:
        intercept = "left out"
    else:
        intercept = "unreported" if any(not term.factors for term in formula.terms) else "none"

    problem = Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=aligned.design,
        parameters=parameters,
        studies=list(table.name),
        y=aligned.y,
        cov=within.cov,
        nobs=table.nobs,
        mse=table.mse,
        model_size=_model_sizes(table),
        intercept=intercept,
        linear=not any(table.measure) and bool(np.isnan(table.events).all()),
        notes=[*studies.notes, *aligned.notes, *moderator_notes],
        covariance_notes=within.notes,
    )
    refuse(
        f"The parameter {parameters.names[j]!r} is not identified: among the "
        f"{aligned.seen[:, parameters.column[j]].sum()} studies that report "
        f"{aligned.design.names[parameters.column[j]]!r}, its moderator is constant or a "
        "combination of the others. Give moderators by term, as a dict."
        for j in problem.unidentified()
    )
    return problem


def _model_sizes(table: Table) -> Array:
    """Count each study's coefficients: those it reports, and one for each other term."""
    first, group = table.patterns
    sizes = []
    for i in first:
        reported = {term_of(table.keys[term]) for term in table.term[table.rows_of(i)]}
        sizes.append(table.size[i] + len(table.model(i).terms) - len(reported))
    return np.array(sizes, dtype=float)[group]
