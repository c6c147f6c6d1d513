"""The rows that print ``NS``, or a bound such as ``p > 0.1``, in place of an estimate."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

import numpy as np

from sm_synth.errors import counted
from sm_synth.evidence.checks import CHECK_PAPER
from sm_synth.evidence.columns import ESTIMATES, PRECISION
from sm_synth.evidence.draft import Draft
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.readers.printed.fields import Fields
from sm_synth.text import cells

_USUAL_LEVEL = 0.05
_NOT_SIGNIFICANT = re.compile(
    r"(?:p ?= ?)?(?P<word>n\.? ?s\.?|no[tn][ -]?significant)"
    r"|(?P<p>p ?)?(?:>=?|\u2265) ?(?P<level>.+)",
    re.IGNORECASE,
)
#: The columns that give such a row its standard error, with the power that makes a variance.
_ERRORS = {"se": 2, "robust_se": 2, "var": 1}


def level_in(text: str, under_p: bool = False) -> float | None:
    """Return the level that a cell says p is above: NaN for ``NS``, and None for any other cell.

    Unless it stands `under_p`, a bound must name p, since ``>10`` may be said of a ratio.
    """
    match = _NOT_SIGNIFICANT.fullmatch(text[:60].strip("()[]" + cells.STARS))
    if match is None or match["word"]:
        return match and np.nan
    numeral = cells.Numeral.of(match["level"])
    return numeral.value() if numeral and (under_p or match["p"]) else None


def all_unprinted(line: Iterable[object]) -> bool:
    """Say whether a row or a column holds such cells alone. Among words, NS may be a name."""
    texts = {cells.tidy(str(cell)) for cell in line if isinstance(cell, str)}
    levels = [level_in(text) for text in texts if not cells.not_reported(text)]
    return bool(levels) and None not in levels


def holds_estimates(line: Collection[object]) -> bool:
    """Say whether a row or a column has a figure, or is not significant throughout."""
    return any(map(cells.is_figure, line)) or all_unprinted(line)


class UnprintedCells:
    """Gathers those cells column by column, and then settles their rows."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._levels: dict[int, list[float]] = {}
        self._below: list[int] = []

    def take(self, role: str, causes: dict[int, str], bounded: Mask) -> None:
        """Take them from the `causes` of a column's unread cells, or from the `bounded` p."""
        rows = [*causes, *(np.flatnonzero(bounded).tolist() if role == "p" else ())]
        if not rows or role not in (*ESTIMATES, *PRECISION):
            return
        for row, text in zip(rows, self._fields.text(role)[rows], strict=True):
            if (level := level_in(text, role == "p")) is None:
                if row not in causes:
                    self._below.append(row)
            elif role in (*ESTIMATES, "p") or row in self._levels:
                self._levels.setdefault(row, []).append(level)
                causes.pop(row, None)
                bounded[row] |= role == "p"

    def settle(self, draft: Draft, numbers: dict[str, Array], estimated: Mask) -> Array:
        """Give `draft` the bound of each such row that has no estimate, and return its variance.

        Their standard errors and p leave `numbers`, which then say nothing of these rows.
        """
        variance = np.full(len(estimated), np.nan)
        rows = [row for row in self._levels if not estimated[row] and not draft.reference[row]]
        if not rows:
            return variance
        stated = np.array([np.fmax.reduce(self._levels[row]) for row in rows])
        draft.p_above[rows] = np.nan_to_num(stated, nan=_USUAL_LEVEL)
        exact = numbers.get("p", variance)
        for row in rows:
            level = draft.p_above[row]
            if not 0 < level < 1:
                draft.fault(row, f"p is above {level:g}, which must lie between 0 and 1.")
            elif exact[row] < level or row in self._below:
                cause = f"it is marked as not significant at {level:g}, but its p says otherwise."
                draft.fault(row, f"{cause} {CHECK_PAPER} For another level, write p > 0.01.")
        if with_p := [row for row in rows if exact[row] > 0]:
            statement = f"With no estimate, an exact p is not used. {draft.some(with_p)}."
            draft.notes.append(Note(statement, code="cell-not-used"))
        for role in _ERRORS.keys() & numbers.keys():
            given = numbers[role][rows]
            variance[rows] = np.fmax(variance[rows], np.sign(given) * abs(given) ** _ERRORS[role])
        for role in {*_ERRORS, "p"} & numbers.keys():
            numbers[role][rows] = np.nan
        if assumed := int(np.isnan(stated).sum()):
            draft.notes.append(
                Note(
                    f"In {counted(assumed, 'row')} with no estimate, NS is taken to mean a "
                    f"two-sided p above {_USUAL_LEVEL}.",
                    code="level-assumed",
                    advice="For another level, write p > 0.1. For 'not stated', write NR.",
                    in_methods=True,
                )
            )
        return variance
