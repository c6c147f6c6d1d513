"""A sheet's columns by role, read as text or numbers, with every fault kept."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, refuse
from sm_synth.evidence import headers
from sm_synth.evidence.columns import RATIO_COLUMNS, CellKind, Schema
from sm_synth.notes import Note, Routine
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.printed.joined_cells import split
from sm_synth.readers.sheets.files import Sheet, Source, read_sheet
from sm_synth.readers.sheets.grid import Expected
from sm_synth.text import cells
from sm_synth.text.cells import Objects

Self = TypeVar("Self", bound="Fields")
_WITH_NUMBERS = (CellKind.NUMBER, CellKind.COUNT, CellKind.AMOUNT, CellKind.RANGE)


def open_table(source: Source, sheet: str | int | None, schema: Schema) -> Sheet:
    """Read a table whose header has some of a schema's columns."""
    return read_sheet(source, sheet, expected_of(schema, {}))


def expected_of(schema: Schema, renames: Mapping[str, str]) -> Expected:
    """Describe the headers of a table that has some of a schema's columns."""

    def recognise(text: str) -> bool:
        known = headers.weak_role(text, schema) or headers.loose_role(text, schema)
        return bool(known or text.lower() in renames or headers.joined(text, schema))

    def grammar(text: str) -> CellKind | None:
        name = renames.get(text.lower(), text)
        if headers.bracketed("cov", name):
            return CellKind.NUMBER
        return schema[role].kind if (role := headers.role(name, schema)) else None

    return Expected(
        recognise,
        lambda text: grammar(text) == CellKind.NUMBER,
        lambda text: grammar(text) == CellKind.COUNT,
    )


class Origin(NamedTuple):
    """The position of a column in its sheet, and how its cells split if they join figures."""

    position: int
    joined: headers.Joined | None = None


