"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.inference import critical_value
from sm_synth.errors import InputError
from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array


class PredictionResults:
    """Predictions for new rows, as ``get_prediction`` returns.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The predicted mean of each row, and its standard error.
    row_labels : Index
    """

    def __init__(
        self,
        linear: Array,
        intervals: Mapping[str, tuple[Array, Array]],
        row_labels: pd.Index[Any],
        family: Family,
    ) -> None:
        """Take the variance and degrees of freedom of each interval, on the link scale."""
        self._linear, self._intervals, self._family = linear, intervals, family
        self.predicted_mean = family.mean(linear)
        self.se_mean = family.slope(linear) * np.sqrt(intervals["mean"][0])
        self.row_labels = row_labels

    @property
    def predicted(self) -> Array:
        """The same as `predicted_mean`."""
        return self.predicted_mean

    @property
    def se(self) -> Array:
        """The same as `se_mean`."""
        return self.se_mean

    def _limits(self, kind: str, alpha: float) -> Array:
        variance, df = self._intervals[kind]
        half = critical_value(alpha, df) * np.sqrt(variance)
        return self._family.mean(np.column_stack([self._linear - half, self._linear + half]))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return the lower and upper limits of each row's interval.

        Parameters
        ----------
        obs : bool
            Whether the interval is for a new observation, not for the mean.
        alpha : float
            One less the coverage.

        Returns
        -------
        ndarray, (n, 2)
        """
        if not isinstance(obs, bool | np.bool_):
            raise InputError(f"obs={obs!r} must be True or False. Give a level as alpha=.")
        if obs and "obs" not in self._intervals:
            raise InputError("This fit has no residual variance, so no interval for one row.")
        return self._limits("obs" if obs else "mean", alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions as a table.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. A random-effects
            fit adds ``study_ci_*``, for the mean in a new study. A fit with a residual
            variance adds ``obs_ci_*``, for a new observation.
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for kind in self._intervals:
            columns[f"{kind}_ci_lower"], columns[f"{kind}_ci_upper"] = self._limits(kind, alpha).T
        return pd.DataFrame(columns, index=self.row_labels)
