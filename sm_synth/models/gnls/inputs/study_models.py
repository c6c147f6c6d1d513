"""Each regression's columns in its own population: ranges cut, and constants dropped."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from sm_synth.errors import InputError, listing, place, refuse, studies_named
from sm_synth.evidence.meaning import Meaning
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import who
from sm_synth.models.gnls.inputs.columns import ModelColumns, Pool
from sm_synth.models.gnls.inputs.populations import Populations
from sm_synth.models.gnls.inputs.ranged_rows import Plain, Ranged
from sm_synth.models.gnls.inputs.regressions import Methods
from sm_synth.models.gnls.problem import COX, StudyModel
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array, Index, Mask, dependent_columns
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.projection.tilting import weighted_quantile

_DEPENDENT = 1e-7
# A common category that a study's own people lack is a slip in its criteria or in its terms.
_RARE = 0.05
# Pounds for kilograms pass this ratio of SDs, and mmol/L for mg/dL its square.
_UNLIKE_SD = 2.0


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
    notes: list[str]


def study_models(
    table: Table,
    plain: Plain,
    meaning: Meaning,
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
    column, where = designs.column[plain.source], people.of_study[table.study]
    columns = [designs.models[pattern].tolist() for pattern in meaning.patterns.pattern]
    notes: list[str] = []
    quantiles: dict[int, list[tuple[int, int]]] = {}
    for i, ranged in plain.ranged.items():
        for own in ranged:
            source, weights = int(column[own.rows[0]]), people.distinct[where[i]].weights
            cut = _categories(own, source, pool, weights)
            column[own.rows] = [cut[j] for j in own.categories.reported]
            if own.categories.quantiles:
                quantiles.setdefault(i, []).append((source, len(own.categories.cuts) + 1))
            if len(cut) > len(own.rows):
                notes.append(
                    f"{place(table.name[i], own.variable, None)}: the ranges that it omits are "
                    "taken as categories of its model."
                )
            columns[i] = [*(j for j in columns[i] if j != source), *cut.values()]
    column[unused] = -1
    # These intercepts follow from how the study sampled, or how long it followed people.
    informative = np.array([DESIGNS[name].shows_baseline for name in methods.design])
    column[(column == 0) & ~informative[table.owner]] = -1
    if (spoilt := (column == 0) & incomplete[table.owner]).any():
        column[spoilt] = -1
        notes.append(
            f"The printed intercept of {who(table, np.bincount(table.owner, spoilt) > 0)} is not "
            "used, since it is for people with 0 in the terms that the reference lacks."
        )

    used = [{0, *full.columns} for _ in people.distinct]
    for own_columns, j in zip(columns, where, strict=True):
        used[j].update(own_columns)
    stacked = pool.stacked()
    populations = [
        Population(stacked, np.array(sorted(own)), weighted.weights, weighted.features)
        for own, weighted in zip(used, people.distinct, strict=True)
    ]
    checker = _Checker(populations, pool.names)
    checker.estimable(None, 0, (0,) * kind_of(full.link).censored + full.columns, full.columns)

    for empty in sorted(_in_empty_categories(column, where[table.owner], populations)):
        notes.append(
            f"{place(table.name[table.owner[empty]], table.labels[table.term[empty]], None)}: "
            "no row that stands for the study is in this category, so its estimate is skipped."
        )
        column[empty] = -1

    unit, estimated = np.ones(len(column)), np.zeros(len(column), dtype=bool)
    for row in np.flatnonzero(plain.per_sd & (column >= 0)):
        i = table.owner[row]
        printed = people.sd.get((table.study[i], column[row]))
        ours = populations[where[i]].spread(column[row])[1]
        unit[row] = printed or ours or 1.0
        if printed and ours and not 1 / _UNLIKE_SD < printed / ours < _UNLIKE_SD:
            cause = (
                f"{table.where(row)}: its SD in characteristics is {printed:g}, and {ours:.3g} in "
                "reference. If the units differ, convert the SD to the reference's; if the study's "
                "people do, give their mean too."
            )
            if not 1 / _UNLIKE_SD**2 < printed / ours < _UNLIKE_SD**2:
                raise InputError(cause)
            notes.append(warn(cause))
        estimated[row] = printed is None
    refuse(
        f"{table.where(row)}: an intercept has no SD."
        for row in np.flatnonzero(plain.per_sd & (column == 0))
    )
    for marked, where_from in (
        (plain.per_sd & ~estimated, "its characteristics"),
        (estimated, "the reference rows that stand for it"),
    ):
        if marked.any():
            named = who(table, np.bincount(table.owner, marked) > 0)
            notes.append(f"An estimate per SD is converted by the SD in {where_from}: {named}.")

    distinct, model = {full: 0}, np.zeros(len(table), dtype=np.intp)
    for i, link in enumerate(methods.link):
        rows = table.rows_of(i)
        kept = checker.estimable(
            table.name[i], where[i], tuple(columns[i]), tuple(column[rows].tolist())
        )
        own_model = StudyModel(
            tuple(j for j in kept if j or link != COX),
            link,
            int(where[i]),
            methods.design[i],
            float(methods.events[i]) if methods.events[i] > 0 else None,
            bool(methods.offset[i]),
            tuple(column[rows][estimated[rows]].tolist()),
            tuple(quantiles.get(i, ())),
        )
        model[i] = distinct.setdefault(own_model, len(distinct))
    refuse(checker.faults)
    notes += [
        f"{listing(names)} does not vary among the people of {studies_named(studies)}, and drops "
        "from the model there."
        for names, studies in checker.dropped.items()
    ]
    return StudyModels(populations, list(distinct), model, column, unit, notes)


def _in_empty_categories(
    column: Index, where: Index, populations: list[Population]
) -> Iterator[int]:
    """Find the rows whose indicator is rare in the reference, and 0 in their study's population."""
    for j, population in set(zip(column.tolist(), where.tolist(), strict=True)):
        if j > 0 and not populations[population].triangle[:, j].any():
            x = populations[0].columns[j]
            if np.isin(x, (0, 1)).all() and x.mean() < _RARE:
                yield from np.flatnonzero((column == j) & (where == population)).tolist()


