"""Everything that a SlopeMeta fit needs, as plain data with no individual's row in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from sm_synth.base.block_fit import STUDY, BlockProblem
from sm_synth.base.inference import QTest
from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.description import Description, some_described
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.models.slope_meta.hierarchy import Hierarchy
from sm_synth.models.slope_meta.study_columns import StudyColumns, some_columns
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask, dependent_columns, outer
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.mixed.censoring import Censored
from sm_synth.numerics.mixed.nesting import Nesting

#: The methods that take an NS row as an interval.
WITH_BOUNDS = ("reml", "ml", "fixed", "wls")


@dataclass(frozen=True)
class Problem(BlockProblem):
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
        Both NaN in the rows that a study lacks. `y` is NaN too where it printed only NS.
    bounds : ndarray, (k, q)
        There, the size that the estimate stayed below; NaN elsewhere.
    nobs, mse, model_size : ndarray, (k,)
        Each study's rows, residual mean square and number of coefficients.
    intercept : {"pooled", "uncorrelated", "unreported", "left out", "none"}
        ``uncorrelated`` is pooled, with its unknown covariances set to zero. The last three
        have no intercept: the formula wants one, the studies have one, or neither.
    linear : bool
        False if ratios or events show that the studies' link is not the identity.
    link : Link or None
        The studies' link, if those that name one agree.
    measures : dict
        For each `Measure` that is stated, which estimates give it, (k, q).
    ratios : ndarray of bool, (k, q)
        Which estimates are ratios, of a stated kind or not.
    notes, covariance_notes : list of Note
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
    bounds: Array
    nobs: Array
    mse: Array
    model_size: Array
    intercept: str
    linear: bool
    link: Link | None
    measures: dict[Measure, Mask]
    ratios: Mask
    notes: list[Note]
    covariance_notes: list[Note]
    hierarchy: Hierarchy | None
    description: Description | None = None
    study_columns: StudyColumns | None = None

    @cached_property
    def blocks(self) -> Blocks:
        """The arrays of the block engine, of the printed estimates alone."""
        k, q = self.y.shape
        parameters = self.parameters
        W = np.where(parameters.column == np.arange(q)[:, None], parameters.values[:, None, :], 0.0)
        Z = np.broadcast_to(np.eye(q), (k, q, q))
        blocks = Blocks.padded(self.y, W, Z, self.cov, ~np.isnan(self.y))
        if (nested := self.hierarchy) is None:
            return blocks
        unshared = np.where(outer(blocks.seen), (1 - nested.model_corr) * blocks.V, blocks.V)
        loading = nested.loading * blocks.seen[:, :, None]
        return replace(blocks, V=unshared, nesting=Nesting(nested.units, loading))

    @cached_property
    def unprinted(self) -> Mask:
        """The NS cells that are used, (k, q)."""
        return ~np.isnan(self.bounds)

    @cached_property
    def _at_zero(self) -> Problem:
        y = np.where(self.unprinted, 0.0, self.y)
        return replace(self, y=y, bounds=np.full(y.shape, np.nan))

    @property
    def whole(self) -> Blocks:
        """The blocks with the NS cells too, at 0. They serve to count, and not to fit."""
        return (self._at_zero if self.unprinted.any() else self).blocks

    def censored(self, method: str) -> Censored | None:
        """Return the blocks of `method` with the NS cells, if it has a form for them."""
        if method not in WITH_BOUNDS or not self.unprinted.any():
            return None
        blocks = self._at_zero.blocks_for(method)
        return Censored(blocks, self.unprinted, self.bounds[self.unprinted])

    def printed(self) -> Problem | None:
        """Keep the printed estimates, and the parameters that they identify, if any."""
        if not self.unprinted.any():
            return self
        cov = np.where(outer(self.blocks.seen), self.cov, np.nan)
        rest = replace(self, cov=cov, bounds=np.full(self.y.shape, np.nan))
        params = ~np.isin(np.arange(len(self.parameters.names)), rest.unidentified())
        return rest.subset(self.blocks.seen.sum(axis=1) > 0, params) if params.any() else None

    def qe(self, method: str) -> QTest:
        """Return the test of homogeneity among the printed estimates."""
        printed = self.printed()
        return BlockProblem.qe(printed, method) if printed else QTest.chi2(0.0, 0)

    def difference(self, columns: int | slice = slice(None)) -> str | None:
        """Name the measure that every estimate of some `columns` states, unless it is a ratio."""
        seen = self.whole.seen[:, columns]
        whole = [m for m, given in self.measures.items() if given[:, columns][seen].all()]
        return next((measure.prose for measure in whole if not measure.is_ratio), None)

    @property
    def levels(self) -> list[str]:
        """The names of the levels, outermost first."""
        return [STUDY] if self.hierarchy is None else self.hierarchy.names

    @property
    def cluster_level(self) -> int:
        """The level whose units are independent."""
        return 0 if self.hierarchy is None else self.hierarchy.cluster_level

    @property
    def cluster(self) -> Index:
        """Each regression's independent unit."""
        nested = self.hierarchy
        return super().cluster if nested is None else nested.units[nested.cluster_level]

    @property
    def clusters(self) -> list[str]:
        """The name of each regression's independent unit."""
        return self.studies if self.hierarchy is None else self.hierarchy.clusters

    @cached_property
    def reported_by(self) -> list[Mask]:
        """For each level, which of its units report which column."""
        seen, nesting = self.whole.seen, self.whole.nesting
        return (
            [seen]
            if nesting is None
            else [units.sum(1.0 * seen) > 0 for units in nesting.blocks_in]
        )

    @property
    def error_df(self) -> Array:
        """Each study's residual degrees of freedom, once it has what ``pooled_mse`` needs."""
        df = self.nobs - self.model_size
        refuse(
            f"{place(self.studies[i], None, None)}: method='pooled_mse' needs its mse, and an n "
            f"above its {self.model_size[i]:g} coefficients."
            for i in np.flatnonzero(~(df > 0) | np.isnan(self.mse))
        )
        return df

    @property
    def pooled_mse(self) -> float:
        """The residual mean squares, averaged over their degrees of freedom."""
        return float(np.average(self.mse, weights=self.error_df))

    def blocks_for(self, method: str) -> Blocks:
        """Return the blocks with the within-study covariances that `method` uses."""
        blocks = self.blocks
        if self.hierarchy is not None and method in ("mm", "riley", "pooled_mse"):
            raise InputError(
                f"method={method!r} needs independent studies with one model each, and this table "
                f"has the levels {listing(self.levels)}. Use 'reml', 'ml', 'fixed' or 'wls'."
            )
        if method == "wls":
            variances = np.where(blocks.seen, self.cov.diagonal(axis1=1, axis2=2), 1.0)
            nesting = blocks.nesting and replace(blocks.nesting, loading=blocks.Z[:, :, :0])
            return replace(
                blocks, V=variances[:, :, None] * np.eye(blocks.V.shape[1]), nesting=nesting
            )
        if method == "pooled_mse":
            scaled = blocks.V * (self.pooled_mse / self.mse)[:, None, None]
            return replace(blocks, V=np.where(outer(blocks.seen), scaled, blocks.V))
        return blocks

    def df(self, method: str, free: Mask) -> float:
        """Return the degrees of freedom of t and F."""
        return float((self.error_df if method == "pooled_mse" else self.outermost_df()).sum())

    def spare_units(self) -> Array:
        """Count the degrees of freedom between each level's units, for each column: (levels, q).

        These are the units that report the column, less its parameters that are constant in them.
        """
        parameters = self.parameters
        spare = np.array([seen.sum(axis=0) for seen in self.reported_by]) - np.bincount(
            parameters.column
        )
        if self.hierarchy is None:
            return spare
        for j in np.unique(parameters.column[parameters.feature >= 0]):
            seen = self.whole.seen[:, j]
            values = parameters.values[seen][:, parameters.column == j]
            for level, unit in enumerate(self.hierarchy.units[:-1, seen]):
                _, first, member = np.unique(unit, return_index=True, return_inverse=True)
                spare[level, j] += values.shape[1] - len(
                    dependent_columns(values - values[first[member]])
                )
        return spare

    def outermost_df(self) -> Array:
        """Return each column's degrees of freedom at the outermost level that has any, (q,)."""
        spare = self.spare_units()
        return spare[(spare > 0).argmax(axis=0), np.arange(spare.shape[1])]

    def _varying(self) -> Mask:
        """Say which column has a variance of its own at which level, (levels, q).

        Of levels that the data cannot tell apart, the one nearest to the study takes the variance.
        """
        spare = self.spare_units()
        study = self.levels.index(STUDY)
        varies = spare > 0
        varies[:study] &= spare[:study] < spare[1 : study + 1]
        varies[study + 1 :] &= spare[study + 1 :] > spare[study]
        return varies

    def free_entries(self, structure: str) -> Mask:
        """Choose the entries to estimate, in a matrix with a diagonal block for each level."""
        free = [
            outer(varies) & (seen.T @ seen) if structure == "unstructured" else np.diag(varies)
            for varies, seen in zip(self._varying(), self.reported_by, strict=True)
        ]
        return free[0] if len(free) == 1 else block_diag(*free)

    def unidentified(self) -> list[int]:
        """List the parameters that the studies cannot tell from those before them."""
        seen = ~np.isnan(self.y) | self.unprinted
        parameters = self.parameters
        dependent: list[int] = []
        for j in range(seen.shape[1]):
            index = np.flatnonzero(parameters.column == j)
            if not seen[:, j].any():
                dependent += index.tolist()
            elif (parameters.feature[index] >= 0).any():
                dependent += index[
                    dependent_columns(parameters.values[seen[:, j]][:, index])
                ].tolist()
        return sorted(dependent)

    def subset(self, studies: Mask, params: Mask) -> Problem:
        """Keep some regressions and parameters, and the columns that still have a parameter."""
        parameters = self.parameters
        columns, column = np.unique(parameters.column[params], return_inverse=True)
        measures = {measure: given[studies][:, columns] for measure, given in self.measures.items()}
        return replace(
            self,
            measures={measure: given for measure, given in measures.items() if given.any()},
            ratios=self.ratios[studies][:, columns],
            design=replace(self.design, columns=tuple(self.design.columns[j] for j in columns)),
            parameters=replace(parameters.subset(studies, params), column=column),
            studies=[self.studies[i] for i in np.flatnonzero(studies)],
            y=self.y[studies][:, columns],
            cov=self.cov[np.ix_(studies, columns, columns)],
            bounds=self.bounds[studies][:, columns],
            nobs=self.nobs[studies],
            mse=self.mse[studies],
            model_size=self.model_size[studies],
            hierarchy=self.hierarchy and self.hierarchy.subset(studies, columns),
            description=self.description and partial(some_described, self.description, studies),
            study_columns=self.study_columns and partial(some_columns, self.study_columns, studies),
        )
