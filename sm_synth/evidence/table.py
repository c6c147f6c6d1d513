"""The arrays behind `Study` and `Studies`: one row for each reported coefficient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.errors import place, refuse
from sm_synth.evidence.columns import STUDIES, CellKind, Scope
from sm_synth.evidence.headers import carried
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.text import cells
from sm_synth.text.cells import Objects, objects


@dataclass(frozen=True)
class Conversion:
    """What reading did to a row: the ratio it logged, its source of precision, and its divisor."""

    ratio: str
    precision: str
    divisor: float

    @property
    def steps(self) -> list[str]:
        """The steps in words, but for the division."""
        steps = {f"log of {self.ratio}": self.ratio, f"se from {self.precision}": self.precision}
        return [step for step, taken in steps.items() if taken]

    def __str__(self) -> str:
        division = [f"divided by {self.divisor:g}"] if self.divisor != 1 else []
        return ", ".join([*self.steps, *division])


@dataclass(frozen=True)
class Table:
    """Regressions stacked in rows. An unknown number is NaN, and unknown text is None.

    Attributes
    ----------
    name, formula, nobs, events, mse, size : ndarray, (k,)
        For each regression. `size` counts its rows, which lie together.
    link, offset : ndarray, (k,)
        Its `Link`, and ``exposure`` or ``offset``, where they are known.
    coding : ndarray, (k,)
        Pairs of a factor's name and its code, with the centre, knots or levels written in.
    unestimated : ndarray, (k,)
        The labels of its rows whose estimate is said not to be known, or None.
    labels : tuple of str
        The distinct term labels.
    term : ndarray, (n,)
        For each row, its position in `labels`.
    coef : ndarray, (n,)
        NaN in the `unprinted` rows, and nowhere else.
    p_above : ndarray, (n,)
        For a row printed only as not significant, the level of its two-sided test.
    cov : ndarray, (n, m)
        The covariance of a row with each row of its own regression.
    measure : ndarray, (n,)
        The `Measure` that `coef` is, or is the logarithm of; None if it is not stated.
    logged : ndarray of bool, (n,)
        Whether the estimate was printed as a ratio, even of a kind that is not stated.
    robust, per_sd : ndarray of bool, (n,)
        Whether the standard error is a robust one, and whether the estimate is for one standard
        deviation of its term, which only the study's population can convert.
    per_level, points : ndarray of bool, (n,)
        Whether the estimate is for a step along ordered levels, and whether it is the points of a
        risk score, which are known up to their scale.
    rounding : ndarray, (n,)
        How far printing can have moved `coef`: half its last digit, or 0.
    conversion : ndarray, (n,)
        The `Conversion` of each row, or None.
    reference_level : ndarray, (n,)
        The level that a categorical term's row is compared with.
    per_label : ndarray, (n,)
        The label as it was written and its amount, where that was ``age per 10 years``.
    amount : ndarray, (n,)
        What the estimate was per, as it was written.
    spellings : ndarray, (n,)
        By header, the text of a cell whose number alone does not tell it from another's.
    own_label : ndarray, (n,)
        The label that a program gave to `Study`, and may look it up by, where `labels` differ.
    ratio_se : ndarray of bool, (n,)
        Whether the standard error was given on the ratio's own scale.
    category : ndarray, (n,)
        For a category of a dose or a range, its `sm_synth.evidence.categories.Category`.
    origin : ndarray, (n,)
        The row's number in its file, or label in its DataFrame.
    extras : mapping of str to array, (n,)
        The other columns, which may serve as moderators.
    """

    name: Objects
    formula: Objects
    nobs: Array
    events: Array
    mse: Array
    size: Index
    link: Objects
    offset: Objects
    coding: Objects
    unestimated: Objects
    labels: tuple[str, ...]
    term: Index
    coef: Array
    p_above: Array
    cov: Array
    measure: Objects
    logged: Mask
    robust: Mask
    per_sd: Mask
    per_level: Mask
    points: Mask
    rounding: Array
    conversion: Objects
    reference_level: Objects
    per_label: Objects
    amount: Objects
    spellings: Objects
    own_label: Objects
    ratio_se: Mask
    category: Objects
    origin: Objects
    extras: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def start(self) -> Index:
        """Each regression's first row."""
        return np.cumsum(self.size) - self.size

    @cached_property
    def owner(self) -> Index:
        """Each row's regression."""
        return np.repeat(np.arange(len(self)), self.size)

    @cached_property
    def study(self) -> Index:
        """Each regression's study. The regressions of one study share their rows."""
        return pd.factorize(self.name)[0]

    @property
    def cluster(self) -> Index:
        """Each regression's independent unit, until a model is given groups of studies."""
        return self.study

    @cached_property
    def position(self) -> Index:
        """Each row's place within its regression."""
        return np.arange(len(self.term)) - self.start[self.owner]

    @property
    def variance(self) -> Array:
        """Each row's variance."""
        return self.cov[np.arange(len(self.term)), self.position]

    @property
    def unprinted(self) -> Mask:
        """The rows that have no estimate, but are known not to have been significant."""
        return ~np.isnan(self.p_above)

    @property
    def critical(self) -> Array:
        """The size that such a row's z stayed below, and NaN for any other row."""
        return -special.ndtri(self.p_above / 2)

    def rows_of(self, regression: Position) -> slice:
        """Return the rows of one regression."""
        return slice(self.start[regression], self.start[regression] + self.size[regression])

    def where(self, row: Position) -> str:
        """Name a row's study, term and origin."""
        return place(self.name[self.owner[row]], self.labels[self.term[row]], self.origin[row])

    def blocks(self) -> tuple[Array, Mask]:
        """Return the covariances, (k, m, m), and which of their rows are real, (k, m)."""
        real = np.arange(self.cov.shape[1]) < self.size[:, None]
        blocks = np.full((*real.shape, real.shape[1]), np.nan)
        blocks[real] = self.cov
        return blocks, real

    def column(self, name: str) -> Objects:
        """Return one of the other columns as text, (n,), with None where it is empty or absent."""
        texts = text_column(self.extras, name, len(self.term))
        for row in np.flatnonzero(cells.filled(self.spellings)):
            texts[row] = self.spellings[row].get(name) or texts[row]
        return texts

    def by_regression(self, name: str) -> Objects:
        """Return each regression's value of a column such as ``model`` or ``design``, (k,)."""
        values = self.column(name)
        source, clashes = one_value(values, self.owner, len(self))
        refuse(
            f"{self.where(row)}: {name} is {values[row]!r} here and "
            f"{values[source[self.owner[row]]]!r} elsewhere in one regression."
            for row in clashes
        )
        return objects([*values, None])[source]

    def unknown(self, name: str) -> Mask:
        """Mark the regressions, (k,), for which a column says only ``NR`` or the like."""
        if (header := carried(name, self.extras)) is None:
            return np.zeros(len(self), dtype=bool)
        written = cells.texts(pd.Series(self.extras[header]), names=True)
        marked = np.isin(written, [text for text in set(written) if cells.is_unknown(text)])
        unit = self.study if STUDIES[name].scope == Scope.STUDY else np.arange(len(self))
        marks, values = (
            np.bincount(unit[self.owner], rows) > 0
            for rows in (marked, pd.notna(self.column(name)))
        )
        return (marks & ~values)[unit]

    def repeating(self) -> Table:
        """Fill in the words that a regression or a study gives once, on all of its rows."""
        extras = dict(self.extras)
        for name, column in STUDIES.items():
            if column.scope == Scope.ROW or (header := carried(name, extras)) is None:
                continue
            values = cells.texts(pd.Series(extras[header]), names=True)
            owner = self.study[self.owner] if column.scope == Scope.STUDY else self.owner
            for given in (self.column(name), values):  # a value, or else a mark that none is known
                shared = objects([*given, None])[one_value(given, owner, len(self))[0][owner]]
                values = np.where(pd.isna(values), shared, values)
            extras[header] = pd.Series(values, dtype=object).array
        return replace(self, extras=extras)

    def relabelled(self, written: Objects) -> Table:
        """Give rows back a label that they were written with, and its units. None leaves a row."""
        if not any(written):
            return self
        labels = objects(self.labels)[self.term]
        amount = np.ones(len(self.term))
        per_label = self.per_label.copy()
        for row in np.flatnonzero(cells.filled(written)):
            labels[row], per_label[row] = written[row], None
            amount[row] = self.per_label[row][1] if self.per_label[row] else 1.0
        term, distinct = pd.factorize(labels)
        partner = np.ones((len(self), self.cov.shape[1]))
        partner[self.owner, self.position] = amount
        return replace(
            self,
            labels=tuple(distinct),
            term=term,
            coef=self.coef * amount,
            cov=self.cov * amount[:, None] * partner[self.owner],
            rounding=self.rounding * np.abs(amount),
            per_label=per_label,
        )

    def take(self, regressions: Index) -> Table:
        """Return the table of some regressions."""
        size = self.size[regressions]
        rows = np.repeat(self.start[regressions] - (np.cumsum(size) - size), size)
        rows += np.arange(len(rows))
        return self._taken(regressions, size, rows, self.cov[rows, : size.max(initial=0)])

    def _taken(self, regressions: Index, size: Index, rows: Index, cov: Array) -> Table:
        used, term = np.unique(self.term[rows], return_inverse=True)
        return replace(
            self,
            **{field: getattr(self, field)[regressions] for field in _BY_REGRESSION},
            **{field: getattr(self, field)[rows] for field in _BY_ROW},
            size=size,
            labels=tuple(self.labels[i] for i in used),
            term=term,
            cov=cov,
            extras={name: column.take(rows) for name, column in self.extras.items()},
        )

    def with_rows(self, rows: Index) -> Table:
        """Return the table of some rows, in order. A row may be taken twice."""
        regressions, size = np.unique(self.owner[rows], return_counts=True)
        first = np.repeat(np.cumsum(size) - size, size)[:, None]
        real = np.arange(size.max()) < np.repeat(size, size)[:, None]
        partner = rows[np.where(real, first + np.arange(size.max()), 0)]
        cov = np.where(real, self.cov[rows[:, None], self.position[partner]], np.nan)
        return self._taken(regressions, size, rows, cov)

    @classmethod
    def stack(cls, tables: Sequence[Table]) -> Table:
        """Join tables end to end."""
        codes: dict[str, int] = {}
        term = [codes.setdefault(t.labels[i], len(codes)) for t in tables for i in t.term]
        cov = np.full((len(term), max(t.cov.shape[1] for t in tables)), np.nan)
        for table, end in zip(tables, np.cumsum([len(t.term) for t in tables]), strict=True):
            cov[end - len(table.term) : end, : table.cov.shape[1]] = table.cov
        names = dict.fromkeys(name for table in tables for name in table.extras)
        return cls(
            **{
                field: np.concatenate([getattr(table, field) for table in tables])
                for field in ("size", *_BY_REGRESSION, *_BY_ROW)
            },
            labels=tuple(codes),
            term=np.array(term, dtype=np.intp),
            cov=cov,
            extras={name: _stack_column(tables, name) for name in names},
        )