def _categories(own: Ranged, source: int, pool: Pool, weights: Array | None) -> dict[int, int]:
    """Return each category's column, but for the reference and any empty unprinted one."""
    x, cuts, found = pool.values[source], np.array(own.categories.cuts), {}
    weights = pool.values[0] if weights is None else weights
    if own.categories.quantiles:
        cuts = np.nextafter(weighted_quantile(x, weights, cuts), np.inf)
    names = dict(zip(own.categories.reported, own.levels, strict=True))
    for j, (low, high) in enumerate(pairwise([-np.inf, *cuts, np.inf])):
        within = (x >= low) & (x < high)
        if j != own.categories.reference and (j in names or weights @ within):
            name = f"{own.variable}[T.{names.get(j, f'{low:g} to {high:g}')}]"
            found[j] = pool.column((source, low, high), name, partial(within.astype, float))
    return found


class _Checker:
    """Finds the columns that are constant in a population, or combinations of others."""

    def __init__(self, populations: list[Population], names: list[str]) -> None:
        self._populations, self._names = populations, names
        self._found: dict[object, list[int]] = {}
        self.faults: list[str] = []
        self.dropped: dict[tuple[str, ...], dict[str, None]] = {}

    def estimable(
        self, study: str | None, population: int, columns: tuple[int, ...], printed: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Drop such a column if the study did not print it. None is the full model's `study`."""
        if (key := (population, columns, printed)) not in self._found:
            order = sorted(columns, key=lambda j: (j != 0, j not in printed))
            reduced = self._populations[population].triangle[:, order]
            self._found[key] = [order[j] for j in dependent_columns(reduced, _DEPENDENT)]
        if not (redundant := self._found[key]):
            return columns
        if wrong := [j for j in redundant if j in printed]:
            among = "the reference rows that are eligible" if population else "reference"
            self.faults.append(
                f"{place(study, None, None) or 'The full model'}: the term "
                f"{listing(self._names[j] for j in wrong)} is constant in {among}, or a "
                "combination of the model's other terms there."
            )
        self.dropped.setdefault(tuple(self._names[j] for j in redundant), {})[str(study)] = None
        return tuple(j for j in columns if j not in redundant)


def beyond_closed_form(table: Table, models: StudyModels, names: list[str]) -> Iterator[str]:
    """Find the regressions that ``projection='probit'`` does not apply to."""
    full, advice = (
        models.distinct[0],
        "so projection='probit' does not apply. Use projection='exact'",
    )
    if full.link not in ("logit", "probit"):
        yield "projection='probit' is a closed form for the Binomial family only."
        return
    for index, model in enumerate(models.distinct):
        population, fault = models.populations[model.population], None

        def outside(columns: Index, span: Index, own: Population = population) -> list[int]:
            rank = len(dependent_columns(own.triangle[:, span], _DEPENDENT))
            return [
                j
                for j in columns
                if len(dependent_columns(own.triangle[:, [*span, j]], _DEPENDENT)) == rank
            ]

        omitted = outside(full.index, model.index)
        if replace(model, columns=full.columns, population=0, per_sd=()) != full:
            fault = "its link or its design is not the full model's"
        elif foreign := outside(model.index, full.index):
            fault = f"{listing(names[j] for j in foreign)} is not in the full model"
        elif discrete := [j for j in omitted if len(np.unique(population.columns[j])) <= 2]:
            fault = f"it omits {listing(names[j] for j in discrete)}, which is not continuous"
        for name in table.name[models.model == index] if fault else ():
            yield f"{place(name, None, None)}: {fault}, {advice}."
