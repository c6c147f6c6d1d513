"""The columns of a coefficient table, under the headers that programs and papers give them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, studies_named
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, PRECISION, RATIO_COLUMNS, STUDIES, Schema, bare
from sm_synth.evidence.measures import Measure, read_measure
from sm_synth.evidence.table import text_column
from sm_synth.notes import Caution, Note
from sm_synth.readers.printed import readings, rivals
from sm_synth.readers.printed.fields import Fields
from sm_synth.readers.printed.joined_cells import split
from sm_synth.readers.printed.precision import is_not_log
from sm_synth.readers.sheets.files import Sheet
from sm_synth.terms.adjusters import is_crude, read_footnote
from sm_synth.terms.spelling import find
from sm_synth.text import cells

_NEUTRAL = re.compile(r"(?!parameter)\w*(?:estimate|effect|effectsize)|est|es|value")
_STANDARDISED = re.compile(r"standardi[sz]ed\w*|beta|\u03b2")
_UNSTANDARDISED = ("b", "unstandardizedb", "unstandardisedb", "unstandardizedcoefficientsb")
#: Beside these, SPSS's Beta is standardised, and limma's B is the log odds of a difference.
_OUTRANKED = {"beta": _UNSTANDARDISED, "\u03b2": _UNSTANDARDISED, "b": ("logfc", "log2fc")}
_CELLS_SEEN = 200


def _holds_figures(column: pd.Series[Any]) -> bool:
    """Say whether most cells are numbers or bounds, and no mere flags of 0 and 1."""
    texts = {text for text in cells.texts(column.dropna().iloc[:5000]).tolist() if text}
    seen = sorted(texts)[:: len(texts) // _CELLS_SEEN + 1]
    figures = sum(bool(re.match(r"[^\w]{0,4}\d", text)) for text in seen)
    return 2 * figures >= len(seen) > 0 and not texts <= {"0", "1"}


def _holds_lists(column: pd.Series[Any]) -> bool:
    texts = [text for text in cells.texts(column.iloc[:_CELLS_SEEN]).tolist() if text]
    return 2 * sum(len(read_footnote(text[:500]).variables) > 1 for text in texts) >= len(texts)


def _last_resort(header: str) -> bool:
    """Say whether a loose header yields to others: a crude ratio, or ``Author (year)``."""
    return is_crude(header) or bare(header).endswith("year")


class CoefficientFields(Fields):
    """`Fields` of a table of estimates: coefficients, categories of a dose, or many outcomes.

    Attributes
    ----------
    spare_estimate : bool
        Whether the column of coefficients has only a loose name, beside a column of ratios.
    doubts : list of Note
    settled : set of str
        The other columns that look like estimates, and are known to be none.
    """

    def __init__(self, sheet: Sheet, schema: Schema = STUDIES) -> None:
        self.spare_estimate = False
        self.doubts: list[Note] = []
        self.settled: set[str] = set()
        super().__init__(sheet, schema, unheaded="term")
        self._choose_estimate()

    @property
    def estimated(self) -> bool:
        """Whether some column holds estimates."""
        return not self.columns.keys().isdisjoint(ESTIMATES)

    @property
    def neutral_estimate(self) -> bool:
        """Whether the header of the estimates could stand over ratios as well."""
        front = headers.before_brackets(self.titles.get("coef", ""))
        return bool(_NEUTRAL.fullmatch(bare(front)))

    def _place(self, spare: list[int], unheaded: str | None) -> None:
        header = self.sheet.header
        left = []
        spare = [j for j in spare if _last_resort(header[j]) or not self._adopt_joined(j)]
        names = Counter(header[position] for position in spare)
        spellings = set(map(bare, names))
        for position in spare:
            name, column = header[position], self.sheet.columns[position]
            weak = headers.weak_role(name, self.schema)
            if weak == "coef" and not spellings.isdisjoint(_OUTRANKED.get(bare(name), ())):
                if bare(name) == "b":
                    self.settled.add(name)
                left.append(position)
            elif name and (not weak or weak in self.columns):
                left.append(position)
            elif weak == "coef" and self.estimated:
                self.spare_estimate = _holds_figures(column)
                if self.spare_estimate:
                    self._add("coef", position)
                else:
                    left.append(position)
            elif weak:
                self._add(weak, position)
            elif "term" not in self.columns and self._may_be_terms(column, names):
                self._add("term", position)
            else:
                self._without_header(column)
        seen: Counter[str] = Counter()
        for position in sorted(left, key=lambda j: _last_resort(header[j])):
            name, column = header[position], self.sheet.columns[position]
            seen[name] += 1
            known = headers.weak_role(name) or headers.loose_role(name) or headers.meaningful(name)
            if names[name] > 1 and known:
                self._faults.append(
                    f"There is more than one column {name!r}. Remove or rename one."
                )
            elif names[name] > 1:
                self.others[f"{name} ({seen[name]})"] = column
            elif not self._adopt(position):
                self.others[name] = column

    def _may_be_terms(self, column: pd.Series[Any], names: Collection[str]) -> bool:
        """Say whether a column with no header holds the terms, as in R's and SPSS's tables."""
        terms = [text for text in cells.texts(column, names=True).tolist() if text]
        first = column is self.sheet.columns[0]
        if all(map(cells.is_figure, terms[:_CELLS_SEEN])):  # R's row numbers
            return False
        if not first and any(headers.weak_role(name) == "term" for name in names):
            return False
        self._doubt_terms("A column with no header", column)
        return True

    def _doubt_terms(self, what: str, column: pd.Series[Any]) -> None:
        """Warn where a guess at the terms gives each study one of its own."""
        terms = set(cells.texts(column, names=True).tolist()) - {None}
        studies = set(self.text("study").tolist()) - {None}
        if len(terms) == len(studies) == len(self) > 1:
            self.doubts.append(
                Caution(
                    f"{what} is taken as the terms, though no two studies share one: "
                    f"{listing(sorted(terms), 3)}.",
                    code="terms-guessed",
                    advice="Head it 'term', or give it another name.",
                )
            )

    def _without_header(self, column: pd.Series[Any]) -> None:
        texts = [text for text in cells.texts(column, names=True).tolist() if text]
        if any(re.search(r"\d[.,]\d", text) and cells.is_figure(text) for text in texts):
            statement = (
                f"A column with no header holds figures such as {texts[0]!r}, and is not used."
            )
            self.doubts.append(Caution(statement, code="figures-without-header"))
        elif any(text.strip("*. ") for text in texts):
            held = listing((text[:60] for text in dict.fromkeys(texts)), 3)
            statement = f"A column with no header is ignored. It holds {held}."
            if self.sheet.from_file or not all(map(cells.is_figure, texts[:_CELLS_SEEN])):
                self.notes.append(Note(statement, code="column-without-header"))

    def _adopt_joined(self, position: int) -> bool:
        """Take a column such as ``adj. OR (95% CI)``, if no other holds its rows' figures."""
        column = self.sheet.columns[position]
        joined = headers.joined(self.sheet.header[position], self.schema)
        if joined is None or joined.leading is None:
            return False
        parts = split(joined, column)
        if self._overlaps(column, parts) or not self._takes_ratios(parts[joined.leading]):
            return False
        self._add_joined(position, joined)
        return True

    def _overlaps(self, column: pd.Series[Any], roles: Iterable[str]) -> bool:
        """Say whether some row fills both `column` and one of `roles`."""
        filled = cells.filled(cells.texts(column))
        others = (self.columns[role] for role in roles if role in self.columns)
        return any((filled & cells.filled(cells.texts(other))).any() for other in others)

    def _takes_ratios(self, column: pd.Series[Any]) -> bool:
        """Say whether ratios are their rows' only ones, and go with any coefficients there."""
        if self._overlaps(column, ("ratio", *RATIO_COLUMNS)):
            return False
        if "coef" not in self.columns:
            return True
        coef, ratio = (cells.numbers(figures)[0] for figures in (self.columns["coef"], column))
        both = ~np.isnan(coef + ratio)
        with np.errstate(all="ignore"):
            agrees = both & (ratio > 0) & ~is_not_log(coef, ratio)
        return 2 * agrees.sum() >= both.sum()

    def _adopt(self, position: int) -> bool:
        """Give a column the role that programs use its header for, if that is free."""
        name, column = self.sheet.header[position], self.sheet.columns[position]
        if (joined := headers.joined(name, self.schema)) and joined.leading:
            return self._adopt_joined(position)
        role = headers.loose_role(name, self.schema)
        if role is None:
            return False
        figures = _holds_figures(column)
        if bare(name) == "effect" and not figures:  # so SAS calls its terms
            role = "term"
        if role in self.columns or (role != "study" and figures == (role == "term")):
            return False
        if role in ESTIMATES and not self._needs(role, name, column):
            return False
        if role == "term":
            if headers.carried("adjusted_for", {name: column}) and _holds_lists(column):
                return False
            self._doubt_terms(f"The column {name!r}", column)
        self.spare_estimate |= role == "coef" and not self.columns.keys().isdisjoint(RATIO_COLUMNS)
        if role != "interval":
            self._add(role, position)
        elif self.columns.keys() & {"ci_lower", "ci_upper", "ci_level"}:
            return False
        else:
            level = headers.interval_level(name)
            self._add_joined(
                position, headers.Joined(None, "interval", f"{level:g}" if level else "")
            )
        return True

    def _needs(self, role: str, name: str, column: pd.Series[Any]) -> bool:
        """Say whether a column of estimates with a loose name would be the first of its scale."""
        if role == "coef":
            vague = _NEUTRAL.fullmatch(bare(name)) or bare(name) == "te" or Measure.named(name)
            return not vague or self.columns.keys().isdisjoint(RATIO_COLUMNS)
        if role == "ratio":
            return not self._overlaps(column, RATIO_COLUMNS)
        return self._takes_ratios(column)

    def _choose_estimate(self) -> None:
        """Of the columns that may hold the coefficients, take the one that the rest agree with."""
        title = self.titles.get("coef", "coef")
        candidates = [
            name
            for name in self.others
            if "coef" in (headers.weak_role(name), headers.loose_role(name))
            and name in self.sheet.header
            and _holds_figures(self.others[name])
        ]
        if not candidates or self.spare_estimate or headers.role(title) or headers.joined(title):
            return
        precision = {role: self.numbers(role)[0] for role in PRECISION if role in self.columns}

        def agrees(column: pd.Series[Any]) -> bool:
            coef = self.numbers("coef", column)[0]
            given = ~np.isnan(coef)
            return readings.decide({**precision, "coef": coef}, given) is not None and bool(
                given.any()
            )

        chosen = [name for name in candidates if agrees(self.others[name])]
        if len(chosen) == 1 and not agrees(self.columns["coef"]):
            self.others[title] = self.columns.pop("coef")
            del self.others[chosen[0]], self._origins["coef"]
            self._add("coef", self.sheet.header.index(chosen[0]))
            self.settled.add(title)
            self.notes.append(
                Note(
                    f"The estimates are those under {chosen[0]!r}, since the other figures "
                    f"contradict {title!r}.",
                    code="estimates-chosen",
                )
            )

    def adopt_points(self) -> None:
        """Take a column ``points`` for risk scores, unless it is a feature of each model."""
        if (
            header := headers.carried("points", self.others)
        ) is None or "study" not in self.columns:
            return
        points = cells.texts(self.others[header])
        estimates = [cells.texts(self.columns[role]) for role in ESTIMATES if role in self.columns]
        rows = pd.DataFrame(
            {"points": points, "estimated": pd.notna([points, *estimates])[1:].any(axis=0)}
        )
        model = text_column(self.others, "model", len(self))
        models = rows.groupby([pd.Series(self.text("study")).ffill(), model], dropna=False)
        if (models.points.nunique() > models.estimated.any()).any():
            del self.others[header]
            self._add("points", self.sheet.header.index(header))
            if not estimates:
                self.columns["coef"] = pd.Series(np.full(len(self), np.nan))

    def one_exposure(self) -> None:
        """Name the term of a table that has no such column, unless its rows need one."""
        if "term" in self.columns or "study" not in self.columns or not self.estimated:
            return
        for name, column in self.others.items():
            # Stata heads its terms with the outcome's name.
            if column.dtype.kind == "O" and "_cons" in cells.texts(column):
                self.columns["term"], self.titles["term"] = self.others.pop(name), name
                return
        graded = headers.carried("range", self.others) or headers.carried("dose", self.others)
        study = pd.Series(self.text("study")).ffill()
        if not graded and not headers.carried("model", self.others) and study.duplicated().any():
            repeated = dict.fromkeys(study[study.duplicated()].dropna())
            raise InputError(
                f"There are several rows of {studies_named(repeated)}, and no column 'term' or "
                "'model' to tell them apart. If they are estimates of one quantity from one "
                "sample, number them in a column 'model'; if of different variables, name those "
                "under 'term'; if from separate samples, name the studies apart. The table has "
                f"{listing(filter(None, self.sheet.header), 20)}; columns= renames one."
            )
        name = "dose" if graded else "effect"
        self.columns["term"] = pd.Series(np.full(len(self), name, dtype=object), dtype=object)
        self.notes.append(
            Note(
                f"With no column 'term', every row is of one exposure, {name!r}.",
                code="one-exposure",
            )
        )

    def rival_doubts(self, used: Collection[str] = ()) -> list[Note]:
        """Warn of the other columns, but for those `used`, that may hold the figures instead."""
        checked = {"t", "z", "p", "wald"} & self.columns.keys() and "se" in self.columns
        standardised = (name for name in self.others if _STANDARDISED.fullmatch(bare(name)))
        # A test that agrees with the estimate shows that the right column was taken.
        quiet = {*used, *self.settled, *(standardised if checked else ())}
        others = {name: column for name, column in self.others.items() if not find(name, quiet)}
        return list(rivals.doubts(self, others, self.neutral_estimate))

    def roles(self) -> dict[str, str]:
        """Return what each header was taken for, in the table's order; empty if for nothing."""
        taken_for: dict[str, list[str]] = {name: [] for name in self.sheet.header if name}
        for role, title in self.titles.items():
            if title in taken_for and not (role == "ci_level" and taken_for[title]):
                taken_for[title].append(role)
        for name in self.others:
            kind = headers.meaningful(name)
            taken_for[name] = [kind] if kind in ("cov", "coding", "moderator") else []
        measures = set(text_column(self.others, "measure", len(self)).tolist()) - {None}
        unread = {"points"} if any(map(read_measure, measures)) else {"points", "measure"}
        for role in (role for role, column in self.schema.items() if column.carried):
            if role not in unread and (header := headers.carried(role, self.others, self.schema)):
                taken_for[header] = [role]
        written = self.sheet.written
        return {
            written.get(name) or headers.bracketed("moderator", name) or name: ", ".join(roles)
            for name, roles in taken_for.items()
            if roles or name in self.others
        } | dict.fromkeys(self.sheet.ignored, "ignored")
