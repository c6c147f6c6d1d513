"""Which regressions belong together: the models of a study, and the studies of a group."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import STUDY
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.checks import checked
from sm_synth.evidence.headers import carried
from sm_synth.evidence.table import Table, one_value
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.spelling import find, fold, suggestion, unify
from sm_synth.text.cells import Objects, objects

MODEL = "model"


@dataclass(frozen=True)
class Hierarchy:
    """The levels of ``k`` regressions that are not all independent.

    Attributes
    ----------
    names : list of str
        Outermost first: any groups, the study, and the model if a study has several.
    units : ndarray, (levels, k)
        Each regression's unit at each level.
    cluster_level : int
        The level whose units are independent: the outermost that has more than one.
    clusters : list of str, (k,)
        The name of each regression's unit at that level.
    model_corr : float
    loading : ndarray, (k, q, r)
        The part of each model's sampling error that its study's other models share.
    """

    names: list[str]
    units: Index
    cluster_level: int
    clusters: list[str]
    model_corr: float
    loading: Array

    def subset(self, regressions: Mask, columns: Index) -> Hierarchy:
        """Keep some regressions and columns."""
        return replace(
            self,
            units=np.array([pd.factorize(unit)[0] for unit in self.units[:, regressions]]),
            clusters=[self.clusters[i] for i in np.flatnonzero(regressions)],
            loading=self.loading[regressions][:, columns],
        )


def several_models(table: Table) -> bool:
    """Say whether any study has more than one regression."""
    return bool(table.study.max() + 1 < len(table))


def hierarchy_of(
    table: Table, groups: object, model_corr: float, loading: Array
) -> tuple[Hierarchy | None, list[Note]]:
    """Return the levels, or None if each regression is a study on its own, and notes."""
    names = _headers(table, groups)
    notes: list[Note] = []
    if not names and not several_models(table):
        return None, notes
    labels = []
    units = [np.zeros(len(table), dtype=np.intp)]
    for header in names:
        group, respelled = _group_of(table, header)
        if respelled:
            statement = f"{listing(respelled)}: read as another spelling of a {header}."
            notes.append(Note(statement, code="group-respelled"))
        # Centre 1 of one country is not centre 1 of another.
        units.append(pd.factorize(units[-1] * len(table) + pd.factorize(group)[0])[0])
        labels.append(group)
    names.append(STUDY)
    units = [*units[1:], table.study]
    labels.append(table.name)
    level = next((j for j, unit in enumerate(units) if unit.any()), len(units) - 1)
    _check_order(names, units, labels)
    if several_models(table):
        names.append(MODEL)
        units.append(np.arange(len(table)))
    return Hierarchy(names, np.array(units), level, list(labels[level]), model_corr, loading), notes


def _headers(table: Table, groups: object) -> list[str]:
    """Find the columns that `groups` names."""
    asked = [] if groups is None else [groups] if isinstance(groups, str) else groups
    if not isinstance(asked, Sequence) or not all(isinstance(name, str) for name in asked):
        raise InputError(
            "groups names a column of the table, or a list of them from the outermost in, as in "
            "groups=['country', 'hospital']."
        )
    headers = []
    for name in asked:
        if level := find(name, (STUDY, MODEL)):
            raise InputError(
                f"groups names the levels above the study. The {level} is a level without being "
                f"named: leave {name!r} out."
            )
        if (header := find(name, table.extras)) is None:
            raise InputError(
                f"groups names {name!r}, which is not a column of the table. It offers "
                f"{listing(table.extras, 20) or 'none'}.{suggestion(name, table.extras)}"
            )
        if header in headers:
            raise InputError(f"groups names {header!r} twice.")
        headers.append(header)
    return headers


def _group_of(table: Table, header: str) -> tuple[Objects, list[str]]:
    """Return each regression's group, which its study may give once, and any odd spellings."""
    codes, written = pd.factorize(table.column(header))
    spelled = unify((), [[text] for text in written])
    values = objects([*map(spelled.get, written), None])[codes]
    study = table.study[table.owner]
    source, clashes = one_value(values, study, study.max() + 1)
    faults = [
        f"{table.where(row)}: its {header} is {values[row]!r} here and "
        f"{values[source[study[row]]]!r} elsewhere, but a study lies in one group. If these are "
        "separate samples, name the studies apart."
        for row in clashes[np.unique(study[clashes], return_index=True)[1]]
    ]
    first = np.unique(table.study, return_index=True)[1]
    faults += [
        f"{place(table.name[i], None, table.origin[table.start[i]])}: its {header} is missing. "
        "Fill it in, or give the study a group of its own."
        for i in first[source < 0]
    ]
    refuse(faults)
    return values[source[table.study]], [text for text in written if spelled[text] != text]


def _check_order(names: list[str], units: list[Index], labels: list[Objects]) -> None:
    """Refuse groups that are listed from the inside out, which would lose the outer level."""
    for j in range(1, len(names) - 1):
        if units[j].max() == units[j - 1].max() >= len(set(labels[j])) > 1:
            raise InputError(
                f"Each {names[j - 1]} lies in one {names[j]}, and groups lists the outermost "
                f"first. Put {names[j]!r} before {names[j - 1]!r}."
            )


def as_one_model(table: Table, moderators: Iterable[str]) -> Table | None:
    """Join each study's regressions, if a ``model`` column only labels its different terms.

    Returns None where they differ in more than that label, or in one of `moderators`.
    """
    if not several_models(table) or carried(MODEL, table.extras) is None:
        return None
    rows = table.take(np.argsort(table.study, kind="stable"))
    study = rows.study[rows.owner]
    k = rows.study.max() + 1
    term = pd.factorize(objects([fold(label) for label in rows.labels]))[0][rows.term]
    first = np.unique(rows.study, return_index=True)[1]
    headers = {find(name, rows.extras) for name in moderators}
    if pd.Index(study * len(rows.labels) + term).has_duplicates or any(
        len(one_value(rows.extras[header], study, k)[1]) for header in headers if header
    ):
        return None
    joined: dict[str, Any] = {}
    for name in ("name", "formula", "nobs", "events", "mse", "link", "offset", "coding"):
        source, clashes = one_value(values := getattr(rows, name), rows.study, k)
        if len(clashes):
            return None
        joined[name] = values[np.where(source < 0, first, source)]
    size = np.bincount(study)
    cov = np.full((len(study), size.max()), np.nan)
    row, position = np.nonzero(~np.isnan(rows.cov))
    shift = rows.start - rows.start[first[rows.study]]
    cov[row, shift[rows.owner[row]] + position] = rows.cov[row, position]
    whole, faults = checked(replace(rows, **joined, size=size, cov=cov))
    return None if faults else whole  # one model's formula may not hold the terms of another
