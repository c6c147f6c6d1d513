"""Everything that a SlopeMeta fit needs, as plain data with no individual's row in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.models.slope_meta.hierarchy import STUDY, Hierarchy
from sm_synth.numerics.linalg import Array, Mask, dependent_columns, outer
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.mixed.nesting import Nesting


@dataclass(frozen=True)
class Problem:
    """``k`` regressions, the ``q`` columns of the formula, and ``p`` parameters.

    Attributes
    ----------
    formula : str or None
    outcome, design : Design
        The two sides of the formula.
    parameters : Parameters
    studies : list of str, (k,)
        Each regression's study.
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
    hierarchy : Hierarchy or None
        None if the regressions are independent.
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
    hierarchy: Hierarchy | None

    @cached_property
    def blocks(self) -> Blocks:
        """The arrays of the block engine."""
        (k, q), own = self.y.shape, self.parameters
        W = np.where(own.column == np.arange(q)[:, None], own.values[:, None, :], 0.0)
        Z = np.broadcast_to(np.eye(q), (k, q, q))
        blocks = Blocks.padded(self.y, W, Z, self.cov, ~np.isnan(self.y))
        if (nested := self.hierarchy) is None:
            return blocks
        unshared = np.where(outer(blocks.seen), (1 - nested.model_corr) * blocks.V, blocks.V)
        return replace(blocks, V=unshared, nesting=Nesting(nested.units, nested.loading))

    @property
    def levels(self) -> list[str]:
        """The names of the levels, outermost first."""
        return [STUDY] if self.hierarchy is None else self.hierarchy.names

    @property
    def cluster_level(self) -> int:
        """The level whose units are independent."""
        return 0 if self.hierarchy is None else self.hierarchy.cluster_level

    @property
    def clusters(self) -> list[str]:
        """The name of each regression's independent unit."""
        return self.studies if self.hierarchy is None else self.hierarchy.clusters

    @cached_property
    def reported_by(self) -> list[Mask]:
        """For each level, which of its units report which column."""
        seen, nesting = self.blocks.seen, self.blocks.nesting
        return [seen] if nesting is None else [own.sum(1.0 * seen) > 0 for own in nesting.blocks_in]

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
        """Keep some regressions and parameters, and the columns that still have a parameter."""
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
            hierarchy=self.hierarchy and self.hierarchy.subset(studies, columns),
        )
