"""A sheet's columns by role, read as text or numbers, with every fault kept."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, refuse
from sm_synth.evidence import columns as headers
from sm_synth.numerics.linalg import Array
from sm_synth.readers.printed.joined_cells import split
from sm_synth.readers.sheets.files import Sheet, Source, read_sheet
from sm_synth.readers.sheets.grid import Expected
from sm_synth.text import cells
from sm_synth.text.cells import Objects

_TEXT = (
    "study",
    "term",
    "formula",
    "reference_level",
    "link_function",
    "offset_type",
    "regression_id",
    "keep_label",
    "variable",
    "var1",
    "var2",
)
_COUNTS = ("n", "events", "df", "controls", "person_time")


def open_table(
    source: Source,
    sheet: str | int | None,
    roles: Mapping[str, str],
    columns: Mapping[str, str] | None = None,
) -> Sheet:
    """Read a table whose header has some of `roles`, after renaming by `columns`."""
    renames = headers.renames(columns)
    table = read_sheet(source, sheet, expected_of(roles, renames))
    table.header[:] = headers.renamed(table.header, renames)
    return table


def expected_of(roles: Mapping[str, str], renames: Mapping[str, str]) -> Expected:
    """Describe the headers of a table that has some of `roles`."""
    programs = roles is headers.COEFFICIENT_TABLE

    def recognise(text: str) -> bool:
        known = headers.role(text, roles) or headers.role(text, headers.WEAK) in roles
        loose = programs and headers.loose_role(text)
        return bool(known or loose or text.lower() in renames or headers.joined(text, roles))

    def decimal(text: str) -> bool:
        name = renames.get(text.lower(), text)
        role = headers.role(name, roles)
        return role not in (None, *_TEXT, *_COUNTS, "per") or bool(headers.bracketed("cov", name))

    def count(text: str) -> bool:
        return headers.role(renames.get(text.lower(), text), roles) in _COUNTS

    return Expected(recognise, decimal, count)


class Fields:
    """The columns of `sheet` that have one of `roles`, and the others.

    Parameters
    ----------
    sheet : Sheet
    roles : mapping
    unheaded : str, optional
        The role of a first column that has no header, if no other column has that role.
    claimed : collection of int
        Columns that hold numbers and have no role, whatever their headers.

    Attributes
    ----------
    columns, titles : dict
        By role, the cells and the header.
    others : dict
        By header, the cells of the other columns.
    """

    def __init__(
        self, sheet: Sheet, roles: Mapping[str, str], unheaded: str | None = None, claimed: Any = ()
    ) -> None:
        self.sheet, self.notes = sheet, list(sheet.notes)
        self.columns: dict[str, pd.Series[Any]] = {}
        self.titles: dict[str, str] = {}
        self.others: dict[str, pd.Series[Any]] = {}
        self._faults: list[str] = []
        spare = []
        for position, (name, column) in enumerate(zip(sheet.header, sheet.columns, strict=True)):
            if position in claimed:
                continue
            if joined := headers.joined(name, roles):
                for role, part in split(joined, column).items():
                    self._merge(role, name, part)
            elif role := headers.role(name, roles) or "":
                self._add(role, name, column)
            else:
                spare.append((name, column))
        self._place_all(spare, roles, unheaded)
        refuse(self._faults)
        self._levels_in_headers()
        numeric = [c for role, c in self.columns.items() if role not in _TEXT]
        claimed_columns = [sheet.columns[position] for position in claimed]
        self.style = cells.Style.of([*numeric, *claimed_columns], self.others.values())

    def _place_all(
        self,
        spare: list[tuple[str, pd.Series[Any]]],
        roles: Mapping[str, str],
        unheaded: str | None,
    ) -> None:
        for name, column in spare:
            self._place(name, column, roles, unheaded)

    def _add(self, role: str, name: str, column: pd.Series[Any]) -> None:
        if role in self.columns:
            self._faults.append(
                f"The columns {self.titles[role]!r} and {name!r} both stand for {role!r}. "
                "Remove or rename one, or choose with columns=."
            )
        self.columns[role], self.titles[role] = column, name

    def _merge(self, role: str, name: str, part: pd.Series[Any]) -> None:
        """Add part of a joined column. Two may share a role, if no row fills both."""
        if role in self.columns:
            mine, theirs = (pd.notna(cells.texts(c)) for c in (part, self.columns[role]))
            if not (mine & theirs).any():
                earlier = self.columns.pop(role).to_numpy(dtype=object)
                part = pd.Series(np.where(mine, part.to_numpy(), earlier), dtype=object)
        self._add(role, name, part)

    def _place(
        self, name: str, column: pd.Series[Any], roles: Mapping[str, str], unheaded: str | None
    ) -> None:
        """Let a looser name stand for a role that nothing else has."""
        role = headers.role(name, headers.WEAK) if name else unheaded
        estimated = role == "coef" and not self.columns.keys().isdisjoint(headers.RATIOS)
        empty = not name and pd.isna(cells.texts(column, names=True)).all()
        if role and role in roles and role not in self.columns and not estimated and not empty:
            self._add(role, name, column)
        elif name in self.others:
            self._faults.append(f"There is more than one column {name!r}. Remove or rename one.")
        elif name:
            self.others[name] = column
        elif not empty and self.sheet.from_file:
            self.notes.append("A column with no header is ignored.")

    def _levels_in_headers(self) -> None:
        """Take the level of an interval from headers such as ``min90`` and ``[0.05``."""
        limits = ("ci_lower", "ci_upper")
        levels = {headers.interval_level(self.titles.get(role, "")) for role in limits} - {None}
        if len(levels) > 1:
            named = listing(self.titles[role] for role in limits)
            raise InputError(f"The columns {named} are limits of two different intervals.")
        if levels and "ci_level" not in self.columns:
            self._add("ci_level", "", pd.Series(np.full(len(self), levels.pop())))

    def __len__(self) -> int:
        return len(self.sheet.origin)

    def require(self, *roles: str, advice: str = "") -> None:
        """Refuse a table that lacks one of `roles`, or has no rows."""
        if absent := [role for role in roles if role not in self.columns]:
            found = listing(filter(None, self.sheet.header), 20)
            raise InputError(f"The table has no column {listing(absent)}, only {found}.{advice}")
        if not len(self):
            raise InputError("The table has a header and no rows.")

    def text(self, role: str, names: bool = True) -> Objects:
        """Return a column as text, None where it is empty or absent."""
        if role not in self.columns:
            return np.full(len(self), None, dtype=object)
        texts = cells.texts(self.columns[role], names=names)
        if self.sheet.uncomputed:
            refuse(
                f"Row {row}: under {self.titles.get(role, role)!r}, {cells.UNCOMPUTED_CAUSE}."
                for row in self.sheet.origin[texts == cells.UNCOMPUTED]
            )
        return texts

    def numbers(self, role: str, column: Any = None) -> tuple[Array, dict[int, str]]:
        """Return a role's numbers, or those of `column`, and the cause of each faulty row."""
        column = self.columns.get(role) if column is None else column
        if column is None:
            return np.full(len(self), np.nan), {}
        values, faults = cells.numbers(column, self.style, count=role in _COUNTS)
        title = self.titles.get(role, role)
        return values, {row: f"under {title!r}, {cause}." for row, cause in faults.items()}

    def studies(self) -> Objects:
        """Return each row's study, which a table may write on its first row only."""
        study = self.text("study")
        blank = ~cells.filled(study)
        if not blank.any():
            return study
        # In a DataFrame, a gap among repeated names is likelier a study that was called NA.
        repeated = (study[1:] == study[:-1]) & ~blank[1:]
        if repeated.any() and not self.sheet.from_file:
            return study
        filled = study[np.maximum.accumulate(np.where(blank, 0, np.arange(len(study))))]
        if count := int((blank & pd.notna(filled)).sum()):
            self.notes.append(f"In {counted(count, 'row')} the study is the one named above.")
        return filled
