"""How far a printed number may lie from the one that was computed."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array

_SCALES = 10.0 ** np.arange(13)
_HALVES = np.array([0.5 * 10.0**-decimals for decimals in range(13)])


def rounding_error(values: Array) -> Array:
    """Return half a unit in each value's last decimal place, or 0 if it is not rounded."""
    error = np.zeros(values.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        if values.size < 200:  # few values cost less in one step than in thirteen
            exact = np.rint(values[..., None] * _SCALES) / _SCALES == values[..., None]
            return np.where(exact.any(axis=-1), _HALVES[exact.argmax(axis=-1)], 0.0)
        for decimals in range(12, -1, -1):
            error[np.round(values, decimals) == values] = _HALVES[decimals]
    return error
