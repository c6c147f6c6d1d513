"""The covariance of a study's coefficients: as printed, as borrowed, and under the full model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sm_synth.errors import place, refuse
from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.problem import Problem, Reported
from sm_synth.models.gnls.variances import tuning
from sm_synth.models.gnls.variances.rounding import rounding_variance
from sm_synth.models.gnls.variances.small_studies import from_sample_size
from sm_synth.numerics.linalg import (
    Array,
    Mask,
    correlation,
    forward_solve,
    outer,
    positive_definite,
    transpose,
)
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.sampling import SamplingErrors


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=1, axis2=2)


def borrow(problem: Problem, lent: Array, studies: Mask) -> Array:
    """Fill in what some `studies` did not print, from their models' covariances on the reference.

    `lent`, (k, m, m), is for as many people as the reference has rows.
    """
    cov = problem.reported.cov.copy()
    lent = lent[studies]
    size = problem.rows.populations[0].size
    printed = cov[studies]
    rescaled = _diagonal(lent) * size / problem.reported.nobs[studies]
    if problem.reported.unprinted.any():
        rescaled *= _own_scale(problem.reported.take(np.flatnonzero(studies)), rescaled)
    se = np.sqrt(np.where(np.isnan(_diagonal(printed)), rescaled, _diagonal(printed)))
    cov[studies] = np.where(np.isnan(printed), correlation(lent) * outer(se), printed)
    refuse(
        f"{place(problem.studies[i], None, None)}: with its missing correlations borrowed from "
        "reference, its covariance matrix is not positive definite."
        for i in np.flatnonzero(studies)[~positive_definite(cov[studies])]
    )
    return cov


def _own_scale(reported: Reported, lent: Array) -> Array:
    """Return, for each NS row, its regression's printed variances over those that are `lent`.

    Such a row's error sets its bound too, so it must allow for a rarer or commoner outcome.
    """
    ratio = np.log(_diagonal(reported.cov) / lent)
    guides = reported.together & (~np.isnan(ratio) & (reported.column > 0))[:, None, :]
    total = np.where(guides, ratio[:, None, :], 0.0).sum(axis=2)
    return np.exp(reported.unprinted * total / np.maximum(guides.sum(axis=2), 1))


class Covariances:
    """The studies' covariances at one set of projections.

    The printed standard errors set the scale, by their ratio to those that the study's software
    would print for the reference rows. The sandwich on those rows sets the rest.

    Attributes
    ----------
    errors : SamplingErrors
        With a `target`, its rows come last, and their covariance is not formed whole.
    """

    def __init__(
        self,
        distinct: DistinctModels,
        projected: Sequence[Projection],
        reference_error: bool,
        target: Projection | None = None,
    ) -> None:
        self._distinct = distinct
        self._projected = projected
        self._repair = reference_error
        self._problem = problem = distinct.problem
        inexact = np.array([not all(projected[j].exact for j in pairs) for pairs in distinct.sets])
        self._joined = problem.reported.several | (
            (inexact[distinct.set_of] | problem.reported.few_events) & reference_error
        )
        self._lacking = np.isnan(problem.reported.cov).sum(axis=(1, 2)) > 0
        self._sets = np.unique(distinct.set_of[self._joined]).tolist()
        sets = [distinct.sets[j] for j in self._sets]
        kept = distinct.kept
        if target is not None:
            projected, kept = [*projected, target], [*kept, np.arange(len(target.coef))]
        self.errors = SamplingErrors(
            projected, kept, sets, reference_error, problem.rows.sample, whole=target is None
        )

    @cached_property
    def _classical(self) -> tuple[Array, Array]:
        distinct = self._distinct
        needed = (self._joined | self._lacking)[:, None] & (self._problem.reported.regression >= 0)
        wanted = {int(j): self._projected[j] for j in np.unique(distinct.of_row[needed])}
        return (
            distinct.within({j: each.classical for j, each in wanted.items()}),
            distinct.within({j: each.missed for j, each in wanted.items()}),
        )

    @cached_property
    def residual_variance(self) -> Array:
        """Return the variance about a linear full model in each study, (k,), or NaN.

        It is the reference's, or else follows from the study's mse, or from its standard errors
        and n. Where more than a correction rests on it, the mse comes first. Under another
        family it is 1.
        """
        problem = self._problem
        if problem.link != Link.IDENTITY:
            return np.ones(len(problem.studies))
        used = (problem.reported.regression >= 0) & (self._joined | self._lacking)[:, None]
        unit, missed = (np.where(used, _diagonal(part), np.nan) for part in self._classical)

        def mean(mse: Array) -> Array:
            left = np.maximum(mse - missed / unit, 0.05 * mse)
            count = (~np.isnan(left)).sum(axis=1)
            return np.nansum(left, axis=1) / np.where(count, count, np.nan)

        own_first = problem.reported.several | np.isnan(_diagonal(problem.reported.cov)).any(axis=1)
        variance = np.where(own_first, mean(problem.reported.mse), np.nan)
        implied = (
            _diagonal(problem.reported.cov)
            * problem.reported.nobs
            / problem.rows.populations[0].size
            / unit
        )
        for other in (problem.residual_variance, mean(problem.reported.mse), mean(implied)):
            variance = np.where(np.isnan(variance), other, variance)
        known = variance[~np.isnan(variance)]
        return np.where(np.isnan(variance), np.median(known) if len(known) else np.nan, variance)

    def _sandwich(self, spread: str) -> Array:
        """Return the noise, and the part of the sandwich that is called `spread`: (k, m, m)."""
        sandwiches = dict(zip(self._sets, self.errors.sandwiches, strict=True))
        noise, rest = (
            self._distinct.across({j: getattr(each, part) for j, each in sandwiches.items()})
            for part in ("noise", spread)
        )
        return np.nan_to_num(self.residual_variance, nan=1.0)[:, None, None] * noise + rest

    @cached_property
    def _printable(self) -> Array:
        """What each study's software would print for the reference rows, (k, m, m)."""
        problem = self._problem
        classical, missed = self._classical
        printable = (
            np.nan_to_num(self.residual_variance, nan=1.0)[:, None, None] * classical + missed
        )
        if (robust := problem.reported.robust & self._joined[:, None]).any():
            printable = np.where(robust[:, :, None], self._sandwich("omitted"), printable)
        return np.where(problem.reported.together, printable, np.eye(printable.shape[1]))

    @cached_property
    def printed(self) -> Array:
        """The covariances within regressions, as they were printed or else borrowed."""
        if not self._lacking.any():
            return self._problem.reported.cov
        return borrow(self._problem, self._printable, self._lacking)

    @cached_property
    def joint(self) -> Array:
        """The covariance of all of each study's rows, (k, m, m), for the weights."""
        return self._joint(tuning.BETWEEN_MODELS_IN_WEIGHTS)

    @cached_property
    def for_tests(self) -> Array:
        """The same for QE, which would seldom reject if it were as cautious as the weights."""
        reported = self._problem.reported
        if not reported.several.any():
            return self.joint
        # Where covariates correlate highly, the second order is most of some contrasts' variance.
        people = np.fmin.reduce(reported.nobs, axis=1)
        sizes = 1 / self._problem.reference_rows + 1 / np.nan_to_num(people, nan=tuning.USUAL_SIZE)
        between = 1 - tuning.SECOND_ORDER_IN_TESTS * sizes
        between = np.maximum(between * ~reported.incomplete, tuning.BETWEEN_MODELS_IN_WEIGHTS)
        return self._joint(between[:, None, None])

    def _joint(self, between_models: Array | float) -> Array:
        problem = self._problem
        cov = self.printed.copy()
        if not self._joined.any():
            return cov
        known = self._joined & ~np.isnan(self.residual_variance)
        identity = np.eye(cov.shape[1])
        fitted = outer(problem.reported.regression >= 0)
        true = np.where(fitted, self._sandwich("unmatched"), identity)
        if (one := known & ~problem.reported.several).any():
            if problem.reported.few_events.any():
                cov = from_sample_size(problem, cov, self._printable)
            believed = self._printable[one]
            if problem.link in (Link.LOGIT, Link.PROBIT):
                whole = np.where(fitted, self._sandwich("omitted"), identity)
                believed = _without_noise_in_sandwich(believed, whole[one])
            cov[one] = _rescaled(true[one], believed, cov[one])
        if (several := problem.reported.several).any():
            believed = _diagonal(self._printable if self._repair else true)
            true = true * np.where(problem.reported.together | (identity > 0), 1.0, between_models)
            cov[several] = _of_several(problem, true[several], believed[several], cov[several])
        return cov


