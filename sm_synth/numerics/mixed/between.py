"""ML and REML estimates of the between-study covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sm_synth.numerics.linalg import (
    Array,
    Mask,
    outer,
    symmetric_root,
    transpose,
    whitener,
    with_zeros,
)
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit, gls
from sm_synth.numerics.mixed.likelihood import Deviance, Penalty, Point
from sm_synth.numerics.mixed.nested_likelihood import NestedDeviance, gls_at
from sm_synth.numerics.newton import Minimum, minimise

#: A share of the total variance below this counts as none.
NEGLIGIBLE = 1e-8
_SAME_OPTIMUM = 1e-6
_RESTARTS_IF_MULTIMODAL = 60


@dataclass(frozen=True)
class BetweenFit:
    """An estimate of the between-study covariance, and the GLS fit that goes with it.

    Attributes
    ----------
    omega : ndarray, (q, q)
    fit : GLSFit
    converged : bool
    observed_cov : callable or None
        Computes the coefficients' block, (p, p), of the inverse joint information.
    multimodal : bool
        Whether the search met more than one local maximum.
    """

    omega: Array
    fit: GLSFit
    converged: bool = True
    observed_cov: Callable[[], Array] | None = None
    multimodal: bool = False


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
        The most Newton steps in one descent.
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
        deviance = Deviance(replace(blocks, Z=blocks.Z[:, :, varies]).compact(), reml, diagonal)
    else:
        deviance = NestedDeviance(blocks.compact(), reml, diagonal, varies=varies)
    wide = _first_start(deviance)
    start = deviance.at(wide) if near is None else _at(deviance, near[inner])
    best, multimodal = _descend(deviance, free[inner], start, maxiter), False
    if search and best.minimum.converged:
        best, multimodal = _search(deviance, free[inner], best, wide, maxiter)

    point = best.minimum.point
    visible = point.omega.diagonal() * deviance.information(point) > NEGLIGIBLE
    omega = np.zeros(free.shape)
    omega[inner] = with_zeros(point.omega, free[inner] & outer(visible), _total_sd(deviance, point))
    return BetweenFit(
        omega,
        gls_at(blocks, omega),
        best.minimum.converged,
        lambda: best.deviance.observed_cov(point),
        multimodal,
    )


def rank(omega: Array, fit: GLSFit) -> int:
    """Count the directions in which ``Omega`` is a visible share of the total variance."""
    root, _ = whitener(fit.Z.reshape(-1, len(omega)) / np.sqrt(len(fit.Z)))
    return int((np.linalg.eigvalsh(root @ omega @ root.T) > NEGLIGIBLE).sum())


def _total_sd(deviance: Deviance, point: Point) -> Array:
    """Return each term's typical standard deviation, within and between studies together."""
    return np.linalg.norm(deviance.axes(point)[0], axis=1)


@dataclass(frozen=True)
class _Descent:
    """A minimum, with the objective that it minimises."""

    deviance: Deviance
    minimum: Minimum[Point]

    @property
    def value(self) -> float:
        return self.minimum.point.value


