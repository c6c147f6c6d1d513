"""The results of a review, for its report: of one joint fit, or of a fit for each term."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base.manuscript import Presentation, counts
from sm_synth.base.results import MOST_DRAWN
from sm_synth.errors import InputError, counted
from sm_synth.models.slope_meta.funnel import FEWEST_STUDIES
from sm_synth.models.slope_meta.one_term import reporting
from sm_synth.models.slope_meta.term_means import term_means
from sm_synth.report.document import Block, Heading, Plot, Prose, Tabulation
from sm_synth.report.methods import Sentence
from sm_synth.report.works import Work
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import alike, figure, p_value

# The forests of more terms than this go to the appendix.
_FORESTS_IN_BODY = 6
# A table of studies takes so many of the sheet's other columns, with cells up to so long.
_MOST_COLUMNS, _LONGEST_CELL = 4, 100
_FEWEST_FOR_SENSITIVITY = 3
_SENSITIVITY = (
    "PET and PEESE regress the estimates on their standard errors, or on their variances, and go "
    "to where that is 0. The selection model gives significant estimates their own chance of being "
    "published. Trim and fill adds the mirror images of the most extreme. None is the corrected "
    f"truth, and with under {FEWEST_STUDIES} studies those four are unreliable. The appendix says "
    "why a cell is empty."
)


class ReviewedTerm(NamedTuple):
    """A coefficient, and the `SlopeMetaResults` that pooled it."""

    name: str
    fit: Any

    @property
    def column(self) -> int:
        """Its position in that fit."""
        return int(self.fit._columns.index(self.name))

    @property
    def is_slope(self) -> bool:
        """Whether it is no intercept."""
        return bool(self.fit._problem.design.keys[self.column])

    @property
    def is_ratio(self) -> bool:
        """Whether its exponent is known to be a ratio, which an intercept's is not."""
        return bool(self.fit._of_ratios and self.is_slope)

    @property
    def measure(self) -> str:
        """What it is called, as it is shown."""
        if self.is_ratio:
            return str(self.fit._ratio_name)
        return self.fit._problem.difference(self.column) or "coefficient"

    @property
    def studies(self) -> int:
        """The number of studies that report it."""
        return int(self.fit._reporting()[self.column])

    @property
    def unprinted(self) -> int:
        """The number of its estimates that were printed only as not significant."""
        return int(self.fit._problem.unprinted[:, self.column].sum())

    @property
    def moderators(self) -> list[str]:
        """The names of its parameters, if it has moderators."""
        parameters = self.fit._problem.parameters
        mine = parameters.column == self.column
        names = np.array(parameters.names)[mine].tolist()
        return names if (parameters.feature[mine] >= 0).any() else []

    @property
    def varies(self) -> bool:
        """Whether the fit estimated a variance for it."""
        fit = self.fit
        free = fit._problem.free_entries("diagonal").diagonal().reshape(-1, len(fit._columns))
        return bool(fit._options.random and free[:, self.column].any())

    def pooled(self) -> tuple[Any, float]:
        """Return the estimate, its limits and its prediction limits, and its p-value."""
        problem = self.fit._problem
        features = problem.parameters.values[reporting(problem, self.column)].mean(axis=0)
        figures = np.delete(term_means(self.fit, self.column, features[None], 0.05)[0], 1)
        figures[3:] = figures[3:] if self.varies else np.nan
        contrast = np.where(problem.parameters.column == self.column, features, 0.0)
        return figures, float(np.squeeze(self.fit.t_test(contrast).pvalue))


def review(
    terms: Sequence[ReviewedTerm], shown: Presentation, overview: Plot | None = None
) -> Iterator[Block]:
    """Lay a review out. `overview` is the forest of all its terms, if it has one."""
    if any(term.is_ratio for term in terms):  # a baseline is then in the appendix alone
        terms = [term for term in terms if term.is_slope]
    slopes = [term for term in terms if term.is_slope] or terms
    yield Heading("Studies", 2)
    yield from _studies(terms, shown)
    yield Heading("Pooled estimates", 2)
    yield _by_factor(terms, shown)
    yield from [overview] if overview else ()
    yield from _forests(slopes, shown)
    if moderated := [term for term in terms if term.moderators]:
        yield Heading("Meta-regression", 2)
        yield from _meta_regression(moderated, shown)
    if pooled := [term for term in terms if term.studies > 1]:
        yield Heading("Heterogeneity", 2)
        yield _heterogeneity(pooled, shown)
    if enough := [term for term in slopes if term.studies >= _FEWEST_FOR_SENSITIVITY]:
        yield Heading("Sensitivity to selective publication", 2)
        yield from _sensitivity(enough, shown)


