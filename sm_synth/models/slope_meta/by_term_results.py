"""The results of pooling each term by itself."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.base import storage
from sm_synth.base.manuscript import Presentation, manuscript, write_report
from sm_synth.base.meta_results import METHODS, Options
from sm_synth.base.model import criteria_variables, described
from sm_synth.base.ratios import units_of
from sm_synth.base.results import MOST_DRAWN
from sm_synth.design.matrix import Design
from sm_synth.design.words import Words, meanings_of
from sm_synth.errors import InputError, counted, flag, listing, significance
from sm_synth.evidence.description import Description
from sm_synth.models.slope_meta.manuscript import ReviewedTerm, review
from sm_synth.models.slope_meta.one_term import chosen_columns
from sm_synth.models.slope_meta.term_means import COLUMNS, at_zero
from sm_synth.notes import Note
from sm_synth.report.document import Document, Plot
from sm_synth.report.methods import Paragraph, Sentence, joined
from sm_synth.report.summary import JOURNAL_P, Report, Section, Summary, limit_names
from sm_synth.report.term_forest import PooledTerm, plot_terms
from sm_synth.report.works import Work

_LIMITS = ["ci_lower", "ci_upper", "pi_lower", "pi_upper"]


class TermCounts(NamedTuple):
    """The studies of a term, and its estimates that were not printed."""

    k_studies: int
    k_unprinted: int


class NoSuchFitError(InputError, KeyError):
    """A term has no fit. So ``in`` says False, and does not raise."""

    __str__ = BaseException.__str__


class ByTermResults(Mapping[str, Any]):
    """What ``fit_by_term`` returns. It maps each term that was fitted to its `SlopeMetaResults`.

    Attributes
    ----------
    failures : dict
        Why any other term could not be pooled.
    notes : list of str
        Every doubt, assumption and conversion. The summary ranks them.
    """

    def __init__(
        self,
        design: Design,
        fits: Mapping[str, Any],
        failures: Mapping[str, str],
        counts: Sequence[TermCounts],
        options: Options,
        notes: Sequence[Note],
        description: Description | None,
    ) -> None:
        self._design = design
        self._fits = dict(fits)
        for fit in fits.values():
            fit._whole_design = design
        self._counts = list(counts)
        self._options = options
        self._description = description
        self.failures = dict(failures)
        self.notes = list(notes)

    def __getitem__(self, term: str) -> Any:
        if term in self._fits:
            return self._fits[term]
        try:
            names = self._names(str(term))
        except InputError as error:
            raise NoSuchFitError(str(error)) from None
        if len(names) > 1:
            raise NoSuchFitError(f"{term!r} has a fit for each of {listing(names)}. Name one.")
        if names[0] in self.failures:
            raise NoSuchFitError(self.failures[names[0]])
        return self._fits[names[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _names(self, terms: object) -> list[str]:
        return [self._design.names[j] for j in chosen_columns(self._design, terms)]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term, on the scale of the coefficients: ratios are logarithms.

        It has ``coef``, ``se``, the 95% confidence limits ``ci_lower`` and ``ci_upper``, the
        prediction limits ``pi_lower`` and ``pi_upper``, ``pvalue``, the between-study variance
        ``tau2``, ``i2`` from 0 to 1, ``k_studies`` and ``k_unprinted``. With moderators, the
        coefficient is for moderators at 0. What a term's studies cannot give is NaN.
        """
        return self._table(0.05)

    def _table(self, alpha: float) -> pd.DataFrame:
        alpha = significance(alpha)
        index = pd.Index(self._design.names, name="term")
        columns = [*COLUMNS, "pvalue", "tau2", "i2"]
        rows = np.full((len(index), len(columns)), np.nan)
        for name, fit in self._fits.items():
            rows[index.get_loc(name)] = _row(fit, alpha)
        return pd.DataFrame(rows, index, columns).join(pd.DataFrame(self._counts, index))

    @property
    def _moderated(self) -> dict[str, Any]:
        return {name: fit for name, fit in self._fits.items() if fit._problem.parameters.designs}

    def summary(self, title: str | None = None, alpha: float = 0.05) -> Summary:
        """Summarise the terms, with their ratios, heterogeneity, moderators and notes.

        Parameters
        ----------
        title : str, optional
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return Summary(self._report(title, alpha))

    def _report(self, title: str | None, alpha: float) -> Report:
        table = self._table(alpha)
        facts = [
            ("Method:", METHODS[self._options.method]),
            ("Covariance Type:", self._options.cov_type),
            ("No. Terms:", str(len(table))),
            ("No. Studies:", str(self._k_studies)),
        ]
        limits = limit_names(alpha)
        pooled = table[["coef", "se", "pvalue", *_LIMITS[:2], "k_studies"]]
        pooled = pooled.set_axis(["coef", "std err", "p-value", *limits, "studies"], axis=1)
        if table["k_unprinted"].any():
            pooled["unprinted"] = table["k_unprinted"]
        spread = {"tau2": table["tau2"], "I2 (%)": 100 * table["i2"]}
        spread |= {"PI lower": table["pi_lower"], "PI upper": table["pi_upper"]}
        sections = [Section("Between studies", pd.DataFrame(spread), [None, "%.1f", None, None])]
        by_ratio: dict[str, list[str]] = {}
        for name, fit in self._fits.items():
            if _is_ratio(fit):
                by_ratio.setdefault(fit._ratio_name, []).append(name)
        for ratio, names in by_ratio.items():
            with np.errstate(over="ignore"):
                ratios = table.loc[names, ["coef", *_LIMITS]].apply(np.exp)
            ratios.columns = pd.Index(["ratio", *limits, "PI lower", "PI upper"])
            sections.append(Section(f"{ratio.capitalize()}s", ratios, [None] * 5))
        sections = [replace(s, frame=s.frame.dropna(how="all")) for s in sections]
        if moderated := self._moderated.values():
            each = [fit._coefficients(alpha) for fit in moderated]
            frame = pd.concat([section.frame for section in each])
            sections.append(Section("Meta-regressions", frame, each[0].formats))
            tests = [(fit.qm.df, fit.qm.pvalue, 100 * fit.r2.iloc[0]) for fit in moderated]
            frame = pd.DataFrame(tests, list(self._moderated), ["df", "p-value of QM", "R2 (%)"])
            sections.append(Section("Moderators", frame, ["%d", JOURNAL_P, "%.1f"]))
        return Report(
            title or "Meta-analysis of each term by itself",
            facts,
            Section("", pooled, [None, None, JOURNAL_P, None, None, "%d", "%d"]),
            [section for section in sections if len(section.frame)],
            self.notes,
            ["PI is the prediction interval: where the term would lie in a new study."],
            "notes",
        )

    @property
    def _k_studies(self) -> int:
        return len({study for fit in self._fits.values() for study in fit._studies})

    def plot_forest(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        ratios: bool = True,
        per: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a row for each term, with its intervals, studies and I-squared.

        Each measure has a panel. For the studies of one term, use that term's own `plot_forest`.

        Parameters
        ----------
        terms : str or list of str, optional
            The default is all but the intercept.
        ratios : bool
            Whether terms that are known to be ratios are shown so, on a logarithmic axis.
        per : dict, optional
            The units that a term is shown for, such as ``{"age": 10}``.
        alpha : float
            One less the intervals' coverage.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes or a list of them, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratios = flag("ratios", ratios)
        table = self._table(alpha)
        words = self._words(labels, units)
        steps = pd.Series(units_of(per, len(table), self._amounts), table.index)
        names = self._names(terms)
        lacking = [name for name in names if np.isnan(table["coef"][name])]
        rows = []
        footnotes: dict[str, None] = {}
        for name in (name for name in names if name not in lacking):
            fit = self._fits[name]
            figures = steps[name] * table.loc[name, ["coef", *_LIMITS]].to_numpy(dtype=float)
            figures[1:] = np.sort(figures[1:].reshape(2, 2)).ravel()
            label = words.coefficient(name, steps[name])
            for mark, text in _caveats(fit).items():
                label += f" {mark}"
                footnotes[f"{mark} {text}"] = None
            as_ratio = ratios and _is_ratio(fit)
            measure = fit._ratio_name if as_ratio else _scale_name(fit)
            rows.append(
                PooledTerm(label, measure, as_ratio, figures, fit.k_studies, table["i2"][name])
            )
        if not rows:
            raise InputError(f"There is no pooled estimate of {listing(names)} to draw. See notes.")
        if lacking:
            footnotes[f"No estimate: {listing(map(words.coefficient, lacking))}."] = None
        return plot_terms(rows, 1 - alpha, " ".join(footnotes), ax)

    def _amounts(self, term: str) -> list[int]:
        keys = self._design.keys
        columns = chosen_columns(self._design, term)
        if amounts := [j for j in columns if not all(part.categorical for part in keys[j])]:
            return amounts
        raise InputError(f"per gives units for {term!r}, which is not reported as an amount.")

    def _words(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Words:
        """Return the words for every term and moderator, after checking the user's own."""
        meanings = meanings_of(self._design)
        outcomes = []
        for fit in self._fits.values():
            meanings = fit._meanings() | meanings
            outcomes = fit._problem.outcome.names
        return Words(meanings, outcomes, labels, units, criteria_variables(self._description))

    def methods(
        self, *, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> str:
        """Write a paragraph on the methods, for a paper. Read it before you use it.

        Parameters
        ----------
        labels, units : dict, optional
            Words and units by variable: ``{"sbp": "systolic pressure"}``, ``{"age": "years"}``.

        Returns
        -------
        str
            The paragraph, a blank line, and the references.
        """
        return str(self._paragraph(labels, units))

    def _paragraph(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Paragraph:
        words = self._words(labels, units)
        converged = all(fit.converged for fit in self.values())
        return Paragraph.of(self._sentences(words), self.notes, converged, words)

    def _sentences(self, words: Words) -> Iterator[Sentence]:
        def named(names: Iterable[str]) -> str:
            texts = (words.coefficient(name, heading=False) for name in names)
            return joined([f"'{text}'" if "," in text else text for text in texts])

        yield Sentence(
            f"We analysed {counted(len(self), 'term')} from "
            f"{counted(self._k_studies, 'study', 'studies')}, each in a meta-analysis of its own."
        )
        by_scale: dict[str, list[str]] = {}
        for name, fit in self._fits.items():
            by_scale.setdefault(_scale_name(fit), []).append(name)
        for scale, names in by_scale.items():
            whose = f" of {named(names)}" if len(by_scale) > 1 else ""
            yield Sentence(f"The estimates{whose} were {scale}s.")
        pooled = {name: fit for name, fit in self._fits.items() if fit.k_studies > 1}
        # A sentence that holds for some terms only says which.
        terms_of: dict[str, tuple[Sentence, list[str]]] = {}
        for name, fit in pooled.items():
            for sentence in fit._model_sentences(words):
                terms_of.setdefault(sentence.text, (sentence, []))[1].append(name)
        for sentence, names in terms_of.values():
            some = len(names) < len(pooled)
            yield Sentence(f"For {named(names)}: ", sentence) if some else sentence
        if pooled and self._options.random:
            yield Sentence(
                "Prediction intervals use the t distribution, on one degree of freedom fewer than "
                "the independent studies leave, and at least one",
                Work.HIGGINS_2009,
                ".",
            )
        if self.failures:
            yield Sentence(f"We could not pool {named(self.failures)}.")

    def report(
        self,
        path: storage.File,
        *,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        per: Mapping[str, float] | None = None,
    ) -> None:
        """Write the review as a journal has it, with an appendix for the rest.

        Parameters
        ----------
        path, labels, units, per
            As in `SlopeMetaResults.report`.
        """
        words = self._words(labels, units)
        shown = Presentation.of(words, self._design.names, per, self._amounts)
        write_report(path, partial(self._document, shown))

    def _document(self, shown: Presentation) -> Document:
        overview = None
        if len(self) > 1 and self.table["coef"][self._names(None)].notna().any():
            draw = partial(self.plot_forest, per=shown.per, **shown.words.keywords)
            overview = Plot(
                "Each factor, pooled by itself.", draw if len(self) <= MOST_DRAWN else None
            )
        results = review([*starmap(ReviewedTerm, self.items())], shown, overview)
        summary = self._report(None, 0.05)
        studies = None if self._description is None else described(self._description)
        return manuscript(
            summary.title,
            self._paragraph(**shown.words.keywords),
            results,
            summary,
            studies,
            shown.words,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (storage.encode("SlopeMetaByTerm", self),)

    def save(self, fname: storage.File) -> None:
        """Save every term's fit as plain data, which any later release can open.

        Parameters
        ----------
        fname : path or open binary file
            A write that fails leaves an existing file whole.
        """
        storage.write(self, fname)

    @classmethod
    def load(cls, fname: storage.File) -> ByTermResults:
        """Open a saved result. Unlike ``pickle.load``, this runs no code from the file.

        Parameters
        ----------
        fname : path or open binary file

        Returns
        -------
        ByTermResults
        """
        return storage.read_as(cls, fname)


def _row(fit: Any, alpha: float) -> list[float]:
    figures = at_zero(fit, 0, alpha)
    df = fit._inference.row_df(np.eye(len(fit.params))[:1])[0]
    pvalue = 2 * special.stdtr(df, -abs(figures[0]) / figures[1])
    varies = fit._fit.variance_parameters > 0
    if not varies:  # a variance that nothing estimates is not known to be 0
        figures[-2:] = np.nan
    tau2 = fit._fit.omega[0, 0] if varies else np.nan
    return [*figures, pvalue, tau2, fit.i2.iloc[0] if fit.k_studies > 1 else np.nan]


def _caveats(fit: Any) -> dict[str, str]:
    """Return what a reader of a term's row in the forest must know, by its mark."""
    caveats = {}
    if fit._problem.parameters.designs:
        caveats["*"] = "With the moderators at 0."
    if any(getattr(note, "code", None) == "knapp-hartung-shrinks" for note in fit.notes):
        caveats["\u2020"] = "Knapp-Hartung shrinks the standard error, which may be too small."
    if not fit.converged:
        caveats["\u2021"] = "The fit did not converge."
    return caveats


def _is_ratio(fit: Any) -> bool:
    return ReviewedTerm(fit._columns[0], fit).is_ratio


def _scale_name(fit: Any) -> str:
    """Name what a term's coefficient is."""
    is_constant = fit._of_ratios and not _is_ratio(fit)
    return "coefficient" if is_constant else str(fit._scale_name)
