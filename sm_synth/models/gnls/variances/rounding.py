"""The error of printing a coefficient to a few digits."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array, Mask


def rounding_variance(half_digit: Array, alike: Mask, sampling: Array) -> Array:
    """Return the variance, (k, m), of an error that is uniform within `half_digit`.

    `alike`, (k, m, m), marks the rows of one term in a study's models. The error is taken to be
    no wider than the standard error, the root of `sampling`.
    """
    # A number does not show the zero that 1.50 ends in, but the term's other models do.
    finest = np.where(alike & (half_digit > 0)[:, None], half_digit[:, None], np.inf).min(axis=2)
    return np.minimum(np.where(half_digit > 4 * finest, finest, half_digit) ** 2, sampling) / 3
