"""The results of DoseResponse."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import estimate
from sm_synth.base.block_results import BlockResults, findings
from sm_synth.base.inference import QTest, critical_value
from sm_synth.base.manuscript import Presentation
from sm_synth.base.meta_methods import ESTIMATORS
from sm_synth.base.meta_results import ByStudy, MetaResults, Options
from sm_synth.base.model import SynthModel
from sm_synth.base.prediction import PredictionResults
from sm_synth.base.results import tests_section
from sm_synth.design.words import Words
from sm_synth.errors import InputError, counted
from sm_synth.evidence.measures import Measure
from sm_synth.models.dose_response.problem import Problem
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array, dependent_columns
from sm_synth.readers.rows import read_rows
from sm_synth.report.curve import Curve, plot_curve
from sm_synth.report.document import Block, Plot, Prose, Tabulation
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.summary import Section
from sm_synth.report.works import Work
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import with_limits

_COVARIANCE_METHODS = {"greenland": Work.GREENLAND_1992, "hamling": Work.HAMLING_2008}
_DOSES_SHOWN = 7


class DoseResponseResults(BlockResults):
    """A fitted `DoseResponse`.

    Attributes
    ----------
    params : Series
        The coefficients of the log ratio, or of the mean difference.
    method, structure : str
    k_studies : int
    nobs : int
        The number of ratios, not counting the reference categories.
    df_resid : int
    llf : float
        The normal log-likelihood: restricted for ``reml``, NaN for ``mm``.
    converged : bool
    notes : list of str
        Every doubt, assumption and conversion. The summary ranks them.
    """

    _problem: Problem
    _kind = "DoseResponse"
    _title = "Dose-response meta-analysis"

    @classmethod
    def _of_fit(cls, model: SynthModel, options: Options) -> DoseResponseResults:
        problem = model._problem
        fitted = estimate(problem, options)
        notes = problem.covariance_notes
        if options.method == "wls":
            notes = [
                Caution(
                    "method='wls' takes a study's estimates as independent, though they share a "
                    "reference category. Its model-based standard errors and QE are not to be "
                    "trusted.",
                    code="covariances-ignored",
                )
            ]
        effects = fitted.between.fit.random_effects(fitted.between.omega)
        inference, fit = findings(problem, options, fitted, effects, notes)
        return cls(model, inference, options, fit)

    @property
    def qe_slopes(self) -> QTest:
        """The same as `qe`, since the curve has no intercept."""
        return self.qe

    @property
    def i2(self) -> pd.Series[float]:
        """``(QE - df) / QE``, from 0 to 1. It is of the whole curve, so the same for every term."""
        return super().i2

    @property
    def _qe_by_column(self) -> list[QTest]:
        return [self.qe] * len(self._columns)

    @property
    def nonlinearity(self) -> QTest:
        """The Wald test that the log ratio is a straight line in the dose, whatever the moderators.

        Its `df` is 0 and its `pvalue` NaN if the formula cannot bend, or cannot be straight.
        """
        problem = self._problem
        parameters = self._problem.parameters
        doses, first = np.unique(problem.dose[~np.isnan(problem.dose)], return_index=True)
        columns = problem.basis[~np.isnan(problem.dose)][first]
        doses = doses - doses.mean()
        columns = columns - columns.mean(axis=0)
        unit = np.linalg.norm(columns, axis=0)
        columns = columns / unit
        q = len(unit)
        contrasts = np.zeros((0, len(parameters.names)))
        if q in dependent_columns(np.column_stack([columns, doses]), 1e-7):
            bent = columns - np.outer(doses, doses @ columns) / (doses @ doses)
            for feature in np.unique(parameters.feature):
                chosen = np.flatnonzero(parameters.feature == feature)
                _, size, axes = np.linalg.svd(
                    bent[:, parameters.column[chosen]], full_matrices=False
                )
                rows = (
                    axes[size > 1e-9]
                    * unit[parameters.column[chosen]]
                    @ np.eye(len(parameters.names))[chosen]
                )
                contrasts = np.vstack([contrasts, rows])
        return self._all_zero(contrasts)

    def _ratios_refused(self) -> str | None:
        if self._problem.differences:
            return "These are mean differences, and have no ratios."
        if len(self._columns) == 1:
            return None
        return "The terms of a curve are no ratios on their own. Use predict(new, ref=, se=True)."

    def _by_study(self) -> list[ByStudy]:
        problem = self._problem
        curves = problem.own_curves(problem.blocks_for(self.method))
        y, se = np.where(
            curves.seen, [curves.y, np.sqrt(curves.V.diagonal(axis1=1, axis2=2))], np.nan
        )
        means = self._study_means()[: self.k_studies if problem.parameters.designs else 0]
        return list(map(ByStudy, self._columns, problem.design.keys, y.T, se.T, means.T))

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        return self._new_study(Z, variance, df)

    def _against(self, ref: object) -> DoseResponseResults:
        """Return the same fit, predicting against the dose `ref`."""
        return DoseResponseResults(
            self.model._against(ref), self._inference, self._options, self._fit
        )

    @overload
    def predict(
        self,
        exog: Any = ...,
        *,
        ref: float | None = ...,
        se: Literal[False] = ...,
        which: str = ...,
        alpha: float = ...,
    ) -> pd.Series[float]: ...

    @overload
    def predict(
        self,
        exog: Any = ...,
        *,
        ref: float | None = ...,
        se: Literal[True],
        which: str = ...,
        alpha: float = ...,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        exog: Any = None,
        *,
        ref: float | None = None,
        se: bool = False,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.Series[float] | pd.DataFrame:
        """Predict the ratio of new doses to a reference dose, or their mean difference from it.

        Parameters
        ----------
        exog : DataFrame or dict
            The dose, and any moderators. A row with a missing value predicts NaN.
        ref : float, optional
            The dose whose ratio is 1. The default is the lowest dose in the table.
        se : bool
            Whether to add standard errors and intervals.
        which : {"mean", "linear"}
            The ratio or its logarithm.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        Series or DataFrame
            With `se`, the table of ``get_prediction(exog, ref=ref).summary_frame()``.
        """
        prediction = self.get_prediction(exog, ref=ref, which=which)
        if se:
            return prediction.summary_frame(alpha)
        return pd.Series(prediction.predicted_mean, index=prediction.row_labels)

    def get_prediction(
        self, exog: Any = None, *, ref: float | None = None, which: str = "mean"
    ) -> PredictionResults:
        """Predict the ratio of new doses to a reference dose, with standard errors and intervals.

        Parameters
        ----------
        exog, ref, which
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        return MetaResults.get_prediction(self._against(ref), exog, which=which)

    def plot_curve(
        self,
        *,
        ref: float | None = None,
        at: Any = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the curve with its confidence band, and each study's categories.

        Studies have different reference doses, so each one's points are moved together until its
        reference category lies on the curve. A point's area grows with its precision.

        Parameters
        ----------
        ref : float, optional
            The dose whose ratio is 1. The default is the lowest dose in the table.
        at : dict, optional
            The moderators' values. The default is the average of the studies' curves.
        alpha : float
            One less the band's coverage.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        problem = self._problem
        parameters = self._problem.parameters
        ref = self.model._against(ref)._reference_dose
        features = parameters.values.mean(axis=0, keepdims=True)
        if at is not None:
            features = parameters.features(read_rows(at, "at"), "at")
            if not parameters.designs or len(features) != 1 or not np.isfinite(features).all():
                raise InputError("at gives one value to each moderator, as in {'year': 2010}.")
        known = np.append(problem.dose[~np.isnan(problem.dose)], ref)
        between = all(source.levels is None for source in problem.design.sources)
        doses = np.union1d(known, np.linspace(known.min(), known.max(), 200 * between))
        band = self._band(doses, ref, features, alpha)
        anchor = band[0, np.searchsorted(doses, problem.dose[:, :1])]
        words = self._words(labels, units)
        measure = "Mean difference in" if problem.differences else f"{self._ratio_name} of"
        against = f"{words.variable(problem.variable)} at {words.value(problem.variable, ref)}"
        curve = Curve(
            doses=doses,
            band=band,
            study_doses=problem.dose,
            study_ratios=np.hstack([anchor, anchor + problem.y]),
            precision=1 / problem.cov.diagonal(axis1=1, axis2=2),
            xlabel=words.axis(problem.variable),
            ylabel=f"{measure.capitalize()} {words.outcome}, against {against}",
            ratios=not problem.differences,
            name="Average curve" if parameters.designs and at is None else "Pooled curve",
            level=f"{100 * (1 - alpha):g}% CI",
        )
        return plot_curve(curve, ax)

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        what = Measure.MEAN_DIFFERENCE.prose if problem.differences else f"log {self._ratio_name}"
        terms = joined(words.terms(self._columns))
        yield Sentence(
            "We fitted a one-stage dose-response meta-analysis",
            Work.CRIPPA_2019,
            f" to {counted(int(self.nobs), what)} from "
            f"{counted(self.k_studies, 'study', 'studies')}, with the curve given by {terms}.",
        )
        if self.method != "wls" and problem.from_counts:
            yield Sentence(
                "Covariances that a study did not report were derived from its counts",
                _COVARIANCE_METHODS[problem.covariance],
                ".",
            )
        yield from self._moderator_sentences(words)
        yield from self._fit_sentences(ESTIMATORS[self.method])
        if self.nonlinearity.df:
            yield Sentence("Departure from a straight line was assessed by a Wald test.")

    @property
    def _measures(self) -> list[Measure]:
        return self._problem.measures

    def _results(self, shown: Presentation) -> Iterator[Block]:
        yield self._at_doses(shown)
        draw = partial(self.plot_curve, **shown.words.keywords)
        yield Plot("The pooled curve, and each study's categories.", draw)
        tests = {"That the studies agree": self.qe, "That it is straight": self.nonlinearity}
        said = [f"{name}: {test._in_words()}." for name, test in tests.items() if test.df]
        yield Prose(" ".join(["Tests of the curve.", *said]) if said else "")
        if len(self._columns) == 1:
            yield self._estimates(shown)
            yield from self._forests(shown, in_appendix=False)

    def _at_doses(self, shown: Presentation) -> Tabulation:
        """Tabulate the curve at round doses, as its coefficients mean little to a reader."""
        problem = self._problem
        doses = np.unique(problem.dose[~np.isnan(problem.dose)])
        if len(doses) > _DOSES_SHOWN and not any(s.levels for s in problem.design.sources):
            step = float(f"{np.ptp(doses) / _DOSES_SHOWN:.1g}")
            steps = np.arange(np.floor(doses[0] / step) + 1, np.floor(doses[-1] / step) + 1)
            doses = np.append(doses[0], step * steps)
        features = problem.parameters.values.mean(axis=0, keepdims=True)
        band = self._band(doses, doses[0], features, 0.05)[:, 1:].T
        ratio = not problem.differences
        texts = [with_limits(np.exp(values) if ratio else values, ratio) for values in band]
        measure = capital(self._ratio_name) if ratio else "Mean difference"
        names = {shown.words.axis(problem.variable): [f"{dose:g}" for dose in doses]}
        note = "CI, confidence interval."
        if problem.parameters.designs:
            note += " The curve is averaged over the studies' moderators."
        figures = {f"{measure} (95% CI)": ["Reference", *texts]}
        return Tabulation.of(f"{measure}s along the pooled curve.", names, figures, note)

    def _band(self, doses: Array, ref: float, features: Array, alpha: float) -> Array:
        """Return the curve and its limits, (3, n), at sorted `doses` that include `ref`."""
        columns = self._problem.columns_at(doses, "the plot")
        columns = columns - columns[np.searchsorted(doses, ref)]
        X = columns[:, self._problem.parameters.column] * features
        inference = self._inference
        half = critical_value(alpha, inference.row_df(X)) * np.sqrt(inference.variance(X))
        return X @ inference.params + np.outer([0, -1, 1], half)

    @property
    def _estimates_called(self) -> str:
        return "Differences" if self._problem.differences else "Ratios"

    def _facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        return [
            *super()._facts(),
            ("Doses:", f"{problem.lowest:g} to {np.nanmax(problem.dose):g}"),
            *self._likelihood_facts(),
        ]

    def _sections(self) -> list[Section]:
        tests = {"QE: the studies fit one curve": self.qe, "QB: the curve is flat": self.qb}
        if (bend := self.nonlinearity).df:
            tests["Non-linearity: the curve is straight"] = bend
        return [tests_section(tests), *super()._sections()[1:]]
