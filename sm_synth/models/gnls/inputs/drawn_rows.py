"""Rows that stand in for a reference of which only the moments are known."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special, stats

from sm_synth.errors import InputError, listing
from sm_synth.evidence.matrices import why_impossible
from sm_synth.evidence.moments import Moments
from sm_synth.numerics.linalg import Array, Mask, outer, positive_definite
from sm_synth.numerics.projection.tilting import OutOfReachError, tilt

_DRAWS = 4096


def _described(moments: Moments) -> tuple[Array, Array, Mask]:
    """Return the means, the SDs with divisor n, and which variables are 0 or 1."""
    if moments._mean is None or moments._sd is None:
        raise InputError("Moments that stand for the reference need means and standard deviations.")
    mean, sd = moments._mean, moments._sd * np.sqrt(1 - 1 / moments.nobs)
    of_share = np.sqrt(np.maximum(mean * (1 - mean), 0.0))
    # Two printed decimals move the SD of a small proportion a long way.
    binary = (of_share > 0) & (np.abs(sd - of_share) < 0.006 + 0.0026 / (of_share + 0.02))
    binary &= np.abs(sd - of_share) < 0.25 * of_share
    return mean, np.where(binary, of_share, sd), binary


def draw_rows(moments: Moments) -> pd.DataFrame:
    """Draw fixed quasi-random rows: normal, or cut to 0 and 1 where that fits the mean and SD."""
    mean, sd, binary = _described(moments)
    names = moments._names
    corr = moments._corr
    if np.isnan(corr).any() or not positive_definite(corr):
        cause = "a correlation is missing." if np.isnan(corr).any() else why_impossible(corr, names)
        raise InputError(f"In reference: {cause}")
    order = np.argsort(names)  # so that the order of the variables changes nothing
    points = stats.qmc.Sobol(len(names), scramble=True, seed=0).random(_DRAWS)
    z = np.empty(points.shape)
    z[:, order] = special.ndtri(points) @ np.linalg.cholesky(corr[np.ix_(order, order)]).T
    rows = np.where(binary, z > -special.ndtri(np.where(binary, mean, 0.5)), mean + sd * z)
    # The levels of one variable exclude each other, and no tilt can empty a cell.
    both = corr * outer(sd) + outer(mean)
    possible = np.ones(_DRAWS, dtype=bool)
    for a, b in np.argwhere(outer(binary) & ~np.eye(len(names), dtype=bool)):
        cells = {(1, 1): both[a, b], (1, 0): mean[a] - both[a, b]}
        cells[0, 0] = 1 - mean[a] - mean[b] + both[a, b]
        for (first, second), share in cells.items():
            if share < 1e-9:
                possible &= (rows[:, a] != first) | (rows[:, b] != second)
    columns = {
        name: values.astype(int) if flag else values
        for name, values, flag in zip(names, rows[possible].T, binary, strict=True)
    }
    frame = pd.DataFrame(columns)
    frame.attrs["notes"] = moments.notes
    return frame


def matching_weights(moments: Moments, rows: pd.DataFrame, used: Collection[str]) -> Array:
    """Tilt drawn rows until the variables that are `used` have the first and second moments."""
    mean, sd, binary = _described(moments)
    matched = np.flatnonzero([name in used for name in moments._names])
    z = ((rows.to_numpy(dtype=float) - mean) / sd).T
    pairs = [(a, b) for a in matched for b in matched if a < b or (a == b and not binary[a])]
    gaps = np.array([*z[matched], *(z[a] * z[b] - moments._corr[a, b] for a, b in pairs)])
    try:
        return len(rows) * tilt(gaps.reshape(-1, len(rows)), np.ones(len(rows)))
    except OutOfReachError as error:
        named = dict.fromkeys(moments._names[j] for j in [*zip(matched), *pairs][error.feature])
        raise InputError(
            f"No normal and binary variables have the moments that reference gives for "
            f"{listing(named)}. Check them, or pass individual rows."
        ) from None
