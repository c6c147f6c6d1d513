"""Everything that a DoseResponse fit needs, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import BlockProblem
from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.design.rows import BeyondKnotsError
from sm_synth.errors import InputError, studies_named
from sm_synth.evidence.description import Description
from sm_synth.evidence.measures import Measure
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Mask, dependent_columns, outer, transpose
from sm_synth.numerics.mixed.blocks import Blocks


@dataclass(frozen=True)
class Problem(BlockProblem):
    """``k`` studies of up to ``m`` ratios, the ``q`` columns of the curve, and ``p`` parameters.

    Attributes
    ----------
    formula : str or None
    outcome, design : Design
        The two sides of the formula. The curve has no constant.
    variable : str
        What the formula calls the dose.
    parameters : Parameters
    studies : list of str, (k,)
    dose : ndarray, (k, m + 1)
        The reference category's comes first.
    y : ndarray, (k, m)
        The log ratios, or with `differences` the mean differences. Like `dose` and `cov`,
        NaN past a study's last category.
    cov : ndarray, (k, m, m)
    basis : ndarray, (k, m + 1, q)
        The curve's columns at `dose`.
    covariance : {"greenland", "hamling"}
    from_counts : bool
        Whether that method gave any study its correlations.
    measures : list of Measure
        Those that the studies state.
    notes, covariance_notes : list of Note
        The second apply only to a method that uses the within-study covariances.
    """

    formula: str | None
    outcome: Design
    design: Design
    variable: str
    parameters: Parameters
    studies: list[str]
    dose: Array
    y: Array
    cov: Array
    basis: Array
    covariance: str
    from_counts: bool
    measures: list[Measure]
    notes: list[Note]
    covariance_notes: list[Note]
    differences: bool
    description: Description | None = None

    rows_are_terms = False

    @cached_property
    def blocks(self) -> Blocks:
        """The arrays of the block engine: each row is a category less its study's reference."""
        Z = self.basis[:, 1:] - self.basis[:, :1]
        W = Z[:, :, self.parameters.column] * self.parameters.values[:, None, :]
        return Blocks.padded(self.y, W, Z, self.cov, ~np.isnan(self.y))

    @cached_property
    def reported_by(self) -> list[Mask]:
        """Which columns of the curve differ among each study's doses."""
        size = np.abs(self.blocks.Z).max(axis=1)
        return [size > 1e-12 * size.max(axis=0)]

    def own_curves(self, blocks: Blocks) -> Blocks:
        """Fit each study's own curve: ``q`` rows, unseen where it has too few categories."""
        k, _, q = blocks.Z.shape
        whole = np.array([not dependent_columns(Z, 1e-8) for Z in blocks.Z])
        y = np.zeros((k, q))
        W = np.zeros((k, q, blocks.W.shape[2]))
        V = np.zeros((k, q, q))
        if whole.any():
            whiten = np.linalg.inv(np.linalg.cholesky(blocks.V[whole]))
            basis, upper = np.linalg.qr(whiten @ blocks.Z[whole])
            root = np.linalg.inv(upper)
            solve = root @ transpose(basis) @ whiten
            y[whole] = (solve @ blocks.y[whole, :, None])[:, :, 0]
            W[whole] = solve @ blocks.W[whole]
            V[whole] = root @ transpose(root)
        Z = np.broadcast_to(np.eye(q), (k, q, q))
        return Blocks.padded(y, W, Z, V, np.repeat(whole[:, None], q, axis=1))

    def own_estimates(self, blocks: Blocks) -> Blocks:
        """Return `own_curves`, which every study must have."""
        curves = self.own_curves(blocks)
        if not (whole := curves.seen[:, 0]).all():
            raise InputError(
                "method='mm' needs each study's own curve, and there are too few categories for "
                f"that in {studies_named(np.array(self.studies)[~whole])}. Use method='reml'."
            )
        return curves

    def free_entries(self, structure: str) -> Mask:
        """Choose the entries of the between-study covariance to estimate."""
        (seen,) = self.reported_by
        q = len(self.design.columns)
        count = np.bincount(self.parameters.column, minlength=q)
        varies = (seen.sum(axis=0) > count) & (count > 0) & (self.blocks.df_resid > 0)
        return outer(varies) & (seen.T @ seen) if structure == "unstructured" else np.diag(varies)

    def df(self, method: str, free: Mask) -> float:
        """Return the degrees of freedom of t and F. Categories say little of how studies differ."""
        between = max(int(self.reported_by[0].sum()) - len(self.parameters.names), 1)
        return min(self.blocks.df_resid, between) if free.any() else self.blocks.df_resid

    def subset(self, studies: Mask, params: Mask) -> Problem:
        """Keep some studies and parameters."""
        return replace(
            self,
            parameters=self.parameters.subset(studies, params),
            studies=[self.studies[i] for i in np.flatnonzero(studies)],
            **{name: getattr(self, name)[studies] for name in ("dose", "y", "cov", "basis")},
        )

    @property
    def lowest(self) -> float:
        """The lowest dose of any study."""
        return float(np.nanmin(self.dose))

    def columns_in(self, frame: pd.DataFrame, what: str) -> Array:
        """Return the curve's columns, (n, q), in new rows."""
        try:
            return self.design.matrix(frame, what)
        except BeyondKnotsError:
            raise InputError(
                f"A dose in {what} lies outside the bounds of bs, where it is not defined. The "
                f"table's doses are {self.lowest:g} to {np.nanmax(self.dose):g}. Use cr, or widen "
                "the bounds."
            ) from None

    def columns_at(self, doses: Array, what: str) -> Array:
        """Return the curve's columns, (n, q), at doses where it must be defined."""
        columns = self.columns_in(pd.DataFrame({self.variable: doses}), what)
        if (undefined := ~np.isfinite(columns).all(axis=1)).any():
            raise InputError(
                f"The curve is not defined at the dose {doses[undefined][0]:g} of {what}."
            )
        return columns
