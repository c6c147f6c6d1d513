"""The rows of a coefficient table, read one by one from what was printed."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from sm_synth.design.formula import check_formula, check_label
from sm_synth.design.guard import MAX_CHARACTERS
from sm_synth.errors import InputError, place
from sm_synth.evidence import columns as headers
from sm_synth.numerics.linalg import Array, Mask, Position
from sm_synth.readers.printed.fields import Fields
from sm_synth.terms.dialects import respell
from sm_synth.text import cells
from sm_synth.text.cells import Objects, objects

_ESTIMATES = ("coef", *headers.RATIOS)
_PRECISION = ("se", "var", "ci_lower", "ci_upper", "t", "z", "p")
_REFERENCE = re.compile(
    r"(?:[01](?:[.,]0*)? ?)?[(\[]?(?:ref\.?|reference|referent|base|baseline)"
    r"(?: (?:level|group|category))?[)\]]?",
    re.IGNORECASE,
)
_BOUND = re.compile(
    r"(p ?)?[<>\u2264\u2265]=? ?[\d.,\xb7]+(e-?\d+)?[ *]*|n\.?s\.?|\*+", re.IGNORECASE
)
# A unit must be words alone. Per SD or per cent is no multiple of the term's own unit.
_UNIT = r"(?:[ -]?(?!.*\b(?:s\.?d|iqr|standard|fold|log|percent|per)\w*)[^\W\d][^\d%()]*)?"
_PER = re.compile(rf"(?:per )?(\d[\d.,]*){_UNIT}", re.IGNORECASE)
_PER_IN_TERM = re.compile(rf"(.+?),? [(\[]?per (\d[\d.,]*){_UNIT}[)\]]?", re.IGNORECASE)
#: Words that may stand around the number in a column.
_WRAPPED = {
    "p": re.compile(r"p ?= ?(.+)", re.IGNORECASE),
    "n": re.compile(r"n ?= ?(.+)", re.IGNORECASE),
    "se": re.compile(r"[(\[](.+)[)\]]"),
    "ci_level": re.compile(r"(.+?) ?%"),
    "per": _PER,
}


class PrintedRows:
    """Each row's names and numbers, and the faults of its cells.

    Attributes
    ----------
    study, label, formula : ndarray
        None where there is none, or where the guard refused it.
    numbers : dict of ndarray
        By role.
    covariances : dict of ndarray
        By the term in the header.
    reference, bounded, faulty : ndarray of bool
        The rows of reference levels, those whose p is only a bound, and those with a fault.
    faults : list of str
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.faults = fields, list[str]()
        self.faulty: Mask = np.zeros(len(fields), dtype=bool)
        self.reference, self.bounded = self.faulty.copy(), self.faulty.copy()
        self.study, self._written = fields.studies(), fields.text("term")

        self.numbers: dict[str, Array] = {}
        for role in sorted(fields.columns, key=lambda role: role not in _ESTIMATES):
            if role not in ("study", "term", "formula", "reference_level"):
                self.numbers[role] = self._read(role)
        self.covariances = {
            term: self._read(name, fields.others[name])
            for name in fields.others
            if (term := headers.covariance_term(name))
        }
        self._settle_references()
        self.label = self._guarded(self._without_per(), check_label, "the term")
        self.formula = self._guarded(
            fields.text("formula", names=False), check_formula, "its formula"
        )
        self._check_names()

    def where(self, row: Position) -> str:
        """Name a row's study, term and origin."""
        return place(self.study[row], self._written[row], self.fields.sheet.origin[row])

    def fault(self, row: Position, cause: str) -> None:
        """Record what is wrong with a row."""
        self.faulty[row] = True
        self.faults.append(f"{self.where(row)}: {cause}")

    def _read(self, role: str, column: pd.Series[object] | None = None) -> Array:  # type: ignore[type-var]
        values, causes = self.fields.numbers(role, column)
        if not causes:
            return values
        rows = np.array(list(causes))
        written = cells.texts((self.fields.columns[role] if column is None else column).iloc[rows])
        texts = [text[:MAX_CHARACTERS] for text in written]
        wrapped = [
            found[1] if role in _WRAPPED and (found := _WRAPPED[role].fullmatch(t)) else t
            for t in texts
        ]
        values[rows], left = self.fields.numbers(role, pd.Series(wrapped, dtype=object))
        for i in left:
            if _REFERENCE.fullmatch(texts[i]) and role in (*_ESTIMATES, *_PRECISION):
                self.reference[rows[i]] = True
            elif role == "p" and _BOUND.fullmatch(texts[i]):
                self.bounded[rows[i]] = True
            else:
                self.fault(rows[i], left[i])
        return values

    def _settle_references(self) -> None:
        """Empty the rows of reference levels, which may print a ratio of 1 or a 0."""
        for role, values in self.numbers.items():
            if role in (*_ESTIMATES, *_PRECISION) and self.reference.any():
                neutral = np.isnan(values) | (values == (role in headers.RATIOS))
                for row in np.flatnonzero(self.reference & ~neutral & ~self.faulty):
                    self.fault(
                        row, f"it is marked as a reference level, but has {role} {values[row]:g}."
                    )
                values[self.reference] = np.nan

    def _without_per(self) -> Objects:
        """Move the ``per 10 years`` of a term's label to the column ``per``."""
        codes, found = pd.factorize(self._written)
        split = [
            _PER_IN_TERM.fullmatch(t) if "per " in t.lower() and len(t) < 200 else None
            for t in found
        ]
        if not any(split):
            return self._written
        amounts = pd.Series(objects([*(m[2] if m else "" for m in split), ""])[codes], dtype=object)
        inside, causes = self.fields.numbers("per", amounts)
        per = self.numbers.get("per", inside)
        for i, cause in causes.items():
            self.fault(i, cause)
        for row in np.flatnonzero(np.abs(per - inside) > 0):
            self.fault(row, f"the term says per {inside[row]:g}, and the column per {per[row]:g}.")
        self.numbers["per"] = np.where(np.isnan(per), inside, per)
        return objects([*(m[1] if m else t for m, t in zip(split, found, strict=True)), None])[
            codes
        ]

    def _guarded(self, texts: Objects, check: Callable[[str], None], what: str) -> Objects:
        codes, found = pd.factorize(texts)
        passed, causes = [], {}
        for code, text in enumerate(found):
            try:
                check(text := text if len(text) > MAX_CHARACTERS else respell(text))
            except InputError as error:
                causes[code], text = f"{what} is refused: {error}", None
            passed.append(text)
        for row in np.flatnonzero(np.isin(codes, list(causes))) if causes else ():
            self.fault(row, causes[codes[row]])
        return objects([*passed, None])[codes]

    def _check_names(self) -> None:
        """Require a study and a term of every row that has a figure of a coefficient."""
        figures = [
            self.numbers[role] for role in (*_ESTIMATES, *_PRECISION) if role in self.numbers
        ]
        filled = ~np.isnan(figures).all(axis=0)
        for name, values in (("study", self.study), ("term", self._written)):
            for row in np.flatnonzero(filled & pd.isna(values) & ~self.faulty):
                hint = (
                    " If it is called NA, pandas has read that as missing: pass the path instead."
                )
                self.fault(
                    row, f"the {name} is missing." + hint * (not self.fields.sheet.from_file)
                )
