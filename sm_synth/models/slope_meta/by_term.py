"""Pooling each term by itself."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sm_synth.base.meta_results import Options
from sm_synth.base.moderators import Parameters
from sm_synth.errors import InputError, listing
from sm_synth.evidence import unprinted
from sm_synth.models.slope_meta.by_term_results import ByTermResults, TermCounts
from sm_synth.models.slope_meta.meta_regression import Fitter
from sm_synth.models.slope_meta.moderators import refuse_unidentified
from sm_synth.models.slope_meta.one_term import one_term, reporting
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.unprinted import LENT_BY
from sm_synth.notes import Caution, Finding, Note, introduced, only_one, warn

#: Notes that many terms may share, each said once for all of them.
_SHARED = {
    "variance-on-boundary": (Finding, "A variance of {} is estimated at zero, on the boundary."),
    "knapp-hartung-shrinks": (
        Caution,
        "The estimates of {} agree more closely than their errors imply, so Knapp and Hartung's "
        "method shrinks the standard errors. They may be too small.",
    ),
    "mostly-unprinted": (
        Caution,
        "Most rows of {} are NS, and say little of the between-study variance. If the studies "
        "differ, these intervals are too narrow.",
    ),
    "few-studies": (
        Caution,
        "The intervals of {} are too narrow, as a variance between so few studies is itself "
        "uncertain.",
    ),
}


def fit_by_term(problem: Problem, options: Options, fitter: Fitter) -> ByTermResults:
    """Fit each column alone, and keep the reason for any that fails."""
    fits = {}
    failures = {}
    counts = []
    for column, name in enumerate(problem.design.names):
        alone = one_term(problem, column, reporting(problem, column))
        counts.append(TermCounts(len(set(alone.studies)), int(alone.unprinted.sum())))
        try:
            fits[name] = fitter(*_fittable(alone, options))
        except (InputError, np.linalg.LinAlgError) as error:
            failures[name] = f"The term {name!r} could not be pooled. {error}"
    if not fits:
        raise InputError("\n".join(failures.values()))
    notes: list[Note] = [
        warn(Caution(reason, code="term-failed", term=name)) for name, reason in failures.items()
    ]
    table_notes = {*problem.notes, *problem.covariance_notes}
    notes += _gathered({name: fit.notes for name, fit in fits.items()}, table_notes)
    bounded = [name for name, fit in fits.items() for _ in range(fit._problem.unprinted.sum())]
    notes += unprinted.used(bounded, LENT_BY)
    notes += _moderator_notes({name: fit._problem.parameters for name, fit in fits.items()})
    return ByTermResults(
        problem.design, fits, failures, counts, options, notes, problem.description
    )


def _fittable(alone: Problem, options: Options) -> tuple[Problem, Options]:
    """Adapt the problem and the options to what one term's studies allow."""
    if len(set(alone.studies)) == 1:
        statement = "There is one study, whose estimate is shown and not pooled."
        if len(alone.studies) > 1:
            statement = (
                "There is one study, whose models are averaged by generalised least squares."
            )
        note = Note(statement, code="single-study", in_methods=True)
        parameters = Parameters.constants(alone.design, len(alone.studies))
        alone = replace(alone, parameters=parameters, notes=[*alone.notes, note])
        return alone, replace(options, method="fixed", cov_type="model", use_t=False)
    refuse_unidentified(alone)
    if options.cov_type in ("KH", "CR2") and np.ptp(alone.y) == 0:
        statement = "All estimates are equal, so the standard error is the model-based one."
        note = Note(statement, code="estimates-equal", in_methods=True)
        return replace(alone, notes=[*alone.notes, note]), replace(options, cov_type="model")
    return alone, options


def _moderator_notes(by_term: Mapping[str, Parameters]) -> Iterator[Note]:
    bare = [name for name, parameters in by_term.items() if parameters.feature[0] >= 0]
    if bare:
        yield Note(
            f"The moderators of {listing(bare)} have no intercept, so there is no one estimate.",
            code="no-constant",
            advice="Use a term's predict_terms.",
        )
    if moderated := [name for name in by_term if by_term[name].designs and name not in bare]:
        yield Caution(
            f"The estimate of {listing(moderated)} is for the moderators at 0, or at their "
            "reference levels, and is not the average over the studies.",
            code="moderators-at-zero",
            advice="Centre the moderators, or use a term's predict_terms.",
            in_methods=True,
        )


def _gathered(by_term: Mapping[str, list[Note]], table_notes: set[Note]) -> Iterator[Note]:
    """Yield each note of the terms' fits once, with its terms. The NS rows have their own."""
    terms_of: dict[str, tuple[Note, dict[str, None]]] = {}
    for name, notes in by_term.items():
        for note in (note for note in notes if note.code != "unprinted-used"):
            key = note.code if note.code in _SHARED else note
            terms_of.setdefault(key, (note, {}))[1][name] = None
    for note, terms in terms_of.values():
        named = listing(terms, None)
        if note.code in _SHARED:
            kind, statement = _SHARED[note.code]
            statement = statement.format(named)
            yield kind(statement, code=note.code, term=only_one(terms), advice=note.advice)
        elif note in table_notes or note.term is not None:
            yield note
        else:
            (placed,) = introduced(f"For {named}: ", [note])
            placed.term = only_one(terms)
            yield placed
