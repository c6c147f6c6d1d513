"""Hamiltonian moves for ``Sigma*`` and ``w``, with every ``Sigma^s`` integrated out.

Where the studies are alike, ``Sigma*`` and the ``Sigma^s`` pin each other down and plain
Gibbs barely moves. A position holds the Cholesky factor of ``Sigma* / w``, with the
logarithm of its diagonal, and then ``log(w - 1)`` if ``w`` is learned.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from sm_synth.numerics.bayes.hierarchy import Prior, State, Summaries
from sm_synth.numerics.linalg import Array, outer, transpose

_ACCEPTANCE = 0.85
_PATH = 1.6  # in posterior standard deviations
_MOST_STEPS = 12


class Collapsed:
    """The log posterior of a position, given the studies' means, and its gradient."""

    def __init__(self, data: Summaries, prior: Prior) -> None:
        self.data, self.prior = data, prior
        self.d = d = data.seen.shape[1]
        self.rows, self.cols = np.tril_indices(d)
        self.diagonal = np.flatnonzero(self.rows == self.cols)
        # Each factor of the likelihood has its variables, its rows and its power.
        ones = np.ones(len(data.n))
        factors = [(data.seen, data.n, -ones)]
        if (margin := data.margin) is not None:  # divide by the margin, and put in its stand-in
            factors += [(margin.seen, data.n, ones), (margin.seen, margin.n, -ones)]
        # Sigma* alone matters once for each pattern of variables, not for each study.
        patterns, counts = np.unique(data.seen, axis=0, return_counts=True)
        factors.append((patterns, np.zeros(len(counts)), counts.astype(float)))
        seen, n, powers = map(np.concatenate, zip(*factors, strict=True))
        self.pairs, self.padding = outer(seen), np.eye(d) * ~seen[:, :, None]
        self.sign = powers / 2
        self.df = n + seen.sum(axis=1) - 1
        # The multivariate gamma functions, one term for each variable of each study.
        lag = np.arange(d) * np.ones((len(seen), 1))
        real = lag < seen.sum(axis=1)[:, None]
        self.shifts, where = np.unique((self.df[:, None] - lag)[real], return_inverse=True)
        self.multiples = np.bincount(where, (-2 * self.sign[:, None] * real)[real])
        self.jacobian = d + 1 - np.arange(d)

    def position(self, state: State) -> Array:
        """Return each chain's position, (c, t)."""
        x = np.linalg.cholesky(state.sigma / state.w[:, None, None])[:, self.rows, self.cols]
        x[:, self.diagonal] = np.log(x[:, self.diagonal])
        return np.column_stack([x, np.log(state.w - 1)]) if self.prior.w is None else x

    def parameters(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the factor, ``w`` and ``Sigma*`` at a position."""
        values = x[:, : len(self.rows)].copy()
        values[:, self.diagonal] = np.exp(values[:, self.diagonal])
        factor = np.zeros((len(x), self.d, self.d))
        factor[:, self.rows, self.cols] = values
        w = 1 + np.exp(x[:, -1]) if self.prior.w is None else np.full(len(x), self.prior.w)
        return factor, w, w[:, None, None] * factor @ transpose(factor)

    def offsets(self, state: State) -> Array:
        """Return what the studies, their margins and then their patterns add to ``Sigma*``."""
        offsets = np.tile(self.padding, (len(state.w), 1, 1, 1))
        data, s = self.data, len(self.data.n)
        about = data.about(state.study_mu)
        offsets[:, :s] += about
        if data.margin is not None:
            offsets[:, s : 2 * s] += about * self.pairs[s : 2 * s]
            offsets[:, 2 * s : 3 * s] += data.margin_about(state.study_mu)
        return offsets

    def evaluate(self, x: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the log posterior, (c,), and its gradient, (c, t)."""
        prior, (factor, w, sigma) = self.prior, self.parameters(x)
        matrices = sigma[:, None] * self.pairs + offsets
        log_det, power = np.linalg.slogdet(matrices)[1], self.sign * (w[:, None] + self.df)
        inverse_scale = prior.inverse_scale(w)
        pull = (inverse_scale * sigma).sum(axis=(1, 2)) / 2
        exponents = prior.a - self.d - 1 + self.jacobian
        value = (power * log_det).sum(axis=1) - pull + x[:, self.diagonal] @ exponents

        inverses = (np.linalg.inv(matrices) * self.pairs).reshape(*power.shape, -1)
        in_sigma = (power[:, None] @ inverses).reshape(sigma.shape) - inverse_scale / 2
        gradient = (2 * w[:, None, None] * in_sigma @ factor)[:, self.rows, self.cols]
        gradient[:, self.diagonal] *= factor.diagonal(axis1=1, axis2=2)
        gradient[:, self.diagonal] += exponents
        if prior.w is not None:
            return value, gradient

        halves, (centre, spread) = (w[:, None] + self.shifts) / 2, prior.log_w
        stretch, z = (not prior.relative) * prior.a * self.d / 2, (x[:, -1] - centre) / spread
        value += special.gammaln(halves) @ self.multiples + stretch * np.log(w) - z**2 / 2
        in_w = log_det @ self.sign + special.digamma(halves) @ self.multiples / 2
        in_w += ((in_sigma * sigma).sum(axis=(1, 2)) + prior.relative * pull + stretch) / w
        return value, np.column_stack([gradient, in_w * (w - 1) - z / spread])


class Hamiltonian:
    """Hamiltonian Monte Carlo on `target`, with one step size and metric for all chains."""

    def __init__(self, target: Collapsed, spread: Array, step: float = 0.3) -> None:
        self.target, self.root, self.step = target, np.diag(spread), step
        self._history: list[Array] = []
        self._acceptance = 0.0

    def move(self, state: State, rng: np.random.Generator) -> State:
        """Draw ``Sigma*`` and ``w``. Every ``Sigma^s`` must be drawn again afterwards."""
        start, offsets = self.target.position(state), self.target.offsets(state)
        # Varied steps also reach the narrow parts of the posterior.
        step = self.step * rng.uniform(0.5, 1.3, size=(len(start), 1))
        momentum = rng.standard_normal(start.shape)
        x, (value, gradient) = start, self.target.evaluate(start, offsets)
        energy, lost = (momentum**2).sum(axis=1) / 2 - value, np.zeros(len(start), dtype=bool)
        with np.errstate(all="ignore"):
            try:
                for _ in range(min(int(_PATH / self.step) + 1, _MOST_STEPS)):
                    momentum = momentum + step / 2 * (gradient @ self.root)
                    x = x + step * (momentum @ self.root.T)
                    lost |= ~(np.abs(x - start).max(axis=1) < 12)
                    x = np.where(lost[:, None], start, x)
                    value, gradient = self.target.evaluate(x, offsets)
                    momentum = momentum + step / 2 * (gradient @ self.root)
            except np.linalg.LinAlgError:
                lost[:] = True
            gain = energy + value - (momentum**2).sum(axis=1) / 2
            chance = np.where(lost | np.isnan(gain), 0.0, np.exp(np.minimum(gain, 0.0)))
        self._acceptance = float(chance.mean())
        self._position = np.where((rng.random(len(x)) < chance)[:, None], x, start)
        _, w, sigma = self.target.parameters(self._position)
        return replace(state, sigma=sigma, w=w)

    def tune(self, sweep: int, warmup: int) -> None:
        """Learn from the last move, during the warm-up only."""
        self._history.append(self._position)
        self.step *= np.exp((self._acceptance - _ACCEPTANCE) * 2 / np.sqrt(3 + len(self._history)))
        if sweep + 1 in (int(share * warmup) for share in (0.05, 0.1, 0.2, 0.4, 0.8)):
            recent = np.array(self._history[len(self._history) // 4 :])
            recent = (recent - recent.mean(axis=0)).reshape(-1, len(self.root))
            if len(recent) >= 20:
                cov, trust = (
                    recent.T @ recent / len(recent),
                    len(recent) / (len(recent) + len(self.root)),
                )
                floor = 1e-4 * (self.root**2).sum(axis=1)
                diagonal = (1 - trust) * cov.diagonal() + floor
                self.root, self.step = np.linalg.cholesky(trust * cov + np.diag(diagonal)), 0.4
                self._history = []
