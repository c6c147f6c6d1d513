"""Running the chains of the hierarchical model, all at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from sm_synth.numerics.bayes import hierarchy
from sm_synth.numerics.bayes.collapsed import Collapsed, Hamiltonian
from sm_synth.numerics.bayes.hierarchy import Prior, State, Summaries, regression
from sm_synth.numerics.linalg import Array, transpose

# Up to this w, plain Gibbs mixes well and costs a third as much.
_SMALL_W = 4


def sweep(
    state: State, data: Summaries, prior: Prior, rng: np.random.Generator, moves: Hamiltonian | None
) -> State:
    """Update every parameter once."""
    if moves is not None:
        state = moves.move(state, rng)
    state = hierarchy.draw_study_covariances(state, data, rng)
    state = hierarchy.draw_scale(state, prior, rng)
    return hierarchy.draw_means(state, data, prior, rng)


def _start(data: Summaries, prior: Prior, chains: int, rng: np.random.Generator) -> State:
    """Scatter the chains around the pooled covariance, so that R-hat means something."""
    d, ones = len(prior.m), np.ones(chains)
    w = 1 + np.exp(rng.uniform(1, 5, chains)) if prior.w is None else prior.w * ones
    sigma = hierarchy.wishart(
        (d + 10) * ones, np.linalg.inv(data.pooled) * ((d + 10) / w)[:, None, None], rng
    )
    mu, gamma = prior.m * ones[:, None], prior.G * ones[:, None, None]
    means = np.where(data.seen, data.mean, mu[:, None])
    return State(mu, gamma, sigma, w, means, np.zeros((*means.shape, d)))


def sample(
    data: Summaries,
    prior: Prior,
    responses: int,
    *,
    draws: int,
    warmup: int,
    chains: int,
    rng: np.random.Generator,
    watch: Callable[[range], Iterable[int]] = iter,
) -> dict[str, Array]:
    """Return draws, each (chains, draws, ...).

    They are ``mu``, ``Gamma``, ``Sigma`` and ``w``; the coefficients ``params``, (l, 1 + r);
    and ``study_params``, (s + 1, l, 1 + r), with ``study_scale``, (s + 1, l), the residual
    variances. The last study is a new one.
    """
    state, moves = _start(data, prior, chains, rng), None
    if prior.w is None or prior.w > _SMALL_W:
        target = Collapsed(data, prior)
        spread = np.full(target.position(state).shape[1], np.minimum(data.n, 50).sum() ** -0.5)
        moves = Hamiltonian(target, spread)

    s, d = data.seen.shape
    shapes = {"mu": (d,), "Gamma": (d, d), "Sigma": (d, d), "w": ()}
    shapes |= {
        "study_params": (s + 1, responses, 1 + d - responses),
        "study_scale": (s + 1, responses),
    }
    kept = {name: np.empty((chains, draws, *shape)) for name, shape in shapes.items()}
    for i in watch(range(-warmup, draws)):
        state = sweep(state, data, prior, rng, moves)
        if i < 0:
            if moves is not None:
                moves.tune(i + warmup, warmup)
            continue
        kept["mu"][:, i], kept["Gamma"][:, i] = state.mu, state.gamma
        kept["Sigma"][:, i], kept["w"][:, i] = state.sigma, state.w
        precision = transpose(state.study_root) @ state.study_root
        by_study = regression(state.study_mu, precision, responses)
        kept["study_params"][:, i, :s], kept["study_scale"][:, i, :s] = by_study

    kept["params"] = regression(kept["mu"], np.linalg.inv(kept["Sigma"]), responses)[0]
    for chain in range(chains):
        mu, gamma, sigma, w = (kept[name][chain] for name in ("mu", "Gamma", "Sigma", "w"))
        mu, root = hierarchy.new_studies(mu, gamma, sigma, w, 1, rng)
        new = regression(mu, transpose(root) @ root, responses)
        kept["study_params"][chain, :, s:], kept["study_scale"][chain, :, s:] = new
    return kept
