"""ML and REML estimates of the between-study covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sm_synth.numerics.linalg import Array, Mask, outer, symmetric_root, whitener, with_zeros
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.mixed.likelihood import Deviance
from sm_synth.numerics.mixed.nested_likelihood import NestedDeviance, gls_at
from sm_synth.numerics.mixed.search import maximise
from sm_synth.numerics.progress import fitting

#: A share of the total variance below this counts as none.
NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class BetweenFit:
    """An estimate of the between-study covariance, and the GLS fit that goes with it.

    Attributes
    ----------
    omega : ndarray, (q, q)
        For nested blocks, it has one such diagonal block for each level, as `free` has.
    fit : GLSFit
    converged : bool
    observed_cov : callable or None
        Computes the coefficients' block, (p, p), of the inverse joint information.
    multimodal : bool
        Whether the search met more than one local maximum.
    cut_short : bool
        Whether it stopped at its limit of work.
    """

    omega: Array
    fit: GLSFit
    converged: bool = True
    observed_cov: Callable[[], Array] | None = None
    multimodal: bool = False
    cut_short: bool = False


def fit_fixed(blocks: Blocks) -> BetweenFit:
    """Fit with ``Omega = 0``."""
    fit = gls(blocks)
    q = blocks.Z.shape[2] * (1 if blocks.nesting is None else len(blocks.nesting.units))
    return BetweenFit(np.zeros((q, q)), fit, observed_cov=lambda: fit.cov)


def fit_likelihood(
    blocks: Blocks,
    free: Mask,
    *,
    reml: bool,
    maxiter: int,
    near: Array | None = None,
    search: bool = True,
) -> BetweenFit:
    """Maximise the likelihood over positive semidefinite ``Omega``.

    Parameters
    ----------
    blocks : Blocks
    free : ndarray of bool, (q, q)
        The entries of ``Omega`` to estimate. The others are zero.
    reml : bool
    maxiter : int
        The most Newton steps in one descent. Above 200, it also raises the limit of work.
    near : ndarray, (q, q), optional
        An estimate from similar blocks, to start from.
    search : bool
        Whether to look for other maxima than the first.
    """
    varies = np.flatnonzero(free.diagonal())
    if len(varies) == 0:
        return fit_fixed(blocks)
    inner = np.ix_(varies, varies)
    diagonal = bool(free.sum() == len(varies))
    if blocks.nesting is None:
        varying = blocks if len(varies) == len(free) else replace(blocks, Z=blocks.Z[:, :, varies])
        deviance = Deviance(varying.compact(), reml, diagonal)
    else:
        deviance = NestedDeviance(blocks.compact(), reml, diagonal, varies=varies)
    start = None if near is None else symmetric_root(near[inner]) * deviance.pattern
    with fitting():
        best, multimodal, cut_short = maximise(deviance, free[inner], maxiter, start, search)

    point = best.point
    visible = point.omega.diagonal() * deviance.information(point) > NEGLIGIBLE
    omega = np.zeros(free.shape)
    omega[inner], fit = point.omega, point.fit
    if not (whole := visible.all() and best.deviance.penalty is None):
        kept = free[inner] & outer(visible)
        omega[inner] = with_zeros(point.omega, kept, deviance.total_sd(point))
    if not whole or deviance.blocks is not blocks:
        fit = gls_at(blocks, omega)
    return BetweenFit(
        omega,
        fit,
        best.converged,
        lambda: best.deviance.observed_cov(point),
        multimodal,
        cut_short,
    )


def fit_again(
    blocks: Blocks, last: BetweenFit | None, free: Mask, *, reml: bool, maxiter: int
) -> BetweenFit:
    """Take one of a series of fits to blocks that change little. Only the first searches."""
    near = last.omega if last else None
    between = fit_likelihood(blocks, free, reml=reml, maxiter=maxiter, near=near, search=not last)
    searched = last or between
    return replace(between, multimodal=searched.multimodal, cut_short=searched.cut_short)


def rank(omega: Array, fit: GLSFit) -> int:
    """Count the directions in which ``Omega`` is a visible share of the total variance."""
    root, _ = whitener(fit.Z.reshape(-1, len(omega)) / np.sqrt(len(fit.Z)))
    return int((np.linalg.eigvalsh(root @ omega @ root.T) > NEGLIGIBLE).sum())
