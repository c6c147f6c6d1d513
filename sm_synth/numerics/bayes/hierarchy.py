"""The three-stage model of Dominici et al. (1997), and its Gibbs steps.

Shapes use ``c`` chains, ``s`` studies and ``d`` variables. The paper's ``IW(w, S)`` is the
usual inverse Wishart with ``w + d - 1`` degrees of freedom. No row is imputed, so a sweep
costs the same at any sample size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_synth.numerics.correlations import clipped
from sm_synth.numerics.linalg import Array, Index, Mask, correlation, outer, transpose


@dataclass(frozen=True)
class Margin:
    """The predictors that are conditioned on, (s, d), and what stands for their n and scatter."""

    seen: Mask
    n: Array
    scatter: Array


@dataclass(frozen=True)
class Summaries:
    """Each study's sufficient statistics, zero wherever it lacks a variable.

    Attributes
    ----------
    n : ndarray, (s,)
    mean : ndarray, (..., s, d)
    scatter : ndarray, (..., s, d, d)
        Sums of products about `mean`.
    seen : ndarray of bool, (s, d)
    margin : Margin or None
    """

    n: Array
    mean: Array
    scatter: Array
    seen: Mask
    margin: Margin | None = None

    @cached_property
    def pairs(self) -> Mask:
        """Which entries of a covariance each study informs, (s, d, d)."""
        return outer(self.seen)

    @cached_property
    def pooled(self) -> Array:
        """The covariance within studies, (d, d), made positive definite. Units are standard."""
        rows = np.tensordot(self.n - 1, self.pairs, 1)
        pooled = (self.scatter.sum(axis=0) + np.eye(len(rows))) / (rows + 1)
        return clipped(correlation(pooled), 0.01) * outer(np.sqrt(pooled.diagonal()))

    @cached_property
    def orders(self) -> tuple[Index, Index]:
        """The permutation of each study, (s, d), and its inverse.

        The margin comes first, then the study's other variables, and then those that it lacks.
        """
        first = 0 if self.margin is None else self.margin.seen
        order = np.argsort(-1 * self.seen - first, axis=1, kind="stable")
        return order, np.argsort(order, axis=1)

    def about(self, mu: Array) -> Array:
        """Return the sums of products about the means `mu`, (c, s, d)."""
        return self.scatter + self.n[:, None, None] * outer((self.mean - mu) * self.seen)

    def margin_about(self, mu: Array) -> Array:
        """Return the margin's sums of products about `mu`, with its stand-in for the scatter."""
        assert self.margin is not None
        departure = (self.mean - mu) * self.margin.seen
        return self.margin.scatter + self.n[:, None, None] * outer(departure)


@dataclass(frozen=True)
class Prior:
    """The paper's hyperparameters.

    With `w` None, ``log(w - 1)`` is normal with the mean and standard deviation `log_w`.
    With `relative`, ``Sigma*`` has the scale ``w D``, so that `D` is on the scale of a study.
    """

    w: float | None
    m: Array
    M: Array
    g: float
    G: Array
    a: float
    D: Array
    relative: bool
    log_w: tuple[float, float] = (np.log(30), 2.5)

    @cached_property
    def inverses(self) -> tuple[Array, Array]:
        """Those of `M` and `D`."""
        return np.linalg.inv(self.M), np.linalg.inv(self.D)

    def inverse_scale(self, w: Array) -> Array:
        """Return the inverse of the scale of ``Sigma*``, (c, d, d)."""
        return self.inverses[1] / (w if self.relative else np.ones(len(w)))[:, None, None]


@dataclass(frozen=True)
class State:
    """One draw for each chain.

    Attributes
    ----------
    mu, gamma, sigma, w : ndarray
        ``mu*`` (c, d), ``Gamma*`` and ``Sigma*`` (c, d, d), and ``w`` (c,).
    study_mu : ndarray, (c, s, d)
    study_root : ndarray, (c, s, d, d)
        ``R`` with ``R'R`` the inverse of ``Sigma^s``.
    """

    mu: Array
    gamma: Array
    sigma: Array
    w: Array
    study_mu: Array
    study_root: Array


def _bartlett(df: Array, rng: np.random.Generator) -> Array:
    """Draw lower triangles, (..., d, d), whose squared diagonal is chi-squared on `df`."""
    d = df.shape[-1]
    factor = rng.standard_normal((*df.shape, d)) * np.tri(d, k=-1)
    factor.reshape(*df.shape[:-1], -1)[..., :: d + 1] = np.sqrt(rng.chisquare(df))
    return factor


def wishart(df: Array, inverse_scale: Array, rng: np.random.Generator) -> Array:
    """Draw Wishart matrices, (c, d, d), on the usual degrees of freedom `df`, (c,)."""
    factor = _bartlett(df[:, None] - np.arange(inverse_scale.shape[-1]), rng)
    root = np.linalg.solve(transpose(np.linalg.cholesky(inverse_scale)), factor)
    return root @ transpose(root)


