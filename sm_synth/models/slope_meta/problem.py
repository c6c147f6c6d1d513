"""Everything that a SlopeMeta fit needs, as plain data with no individual's row in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.models.slope_meta.moderators import Parameters
from sm_synth.numerics.linalg import Array, Mask, dependent_columns
from sm_synth.numerics.mixed.blocks import Blocks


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
    link : str or None
        The studies' link, if those that name one agree.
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
    link: str | None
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