def _studies(terms: Sequence[ReviewedTerm], shown: Presentation) -> Iterator[Block]:
    reported: dict[str, dict[str, None]] = {}
    sizes: dict[str, dict[str, float]] = {"n": {}, "events": {}}
    cells: dict[str, dict[str, set[str]]] = {}
    for term in terms:
        problem = term.fit._problem
        for i in np.flatnonzero(reporting(problem, term.column)):
            factors = dict.fromkeys(shown.words.terms([term.name]))
            reported.setdefault(problem.studies[i], {}).update(factors)
    for problem in {id(term.fit): term.fit._problem for term in terms}.values():
        described = problem.description() if problem.description else {"n": problem.nobs}
        for name, largest in sizes.items():
            for study, size in zip(problem.studies, described.get(name, ()), strict=False):
                largest[study] = np.fmax(largest.get(study, np.nan), size)
        for column in problem.study_columns() if problem.study_columns else ():
            for study, text in zip(problem.studies, column["values"] or (), strict=False):
                cells.setdefault(column["name"], {}).setdefault(study, set()).add(text or "")

    studies = list(reported)
    names = {"Study": studies}
    for header, by_study in cells.items():
        texts = [by_study.get(study, set()) - {""} for study in studies]
        fits = all(len(each) < 2 and len("".join(each)) <= _LONGEST_CELL for each in texts)
        if fits and any(texts) and len(names) <= _MOST_COLUMNS:
            names[capital(header.replace("_", " "))] = ["".join(each) for each in texts]
    if len({tuple(factors) for factors in reported.values()}) > 1:
        names["Factors reported"] = [capital("; ".join(factors)) for factors in reported.values()]
    people, events = ([by_study.get(s, np.nan) for s in studies] for by_study in sizes.values())
    total = "" if np.isnan(people).any() else f", with {sum(people):,.0f} participants"
    yield Prose(f"The analysis has {counted(len(studies), 'study', 'studies')}{total}.")
    figures = {"Participants": counts(people), "Events": counts(events)}
    if len(names) > 1 or any(map(any, figures.values())):
        long = len(studies) > MOST_DRAWN
        yield Tabulation.of("Characteristics of the studies.", names, figures, in_appendix=long)


def _named(
    terms: Sequence[ReviewedTerm], shown: Presentation
) -> tuple[dict[str, Sequence[str]], str]:
    """Return the first columns of a table by term, and what its estimates are called."""
    names: dict[str, Sequence[str]] = {"Factor": [shown.term(term.name) for term in terms]}
    measures = [capital(term.measure) for term in terms]
    if len(set(measures)) == 1:
        return names, measures[0]
    return names | {"Measure": measures}, "Estimate"


def _by_factor(terms: Sequence[ReviewedTerm], shown: Presentation) -> Tabulation:
    names, measure = _named(terms, shown)
    rows = []
    for term in terms:
        figures, pvalue = term.pooled()
        estimate, *_, low, high = shown.scaled(term.name, figures, term.is_ratio)
        new_study = "{1} to {2}".format(*alike([estimate, low, high], term.is_ratio))
        rows.append(
            [
                f"{term.studies} ({term.unprinted} NS)" if term.unprinted else str(term.studies),
                shown.estimate(term.name, figures[:3], term.is_ratio),
                p_value(pvalue),
                _percent(term.fit.i2[term.name] if term.studies > 1 else np.nan),
                "" if np.isnan(low) else new_study,
            ]
        )
    header = ["Studies", f"{measure} (95% CI)", "p", "I\u00b2", "95% prediction interval"]
    note = "CI, confidence interval."
    if any(term.unprinted for term in terms):
        note += (
            " NS, printed only as not significant, and used as an interval. I\u00b2 is of the "
            "printed estimates alone."
        )
    if any(term.studies == 1 for term in terms):
        note += " A factor with one study is not pooled."
    if any(term.moderators for term in terms):
        note += " With moderators, an estimate is for their means over the factor's studies."
    return Tabulation.of("Pooled estimates, by factor.", names, _columns(header, rows), note)


def _columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Mapping[str, Sequence[str]]:
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.0%}"


def _forests(terms: Sequence[ReviewedTerm], shown: Presentation) -> Iterator[Plot]:
    """Draw each term's studies, with a variable's categories together if one fit has them."""
    panels: dict[tuple[int, str], list[ReviewedTerm]] = {}
    for term in terms:
        if term.studies > 1:
            panels.setdefault((id(term.fit), shown.words.term(term.name)), []).append(term)
    for (_, whole), members in panels.items():
        fit = members[0].fit
        in_appendix = len(panels) > _FORESTS_IN_BODY
        yield from fit._forests_of(whole, [term.name for term in members], shown, in_appendix)
        for term in members:
            if term.studies >= FEWEST_STUDIES and not term.unprinted:  # or it would be hollow
                caption = f"{shown.words.coefficient(term.name)}: funnel plot."
                draw = partial(
                    fit.plot_funnel, term.name, ratios=term.is_ratio, **shown.words.keywords
                )
                yield Plot(caption, draw, in_appendix=True)


