"""The units that each estimate is for, from the column ``per`` or from its label."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence.row_log import RowLog
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import is_step
from sm_synth.terms.spelling import find
from sm_synth.terms.variables import Variables
from sm_synth.text import cells
from sm_synth.text.amounts import Amount, amount, same_unit, split_per
from sm_synth.text.cells import Objects, Style, no_texts

# GNLS itself reads a name such as "sbp per 1 SD".
_UNREAD = re.compile(
    r"(.{1,200}?),? [(\[]?per (?!.*\b(?:s\.?d|standard))(?:\d|\w+ (?:de|in)crease)", re.IGNORECASE
)
_MOST_UNITS = 20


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
        self.per_label = no_texts(len(study))
        self.amount = no_texts(len(study))
        self._named: list[tuple[Index, str, Amount]] = []

    def read_per(self, column: pd.Series[Any], style: Style) -> None:
        """Read the column ``per``. A cell that says that it is not known stays NaN."""
        self.per = cells.numbers(column, style)[0]
        self.amount = cells.texts(column)
        unread = np.isnan(self.per) & pd.notna(self.amount)
        for text in dict.fromkeys(self.amount[unread].tolist()):
            rows = np.flatnonzero(unread & (self.amount == text))
            if not cells.is_unknown(text) and (
                step := self.read_amount(text, rows, style, "under 'per'")
            ):
                self.per[rows], self.per_sd[rows] = step.size, step.sd

    def read_amount(self, text: str, rows: Index, style: Style, where: str) -> Amount | None:
        """Read the amount that `rows` share, or record why it cannot be read."""
        if is_step(text):
            self.per_level[rows] = True
            return Amount(1.0, (), False)
        try:
            step = amount(text, style)
        except InputError as error:
            for row in rows:
                self.fault(row, f"{where}, {error}.")
            return None
        if step.doubtful:
            doubt = Caution(
                f"{self.where(rows[0])}: {text!r} is read as a change of {step.size:+g}, in units "
                f"of {' '.join(step.unit)!r}.",
                code="amount-doubtful",
                study=self.study[rows[0]],
                term=self.written[rows[0]],
                advice="If its words say more, write a plain number.",
            )
            self.doubts.append(doubt)
        elif step.size < 0:
            statement = f"{text!r} is a decrease, so the sign of its estimate is turned."
            self.notes.append(Note(statement, code="amount-decrease"))
        if step.unit and not step.sd:
            self._named.append((rows, text, step))
        return step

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
            if (step := self.read_amount(parts[1], rows, style, "after 'per'")) is None:
                continue
            for row in rows:
                given = self.per[row]
                if step.sd and not self.per_sd[row] and given > 0 and given != abs(step.size):
                    self.per[row] *= step.size  # the column holds the standard deviation
                elif abs(given - step.size) > 0 or (self.per_sd[row] and not step.sd):
                    self.fault(
                        row, f"the term says per {step.size:g}, and the column per {given:g}."
                    )
                elif not step.size:
                    self.fault(row, "per cannot be 0.")
                else:
                    self.per[row], self.per_sd[row] = step.size, step.sd
                    self.per_label[row] = (text, step.size)
        return label

    def _doubt_name(self, text: str, labels: Collection[str]) -> None:
        """Warn where an amount that is not understood keeps a label apart from its term."""
        if "per " in text and len(self.doubts) < _MOST_UNITS and (match := _UNREAD.match(text)):
            plain = [(split_per(other) or [other])[0] for other in labels]
            read = Grammar(Variables()).read(parse_label(text))[0]
            if read.amount == 1 and (term := find(match[1], plain)):
                doubt = Caution(
                    f"The term {text!r} is taken as a name, and is not pooled with {term!r}.",
                    code="amount-unread",
                    term=text,
                    advice="To pool them, put its amount under per.",
                )
                self.doubts.append(doubt)

    def carry_amounts(self, labels: Sequence[str], term: Index, regression: Index) -> None:
        """Give a product or a power with no amount those of its variables in its regression.

        A model of ``Age per 5 years`` has its ``Age x female`` per 5 years too.
        """
        scaled = np.flatnonzero((self.per_sd | (self.per != 1) & ~np.isnan(self.per)) & (term >= 0))
        if not len(scaled):
            return
        known = [ModelFactor.of(labels[j]) for j in np.unique(term[scaled])]
        powers = [*map(Grammar(Variables(known)).powers, map(parse_label, labels))]
        compound = np.array([len(p) > 1 or any(n != 1 for n in p.values()) for p in powers])
        bare = np.flatnonzero(compound[term] & (term >= 0) & np.isnan(self.per))
        alone = scaled[~compound[term[scaled]]] if len(bare) else []
        main = {(regression[row], name): row for row in alone for name in powers[term[row]]}
        for row in bare.tolist():
            held = {
                source: power
                for name, power in powers[term[row]].items()
                if (source := main.get((regression[row], name))) is not None
            }
            if held:
                self._carry(row, held)

    def _carry(self, row: int, powers: Mapping[int, float]) -> None:
        named = listing(self.written[list(powers)])
        about: Any = {"study": self.study[row], "term": self.written[row], "in_methods": True}
        size = math.prod(float(self.per[source]) ** power for source, power in powers.items())
        if self.per_sd[list(powers)].any() or not isinstance(size, float):
            statement = f"{self.where(row)}: it is taken to be per unit, though {named} is not."
            advice = "Put its own amount under per."
            self.doubts.append(
                Caution(statement, code="amount-not-carried", advice=advice, **about)
            )
            return
        self.per[row] = size
        self.amount[row] = f"{size:g}"
        statement = f"{self.where(row)}: it is taken to be per {size:g}, in the units of {named}."
        advice = "If it is per unit, put 1 under per."
        self.notes.append(Note(statement, code="amount-carried", advice=advice, **about))

    def check_units(self, term: Index) -> None:
        """Require one unit of each term."""
        seen: dict[int, dict[tuple[str, ...], tuple[int, str]]] = {}
        for rows, text, step in self._named:
            for code, first in zip(*np.unique(term[rows], return_index=True), strict=True):
                seen.setdefault(code, {}).setdefault(step.unit, (rows[first], text))
        seen.pop(-1, None)
        for units in seen.values():
            for a, b in itertools.combinations(list(units)[:_MOST_UNITS], 2):
                (other, theirs), (row, ours) = units[a], units[b]
                cause = (
                    f"it is per {ours!r}, but in {self.study[other]!r} per {theirs!r}. Under per, "
                    "write both in one unit."
                )
                if (same := same_unit(a, b)) is None:
                    statement = f"{self.where(row)}: {cause} They are taken as one unit."
                    self.doubts.append(
                        Caution(statement, code="units-as-one", study=self.study[row])
                    )
                elif not same:
                    self.fault(row, cause)
