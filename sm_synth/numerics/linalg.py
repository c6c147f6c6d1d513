"""Small matrix routines whose answers do not depend on the units of the rows."""

from __future__ import annotations

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.intp]
Position: TypeAlias = int | np.integer[Any]

#: An eigenvalue of a correlation matrix below this counts as zero.
SINGULAR = 1e-13


def transpose(matrices: Array) -> Array:
    """Swap the last two axes."""
    return matrices.swapaxes(-1, -2)


def outer(vectors: Array) -> Array:
    """Return each vector's outer product with itself: (..., m) to (..., m, m)."""
    return vectors[..., :, None] * vectors[..., None, :]


def with_values(array: Array, where: Any, values: Any) -> Array:
    """Return a copy of `array` that has `values` at the index `where`."""
    changed = array.copy()
    changed[where] = values
    return changed


def gram(matrices: Array) -> Array:
    """Return each ``X' X``: (..., m, n) to (..., n, n)."""
    # NumPy takes a slower path where one operand is a view of the other.
    if matrices.flags.c_contiguous:
        return transpose(matrices).copy() @ matrices
    return transpose(matrices) @ matrices.copy()


def forward_solve(lower: Array, rhs: Array) -> Array:
    """Solve ``lower_i x_i = rhs_i`` for triangular (k, m, m) and (k, m, n)."""
    k, m, _ = lower.shape
    if k > 50 and 2 < m < 16 and (k < 2000 or rhs.shape[2] > 2 * m):
        return _inverse_triangles(lower) @ rhs
    out = rhs / lower.diagonal(axis1=1, axis2=2)[:, :, None]
    for j in range(1, m):
        out[:, j] -= (lower[:, j : j + 1, :j] @ out[:, :j])[:, 0] / lower[:, j, j, None]
    return out


def _inverse_triangles(lower: Array) -> Array:
    """Invert many small triangles, (k, m, m), with ``k`` as the fast axis."""
    lower = lower.transpose(1, 2, 0).copy()
    inverse = np.zeros(lower.shape)
    for j, row in enumerate(lower):
        inverse[j, j] = 1 / row[j]
        inverse[j, :j] = np.einsum("ak,abk->bk", row[:j], inverse[:j, :j]) * -inverse[j, j]
    return inverse.transpose(2, 0, 1).copy()


def correlation(cov: Array) -> Array:
    """Scale (..., m, m) to a unit diagonal; a row with no variance stays zero."""
    sd = np.sqrt(np.maximum(cov.diagonal(axis1=-2, axis2=-1), 0.0))
    return cov / outer(np.where(sd > 0, sd, np.inf))


def positive_definite(cov: Array) -> Mask:
    """Say which of the matrices (..., m, m) are positive definite."""
    corr = correlation(cov)
    try:  # the usual answer, at a fifth of the cost
        factor = np.linalg.cholesky(corr - SINGULAR * np.eye(corr.shape[-1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(np.nan_to_num(corr, nan=2.0))[..., 0] > SINGULAR
    return np.isfinite(factor[..., -1, -1])


def psd_root(matrix: Array) -> Array:
    """Return ``F``, (m, m), where ``F F'`` is `matrix` with its negative eigenvalues at zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def symmetric_root(cov: Array) -> Array:
    """Return ``F`` with ``F F' = cov``, (m, m), by the symmetric root of the correlations."""
    values, vectors = np.linalg.eigh(correlation(cov))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.sqrt(np.maximum(cov.diagonal(), 0.0))[:, None] * root


def solve_scaled(matrix: Array, rhs: Array) -> Array:
    """Solve a positive definite system in units that give it a diagonal of ones."""
    unit = np.sqrt(matrix.diagonal())
    return (np.linalg.solve(matrix / outer(unit), (rhs.T / unit).T).T / unit).T


def inverse_scaled(matrix: Array) -> Array:
    """Invert a positive definite matrix, (m, m), as `solve_scaled` would."""
    return solve_scaled(matrix, np.eye(len(matrix)))


def with_zeros(cov: Array, free: Mask, unit: Array) -> Array:
    """Zero `cov`, (q, q), outside `free`, and raise its variances until it is a covariance.

    Each positive variance grows by the same multiple of its ``unit ** 2``.
    """
    cov = np.where(free, cov, 0.0)
    unit = np.where(cov.diagonal() > 0, unit, np.inf)
    shortfall = max(0.0, -np.linalg.eigvalsh(cov / outer(unit))[0])
    return cov + shortfall * np.diag(np.where(np.isfinite(unit), unit, 0.0) ** 2)


def whitener(matrix: Array) -> tuple[Array, Array]:
    """Return ``R`` and its inverse, (p, p), from the QR decomposition of (n, p), n >= p."""
    if matrix.size < 4000:  # NumPy's checks cost more than so small a problem
        upper = lapack.dgeqrf(matrix)[0][: matrix.shape[1]] * _upper_triangle(matrix.shape[1])
    else:  # SciPy's own pool of threads would compete with NumPy's
        upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper, lapack.dtrtri(upper)[0]


@cache
def _upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool).T


def _unit_triangle(matrix: Array) -> Array:
    """Reduce (n, p) to at most p rows, with columns of length 1 and the same angles."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1.0), mode="r"))


def dependent_columns(matrix: Array, tolerance: float = 1e-10) -> list[int]:
    """List the columns of (n, p) that are combinations of the columns before them."""
    reduced = _unit_triangle(matrix)
    basis = np.empty((len(reduced), 0))
    dependent = []
    for j, column in enumerate(reduced.T):
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            column = column - basis @ (column @ basis)
        length = np.linalg.norm(column)
        if length < tolerance:
            dependent.append(j)
        else:
            basis = np.column_stack([basis, column / length])
    return dependent


def estimable(matrix: Array, tolerance: float = 1e-10) -> Mask:
    """Say which columns of (n, p) take no part in any linear dependence among them."""
    reduced = _unit_triangle(matrix)
    _, size, axes = np.linalg.svd(reduced)
    return np.linalg.norm(axes[(size > tolerance).sum() :], axis=0) < 1e-6
