"""A design and its coefficients as a sum of products of the raw variables."""

from __future__ import annotations

import ast
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sm_synth.design.matrix import Design, Source
from sm_synth.design.splines import Piece, Spline, tensor_columns
from sm_synth.design.translation import TRUTH_VALUES, Translator, is_condition, level_value
from sm_synth.errors import InputError
from sm_synth.numerics.linalg import Array
from sm_synth.terms import syntax
from sm_synth.text.expressions import NamedColumn, Operation, apply, parts

_LOGARITHMS = {*syntax.LOGARITHMS, "log1p", "arctanh"}


class Piecewise(NamedTuple):
    """A spline in the expression `argument`."""

    argument: Any
    pieces: tuple[Piece, ...]


class Summand(NamedTuple):
    """A coefficient, times some expressions, times some curves. A curve holds its own size."""

    coefficient: float | None
    factors: list[Any]
    curves: list[Piecewise]


class LinearPredictor(NamedTuple):
    """A sum, the `conditions` under which it is defined, and the columns that must be known.

    A missing value in any other column makes the sum itself missing.
    """

    summands: list[Summand]
    conditions: list[Operation]
    compared: list[NamedColumn]


class _BasisColumn(NamedTuple):
    spline: Spline
    argument: Any
    position: int


#: A sum of products: each one's weight, and its expressions and columns of splines.
_Products = list[tuple[float, tuple[Any, ...]]]


def linear_predictor(
    design: Design,
    params: Array,
    columns: Mapping[str, Sequence[str] | None],
    booleans: Collection[str],
) -> LinearPredictor:
    """Write ``design.matrix(rows) @ params`` out. The rest is as for `Translator`."""
    translator = Translator(columns, booleans, design.functions or ())
    factors = []
    for source in design.sources:
        start = f"The term {source.name!r} cannot be written out"
        if source.obstacle:
            raise InputError(f"{start}: {source.obstacle}")
        try:
            factors.append(_WrittenFactor(source, translator))
        except InputError as error:
            raise InputError(
                f"{start}: {error}. Compute it as a column, and name that in the formula."
            ) from None
    # Contrasts become an effect for each level, so that a reader needs no table of them.
    totals: dict[tuple[Any, ...], float] = defaultdict(float)
    for column, coefficient in zip(design.columns, params.tolist(), strict=True):
        for choice in product(*(factors[index].share(share) for index, share in column.shares)):
            members = tuple(member for _, chosen in choice for member in chosen)
            totals[members] += coefficient * math.prod(weight for weight, _ in choice)
    conditions = [condition for factor in factors for condition in factor.conditions]
    compared = [column for factor in factors for column in factor.compared]
    return LinearPredictor(
        list(_summands(totals)), [*dict.fromkeys(conditions)], [*dict.fromkeys(compared)]
    )


def _summands(totals: Mapping[tuple[Any, ...], float]) -> Iterator[Summand]:
    """Join the products that differ only in the column of their last spline into one curve."""
    groups: dict[tuple[Any, ...], dict[int, float]] = {}
    for members, coefficient in totals.items():
        plain = tuple(member for member in members if not isinstance(member, _BasisColumn))
        bases = [member for member in members if isinstance(member, _BasisColumn)]
        position = 0
        if bases:
            position = bases[-1].position
            bases[-1] = bases[-1]._replace(position=0)
        weights = groups.setdefault((plain, tuple(bases)), defaultdict(float))
        weights[position] += coefficient
    for (plain, of_splines), weights in groups.items():
        if not of_splines:
            yield Summand(weights[0], list(plain), [])
            continue
        curves = [_curve(basis, {basis.position: 1.0}) for basis in of_splines[:-1]]
        yield Summand(None, list(plain), [*curves, _curve(of_splines[-1], weights)])


def _curve(basis: _BasisColumn, weights: Mapping[int, float]) -> Piecewise:
    vector = np.array([weights.get(j, 0.0) for j in range(basis.spline.width)])
    return Piecewise(basis.argument, tuple(basis.spline.pieces(vector)))


class _WrittenFactor:
    """One factor's levels or numeric columns, and what a row needs for them to be defined."""

    def __init__(self, source: Source, translator: Translator) -> None:
        self._translator = translator
        self.conditions: list[Operation] = []
        self.compared: list[NamedColumn] = []
        node = translator.unwrapped(syntax.expression(source.code))
        if source.levels is None:
            self._columns = self._numeric(node)
        else:
            self._columns = [[(1.0, (each,))] for each in self._indicators(node, source.levels)]

    def share(self, share: int | tuple[float, ...] | None) -> _Products:
        """Return what a column of the design takes from this factor."""
        if not isinstance(share, tuple):
            return self._columns[share or 0]
        levels = zip(share, self._columns, strict=True)
        return [(weight, level[0][1]) for weight, level in levels if weight]

    def _checked(self, expression: Any) -> Any:
        """Note where an expression would give a number for a row that has no prediction."""
        operations = [part for part in parts(expression) if isinstance(part, Operation)]
        if any(map(_has_pole, operations)) and not is_condition(expression):
            self.conditions.append(apply("isfinite", expression))
        if any(map(is_condition, operations)):
            self.compared += [part for part in parts(expression) if isinstance(part, NamedColumn)]
        return expression

    def _indicators(self, node: ast.expr, levels: Sequence[str]) -> list[Operation]:
        translator = self._translator
        true_or_false = set(levels) <= TRUTH_VALUES.keys()
        data = self._checked(translator.value(node, true_or_false))
        if is_condition(data):
            return [data if level_value(level) else apply("not", data) for level in levels]
        of_words = any(level_value(level) is None for level in levels)
        self.conditions.append(translator.is_one_of(data, levels, of_words))
        return [translator.is_one_of(data, [level], of_words) for level in levels]

    def _numeric(self, node: ast.expr) -> list[_Products]:
        name = self._translator.function(node)
        if not isinstance(node, ast.Call) or name not in syntax.SPLINES:
            return [[(1.0, (self._checked(self._translator.value(node)),))]]
        if name == "te":
            return self._tensor(node)
        spline = Spline(node)
        argument = self._checked(self._translator.number(node.args[0]))
        lower, upper = spline.knots[[0, -1]].tolist()
        if name == "bs":
            self.conditions.append(apply("within", argument, lower, upper))
        elif name == "cc":
            argument = apply("+", apply("%", apply("-", argument, lower), upper - lower), lower)
        return [[(1.0, (_BasisColumn(spline, argument, j),))] for j in range(spline.width)]

    def _tensor(self, node: ast.Call) -> list[_Products]:
        margins = [self._numeric(self._translator.unwrapped(margin)) for margin in node.args]
        weights = tensor_columns(node, [len(margin) for margin in margins])
        columns: list[_Products] = [[] for _ in range(weights.shape[-1])]
        for *cell, j in np.argwhere(weights).tolist():
            for choice in product(*(margin[at] for margin, at in zip(margins, cell, strict=True))):
                weight = float(weights[(*cell, j)]) * math.prod(each for each, _ in choice)
                columns[j].append((weight, tuple(m for _, members in choice for m in members)))
        return columns


def _has_pole(operation: Operation) -> bool:
    """Say whether an operation can make a finite value infinite."""
    last = operation.operands[-1]
    if operation.name in ("/", "//"):
        return not isinstance(last, float)
    if operation.name == "**":
        varies = not isinstance(operation.operands[0], float)
        return varies and (not isinstance(last, float) or last < 0)
    return operation.name in _LOGARITHMS
