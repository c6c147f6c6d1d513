"""The results of GNLS."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from sm_synth.base import validation
from sm_synth.base.model import NEW_ROWS
from sm_synth.base.net_benefit import FollowedRisks
from sm_synth.base.prediction import PredictionResults
from sm_synth.errors import InputError
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.averaging import averaged, wants_average
from sm_synth.models.gnls.equation import equation_of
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
        Every doubt, assumption and conversion. The summary ranks them.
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
        missing: str = ...,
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
        missing: str = ...,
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
        missing: str = "nan",
    ) -> pd.Series[float] | pd.DataFrame:
        """Predict the mean outcome of new rows.

        Parameters
        ----------
        exog : DataFrame or dict
            The variables of the formula.
        se : bool
            Whether to add standard errors and intervals.
        which : {"mean", "linear"}
            The response scale or the link scale.
        alpha : float
            One less the intervals' coverage.
        exposure, offset : str, float or array, optional
            Those of the new rows, or their column, in a Poisson model. Without them it predicts
            rates for one unit of exposure.
        missing : {"nan", "average"}
            What a row with a missing input predicts. ``average`` is the mean prediction, on the
            scale of `which`, over the values that the reference suggests for a person with the
            row's other inputs. An absent column is then missing in every row. It needs the
            reference rows, and takes no `se`.

        Returns
        -------
        Series or DataFrame
            With `se`, the table of ``get_prediction(exog).summary_frame()``.
        """
        if wants_average(missing, se) and exog is not None:
            frame = read_rows(exog, "The new rows")
            shifts = self._offset(frame, exposure, offset)[:, None]
            means = averaged(self.model, self._inference.params, frame, self._scale(which), shifts)
            return pd.Series(means[:, 0], frame.index)
        if not se and exposure is None and offset is None:
            return super().predict(exog, which=which)
        prediction = self.get_prediction(exog, which=which, exposure=exposure, offset=offset)
        return (
            prediction.summary_frame(alpha)
            if se
            else pd.Series(prediction.predicted, prediction.row_labels)
        )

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
        frame = read_rows(exog, "The new rows")
        return self._prediction(frame, which, self._offset(frame, exposure, offset))

    def _offset(self, frame: pd.DataFrame, exposure: Any, offset: Any) -> Array:
        if (exposure is not None or offset is not None) and not self._predicts_counts:
            raise InputError("exposure and offset are for the Poisson family only.")
        shift = offset_of({"exposure": exposure, "offset": offset}, frame, NEW_ROWS)
        return np.zeros(len(frame)) if shift is None else shift

    def equation(self, language: str = "text", times: Any = None) -> str:
        """Write the whole model out from the raw variables, with its knots and centres.

        Parameters
        ----------
        language : {"text", "python", "r"}
            ``python`` is an expression in the columns and ``np``, and ``r`` one in the columns.
            Each gives what `predict` does.
        times : None
            For a Cox model only.

        Returns
        -------
        str

        Notes
        -----
        The text has 8 significant digits. The expressions give a missing value for a row that lacks
        a variable, has a level that the model lacks, or lies outside the bounds of ``bs``. Levels
        must be spelled as in the reference. In Python, a name such as ``blood pressure`` is read as
        ``locals()['blood pressure']``. A Poisson model's equation is for one unit of exposure. It
        works after `remove_data`.
        """
        if times is not None:
            raise InputError("times is for a Cox model only.")
        return equation_of(self._problem, self._inference.params, language)

    def cross_validate(
        self,
        folds: int = 10,
        seed: int = 0,
        *,
        rivals: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Predict each reference row from fits that did not see it, with and without the papers.

        The rows are shuffled by ``numpy.random.default_rng(seed).permutation``, sorted by any
        event, and dealt to the folds in turn. Each fold refits everything, imputation included.
        The measures are taken once, unweighted, on all the complete rows' predictions.

        Parameters
        ----------
        folds, seed : int
        rivals : bool
            Whether to add the rows ``ridge``, ``best study recalibrated`` and ``stacking``. Each is
            tuned within the fold.
        n_jobs, progress
            As in `leave_one_out`.

        Returns
        -------
        DataFrame
            The rows ``this fit`` and ``cohort alone``, with the columns of `validate`, and
            ``log_loss`` for a binary outcome. Under an adaptive fit, the cohort alone is that of
            `borrowing`, and otherwise it is the maximum likelihood fit.
        """
        fits, rows, linear = self._held_out(folds, seed, [], rivals, n_jobs, progress)
        family = self.model._family
        individuals = self._problem.of_people.rows
        figures = []
        assert individuals.outcome is not None
        observed = individuals.outcome[rows]
        measure = validation.of_risks if family.binary else validation.of_means
        for eta in linear[:, 0] + (0.0 if individuals.offset is None else individuals.offset[rows]):
            figures.append(measure(observed, family.mean(eta)))
            if family.binary:
                figures[-1]["log_loss"] = family.loss(eta, observed).mean()
        return pd.DataFrame(figures, index=fits)

    @property
    def _predicts_counts(self) -> bool:
        return self._problem.link == Link.LOG

    def _followed_risks(self, frame: pd.DataFrame, times: Any, status: Any) -> FollowedRisks:
        family = self.model._family
        if not family.binary:
            raise InputError(
                f"Net benefit needs predicted risks, and a {family.title} model predicts means. "
                "Fit a binomial model to an outcome of 0 or 1, or CoxGNLS to censored times."
            )
        if times is not None or status is not None:
            raise InputError("times and status are for a Cox model only. Leave them out.")
        observed, risk = self._pairs(frame, None)
        validation.check_binary(observed)
        return FollowedRisks.binary(observed, risk)

    def _observed_and_predicted(
        self, frame: pd.DataFrame, response: str | None
    ) -> tuple[Array, Array]:
        observed, predicted = super()._observed_and_predicted(frame, response)
        # An argument that came as an array has no name, so its column takes the argument's own.
        columns = {name: column or name for name, column in self._problem.by_row.items()}
        shift = offset_of(columns, frame, "data")
        return observed, predicted if shift is None else predicted * self.model._family.mean(shift)

    def _facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        baseline = "common"
        if problem.intercepts == "study" or self._borrowing:
            baseline = "reference" if problem.includes_reference else "mean of studies"
        family = f"{self.model._family.title}, {problem.link}"
        return [("Family:", family), ("Baseline:", baseline), *super()._facts()]
