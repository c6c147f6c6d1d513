"""The results of CoxGNLS."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_synth.base import validation
from sm_synth.base.model import SynthModel
from sm_synth.base.net_benefit import FollowedRisks
from sm_synth.base.prediction import PredictionResults
from sm_synth.errors import InputError, choice, counted, flag, positive_integer
from sm_synth.models.gnls.averaging import averaged, wants_average
from sm_synth.models.gnls.equation import equation_of
from sm_synth.models.gnls.inputs.reference import check_outcome, row_values
from sm_synth.models.gnls.pooling import baseline_hazard
from sm_synth.models.gnls.projected_results import ProjectedResults
from sm_synth.models.gnls.solve.gauss_newton import Settings
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.survival import Baseline
from sm_synth.readers.rows import read_rows
from sm_synth.report.calibration import plot_risks_by

Self = TypeVar("Self", bound="CoxGNLSResults")


class CoxGNLSResults(ProjectedResults):
    """A fitted `CoxGNLS`.

    Attributes
    ----------
    params : Series
        The full model's log hazard ratios. `ratios` gives the hazard ratios.
    method, structure, reference_error, k_studies, nobs, df_resid, llf, converged, notes
        As in `GNLSResults`.
    """

    _kind = "CoxGNLS"
    _title = "Cox model by generalised nonlinear least squares"
    _baseline: Baseline | None = None

    @classmethod
    def _of_fit(cls: type[Self], model: SynthModel, settings: Settings) -> Self:
        result = super()._of_fit(model, settings)
        result.notes.append(
            Note(
                "Hazards are assumed proportional, and each study's censoring unrelated to the "
                "covariates.",
                code="proportional-hazards",
                in_methods=True,
            )
        )
        result._baseline = baseline_hazard(model._problem, result._inference.params)
        if result._baseline is not None:
            statement = "Absolute risks use the reference's baseline hazard."
            result.notes.append(Note(statement, code="reference-baseline-hazard"))
        return result

    def _times(self, times: Any) -> tuple[Baseline, Array]:
        if self._baseline is None:
            raise InputError(
                "A risk at a time needs a baseline hazard. Put the times and the status in "
                "reference, or leave out times for relative hazards."
            )
        values = np.atleast_1d(times)
        if values.dtype.kind not in "iuf" or values.ndim > 1 or not len(values):
            raise InputError(f"times={times!r} must be a number, or a list of them.")
        for time in values[~(values >= 0)]:
            raise InputError(f"times holds {time:g}, and a time cannot be negative or missing.")
        for time in values[values > self._baseline.end]:
            raise InputError(
                f"times holds {time:g}, which is past the reference's follow-up. That ends at "
                f"{self._baseline.end:g}."
            )
        return self._baseline, values

    def predict(
        self,
        exog: Any = None,
        *,
        times: Any = None,
        se: bool = False,
        which: str = "mean",
        alpha: float = 0.05,
        missing: str = "nan",
    ) -> Any:
        """Predict the risk of an event by some time, or else the relative hazard.

        Parameters
        ----------
        exog : DataFrame or dict
            The variables of the formula.
        times : float or list of float, optional
            Within the reference's follow-up. Without them, the prediction is the hazard
            relative to a row whose columns are all 0.
        se : bool
            Whether to add standard errors and intervals. Those of a risk carry the error of the
            coefficients and of the baseline.
        which : {"mean", "linear"}
            ``linear`` gives the log cumulative hazard, or the log relative hazard.
        alpha : float
            One less the intervals' coverage.
        missing : {"nan", "average"}
            What a row with a missing input predicts. ``average`` is the mean prediction, on the
            scale of `which`, over the values that the reference suggests for a person with the
            row's other inputs. An absent column is then missing in every row. It needs the
            reference rows, and takes no `se`.

        Returns
        -------
        Series or DataFrame
            A list of times gives a column for each, or with `se` a row for each row and time.
        """
        if wants_average(missing, se) and exog is not None:
            return self._averaged(read_rows(exog, "The new rows"), times, which)
        if times is None and not se:
            return super().predict(exog, which=which)
        prediction = self.get_prediction(exog, times=times, which=which)
        if se:
            if np.isinf(prediction._linear).any():
                statement = "Before the reference's first event, a risk is 0 and has no interval."
                warn(Caution(statement, code="before-first-event"))
            return prediction.summary_frame(alpha)
        labels: Any = prediction.row_labels
        index = labels.droplevel(-1)[:: len(times)] if np.ndim(times) else labels
        return _by_time(prediction.predicted, index, times)

    def _averaged(self, frame: pd.DataFrame, times: Any, which: str) -> Any:
        scale = self._scale(which)
        log_hazards = np.zeros(1)
        if times is not None:
            scale = _risk_scale(which)
            baseline, values = self._times(times)
            log_hazards = np.array([baseline.at(time)[0] for time in values])
        means = averaged(self.model, self._inference.params, frame, scale, log_hazards)
        return _by_time(means.ravel(), frame.index, times)

    def get_prediction(
        self, exog: Any = None, *, times: Any = None, which: str = "mean"
    ) -> PredictionResults:
        """Predict risks or relative hazards, with standard errors and intervals.

        Parameters
        ----------
        exog, times, which
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        if times is None:
            return super().get_prediction(exog, which=which)
        scale = _risk_scale(which)
        baseline, values = self._times(times)
        index, X, _ = self.model._new_rows(exog)
        log_hazard, variance, means = map(np.array, zip(*map(baseline.at, values), strict=True))
        eta = ((X @ self._inference.params)[:, None] + log_hazard).ravel()
        # The baseline moves against the coefficients, by the mean of those who were at risk.
        Z = (X[:, None] - means).reshape(-1, X.shape[1])
        total = self._inference.variance(Z) + np.tile(variance, len(X))
        df = self._inference.row_df(np.nan_to_num(Z))
        if np.ndim(times):
            labels = (
                index.repeat(len(values)).to_frame(index=False).assign(time=np.tile(values, len(X)))
            )
            index = pd.MultiIndex.from_frame(labels, names=[*index.names, "time"])
        intervals = {"mean": (total, df), **self._new_study(Z, total, df)}
        return PredictionResults(eta, intervals, index, scale)

    def equation(self, language: str = "text", times: Any = None) -> str:
        """Write the whole model out from the raw variables, with its knots, centres and baseline.

        Parameters
        ----------
        language : {"text", "python", "r"}
            ``python`` is an expression in the columns and ``np``, and ``r`` one in the columns.
            Each gives what `predict` does.
        times : float or list of float, optional
            For the risk by that time. Without them, the equation is that of the relative hazard.

        Returns
        -------
        str
        """
        log_hazards = {}
        if times is not None:
            baseline, values = self._times(times)
            log_hazards = {float(time): float(baseline.at(time)[0]) for time in values}
        return equation_of(self._problem, self._inference.params, language, log_hazards)

    def _followed(self, data: Any, times: Any, status: Any, response: str | None) -> Array:
        """Return the complete rows' times, status, log relative hazards and any risks."""
        frame = read_rows(data, "data")
        time, score = self._observed_and_predicted(frame, response)
        if status is None and "status" in self._problem.by_row:
            status = self._problem.by_row["status"] or "status"
        if status is None:
            raise InputError("This needs the status of the rows in data. Pass status=.")
        if np.ndim(times):
            raise InputError(f"times={times!r} must be one number here.")
        risks = [] if times is None else [self.predict(frame, times=times)]
        followed = np.array([time, row_values("status", status, frame, "data"), score, *risks])
        followed = followed[:, ~np.isnan(followed).any(axis=0)]
        check_outcome(followed[0], self._problem.link, self.model.endog_names, "data")
        if followed.shape[1] < 2 or not followed[1].any():
            events = "one event" if followed[1].any() else "no events"
            raise InputError(
                f"data has {counted(followed.shape[1], 'complete row')} and {events}, and needs 2 "
                "rows and an event."
            )
        if times is not None and times > (end := followed[0].max()):
            raise InputError(
                f"times={times:g} is past the follow-up of data, which ends at {end:g}."
            )
        return followed

    def _observed_and_predicted(
        self, frame: pd.DataFrame, response: str | None
    ) -> tuple[Array, Array]:
        return self._observed(frame, response), self.predict(frame, which="linear").to_numpy()

    def validate(
        self,
        data: Any,
        *,
        times: Any = None,
        status: Any = None,
        response: str | None = None,
        intervals: bool = False,
    ) -> Any:
        """Measure how well the model predicts censored times.

        Parameters
        ----------
        data : DataFrame
            The times, the status and the variables of the formula. Incomplete rows are not counted.
        times : float, optional
            The time at which to measure calibration.
        status : str or array, optional
            The default is the column that the model was given.
        response : str, optional
            The name of the times.
        intervals : bool
            Whether to add 95% limits. They take the model as given, and the rows as a simple
            random sample that it was not fitted to.

        Returns
        -------
        Series or DataFrame
            ``n``, ``events``, Harrell's ``c_index`` over all follow-up, and ``calibration_slope``.
            With `times`, the Kaplan-Meier risk ``observed``, the mean prediction ``expected``,
            ``observed_over_expected``, and ``brier``, weighted for censoring. With `intervals`
            these are the rows of ``estimate``, ``ci_lower`` and ``ci_upper``.
        """
        intervals = flag("intervals", intervals)
        frame = read_rows(data, "data")
        measures = _measures(self._followed(frame, times, status, response), times)
        if not intervals:
            return validation.estimates(measures)
        self._check_sample(frame)
        return validation.with_limits(measures)

    def _followed_risks(self, frame: pd.DataFrame, times: Any, status: Any) -> FollowedRisks:
        if times is None:
            raise InputError(
                "The net benefit of a Cox model is for the risk by some time. Pass times=."
            )
        time, event, _, risk = self._followed(frame, times, status, None)
        return FollowedRisks(time, event, risk, times)

    @property
    def _ranking_time(self) -> float:
        """Each fold has its own baseline, so the rows are ranked by their hazard up to one time."""
        rows = self._problem.rows
        assert rows.outcome is not None
        return float(np.median(rows.outcome[rows.status == 1]))

    def _horizon(self, times: Any) -> float | None:
        if np.ndim(times):
            raise InputError(f"times={times!r} must be one number here.")
        if times is not None:
            return float(self._times(times)[1][0])
        if self._baseline is None:
            return None
        events = self._baseline.times
        rounded = float(f"{np.median(events):.1g}")
        return rounded if events[0] <= rounded <= events[-1] else float(np.median(events))

    def cross_validate(
        self,
        folds: int = 10,
        seed: int = 0,
        *,
        times: Any = None,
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
        times : float, optional
            The time at which to measure calibration.
        rivals : bool
            Whether to add the rows ``ridge``, ``best study recalibrated`` and ``stacking``. Each is
            tuned within the fold.
        n_jobs, progress
            As in `leave_one_out`.

        Returns
        -------
        DataFrame
            The rows ``this fit`` and ``cohort alone``, with the columns of `validate`.
        """
        people = self._problem.rows.of_people()
        time, status = people.outcome, people.status
        if time is None or status is None:
            raise InputError("cross_validate needs the times and the status in reference.")
        if np.ndim(times):
            raise InputError(f"times={times!r} must be one number here.")
        horizons = [self._ranking_time, *([] if times is None else self._times(times)[1])]
        fits, rows, linear = self._held_out(folds, seed, horizons, rivals, n_jobs, progress)
        figures = [
            _figures(
                np.array(
                    [
                        time[rows],
                        status[rows],
                        log_hazards[0],
                        FAMILIES["cloglog"].mean(log_hazards[-1]),
                    ]
                ),
                times,
            )
            for log_hazards in linear
        ]
        return pd.DataFrame(figures, index=fits)

    def plot_calibration(
        self,
        data: Any,
        *,
        times: Any = None,
        status: Any = None,
        groups: int = 10,
        response: str | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot Kaplan-Meier against predicted risks at one time, in groups by the prediction.

        Parameters
        ----------
        data, status, response
            As in `validate`.
        times : float, optional
            The default is the median time of the events in `data`.
        groups : int
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if times is None:
            time, event, _ = self._followed(data, None, status, response)
            times = float(np.median(time[event == 1]))
        time, event, _, risk = followed = self._followed(data, times, status, response)
        group = validation.risk_groups(risk, positive_integer("groups", groups))
        predicted, observed = validation.risks_by_group(time, event, risk, group, times)
        label = self._words(labels, units).time(times)
        return plot_risks_by(predicted, observed, _figures(followed, times), label, ax)


def _risk_scale(which: str) -> Family:
    """Return what takes a log cumulative hazard to the scale that is asked for."""
    linear = choice("which", which, ("mean", "linear")) == "linear"
    return FAMILIES["identity" if linear else "cloglog"]


def _by_time(predicted: Array, index: pd.Index[Any], times: Any) -> Any:
    """Lay predictions out with a column for each of `times`, if they are a list."""
    if not np.ndim(times):
        return pd.Series(predicted, index)
    return pd.DataFrame(predicted.reshape(-1, len(times)), index, pd.Index(times, name="time"))


def _figures(followed: Array, times: float | None) -> pd.Series[float]:
    return validation.estimates(_measures(followed, times))


def _measures(followed: Array, times: float | None) -> validation.Measures:
    time, status, score = followed[:3]
    measures = validation.time_measures(time, status, score)
    if times is None:
        return measures
    return measures | validation.horizon_measures(time, status, followed[3], times)
