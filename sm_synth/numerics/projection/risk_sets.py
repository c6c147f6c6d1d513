"""A Cox model's fit to a fuller one, on the risk sets that the rows themselves had."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.projection.interface import Projection, Shares
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.survival import SurvivalRows


class RiskSetProjection(Projection):
    """Solves the partial likelihood's score equation, with each row's expected events.

    Parameters
    ----------
    population : Population
    full, model : ndarray
        The columns of the two models.
    beta : ndarray
    time, status : ndarray, (n,)
    start : ndarray, optional
    """

    def __init__(
        self,
        population: Population,
        full: Index,
        beta: Array,
        model: Index,
        time: Array,
        status: Array,
        start: Array | None,
    ) -> None:
        X = population.columns[full]
        theirs = SurvivalRows(X, time, status, population.weights)
        ours = SurvivalRows(population.columns[model], time, status, population.weights)
        self.population = population
        self.coef, inverse = ours.expecting(theirs.expected(beta)).fit(start)
        under_full = ours.integral(self.coef, theirs, beta)
        self._influence = inverse @ (under_full - ours.integral(self.coef, ours, self.coef))
        self.jacobian = (
            inverse
            @ population.weigh(population.columns[model])
            @ theirs.integral(beta, theirs, beta).T
        )

    def shares(self, rows: slice) -> Shares:
        """Return the rows' influence. This is no study, so it has no noise."""
        influence = self._influence[:, rows].copy()
        return Shares(influence, np.zeros(influence.shape[1]), np.zeros((0, *influence.shape)))
