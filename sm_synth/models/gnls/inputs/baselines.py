"""Which studies have a baseline of their own, under ``intercepts="study"``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.errors import place, refuse, studies_named
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.problem import EVENTS, Problem, StudyModel
from sm_synth.notes import Note, only_one
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, with_values


def with_own_baselines(problem: Problem) -> Problem:
    """Give a baseline of its own to each cohort that reports an intercept, or events and n."""
    k = problem.papers
    reported = problem.reported
    events = problem.reported.events
    traits = [
        (0 not in model.columns, not DESIGNS[model.design].shows_baseline, model.offset)
        for model in problem.models
    ]
    no_constant, sampled, exposed = np.array(traits).T[:, reported.model[:k]] & reported.seen[:k]
    reports = ((reported.column[:k] == 0) | no_constant).any(axis=1) & ~sampled.any(axis=1)
    # The largest of a study's samples speaks for it.
    largest = np.arange(k), np.nan_to_num(reported.nobs[:k] + 0 * events[:k]).argmax(axis=1)
    events = events[largest]
    nobs = reported.nobs[largest]
    names = np.array(problem.studies[:k])
    placed = ~reports & (events / nobs > 0) & ~(sampled | exposed).any(axis=1)
    placed &= problem.link != Link.IDENTITY
    refuse(
        f"{place(names[i], None, None)}: it has {events[i]:g} events in {nobs[i]:g} rows."
        for i in np.flatnonzero(placed & (events >= nobs) & FAMILIES[problem.link].binary)
    )
    notes = []
    if placed.any():
        problem = _with_event_rows(problem, np.flatnonzero(placed), events[placed], nobs[placed])
        notes.append(
            Note(
                "With no intercept reported, events / n places the baseline of "
                f"{studies_named(names[placed])}.",
                code="baseline-from-events",
                study=only_one(names[placed]),
                in_methods=True,
            )
        )
    if len(unplaced := names[~(reports | placed)]):
        notes.append(
            Note(
                "With neither an intercept nor a cohort's events and n to place it, the common "
                f"baseline is assumed for {studies_named(unplaced)}.",
                code="common-baseline-assumed",
                study=only_one(unplaced),
                in_methods=True,
            )
        )
    own_baseline = with_values(reported.own_baseline, slice(k), reports | placed)
    return problem.reporting(own_baseline=own_baseline).noting(notes)


def _with_event_rows(problem: Problem, studies: Array, events: Array, nobs: Array) -> Problem:
    """Add ``events / n`` to some studies, as the coefficient of a model of the constant alone."""
    reported = problem.reported
    family = FAMILIES[problem.link]
    models = {model: j for j, model in enumerate(problem.models)}
    constants = [
        StudyModel((0,), problem.link, problem.models[j].population)
        for j in reported.model[studies, 0]
    ]
    index = [models.setdefault(model, len(models)) for model in constants]
    rows = (studies, reported.seen[studies].sum(axis=1))
    eta = family.link(events / nobs)
    variance = 1 / (nobs * family.slope(eta) * family.gain(eta))
    shown = with_values(problem.shown.coefficient, rows, problem.constant.argmax())
    problem = replace(problem, models=list(models), shown=replace(problem.shown, coefficient=shown))
    labels = list(reported.labels)
    for i in studies:
        labels[i] = [*labels[i], EVENTS]
    return problem.reporting(
        labels=labels,
        model=with_values(reported.model, rows, index),
        column=with_values(reported.column, rows, 0),
        y=with_values(reported.y, rows, eta),
        cov=with_values(reported.cov, (*rows, rows[1]), variance),
    )
