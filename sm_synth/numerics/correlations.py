"""Correlation matrices: their sampling error, their faults, and regression on them."""

from __future__ import annotations

import warnings

import numpy as np
from statsmodels.stats.correlation_tools import corr_nearest
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from sm_synth.numerics.linalg import Array, Index, Mask, correlation, positive_definite, transpose

#: The smallest eigenvalue of a repaired matrix, as in Bagos and Adam (2015).
FLOOR = 1e-7


def olkin_siotani(corr: Array, a: Index, b: Index) -> Array:
    """Return n times the normal-theory covariance, (..., t, t), of ``corr[..., a, b]``."""
    i, j, k, m = a[:, None], b[:, None], a[None, :], b[None, :]
    ij, km = corr[..., i, j], corr[..., k, m]
    ik, im, jk, jm = corr[..., i, k], corr[..., i, m], corr[..., j, k], corr[..., j, m]
    return (
        ij * km * (ik**2 + im**2 + jk**2 + jm**2) / 2
        + ik * jm
        + im * jk
        - ij * (ik * im + jk * jm)
        - km * (ik * jk + im * jm)
    )


def shared_loading(corr: Array, seen: Mask, usual: Array, study: Index) -> Array:
    """Return roots ``B_j B_j' = corr_j``, (k, q, q), whose ``B_j B_k'`` are near `usual`.

    `corr` is each model's correlation matrix, with the identity where `seen` is false, and
    `usual`, (studies, q, q), is that of its `study`. Where the models agree with it, the
    products equal it. Where they do not, they are still possible covariances.
    """
    if corr.shape[1] == 1:
        return 1.0 * seen[:, :, None]
    values, vectors = np.linalg.eigh(usual)
    target = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :])[study] * seen[:, :, None]
    root = np.linalg.cholesky(corr)
    left, _, right = np.linalg.svd(transpose(root) @ target)  # the Procrustes rotation
    return root @ left @ right * seen[:, :, None]


def at_fault(corr: Array) -> list[int]:
    """Return variables whose matrix is not positive definite, though it is without any one."""
    kept = list(range(len(corr)))
    for j in np.argsort(np.abs(np.linalg.eigh(corr)[1][:, 0])):
        rest = [i for i in kept if i != j]
        if not positive_definite(corr[np.ix_(rest, rest)]):
            kept = rest
    return kept


def clipped(corr: Array, floor: float = FLOOR) -> Array:
    """Raise the eigenvalues of `corr` to `floor`, and restore its diagonal."""
    values, vectors = np.linalg.eigh(corr)
    return (
        corr if values[0] >= floor else correlation(vectors * np.maximum(values, floor) @ vectors.T)
    )


def nearest(corr: Array) -> Array:
    """Return the nearest positive definite correlation matrix (Higham 2002)."""
    with warnings.catch_warnings():
        # Its stopping rule is seldom met, though the iterates have long since settled.
        warnings.simplefilter("ignore", IterationLimitWarning)
        return clipped(corr_nearest(corr, threshold=FLOOR))


def ridge(corr: Array) -> Array:
    """Add to the diagonal until the smallest eigenvalue is just positive, and rescale."""
    return correlation(corr + (FLOOR - np.linalg.eigvalsh(corr)[0]) * np.eye(len(corr)))


def slopes_jacobian(corr: Array, a: Index, b: Index) -> Array:
    """Differentiate the standardised slopes of variable 0 on the others in ``corr[a, b]``.

    Returns (d - 1, t).
    """
    inverse = np.linalg.inv(corr[1:, 1:])
    residual = np.r_[1.0, -inverse @ corr[1:, 0]]
    inverse = np.column_stack([np.zeros(len(inverse)), inverse])
    return inverse[:, a] * residual[b] + inverse[:, b] * residual[a]
