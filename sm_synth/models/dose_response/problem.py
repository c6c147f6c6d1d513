"""Everything that a DoseResponse fit needs, as plain data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sm_synth.base.moderators import Parameters
from sm_synth.design.matrix import Design
from sm_synth.errors import InputError
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.blocks import Blocks


@dataclass(frozen=True)
class Problem:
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
        The log ratios. Like `dose` and `cov`, NaN past a study's last category.
    cov : ndarray, (k, m, m)
    basis : ndarray, (k, m + 1, q)
        The curve's columns at `dose`.
    covariance : {"greenland", "hamling"}
    notes, covariance_notes : list of str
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
    notes: list[str]
    covariance_notes: list[str]

    @cached_property
    def blocks(self) -> Blocks:
        """The arrays of the block engine: each row is a category less its study's reference."""
        Z = self.basis[:, 1:] - self.basis[:, :1]
        W = Z[:, :, self.parameters.column] * self.parameters.values[:, None, :]
        return Blocks.padded(self.y, W, Z, self.cov, ~np.isnan(self.y))

    @property
    def lowest(self) -> float:
        """The lowest dose of any study."""
        return float(np.nanmin(self.dose))

    def columns_in(self, frame: pd.DataFrame, what: str) -> Array:
        """Return the curve's columns, (n, q), in new rows."""
        try:
            return self.design.matrix(frame, what)
        except InputError as error:
            if "outermost knots" not in str(error):  # patsy's words
                raise
        raise InputError(
            f"A dose in {what} lies outside the bounds of bs, where it is not defined. The table's "
            f"doses are {self.lowest:g} to {np.nanmax(self.dose):g}. Use cr, or widen the bounds."
        )

    def columns_at(self, doses: Array, what: str) -> Array:
        """Return the curve's columns, (n, q), at doses where it must be defined."""
        columns = self.columns_in(pd.DataFrame({self.variable: doses}), what)
        if (undefined := ~np.isfinite(columns).all(axis=1)).any():
            raise InputError(
                f"The curve is not defined at the dose {doses[undefined][0]:g} of {what}."
            )
        return columns