def _search(
    deviance: Deviance, free: Mask, best: _Descent, wide: Array, maxiter: int
) -> tuple[_Descent, bool]:
    """Descend from further starts, since few studies can give several local optima."""
    starts = _restarts(deviance, wide, lambda: best.minimum.point)
    known = _same_basin(deviance, best.minimum.point)
    wanted, tried, multimodal = _restarts_wanted(deviance, best.minimum.point), 0, False
    while tried < wanted:
        found = _descend(deviance, free, deviance.at(next(starts)), maxiter, known)
        tried += 1
        if found.minimum.converged and abs(found.value - best.value) > _SAME_OPTIMUM:
            multimodal = True
            wanted = max(wanted, _RESTARTS_IF_MULTIMODAL)
            if found.value < best.value:
                best = found
                wanted = max(wanted, tried + _RESTARTS_IF_MULTIMODAL // 2)
    return best, multimodal


def _at(deviance: Deviance, omega: Array) -> Point:
    return deviance.at(symmetric_root(omega) * deviance.pattern)


def _same_basin(deviance: Deviance, optimum: Point) -> Callable[[Point], bool]:
    """Return a test of whether a descent is about to find `optimum` again."""
    basis, size = deviance.axes(optimum)
    to_axes, there = np.linalg.inv(basis), np.diag(size**2)

    def near(point: Point) -> bool:
        if not 0 <= point.value - optimum.value < 0.1:
            return False
        factor = to_axes @ point.factor
        return bool(np.abs(factor @ factor.T - there).max() < 0.03)

    return near


def _first_start(deviance: Deviance) -> Array:
    """Start above the optimum, at the spread of the studies' own estimates."""
    q = deviance.blocks.Z.shape[2]
    if isinstance(deviance, NestedDeviance):  # the levels start with equal shares of it
        whole = _first_start(Deviance(replace(deviance.blocks, nesting=None), False, True))
        return np.diag(whole.diagonal()[deviance.varies % q] / np.sqrt(len(set(deviance.level))))
    zero = deviance.at(np.zeros((q, q)))
    basis, _ = deviance.axes(zero)
    Z = zero.fit.Z @ basis
    own = np.linalg.solve(
        transpose(Z) @ Z + 1e-3 * np.eye(q), transpose(Z) @ zero.fit.resid[:, :, None]
    )[:, :, 0]
    spread = own.T @ own / len(own) + 0.1 * np.eye(q)
    return basis @ np.linalg.cholesky(np.diag(spread.diagonal()) if deviance.diagonal else spread)


def _restarts_wanted(deviance: Deviance, point: Point) -> int:
    """Look hardest where rival optima occur: on the boundary, with few studies."""
    _, size = deviance.axes(point)
    q = len(size)
    fewest = min(
        (own.sum(axis=0) if deviance.diagonal else own.T @ own).min() for own in deviance.reports()
    )
    if fewest >= 12 * q:
        return 1
    most = 3 if size.min() > 0.3 else 1 + q + q * (q + 1) // 2
    return max(3, int(most * min(1.0, 3.5 * q / max(fewest, 1))))


def _restarts(deviance: Deviance, wide: Array, best: Callable[[], Point]) -> Iterator[Array]:
    """Propose factors: one near zero, then at random around the data and the best point."""
    rng = np.random.default_rng(0)  # the same data always give the same fit
    q, spread = len(wide), np.linalg.norm(wide, axis=1, keepdims=True)

    def sizes(rows: int) -> Array:
        return 10 ** rng.uniform(-1.5, 0.5, size=(rows, 1))

    def noise() -> Array:
        return np.eye(q) if deviance.diagonal else rng.normal(size=(q, q)) * deviance.pattern

    yield 0.05 * deviance.axes(deviance.at(np.zeros((q, q))))[0]
    while True:
        yield spread * sizes(q) * noise()
        if not deviance.diagonal:
            basis, _ = deviance.axes(best())
            yield rng.choice([-1.0, 1.0], size=(q, 1)) * best().factor + 0.03 * basis @ noise()
            yield spread * sizes(1) * noise()
            yield basis @ noise() * (np.diff(deviance.level, prepend=-1) > 0)


def _descend(
    deviance: Deviance,
    free: Mask,
    start: Point,
    maxiter: int,
    give_up: Callable[[Point], bool] = lambda point: False,
) -> _Descent:
    """Minimise from one start, holding the entries outside `free` at zero."""
    if not (zeros := deviance.pattern & ~free).any():
        return _Descent(deviance, minimise(start, deviance.expand, maxiter, give_up))

    rows, cols = np.nonzero(np.tril(zeros))
    factor = start.factor
    sd = _total_sd(deviance, start)
    penalty = Penalty(rows, cols, sd[rows] * sd[cols], np.zeros(len(rows)), len(start.fit.Z))
    for _ in range(40):
        held = replace(deviance, penalty=penalty)
        minimum = minimise(held.at(factor), held.expand, maxiter)
        factor = minimum.point.factor
        violation = penalty.violation(factor)
        met = np.abs(violation).max() < 1e-9
        if met or not minimum.converged:
            break
        weight = min(10 * penalty.weight, 1e7)
        penalty = replace(penalty, multiplier=penalty.slope(factor), weight=weight)
    return _Descent(held, Minimum(minimum.point, bool(minimum.converged and met)))
