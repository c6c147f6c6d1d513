"""The rows of a coefficient table, read one by one from what was printed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.guard import MAX_CHARACTERS
from sm_synth.evidence import columns as headers
from sm_synth.evidence.draft import UNIT, Draft, split_per
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.printed.fields import Fields
from sm_synth.terms.labels import Key, parse_label
from sm_synth.terms.matching import find_key
from sm_synth.terms.spelling import suggestion
from sm_synth.text import cells

_ESTIMATES = ("coef", *headers.RATIOS)
_PRECISION = ("se", "var", "ci_lower", "ci_upper", "t", "z", "p")
_TEXT = ("formula", "reference_level", "link_function", "offset_type")
_REFERENCE = re.compile(
    r"(?:[01](?:[.,]0*)? ?)?[(\[]?(?:ref\.?|reference|referent|base|baseline)"
    r"(?: (?:level|group|category))?[)\]]?",
    re.IGNORECASE,
)
_BOUND = re.compile(
    r"(p ?)?[<>\u2264\u2265]=? ?[\d.,\xb7]+(e-?\d+)?[ *]*|n\.?s\.?|\*+", re.IGNORECASE
)
_PER = re.compile(rf"(?:per )?(\d[\d.,]*){UNIT}", re.IGNORECASE)
#: Words that may stand around the number in a column.
_WRAPPED = {
    "p": re.compile(r"p ?= ?(.+)", re.IGNORECASE),
    "n": re.compile(r"n ?= ?(.+)", re.IGNORECASE),
    "se": re.compile(r"[(\[](.+)[)\]]"),
    "ci_level": re.compile(r"(.+?) ?%"),
    "per": _PER,
}


class PrintedRows:
    """Each row's numbers, beside the draft that holds its names and faults.

    Attributes
    ----------
    draft : Draft
    numbers : dict of ndarray
        By role.
    bounded : ndarray of bool
        The rows whose p is only a bound.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self.draft = draft = Draft(fields.studies(), fields.text("term"), fields.sheet.origin)
        self.bounded: Mask = np.zeros(len(fields), dtype=bool)
        self.numbers: dict[str, Array] = {
            role: self._read(role)
            for role in sorted(fields.columns, key=lambda role: role not in _ESTIMATES)
            if role not in ("study", "term", *_TEXT)
        }
        draft.per = self.numbers.get("per", draft.per)

        text = {
            role: fields.text(role, role == "reference_level")
            for role in _TEXT
            if role in fields.columns
        }
        extras, self._covariances = {}, {}
        for name, column in fields.others.items():
            if term := headers.bracketed("cov", name):
                self._covariances[term] = self._read(name, column)
            elif headers.bracketed("coding", name):
                text[name] = cells.texts(column)
            else:
                own = headers.bracketed("moderator", name) or name
                extras[own] = cells.typed(column, fields.style, fields.sheet.from_file)

        figures = {
            role: own for role, own in self.numbers.items() if role in (*_ESTIMATES, *_PRECISION)
        }
        draft.arrange(text, extras, neutral=_neutral(figures), style=fields.style, guarded=True)
        for values in figures.values():
            values[draft.reference] = np.nan
        if not np.isnan(draft.per).all():
            self.numbers["per"] = draft.per
        self._check_names(np.asarray(~np.isnan(list(figures.values())).all(axis=0)))

    def _read(self, role: str, column: pd.Series[Any] | None = None) -> Array:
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
                self.draft.reference[rows[i]] = True
            elif role == "p" and _BOUND.fullmatch(texts[i]):
                self.bounded[rows[i]] = True
            else:
                self.draft.fault(rows[i], left[i])
        return values

    def _check_names(self, filled: Mask) -> None:
        """Require a study and a term of every row that has a figure of a coefficient."""
        hint = " If it is called NA, pandas has read that as missing: pass the path instead."
        for name, values in (("study", self.draft.study), ("term", self.draft.written)):
            for row in np.flatnonzero(filled & pd.isna(values) & ~self.draft.faulty):
                self.draft.fault(
                    row, f"the {name} is missing." + ("" if self.fields.sheet.from_file else hint)
                )

    def covariance_columns(self) -> tuple[Array, Index]:
        """Return the ``cov[...]`` columns and an empty one, and which is each row's own."""
        draft, merged = self.draft, dict[Key, tuple[str, Array]]()
        for term, values in self._covariances.items():
            # Studies may spell one term in two ways, and each fill a column of its own.
            key = parse_label((split_per(term) or [term])[0]).key
            other, earlier = merged.get(key, (term, values))
            if (np.abs(earlier - values) > 0).any():
                draft.faults.append(f"The columns cov[{other}] and cov[{term}] are for one term.")
            merged[key] = other, np.where(np.isnan(earlier), values, earlier)

        order = {key: i for i, key in enumerate(merged)}
        found = [find_key(parse_label(label).key, order) for label in draft.labels]
        unmatched = [label for label, key in zip(draft.labels, found, strict=True) if key is None]
        draft.faults += [
            f"The column 'cov[{term}]' names no term of the table.{close}"
            for key, (term, _) in merged.items()
            if key not in found and (close := suggestion(term, unmatched))
        ]
        columns = [*(values for _, values in merged.values()), np.full(len(draft.term), np.nan)]
        own = [len(order) if key is None else order[key] for key in (*found, None)]
        return np.column_stack(columns), np.array(own, dtype=np.intp)[draft.term]


def _neutral(figures: Mapping[str, Array]) -> Mask:
    """Mark the rows that print nothing, or what a reference level may: a 0, or a ratio of 1."""
    allowed = [
        np.isnan(values)
        | (values == (role in headers.RATIOS))
        | ((values == 1) & role.startswith("ci_"))
        for role, values in figures.items()
    ]
    return np.all(allowed, axis=0)
