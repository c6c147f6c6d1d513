"""Predictions whose intervals are quantiles of posterior draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.prediction import PredictionResults
from sm_synth.errors import significance
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array

_CELLS_AT_ONCE = 4_000_000


class PosteriorPredictionResults(PredictionResults):
    """Posterior means, standard deviations and intervals for new rows."""

    def __init__(self, X: Array, draws: Mapping[str, Array], row_labels: pd.Index[Any]) -> None:
        """Take draws of the coefficients, (draws, p), for each kind of interval."""
        self._X, self._draws = X, draws
        variance = ((X @ np.cov(draws["mean"], rowvar=False)) * X).sum(axis=1)
        intervals = dict.fromkeys(draws, (variance, np.full(len(X), np.inf)))
        super().__init__(
            X @ draws["mean"].mean(axis=0), intervals, row_labels, FAMILIES["identity"]
        )

    def _limits(self, kind: str, alpha: float) -> Array:
        tail, draws = significance(alpha) / 2, self._draws[kind]
        pieces = np.array_split(self._X, 1 + len(self._X) * len(draws) // _CELLS_AT_ONCE)
        return np.vstack([np.quantile(X @ draws.T, [tail, 1 - tail], axis=1).T for X in pieces])
