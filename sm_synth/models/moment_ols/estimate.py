"""Least squares from sums of squares and products."""

from __future__ import annotations

import numpy as np

from sm_synth.models.moment_ols.problem import Problem
from sm_synth.numerics import correlations
from sm_synth.numerics.linalg import Array, outer


def sums_of_squares(problem: Problem, corr: Array) -> tuple[Array, Array]:
    """Return the sums of products as a scaled matrix and its scale, about the means or 0."""
    sd = np.ones(len(corr)) if problem.sd is None else problem.sd
    unit = sd * np.sqrt(problem.nobs - 1)
    if not problem.centred and problem.mean is not None:
        corr = corr + problem.nobs * outer(problem.mean / unit)
    return corr, unit


def least_squares(problem: Problem, corr: Array) -> tuple[Array, Array]:
    """Return the coefficients, with the intercept first if there is one, and their covariance."""
    products, unit = sums_of_squares(problem, corr)
    inverse = np.linalg.inv(products[1:, 1:])
    scaled = np.linalg.solve(products[1:, 1:], products[1:, 0])
    if problem.corr_cov is not None:
        jacobian = correlations.slopes_jacobian(corr, *np.triu_indices(len(corr), 1))
        return scaled, jacobian @ problem.corr_cov @ jacobian.T
    df = problem.nobs - len(scaled) - problem.centred
    scale = (products[0, 0] - products[0, 1:] @ scaled) * unit[0] ** 2 / df
    slopes, cov = scaled * unit[0] / unit[1:], scale * inverse / outer(unit[1:])
    if problem.mean is None or not problem.centred:
        return slopes, cov
    # The mean outcome is uncorrelated with the slopes.
    to_params = np.block([[1.0, -problem.mean[1:]], [np.zeros((len(cov), 1)), np.eye(len(cov))]])
    apart = np.pad(cov, (1, 0))
    apart[0, 0] = scale / problem.nobs
    return to_params @ np.r_[problem.mean[0], slopes], to_params @ apart @ to_params.T
