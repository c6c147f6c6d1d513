"""A collection of reported regressions."""

from __future__ import annotations

import html
import os
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import IO, overload

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.overview import overview
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Table
from sm_synth.evidence.writing import frame_of, moderator_columns
from sm_synth.notes import Note
from sm_synth.text import cells
from sm_synth.text.escaping import protect


def _still_true(notes: Iterable[Note], table: Table) -> tuple[Note, ...]:
    """Leave out repeated notes, and those on one study that `table` does not hold."""
    held = {None, *table.name}  # None: on no one study
    return tuple(note for note in dict.fromkeys(notes) if note.study in held)


class Studies(Sequence[Study]):
    """A read-only sequence of `Study`, as `read_studies` returns.

    Index it by position, by slice or by a study's name. Printing it shows which study
    reports which term, what was converted, and what each column was taken for.

    Parameters
    ----------
    studies : iterable of Study
    """

    __slots__ = ("_notes", "_roles", "_table")

    def __init__(self, studies: Iterable[Study]) -> None:
        items = list(studies) if isinstance(studies, Iterable) else [studies]
        if strangers := {type(item).__name__ for item in items if not isinstance(item, Study)}:
            raise InputError(
                f"A list of studies holds Study objects, not {listing(sorted(strangers))}. "
                "Use Study.from_results for a fitted model, and read_studies for a table."
            )
        if not items:
            raise InputError("There are no studies.")
        self._table = Table.stack([study._table for study in items])
        # The studies of one table share one tuple, which is read once.
        sources = {id(study._notes): study._notes for study in items}
        self._notes = _still_true(chain(*sources.values()), self._table)
        self._roles: Mapping[str, str] = studies._roles if isinstance(studies, Studies) else {}

    @classmethod
    def _of(
        cls, table: Table, notes: Iterable[Note], roles: Mapping[str, str] | None = None
    ) -> Studies:
        studies = object.__new__(cls)
        studies._table = table
        studies._notes = tuple(notes)
        studies._roles = roles or {}
        return studies

    @property
    def notes(self) -> list[Note]:
        """What was converted, skipped or doubted in reading the table."""
        return list(self._notes)

    def __len__(self) -> int:
        return len(self._table)

    @overload
    def __getitem__(self, index: int | str) -> Study: ...

    @overload
    def __getitem__(self, index: slice) -> Studies: ...

    def __getitem__(self, index: int | str | slice) -> Study | Studies:
        if isinstance(index, slice):
            table = self._table.take(np.arange(len(self))[index])
            return self._of(table, _still_true(self._notes, table), self._roles)
        if not isinstance(index, str):
            return Study._of(self._table.take(np.array([range(len(self))[index]])), self._notes)
        positions = np.flatnonzero(self._table.name == index)
        if len(positions) != 1:
            raise KeyError(f"{counted(len(positions), 'regression')} named {index!r}")
        return Study._of(self._table.take(positions), self._notes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Studies):
            return NotImplemented
        return list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self._table.name))

    def __repr__(self) -> str:
        table, lines = overview(self._table, self._notes, self._roles)
        width = max(table.width, 78)
        wrapped = (textwrap.fill(line, width, subsequent_indent="    ") for line in lines)
        return "\n".join([table.as_text(), *wrapped])

    def _repr_html_(self) -> str:
        table, lines = overview(self._table, self._notes, self._roles)
        return table.as_html() + "".join(f"\n<p>{html.escape(line)}</p>" for line in lines)

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table, which `read_studies` reads back equal.

        Returns
        -------
        DataFrame
            One row for each coefficient, with ``coef`` and ``se`` on the coefficient's
            scale. A column that no study fills is left out. The categories of a ``range`` or
            a ``dose`` come with their own counts, and with their reference row.

        Notes
        -----
        It reads back to nine digits. ``rounding`` is added for a study with several regressions,
        ``regression_id`` where nothing else tells two apart, and ``keep_label`` for a label such as
        ``age per 10 years`` that a `Study` keeps. A rate or prevalence ratio stands under ``rr``,
        beside its ``measure``. A moderator with the name of one of the table's own columns is
        written as ``moderator[CI]``, and text such as ``007`` as ``'007``.
        """
        return frame_of(self._table)

    def to_csv(self, path: str | os.PathLike[str] | IO[str] | None = None) -> str | None:
        """Write the table of `to_frame` as UTF-8 CSV, which `read_studies` reads back equal.

        Text that a spreadsheet would run, such as ``=1+1``, gets a leading apostrophe, and so
        does a moderator such as ``007`` that would be read as a number.

        Parameters
        ----------
        path : path or open file, optional

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        frame = self.to_frame()
        for header, values in moderator_columns(self._table).items():
            if isinstance(values, pd.Categorical) and cells.looks_typed(values):
                frame[header] = [cells.as_text(value) for value in frame[header]]
        for name, column in frame.items():
            if column.dtype.kind == "O":
                frame[name] = [protect(v) if isinstance(v, str) else v for v in column]
        return frame.rename(columns=protect).to_csv(path, index=False)
