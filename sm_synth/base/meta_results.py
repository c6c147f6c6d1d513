"""What the results of SlopeMeta and GNLS share: heterogeneity, likelihood and influence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base import meta_methods
from sm_synth.base.inference import Inference, QTest, critical_value
from sm_synth.base.influence import Refit, leave_one_out
from sm_synth.base.manuscript import Presentation
from sm_synth.base.model import SynthModel
from sm_synth.base.ratios import units_of
from sm_synth.base.results import MOST_DRAWN, SynthResults, tests_section
from sm_synth.design.words import Words
from sm_synth.errors import InputError, optional
from sm_synth.evidence.measures import Measure
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Index, correlation
from sm_synth.numerics.mixed.blocks import GLSFit
from sm_synth.numerics.mixed.robust import CR2
from sm_synth.report.document import Block, Plot
from sm_synth.report.forest import Coefficient, Forest, plot_forest
from sm_synth.report.influence import plot_influence
from sm_synth.report.methods import Sentence
from sm_synth.report.summary import Section
from sm_synth.terms.matching import select
from sm_synth.terms.term import INTERCEPT, Key, term_of

METHODS = {
    "reml": "REML",
    "ml": "ML",
    "mm": "moments",
    "riley": "Riley (REML)",
    "fixed": "fixed (GLS)",
    "wls": "fixed (WLS)",
    "pooled_mse": "pooled MSE",
    "adaptive": "adaptive",
}
MAX_UNSTRUCTURED = 40
# Characters of correlations that fit in a summary; cov_re has them all.
_LINES_ON_PAGE = 50
_WIDEST = 64


def check_unstructured(terms: int) -> None:
    """Refuse an unstructured covariance that is too large to estimate."""
    if terms > MAX_UNSTRUCTURED:
        raise InputError(
            f"structure='unstructured' takes at most {MAX_UNSTRUCTURED} terms, and there are "
            f"{terms}. Use structure='diagonal'."
        )


def knapp_hartung_scale(fit: GLSFit) -> float:
    """Return the weighted residual mean square, at the fitted between-study covariance."""
    df = fit.n_rows - len(fit.params)
    if df <= 0:
        raise InputError("cov_type='KH' needs more reported coefficients than parameters.")
    rss = fit.rss + fit.unseen_rss
    if rss < 1e-16:
        raise InputError(
            "The studies' estimates fit the model exactly, so cov_type='KH' would give standard "
            "errors of zero. Use cov_type='model'."
        )
    return rss / df


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit``, checked."""

    method: str
    structure: str
    cov_type: str
    use_t: bool
    maxiter: int

    @property
    def random(self) -> bool:
        """Whether the coefficients vary between studies."""
        return self.method in ("reml", "ml", "mm", "riley")

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is the restricted one."""
        return self.method in ("reml", "riley")

    def inference(
        self, params: Array, cov: Array, df: float, cr2: CR2 | None, fit: GLSFit | None = None
    ) -> Inference:
        """Attach the distribution that was asked for, if there are degrees of freedom for it.

        Under ``KH``, the model-based `cov` is scaled by the residual mean square of `fit`.
        """
        if self.cov_type == "KH":
            assert fit is not None
            cov = cov * knapp_hartung_scale(fit)
        if self.use_t and cr2 is None and df <= 0:
            raise InputError("use_t=True needs more reported coefficients than parameters.")
        return Inference(params, cov, self.cov_type, self.use_t, float(df), cr2)


@dataclass(frozen=True)
class MetaFit:
    """What a fit found, beyond the coefficients.

    `omega`, (q, q), is the between-study covariance, and `effects`, (k, q), are the studies'
    predicted departures from the model.
    """

    omega: Array
    effects: Array
    llf: float
    variance_parameters: int
    converged: bool
    notes: list[Note]


class ByStudy(NamedTuple):
    """One coefficient, with each study's estimate, standard error and fitted value, (k,)."""

    name: str
    key: Key
    estimate: Array
    se: Array
    fitted: Array
    #: The reference level, where it is not the formula's.
    against: str = ""
    #: The size that the estimate stayed below, (k,), where a study printed only NS.
    bound: Array | None = None