def _of_several(problem: Problem, true: Array, believed: Array, printed: Array) -> Array:
    """Return the covariances of the studies that have several models.

    The difference between two models of one term varies so little that it would be lost in the
    rounding of their standard errors. So the term has one scale, from all of them.
    """
    which = problem.reported.several
    variance = _diagonal(printed)
    column, regression, nobs = (
        by_row[which]
        for by_row in (problem.reported.column, problem.reported.regression, problem.reported.nobs)
    )
    fitted = outer(regression >= 0)
    identity = np.eye(column.shape[1], dtype=bool)
    largest = np.nan_to_num(nobs, nan=1.0).max(axis=1, keepdims=True)
    nobs = np.where(np.isnan(nobs), largest, nobs)
    alike = (column[:, :, None] == column[:, None, :]) & fitted | identity
    scale = np.exp(
        (alike * np.log(variance * nobs / believed)[:, None]).sum(axis=2) / alike.sum(axis=2)
    )

    # The smaller of two samples lies within the larger.
    cov = true * outer(np.sqrt(scale)) / np.maximum(nobs[:, :, None], nobs[:, None, :])
    rounding = rounding_variance(problem.reported.rounding[which], alike, variance)
    unexplained = np.maximum(variance - tuning.ALIKE_VARIANCES * scale * believed / nobs, 0.0)
    return cov + (rounding + unexplained)[:, :, None] * identity


def _without_noise_in_sandwich(believed: Array, sandwich: Array) -> Array:
    """Move `believed` to `sandwich` in the directions where the two differ little.

    A binary outcome's variance follows from its mean, so its classical errors are nearly right,
    and so small a difference is mostly the chance of the reference rows.
    """
    lower = np.linalg.cholesky(believed)
    ratio, axes = np.linalg.eigh(_whitened(lower, sandwich))
    root = lower @ axes
    moved = ratio ** np.interp(np.abs(np.log(ratio)), tuning.SANDWICH_MATTERS, (1.0, 0.0))
    return root * moved[:, None, :] @ transpose(root)


def _whitened(lower: Array, cov: Array) -> Array:
    return forward_solve(lower, transpose(forward_solve(lower, cov)))


def _rescaled(true: Array, believed: Array, printed: Array) -> Array:
    """Return ``G true G'``, where ``G = (printed believed^-1)^(1/2)`` rescales `believed`.

    Unlike a ratio of standard errors, this does not depend on the choice of reference levels.
    """
    lower = np.linalg.cholesky(believed)
    axes, size, _ = np.linalg.svd(forward_solve(lower, np.linalg.cholesky(printed)))
    root = lower @ (axes * size[:, None, :]) @ transpose(axes)
    rescaled = root @ _whitened(lower, true) @ transpose(root)
    return (rescaled + transpose(rescaled)) / 2
