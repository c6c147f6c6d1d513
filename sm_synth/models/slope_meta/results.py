"""The results of SlopeMeta."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refit
from sm_synth.base.meta_results import ByStudy, MetaFit, MetaResults, Options
from sm_synth.base.model import SynthModel
from sm_synth.errors import warn
from sm_synth.evidence.links import gives_ratios
from sm_synth.models.slope_meta.estimate import (
    blocks_for,
    error_df,
    estimate,
    inference_for,
    pooled_mse,
    spare_studies,
    without_study,
)
from sm_synth.models.slope_meta.notes import fit_notes
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.terms.labels import INTERCEPT
from sm_synth.text.tables import number


def _qe(blocks: Blocks) -> QTest:
    return QTest.chi2(gls(blocks).rss, blocks.df_resid)


class SlopeMetaResults(MetaResults):
    """A fitted `SlopeMeta`.

    Attributes
    ----------
    params : Series
    method, structure : str
    k_studies : int
    nobs : int
        The number of coefficients that were pooled.
    df_resid : int
        `nobs` less the number of parameters.
    llf : float
        The normal log-likelihood: restricted for ``reml`` and ``riley``, NaN for ``mm``.
    converged : bool
    notes : list of str
        Every assumption that was filled in, as printed under the summary.
    """

    _kind = "SlopeMeta"
    _title = "Meta-analysis of regression slopes"

    def __init__(
        self, model: SynthModel, inference: Inference, options: Options, fit: MetaFit
    ) -> None:
        self._problem = problem = model._problem
        super().__init__(
            model,
            inference,
            options,
            fit,
            studies=problem.studies,
            columns=problem.design.names,
            nobs=int(problem.blocks.seen.sum()),
            df_resid=problem.blocks.df_resid,
        )

    @classmethod
    def _of_fit(cls, model: SynthModel, options: Options) -> SlopeMetaResults:
        problem = model._problem
        fitted = estimate(problem, options)
        inference, between = inference_for(problem, options, fitted), fitted.between
        fit = MetaFit(
            omega=between.omega,
            effects=between.fit.random_effects(between.omega),
            llf=np.nan if options.method == "mm" else -between.fit.deviance(options.restricted) / 2,
            variance_parameters=int(np.tril(fitted.free).sum()),
            converged=between.converged,
            notes=list(fit_notes(problem, options, fitted, inference)),
        )
        return cls(model, inference, options, fit)

    @cached_property
    def qe(self) -> QTest:
        """The test of homogeneity: the weighted residual sum of squares of the fixed fit."""
        return _qe(blocks_for(self._problem, self.method))

    @cached_property
    def qe_slopes(self) -> QTest:
        """`qe` of a fit without the intercept rows."""
        return self._qe_of(np.array(self._problem.design.names) != INTERCEPT)

    def _qe_of(self, columns: np.ndarray) -> QTest:
        if not columns.any():
            return QTest.chi2(0.0, 0)
        params = columns[self._problem.parameters.column]
        part = self._problem.subset(np.ones(self.k_studies, dtype=bool), params)
        return _qe(blocks_for(part, self.method))

    def _qe_by_column(self) -> list[QTest]:
        return [self._qe_of(row) for row in np.eye(len(self._columns), dtype=bool)]

    def _reporting(self) -> Array:
        return self._problem.blocks.seen.sum(axis=0)

    def _study_means(self) -> Array:
        own = self._problem.parameters
        belongs = own.column[:, None] == np.arange(len(self._columns))
        # A moderator that only unreported terms use may be unknown.
        values = own.values * self._inference.params
        return np.where(np.isnan(values) @ belongs, np.nan, np.nan_to_num(values) @ belongs)

    def _refit(self) -> Refit:
        whole = estimate(self._problem, self._options, self._fit.omega).between
        without = partial(without_study, self._problem, self._options, whole.omega)
        return Refit(without, whole.fit.params, whole.fit.cov)

    def _pooled_only(self, name: str) -> Problem:
        if self.method != "pooled_mse":
            raise AttributeError(f"{name} belongs to a fit with method='pooled_mse'.")
        return self._problem

    @property
    def scale(self) -> float:
        """The pooled residual mean square under ``pooled_mse``, and otherwise 1."""
        return pooled_mse(self._problem) if self.method == "pooled_mse" else 1.0

    @property
    def hartley_fmax(self) -> float:
        """Under ``pooled_mse``, the largest residual mean square over the smallest."""
        mse = self._pooled_only("hartley_fmax").mse
        return float(mse.max() / mse.min())

    @property
    def cochran_c(self) -> float:
        """Under ``pooled_mse``, the largest residual mean square over their sum."""
        mse = self._pooled_only("cochran_c").mse
        return float(mse.max() / mse.sum())

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        ignored = self.method == "wls" and problem.intercept == "pooled"
        guessed = problem.intercept == "uncorrelated" and self.method != "riley"
        slopes = np.nan_to_num(Z[:, np.array(problem.design.names) != INTERCEPT])
        if (ignored or guessed) and slopes.any():
            remedy = "method='fixed'" if ignored else "reference, or Moments as predictor_corr"
            warn(
                "The standard errors of these predictions are unreliable: the intercept is "
                f"assumed uncorrelated with the slopes, which it seldom is. Use {remedy}."
            )
        if self.method == "pooled_mse":
            return {"obs": (variance + self.scale, df)}
        return self._new_study(Z, variance, df)

    def _new_study_df(self, Z: Array) -> Array:
        # A term's variance rests on the studies that report it. So each term has its own
        # degrees of freedom, and a row takes their harmonic mean by share of its variance.
        problem = self._problem
        own = np.maximum(spare_studies(problem) - 1, 1)
        within = np.where(np.isnan(problem.y), np.inf, problem.cov.diagonal(axis1=1, axis2=2))
        share = Z**2 * (self._fit.omega.diagonal() + 1 / (1 / within).sum(axis=0))
        share[~share.any(axis=1)] = 1.0
        return share.sum(axis=1) / (share @ (1 / own))

    def _ratios_refused(self) -> str | None:
        if self._problem.linear and not np.isnan(self._problem.mse).all():
            return "These studies give an mse, so they are linear regressions and have no ratios."
        if (link := self._problem.link) and not gives_ratios(link):
            return f"Under the {link} link there are no ratios."
        return None

    def _by_study(self) -> list[ByStudy]:
        problem = self._problem
        se = np.sqrt(problem.cov.diagonal(axis1=1, axis2=2))
        means = self._study_means()[: self.k_studies if problem.parameters.designs else 0]
        return list(map(ByStudy, self._columns, problem.design.keys, problem.y.T, se.T, means.T))

    def _pooled_label(self) -> str:
        return "Pooled, moderators at 0" if self._problem.parameters.designs else "Pooled"

    def _facts(self) -> list[tuple[str, str]]:
        if self.method != "pooled_mse":
            return super()._facts() + self._likelihood_facts()
        return [
            *super()._facts(),
            ("Pooled MSE:", number(self.scale)),
            ("Df of Pooled MSE:", f"{error_df(self._problem).sum():.0f}"),
            ("Hartley's Fmax:", number(self.hartley_fmax)),
            ("Cochran's C:", number(self.cochran_c)),
        ]
