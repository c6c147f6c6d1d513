"""The overall-correlation model of Riley, Thompson and Abrams (2008), by REML.

Block ``i`` has covariance ``D_i R D_i`` with ``D_i = diag(sqrt(se_i^2 + psi^2))``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Mask, outer, transpose
from sm_synth.numerics.mixed.between import NEGLIGIBLE, BetweenFit
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.newton import Expansion, inverse_curvature, minimise

#: Past this smallest eigenvalue of ``R`` the likelihood is running away, not converging.
UNSTABLE = 1e-4


@dataclass(frozen=True)
class _Point:
    theta: Array
    psi: Array
    corr: Array
    sd: Array
    fit: GLSFit
    value: float


class _Deviance:
    """The restricted deviance in ``theta``: scaled ``psi``, then the free entries of ``R``."""

    def __init__(self, blocks: Blocks, free: Mask, unit: Array) -> None:
        self.blocks = blocks
        self.varies = np.flatnonzero(free.diagonal())
        self.pairs = np.nonzero(np.tril(free, -1))
        self.unit = unit

    def at(self, theta: Array, floor: float = UNSTABLE) -> _Point | None:
        seen, q = self.blocks.seen, len(self.unit)
        psi, corr = np.zeros(q), np.eye(q)
        psi[self.varies] = theta[: len(self.varies)] * self.unit[self.varies]
        corr[self.pairs] = corr[self.pairs[::-1]] = theta[len(self.varies) :]
        if np.linalg.eigvalsh(corr)[0] < floor:
            return None
        sd = np.sqrt(self.blocks.V.diagonal(axis1=1, axis2=2) + psi**2)
        fit = gls(self.blocks, np.where(outer(seen), corr * outer(sd), np.eye(q)))
        return _Point(theta, psi, corr, sd, fit, fit.deviance(reml=True))

    def gradient(self, point: _Point) -> Array:
        Z = transpose(point.fit.Z)
        F = Z @ point.fit.basis
        u = (Z @ point.fit.resid[:, :, None])[:, :, 0]
        score = (Z @ point.fit.Z - F @ transpose(F) - outer(u)) * outer(point.sd)
        in_psi = 2 * point.psi * ((score * point.corr).sum(axis=2) / point.sd**2).sum(axis=0)
        return np.concatenate(
            [(in_psi * self.unit)[self.varies], 2 * score.sum(axis=0)[self.pairs]]
        )

    def differences(self, point: _Point) -> tuple[Array, Array]:
        """Return the Hessian and the coefficients' derivative, by central differences."""
        step = 1e-4 * np.linalg.eigvalsh(point.corr)[0]
        hessian, drift = [], []
        for shift in step * np.eye(len(point.theta)):
            up, down = self.at(point.theta + shift, 0.0), self.at(point.theta - shift, 0.0)
            assert up is not None  # the step is far inside the domain
            assert down is not None
            hessian.append(self.gradient(up) - self.gradient(down))
            drift.append(up.fit.params - down.fit.params)
        return (np.array(hessian) + np.array(hessian).T) / (4 * step), np.array(drift) / (2 * step)

    def expand(self, point: _Point) -> Expansion[_Point]:
        hessian, _ = self.differences(point)
        return Expansion(self.gradient(point), hessian, lambda step: self.at(point.theta + step))

    def observed_cov(self, point: _Point) -> Array:
        hessian, drift = self.differences(point)
        return point.fit.cov + 2 * drift.T @ inverse_curvature(hessian) @ drift


def fit_riley(
    blocks: Blocks, free: Mask, start: Array, *, maxiter: int
) -> tuple[BetweenFit, Array]:
    """Find the local REML optimum reached from ``R = I``.

    The search is local on purpose: with few studies this likelihood has spikes where
    ``R`` is singular, at which the standard errors are far too small.

    Parameters
    ----------
    blocks : Blocks
        Row ``j`` of every block is term ``j``. Only the diagonal of ``V`` is used.
    free : ndarray of bool, (q, q)
        The diagonal says which ``psi`` to estimate, the rest which entries of ``R``.
    start : ndarray, (q,)
        Starting values of ``psi^2``.
    maxiter : int

    Returns
    -------
    fit : BetweenFit
        Its ``omega`` is ``diag(psi) R diag(psi)``.
    corr : ndarray, (q, q)
        ``R``.
    """
    variances = blocks.V.diagonal(axis1=1, axis2=2)
    unit = np.sqrt(blocks.seen.sum(axis=0) / (blocks.seen / (variances + start)).sum(axis=0))
    deviance = _Deviance(blocks, free, unit)
    theta = np.concatenate(
        [(np.sqrt(start) / unit)[deviance.varies], np.zeros(len(deviance.pairs[0]))]
    )
    first = deviance.at(theta)
    assert first is not None  # the identity is in the domain
    minimum = minimise(first, deviance.expand, maxiter)
    point = minimum.point
    psi = np.where(np.abs(point.psi) > NEGLIGIBLE * unit, np.abs(point.psi), 0.0)
    fit = BetweenFit(
        point.corr * outer(psi),
        point.fit,
        minimum.converged,
        lambda: deviance.observed_cov(point),
    )
    return fit, point.corr
