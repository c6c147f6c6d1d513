"""The moment estimator of `method_of_moments`, for many outcomes at once."""

from __future__ import annotations

import numpy as np

from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.mixed.many_blocks import Batch, diagonal, eigh, flip, gls_many, product
from sm_synth.numerics.mixed.method_of_moments import lift


def moments_many(batch: Batch, free: Mask) -> tuple[Array, Mask]:
    """Equate ``sum P_i e_i e_i' R_i`` to its expectation and solve for ``Omega``.

    Parameters
    ----------
    batch : Batch
    free : ndarray of bool, (q, q)
        The entries to estimate: some variances, alone or with all of their covariances.

    Returns
    -------
    omega : ndarray, (q, q, n)
        NaN where the equations have no solution.
    rotated : ndarray of bool, (n,)
        Whether negative eigenvalues were removed from a matrix that is not diagonal.
    """
    if (added := lift(diagonal(batch.V).swapaxes(0, 1), batch.seen.swapaxes(0, 1))) is not None:
        batch = Batch(batch.y, batch.V.copy(), batch.seen)
        diagonal(batch.V)[:] += added.swapaxes(0, 1)
    # Solve in units of a typical standard error, where the equations are balanced.
    unit = np.sqrt((diagonal(batch.V) * batch.seen).sum(axis=1))
    units, R = unit[:, None] * unit, batch.seen.astype(float)
    fixed = gls_many(Batch(batch.y / unit[:, None], batch.V / units[:, :, None], batch.seen))
    P, C = fixed.weight, product(flip(fixed.root), fixed.root)
    H = product(C[:, :, None], P) * R[:, None]
    e = (batch.y / unit[:, None] - fixed.params[:, None]) * R
    excess = np.einsum("akn,bkn->abn", fixed.scores, e) + flip(H.sum(axis=2))
    diagonal(excess)[:] -= R.sum(axis=1)

    # slope[j, l] is the change in the expectation's entry (a_j, b_j) with Omega's (a_l, b_l).
    a, b = np.nonzero(free)
    pairs = (slice(None), a), (slice(None), b)
    direct = (
        np.einsum("jckn,jkn->jcn", (P - product(P, H))[a], R[b])[:, a]
        * (b[:, None] == b)[..., None]
    )
    crossed = np.einsum("jckn,jdkn->jcdn", P[a], H[b])[:, a, b]
    left = np.einsum("jrkn,jkn,jsn->jrsn", product(P, C[:, :, None])[a], R[b], C[b], optimize=True)
    right = np.einsum("rlkn,slkn->rsln", P[pairs[0]], P[pairs[1]])
    slope = (direct - crossed + np.einsum("jrsn,rsln->jln", left, right)).transpose(2, 0, 1)

    solvable = np.isfinite(slope).all(axis=(1, 2))
    slope[~solvable] = np.eye(len(a))
    solvable &= np.linalg.slogdet(slope)[0] != 0
    slope[~solvable] = np.eye(len(a))
    omega = np.zeros(C.shape)
    omega[a, b] = np.linalg.solve(slope, excess[a, b].T[:, :, None])[:, :, 0].T
    omega = (omega + flip(omega)) / 2
    if (a == b).all():
        omega, rotated = np.maximum(omega, 0.0) * units, np.zeros(len(slope), dtype=bool)
    else:
        rotated = eigh(omega)[0][0] < -1e-14 * np.abs(omega).max(axis=(0, 1))
        omega = np.where(rotated, _positive_part(omega * units) * free[:, :, None], omega * units)
    return np.where(solvable, omega, np.nan), rotated


def _positive_part(matrices: Array) -> Array:
    """Set the negative eigenvalues of (q, q, n) to zero."""
    # With the large rows first, LAPACK keeps the digits of the small ones.
    order = np.argsort(-np.abs(matrices).max(axis=0), axis=0, kind="stable")
    values, vectors = eigh(matrices[order[:, None], order, np.arange(order.shape[1])])
    root = np.take_along_axis(vectors, np.argsort(order, axis=0)[:, None], axis=0)
    return product(root * np.maximum(values, 0.0), flip(root))
