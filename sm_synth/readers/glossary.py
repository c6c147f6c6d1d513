"""Reading a glossary from a mapping, a DataFrame or a file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

import pandas as pd

from sm_synth.design.guard import check_length
from sm_synth.errors import InputError, listing, refuse
from sm_synth.evidence.columns import CellKind, Column, Schema
from sm_synth.notes import Note, introduced
from sm_synth.readers.printed.fields import Fields, open_table
from sm_synth.terms.glossary import Entry, Glossary, phrase_key
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import tidy

GlossaryData: TypeAlias = Mapping[Any, str | None] | pd.DataFrame | str | os.PathLike[str] | IO[Any]

_COLUMNS = Schema(
    [
        Column("printed", CellKind.NAME, headers="phrase"),
        Column("means", CellKind.FORMULA, headers="meaning"),
        Column("study", CellKind.NAME),
    ]
)


def read_glossary(source: Any) -> Glossary:
    """Read ``{phrase: meaning}``, or a table with ``printed``, ``means`` and perhaps ``study``."""
    if source is None:
        return Glossary()
    faults: list[str] = []
    notes: list[Note] = []
    if isinstance(source, Mapping):
        entries = list(_of_mapping(source, faults))
    elif isinstance(source, pd.DataFrame | str | os.PathLike) or hasattr(source, "read"):
        try:
            entries = list(_of_table(source, faults, notes))
        except InputError as error:
            raise InputError(f"In the glossary: {error}") from None
    else:
        raise InputError(
            "glossary is a dict such as {'Total cholesterol': 'tc'}, or a table with the columns "
            f"printed and means, and not a {type(source).__name__}."
        )
    refuse([*faults, *_faults(entries)])
    return Glossary(entries, introduced("In the glossary: ", notes))


def _of_mapping(source: Mapping[Any, Any], faults: list[str]) -> Iterator[Entry]:
    for key, means in source.items():
        study, phrase = key if isinstance(key, tuple) and len(key) == 2 else (None, key)
        if not isinstance(phrase, str) or not phrase.strip():
            faults.append(f"In the glossary, {key!r} is neither a phrase nor (study, phrase).")
            continue
        entry = Entry(tidy(phrase), None, None if study is None else tidy(str(study)))
        if means is None:
            yield entry
        elif isinstance(means, str) and means.strip(" .?"):
            yield entry._replace(means=tidy(means))
        else:
            given = "..." if means is Ellipsis else repr(means)
            faults.append(
                f"{entry.where} has {given} for its meaning. Write that as text, such as 'tc' or "
                "'sbp < 120', or give None for a variable that no rows hold."
            )


def _of_table(source: Any, faults: list[str], notes: list[Note]) -> Iterator[Entry]:
    fields = Fields(open_table(source, None, _COLUMNS), _COLUMNS)
    fields.require("printed", "means")
    notes += fields.notes
    if fields.others:
        statement = f"These columns are not used: {listing(fields.others, 30)}."
        notes.append(Note(statement, code="columns-unused"))
    cells = (fields.text(role) for role in ("printed", "means", "study"))
    for row, phrase, means, study in zip(fields.sheet.origin, *cells, strict=True):
        if phrase is None:
            faults.append(f"In the glossary, row {row} has nothing under printed.")
        elif means is None or fold(means) == "none":
            yield Entry(phrase, None, study, confirmed=means is not None)
        else:
            yield Entry(phrase, means, study)


def _faults(entries: list[Entry]) -> Iterator[str]:
    meanings: dict[object, str | None] = {}
    for entry in entries:
        try:
            check_length(entry.phrase)
            check_length(entry.means or "")
        except InputError as error:
            yield f"In the glossary, {entry.phrase[:60]!r} is refused: {error}"
            continue
        key = phrase_key(entry.phrase), entry.study and fold(entry.study)
        if (first := meanings.setdefault(key, entry.means)) != entry.means:
            yield f"{entry.where} means both {first!r} and {entry.means!r}. Keep one."
