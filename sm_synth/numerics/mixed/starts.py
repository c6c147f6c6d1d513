"""Starting values for the between-study covariance, as factors of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from sm_synth.numerics.linalg import Array, Mask, gram, whitener
from sm_synth.numerics.mixed.likelihood import Deviance, Point
from sm_synth.numerics.mixed.nested_likelihood import NestedDeviance

# Rival maxima need a few studies to outweigh the rest. In simulation they end near 7 effective
# studies, or 3 for each term.
_ENOUGH_STUDIES = 12
_ENOUGH_PER_TERM = 4
_LEAST_SHARE = 0.01
# A study with under this share of the mean information has no say in the fixed-effect fit.
_NO_SAY = 0.01


def is_swamped(information: Array, bears: Mask) -> Mask:
    """Say where a tiny error leaves a quarter of the studies no say. The arrays are (k, ...).

    Near zero variance, the REML deviance is then flat on the scale of a Newton step, so that a
    descent stalls. The ML deviance has a narrow minimum there.
    """
    count = bears.sum(axis=0)
    silent = bears & (count * information < _NO_SAY * information.sum(axis=0))
    return 4 * silent.sum(axis=0) >= count


class Starts:
    """What the fixed-effect fit suggests."""

    def __init__(self, deviance: Deviance) -> None:
        self._deviance = deviance
        self._zero = deviance.at(np.zeros(deviance.pattern.shape))
        self._basis = deviance.axes(self._zero)[0]

    def _own(self) -> tuple[Array, Array]:
        """Return each study's information, (k, q, q), and score, (k, q), about its effects."""
        Z = self._zero.fit.Z @ self._basis
        return gram(Z), (self._zero.fit.resid[:, None, :] @ Z)[:, 0]

    @cached_property
    def _bears(self) -> Mask:
        """Which study bears on which effect, (k, q), by more than a trace."""
        loading = (self._deviance.blocks.Z**2).sum(axis=1)
        return loading > _NO_SAY * loading.max(axis=0)

    @cached_property
    def swamped(self) -> Mask:
        """The effects, (q,), that are swamped with no between-study variance."""
        return self.swamped_at(self._zero)

    def swamped_at(self, point: Point) -> Mask:
        """Mark the effects, (q,), that are swamped at `point`."""
        return is_swamped((point.fit.Z**2).sum(axis=1), self._bears)

    def by_moments(self) -> Array | None:
        """Return a rough moment estimate, if many studies share the weight on every contrast."""
        deviance, (k, _, q) = self._deviance, self._zero.fit.Z.shape
        enough = max(_ENOUGH_STUDIES, _ENOUGH_PER_TERM * q)
        if k < enough or deviance.blocks.nesting is not None:
            return None
        G, u = self._own()
        square = G.reshape(-1, q).T @ G.reshape(-1, q) / k
        if k / np.linalg.eigvalsh(square)[-1] < enough:
            return None
        excess = (u.T @ u - G.sum(axis=0)) / (k * square.trace() / q)
        if deviance.diagonal:
            return self._basis * np.sqrt(np.maximum(excess.diagonal(), _LEAST_SHARE))
        values, vectors = np.linalg.eigh(excess)
        return self._basis @ vectors * np.sqrt(np.maximum(values, _LEAST_SHARE))

    def wide(self) -> Array:
        """Return a start above the optimum, at the spread of the studies' own estimates."""
        deviance, q = self._deviance, self._zero.fit.Z.shape[2]
        if isinstance(deviance, NestedDeviance):  # the levels start with equal shares of it
            whole = Starts(Deviance(replace(deviance.blocks, nesting=None), False, True)).wide()
            return np.diag(whole.diagonal()[deviance.varies % q] / len(set(deviance.level)) ** 0.5)
        G, u = self._own()
        estimates = np.linalg.solve(G + 1e-3 * np.eye(q), u[:, :, None])[:, :, 0]
        spread = estimates.T @ estimates / len(estimates) + 0.1 * np.eye(q)
        start = self._basis @ np.linalg.cholesky(spread * deviance.pattern)
        if not self.swamped.any():
            return start
        # The spread above is then on the scale of the tiny error, so add the unweighted one.
        fit, bears = self._zero.fit, self._bears
        information = np.where(bears, (fit.Z**2).sum(axis=1), np.inf)
        departures = (fit.resid[:, None, :] @ fit.Z)[:, 0] / information
        unweighted = self.swamped * np.sqrt((departures**2).sum(axis=0) / bears.sum(axis=0))
        return whitener(np.vstack([start.T, np.diag(unweighted)]))[0].T

    def others(self, wide: Array, best: Callable[[], Point]) -> Iterator[Array]:
        """Propose one start near zero, then some at random around the data and the best point."""
        deviance = self._deviance
        rng = np.random.default_rng(0)  # the same data always give the same fit
        q, spread = len(wide), np.linalg.norm(wide, axis=1, keepdims=True)

        def sizes(rows: int) -> Array:
            return 10 ** rng.uniform(-1.5, 0.5, size=(rows, 1))

        def noise() -> Array:
            return np.eye(q) if deviance.diagonal else rng.normal(size=(q, q)) * deviance.pattern

        yield 0.05 * self._basis
        while True:
            yield spread * sizes(q) * noise()
            if not deviance.diagonal:
                basis, _ = deviance.axes(best())
                yield rng.choice([-1.0, 1.0], size=(q, 1)) * best().factor + 0.03 * basis @ noise()
                yield spread * sizes(1) * noise()
                yield basis @ noise() * (np.diff(deviance.level, prepend=-1) > 0)
