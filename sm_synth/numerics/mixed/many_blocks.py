"""Generalised least squares for many outcomes at once, with no moderators.

Study ``i`` reports ``y_i = b + u_i + e_i`` for some of ``q`` terms, with ``cov(e_i) = V_i`` and
``cov(u_i) = Omega``. Shapes use ``k`` studies and ``n`` outcomes. The outcomes are the last axis,
so that each step of a small matrix routine is one operation on a long vector. A term that a study
lacks is zero in ``y`` and the identity in ``V``, as in `Blocks`. An outcome whose matrices are not
positive definite comes out as NaN, and touches no other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.mixed.blocks import Blocks


def product(left: Array, right: Array) -> Array:
    """Multiply the matrices (a, b, ...) and (b, c, ...)."""
    return np.einsum("ab...,bc...->ac...", left, right)


def flip(matrices: Array) -> Array:
    """Transpose the matrices (a, b, ...)."""
    return matrices.swapaxes(0, 1)


def diagonal(matrices: Array) -> Array:
    """Return a writable view of the diagonals of (a, a, ...), as (a, ...)."""
    return np.einsum("aa...->a...", matrices)


def whitening(matrices: Array) -> Array:
    """Return the inverse Cholesky factors of (q, q, ...); NaN where there is none."""
    rest, out = matrices, np.zeros(matrices.shape)
    diagonal(out)[:] = 1.0
    for j in range(len(out)):
        scale = 1 / np.sqrt(np.where(rest[0, 0] > 0, rest[0, 0], np.nan))
        out[j, : j + 1] *= scale
        column = rest[1:, 0] * scale
        out[j + 1 :, : j + 1] -= column[:, None] * out[j, : j + 1]
        rest = rest[1:, 1:] - column[:, None] * column
    return out


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues, (q, n), and the vectors of (q, q, n); zeros if not finite."""
    stacked = np.where(np.isfinite(matrices).all(axis=(0, 1)), matrices, 0.0).transpose(2, 0, 1)
    values, vectors = np.linalg.eigh(stacked)
    return np.ascontiguousarray(values.T), np.ascontiguousarray(vectors.transpose(1, 2, 0))


@dataclass(frozen=True)
class Batch:
    """The estimates of ``n`` outcomes.

    Attributes
    ----------
    y : ndarray, (q, k, n)
    V : ndarray, (q, q, k, n)
    seen : ndarray of bool, (q, k, n)
        Every outcome has every term in some study.
    """

    y: Array
    V: Array
    seen: Mask

    def take(self, outcomes: Index) -> Batch:
        """Return some of the outcomes."""
        return Batch(*(array.take(outcomes, axis=-1) for array in (self.y, self.V, self.seen)))

    def blocks(self, outcome: int) -> Blocks:
        """Return one outcome as the engine for single problems takes it."""
        studies = self.seen[:, :, outcome].any(axis=0)
        y, seen = self.y[:, studies, outcome].T, self.seen[:, studies, outcome].T
        V = self.V[:, :, studies, outcome].transpose(2, 0, 1)
        identity = np.broadcast_to(np.eye(len(self.y)), V.shape)
        return Blocks.padded(y, identity, identity, V, seen)


@dataclass(frozen=True)
class BatchFit:
    """A GLS fit of each outcome.

    Attributes
    ----------
    params : ndarray, (q, n)
    root : ndarray, (q, q, n)
        The covariance of `params` is ``root' root``.
    weight : ndarray, (q, q, k, n)
        Each study's inverse covariance, zero in the terms that it lacks.
    scores : ndarray, (q, k, n)
        The weighted residuals.
    rss : ndarray, (n,)
    pivots : ndarray, (q, k, n)
        The diagonal of each study's inverse Cholesky factor.
    """

    params: Array
    root: Array
    weight: Array
    scores: Array
    rss: Array
    pivots: Array

    @property
    def bse(self) -> Array:
        """The standard errors, (q, n)."""
        return np.sqrt((self.root**2).sum(axis=0))

    def deviance(self, reml: bool) -> Array:
        """Return minus twice the log-likelihood, (n,), less its constant."""
        value = self.rss - 2 * np.log(self.pivots).sum(axis=(0, 1))
        return value - 2 * np.log(diagonal(self.root)).sum(axis=0) if reml else value


def gls_many(batch: Batch, omega: Array | None = None) -> BatchFit:
    """Fit by GLS, with the between-study covariances `omega`, (q, q, n), or with none."""
    total, seen, complete = batch.V, batch.seen, batch.seen.all()
    if omega is not None:
        total = total + (
            omega[:, :, None] if complete else omega[:, :, None] * (seen[:, None] & seen)
        )
    white = whitening(total)
    pivots = diagonal(white)
    if not complete:
        white = white * seen
    weight = product(flip(white), white)
    root = whitening(weight.sum(axis=2))
    pulled = np.einsum("abkn,bkn->an", weight, batch.y)
    params = np.einsum("ban,bn->an", root, np.einsum("abn,bn->an", root, pulled))
    resid = batch.y - params[:, None]
    scores = np.einsum("abkn,bkn->akn", weight, resid)
    return BatchFit(params, root, weight, scores, np.einsum("akn,akn->n", resid, scores), pivots)


def q_by_term(batch: Batch) -> Array:
    """Return Cochran's Q of each term on its own, (q, n)."""
    w = batch.seen / diagonal(batch.V)
    mean = np.einsum("akn,akn->an", w, batch.y) / w.sum(axis=1)
    return np.einsum("akn,akn->an", w, (batch.y - mean[:, None]) ** 2)
