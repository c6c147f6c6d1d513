"""Integrating over scales and outliers, by importance sampling from fixed quasi-random points.

The scales are held as normal scores, so that their prior is standard normal. The proposal moves to
the weighted draws, round by round (Cappé et al. 2004).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sm_synth.numerics.linalg import Array, Index, Mask

# The logistic scale that suits a normal of SD 1. Its longer tails keep the weights bounded.
_LOGISTIC = 0.6
_BROAD = 1.2


class Draws(NamedTuple):
    """Normal scores, (s, h), outliers, (s, k), and log prior over proposal, (s,)."""

    scores: Array
    outlier: Mask
    log_ratio: Array


@cache
def points(count: int, dimensions: int) -> Array:
    """Return fixed points that fill the unit cube evenly."""
    return stats.qmc.Sobol(dimensions, scramble=True, seed=0).random(count)


@cache
def _strata(count: int, dimensions: int) -> Array:
    ranks = np.tile(np.arange(count), (dimensions, 1))
    return (np.random.default_rng(0).permuted(ranks, axis=1).T + 0.5) / count


def _log_chance(outlier: Mask, chance: Array | float) -> Array:
    return np.log(np.maximum(np.where(outlier, chance, 1 - chance), 1e-300)).sum(axis=1)


@dataclass(frozen=True)
class Proposal:
    """Each score's centre and spread, (h,), and each block's chance to be an outlier, (k,)."""

    centre: Array
    spread: Array
    chance: Array

    def draw(self, count: int, prior_chance: float) -> Draws:
        """Return `count` draws, which is a power of 2.

        A quarter are broad and have few outliers, since a block that disagrees has two
        explanations: that it is an outlier, and that all the blocks vary widely.
        """
        broad = Proposal(0 * self.centre, _BROAD + 0 * self.spread, np.minimum(self.chance, 0.25))
        counts = count - count // 4, count // 4
        uniforms = np.split(points(count, len(self.centre)), counts[:1])
        # Points go to the blocks by rank, so that the blocks' order changes nothing.
        rank, parts = np.argsort(np.argsort(-self.chance, kind="stable")), (self, broad)
        scores = np.vstack(
            [
                part.centre + _LOGISTIC * part.spread * special.logit(uniform)
                for part, uniform in zip(parts, uniforms, strict=True)
            ]
        )
        outlier = np.vstack(
            [
                _strata(size, len(rank))[:, rank] < part.chance
                for part, size in zip(parts, counts, strict=True)
            ]
        )
        densities = [part._log_density(scores, outlier) for part in parts]
        prior = _log_chance(outlier, prior_chance) - (scores**2).sum(axis=1) / 2
        return Draws(scores, outlier, prior - np.logaddexp(*densities + np.log(counts)[:, None]))

    def _log_density(self, scores: Array, outlier: Mask) -> Array:
        z = np.abs(scores - self.centre) / (_LOGISTIC * self.spread)
        logistic = -z - 2 * np.log1p(np.exp(-z)) - np.log(self.spread)
        return logistic.sum(axis=1) + _log_chance(outlier, self.chance)

    def moved(self, scores: Array, weights: Array, chance: Array) -> Proposal:
        """Move to the moments of weighted `scores`, as far as so few draws can be trusted."""
        centre = weights @ scores
        variance = weights @ (scores - centre) ** 2
        # A score that the data say little about should stay at its prior, and not follow noise.
        noise = 1 / effective_size(weights)
        surprise = (centre**2 + (variance - 1 - np.log(variance + 1e-300))) / noise
        trust = np.clip(1 - 2 / np.maximum(surprise, 1e-9), 0.0, 1.0)
        variance = trust * (0.9 * variance + 0.1 * self.spread**2) + 1 - trust
        return Proposal(trust * centre, np.sqrt(variance), chance)


def effective_size(weights: Array) -> float:
    """Return how many equal draws are worth as much as these, whose weights sum to 1."""
    return float(1 / (weights @ weights))


def tempered(log_weights: Array, least: float) -> Array:
    """Return weights that sum to 1, flattened until they are worth `least` draws."""
    powers = 0.8 ** np.arange(120)[:, None]
    weights = special.softmax(powers * log_weights, axis=1)
    return weights[np.argmax((weights**2).sum(axis=1) <= 1 / least)]


def resampled(weights: Array, count: int) -> tuple[Index, Array]:
    """Choose at most `count` draws that stand for all, and give their weights."""
    chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
    draws, times = np.unique(chosen, return_counts=True)
    return draws, times / count


def mixed_moments(weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    """Return the mean, (p,), and the covariance of a mixture of `means`, (s, p), and `covs`."""
    mean = weights @ means
    return mean, np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
