"""A collection of reported regressions."""

from __future__ import annotations

import html
import os
import textwrap
from collections.abc import Iterable, Sequence
from typing import IO, Any, overload

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.columns import RATIOS, is_reserved
from sm_synth.evidence.overview import overview
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Table
from sm_synth.terms.labels import parse_label
from sm_synth.text import cells
from sm_synth.text.cells import objects
from sm_synth.text.escaping import protect


class Studies(Sequence[Study]):
    """A read-only sequence of `Study`, as `read_studies` returns.

    Index it by position, by slice or by a study's name. Printing it shows which study
    reports which term, and what was converted.

    Parameters
    ----------
    studies : iterable of Study
    """

    __slots__ = ("_notes", "_table")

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
        self._notes: tuple[str, ...] = studies._notes if isinstance(studies, Studies) else ()

    @classmethod
    def _of(cls, table: Table, notes: Iterable[str]) -> Studies:
        studies = object.__new__(cls)
        studies._table, studies._notes = table, tuple(notes)
        return studies

    @property
    def notes(self) -> list[str]:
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
            return self._of(self._table.take(np.arange(len(self))[index]), self._notes)
        if not isinstance(index, str):
            return Study._of(self._table.take(np.array([range(len(self))[index]])))
        found = np.flatnonzero(self._table.name == index)
        if len(found) != 1:
            raise KeyError(f"{counted(len(found), 'regression')} named {index!r}")
        return Study._of(self._table.take(found))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Studies):
            return NotImplemented
        return list(self) == list(other)

    def __hash__(self) -> int:
        return hash(tuple(self._table.name))

    def __repr__(self) -> str:
        table, lines = overview(self._table, self._notes)
        width = max(table.width, 78)
        wrapped = (textwrap.fill(line, width, subsequent_indent="    ") for line in lines)
        return "\n".join([table.as_text(), *wrapped])

    def _repr_html_(self) -> str:
        table, lines = overview(self._table, self._notes)
        return table.as_html() + "".join(f"\n<p>{html.escape(line)}</p>" for line in lines)

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table, which `read_studies` reads back equal.

        Returns
        -------
        DataFrame
            One row for each coefficient, with ``coef`` and ``se`` on the coefficient's
            scale. A column that no study fills is left out.
        """
        table = self._table
        logs = np.where(np.abs(table.coef) < 700, table.coef, np.nan)  # exp must be finite
        optional: dict[str, Any] = {
            "se": np.sqrt(table.variance),
            # The ratio stands beside its logarithm to say which kind of ratio that is.
            **{r: np.exp(np.where(table.measure == r, logs, np.nan)) for r in RATIOS},
            "formula": table.formula[table.owner],
            "reference_level": table.reference_level,
            "n": table.nobs[table.owner],
            "events": table.events[table.owner],
            "mse": table.mse[table.owner],
            "link_function": table.link[table.owner],
            "offset_type": table.offset[table.owner],
        }
        columns = {
            "study": table.name[table.owner],
            "term": np.array(table.labels, dtype=object)[table.term],
            "coef": table.coef,
            **{name: values for name, values in optional.items() if pd.notna(values).any()},
            **_covariance_columns(table),
            **_coding_columns(table),
            **_moderator_columns(table),
        }
        return pd.DataFrame(columns, copy=True)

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
        for header, values in _moderator_columns(self._table).items():
            if cells.looks_typed(values):
                frame[header] = [cells.as_text(value) for value in values]
        for name, column in frame.items():
            if column.dtype.kind == "O":
                frame[name] = [protect(v) if isinstance(v, str) else v for v in column]
        return frame.rename(columns=protect).to_csv(path, index=False)


def _covariance_columns(table: Table) -> dict[str, Any]:
    row, position = np.nonzero(~np.isnan(table.cov))
    if (position == table.position[row]).all():
        return {}
    keys = [parse_label(label).key for label in table.labels]
    headers = {key: f"cov[{label}]" for key, label in zip(keys, table.labels, strict=True)}
    column = np.array([list(headers).index(key) for key in keys])
    wide = np.full((len(table.term), len(headers)), np.nan)
    wide[row, column[table.term[table.start[table.owner[row]] + position]]] = table.cov[
        row, position
    ]
    return dict(zip(headers.values(), wide.T, strict=True))


def _coding_columns(table: Table) -> dict[str, Any]:
    names = dict.fromkeys(name for own in table.coding for name, _ in own or ())
    return {
        f"coding[{name}]": objects([dict(own or ()).get(name) for own in table.coding])[table.owner]
        for name in names
    }


def _moderator_columns(table: Table) -> dict[str, Any]:
    """Name and type the other columns so that a reader takes them for what they are."""
    return {
        f"moderator[{name}]" if is_reserved(name) else name: pd.Categorical(values)
        if cells.looks_typed(values)
        else values
        for name, values in table.extras.items()
    }
