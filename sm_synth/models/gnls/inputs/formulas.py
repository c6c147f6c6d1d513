"""Each study's whole model, as far as the reference has its variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.freeze import depends_on_data
from sm_synth.design.from_rows import study_model
from sm_synth.errors import InputError, listing, refuse, studies_named
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.resolve import Evidence
from sm_synth.models.gnls.designs.interface import who
from sm_synth.notes import Caution, Note, only_one, warn
from sm_synth.numerics.linalg import Mask
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.formula import Formula, ModelTerm
from sm_synth.terms.resolver import Regression
from sm_synth.terms.term import term_of
from sm_synth.terms.unread import MissingAdjusters, UnreadPhrases


class StudyFormulas(NamedTuple):
    """Each pattern's model, and what the terms that the reference lacks take with them.

    Attributes
    ----------
    formulas : list of Formula
    incomplete : ndarray of bool, (k,)
        The regressions that lost a term.
    orphaned : ndarray of bool, (n,)
        The rows whose term was also multiplied by one that is lost.
    """

    formulas: list[Formula]
    incomplete: Mask
    orphaned: Mask
    notes: list[Note]


def study_formulas(evidence: Evidence, missing: MissingAdjusters) -> StudyFormulas:
    """Leave out each term that the reference lacks, and refuse one that may not be left out."""
    footnotes = Footnotes(evidence.table)
    faults = list(footnotes.faults())
    unread = UnreadPhrases(missing, evidence.grammars.of(None))
    formulas = []
    lost: dict[str, dict[str, None]] = {}
    incomplete = np.zeros(len(evidence.table), dtype=bool)
    regressions = evidence.resolution.regressions
    for regression, members in zip(regressions, evidence.patterns.members, strict=True):
        studies = regression.reported.studies
        lacking = [f for f in regression.formula.factors if f.key in regression.unread]
        for factor in lacking:
            for phrase in regression.unread[factor.key]:
                unread.add(phrase, factor.name, studies, evidence.grammars.of(studies[0]))
            for study in studies:
                lost.setdefault(study, {})[factor.name] = None
        incomplete[members] = bool(lacking)
        try:
            formulas.append(_computable(regression, evidence.resolution.formula))
        except InputError as error:
            faults += [f"{where}: {error}" for where in regression.where()]
    refuse([*faults, *unread.faults()])
    notes: list[Note] = [warn(doubt) for doubt in (*footnotes.doubts(), *unread.doubts())]
    notes += _assumptions(evidence)
    if lost:
        notes.append(_caution_of(lost))
    orphans = [*map(_orphans, regressions)]
    for regression, rows in zip(regressions, orphans, strict=True):
        if rows:
            notes.append(warn(_orphans_caution(regression, rows)))
    return StudyFormulas(formulas, incomplete, evidence.patterns.marking(orphans), notes)


def _partners(regression: Regression) -> list[ModelTerm]:
    """Return what is left of each product that has a factor which the reference lacks."""
    products = (t for t in regression.formula.terms if not t.key.isdisjoint(regression.unread))
    left = ([f for f in term.factors if f.key not in regression.unread] for term in products)
    return [ModelTerm(tuple(factors)) for factors in left if factors]


def _orphans(regression: Regression) -> frozenset[int]:
    partners = {term.key for term in _partners(regression)}
    rows = (j for j, key in enumerate(regression.keys) if term_of(key) in partners)
    return frozenset(rows) - regression.skipped


def _orphans_caution(regression: Regression, rows: frozenset[int]) -> Caution:
    studies = regression.reported.studies
    labels = [regression.reported.labels[j].text for j in sorted(rows)]
    return Caution(
        f"In {studies_named(studies)}, the estimate of {listing(labels, None)} is not used. It is "
        "in an interaction with a variable that the reference lacks, and so holds only where that "
        "is 0.",
        code="partner-unused",
        study=only_one(studies),
        term=only_one(labels),
        advice="Rows with that variable, as donor=, would make it usable.",
        in_methods=True,
    )


def _computable(regression: Regression, full: Formula) -> Formula:
    terms = [t for t in regression.formula.terms if t.key.isdisjoint(regression.unread)]
    for partner in _partners(regression):  # the study still adjusted for it
        if partner.key not in {term.key for term in terms}:
            terms.append(partner)
    model = study_model(replace(regression.formula, terms=tuple(terms)), full, own_coding=True)
    for factor in model.factors:
        if depends_on_data(factor.code):
            raise InputError(
                f"the term {factor.name!r} depends on the data that it was fitted to. Write out "
                "the study's own centre, as in I(age - 50), or its knots and bounds, as in "
                "bs(age, knots=[40, 60], lower_bound=20, upper_bound=80)."
            )
    return model


def _assumptions(evidence: Evidence) -> Iterator[Note]:
    table = evidence.table
    by_pattern = [bool(regression.footnoted) for regression in evidence.resolution.regressions]
    footnoted = np.array(by_pattern)[evidence.patterns.pattern]
    crude = np.array([*map(is_crude, table.by_regression("model"))])
    if (unstated := pd.isna(table.formula) & ~footnoted & ~crude).any():
        yield Note(
            "With no formula given, the reported terms and an intercept are taken as the whole "
            f"model of {who(table, unstated)}.",
            code="model-as-printed",
            in_methods=True,
        )
    if footnoted.any():
        yield Note(
            "Under adjusted_for, each number is taken as a linear term in "
            f"{who(table, footnoted)}.",
            code="adjusters-linear",
            in_methods=True,
        )


def _caution_of(lost: Mapping[str, Mapping[str, None]]) -> Caution:
    by_terms: dict[str, list[str]] = {}
    for study, factors in lost.items():
        by_terms.setdefault(listing(factors, None), []).append(study)
    listed = "; ".join(f"{terms} (in {listing(names, None)})" for terms, names in by_terms.items())
    return Caution(
        f"The reference lacks {listed}. These terms are left out of those models. The "
        "adaptive fit allows for moderate confounding by them, and any other fit for none.",
        code="adjusters-missing",
        advice="A strong confounder, such as age, still needs a donor: other people's rows that "
        "hold it, as donor=.",
        in_methods=True,
    )
