"""What is estimated: the formula's fit in the reference's population, and its baseline."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import TruthAt
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.families import Family
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.interface import FullModel, Projection
from sm_synth.numerics.projection.population import Population


def project_on_formula(
    problem: Problem, truth: Truth, theta: Array, start: Array | None
) -> Projection:
    """Project the truth at `theta` on the formula, over the reference as it was followed."""
    as_followed = truth.on_own_rows(theta, problem.full, start)
    return as_followed or project_as_study(problem, truth, theta, start)


def project_as_study(
    problem: Problem, truth: Truth, theta: Array, start: Array | None
) -> Projection:
    """Project the truth at `theta` on the formula, as if the reference were one more study."""
    design = DESIGNS[problem.target.design]
    at = TruthAt(truth, FullModel(truth.glm, theta), problem.projection == "probit")
    return design.project(at, design.as_study(problem.target, problem.models), start)


def baseline_shift(family: Family, population: Population, eta: Array, mean: float) -> float:
    """Return what to add to the linear predictor `eta`, (n,), to give a population this `mean`."""
    shift = 0.0
    wanted = family.link(np.array(mean))
    for _ in range(100):
        # On the scale of the link the equation is nearly linear.
        reached = family.link(np.array(population.average(family.mean(eta + shift))))
        rate = population.average(family.slope(eta + shift)) / family.slope(reached)
        step = float((wanted - reached) / max(rate, 0.25))
        shift += step
        if not abs(step) > 1e-6:
            break
    return shift


def on_own_baseline(truth: Truth, params: Array) -> Array:
    """Move the intercept until the mean prediction on the reference is its mean outcome."""
    population = truth.rows.populations[0]
    outcome = truth.rows.outcome
    if outcome is None:
        return params
    eta = truth.glm.linear(params)
    mean = population.average(outcome)
    return params + baseline_shift(truth.family, population, eta, mean) * truth.constant


class Calibration(NamedTuple):
    """The reference's mean outcome and mean prediction, and their gap on two scales."""

    observed: float
    predicted: float
    z: float
    #: Over the rarer outcome's share or the mean count; in a linear model, over the outcome's SD.
    relative: float


def calibration(problem: Problem, truth: Truth, params: Array, cov: Array) -> Calibration | None:
    """Compare the mean prediction on the reference with its outcome, unless that is censored."""
    population = truth.rows.populations[0]
    outcome = truth.uncensored_outcome
    if outcome is None:
        return None
    eta = truth.glm.linear(params)
    mean = truth.family.mean(eta)
    observed = population.average(outcome)
    predicted = population.average(mean)
    errors = (outcome - mean - (observed - predicted)) ** 2
    drawn = truth.rows.per_person is not None
    variance = population.average(errors if drawn else population.weigh(errors))
    variance /= problem.reference_rows
    if not problem.includes_reference:  # or else the prediction follows the outcome
        slopes = (truth.rows.columns @ population.weigh(truth.family.slope(eta)))[truth.columns]
        variance += slopes @ cov @ slopes / population.size**2
    if problem.link == Link.IDENTITY:
        size = population.average((outcome - observed) ** 2) ** 0.5
    else:
        size = min(observed, 1 - observed) if truth.family.binary else observed
    gap = abs(predicted - observed)
    return Calibration(observed, predicted, gap / np.sqrt(variance + 1e-300), gap / size)
