"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021).

Each takes the draws of one quantity, (chains, draws).
"""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from sm_synth.numerics.linalg import Array


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Array) -> tuple[float, float]:
    """Return the variance within chains, and that of all of them together."""
    within = draws.var(axis=1, ddof=1).mean()
    return within, draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    """Return the larger R-hat of the draws and of their distance from the median."""
    halves = _split(draws)
    both = (_variances(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves))))
    return max(float(np.sqrt(total / within)) for within, total in both)


def _effective_size(draws: Array) -> float:
    n, (within, total) = draws.shape[1], _variances(draws)
    if total == 0:
        return np.nan
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n)) ** 2
    rho = 1 - (within - np.fft.irfft(spectrum)[:, :n].mean(axis=0) / n) / total
    rho[0] = 1.0
    # Geyer: add pairs of lags while they are positive, and never let them rise.
    pairs = np.minimum.accumulate(rho[: n - n % 2].reshape(-1, 2).sum(axis=1))
    return float(draws.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(draws.size)))


def bulk_size(draws: Array) -> float:
    """Return the effective sample size for the centre of the posterior."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_size(draws: Array) -> float:
    """Return the smaller effective sample size of the 5% and 95% quantiles."""
    return min(_effective_size(1.0 * _split(draws <= q)) for q in np.quantile(draws, [0.05, 0.95]))
