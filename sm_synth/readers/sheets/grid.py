"""The cells of a file, and where among them the table starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.text.cells import Objects, is_figure

ROWS_SEARCHED = 60


@dataclass(frozen=True)
class Expected:
    """What a reader knows of its table's headers.

    Attributes
    ----------
    header : callable
        Says whether a cell could be a header.
    decimal, count : callable
        Say whether the column under a header holds numbers that are not counts, or counts.
    """

    header: Callable[[str], bool]
    decimal: Callable[[str], bool] = lambda header: False
    count: Callable[[str], bool] = lambda header: False


@dataclass(frozen=True)
class Grid:
    """A header, and the columns below it: cells that are ``""`` if empty, or else floats.

    `first_row` is the header's number in the file, `above` the text before it, and `upper` the
    cells of the row just before it. `uncomputed` says that some formula has no stored value.
    """

    header: list[str]
    columns: list[Array]
    first_row: int
    above: list[str]
    notes: list[Note] = field(default_factory=list)
    upper: list[str] = field(default_factory=list)
    uncomputed: bool = False


def padded(rows: Sequence[Sequence[Any]], width: int) -> list[Objects]:
    """Return the columns of rows that may be short."""
    cells = np.full((len(rows), width), "", dtype=object)
    for line, row in zip(cells, rows, strict=True):
        line[: len(row)] = row[:width]
    return list(cells.T)


def find_header(rows: Sequence[Sequence[Any]], expected: Expected) -> tuple[tuple[int, int], int]:
    """Return how much the likeliest header row looks like one, and its position."""
    filled = [[text for cell in row if (text := str(cell).strip())] for row in rows] or [[]]
    known = []
    widest = 0
    for cells in filled:
        known.append(sum(map(expected.header, cells[:200])))
        figures = sum(is_figure(cell) and not expected.header(cell) for cell in cells[:200])
        if figures and len(cells) <= widest:  # data that happen to hold familiar words
            known[-1] = 0
        elif known[-1] and not figures:
            widest = max(widest, len(cells))
        if 2 < known[-1] == len(cells):
            break
    position = known.index(max(known))
    if known[position] < 2:  # one familiar word may be chance, so take the first full row
        width = max(map(len, filled))
        position = next(
            i for i, cells in enumerate(filled) if len(cells) >= max(width - 1, min(width, 2))
        )
    return (known[position], len(filled[position])), position


def texts_above(rows: Sequence[Sequence[Any]]) -> list[str]:
    """Join the cells of each row that has any."""
    return [text for row in rows if (text := " ".join(map(str, row)).strip())]
