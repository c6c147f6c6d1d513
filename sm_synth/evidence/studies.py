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
from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.overview import overview
from sm_synth.evidence.study import Study
from sm_synth.evidence.table import Table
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
        }
        columns = {
            "study": table.name[table.owner],
            "term": np.array(table.labels, dtype=object)[table.term],
            "coef": table.coef,
            **{name: values for name, values in optional.items() if pd.notna(values).any()},
            **_covariance_columns(table),
            **table.extras,
        }
        return pd.DataFrame(columns, copy=True)

    def to_csv(self, path: str | os.PathLike[str] | IO[str] | None = None) -> str | None:
        """Write the table of `to_frame` as UTF-8 CSV, which `read_studies` reads back equal.

        Text that a spreadsheet would run, such as ``=1+1``, gets a leading apostrophe.

        Parameters
        ----------
        path : path or open file, optional

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        frame = self.to_frame()
        for name, column in frame.items():
            if column.dtype.kind == "O":
                frame[name] = [protect(v) if isinstance(v, str) else v for v in column]
        return frame.rename(columns=protect).to_csv(path, index=False)


def _covariance_columns(table: Table) -> dict[str, Any]:
    row, position = np.nonzero(~np.isnan(table.cov))
    if (position == table.position[row]).all():
        return {}
    headers = {key: f"cov[{label}]" for key, label in zip(table.keys, table.labels, strict=True)}
    column = np.array([list(headers).index(key) for key in table.keys])
    wide = np.full((len(table.term), len(headers)), np.nan)
    wide[row, column[table.term[table.start[table.owner[row]] + position]]] = table.cov[
        row, position
    ]
    return dict(zip(headers.values(), wide.T, strict=True))