def _normal(cov_root: Array, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return (cov_root @ rng.standard_normal((*shape, 1)))[..., 0]


def from_prior(prior: Prior, chains: int, studies: int, rng: np.random.Generator) -> State:
    """Draw every parameter from the prior."""
    d, ones = len(prior.m), np.ones(chains)
    w = 1 + np.exp(rng.normal(*prior.log_w, chains)) if prior.w is None else prior.w * ones
    mu = prior.m + _normal(np.linalg.cholesky(prior.M), rng, (chains, d))
    gamma = np.linalg.inv(wishart((prior.g + d - 1) * ones, prior.G * ones[:, None, None], rng))
    sigma = wishart(prior.a * ones, prior.inverse_scale(w), rng)
    return State(mu, gamma, sigma, w, *new_studies(mu, gamma, sigma, w, studies, rng))


def new_studies(
    mu: Array, gamma: Array, sigma: Array, w: Array, studies: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the means and precision roots of studies that have no data."""
    shape = (len(mu), studies, mu.shape[1])
    df = np.broadcast_to(w[:, None, None] + np.arange(shape[2]), shape)
    root = _bartlett(df, rng) @ np.linalg.inv(np.linalg.cholesky(sigma))[:, None]
    return mu[:, None] + _normal(np.linalg.cholesky(gamma)[:, None], rng, shape), root


def draw_study_covariances(state: State, data: Summaries, rng: np.random.Generator) -> State:
    """Draw each ``Sigma^s`` given ``mu^s``, ``Sigma*`` and ``w``.

    With a study's own variables first, each row of ``R`` regresses one variable on those
    before it, and the rows are independent. The data reach the observed rows alone, for
    which the law is ``IW(w + n, Sigma* + V + n (zbar - mu)(zbar - mu)')``. The rows of a
    margin have its stand-ins for ``n`` and ``V``.
    """
    (order, back), study = data.orders, np.arange(len(data.n))[:, None, None]
    observed = np.take_along_axis(data.seen, order, axis=1)
    at = (slice(None), study, order[:, :, None], order[:, None, :])
    before = state.sigma[:, order[:, :, None], order[:, None, :]]
    scales = [before, before + data.about(state.study_mu)[at]]
    n = data.n[:, None] * observed
    if (margin := data.margin) is not None:
        scales.append(before + data.margin_about(state.study_mu)[at])
        given = np.take_along_axis(margin.seen, order, axis=1)
        n = np.where(given, margin.n[:, None], n)
    df = state.w[:, None, None] + np.arange(order.shape[1]) + n
    roots = _bartlett(df, rng) @ np.linalg.inv(np.linalg.cholesky(scales))
    root = np.where(observed[:, :, None], roots[1], roots[0])
    if margin is not None:
        root = np.where(given[:, :, None], roots[2], root)
    return replace(state, study_root=np.take_along_axis(root, back[None, :, None, :], axis=3))


def scale_df(a: float, studies: int, w: Array, d: int) -> Array:
    """Return the degrees of freedom of ``Sigma*``. The paper misprints them as ``a + S w``."""
    return a + studies * (w + d - 1)


def draw_scale(state: State, prior: Prior, rng: np.random.Generator) -> State:
    """Draw ``Sigma*`` given every ``Sigma^s``."""
    c, s, d = state.study_mu.shape
    stacked = state.study_root.reshape(c, s * d, d)
    precision = transpose(stacked) @ stacked + prior.inverse_scale(state.w)
    return replace(state, sigma=wishart(scale_df(prior.a, s, state.w, d), precision, rng))


def draw_means(state: State, data: Summaries, prior: Prior, rng: np.random.Generator) -> State:
    """Draw ``mu*`` and every ``mu^s`` jointly, and then ``Gamma*``."""
    c, s, d = shape = state.study_mu.shape
    error_root = np.linalg.inv(state.study_root) / np.sqrt(data.n)[:, None, None]
    total = state.gamma[:, None] + error_root @ transpose(error_root)
    weight = np.linalg.inv(np.where(data.pairs, total, np.eye(d))) * data.pairs

    precision = weight.sum(axis=1) + prior.inverses[0]
    target = (weight @ data.mean[..., None]).sum(axis=1)[..., 0] + prior.inverses[0] @ prior.m
    roots = np.linalg.cholesky([precision, state.gamma])
    mu = np.linalg.solve(precision, (target + _normal(roots[0], rng, (c, d)))[..., None])[..., 0]

    # Draw from the prior, and correct by how far a simulated mean is from the real one.
    spread = _normal(roots[1][:, None], rng, shape)
    miss = data.mean - mu[:, None] - spread - _normal(error_root, rng, shape)
    spread += (weight @ miss[..., None])[..., 0] @ state.gamma
    df = np.full(c, prior.g + s + d - 1)
    gamma = np.linalg.inv(wishart(df, transpose(spread) @ spread + prior.G, rng))
    return replace(state, mu=mu, gamma=gamma, study_mu=mu[:, None] + spread)


def prior_coefficients(prior: Prior, responses: int, draws: int, rng: np.random.Generator) -> Array:
    """Draw the overall intercepts and slopes, (draws, l, 1 + r), from the prior."""
    d = len(prior.m)
    mu = prior.m + _normal(np.linalg.cholesky(prior.M), rng, (draws, d))
    sigma = wishart(np.full(draws, prior.a), prior.inverse_scale(np.ones(draws)), rng)
    return regression(mu, np.linalg.inv(sigma + 1e-12 * sigma * np.eye(d)), responses)[0]


def regression(mu: Array, precision: Array, responses: int) -> tuple[Array, Array]:
    """Regress the first variables on the others, for means (..., d) and precisions (..., d, d).

    Returns the intercept and slopes, (..., l, 1 + r), and the residual variances, (..., l).
    """
    residual = np.linalg.inv(precision[..., :responses, :responses])
    slopes = -residual @ precision[..., :responses, responses:]
    intercept = mu[..., :responses, None] - slopes @ mu[..., responses:, None]
    return np.concatenate([intercept, slopes], axis=-1), residual.diagonal(axis1=-2, axis2=-1)
