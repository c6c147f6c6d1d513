"""Coefficients per standard deviation, or by quantile, of the study's own population."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.interface import Projection, Shares
from sm_synth.numerics.projection.population import chunks
from sm_synth.numerics.projection.tilting import weighted_quantile

# The share of the population on either side of a cut that stands for those at it.
_BESIDE = 0.04


class OwnScale(Projection):
    """A projection whose SDs or cuts come from the rows too, so that their error joins its own.

    Parameters
    ----------
    inner : Projection
    per_sd : sequence of (int, int)
        Each coefficient that was converted by an SD, and its column.
    quantiles : sequence of (int, int)
        Each column that was cut, and into how many parts.
    """

    def __init__(
        self,
        inner: Projection,
        per_sd: Sequence[tuple[int, int]],
        quantiles: Sequence[tuple[int, int]],
    ) -> None:
        self.population, self.coef, self.jacobian = inner.population, inner.coef, inner.jacobian
        self.samples_rows, self._inner, self._quantiles = inner.samples_rows, inner, quantiles
        self._per_sd = [(slot, j, *self.population.spread(j)) for slot, j in per_sd]

    @cached_property
    def classical(self) -> Array:
        """That of the inner projection."""
        return self._inner.classical

    @cached_property
    def missed(self) -> Array:
        """That of the inner projection."""
        return self._inner.missed

    @cached_property
    def bias(self) -> Array:
        """That of the inner projection."""
        return self._inner.bias

    @cached_property
    def _cuts(self) -> list[tuple[int, float, float, Array]]:
        """List each cut's column and value, the share up to it, and the influence's jump there."""
        population = self.population
        cuts = []
        if not self._quantiles:
            return []
        weights = population.weigh(population.columns[0])
        influence = np.hstack([*map(self._inner.influence, chunks(population.size))])
        for j, parts in self._quantiles:
            x, shares = population.columns[j], np.arange(1, parts)[:, None] / parts
            limits = weighted_quantile(x, weights, shares + _BESIDE * np.array([-1, 0, 1]))
            for low, cut, high in limits:
                below, above = (
                    weights * ((x >= low) & (x <= cut)),
                    weights * ((x > cut) & (x <= high)),
                )
                if above.any():  # if not, so many rows tie that the cut does not move
                    jump = influence @ (below / below.sum() - above / above.sum())
                    cuts.append((j, cut, population.average(x <= cut), jump))
        return cuts

    def shares(self, rows: slice) -> Shares:
        """Add each row's influence on the SDs and on the cuts."""
        shares, columns = self._inner.shares(rows), self.population.columns
        for slot, j, mean, sd in self._per_sd:
            square = ((columns[j, rows] - mean) / sd) ** 2
            shares.influence[slot] += self.coef[slot] * (square - 1) / (2 * self.population.size)
        # More weight below a cut lowers it, which moves people to the category above.
        for j, cut, share, jump in self._cuts:
            shares.influence[:] -= np.outer(jump, (columns[j, rows] <= cut) - share)
        return shares
