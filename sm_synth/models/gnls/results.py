"""The results of GNLS."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.base import meta_notes
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refit
from sm_synth.base.meta_results import ByStudy, MetaFit, MetaResults
from sm_synth.base.model import SynthModel
from sm_synth.models.gnls.diagnostics import Diagnostics
from sm_synth.models.gnls.estimate import Estimate, Settings, estimate, without_study
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.robust import CR2
from sm_synth.report.summary import Section

_STUDIES_SHOWN = 10


class GNLSResults(MetaResults):
    """A fitted `GNLS` or `LogitGNLS`.

    Attributes
    ----------
    params : Series
        The full model's coefficients.
    method, structure : str
    reference_error : bool
    k_studies : int
        With the reference's own fit, if it joined.
    nobs : int
        The number of coefficients that were fitted to.
    df_resid : int
    llf : float
        The normal log-likelihood of those coefficients, restricted under REML.
    converged : bool
    notes : list of str
        Every assumption that was filled in, as printed under the summary.
    """

    _kind = "GNLS"
    _title = "Full model by generalised nonlinear least squares"

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        settings: Settings,
        fit: MetaFit,
        diagnostics: Diagnostics,
    ) -> None:
        problem = model._problem
        super().__init__(
            model,
            inference,
            settings.options,
            fit,
            studies=problem.studies,
            columns=problem.design.names,
            nobs=int(problem.seen.sum()),
            df_resid=int(problem.seen.sum()) - len(problem.constant) - problem.offsets.shape[1],
        )
        self._settings, self._diagnostics = settings, diagnostics
        self.reference_error = settings.reference_error

    @property
    def _problem(self) -> Problem:
        return self.model._problem  # remove_data replaces it

    @classmethod
    def _of_fit(cls, model: SynthModel, settings: Settings) -> GNLSResults:
        problem, options = model._problem, settings.options
        fitted = estimate(problem, settings)
        between, (k, p) = fitted.final.between, (len(problem.studies), len(problem.constant))
        cov, cr2, df = between.fit.cov[-p:, -p:], None, fitted.final.at.blocks.df_resid
        if options.cov_type != "model":
            sandwich = CR2.of(between.fit, k, p, adjust=options.cov_type == "CR2")
            cov, cr2 = sandwich.cov, sandwich if options.cov_type == "CR2" else None
        cov = cov + fitted.final.extra_cov[-p:, -p:]
        inference = options.inference(fitted.final.theta[-p:], cov, df, cr2)
        diagnostics = Diagnostics.of(problem, fitted)
        fit = MetaFit(
            omega=between.omega,
            effects=between.fit.random_effects(between.omega)[:k],
            llf=-between.fit.deviance(options.restricted) / 2,
            variance_parameters=int(np.tril(fitted.free).sum()),
            converged=fitted.final.converged,
            notes=list(_notes(problem, settings, fitted, inference, diagnostics.tests[0])),
        )
        return cls(model, inference, settings, fit, diagnostics)

    @property
    def qe(self) -> QTest:
        """The test that one full model explains every study, from the fixed-effect fit."""
        return self._diagnostics.tests[0]

    @property
    def qe_slopes(self) -> QTest:
        """`qe` without the intercept rows, with the baselines held at their estimates."""
        return self._diagnostics.tests[1]

    @property
    def study_fit(self) -> pd.DataFrame:
        """Each study's reported coefficients beside those that the full model implies.

        Indexed by study and term, with ``reported``, its ``se``, ``fitted``, their
        difference in standard errors ``z``, and the study's ``qe_share``. The studies'
        shares add up to 1. As they share the reference's error, one can be below 0.
        """
        problem, own = self._problem, self._diagnostics
        seen = problem.seen
        index = pd.MultiIndex.from_tuples(
            [
                (s, label)
                for s, labels in zip(self._studies, problem.labels, strict=True)
                for label in labels
            ],
            names=["study", "term"],
        )
        frame = pd.DataFrame(
            {"reported": problem.y[seen], "se": own.se[seen], "fitted": own.fitted[seen]}, index
        )
        frame["z"] = (frame["reported"] - frame["fitted"]) / frame["se"]
        frame["qe_share"] = self._qe_shares()[np.nonzero(seen)[0]]
        return frame

    def _qe_shares(self) -> Array:
        return self._diagnostics.study_qe / (self.qe.statistic or np.nan)

    def _qe_by_column(self) -> list[QTest]:
        return self._diagnostics.tests[2:]

    def _reporting(self) -> Array:
        return (self._problem.shown[:, :, None] == np.arange(len(self._names))).sum(axis=(0, 1))

    def _study_means(self) -> Array:
        return self._inference.params + np.outer(
            self._diagnostics.baselines, self._problem.constant
        )

    def _refit(self) -> Refit:
        params, p = self._inference.params, len(self._names)
        cov = estimate(self._problem, self._settings, params).final.between.fit.cov[-p:, -p:]
        return Refit(partial(without_study, self._problem, self._settings, params), params, cov)

    def _new_study(self, Z: Array, variance: Array, df: Array) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        if problem.intercepts == "study":
            # The baselines are fixed effects here, but a new study would have its own.
            baselines = self._diagnostics.baselines[problem.own_baseline]
            baselines = np.append(baselines, [0.0] * problem.includes_reference)
            spread = (baselines**2).sum() / max(len(baselines) - 1, 1)
            variance = variance + spread * (Z @ problem.constant) ** 2
        return super()._new_study(Z, variance, df)

    def _ratios_refused(self) -> str | None:
        link = self._problem.link
        return None if link in ("logit", "log") else f"Under the {link} link there are no ratios."

    def _by_study(self) -> list[ByStudy]:
        problem, own, found = self._problem, self._diagnostics, []
        reported = problem.seen & (problem.model == problem.model[:, :1])  # not events / n
        values = np.array([problem.as_shown(problem.y), own.shown_se, problem.as_shown(own.fitted)])
        for j in dict.fromkeys([*range(len(self._names)), *problem.shown[reported]]):
            figures = np.full((3, self.k_studies), np.nan)
            study, row = np.nonzero(reported & (problem.shown == j))
            figures[:, study] = values[:, study, row]
            found.append(ByStudy(problem.shown_names[j], problem.shown_keys[j], *figures))
        return found

    def _pooled_label(self) -> str:
        return "Full model"

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        if self._options.random or np.isnan(problem.residual_variance):
            return self._new_study(Z, variance, df)
        spare = problem.reference_rows - len(self._names)
        return {"obs": (variance + problem.residual_variance, np.minimum(df, spare))}

    def _facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        baseline = "common"
        if problem.intercepts == "study":
            baseline = "reference" if problem.includes_reference else "mean of studies"
        return [
            ("Family:", f"{self.model._family.title}, {problem.link}"),
            ("Baseline:", baseline),
            *super()._facts(),
            ("Reference Rows:", str(problem.reference_rows)),
            ("Reference Error:", "Yes" if self.reference_error else "No"),
            *self._likelihood_facts(),
        ]

    def _sections(self) -> list[Section]:
        rows = self._problem.seen.sum(axis=1)
        frame = pd.DataFrame(
            {
                "coefficients": rows,
                "QE": self._diagnostics.study_qe,
                "share (%)": 100 * self._qe_shares(),
            },
            index=self._studies,
        )
        heading = "Agreement by study"
        if len(frame) > _STUDIES_SHOWN:
            frame, heading = frame.nlargest(_STUDIES_SHOWN, "QE"), "Studies that agree least"
        return [*super()._sections(), Section(heading, frame, ["%d", "%.3f", "%.1f"])]


def _notes(
    problem: Problem, settings: Settings, fitted: Estimate, inference: Inference, qe: QTest
) -> Iterator[str]:
    options = settings.options
    if not fitted.final.converged:
        yield meta_notes.not_converged(
            f"Raise maxiter (now {options.maxiter}), and look in study_fit for a study whose "
            "units or coding differ from its formula."
        )
    yield "The studies and the reference are assumed to share one distribution of covariates."
    yield from problem.notes
    if problem.intercepts == "study":
        whose = "the reference's" if problem.includes_reference else "the mean of the studies'"
        yield f"The studies have their own baselines. Intercept and predict use {whose}."
    if problem.projection == "probit":
        yield "projection='probit' is an approximation, which takes omitted covariates as normal."
    if not settings.reference_error:
        yield (
            "With reference_error=False the reference rows count as the whole population. Unless "
            "they far outnumber the studies' rows, the intervals are too narrow."
        )
    if problem.link == "log" and fitted.final.at.loading.size:
        yield (
            "A Poisson model that omits something is overdispersed, and the studies' covariances "
            "are widened for that. If they were robust already, the intervals are on the wide side."
        )
    if options.cov_type == "sandwich":
        yield "The plain sandwich is too small with few studies. cov_type='CR2' corrects it."
    if options.random:
        yield from meta_notes.between_studies(
            problem.design.names,
            fitted.final.between,
            fitted.free,
            options,
            wanted=settings.varies,
            studies=len(problem.studies),
            df_resid=qe.df,
        )
        informing = np.full(fitted.free.trace(), len(problem.studies))
        yield from meta_notes.few_studies(informing, options)
    yield from meta_notes.heterogeneity(qe, options)
    yield from meta_notes.sandwich(problem.design.names, inference)
