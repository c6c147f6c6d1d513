"""A fitted spline as a polynomial between each pair of knots."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from sm_synth.design.rows import FUNCTIONS
from sm_synth.design.translation import UnwritableError
from sm_synth.numerics.linalg import Array
from sm_synth.terms import syntax

_POSITIONAL = {
    "bs": ("df", "knots", "degree", "include_intercept"),
    "cr": ("df", "knots"),
    "cc": ("df", "knots"),
    "te": (),
}
# Of a piece's size. Less than this is what rounding leaves of a power that the piece lacks.
_NEGLIGIBLE = 1e-13


class Piece(NamedTuple):
    """From `low` up to `high`, a polynomial in ``x - origin``, with its constant first."""

    low: float
    high: float
    origin: float
    coefficients: Array


def _options(call: ast.Call) -> dict[str, Any]:
    """Return the options of a frozen spline, all of which are written out."""
    given = dict(zip(_POSITIONAL[str(syntax.called(call))], call.args[1:], strict=False))
    given |= {str(word.arg): word.value for word in call.keywords}
    options = {name: syntax.literal(node) for name, node in given.items()}
    for name, node in given.items():
        if options[name] is None and ast.unparse(node) != "None":
            raise UnwritableError(node)
    return options


class Spline:
    """A frozen call of ``bs``, ``cr`` or ``cc``.

    Attributes
    ----------
    kind : str
    knots : ndarray
        With the bounds.
    width : int
        The number of its columns.
    """

    def __init__(self, call: ast.Call) -> None:
        self.kind = str(syntax.called(call))
        self._options = _options(call)
        bounds = [self._options["lower_bound"], self._options["upper_bound"]]
        self.knots: Array = np.unique([*bounds, *(self._options.get("knots") or ())]).astype(float)
        self.width: int = self._basis(self.knots).shape[1]

    def _basis(self, x: Array) -> Array:
        return np.asarray(FUNCTIONS[self.kind](x, **self._options))

    def pieces(self, weights: Array) -> Iterator[Piece]:
        """Yield the pieces of the curve that has these `weights` on the columns."""
        knots = self.knots.tolist()
        lower, upper = knots[0], knots[-1]
        natural = self.kind == "cr"  # a straight line beyond its bounds
        if natural:
            yield Piece(-np.inf, lower, lower, self._through(weights, lower, lower - upper, 1))
        degree = self._options.get("degree", 3)
        for low, high in pairwise(knots):
            end = np.inf if high == upper and not natural else high
            yield Piece(low, end, low, self._through(weights, low, high - low, degree))
        if natural:
            yield Piece(upper, np.inf, upper, self._through(weights, upper, upper - lower, 1))

    def _through(self, weights: Array, origin: float, length: float, degree: int) -> Array:
        """Find a piece from its values at Chebyshev's points, which determine it exactly."""
        shares = (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
        values = self._basis(origin + length * shares) @ weights
        scaled = np.linalg.solve(polynomial.polyvander(shares, degree), values)
        scaled[np.abs(scaled) < _NEGLIGIBLE * np.abs(weights).max()] = 0.0
        return scaled / length ** np.arange(degree + 1)


def tensor_columns(call: ast.Call, widths: list[int]) -> Array:
    """Return each column of a frozen ``te`` in the products of its margins', (*widths, q)."""
    cells = np.indices(widths).reshape(len(widths), -1)
    margins = [np.eye(width)[cell] for width, cell in zip(widths, cells, strict=True)]
    return np.asarray(FUNCTIONS["te"](*margins, **_options(call))).reshape(*widths, -1)
