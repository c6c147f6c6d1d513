"""Sampling the posterior in standard units, and converting the draws back."""

from __future__ import annotations

import numpy as np

from sm_synth.base.progress import with_progress
from sm_synth.errors import InputError
from sm_synth.models.hierarchical.problem import Problem
from sm_synth.numerics.bayes import hierarchy, sampler
from sm_synth.numerics.linalg import Array, outer

_PRIOR_DRAWS = 1000


def estimate(
    problem: Problem,
    draws: int,
    warmup: int,
    chains: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> dict[str, Array]:
    """Return the draws by name, in the units of the data."""
    data, prior = problem.standard()
    responses = len(problem.outcome.columns)
    try:
        kept = sampler.sample(
            data,
            prior,
            responses,
            draws=draws,
            warmup=warmup,
            chains=chains,
            rng=rng,
            watch=lambda sweeps: with_progress(sweeps, len(sweeps), "Sampling", progress),
        )
    except np.linalg.LinAlgError:
        raise InputError(
            "The sampler met a singular covariance. Look for a variable that is an exact "
            "combination of others, or a prior far from the scale of the data."
        ) from None
    kept["prior_params"] = hierarchy.prior_coefficients(prior, responses, _PRIOR_DRAWS, rng)
    for name in ("params", "study_params", "prior_params"):
        problem.coefficients(kept[name])
    kept["mu"] = problem.centre + problem.unit * kept["mu"]
    kept["study_scale"] *= problem.unit[:responses] ** 2
    for name in ("Gamma", "Sigma"):
        kept[name] *= outer(problem.unit)
    return kept
