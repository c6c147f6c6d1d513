"""Estimates, intervals and p-values as a journal prints them."""

from __future__ import annotations

import math
from collections.abc import Iterable

# Beyond these sizes a number is written with an exponent.
_LEAST, _MOST = 1e-5, 1e7
_LEAST_P = 0.001


def p_value(p: float) -> str:
    """Write ``0.032`` or ``<0.001``, and nothing for NaN."""
    return "" if math.isnan(p) else f"<{_LEAST_P}" if p < _LEAST_P else f"{p:.3f}"


def p_text(p: float) -> str:
    """Write ``p = 0.032`` or ``p < 0.001``, for a sentence."""
    return f"p < {_LEAST_P}" if p < _LEAST_P else f"p = {p:.3f}"


def _places(size: float, digits: int) -> int:
    """Return the decimals that give `size` so many significant `digits`."""
    return max(digits - 1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


def _written(value: float, decimals: int) -> str:
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if abs(value) >= _MOST or (value and decimals > 7 and abs(value) < _LEAST):
        return f"{value:.2e}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"  # adding 0 takes the sign off a zero


def figure(value: float, digits: int = 3) -> str:
    """Write one number to so many significant `digits`, or as a whole number; nothing for NaN."""
    return "" if math.isnan(value) else _written(value, _places(abs(value), digits))


def alike(values: Iterable[float], ratio: bool = False) -> list[str]:
    """Write an estimate and its limits, with two digits of the interval's width.

    A `ratio` has two decimals or more, and two digits however small it is.
    """
    values = [float(value) for value in values]
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    width = max(finite) - min(finite)
    decimals = _places(width * (1 + ratio), 2) if width else _places(abs(finite[0]), 3)
    if not ratio:
        return [_written(value, decimals) for value in values]
    # A narrow interval about 1 needs its digits, and a wide one must not round its ends away.
    return [_written(v, max(decimals, min(_places(v, 3), 2), _places(v, 2))) for v in values]


def with_limits(values: Iterable[float], ratio: bool = False) -> str:
    """Write ``1.31 (1.10 to 1.56)``. Whatever is NaN is left out."""
    estimate, lower, upper = values
    if math.isnan(estimate):
        return ""
    texts = alike([estimate, lower, upper], ratio)
    return texts[0] if math.isnan(lower) else "{} ({} to {})".format(*texts)
