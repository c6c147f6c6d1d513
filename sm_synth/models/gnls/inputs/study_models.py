"""Each regression's columns in its own population: ranges cut, and constants dropped."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.links import Link
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import who
from sm_synth.models.gnls.inputs.columns import ModelColumns, Pool
from sm_synth.models.gnls.inputs.estimable import DEPENDENT, Dependences
from sm_synth.models.gnls.inputs.populations import Populations
from sm_synth.models.gnls.inputs.regressions import Methods
from sm_synth.models.gnls.problem import StudyModel
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import Caution, Note, at_study, warn
from sm_synth.numerics.linalg import Array, Index, Mask, dependent_columns
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.projection.tilting import weighted_quantile
from sm_synth.terms.pattern import Ranged

# Pounds for kilograms pass this ratio of SDs, and mmol/L for mg/dL its square.
_UNLIKE_SD = 2.0
_OMITTED_RANGES = Note(
    "the ranges that it omits are taken as categories of its model.",
    code="further-category",
    in_methods=True,
)


@dataclass(frozen=True)
class StudyModels:
    """What each regression of a table estimates.

    Attributes
    ----------
    populations : list of Population
    distinct : list of StudyModel
        The first is the full model.
    model : ndarray, (k,)
    column : ndarray, (n,)
        Each row's, or -1 if the row is not used.
    unit : ndarray, (n,)
        The amount of its column that each estimate is for.
    """

    populations: list[Population]
    distinct: list[StudyModel]
    model: Index
    column: Index
    unit: Array
    notes: list[Note]


def study_models(
    evidence: Evidence,
    designs: ModelColumns,
    pool: Pool,
    people: Populations,
    methods: Methods,
    full: StudyModel,
    incomplete: Mask,
    unused: Mask,
) -> StudyModels:
    """Settle every regression's model, and refuse one that cannot be fitted in its population.

    `incomplete` marks the regressions that lost a term, and `unused` rows with no estimate.
    """
    table = evidence.table
    notes: list[Note] = []
    column = designs.column.copy()
    columns = [designs.models[pattern].tolist() for pattern in evidence.patterns.pattern]
    quantiles = _cut_ranges(evidence, column, columns, pool, people, notes)
    column[unused] = -1
    column[_idle_intercepts(table, column, methods, incomplete, notes)] = -1

    where = people.of_study[table.study]
    populations = _populations(people, where, columns, full, pool)
    dependences = Dependences(populations, pool)
    dependences.check_formula((0, *full.columns) if kind_of(full.link).censored else full.columns)
    for i, study in enumerate(table.name):
        rows = table.rows_of(i)
        printed = tuple(column[rows].tolist())
        kept, skipped = dependences.of_study(study, where[i], tuple(columns[i]), printed)
        columns[i] = list(kept)
        for row in range(len(column))[rows]:
            if column[row] in skipped:
                notes.append(at_study(skipped[column[row]], study, table.labels[table.term[row]]))
                column[row] = -1
    refuse(dependences.faults)
    notes += dependences.notes()
    unit, estimated = _standard_deviations(evidence, column, people, populations, notes)

    distinct = {full: 0}
    model = np.zeros(len(table), dtype=np.intp)
    for i, link in enumerate(methods.link):
        rows = table.rows_of(i)
        study_model = StudyModel(
            columns=tuple(j for j in columns[i] if j or link != Link.COX),
            link=link,
            population=int(where[i]),
            design=methods.design[i],
            events=float(methods.events[i]) if methods.events[i] > 0 else None,
            offset=bool(methods.offset[i]),
            per_sd=tuple(column[rows][estimated[rows]].tolist()),
            quantiles=tuple(quantiles.get(i, ())),
        )
        model[i] = distinct.setdefault(study_model, len(distinct))
    return StudyModels(populations, list(distinct), model, column, unit, notes)


def _cut_ranges(
    evidence: Evidence,
    column: Index,
    columns: list[list[int]],
    pool: Pool,
    people: Populations,
    notes: list[Note],
) -> dict[int, list[tuple[int, int]]]:
    """Put its categories in place of each variable that was cut, in `column` and `columns`.

    Returns, by regression, each column that was cut at quantiles, and into how many parts.
    """
    table = evidence.table
    quantiles: dict[int, list[tuple[int, int]]] = {}
    for i, variables in evidence.ranged.items():
        weights = people.distinct[people.of_study[table.study[i]]].weights
        for ranged in variables:
            source = int(column[ranged.rows[0]])
            cut = _categories(ranged, source, pool, weights)
            column[ranged.rows] = [cut[j] for j in ranged.division.reported]
            columns[i] = [*(j for j in columns[i] if j != source), *cut.values()]
            if ranged.division.quantiles:
                quantiles.setdefault(i, []).append((source, len(ranged.division.cuts) + 1))
            if len(cut) > len(ranged.rows):
                notes.append(at_study(_OMITTED_RANGES, table.name[i], ranged.variable))
    return quantiles


def _idle_intercepts(
    table: Table, column: Index, methods: Methods, incomplete: Mask, notes: list[Note]
) -> Mask:
    """Mark the intercepts that say nothing of the full model's."""
    # These follow from how the study sampled, or how long it followed people.
    informative = np.array([DESIGNS[name].shows_baseline for name in methods.design])[table.owner]
    spoilt = (column == 0) & informative & incomplete[table.owner]
    if spoilt.any():
        statement = (
            f"The printed intercept of {who(table, np.bincount(table.owner, spoilt) > 0)} is not "
            "used, since it is for people with 0 in the terms that the reference lacks."
        )
        notes.append(Note(statement, code="intercept-unused"))
    return spoilt | ((column == 0) & ~informative)


