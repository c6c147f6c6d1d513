"""A normal linear model in blocks, for many values of its variances at once.

Block ``i`` is ``y_i = X_i x + e_i``, where ``x`` has independent normal priors about 0, and

    cov(e_i) = V_i + sum_c scale_c^2 parts_ci + outlier_i wide_i.

Shapes use ``s`` draws of the variances, ``k`` blocks, ``m`` rows a block, ``d`` unknowns, ``c``
parts and ``p`` targets. No matrix of all rows by all rows is formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sm_synth.numerics import progress
from sm_synth.numerics.linalg import Array, Index, Mask, forward_solve, transpose

# Draws are taken a few at a time, in about this many numbers.
_AT_ONCE = 60_000
Fields = TypeVar("Fields", "Conditional", "LeftOut")


class Variances(NamedTuple):
    """The prior SDs of ``x``, (s, d), the parts' scales, (s, c), and the outliers, (s, k)."""

    sd: Array
    scales: Array
    outlier: Mask

    def take(self, draws: Index | slice) -> Variances:
        """Return some of the draws."""
        return Variances(self.sd[draws], self.scales[draws], self.outlier[draws])


class Conditional(NamedTuple):
    """Given each draw: the log evidence, (s,), and the targets' mean and covariance."""

    log_evidence: Array
    mean: Array
    cov: Array


class LeftOut(NamedTuple):
    """Given each draw, how each block compares with what all the rest predicts for it.

    Attributes
    ----------
    x : ndarray, (s, d)
        The posterior mean.
    weighted : ndarray, (s, k, m)
        ``cov(e_i)^-1 (y_i - X_i x)``, from which a block's random effects follow.
    precision : ndarray, (s, k, m)
        One over the variance of each row, given all the others.
    log_density : ndarray, (s, k, 2)
        Of the block, as an ordinary one and as an outlier, up to a constant.
    distance : ndarray, (s, k)
        Its chi-squared as an ordinary one.
    z : ndarray, (s, k, m)
        Each row's standardised residual, given the block's other rows too.
    move : ndarray, (s, k, p)
        What leaving the block out adds to the targets' mean.
    """

    x: Array
    weighted: Array
    precision: Array
    log_density: Array
    distance: Array
    z: Array
    move: Array


