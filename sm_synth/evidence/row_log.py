"""The rows of a table by name, and what has been found wrong or doubtful in them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sm_synth.errors import place
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Index, Mask, Position
from sm_synth.text.cells import Objects

_ROWS_NAMED = 5


class RowLog:
    """Faults refuse a table, doubts are warned of, and notes say what was assumed.

    Parameters
    ----------
    study, written : ndarray, (n,)
        Each row's study and term, or None.
    origin : ndarray, (n,)
    """

    def __init__(self, study: Objects, written: Objects, origin: Objects) -> None:
        self.study, self.written, self.origin = study, written, origin
        self.faults: list[str] = []
        self.doubts: list[Note] = []
        self.notes: list[Note] = []
        self.faulty: Mask = np.zeros(len(study), dtype=bool)

    def where(self, row: Position) -> str:
        """Name a row's study, term and origin."""
        return place(self.study[row], self.written[row], self.origin[row])

    def some(self, rows: Sequence[Position] | Index) -> str:
        """Name the first few of `rows`."""
        named = "; ".join(map(self.where, rows[:_ROWS_NAMED]))
        return f"{named}; and more" if len(rows) > _ROWS_NAMED else named

    def about(self, row: Position) -> dict[str, Any]:
        """Return the keywords of a note on one row."""
        return {"study": self.study[row], "term": self.written[row]}

    def doubt(self, row: Position, cause: str, *, code: str, advice: str = "") -> None:
        """Record what is doubtful in a row."""
        statement = f"{self.where(row)}: {cause}"
        self.doubts.append(Caution(statement, code=code, advice=advice, **self.about(row)))

    def fault(self, row: Position, cause: str) -> None:
        """Record what is wrong with a row."""
        self.faulty[row] = True
        self.faults.append(f"{self.where(row)}: {cause}")
