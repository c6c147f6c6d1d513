"""Generalised least squares on independent blocks, batched over studies.

Study ``i`` contributes ``y_i = W_i b + Z_i u_i + e_i`` with ``cov(e_i) = V_i`` and
``cov(u_i) = Omega``. Shapes use ``k`` studies, ``m`` rows a study, ``p`` coefficients
and ``q`` random effects. A row that a study lacks is zero in ``y``, ``W`` and ``Z``
and the identity in ``V``, so it adds nothing to any sum or determinant. Where a study has
several models, each is a block, and a `Nesting` says which blocks belong together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sm_synth.numerics import progress
from sm_synth.numerics.linalg import Array, forward_solve, transpose, whitener
from sm_synth.numerics.mixed.nesting import Nesting, Stage

_LARGE = 1_000_000  # cells of the design


@dataclass(frozen=True)
class Blocks:
    """The arrays of one problem, padded to a common number of rows.

    Attributes
    ----------
    y : ndarray, (k, m)
    W : ndarray, (k, m, p)
    Z : ndarray, (k, m, q)
    V : ndarray, (k, m, m)
    seen : ndarray of bool, (k, m)
        False on padding.
    shared : int
        How many leading columns of `W` are errors that the studies share; see `sharing`.
    nesting : Nesting or None
        The larger units that the blocks lie in, if any.
    """

    y: Array
    W: Array
    Z: Array
    V: Array
    seen: NDArray[np.bool_]
    shared: int = 0
    nesting: Nesting | None = None

    @classmethod
    def padded(cls, y: Array, W: Array, Z: Array, V: Array, seen: NDArray[Any]) -> Blocks:
        """Build blocks from arrays that hold anything at all where `seen` is false."""
        rows = seen[:, :, None]
        return cls(
            y=np.where(seen, y, 0.0),
            W=np.where(rows, W, 0.0),
            Z=np.where(rows, Z, 0.0),
            V=np.where(rows & seen[:, None, :], V, np.eye(seen.shape[1])),
            seen=seen,
        )

    def sharing(self, loading: Array) -> Blocks:
        """Add ``loading_i v`` to every block, for (k, m, r) and one draw ``v ~ N(0, I)``.

        This couples the studies and forms no matrix across them: ``v`` joins the
        coefficients, in front, and its distribution joins as further blocks, behind.
        """
        (_, m, p), r = self.W.shape, loading.shape[2]
        extra = -(-r // m)
        prior = np.eye(extra * m, r + p) * (np.arange(extra * m) < r)[:, None]
        W = np.concatenate([loading * self.seen[:, :, None], self.W], axis=2)
        return Blocks(
            y=np.concatenate([self.y, np.zeros((extra, m))]),
            W=np.concatenate([W, prior.reshape(extra, m, r + p)]),
            Z=np.concatenate([self.Z, np.zeros((extra, *self.Z.shape[1:]))]),
            V=np.concatenate([self.V, np.broadcast_to(np.eye(m), (extra, m, m))]),
            seen=np.concatenate([self.seen, (np.arange(extra * m) < r).reshape(extra, m)]),
            shared=r,
        )

    def compact(self) -> Blocks:
        """Move each block's rows to the front, and drop the padding that all then share."""
        m = self.seen.sum(axis=1).max()
        if m == self.seen.shape[1]:
            return self
        order = np.argsort(~self.seen, axis=1, kind="stable")[:, :m]
        rows, nesting = (np.arange(len(order))[:, None], order), self.nesting
        return Blocks(
            self.y[rows],
            self.W[rows],
            self.Z[rows],
            np.take_along_axis(self.V[rows], order[:, None, :], axis=2),
            self.seen[rows],
            self.shared,
            None if nesting is None else replace(nesting, loading=nesting.loading[rows]),
        )

    @property
    def df_resid(self) -> int:
        """Rows less coefficients."""
        return int(self.seen.sum()) - self.W.shape[2]

    def total(self, omega: Array) -> Array:
        """Return ``V_i + Z_i Omega Z_i'``, (k, m, m)."""
        return self.V + self.Z @ omega @ transpose(self.Z)