@dataclass(frozen=True)
class ScaleMixture:
    """The blocks, and what else is known of ``x``.

    Attributes
    ----------
    y : ndarray, (k, m)
    X : ndarray, (k, m, d)
    V, wide : ndarray, (k, m, m)
    parts : ndarray, (c, k, m, m)
        All are 0 on padding, but that `V` has a 1 on its diagonal there.
    information, score : ndarray, (d, d) and (d,)
        A further log-likelihood, ``score'x - x' information x / 2``.
    targets : ndarray, (p, d)
        The combinations of ``x`` that are wanted.
    """

    y: Array
    X: Array
    V: Array
    wide: Array
    parts: Array
    information: Array
    score: Array
    targets: Array

    @classmethod
    def without_blocks(cls, information: Array, score: Array) -> ScaleMixture:
        """Return the model of that likelihood alone, with all of ``x`` as the targets."""
        zero, d = np.zeros((1, 1, 1)), len(score)
        return cls(
            zero[0], zero.repeat(d, 2), zero + 1, zero, zero[None], information, score, np.eye(d)
        )

    @cached_property
    def _columns(self) -> Array:
        return np.concatenate([self.X, self.y[:, :, None]], axis=2)

    def _in_batches(self, function: Callable[[Variances], Fields], draws: Variances) -> Fields:
        d = len(self.score)
        step = max(_AT_ONCE // (d * max(d, self.y.size)), 1)
        batches = [function(draws.take(slice(j, j + step))) for j in range(0, len(draws.sd), step)]
        progress.step()
        return type(batches[0])(*map(np.concatenate, zip(*batches, strict=True)))

    def _whitened(self, draws: Variances) -> tuple[Array, Array, Array]:
        """Return the blocks' inverse Cholesky factors, their whitened ``[X y]``, and its gram."""
        total = self.V + np.tensordot(draws.scales**2, self.parts, 1)
        total += draws.outlier[:, :, None, None] * self.wide
        lower = np.linalg.cholesky(total).reshape(-1, *total.shape[2:])
        identity = np.broadcast_to(np.eye(total.shape[2]), lower.shape)
        inverse = forward_solve(lower, identity).reshape(total.shape)
        white = inverse @ self._columns
        rows = white.reshape(len(white), -1, white.shape[3])
        return inverse, white, transpose(rows) @ rows

    def _standardised(self, gram: Array, sd: Array) -> tuple[Array, Array]:
        """Return the posterior precision and the score of ``x / sd``, which stay finite at 0."""
        precision = gram[:, :-1, :-1] + self.information
        precision *= sd[:, :, None]
        precision *= sd[:, None, :]
        np.einsum("sdd->sd", precision)[:] += 1
        return precision, (gram[:, :-1, -1] + self.score) * sd

    def given(self, draws: Variances) -> Conditional:
        """Integrate ``x`` out, for each draw."""
        return self._in_batches(self._given, draws)

    def _given(self, draws: Variances) -> Conditional:
        inverse, _, gram = self._whitened(draws)
        precision, score = self._standardised(gram, draws.sd)
        (s, d), p = score.shape, len(self.targets)
        # NumPy has no triangular solve for a batch, but the factor of a bordered matrix holds one.
        border = np.concatenate([score[:, None], self.targets * draws.sd[:, None]], axis=1)
        bordered = np.zeros((s, d + 1 + p, d + 1 + p))
        bordered[:, :d, :d], bordered[:, d:, :d] = precision, border
        np.einsum("sdd->sd", bordered)[:, d:] = (p + 2) * (border**2).sum(axis=2) + 1
        lower = np.linalg.cholesky(bordered)
        score, targets = lower[:, d, :d], lower[:, d + 1 :, :d]
        log_det = np.log(np.einsum("skmm->skm", inverse)).sum(axis=(1, 2))
        log_det -= np.log(np.einsum("sdd->sd", lower)[:, :d]).sum(axis=1)
        return Conditional(
            log_det + ((score**2).sum(axis=1) - gram[:, -1, -1]) / 2,
            np.einsum("spd,sd->sp", targets, score),
            targets @ transpose(targets),
        )

    def left_out(self, draws: Variances) -> LeftOut:
        """Predict each block from all the rest, for each draw."""
        return self._in_batches(self._left_out, draws)

    def _left_out(self, draws: Variances) -> LeftOut:
        inverse, white, gram = self._whitened(draws)
        precision, score = self._standardised(gram, draws.sd)
        cov, X = np.linalg.inv(precision), white[..., :-1] * draws.sd[:, None, None]
        x = np.linalg.solve(precision, score[:, :, None])
        resid = white[..., -1:] - X @ x[:, None]
        hat = (X.reshape(len(X), -1, X.shape[3]) @ cov).reshape(X.shape) @ transpose(X)

        # In the whitened rows, the prediction error has the covariance (I - hat)^-1.
        left, axes = np.linalg.eigh(np.eye(hat.shape[2]) - hat)
        root = np.linalg.solve(inverse, axes) / np.sqrt(np.maximum(left, 1e-10))[..., None, :]
        error = root @ (transpose(axes) @ resid / np.sqrt(np.maximum(left, 1e-10))[..., None])
        ordinary = root @ transpose(root) - draws.outlier[:, :, None, None] * self.wide
        both = np.stack([ordinary, ordinary + self.wide], axis=2)
        weights = np.linalg.inv(both)
        pull = (weights @ error[:, :, None])[..., 0]
        distance = (pull * error[:, :, None, :, 0]).sum(axis=3)
        white_error = transpose(inverse @ error)
        to_targets = transpose(self.targets * draws.sd[:, None] @ cov)
        return LeftOut(
            x[:, :, 0] * draws.sd,
            (transpose(inverse) @ resid)[..., 0],
            (inverse * (inverse - hat @ inverse)).sum(axis=2),
            -(distance + np.linalg.slogdet(both)[1]) / 2,
            distance[:, :, 0],
            pull[:, :, 0] / np.sqrt(np.abs(np.einsum("skmm->skm", weights[:, :, 0]))),
            -(white_error @ X)[:, :, 0] @ to_targets,
        )
