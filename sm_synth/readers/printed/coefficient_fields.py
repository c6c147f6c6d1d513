"""The columns of a coefficient table, under the headers that programs and papers give them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import listing
from sm_synth.evidence import columns as headers
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.links import measure_named
from sm_synth.evidence.table import text_column
from sm_synth.readers.printed import leftovers
from sm_synth.readers.printed.fields import Fields
from sm_synth.readers.printed.joined_cells import split
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.spelling import find
from sm_synth.text import cells

_ESTIMATES = ("coef", "ratio", *headers.RATIOS)
_NEUTRAL = re.compile(r"(?!parameter)\w*(?:estimate|effect|effectsize)|est|es|value")
_STANDARDISED = re.compile(r"standardi[sz]ed\w*|beta|\u03b2")
_UNSTANDARDISED = "unstandardizedb unstandardisedb unstandardizedcoefficientsb"
_CELLS_SEEN = 200


def _holds_figures(column: pd.Series[Any]) -> bool:
    """Say whether most cells are numbers or bounds, and no mere flags of 0 and 1."""
    texts = {text for text in cells.texts(column.dropna().iloc[:5000]).tolist() if text}
    seen = sorted(texts)[:: len(texts) // _CELLS_SEEN + 1]
    figures = sum(bool(re.match(r"[^\w]{0,4}\d", text)) for text in seen)
    return 2 * figures >= len(seen) > 0 and not texts <= {"0", "1"}


class CoefficientFields(Fields):
    """`Fields` of the coefficient table.

    Attributes
    ----------
    spare_estimate : bool
        Whether the column of coefficients has only a loose name, beside a column of ratios.
    doubts : list of str
    """

    def __init__(self, sheet: Sheet) -> None:
        self.spare_estimate = False
        self.doubts: list[str] = []
        super().__init__(sheet, headers.COEFFICIENT_TABLE, unheaded="term")

    @property
    def estimated(self) -> bool:
        """Whether some column holds estimates."""
        return not self.columns.keys().isdisjoint(_ESTIMATES)

    @property
    def neutral_estimate(self) -> bool:
        """Whether the header of the estimates could stand over ratios as well."""
        front = re.split(r"[(\[\xb1]", self.titles.get("coef", ""))[0]
        return bool(_NEUTRAL.fullmatch(headers.bare(front)))

    def _place_all(
        self,
        spare: list[tuple[str, pd.Series[Any]]],
        roles: Mapping[str, str],
        unheaded: str | None,
    ) -> None:
        names = Counter(name for name, _ in spare)
        left = []
        # Beside B, SPSS's Beta is the standardised coefficient.
        has_b = any(headers.role(name, {"b": _UNSTANDARDISED}) for name in names)
        for name, column in spare:
            weak = headers.role(name, headers.WEAK)
            if (weak == "coef" and has_b and _STANDARDISED.fullmatch(headers.bare(name))) or (
                name and (not weak or weak in self.columns)
            ):
                left.append((name, column))
            elif weak == "coef" and self.estimated:
                self.spare_estimate = _holds_figures(column)
                if self.spare_estimate:
                    self._add("coef", name, column)
                else:
                    left.append((name, column))
            elif name:
                self._add(weak or "", name, column)
            elif "term" not in self.columns and self._may_be_terms(column, names):
                self._add("term", name, column)
            else:
                self._without_header(column)
        seen: Counter[str] = Counter()
        for name, column in left:
            seen[name] += 1
            weak = headers.role(name, headers.WEAK)
            if names[name] > 1 and (weak or headers.loose_role(name) or leftovers.meaningful(name)):
                self._faults.append(
                    f"There is more than one column {name!r}. Remove or rename one."
                )
            elif names[name] > 1:
                self.others[f"{name} ({seen[name]})"] = column
            elif not self._adopt(name, column):
                self.others[name] = column

    def _may_be_terms(self, column: pd.Series[Any], names: Collection[str]) -> bool:
        """Say whether a column with no header holds the terms, as in R's and SPSS's tables."""
        terms = [text for text in cells.texts(column, names=True).tolist() if text]
        first = column is self.sheet.columns[0]
        if all(map(cells.is_figure, terms[:_CELLS_SEEN])):  # R's row numbers
            return False
        if not first and any(headers.role(name, headers.WEAK) == "term" for name in names):
            return False
        self._doubt_terms("A column with no header", column)
        return True

    def _doubt_terms(self, what: str, column: pd.Series[Any]) -> None:
        """Warn where a guess at the terms gives each study one of its own."""
        terms, studies = (
            set(own.tolist()) - {None}
            for own in (cells.texts(column, names=True), self.text("study"))
        )
        if len(terms) == len(studies) == len(self) > 1:
            self.doubts.append(
                f"{what} is taken as the terms, though no two studies share one: "
                f"{listing(sorted(terms), 3)}. Head it 'term', or give it another name."
            )

    def _without_header(self, column: pd.Series[Any]) -> None:
        texts = [text for text in cells.texts(column, names=True).tolist() if text]
        if any(re.search(r"\d[.,]\d", text) and cells.is_figure(text) for text in texts):
            self.doubts.append(
                f"A column with no header holds figures such as {texts[0]!r}, and is not used."
            )
        elif self.sheet.from_file and any(text.strip("*. ") for text in texts):
            self.notes.append("A column with no header is ignored.")

    def _adopt(self, name: str, column: pd.Series[Any]) -> bool:
        """Give a column the role that programs use its header for, if that is free."""
        role = headers.loose_role(name)
        if role is None:
            return False
        figures = _holds_figures(column)
        if headers.bare(name) == "effect" and not figures:  # so SAS calls its terms
            role = "term"
        if role in self.columns or (role != "study" and figures == (role == "term")):
            return False
        if role in _ESTIMATES and not self._needs(role, name):
            return False
        if role == "term":
            self._doubt_terms(f"The column {name!r}", column)
        self.spare_estimate |= role == "coef" and not self.columns.keys().isdisjoint(headers.RATIOS)
        if role != "interval":
            self._add(role, name, column)
        elif self.columns.keys() & {"ci_lower", "ci_upper", "ci_level"}:
            return False
        else:
            level = headers.interval_level(name)
            whole = headers.Joined(None, "interval", f"{level:g}" if level else "")
            for own, part in split(whole, column).items():
                self._add(own, name, part)
        return True

    def _needs(self, role: str, name: str) -> bool:
        """Say whether a column of estimates with a loose name would be the first of its scale."""
        if role == "coef":
            vague = _NEUTRAL.fullmatch(headers.bare(name)) or headers.bare(name) == "te"
            return not vague or self.columns.keys().isdisjoint(headers.RATIOS)
        return self.columns.keys().isdisjoint(_ESTIMATES[1:])

    def adopt_points(self) -> None:
        """Take a column ``points`` for risk scores, unless it is a feature of each model."""
        if (header := find("points", self.others)) is None or "study" not in self.columns:
            return
        points = cells.texts(self.others[header])
        estimates = [cells.texts(self.columns[role]) for role in _ESTIMATES if role in self.columns]
        rows = pd.DataFrame(
            {"points": points, "estimated": pd.notna([points, *estimates])[1:].any(axis=0)}
        )
        model = text_column(self.others, "model", len(self))
        models = rows.groupby([pd.Series(self.text("study")).ffill(), model], dropna=False)
        if (models.points.nunique() > models.estimated.any()).any():
            self._add("points", header, self.others.pop(header))
            if not estimates:
                self.columns["coef"] = pd.Series(np.full(len(self), np.nan))

    def one_exposure(self) -> None:
        """Name the term of a table that has no such column, unless its rows need one."""
        if "term" in self.columns or "study" not in self.columns or not self.estimated:
            return
        for name, column in self.others.items():
            # Stata heads its terms with the outcome's name.
            if column.dtype.kind == "O" and "_cons" in cells.texts(column):
                self._add("term", name, self.others.pop(name))
                return
        graded = find("range", self.others) or find("dose", self.others)
        study = pd.Series(self.text("study")).ffill()
        if graded or find("model", self.others) or not study.duplicated().any():
            name = "dose" if graded else "effect"
            self.columns["term"] = pd.Series(np.full(len(self), name, dtype=object), dtype=object)
            self.notes.append(f"With no column 'term', every row is of one exposure, {name!r}.")

    def unused(self, draft: Draft) -> list[str]:
        """Return the warnings about other columns that seem to bear on the numbers."""
        checked = {"t", "z", "p", "wald"} & self.columns.keys() and "se" in self.columns
        standardised = (name for name in self.others if _STANDARDISED.fullmatch(headers.bare(name)))
        # A test that agrees with the estimate shows that the right column was taken.
        quiet = {*draft.joined, *(standardised if checked else ())}
        others = {name: own for name, own in self.others.items() if name not in quiet}
        return list(leftovers.doubts(self, others, self.neutral_estimate))

    def roles(self, draft: Draft) -> dict[str, str]:
        """Return what each header was taken for, in the table's order; empty if for nothing."""
        found: dict[str, list[str]] = {name: [] for name in self.sheet.header if name}
        for role, title in self.titles.items():
            if title in found and not (role == "ci_level" and found[title]):
                found[title].append(role)
        measures = set(text_column(draft.extras, "measure", len(self)).tolist()) - {None}
        for name in self.others:
            own = leftovers.meaningful(name)
            unread = own == "moderator" or (
                own == "measure" and not any(map(measure_named, measures))
            )
            found[name] = [own] if own and not unread else []
        written = self.sheet.written
        return {
            written.get(name) or headers.bracketed("moderator", name) or name: ", ".join(roles)
            for name, roles in found.items()
            if roles or name in self.others
        }