_PROSE = (CellKind.ADJUSTERS, CellKind.CONDITION, CellKind.DESIGN)
_BY_REGRESSION = (
    "name",
    "formula",
    "nobs",
    "events",
    "mse",
    "link",
    "offset",
    "coding",
    "unestimated",
)
_BY_ROW = (
    "coef",
    "p_above",
    "measure",
    "logged",
    "robust",
    "per_sd",
    "per_level",
    "points",
    "rounding",
    "conversion",
    "reference_level",
    "per_label",
    "amount",
    "spellings",
    "own_label",
    "ratio_se",
    "category",
    "origin",
)


def _stack_column(tables: Sequence[Table], name: str) -> Any:
    columns = [table.extras.get(name, [None] * len(table.term)) for table in tables]
    values = pd.Series([value for column in columns for value in column])
    kinds = {table.extras[name].dtype for table in tables if name in table.extras}
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), pd.CategoricalDtype):
        return values.astype(kind).array  # the order of the categories sets the reference
    return values.array


def one_value(values: Any, owner: Index, k: int) -> tuple[Index, Index]:
    """Find the value that each of `k` groups gives once or repeats.

    Returns
    -------
    source : ndarray, (k,)
        A row that holds the group's value, or -1 if none does.
    clashes : ndarray
        The rows whose value differs from their group's.
    """
    codes = pd.factorize(values if isinstance(values, np.ndarray) else pd.Series(values))[0]
    given = np.flatnonzero(codes >= 0)
    source = np.full(k, -1, dtype=np.intp)
    groups, first = np.unique(owner[given], return_index=True)
    source[groups] = given[first]
    return source, given[codes[given] != codes[source[owner[given]]]]


def text_column(columns: Mapping[str, Any], name: str, size: int) -> Objects:
    """Return the column called `name`, under any of its headers, as text or None."""
    header = carried(name, columns)
    if header is None:
        return np.full(size, None, dtype=object)
    texts = cells.texts(pd.Series(columns[header]))
    if name in STUDIES and STUDIES[name].kind in _PROSE:  # a level may be called Unknown
        texts[np.isin(texts, [text for text in set(texts) if cells.is_unknown(text)])] = None
    return texts