class Split(NamedTuple):
    """Each subgroup's rows in a forest and its fit, and the test between them for each term."""

    studies: dict[str, Index]
    fits: dict[str, MetaResults]
    tests: dict[str, QTest]


def _levels_in_words(rows: list[ByStudy], steps: Array, words: Words) -> dict[str, tuple[str, str]]:
    """Give a heading and a level to each category that is drawn with others of its term."""
    siblings: dict[tuple[frozenset[str], float], list[str]] = {}
    for row, step in zip(rows, steps, strict=True):
        if any(part.categorical for part in row.key):
            siblings.setdefault((term_of(row.key), step), []).append(row.name)
    called = {}
    for (_, step), names in siblings.items():
        if len(names) > 1:
            heading, levels = words.categories(names, step)
            called.update({n: (heading, level) for n, level in zip(names, levels, strict=True)})
    return called


class MetaResults(SynthResults):
    """A model fitted to the coefficients of several studies.

    Attributes
    ----------
    method, structure : str
    k_studies : int
    llf : float
        The normal log-likelihood of the reported coefficients, restricted under REML.
    """

    _legend = (
        "QE tests whether the studies differ from the model by more than chance.",
        *SynthResults._legend,
    )

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        options: Options,
        fit: MetaFit,
        *,
        studies: Sequence[str],
        columns: Sequence[str],
        nobs: int,
        df_resid: int,
    ) -> None:
        super().__init__(
            model, inference, nobs=nobs, df_resid=df_resid, converged=fit.converged, notes=fit.notes
        )
        self._options, self._fit = options, fit
        self._studies = list(studies)
        self._columns = list(columns)
        self.method, self.structure = options.method, options.structure
        self.k_studies = len(studies)
        self.llf = fit.llf

    @property
    def qe(self) -> QTest:
        """The test of homogeneity: the weighted residual sum of squares of the fixed fit."""
        raise NotImplementedError

    @property
    def qe_slopes(self) -> QTest:
        """`qe` of a fit without the intercept rows."""
        raise NotImplementedError

    @property
    def _qe_by_column(self) -> list[QTest]:
        raise NotImplementedError

    def _reporting(self) -> Array:
        """Count the studies that report each column."""
        raise NotImplementedError

    def _study_means(self) -> Array:
        """Return each study's coefficients under the model, (k, q)."""
        raise NotImplementedError

    def _refit(self) -> Refit:
        """Return a function that fits the model without one study, or with all."""
        raise NotImplementedError

    def _clusters(self) -> tuple[str, list[str]]:
        """Return what the independent units are called, and their names."""
        return "study", self._studies

    @property
    def _size(self) -> float:
        return self.nobs - self.df_resid + self._fit.variance_parameters

    @property
    def aic(self) -> float:
        """``-2 llf + 2 d``, where ``d`` counts coefficients and variance parameters."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """``-2 llf + d log(n)``, where ``n`` is `nobs`, or `df_resid` under REML."""
        n = self.df_resid if self._options.restricted else self.nobs
        return -2 * self.llf + self._size * float(np.log(n)) if n else np.nan

    @property
    def cov_re(self) -> pd.DataFrame:
        """The between-study covariance of the coefficients; zero in a fixed-effect fit."""
        return pd.DataFrame(self._fit.omega, index=self._columns, columns=self._columns, copy=True)

    @property
    def i2(self) -> pd.Series[float]:
        """For each term, the share of its variation that lies between studies, from 0 to 1.

        This is ``(Q - df) / Q`` for the Q of the studies that report the term, and NaN
        where ``df`` is 0.
        """
        shares = [1 - t.df / max(t.statistic, t.df) if t.df else np.nan for t in self._qe_by_column]
        return pd.Series(shares, index=self._columns, name="i2")

    @property
    def study_params(self) -> pd.DataFrame:
        """Each study's own coefficients, shrunk towards the model (the BLUPs).

        A term that a study lacks is predicted from the terms that it has.
        """
        index = pd.Index(self._studies, name="study")
        return pd.DataFrame(self._study_means() + self._fit.effects, index, self._columns)

    def _new_study_df(self, Z: Array) -> Array | float:
        """Return degrees of freedom that allow for the between-study variance being estimated."""
        return max(self.k_studies - 2, 1)

    def _new_study(self, Z: Array, variance: Array, df: Array) -> dict[str, tuple[Array, Array]]:
        """Widen an interval for the mean to one for the mean in a new study."""
        if not self._options.random:
            return {}
        between = np.maximum(((Z @ self._fit.omega) * Z).sum(axis=1), 0.0)
        return {"study": (variance + between, np.minimum(df, self._new_study_df(Z)))}

    def pred_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return prediction intervals: where each coefficient would lie in a new study.

        They add `cov_re` to the uncertainty of `params`, and use t on two degrees of freedom
        less than the number of studies, or of outermost groups.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in `conf_int`. With
            moderators, a term's row is for moderators at 0 and theirs are NaN; `predict`
            gives the interval at any other values.
        """
        if not self._options.random:
            reason = "every study has the same coefficients"
            if self.method == "adaptive":
                reason = "the estimate is for the reference's population and not for a new study"
            raise InputError(
                f"Under method={self.method!r} {reason}, so there is no prediction interval. Use "
                "method='reml'."
            )
        Z = 1.0 * (self._names.to_numpy()[:, None] == np.array(self._columns, dtype=object))
        of_mean = self._inference.cov.diagonal(), self._inference.row_df(np.eye(len(Z)))
        variance, df = self._new_study(Z, *of_mean)["study"]
        half = np.where(Z.any(axis=1), critical_value(alpha, df) * np.sqrt(variance), np.nan)
        return pd.DataFrame(self._inference.params[:, None] + np.outer(half, [-1, 1]), self._names)

    def leave_one_out(
        self, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """Fit the model again without each study in turn, or each outermost group.

        Parameters
        ----------
        n_jobs : int, optional
            Fits to run at once through joblib; -1 uses every core. The default runs them
            one by one, unless ``joblib.parallel_config`` says otherwise.
        progress : bool, optional
            Whether to show a progress bar, which needs tqdm. By default a long run shows one.

        Returns
        -------
        DataFrame
            A row for each study left out: the parameters, ``qe``, and ``cooks_distance``,
            the squared shift of the parameters in the metric of their model-based
            covariance. A parameter that cannot be estimated without the study is NaN.
        """
        unit, clusters = self._clusters()
        names = self.model.exog_names
        return leave_one_out(self._refit(), clusters, names, n_jobs, progress, unit)

    def _ratios_refused(self) -> str | None:
        """Say why the coefficients are not logarithms of ratios, if they are known not to be."""
        raise NotImplementedError

    @property
    def _measures(self) -> Sequence[Measure]:
        """The measures that the coefficients are known to be of."""
        raise NotImplementedError

    @property
    def _ratio_name(self) -> str:
        """What the exponent of a coefficient is called."""
        measures = self._measures
        return measures[0].prose if len(measures) == 1 and measures[0].is_ratio else "ratio"

    @property
    def _scale_name(self) -> str:
        """What a slope is called, as it stands in `params`."""
        return f"log {self._ratio_name}" if self._of_ratios else "coefficient"

    def _checked_ratio_name(self) -> str:
        """Name the ratio that a user asks for, after refusing or doubting what is none."""
        if reason := self._ratios_refused():
            raise InputError(reason)
        for measure in self._measures:
            if not measure.is_ratio:
                statement = f"The studies give {measure.prose}s, whose exponent is no ratio."
                warn(Caution(statement, code="exponent-of-difference"))
        return self._ratio_name

    def _by_study(self) -> list[ByStudy]:
        """List each reported coefficient with its figures in every study."""
        raise NotImplementedError

    def _pooled_label(self) -> str:
        raise NotImplementedError

    def ratios(
        self, alpha: float = 0.05, *, per: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Return the slopes of a logistic or Poisson model as odds or rate ratios.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.
        per : dict, optional
            The units that a term's ratio is for, such as ``{"age": 10}``. The default is 1.

        Returns
        -------
        DataFrame
            ``ratio``, ``ci_lower``, ``ci_upper``, ``pvalue`` and ``per``, for every
            parameter but the intercept.
        """
        self._checked_ratio_name()
        units = units_of(per, len(self._names), self.model._select)
        lower, upper = np.sort(self.conf_int(alpha).to_numpy() * units[:, None]).T
        logs = {"ratio": self.params * units, "ci_lower": lower, "ci_upper": upper}
        table = pd.DataFrame(logs).drop(index=INTERCEPT, errors="ignore").apply(np.exp)
        return table.assign(pvalue=self.pvalues, per=self._labelled(units))

    def plot_forest(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        ratios: bool = False,
        per: Mapping[str, float] | None = None,
        by: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a forest plot with a panel for each term, which its categories share.

        A panel has the studies that report its term. Below the studies stand the pooled diamond
        and, with random effects, the interval for a new study. Circles mark what the model
        implies for each study, where that differs among them. Where estimates are nested, a
        row pools those of one study, or of one outermost group.

        Each panel has the estimates, intervals and weights on its right, and the
        heterogeneity below. A weight is the study's share of the information on the pooled
        coefficient, moderators aside. GNLS has none, as its studies estimate different things.

        Parameters
        ----------
        terms : str or list of str, optional
            The default is every reported term; with `ratios`, all but the intercept.
        ratios : bool
            Whether to show odds, rate or hazard ratios, on a logarithmic axis.
        per : dict, optional
            The units that a term is shown for, such as ``{"age": 10}``.
        by : str, optional
            For `SlopeMeta`, a column that splits the studies into ``subgroups``.
        alpha : float
            One less the intervals' coverage.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes or a list of them, optional
            One for each panel, or for each coefficient. Side by side they share their rows, so
            that a study which lacks a term leaves a gap.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratio = self._checked_ratio_name() if ratios else None
        words = self._words(labels, units)
        reported = self._by_study()
        names = [row.name for row in reported]
        keys = [row.key for row in reported]
        chosen = select(terms, names, names, keys)
        if ratios and terms is None:
            chosen = [j for j in chosen if keys[j]] or chosen

        def amounts(term: str) -> list[int]:
            selected = select(term, names, names, keys)
            if selected := [j for j in selected if not all(part.categorical for part in keys[j])]:
                return selected
            raise InputError(f"per gives units for {term!r}, which is not reported as an amount.")

        steps = units_of(per, len(names), amounts)
        weights = self._weights()
        split = None if by is None else self._split(by, alpha)
        levels = _levels_in_words([reported[j] for j in chosen], steps[chosen], words)
        drawn = []
        for j in chosen:
            variable, level = levels.get(names[j], ("", ""))
            called = words.coefficient(names[j], steps[j]), variable, level
            drawn.append(self._drawn(reported[j], called, steps[j], weights, split, alpha))
        interval = f"{100 * (1 - alpha):g}% CI"
        subgroups = split.studies if split else {}
        return plot_forest(Forest(self._clusters()[1], drawn, interval, subgroups), ax, ratio)

    def _weights(self) -> dict[str, Array]:
        """Return each independent unit's percentage weight in each parameter, if it has one."""
        return {}

    def _split(self, column: str, alpha: float) -> Split:
        raise InputError(
            f"by={column!r} needs subgroups, which SlopeMeta has and {type(self.model).__name__} "
            "does not."
        )

    def _drawn(
        self,
        row: ByStudy,
        called: tuple[str, str, str],
        units: float,
        weights: dict[str, Array],
        split: Split | None,
        alpha: float,
    ) -> Coefficient:
        def scaled(values: Array) -> Array:
            return units * values[..., [0, 1, 2] if units > 0 else [0, 2, 1]]

        name = row.name
        limits = row.se[:, None] * critical_value(alpha, np.inf) * np.array([0, -1, 1])
        title, variable, level = called
        fits = split.fits if split else {}
        subtotals = {}
        for group, fit in fits.items():
            if summaries := fit._summaries(name, alpha):
                subtotals[group] = scaled(summaries[fit._pooled_label()])
        of_level = f" of {level}" if level else ""
        spread = {f" in {group}": fit for group, fit in fits.items()} | {"": self}
        bound = np.full(len(row.estimate), np.nan) if row.bound is None else row.bound
        printed = "" if np.isnan(bound).all() else " (I\u00b2 and Q of printed rows)"
        footnotes = [
            f"Heterogeneity{of_level}{where}{printed}: {text}"
            for where, fit in spread.items()
            if (text := fit._heterogeneity(name, units))
        ]
        if split and (test := split.tests[name]).df:
            heading = f"Between subgroups, {level}" if level else "Between subgroups"
            footnotes.append(f"{heading}: {test._in_words()}")
        share = weights.get(name, np.empty(0))
        if len(share) and (lent := share[np.isnan(row.estimate) & np.isnan(bound)].sum()) >= 0.05:
            lacking = f"Studies without {level or 'this term'}"
            footnotes.append(f"{lacking} have {lent:.1f}% of its weight, through their other terms")
        return Coefficient(
            name=title,
            studies=scaled(row.estimate[:, None] + limits),
            summaries={
                label: scaled(values) for label, values in self._summaries(name, alpha).items()
            },
            fitted=units * row.fitted,
            variable=variable,
            level=level,
            measure=self._scale_name if row.key or len(self._columns) == 1 else "coefficient",
            weights=share,
            subtotals=subtotals,
            footnotes=footnotes,
            bounds=abs(units) * bound,
        )

    def _heterogeneity(self, term: str, units: float) -> str:
        """Write a term's between-study variance, I-squared and Q, if it has them."""
        if term not in self._columns or self.method == "adaptive":
            return ""
        j = self._columns.index(term)
        if not (test := self._qe_by_column[j]).df:
            return ""
        text = f"I\u00b2 = {self.i2.iloc[j]:.0%}, {test._in_words()}"
        if not self._options.random:
            return text
        return f"\u03c4\u00b2 = {units**2 * self._fit.omega[j, j]:.3g}, {text}"

    def _summaries(self, term: str, alpha: float) -> dict[str, Array]:
        """Return the pooled estimate of one column, and its interval in a new study."""
        if term not in self._names or term not in self._columns:
            return {}
        X, Z = (
            1.0 * (np.array([names]) == term) for names in (self.model.exog_names, self._columns)
        )
        pooled = self._inference.variance(X), self._inference.row_df(X)
        rows = {self._pooled_label(): pooled}
        for widened in self._new_study(Z, *pooled).values():
            rows["New study"] = widened
        return {
            name: self.params[term] + critical_value(alpha, df) * np.sqrt(variance) * [0, -1, 1]
            for name, (variance, df) in rows.items()
        }

    def plot_influence(
        self, *, n_jobs: int | None = None, progress: bool | None = None, ax: Any = None
    ) -> Any:
        """Rank the studies by Cook's distance, and show the 30 largest at most.

        Parameters
        ----------
        n_jobs, progress
            As in `leave_one_out`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        optional("matplotlib", "Plotting")  # before the refits, which may be long
        return plot_influence(self.leave_one_out(n_jobs=n_jobs, progress=progress).iloc[:, -1], ax)

    def _fit_sentences(self, estimator: Sentence) -> Iterator[Sentence]:
        random = self._options.random
        terms = len(self._columns)
        yield meta_methods.estimation(estimator, random, self.structure, terms)
        yield from meta_methods.uncertainty(self._inference, self._clusters()[0])

    @property
    def _of_ratios(self) -> bool:
        """Whether the coefficients are known to be logarithms of ratios."""
        return self._ratios_refused() is None and all(m.is_ratio for m in self._measures)

    @property
    def _shown_as(self) -> str | None:
        return self._ratio_name if self._of_ratios else None

    def _results(self, shown: Presentation) -> Iterator[Block]:
        yield self._estimates(shown)
        yield from self._forests(shown, in_appendix=False)

    def _forests(self, shown: Presentation, in_appendix: bool) -> Iterator[Plot]:
        """Draw each of the model's terms that some study reports."""
        by_term: dict[str, list[str]] = {}
        for row in self._by_study():
            wanted = row.name in self._columns and (row.key or len(self._columns) == 1)
            if wanted and not np.isnan(row.estimate).all():
                by_term.setdefault(shown.words.term(row.name), []).append(row.name)
        for term, names in by_term.items():
            yield from self._forests_of(term, names, shown, in_appendix)

    def _forests_of(
        self, term: str, names: list[str], shown: Presentation, in_appendix: bool
    ) -> Iterator[Plot]:
        """Draw one term, with its categories together if a page has room for that."""
        if len(names) == 1 or len(names) * len(self._clusters()[1]) <= _LINES_ON_PAGE:
            yield self._forest(term, names, shown, in_appendix)
        else:
            yield from (
                self._forest(shown.term(name), [name], shown, in_appendix) for name in names
            )

    def _forest(self, term: str, names: list[str], shown: Presentation, in_appendix: bool) -> Plot:
        per = {name: shown.per[name] for name in names if name in shown.per}
        draw = partial(
            self.plot_forest, names, ratios=self._of_ratios, per=per, **shown.words.keywords
        )
        fits = len(self._clusters()[1]) <= MOST_DRAWN
        caption = f"{term}: each study's estimate, and the model's."
        return Plot(caption, draw if fits else None, in_appendix)

    @property
    def _estimates_called(self) -> str:
        """What the summary calls the numbers that were fitted to."""
        return "Coefficients"

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Method:", METHODS[self.method])]
        if self._options.random:
            facts.append(("Structure:", self.structure))
        return [
            *facts,
            ("Covariance Type:", self.cov_type),
            ("Converged:", "Yes" if self.converged else "No"),
            ("No. Studies:", str(self.k_studies)),
            (f"No. {self._estimates_called}:", str(self.nobs)),
            ("Df Residuals:", str(self.df_resid)),
        ]

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        likelihood = "REML Log-Likelihood:" if self._options.restricted else "Log-Likelihood:"
        figures = {likelihood: self.llf, "AIC:": self.aic, "BIC:": self.bic}
        return [(name, f"{value:.3f}") for name, value in figures.items() if np.isfinite(value)]

    def _sections(self) -> list[Section]:
        tests = {"QE: the studies agree": self.qe}
        if 0 < self.model._slopes.sum() < len(self._names):
            tests["QE: the slopes agree"] = self.qe_slopes
        figures = {"studies": self._reporting(), "I2 (%)": 100 * self.i2.to_numpy()}
        spread = self._spread("Between studies", figures, self._fit.omega)
        return [tests_section(tests | self._qb_tests()), spread]

    def _spread(self, heading: str, figures: Mapping[str, Array], omega: Array) -> Section:
        """Tabulate a count and a percentage for each term, and then `omega`."""
        names = self._columns
        frame = pd.DataFrame(figures, index=names)
        if self._options.random:
            frame["std dev"] = sd = np.sqrt(omega.diagonal())
            if self.structure == "unstructured" and sum(len(n) + 7 for n in names) <= _WIDEST:
                corr = np.where(np.tril(np.outer(sd, sd) > 0, -1), correlation(omega), np.nan)
                for j, name in enumerate(names[:-1]):
                    frame[f"corr {name}"] = corr[:, j]
        return Section(heading, frame, ["%d", "%.1f", None, *["%.3f"] * len(names)])