class Fields:
    """The columns of `sheet` that have a role in `schema`, and the others.

    Parameters
    ----------
    sheet : Sheet
    schema : Schema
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
        self,
        sheet: Sheet,
        schema: Schema,
        unheaded: str | None = None,
        claimed: Collection[int] = (),
    ) -> None:
        self.sheet, self.schema = sheet, schema
        self.notes: list[Note] = list(sheet.notes)
        self.columns: dict[str, pd.Series[Any]] = {}
        self.titles: dict[str, str] = {}
        self.others: dict[str, pd.Series[Any]] = {}
        self._origins: dict[str, list[Origin]] = {}
        self._faults: list[str] = []
        spare = []
        for position, name in enumerate(sheet.header):
            if position in claimed or name == headers.IGNORED:
                continue
            if joined := headers.joined(name, schema):
                if joined.leading in RATIO_COLUMNS and not headers.role(
                    headers.before_brackets(name)
                ):
                    spare.append(position)  # a ratio under a loose name
                else:
                    self._add_joined(position, joined)
            elif role := headers.role(name, schema):
                self._add(role, position)
            else:
                spare.append(position)
        self._place(spare, unheaded)
        refuse(self._faults)
        self._level_from_headers()
        numeric = [c for role, c in self.columns.items() if schema[role].kind in _WITH_NUMBERS]
        numeric += [sheet.columns[position] for position in claimed]
        self.style = cells.Style.of(numeric, self.others.values())

    def _add(self, role: str, position: int) -> None:
        self._put(role, Origin(position), self.sheet.columns[position])

    def _put(self, role: str, origin: Origin, column: pd.Series[Any]) -> None:
        name = self.sheet.header[origin.position]
        if role in self.columns:
            self._faults.append(
                f"The columns {self.titles[role]!r} and {name!r} both stand for {role!r}. "
                "Remove or rename one, or choose with columns=."
            )
        self.columns[role], self.titles[role] = column, name
        self._origins.setdefault(role, []).append(origin)

    def _add_joined(self, position: int, joined: headers.Joined) -> None:
        """Add the parts of a joined column. Two may share a role, if no row fills both."""
        column = self.sheet.columns[position]
        texts = (cell.strip() for cell in cells.distinct(column)[1] if isinstance(cell, str))
        if any("p" in text.lower() and headers.without_p(text) != text for text in texts):
            statement = f"Under {self.sheet.header[position]!r}, the p in a cell is not used."
            self.notes.append(Routine(statement, code="cell-not-used"))
        for role, part in split(joined, column).items():
            if role in self.columns and not (_filled(part) & _filled(self.columns[role])).any():
                part = _either(self.columns.pop(role), part)
            self._put(role, Origin(position, joined), part)

    def _place(self, spare: list[int], unheaded: str | None) -> None:
        """Give a first column with no header its role, and keep the rest."""
        for position in spare:
            name, column = self.sheet.header[position], self.sheet.columns[position]
            empty = not name and pd.isna(cells.texts(column, names=True)).all()
            if not name and unheaded and unheaded not in self.columns and not empty:
                self._add(unheaded, position)
            elif name in self.others:
                self._faults.append(
                    f"There is more than one column {name!r}. Remove or rename one."
                )
            elif name:
                self.others[name] = column
            elif not empty and self.sheet.from_file:
                self.notes.append(
                    Routine("A column with no header is ignored.", code="column-without-header")
                )

    def _level_from_headers(self) -> None:
        """Take the level of an interval from headers such as ``min90`` and ``[0.05``."""
        limits = ("ci_lower", "ci_upper")
        levels = {headers.interval_level(self.titles.get(role, "")) for role in limits} - {None}
        if len(levels) > 1:
            named = listing(self.titles[role] for role in limits)
            raise InputError(f"The columns {named} are limits of two different intervals.")
        if levels and "ci_level" not in self.columns:
            self.columns["ci_level"] = pd.Series(np.full(len(self), levels.pop()))
            self.titles["ci_level"] = ""

    def on(self: Self, sheet: Sheet) -> Self:
        """Apply what was decided here to other rows under the same header."""
        other = copy.copy(self)
        other.sheet = sheet
        other.columns = {}
        for role, origins in self._origins.items():
            for position, joined in origins:
                part = sheet.columns[position]
                part = split(joined, part)[role] if joined else part
                earlier = other.columns.get(role)
                other.columns[role] = part if earlier is None else _either(earlier, part)
        columns = dict(zip(sheet.header, sheet.columns, strict=True))
        other.others = {name: columns[name] for name in self.others if name in columns}
        other._level_from_headers()
        return other

    def of_rows(self: Self, rows: Index) -> Self:
        """Keep some rows, with each one's study written out."""
        columns = self.columns | {"study": pd.Series(self.studies(), dtype=object)}
        other = copy.copy(self)
        other.sheet = self.sheet.rows(rows)
        other.columns = {role: _taken(column, rows) for role, column in columns.items()}
        other.others = {name: _taken(column, rows) for name, column in self.others.items()}
        return other

    def release(self, roles: Iterable[str]) -> None:
        """Put the columns of some roles among the others."""
        for role in roles:
            if role in self.columns:
                self.others[self.titles.pop(role)] = self.columns.pop(role)
                del self._origins[role]

    def __len__(self) -> int:
        return len(self.sheet.origin)

    def _renaming(self, role: str) -> str:
        """Offer for a role the first unused column, and one of words if it is a name."""
        spare = [name for name in self.others if name and not headers.meaningful(name)]
        wants_numbers = self.schema[role].numeric
        spare.sort(key=lambda name: (self.others[name].dtype.kind in "fiu") != wants_numbers)
        if not spare:
            return ""
        return f" If {spare[0]!r} is that, pass columns={{{spare[0]!r}: {role!r}}}."

    def require(self, *roles: str, advice: str = "", renamable: bool = False) -> None:
        """Refuse a table that lacks one of `roles`, or has no rows.

        `renamable` says that its reader takes ``columns=``.
        """
        if absent := [role for role in roles if role not in self.columns]:
            present = listing(filter(None, self.sheet.header), 20)
            cause = f"The table has no column {listing(absent)}, only {present}."
            renaming = self._renaming(absent[0]) if renamable else ""
            raise InputError(f"{cause}{renaming}{advice}")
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

    def unknown(self, role: str) -> Mask:
        """Mark the cells that say ``NR`` or the like."""
        if role not in self.columns or self.columns[role].dtype.kind != "O":
            return np.zeros(len(self), dtype=bool)
        codes, distinct = cells.distinct(self.columns[role])
        return np.array([cells.is_unknown(str(text).strip()) for text in distinct])[codes]

    def typed(self, header: str) -> Any:
        """Return one of the other columns as what it holds. Words that models read stay words."""
        column = self.others[header]
        values = cells.typed(column, self.style, self.sheet.from_file)
        if column.dtype.kind == "O" and pd.isna(values).all():
            carried = (
                name
                for name, declared in self.schema.items()
                if declared.carried and not declared.numeric
            )
            if any(headers.carried(name, {header: column}, self.schema) for name in carried):
                return pd.Series(cells.texts(column, names=True), dtype=object).array
        return values

    def numbers(self, role: str, column: Any = None) -> tuple[Array, dict[int, str]]:
        """Return a role's numbers, or those of `column`, and the cause of each faulty row."""
        column = self.columns.get(role) if column is None else column
        if column is None:
            return np.full(len(self), np.nan), {}
        count = role in self.schema and self.schema[role].kind == CellKind.COUNT
        values, faults = cells.numbers(column, self.style, count=count)
        title = self.titles.get(role, role)
        if faults and any(origin.joined for origin in self._origins.get(role, ())):
            for row, text in zip(faults, cells.texts(column.iloc[list(faults)]), strict=True):
                if "(" in text or "[" in text:
                    faults[row] = (
                        f"the brackets of {text[:60]!r} cannot be read as that header says. "
                        "Keep just its figures, as in '1.8 (1.2 to 2.6)' or '0.5 (0.1)'"
                    )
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
            self.notes.append(
                Routine(
                    f"In {counted(count, 'row')} the study is the one named above.",
                    code="study-from-above",
                )
            )
        return filled


def _taken(column: pd.Series[Any], rows: Index) -> pd.Series[Any]:
    return column.iloc[rows].reset_index(drop=True)


def _filled(column: pd.Series[Any]) -> Any:
    return pd.notna(cells.texts(column))


def _either(earlier: pd.Series[Any], later: pd.Series[Any]) -> pd.Series[Any]:
    values = np.where(_filled(later), later.to_numpy(object), earlier.to_numpy(object))
    return pd.Series(values, dtype=object)
