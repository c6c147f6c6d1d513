"""The reference's outcomes as a likelihood for the truth, as the adaptive fit has them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs.people import People
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.basis import Basis
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.tilting import whitening

# A level with few rows can have small residuals by chance, which is no sign of precision.
_LEAST_OF_MEAN_VARIANCE = 0.5
# Nor are the vanishing residuals of separated outcomes. An event's variance follows from its
# chance. A count keeps a share of Poisson's, and a linear model a trace of the formula's.
_LEAST_DISPERSION = {Link.LOG: 0.5, Link.IDENTITY: 1e-6}


class Quadratic(NamedTuple):
    """A log-likelihood near some point: its gradient, (q,), and minus its Hessian, (q, q)."""

    score: Array
    information: Array


class OwnLikelihood:
    """The log-likelihood of the reference's outcomes, as a function of the truth in `basis`."""

    def __init__(self, problem: Problem, basis: Basis) -> None:
        self._problem = problem
        self._basis = basis
        self._people = People.of(basis.truth, basis.linear) if problem.rows.copies > 1 else None

    def at(self, theta: Array) -> Quadratic:
        """Expand it at `theta`."""
        people = self._people
        if people is None:
            return _expanded(self._problem, self._basis.truth, self._basis.linear, theta)
        coef, jacobian = people.project(theta)
        score, information = _expanded(self._problem, people.truth, people.linear, coef)
        return Quadratic(score @ jacobian, jacobian.T @ information @ jacobian)


def _expanded(problem: Problem, truth: Truth, linear: int, theta: Array) -> Quadratic:
    """Expand the log-likelihood at `theta`, scaled to the variance of its score.

    In the `linear` columns that variance is a sandwich, which allows for survey weights,
    overdispersion and unequal variances. The bends and products are too many for one, and take its
    mean ratio.
    """
    rows = truth.rows
    score, information, by_row = truth.derivatives(theta, linear)
    if by_row is None or not information.any():
        return Quadratic(score, information)
    white = whitening(information[:linear, :linear], np.zeros(linear))
    cross = white @ information[:linear]
    white_score = white @ score[:linear]
    size = by_row.shape[1]
    if rows.per_person is not None:  # moments say nothing of bends and products
        scale = problem.residual_variance if problem.link == Link.IDENTITY else 1.0
        share = problem.reference_rows / size / scale
        return Quadratic(share * white_score @ cross, share * cross.T @ cross)
    by_row = white @ by_row
    ratio, axes = np.linalg.eigh(by_row @ by_row.T)
    dispersion = _LEAST_DISPERSION.get(problem.link, 1.0)
    if problem.link == Link.IDENTITY:
        dispersion *= problem.residual_variance
    least = dispersion * _design_effect(by_row, rows.populations[0].weights)
    ratio = ratio + max(least - ratio.mean(), 0.0)
    mean = ratio.mean()
    cross = axes.T @ cross
    white_score = white_score @ axes
    change = 1 / np.maximum(ratio, _LEAST_OF_MEAN_VARIANCE * mean) - 1 / mean
    return Quadratic(
        score / mean + (change * white_score) @ cross,
        information / mean + cross.T * change @ cross,
    )


def _design_effect(scores: Array, weights: Array | None) -> float:
    """Return what weights multiply the variance of the rows' weighted `scores`, (q, n), by."""
    squares = (scores**2).sum(axis=0)
    if weights is None or not squares.any():
        return 1.0
    return float(squares.sum() / (squares / weights).sum())
