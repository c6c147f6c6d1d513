"""The arrays behind `Study` and `Studies`: one row for each reported coefficient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.formula import Formula, Term, formula_from_labels, formula_from_study
from sm_synth.errors import place
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.terms.labels import Key, parse_label
from sm_synth.text.cells import Objects


@dataclass(frozen=True)
class Table:
    """Regressions stacked in rows. An unknown number is NaN, and unknown text is None.

    Attributes
    ----------
    name, formula, nobs, events, mse, size : ndarray, (k,)
        For each regression. `size` counts its rows, which lie together.
    labels : tuple of str
        The distinct term labels.
    term : ndarray, (n,)
        For each row, its position in `labels`.
    coef : ndarray, (n,)
    cov : ndarray, (n, m)
        The covariance of a row with each row of its own regression.
    measure : ndarray, (n,)
        ``or``, ``rr`` or ``hr`` where `coef` is the logarithm of such a ratio.
    conversion : ndarray, (n,)
        What reading converted in each row, in a few words; empty if nothing.
    reference_level : ndarray, (n,)
        The level that a categorical term's row is compared with.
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
    labels: tuple[str, ...]
    term: Index
    coef: Array
    cov: Array
    measure: Objects
    conversion: Objects
    reference_level: Objects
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
    def position(self) -> Index:
        """Each row's place within its regression."""
        return np.arange(len(self.term)) - self.start[self.owner]

    @property
    def variance(self) -> Array:
        """Each row's variance."""
        return self.cov[np.arange(len(self.term)), self.position]

    @cached_property
    def keys(self) -> list[Key]:
        """The key of each of `labels`."""
        return [parse_label(label).key for label in self.labels]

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

    @cached_property
    def patterns(self) -> tuple[Index, Index]:
        """Group regressions that have one formula and one set of labels.

        Returns the first regression of each group, and the group of each regression.
        """
        terms = np.full((len(self), self.cov.shape[1]), -1)
        terms[self.owner, self.position] = self.term
        terms.sort(axis=1)
        groups: dict[tuple[Any, bytes], int] = {}
        keys = zip(self.formula, map(np.ndarray.tobytes, terms), strict=True)
        group = np.array([groups.setdefault(key, len(groups)) for key in keys], dtype=np.intp)
        return np.unique(group, return_index=True)[1], group

    def model(self, regression: Position) -> Formula:
        """Return a regression's whole model: its formula, or its terms and an intercept."""
        if self.formula[regression] is not None:
            return formula_from_study(self.formula[regression])
        labels = [parse_label(self.labels[term]) for term in self.term[self.rows_of(regression)]]
        terms = formula_from_labels(labels).terms
        return Formula((), (Term(()), *(term for term in terms if term.factors)))

    def take(self, regressions: Index) -> Table:
        """Return the table of some regressions."""
        size = self.size[regressions]
        rows = np.repeat(self.start[regressions] - (np.cumsum(size) - size), size)
        rows += np.arange(len(rows))
        used, term = np.unique(self.term[rows], return_inverse=True)
        return replace(
            self,
            **{field: getattr(self, field)[regressions] for field in _BY_REGRESSION},
            **{field: getattr(self, field)[rows] for field in _BY_ROW},
            labels=tuple(self.labels[i] for i in used),
            term=term,
            cov=self.cov[rows, : size.max(initial=0)],
            extras={name: column.take(rows) for name, column in self.extras.items()},
        )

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
                for field in (*_BY_REGRESSION, *_BY_ROW)
            },
            labels=tuple(codes),
            term=np.array(term, dtype=np.intp),
            cov=cov,
            extras={name: _stack_column(tables, name) for name in names},
        )


_BY_REGRESSION = ("name", "formula", "nobs", "events", "mse", "size")
_BY_ROW = ("coef", "measure", "conversion", "reference_level", "origin")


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
    codes = pd.factorize(pd.Series(values))[0]
    given = np.flatnonzero(codes >= 0)
    source = np.full(k, -1, dtype=np.intp)
    groups, first = np.unique(owner[given], return_index=True)
    source[groups] = given[first]
    return source, given[codes[given] != codes[source[owner[given]]]]