def _meta_regression(terms: Sequence[ReviewedTerm], shown: Presentation) -> Iterator[Block]:
    names = []
    rows = []
    for term in terms:
        limits = term.fit.conf_int()
        # The units of a term are those of its every parameter.
        of_term = shown._replace(per=dict.fromkeys(term.moderators, shown.per.get(term.name, 1.0)))
        for name in term.moderators:
            names.append(shown.term(name))
            if name == term.name:
                names[-1] += ", with moderators at 0"
            elif term.name in shown.per:
                names[-1] += f" (for {shown.term(term.name)})"
            estimate = of_term.estimate(name, [term.fit.params[name], *limits.loc[name]], False)
            scale = f"Log {term.measure}" if term.is_ratio else capital(term.measure)
            rows.append([scale, estimate, p_value(term.fit.pvalues[name])])
    scales, estimates, pvalues = zip(*rows, strict=True)
    tests = []
    for fit, term in {id(term.fit): (term.fit, term) for term in terms}.values():
        whose = "all moderators" if len(fit._columns) > 1 else shown.words.term(term.name)
        tests.append(f"{whose}, {fit.qm._in_words()}")
    note = f"Tests of the moderators: {'; '.join(tests)}."
    figures = {"Coefficient (95% CI)": estimates, "p": pvalues}
    yield Tabulation.of("Meta-regression.", {"Term": names, "Scale": scales}, figures, note)


def _heterogeneity(terms: Sequence[ReviewedTerm], shown: Presentation) -> Tabulation:
    rows = []
    for term in terms:
        fit = term.fit
        test = fit._qe_by_column[term.column]
        variance = fit.cov_re.iloc[term.column, term.column] if term.varies else np.nan
        rows.append(
            [
                figure(variance * shown.per.get(term.name, 1.0) ** 2),
                figure(test.statistic) if test.df else "",
                str(test.df),
                p_value(test.pvalue),
                _percent(fit.r2[term.name]),
            ]
        )
    note = "\u03c4\u00b2 is the variance between studies"
    if any(term.is_ratio for term in terms):
        note += ", of the logarithm for a ratio"
    note += ". Q tests that the studies agree."
    if any(t.unprinted for t in terms):
        note += " It leaves out those that printed no estimate."
    if any(term.moderators for term in terms):
        note += " Both are what the moderators leave, and R\u00b2 is the share that they explain."
    names = {"Factor": [shown.term(term.name) for term in terms]}
    figures = _columns(["\u03c4\u00b2", "Q", "df", "p", "R\u00b2"], rows)
    return Tabulation.of("Heterogeneity between studies.", names, figures, note)


def _sensitivity(terms: Sequence[ReviewedTerm], shown: Presentation) -> Iterator[Block]:
    tables: dict[ReviewedTerm, pd.DataFrame] = {}
    for term in terms:
        try:
            tables[term] = term.fit.sensitivity(term.name)
        except InputError as error:
            yield Prose(str(error))
    if not tables:
        return
    yield Sentence(
        "We examined selective publication by PET and PEESE",
        Work.STANLEY_2014,
        ", by a selection model with a step at a one-sided p of 0.025",
        Work.VEVEA_1995,
        ", and by trim and fill",
        Work.DUVAL_2000,
        ", as far as each factor's studies allowed.",
    )
    figures: dict[str, list[str]] = {}
    remarks: dict[str, list[str]] = {"Factor": [], "Analysis": [], "Remark": []}
    for term, table in tables.items():
        remarks["Factor"] += [shown.term(term.name), *[""] * (len(table) - 1)]
        remarks["Analysis"] += map(capital, table.index)
        remarks["Remark"] += list(table["note"])
        for analysis, *values in table[["coef", "ci_lower", "ci_upper"]].itertuples():
            text = shown.estimate(term.name, values, term.is_ratio)
            figures.setdefault(capital(analysis), []).append(text.replace(" (", "\n("))
    names, measure = _named(list(tables), shown)
    caption = f"{measure}s (95% CI) under other assumptions about which studies were published."
    note = _SENSITIVITY
    if any(term.unprinted for term in tables):
        note += " The four use printed estimates alone."
    if any(term.moderators for term in tables):
        note += " Moderators are at 0."
    yield Tabulation.of(caption, names, figures, note)
    yield Tabulation.of("What each sensitivity analysis did.", remarks, {}, in_appendix=True)
