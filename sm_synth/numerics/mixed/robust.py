"""The bias-reduced cluster sandwich (CR2) and its small-sample degrees of freedom.

Each block is a cluster, or else each outermost unit. The adjustment ``(I - H_ii)^(-1/2)`` is
applied to whitened residuals, so the result does not depend on the terms' units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sm_synth.numerics.linalg import Array, transpose
from sm_synth.numerics.mixed.blocks import GLSFit
from sm_synth.numerics.mixed.nesting import Members

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class CR2:
    """The CR2 covariance of the last ``p`` of a GLS fit's ``P`` coefficients.

    Attributes
    ----------
    cov : ndarray, (p, p)
    root : ndarray, (p, p)
        A square root of the model-based covariance.
    cross : ndarray, (k, P, p)
        ``X_i' A_i X_i`` for the orthonormal design ``X`` and adjustments ``A_i``.
    square : ndarray, (k, p, p)
        ``X_i' A_i^2 X_i``.
    unchecked : ndarray, (p, p)
        The part of `cov` that rests on one study alone. Its residuals are zero whatever
        the truth, so the model-based variance stands in.
    """

    cov: Array
    root: Array
    cross: Array
    square: Array
    unchecked: Array

    @classmethod
    def of(cls, fit: GLSFit, studies: int | None = None, p: int = 0, *, adjust: bool = True) -> CR2:
        """Compute the sandwich, or without `adjust` the plain one.

        Blocks past the first `studies` hold a known distribution, which keeps its
        model-based variance. A `p` of 0 means every coefficient.
        """
        basis, root = fit.basis[:studies], fit.root[-p:, -p:]
        leverage, axes = np.linalg.eigh(basis @ transpose(basis))
        alone = leverage > 1 - 1e-10
        X = transpose(axes) @ basis
        adjusted = X[:, :, -p:] / np.sqrt(np.where(alone, np.inf, 1 - adjust * leverage))[..., None]
        scores = (fit.resid[:studies, None, :] @ axes @ adjusted)[:, 0] @ root.T
        lone = X[alone][:, -p:] @ root.T
        known = fit.basis[len(basis) :, :, -p:].reshape(-1, len(root)) @ root.T
        return cls(
            cov=scores.T @ scores + lone.T @ lone + known.T @ known,
            root=root,
            cross=transpose(X) @ adjusted,
            square=transpose(adjusted) @ adjusted,
            unchecked=lone.T @ lone,
        )

    @classmethod
    def clustered(cls, fit: GLSFit, clusters: Members) -> CR2:
        """Compute the sandwich where the blocks of a cluster are not independent."""
        # A cluster counts only through X'X and X'r, so p rows can stand for all of its own.
        across = transpose(fit.basis)
        leverage, axes = np.linalg.eigh(clusters.sum(across @ fit.basis))
        length = np.sqrt(np.maximum(leverage, 0.0))[:, :, None]
        score = transpose(axes) @ clusters.sum(across @ fit.resid[:, :, None])
        resid = score / np.where(length > 1e-8, length, np.inf)
        return cls.of(replace(fit, basis=length * transpose(axes), resid=resid[:, :, 0]))

    def discounted(self, shares: Array) -> CR2:
        """Keep these `shares`, (p,), of each coefficient's degrees of freedom, but at least one."""
        least = np.minimum(1 / self.satterthwaite_df(np.eye(len(shares))), 1.0)
        # The degrees of freedom are one over a quartic in the whitened contrast.
        stretch = np.linalg.solve(
            self.root, np.maximum(shares, least)[:, None] ** -0.25 * self.root
        )
        return replace(self, cross=self.cross @ stretch.T, square=stretch @ self.square @ stretch.T)

    def satterthwaite_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom, (n,), of each row of `contrasts`, (n, p)."""
        white = contrasts @ self.root
        length = np.linalg.norm(white, axis=1, keepdims=True)
        white = white / np.where(length > 0, length, 1.0)
        pieces = 1 + len(white) * self.cross[:, :, 0].size // _CELLS_AT_ONCE
        spread = []
        for rows in np.array_split(white, pieces):
            h = rows @ transpose(self.cross)
            within = ((rows @ self.square) * rows).sum(axis=2)
            between = h.transpose(1, 2, 0) @ h.transpose(1, 0, 2)
            spread.append(
                (within * (within - 2 * (h**2).sum(axis=2))).sum(axis=0)
                + (between**2).sum(axis=(1, 2))
            )
        return _ratio(1.0, np.concatenate(spread))

    def hotelling_df(self, contrasts: Array) -> float:
        """Return the Wishart degrees of freedom for the rows of (r, p) tested jointly.

        This is the HTZ approximation of Tipton and Pustejovsky (2015). For one row it
        equals `satterthwaite_df`.
        """
        white = np.linalg.qr((contrasts @ self.root).T)[0]
        r = white.shape[1]
        h = self.cross @ white
        within = white.T @ self.square @ white
        shared = transpose(h) @ h
        # Sum tr(M)^2 + tr(M M) over M_ij = [i = j] within_i - h_i' h_j, without the pairs.
        flat = h.reshape(len(h), -1)
        pairs = (flat.T @ flat).reshape(h.shape[1:] * 2)
        spread = (
            np.einsum("iss,itt->", within, within - 2 * shared)
            + np.vdot(within, within - 2 * shared)
            + np.vdot(pairs, pairs + pairs.transpose(0, 3, 2, 1))
        )
        return float(_ratio(r * (r + 1), spread))


def _ratio(mean_square: float, spread: Array) -> Array:
    """Divide; a variance that does not vary has infinite degrees of freedom."""
    return np.where(spread > 1e-12, mean_square / np.maximum(spread, 1e-12), np.inf)
