"""Borrowing the covariances that a study did not print from the reference rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sm_synth.errors import place, refuse
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import (
    Array,
    Index,
    correlation,
    inverse_scaled,
    outer,
    positive_definite,
)


def borrow(problem: Problem, group: Index, lender: Callable[[int], tuple[Array, float]]) -> Array:
    """Return complete covariances, (k, m, m).

    Parameters
    ----------
    problem : Problem
    group : ndarray, (k,)
        Studies of one group borrow from one matrix.
    lender : callable
        Takes a study to its model's information on the reference rows, and the scale.
    """
    cov = problem.cov.copy()
    lacking = np.isnan(cov).any(axis=(1, 2))
    for own in np.unique(group[lacking]):
        studies = np.flatnonzero(lacking & (group == own))
        information, scale = lender(studies[0])
        inverse = inverse_scaled(information)
        slot = np.where(
            problem.model[studies] == problem.model[studies, :1], problem.slot[studies], 0
        )
        lent = inverse[slot[:, :, None], slot[:, None, :]]

        if problem.link == "identity":
            lent *= np.where(np.isnan(problem.mse), scale, problem.mse)[studies, None, None]
        rescaled = (
            lent.diagonal(axis1=1, axis2=2) * problem.reference_rows / problem.nobs[studies, None]
        )
        variance = cov[studies].diagonal(axis1=1, axis2=2)
        se = np.sqrt(np.where(np.isnan(variance), rescaled, variance))
        corr = correlation(inverse)[slot[:, :, None], slot[:, None, :]]
        cov[studies] = np.where(np.isnan(cov[studies]), corr * outer(se), cov[studies])
    refuse(
        f"{place(problem.studies[i], None, None)}: with its missing correlations borrowed from "
        "reference, its covariance matrix is not positive definite."
        for i in np.flatnonzero(lacking)[~positive_definite(cov[lacking])]
    )
    return cov
