"""The table's other columns, kept with a fit so that it can be split by any of them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.table import Table, one_value
from sm_synth.numerics.linalg import Mask
from sm_synth.terms.spelling import find, suggestion, unify
from sm_synth.text.cells import objects

#: Gives a record of each column: its ``name``, and its ``values`` by regression or its ``fault``.
StudyColumns: TypeAlias = Callable[[], list[dict[str, Any]]]


def study_columns(table: Table) -> list[dict[str, Any]]:
    """Take each column to one value for each regression, which its study may give once."""
    records = []
    for name in table.extras:
        codes, written = pd.factorize(table.column(name))
        spelled = unify((), [[text] for text in written])
        texts = objects([*map(spelled.get, written), None])[codes]
        source, clashes = one_value(texts, table.owner, len(table))
        study = table.study[table.owner]
        of_study, differing = one_value(texts, study, study.max() + 1)
        of_study[study[differing]] = -1
        source = np.where(source < 0, of_study[table.study], source)
        values = objects([*texts, None])[source].tolist()
        fault = None
        for row in clashes[:1]:
            fault = (
                f"{table.where(row)}: its {name} is {texts[row]!r} here and "
                f"{values[table.owner[row]]!r} elsewhere in one regression."
            )
        records.append({"name": name, "values": None if fault else values, "fault": fault})
    return records


def some_columns(columns: StudyColumns, regressions: Mask) -> list[dict[str, Any]]:
    """Return the columns of some regressions."""
    return [
        column | {"values": column["values"] and list(compress(column["values"], regressions))}
        for column in columns()
    ]


def labels_of(columns: StudyColumns | None, name: object, studies: list[str]) -> pd.Series[Any]:
    """Return each regression's value of one column, as numbers if all are."""
    if columns is None:
        raise InputError(
            "This result was saved by a release that did not keep the table's other columns. Make "
            "the model again from its table."
        )
    by_name = {column["name"]: column for column in columns()}
    if (header := find(str(name), by_name)) is None:
        raise InputError(
            f"{name!r} is not a column of the table. It offers {listing(by_name, 20) or 'none'}."
            f"{suggestion(str(name), by_name)}"
        )
    if fault := by_name[header]["fault"]:
        raise InputError(fault)
    labels = pd.Series(by_name[header]["values"], name=header, dtype=object)
    refuse(
        f"{place(studies[i], None, None)}: its {header} is missing. Fill it in, or give the study "
        "a subgroup of its own."
        for i in np.flatnonzero(labels.isna())
    )
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if numbers.notna().all() and numbers.nunique() == labels.nunique() else labels
