"""A design as plain data: enough to turn new rows into a model matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, listing
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms import syntax
from sm_synth.terms.levels import find_levels, level_name, level_order
from sm_synth.terms.spelling import find, nearly_equal
from sm_synth.terms.term import Key


@dataclass(frozen=True)
class Source:
    """How to compute one factor.

    Attributes
    ----------
    name, code : str
        The factor as the formula has it, and with its centres and knots written in.
    key : str
        What the columns' keys call it.
    levels : tuple of str or None
        A categorical factor's levels.
    unnamed_reference : bool
        Whether it has one more level, its reference, that nothing has named.
    obstacle : str or None
        Why the factor cannot be computed for new rows.
    """

    name: str
    code: str
    key: str
    levels: tuple[str, ...] | None = None
    unnamed_reference: bool = False
    obstacle: str | None = None


@dataclass(frozen=True)
class DesignColumn:
    """One column of the model matrix: a product with one share from each of its factors.

    A share is a factor's position in the design, and either which of its numeric columns
    to take (None if it has just one) or the value at each of its levels. `key` says which
    coefficient the column has, so that nothing need read its name.
    """

    name: str
    term: str
    shares: tuple[tuple[int, int | tuple[float, ...] | None], ...]
    key: Key


@dataclass(frozen=True)
class Design:
    """The columns of a model matrix, and the factors that they are made from.

    `functions` are the caller's own; None marks a design from a file, which is guarded.
    """

    sources: tuple[Source, ...]
    columns: tuple[DesignColumn, ...]
    functions: Mapping[str, Any] | None = field(default=None, compare=False)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    @property
    def keys(self) -> list[Key]:
        """The columns' coefficients."""
        return [column.key for column in self.columns]

    @property
    def variables(self) -> list[str]:
        """The variables that the design reads."""
        functions = {*syntax.BUILT_IN, *(self.functions or ())}
        return [name for s in self.sources for name in syntax.variables(s.code, functions)]

    def reference(self, factor: str) -> str | None:
        """Return the level that a treatment-coded factor's others are compared with."""
        compared = {p.level for key in self.keys for p in key if p[:2] == (factor, "contrast")}
        levels = (
            source.levels or () for source in self.sources if source.key == factor and compared
        )
        return next((level for listed in levels for level in listed if level not in compared), None)

    def only(self, column: int) -> Design:
        """Return the design of one column, with just the factors that it needs."""
        chosen = self.columns[column]
        shares = tuple(enumerate(share for _, share in chosen.shares))
        sources = tuple(self.sources[index] for index, _ in chosen.shares)
        return Design(sources, (replace(chosen, shares=shares),), self.functions)

    def matrix(self, frame: pd.DataFrame, what: str) -> Array:
        """Return the model matrix, with NaN throughout any row that lacks a value."""
        for source in self.sources:
            if source.obstacle:
                raise InputError(f"The term {source.name!r} cannot be computed: {source.obstacle}")
        for name in self.variables:
            if name not in frame.columns and find(name, list(frame.columns)) in self.variables:
                raise InputError(f"The formula needs {name!r} too, which {what} lacks.")
        rows = Rows(frame, self.variables, self.functions, what)
        out = np.full((len(frame), len(self.columns)), np.nan)
        if len(rows):
            out[rows.complete] = self.on(rows)
        return out

    def on(self, rows: Rows) -> Array:
        """Return the model matrix of complete rows."""
        values = [
            _numbers(source, rows) if source.levels is None else _level_codes(source, rows)
            for source in self.sources
        ]
        out = np.ones((len(rows), len(self.columns)))
        with np.errstate(all="ignore"):
            for j, column in enumerate(self.columns):
                for index, share in column.shares:
                    value = values[index]
                    if isinstance(share, tuple):
                        out[:, j] *= np.array([*share, 0.0])[value.astype(np.intp)]
                    elif value.shape[1] == 1 if share is None else share < value.shape[1]:
                        out[:, j] *= value[:, share or 0]
                    else:
                        raise InputError(
                            f"The coefficient {column.name!r} is not one of the "
                            f"{value.shape[1]} columns of {self.sources[index].name!r}."
                        )
        return out

    def without_functions(self) -> Design:
        """Return the design as a file holds it, with none of the caller's own functions."""
        sources = []
        for source in self.sources:
            lost = sorted(syntax.names_in(source.code) & (self.functions or {}).keys())
            obstacle = (
                f"it calls {listing(lost)} from the program that fitted it, and a saved result "
                "holds no code. Fit the model again to predict."
            )
            sources.append(
                replace(source, obstacle=source.obstacle or obstacle) if lost else source
            )
        return Design(tuple(sources), self.columns)


def _numbers(source: Source, rows: Rows) -> Array:
    value = rows.numbers(source.code, source.name)
    if value.dtype.kind not in "bifu":
        raise InputError(
            f"The term {source.name!r} needs numbers, but in {rows.what} it holds "
            f"{listing(pd.unique(value.ravel()), 3)}."
        )
    return value.astype(float).reshape(len(rows), -1)


def _level_codes(source: Source, rows: Rows) -> Index:
    """Return each row's position in the levels; the unnamed reference comes after them."""
    levels = source.levels or ()
    codes, distinct = pd.factorize(
        np.asarray(rows.each(source.code, source.name)).ravel(), use_na_sentinel=False
    )
    names = [level_name(value) for value in distinct]
    matched = find_levels(names, levels)
    if source.unnamed_reference:  # another letter case may then be the reference's own name
        matched = [
            None if level and level != name and level.lower() == name.lower() else level
            for level, name in zip(matched, names, strict=True)
        ]
    if unknown := sorted(
        {name for name, level in zip(names, matched, strict=True) if level is None}
    ):
        _check_unknown(source, unknown, rows.what)
    return np.array([(*levels, None).index(level) for level in matched], dtype=np.intp)[codes]


def _check_unknown(source: Source, unknown: list[str], what: str) -> None:
    """Let one unknown level pass as the reference, where no study named that."""
    levels = source.levels or ()
    start = f"In {what}, {source.name!r} has the level {listing(unknown)}"
    if close := [level for level in levels if any(nearly_equal(level, u) for u in unknown)]:
        raise InputError(f"{start}, which the model lacks. Did you mean {listing(close)}?")
    if not source.unnamed_reference:
        raise InputError(f"{start}, but the model has only {listing(levels, 12)}.")
    advice = "Name the reference level in the formula, as in C(g, Treatment('level'))."
    if len(unknown) > 1:
        raise InputError(
            f"{start}. The studies report {listing(levels, 12)}, and only one other level "
            f"can be their reference. {advice}"
        )
    if level_order(unknown[0]) > min(map(level_order, levels)):
        # Software takes the first level by default, so a later one may be a new level.
        statement = f"{start}, which no study reports. It is taken as their reference level."
        warn(Caution(statement, code="new-level-as-reference", advice=advice))