def _populations(
    people: Populations, where: Index, columns: list[list[int]], full: StudyModel, pool: Pool
) -> list[Population]:
    """Give each population the columns that its studies, or the full model, use."""
    used = [{0, *full.columns} for _ in people.distinct]
    for of_regression, j in zip(columns, where, strict=True):
        used[j].update(of_regression)
    stacked = pool.stacked()
    return [
        Population(stacked, np.array(sorted(needed)), weighted.weights, weighted.features)
        for needed, weighted in zip(used, people.distinct, strict=True)
    ]


def _standard_deviations(
    evidence: Evidence,
    column: Index,
    people: Populations,
    populations: list[Population],
    notes: list[Note],
) -> tuple[Array, Mask]:
    """Return what each estimate is per, and mark those whose SD comes from the reference."""
    table = evidence.table
    unit = np.ones(len(column))
    estimated = np.zeros(len(column), dtype=bool)
    for row in np.flatnonzero(evidence.per_sd & (column >= 0)):
        study = table.study[table.owner[row]]
        printed = people.sd.get((study, column[row]))
        ours = populations[people.of_study[study]].spread(column[row])[1]
        unit[row] = printed or ours or 1.0
        estimated[row] = printed is None
        if printed and ours and not 1 / _UNLIKE_SD < printed / ours < _UNLIKE_SD:
            doubt = Caution(
                f"{table.where(row)}: its SD in characteristics is {printed:g}, and {ours:.3g} in "
                "reference.",
                code="sd-unlike",
                study=table.name[table.owner[row]],
                term=table.labels[table.term[row]],
                advice="If the units differ, convert the SD to the reference's; if the study's "
                "people do, give their mean too.",
            )
            if not 1 / _UNLIKE_SD**2 < printed / ours < _UNLIKE_SD**2:
                raise InputError(str(doubt))
            notes.append(warn(doubt))
    refuse(
        f"{table.where(row)}: an intercept has no SD."
        for row in np.flatnonzero(evidence.per_sd & (column == 0))
    )
    for marked, source in (
        (evidence.per_sd & ~estimated, "its characteristics"),
        (estimated, "the reference rows that stand for it"),
    ):
        if marked.any():
            named = who(table, np.bincount(table.owner, marked) > 0)
            statement = f"An estimate per SD is converted by the SD in {source}: {named}."
            notes.append(Note(statement, code="sd-converted"))
    return unit, estimated


def _categories(ranged: Ranged, source: int, pool: Pool, weights: Array | None) -> dict[int, int]:
    """Return each category's column, but for the reference and any empty unprinted one."""
    x = pool.values[source]
    cuts = np.array(ranged.division.cuts)
    columns = {}
    weights = pool.values[0] if weights is None else weights
    if ranged.division.quantiles:
        cuts = np.nextafter(weighted_quantile(x, weights, cuts), np.inf)
    names = dict(zip(ranged.division.reported, ranged.levels, strict=True))
    for j, (low, high) in enumerate(pairwise([-np.inf, *cuts, np.inf])):
        within = (x >= low) & (x < high)
        if j != ranged.division.reference and (j in names or weights @ within):
            name = f"{ranged.variable}[T.{names.get(j, f'{low:g} to {high:g}')}]"
            columns[j] = pool.column((source, low, high), name, partial(within.astype, float))
    return columns


def beyond_closed_form(table: Table, models: StudyModels, names: list[str]) -> Iterator[str]:
    """Find the regressions that ``projection='probit'`` does not apply to."""
    full = models.distinct[0]
    advice = "so projection='probit' does not apply. Use projection='exact'"
    if full.link not in (Link.LOGIT, Link.PROBIT):
        yield "projection='probit' is a closed form for the Binomial family only."
        return
    for index, model in enumerate(models.distinct):
        population = models.populations[model.population]
        omitted = _outside(full.index, model.index, population)
        fault = None
        if replace(model, columns=full.columns, population=0, per_sd=()) != full:
            fault = "its link or its design is not the full model's"
        elif foreign := _outside(model.index, full.index, population):
            fault = f"{listing(names[j] for j in foreign)} is not in the full model"
        elif discrete := [j for j in omitted if len(np.unique(population.columns[j])) <= 2]:
            fault = f"it omits {listing(names[j] for j in discrete)}, which is not continuous"
        for name in table.name[models.model == index] if fault else ():
            yield f"{place(name, None, None)}: {fault}, {advice}."


def _outside(columns: Index, span: Index, population: Population) -> list[int]:
    """List the `columns` that are no combination of those in `span`."""
    triangle = population.triangle
    dependent = len(dependent_columns(triangle[:, span], DEPENDENT))
    return [
        j
        for j in columns
        if len(dependent_columns(triangle[:, [*span, j]], DEPENDENT)) == dependent
    ]
