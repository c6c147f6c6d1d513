"""The results of GNLS."""

from __future__ import annotations

from typing import Any, Literal, overload

import pandas as pd

from sm_synth.base.model import NEW_ROWS
from sm_synth.base.prediction import PredictionResults
from sm_synth.errors import InputError
from sm_synth.models.gnls.inputs.reference import offset_of
from sm_synth.models.gnls.projected_results import ProjectedResults
from sm_synth.numerics.linalg import Array
from sm_synth.readers.rows import read_rows


class GNLSResults(ProjectedResults):
    """A fitted `GNLS` or `LogitGNLS`.

    Attributes
    ----------
    params : Series
        The full model's coefficients.
    method, structure : str
    reference_error : bool
    k_studies : int
        With the reference's own fit, if it joined. In an adaptive fit it is not a study.
    nobs : int
        The number of coefficients that were fitted to.
    df_resid : int
    llf : float
        The normal log-likelihood of those coefficients, restricted under REML. An adaptive fit
        has none.
    converged : bool
    notes : list of str
        Every assumption that was filled in, as printed under the summary.
    """

    _kind = "GNLS"

    @overload
    def predict(
        self,
        exog: Any = ...,
        *,
        se: Literal[False] = ...,
        which: str = ...,
        alpha: float = ...,
        exposure: Any = ...,
        offset: Any = ...,
    ) -> pd.Series[float]: ...

    @overload
    def predict(
        self,
        exog: Any = ...,
        *,
        se: Literal[True],
        which: str = ...,
        alpha: float = ...,
        exposure: Any = ...,
        offset: Any = ...,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        exog: Any = None,
        *,
        se: bool = False,
        which: str = "mean",
        alpha: float = 0.05,
        exposure: Any = None,
        offset: Any = None,
    ) -> pd.Series[float] | pd.DataFrame:
        """Predict the mean outcome of new rows.

        Parameters
        ----------
        exog : DataFrame or dict
            The variables of the formula. A row with a missing value predicts NaN.
        se : bool
            Whether to add standard errors and intervals.
        which : {"mean", "linear"}
            The response scale or the link scale.
        alpha : float
            One less the intervals' coverage.
        exposure, offset : str, float or array, optional
            Those of the new rows, or their column, in a Poisson model. Without them it predicts
            rates for one unit of exposure.

        Returns
        -------
        Series or DataFrame
            With `se`, the table of ``get_prediction(exog).summary_frame()``.
        """
        if not se and exposure is None and offset is None:
            return super().predict(exog, which=which)
        found = self.get_prediction(exog, which=which, exposure=exposure, offset=offset)
        return found.summary_frame(alpha) if se else pd.Series(found.predicted, found.row_labels)

    def get_prediction(
        self, exog: Any = None, *, which: str = "mean", exposure: Any = None, offset: Any = None
    ) -> PredictionResults:
        """Predict the mean outcome of new rows, with standard errors and intervals.

        Parameters
        ----------
        exog, which, exposure, offset
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        if exog is None or (exposure is None and offset is None):
            return super().get_prediction(exog, which=which)
        if self._problem.link != "log":
            raise InputError("exposure and offset are for the Poisson family only.")
        frame = read_rows(exog, "The new rows")
        shift = offset_of({"exposure": exposure, "offset": offset}, frame, NEW_ROWS)
        return self._prediction(frame, which, shift)

    def _observed_and_predicted(
        self, frame: pd.DataFrame, response: str | None
    ) -> tuple[Array, Array]:
        observed, predicted = super()._observed_and_predicted(frame, response)
        # An argument that came as an array has no name, so its column takes the argument's own.
        columns = {name: column or name for name, column in self._problem.by_row.items()}
        shift = offset_of(columns, frame, "data")
        return observed, predicted if shift is None else predicted * self.model._family.mean(shift)

    def _facts(self) -> list[tuple[str, str]]:
        problem, baseline = self._problem, "common"
        if problem.intercepts == "study" or self._borrowing:
            baseline = "reference" if problem.includes_reference else "mean of studies"
        family = f"{self.model._family.title}, {problem.link}"
        return [("Family:", family), ("Baseline:", baseline), *super()._facts()]
