"""The moment estimator of the between-study covariance (Jackson, White and Riley 2013)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sm_synth.numerics.linalg import Array, Mask, outer, psd_root, transpose, with_zeros
from sm_synth.numerics.mixed.between import BetweenFit
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls

_TINY = 1e-9


def lift(variances: Array, seen: Mask) -> Array | None:
    """Return what to add to a variance that is tiny beside all the others, or None if none is.

    The arrays are (k, ...). The moment equations lose all their digits to such a variance, though
    their solution has long stopped depending on it.
    """
    if len(variances) < 2 or not (variances < _TINY * (variances * seen).max(axis=0)).any():
        return None
    second = np.partition(np.where(seen, variances, np.inf), 1, axis=0)[1]
    return np.where(seen & np.isfinite(second), np.maximum(_TINY * second - variances, 0.0), 0.0)


def fit_moments(blocks: Blocks, free: Mask) -> tuple[BetweenFit, bool]:
    """Equate ``sum P_i e_i e_i' R_i`` to its expectation and solve for ``Omega``.

    Parameters
    ----------
    blocks : Blocks
        Row ``j`` of every block is term ``j``: ``Z_i = R_i``, the indicator of its terms.
    free : ndarray of bool, (q, q)
        The entries of ``Omega`` to estimate. The others are zero.

    Returns
    -------
    fit : BetweenFit
    rotated : bool
        Whether negative eigenvalues were removed from a matrix that is not diagonal:
        the one step whose result depends on the terms' units.
    """
    omega: Array = np.zeros(free.shape)
    rotated = False
    if free.any():
        # Solve in units of a typical standard error, where the equations are balanced.
        variances = blocks.V.diagonal(axis1=1, axis2=2)
        unit = np.sqrt((variances * blocks.seen).sum(axis=0))
        lifted = blocks
        if (added := lift(variances, blocks.seen)) is not None:
            lifted = replace(blocks, V=blocks.V + added[:, :, None] * np.eye(len(unit)))
        omega = _solve(lifted, gls(lifted), free, unit)
        if free.sum() == free.trace():
            omega = np.maximum(omega, 0.0) * outer(unit)
        else:
            rotated = bool(np.linalg.eigvalsh(omega)[0] < -1e-14 * np.abs(omega).max())
            omega = omega * outer(unit)
        if rotated:
            omega = _positive_part(omega)
            omega = with_zeros(omega, free, np.sqrt(omega.diagonal()))
    return BetweenFit(omega, gls(blocks, blocks.total(omega))), rotated


def _solve(blocks: Blocks, fixed: GLSFit, free: Mask, unit: Array) -> Array:
    """Return the symmetrised solution, in `unit`, before it is made semidefinite."""
    R = blocks.seen.astype(float)
    Z = fixed.Z * unit
    P = transpose(Z) @ Z
    # The hat matrix has blocks H_ij = X_i F_j'.
    X = blocks.W @ fixed.root / unit[:, None]
    F = transpose(Z) @ fixed.basis
    H = X @ transpose(F)
    e = (blocks.y - blocks.W @ fixed.params) / unit

    excess = (P @ outer(e) + transpose(H)).sum(axis=0) - np.diag(R.sum(axis=0))
    # slope[a, b, c, d] is the change in entry (a, b) of the expectation with Omega[c, d].
    slope = (
        np.einsum("iac,ib,bd->abcd", P - P @ H, R, np.eye(len(unit)), optimize=True)
        - np.einsum("iac,ibd->abcd", P, H, optimize=True)
        + np.tensordot(
            np.einsum("iar,ibs->abrs", F, X, optimize=True),
            np.einsum("jcr,jds->rscd", F, F, optimize=True),
        )
    )
    omega = np.zeros(free.shape)
    omega[free] = np.linalg.solve(slope[free][:, free], excess[free])
    return (omega + omega.T) / 2


def _positive_part(matrix: Array) -> Array:
    """Set the negative eigenvalues to zero."""
    # With the large rows first, LAPACK keeps the digits of the small ones.
    order = np.argsort(-np.abs(matrix).max(axis=0), kind="stable")
    root = psd_root(matrix[np.ix_(order, order)])[np.argsort(order)]
    return root @ root.T
