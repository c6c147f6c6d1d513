"""The units that each estimate is for, from the column ``per`` or from its label."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError
from sm_synth.evidence.row_log import RowLog
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.levels import is_step
from sm_synth.terms.spelling import find
from sm_synth.text import cells
from sm_synth.text.amounts import Amount, amount, same_unit
from sm_synth.text.cells import Objects, Style, no_texts

# Any other label with "per" in it is a name, and so a term of its own.
_UNIT = r"(?:[ -]?(?!.*\b(?:s\.?d|iqr|standard|fold|log|percent|per)\w*)[^\W\d][^\d%()]*)?"
_PER_IN_TERM = re.compile(rf"(.+?),? [(\[]?per (\d[\d.,]*{_UNIT})[)\]]?", re.IGNORECASE)
# GNLS itself reads a name such as "sbp per 1 SD".
_UNREAD = re.compile(
    r"(.{1,200}?),? [(\[]?per (?!.*\b(?:s\.?d|standard))(?:\d|\w+ (?:de|in)crease)", re.IGNORECASE
)
_MOST_UNITS = 20


def split_per(text: str) -> tuple[str, str] | None:
    """Split ``age per 10 years`` into the term and the amount."""
    found = _PER_IN_TERM.fullmatch(text) if "per " in text.lower() and len(text) < 200 else None
    if found is None or any(found[1].count(a) > found[1].count(b) for a, b in ("()", "[]")):
        return None
    return found[1], found[2]


class Units(RowLog):
    """Rows with their units.

    Attributes
    ----------
    per : ndarray, (n,)
        The units that each estimate is for, or NaN.
    per_sd, per_level : ndarray of bool, (n,)
        Whether those units are standard deviations, or steps along ordered levels.
    per_label, amount : ndarray, (n,)
        As in `Table`.
    """

    def __init__(self, study: Objects, written: Objects, origin: Objects) -> None:
        super().__init__(study, written, origin)
        self.per: Array = np.full(len(study), np.nan)
        self.per_sd: Mask = np.zeros(len(study), dtype=bool)
        self.per_level: Mask = self.per_sd.copy()
        self.per_label, self.amount = no_texts(len(study)), no_texts(len(study))
        self._named: list[tuple[Index, str, Amount]] = []

    def read_per(self, column: pd.Series[Any], style: Style) -> None:
        """Read the column ``per``. A cell that says that it is not known stays NaN."""
        self.per = cells.numbers(column, style)[0]
        self.amount = cells.texts(column)
        unread = np.isnan(self.per) & pd.notna(self.amount)
        for text in dict.fromkeys(self.amount[unread].tolist()):
            rows = np.flatnonzero(unread & (self.amount == text))
            if not cells.is_unknown(text) and (
                own := self.read_amount(text, rows, style, "under 'per'")
            ):
                self.per[rows], self.per_sd[rows] = own.size, own.sd

    def read_amount(self, text: str, rows: Index, style: Style, where: str) -> Amount | None:
        """Read the amount that `rows` share, or record why it cannot be read."""
        if is_step(text):
            self.per_level[rows] = True
            return Amount(1.0, (), False)
        try:
            found = amount(text, style)
        except InputError as error:
            for row in rows:
                self.fault(row, f"{where}, {error}.")
            return None
        if found.doubtful:
            self.doubts.append(
                f"{self.where(rows[0])}: {text!r} is read as a change of {found.size:+g}, in units "
                f"of {' '.join(found.unit)!r}. If its words say more, write a plain number."
            )
        elif found.size < 0:
            self.notes.append(f"{text!r} is a decrease, so the sign of its estimate is turned.")
        if found.unit and not found.sd:
            self._named.append((rows, text, found))
        return found

    def without_per(self, label: Objects, style: Style) -> Objects:
        """Move the ``per 10 years`` of a label to `per`."""
        label = label.copy()
        texts = dict.fromkeys(filter(None, label.tolist()))
        for text in texts:
            if (parts := split_per(text)) is None:
                self._doubt_name(text, texts)
                continue
            rows = np.flatnonzero(label == text)
            label[rows], self.amount[rows] = parts
            if (own := self.read_amount(parts[1], rows, style, "after 'per'")) is None:
                continue
            for row in rows:
                given = self.per[row]
                if own.sd and not self.per_sd[row] and given > 0 and given != abs(own.size):
                    self.per[row] *= own.size  # the column holds the standard deviation
                elif abs(given - own.size) > 0 or (self.per_sd[row] and not own.sd):
                    self.fault(
                        row, f"the term says per {own.size:g}, and the column per {given:g}."
                    )
                elif not own.size:
                    self.fault(row, "per cannot be 0.")
                else:
                    self.per[row], self.per_sd[row] = own.size, own.sd
                    self.per_label[row] = (text, own.size)
        return label

    def _doubt_name(self, text: str, labels: Collection[str]) -> None:
        """Warn where an amount that is not understood keeps a label apart from its term."""
        if "per " in text and len(self.doubts) < _MOST_UNITS and (found := _UNREAD.match(text)):
            plain = [(split_per(other) or [other])[0] for other in labels]
            if term := find(found[1], plain):
                self.doubts.append(
                    f"The term {text!r} is taken as a name, and is not pooled with {term!r}. To "
                    "pool them, put its amount under per."
                )

    def check_units(self, term: Index) -> None:
        """Require one unit of each term."""
        seen: dict[int, dict[tuple[str, ...], tuple[int, str]]] = {}
        for rows, text, own in self._named:
            for code, first in zip(*np.unique(term[rows], return_index=True), strict=True):
                seen.setdefault(code, {}).setdefault(own.unit, (rows[first], text))
        seen.pop(-1, None)
        for units in seen.values():
            for a, b in itertools.combinations(list(units)[:_MOST_UNITS], 2):
                (other, theirs), (row, ours) = units[a], units[b]
                cause = (
                    f"it is per {ours!r}, but in {self.study[other]!r} per {theirs!r}. Under per, "
                    "write both in one unit."
                )
                if (same := same_unit(a, b)) is None:
                    self.doubts.append(f"{self.where(row)}: {cause} They are taken as one unit.")
                elif not same:
                    self.fault(row, cause)
