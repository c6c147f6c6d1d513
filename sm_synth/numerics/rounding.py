"""How far a printed number may lie from the one that was computed."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array


def rounding_error(values: Array) -> Array:
    """Return half a unit in each value's last decimal place, or 0 if it is not rounded."""
    error = np.zeros(values.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for decimals in range(12, -1, -1):
            error[np.round(values, decimals) == values] = 0.5 * 10.0**-decimals
    return error