@dataclass(frozen=True)
class GLSFit:
    """A GLS fit, in coordinates where every block has the identity as covariance.

    Attributes
    ----------
    params : ndarray, (p,)
    root : ndarray, (p, p)
        The covariance of `params` is ``root @ root.T``.
    chol : ndarray, (k, m, m)
        Cholesky factors of the blocks' covariances.
    basis : ndarray, (k, m, p)
        The whitened ``W @ root``. Stacked, its columns are orthonormal.
    resid : ndarray, (k, m)
        Whitened residuals.
    Z : ndarray, (k, m, q)
        The whitened ``Z``.
    n_rows, shared : int
    stages : sequence of Stage
        One for each level of nested blocks. Their rows are white only by outermost unit.
    unseen_rss, unseen_deviance : float
        What censored rows add to these, beyond the numbers that stand in for them.
    """

    params: Array
    root: Array
    chol: Array
    basis: Array
    resid: Array
    Z: Array
    n_rows: int
    shared: int
    stages: Sequence[Stage] = ()
    unseen_rss: float = 0.0
    unseen_deviance: float = 0.0

    @property
    def cov(self) -> Array:
        """``(W' Sigma^-1 W)^-1``, (p, p)."""
        return self.root @ self.root.T

    @property
    def rss(self) -> float:
        """``r' Sigma^-1 r``: QE, when the fit has no random effects."""
        return float(np.vdot(self.resid, self.resid))

    def deviance(self, reml: bool = False) -> float:
        """Return minus twice the normal log-likelihood, full or restricted."""
        log_det = 2 * np.log(self.chol.diagonal(axis1=1, axis2=2)).sum()
        log_det += sum(stage.log_det for stage in self.stages)
        count = self.integrated(reml)
        log_det -= 2 * np.log(np.abs(self.root.diagonal()[:count])).sum()
        normal = (self.n_rows - count) * np.log(2 * np.pi) + log_det + self.rss
        return float(normal + self.unseen_deviance)

    def integrated(self, reml: bool) -> int:
        """Count the leading coefficients that the likelihood integrates out."""
        return len(self.params) if reml else self.shared

    def weighted_resid(self) -> Array:
        """Return ``Sigma^-1 r``, (k, m)."""
        flipped = transpose(self.chol)[:, ::-1, ::-1]
        return forward_solve(flipped, self.resid[:, ::-1, None])[:, ::-1, 0]

    def random_effects(self, omega: Array) -> Array:
        """Return the predictions ``Omega Z_i' Sigma_i^-1 r_i`` of ``u_i``, (k, q)."""
        return (self.resid[:, None, :] @ self.Z)[:, 0] @ omega


def gls(blocks: Blocks, total: Array | None = None, factors: Sequence[Array] = ()) -> GLSFit:
    """Fit by GLS with block covariances `total`, (k, m, m), or else ``blocks.V``.

    For nested blocks, `factors` are square roots of the outer levels' covariances, if not zero.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a block's covariance is not positive definite.
    """
    progress.step()
    (k, m, p), q, nesting = blocks.W.shape, blocks.Z.shape[2], blocks.nesting
    chol = np.linalg.cholesky(blocks.V if total is None else total)
    columns, stages = [blocks.W, blocks.y[..., None], blocks.Z], []
    if nesting is None:
        white = forward_solve(chol, np.concatenate(columns, axis=2))
    else:
        white = forward_solve(chol, np.concatenate([*columns, nesting.loading], axis=2))
        stages = nesting.whiten(white, factors or [np.empty((q, 0))] * (len(nesting.units) - 1))
        white = stages[0].rows
    y = white[:, :, p].ravel()
    # QR, since normal equations lose the digits of a moderator such as year squared.
    design = white[:, :, :p].reshape(k * m, p)
    # Padding adds nothing to it, and is worth leaving out of a large one.
    large = nesting is None and design.size > _LARGE
    _, root = whitener(design[blocks.seen.ravel()] if large else design)
    basis = design @ root
    projected = y @ basis
    projected += (y - basis @ projected) @ basis  # a second pass, for a large mean
    return GLSFit(
        params=root @ projected,
        root=root,
        chol=chol,
        basis=basis.reshape(k, m, p),
        resid=(y - basis @ projected).reshape(k, m),
        Z=white[:, :, p + 1 : p + 1 + q],
        n_rows=int(blocks.seen.sum()),
        shared=blocks.shared,
        stages=stages,
    )
