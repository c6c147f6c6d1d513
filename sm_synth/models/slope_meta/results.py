"""The results of SlopeMeta."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from sm_synth.base.block_fit import STUDY, estimate
from sm_synth.base.block_results import BlockResults, findings
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.manuscript import Presentation
from sm_synth.base.meta_methods import ESTIMATORS
from sm_synth.base.meta_results import ByStudy, MetaFit, Options, Split
from sm_synth.base.model import SynthModel
from sm_synth.base.results import NotOfThisFitError
from sm_synth.design.words import Words
from sm_synth.errors import InputError, counted, listing, significance
from sm_synth.evidence.measures import Measure
from sm_synth.models.slope_meta import meta_regression
from sm_synth.models.slope_meta.clusters import cluster_means
from sm_synth.models.slope_meta.funnel import (
    FunnelTest,
    funnel_test,
    hollow,
    printed_rows,
)
from sm_synth.models.slope_meta.hierarchy import MODEL
from sm_synth.models.slope_meta.manuscript import ReviewedTerm, review
from sm_synth.models.slope_meta.notes import of_bounds, of_levels, of_method, without_bounds
from sm_synth.models.slope_meta.one_term import one_column
from sm_synth.models.slope_meta.problem import WITH_BOUNDS, Problem
from sm_synth.models.slope_meta.sensitivity import sensitivity
from sm_synth.models.slope_meta.subgroups import Subgroups, members, subgroups
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.nested_likelihood import by_level, level_effects
from sm_synth.numerics.mixed.variance_intervals import (
    censored_profile,
    profile_likelihood,
    q_profile,
)
from sm_synth.numerics.progress import fitting
from sm_synth.report.bubbles import plot_bubbles
from sm_synth.report.document import Block
from sm_synth.report.funnel import plot_funnel
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.summary import Section, unprinted_section
from sm_synth.report.works import Work
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.tables import number


def _study_average(problem: Problem, values: Array) -> Array:
    """Average values, (k, q), over the models of each study that have them."""
    if problem.blocks.nesting is None:
        return values
    studies = problem.blocks.nesting.blocks_in[problem.levels.index(STUDY)]
    count = studies.sum(1.0 * ~np.isnan(values))
    return studies.sum(np.nan_to_num(values)) / np.where(count > 0, count, np.nan)


class SlopeMetaResults(BlockResults):
    """A fitted `SlopeMeta`.

    Attributes
    ----------
    params : Series
    method, structure : str
    k_studies : int
    nobs : int
        The number of coefficients that were pooled, with those printed only as NS.
    df_resid : int
        `nobs` less the number of parameters.
    llf : float
        The normal log-likelihood: restricted for ``reml`` and ``riley``, NaN for ``mm``.
    converged : bool
    notes : list of str
        Every doubt, assumption and conversion. The summary ranks them.
    """

    _problem: Problem
    _kind = "SlopeMeta"
    _title = "Meta-analysis of regression slopes"

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        options: Options,
        fit: MetaFit,
        omega_by_level: Array,
    ) -> None:
        self._omega_by_level = omega_by_level
        super().__init__(model, inference, options, fit)

    @classmethod
    def _of_fit(cls, model: SynthModel, options: Options) -> SlopeMetaResults:
        problem = model._problem
        if problem.unprinted.any() and options.method not in WITH_BOUNDS:
            problem = without_bounds(problem, options.method)
            model = model._of(problem)
        fitted = estimate(problem, options)
        between = fitted.between
        omega = by_level(between.omega, problem.y.shape[1])
        nesting = fitted.blocks.nesting
        if nesting is None:
            effects = between.fit.random_effects(between.omega)
        else:
            each = level_effects(nesting, between.fit, between.omega)
            effects = _study_average(problem, each[: problem.levels.index(STUDY) + 1].sum(axis=0))
        assumed = [*of_bounds(problem, options), *of_method(problem, options.method)]
        notes = assumed, of_levels(problem, options, fitted)
        inference, fit = findings(problem, options, fitted, effects, *notes)
        return cls(model, inference, options, fit, omega)

    @property
    def cov_re_by_level(self) -> dict[str, pd.DataFrame]:
        """The covariance between the units of each level, outermost first. `cov_re` is their sum.

        The keys are the columns of ``groups``, ``"study"``, and ``"model"`` if a study has
        several.
        """
        return {
            name: pd.DataFrame(omega, index=self._columns, columns=self._columns, copy=True)
            for name, omega in zip(self._problem.levels, self._omega_by_level, strict=True)
        }

    @cached_property
    def qe_slopes(self) -> QTest:
        """`qe` of a fit without the intercept rows."""
        return self._qe_of(np.array(self._problem.design.names) != INTERCEPT)

    def _qe_of(self, columns: np.ndarray) -> QTest:
        if not columns.any():
            return QTest.chi2(0.0, 0)
        if columns.all():
            return self.qe
        params = columns[self._problem.parameters.column]
        part = self._problem.subset(np.ones(len(self._problem.y), dtype=bool), params)
        return part.qe(self.method)

    @cached_property
    def _qe_by_column(self) -> list[QTest]:
        return [self._qe_of(row) for row in np.eye(len(self._columns), dtype=bool)]

    def _clusters(self) -> tuple[str, list[str]]:
        problem = self._problem
        return problem.levels[problem.cluster_level], list(dict.fromkeys(problem.clusters))

    def _study_means(self) -> Array:
        return _study_average(self._problem, self._model_means())

    @property
    def _omega(self) -> Array:
        return block_diag(*self._omega_by_level)

    def subgroups(self, column: str, *, alpha: float = 0.05) -> Subgroups:
        """Fit each subgroup of studies as this model was fitted, and test whether they differ.

        Each subgroup has its own between-study covariance. The test is Wald's chi-squared or,
        where the fit uses t, an F test that allows for each subgroup's degrees of freedom.

        Parameters
        ----------
        column : str
            A column of the table, such as ``"region"``. With nested estimates, it must not
            differ within a study or an outermost group.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        Subgroups
            ``table`` has a row for each subgroup and term, and ``test`` is the test between them.
        """
        with fitting():
            return subgroups(
                self._problem,
                column,
                lambda part: self.model._fitted(part, self._options),
                significance(alpha),
            )

    def _split(self, column: str, alpha: float) -> Split:
        compared = self.subgroups(column, alpha=alpha)
        cluster = self._problem.cluster
        header, chosen = members(self._problem, column)
        names = {
            label: label if isinstance(label, str) else f"{header} {label:g}" for label in chosen
        }
        return Split(
            {names[label]: np.unique(cluster[rows]) for label, rows in chosen.items()},
            {names[label]: fit for label, fit in compared.fits.items()},
            compared.term_tests,
        )

    def funnel_test(self, term: str | None = None, method: str = "regression") -> FunnelTest:
        """Test whether a term's estimates depend on their standard errors.

        Publication bias makes them do so, but so does any real difference between small and large
        studies. With under ten studies the test is weak, and warns.

        Parameters
        ----------
        term : str, optional
            Needed if the model has several slopes.
        method : {"regression", "egger"}
            ``regression`` fits the term alone, with this fit's method, moderators, levels and
            ``cov_type``, and the standard error as one more moderator. ``egger`` is the
            classical weighted regression, which takes no nested estimates.

        Returns
        -------
        FunnelTest
            With ``statistic`` and ``pvalue``.
        """
        return funnel_test(self._problem, self._options, term, method)

    def plot_funnel(
        self,
        term: str | None = None,
        *,
        ratios: bool = False,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot a term's estimates against their standard errors, on contours of significance.

        Studies that are missing from between the grey bands suggest publication bias. Estimates
        of one study or group are joined by a line.

        Parameters
        ----------
        term : str, optional
            Needed if the model has several slopes.
        ratios : bool
            Whether to show odds, rate or hazard ratios, on a logarithmic axis.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratio = self._checked_ratio_name() if ratios else None
        problem = self._problem
        j = one_column(self._problem, term)
        name = self._columns[j]
        seen = printed_rows(problem, j)
        hollow(problem, j)
        parameters = problem.parameters
        pooled = (
            np.nan if (parameters.feature[parameters.column == j] >= 0).any() else self.params[name]
        )
        figures = problem.y[seen, j], np.sqrt(problem.cov[seen, j, j]), problem.cluster[seen]
        called = self._words(labels, units).coefficient(name, heading=False)
        return plot_funnel(called, *figures, pooled, ratio, ax)

    def sensitivity(self, term: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a term under several assumptions about which studies were published.

        None of the rows is the corrected truth: they show how far the estimate rests on those
        assumptions. ``main`` is this fit, and ``fixed`` its fixed-effect form. The others use
        the term's printed estimates alone.

        Parameters
        ----------
        term : str, optional
            Needed if the model has several slopes.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            The rows ``main``, ``fixed``, ``PET``, ``PEESE``, ``selection`` and ``trim and fill``,
            with ``coef``, ``se``, ``ci_lower`` and ``ci_upper`` for any moderators at 0. ``note``
            says what a row assumed or found, or why it is NaN.
        """
        with fitting():
            return sensitivity(self, term, self.model._fitted, significance(alpha))

    @property
    def qm(self) -> QTest:
        """The Wald test that every moderator's coefficient is zero, on the chi-squared scale."""
        return self._all_zero(np.eye(len(self._names))[self._problem.parameters.feature >= 0])

    @cached_property
    def _explained(self) -> Array:
        with fitting():
            return meta_regression.explained(self, self.model._fitted)

    @property
    def r2(self) -> pd.Series[float]:
        """For each term, the share of its between-study variance that the moderators explain.

        It runs from 0 to 1, and compares `cov_re` with that of a fit without moderators. It is
        NaN for a term with no moderator, or no variance to explain.
        """
        return pd.Series(self._explained, index=self._columns, name="r2", copy=True)

    def predict_terms(self, new: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return each term's coefficient at given values of the moderators.

        Parameters
        ----------
        new : DataFrame or dict
            The moderators. A missing value gives NaN.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        DataFrame
            Indexed by the row of `new` and the term: ``coef``, ``se``, ``ci_lower``, ``ci_upper``,
            and ``pi_lower`` and ``pi_upper`` for a new study, as in `pred_int`.
        """
        return meta_regression.predict_terms(self, new, significance(alpha))

    def plot_moderator(
        self,
        name: str,
        term: str | None = None,
        *,
        ratios: bool = False,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot a term's estimates against one moderator, with the fit and its intervals.

        A bubble grows with the estimate's weight. The fit is averaged over the studies' values
        of any other moderators.

        Parameters
        ----------
        name : str
            A variable of the moderator formula, such as ``"year"``.
        term : str, optional
            Needed if several slopes have moderators.
        ratios : bool
            Whether to show odds, rate or hazard ratios, on a logarithmic axis.
        alpha : float
            One less the intervals' coverage.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratio = self._checked_ratio_name() if ratios else None
        bubbles = meta_regression.bubbles(self, name, term, significance(alpha))
        words = self._words(labels, units)
        bubbles = replace(
            bubbles,
            moderator=words.axis(bubbles.moderator),
            term=words.coefficient(bubbles.term, heading=False),
            averaged=[*map(words.variable, bubbles.averaged)],
        )
        return plot_bubbles(bubbles, ratio, ax)

    def tau2_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the between-study variances, the diagonal of `cov_re`.

        For a model of one term they are by the Q-profile, and otherwise by the profile of the
        fit's likelihood. Nested estimates are refused. NS rows need a model of one term, whose
        likelihood is then profiled.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in `conf_int`. They are NaN
            for a variance that too few studies bear on.
        """
        problem = self._problem
        alpha = significance(alpha)
        q = len(self._columns)
        if problem.hierarchy is not None:
            raise InputError(
                "tau2_conf_int needs independent studies with one model each, and this table has "
                f"the levels {listing(problem.levels)}."
            )
        if q > 1 and problem.unprinted.any():
            raise InputError(
                "With NS rows, tau2_conf_int needs a model of one term. Fit each alone."
            )
        if not self._options.random or (q > 1 and self.method not in ("reml", "ml")):
            lacks = "likelihood to profile" if self._options.random else "between-study variance"
            raise InputError(f"method={self.method!r} has no {lacks}. Use method='reml'.")
        free = problem.free_entries(self.structure)
        limits = np.full((q, 2), np.nan)
        omega = self._fit.omega
        reml = self._options.restricted
        for j in np.flatnonzero(free.diagonal()):
            if censored := problem.censored(self.method):
                limits[j] = censored_profile(censored, omega[0, 0], reml=reml, alpha=alpha)
            elif q == 1:
                limits[j] = q_profile(problem.blocks, alpha)
            else:
                blocks = problem.blocks
                limits[j] = profile_likelihood(blocks, free, omega, int(j), reml=reml, alpha=alpha)
        if not limits.any():
            warn(
                Caution(
                    "The studies agree more closely than their standard errors allow, so no "
                    "variance fits them, and both limits are 0.",
                    code="no-variance-fits",
                    advice="Check the standard errors.",
                )
            )
        return pd.DataFrame(limits, index=self._columns)

    def _pooled_only(self, name: str) -> Problem:
        if self.method != "pooled_mse":
            raise NotOfThisFitError(f"{name} belongs to a fit with method='pooled_mse'.")
        return self._problem

    @property
    def scale(self) -> float:
        """The pooled residual mean square under ``pooled_mse``, and otherwise 1."""
        return self._problem.pooled_mse if self.method == "pooled_mse" else 1.0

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
                Caution(
                    "The standard errors of these predictions are unreliable: the intercept is "
                    "assumed uncorrelated with the slopes, which it seldom is.",
                    code="unreliable-prediction-errors",
                    advice=f"Use {remedy}.",
                )
            )
        if self.method == "pooled_mse":
            return {"obs": (variance + self.scale, df)}
        return self._new_study(Z, variance, df)

    def _new_study_df(self, Z: Array) -> Array:
        # A term's variance rests on the studies that report it. So each term has its own
        # degrees of freedom, and a row takes their harmonic mean by share of its variance.
        problem = self._problem
        term_df = np.maximum(problem.outermost_df() - 1, 1)
        within = np.where(problem.whole.seen, problem.cov.diagonal(axis1=1, axis2=2), np.inf)
        share = Z**2 * (self._fit.omega.diagonal() + 1 / (1 / within).sum(axis=0))
        share[~share.any(axis=1)] = 1.0
        return share.sum(axis=1) / (share @ (1 / term_df))

    def _ratios_refused(self) -> str | None:
        if self._problem.linear and not np.isnan(self._problem.mse).all():
            return "These studies give an mse, so they are linear regressions and have no ratios."
        if (link := self._problem.link) and not link.gives_ratios:
            return f"Under the {link} link there are no ratios."
        return None

    def _by_study(self) -> list[ByStudy]:
        problem = self._problem
        means = self._model_means()
        if problem.hierarchy is None:
            y = problem.y.T
            se = np.sqrt(problem.cov.diagonal(axis1=1, axis2=2)).T
            means = means.T
        else:
            pooled = partial(cluster_means, problem, self.method, self._omega_by_level, means)
            y, se, means = np.stack([pooled(j) for j in range(len(self._columns))], axis=1)
        means = means if problem.parameters.designs else means[:, :0]
        bounds = np.full(y.shape[::-1], np.nan)
        np.fmax.at(bounds, problem.cluster, problem.bounds)
        rows = map(ByStudy, self._columns, problem.design.keys, y, se, means)
        return [row._replace(bound=bound) for row, bound in zip(rows, bounds.T, strict=True)]

    def _qb_tests(self) -> dict[str, QTest]:
        tests = super()._qb_tests()
        if self.qm.df:
            tests["QM: all moderators are 0"] = self.qm
        return tests

    def _sections(self) -> list[Section]:
        problem = self._problem
        column, regression = np.nonzero(problem.whole.seen.T)
        terms = [self._columns[j] for j in column]
        counts = unprinted_section(terms, problem.unprinted[regression, column])
        sections = super()._sections()
        if self.r2.notna().any():
            spread = sections[1]
            frame = spread.frame.copy()
            frame.insert(2, "R2 (%)", 100 * self.r2)
            sections[1] = Section(spread.heading, frame, ["%d", "%.1f", *spread.formats[1:]])
        if problem.hierarchy is None or not self._options.random:
            return [*sections, *counts]
        total = np.where(self._fit.omega.diagonal() > 0, self._fit.omega.diagonal(), np.nan)
        for name, seen, omega in zip(
            problem.levels, problem.reported_by, self._omega_by_level, strict=True
        ):
            figures = {"units": seen.sum(axis=0), "share (%)": 100 * omega.diagonal() / total}
            sections.append(self._spread(f"Level: {name}", figures, omega))
        return [sections[0], replace(sections[1], heading="All levels"), *sections[2:], *counts]

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        kinds = [f"log {m.prose}s" if m.is_ratio else f"{m.prose}s" for m in self._measures]
        if kinds and not np.any([*problem.measures.values()], axis=(0, 2)).all():
            kinds.append("coefficients of no stated kind")
        scale = f" as {joined(kinds)}," if kinds else ""
        analysis = "multivariate meta-analysis" if len(self._columns) > 1 else "meta-analysis"
        terms = words.terms(self._columns)
        if INTERCEPT in self._columns:
            terms.insert(0, "the intercept")
        yield Sentence(
            f"We pooled {counted(int(self.nobs), 'estimate')} of {joined(terms)} from "
            f"{counted(self.k_studies, 'study', 'studies')},{scale} by {analysis}."
        )
        yield from self._model_sentences(words)

    def _model_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        if problem.hierarchy is not None:
            nesting = f"The estimates were nested, {' within '.join(reversed(problem.levels))}"
            if self._options.random:
                yield Sentence(nesting, ", with random effects at each level", Work.SERA_2019, ".")
            else:
                yield Sentence(nesting, ".")
        yield from self._moderator_sentences(words)
        yield from self._fit_sentences(self._estimator())

    def _estimator(self) -> Sentence:
        """Name the estimator, with the work that describes it for a table like this one."""
        several = len(self._columns) > 1
        # With one term, Riley's model has no correlation.
        method = "reml" if self.method == "riley" and not several else self.method
        estimator = ESTIMATORS[method]
        if self._problem.hierarchy is not None:
            return estimator
        if method in ("fixed", "pooled_mse") and several:
            return Sentence(estimator, Work.BECKER_2007)
        if method in ("reml", "ml"):
            return Sentence(estimator, Work.JACKSON_2011 if several else Work.VIECHTBAUER_2005)
        return estimator

    @property
    def _measures(self) -> list[Measure]:
        return list(self._problem.measures)

    @property
    def _of_ratios(self) -> bool:
        problem = self._problem
        return super()._of_ratios and bool(problem.link or problem.ratios.any(axis=1).all())

    @property
    def _scale_name(self) -> str:
        return self._problem.difference() or super()._scale_name

    def _results(self, shown: Presentation) -> Iterator[Block]:
        return review([ReviewedTerm(name, self) for name in self._columns], shown)

    def _level_facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        if problem.hierarchy is None:
            return []
        facts = [
            ("No. Models:" if name == MODEL else f"No. Groups ({name}):", str(len(seen)))
            for name, seen in zip(problem.levels, problem.reported_by, strict=True)
            if name != STUDY
        ]
        if self.cov_type == "CR2":
            facts.append(("Clustered by:", self._clusters()[0]))
        return facts

    def _facts(self) -> list[tuple[str, str]]:
        if self.method != "pooled_mse":
            return super()._facts() + self._level_facts() + self._likelihood_facts()
        return [
            *super()._facts(),
            ("Pooled MSE:", number(self.scale)),
            ("Df of Pooled MSE:", f"{self._problem.error_df.sum():.0f}"),
            ("Hartley's Fmax:", number(self.hartley_fmax)),
            ("Cochran's C:", number(self.cochran_c)),
        ]
