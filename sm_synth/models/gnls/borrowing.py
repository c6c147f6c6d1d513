"""What the papers added to an adaptive fit, and which of them disagree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from sm_synth.base.inference import QTest
from sm_synth.models.gnls.solve.adaptive import Posterior
from sm_synth.models.gnls.target import project_on_formula
from sm_synth.models.gnls.truth.basis import SLOPE
from sm_synth.numerics.linalg import Array, Index, Mask, solve_scaled
from sm_synth.numerics.mixed.importance import mixed_moments
from sm_synth.numerics.projection.sampling import SamplingErrors

# The papers alone say nothing of a coefficient that keeps more than this share of its prior SD.
_UNINFORMED = 0.6


@dataclass(frozen=True)
class Borrowing:
    """The two sources of an adaptive fit, apart and against each other.

    Attributes
    ----------
    own_coef, own_se, papers_coef, papers_se : ndarray, (p,)
        From the reference alone and from the papers alone; NaN where a source says nothing.
    difference : QTest
        That the two are the same.
    outlier, pvalue : ndarray, (k,)
    row : ndarray, (k,)
        The one that disagrees most in each study, or -1 if none of its rows is used.
    used : int
        The number of printed coefficients that were used.
    """

    own_coef: Array
    own_se: Array
    papers_coef: Array
    papers_se: Array
    difference: QTest
    outlier: Array
    pvalue: Array
    row: Index
    used: int

    @classmethod
    def of(cls, fit: Posterior) -> Borrowing:
        """Take the fit apart."""
        alone, alone_cov = _reference_alone(fit)
        papers, papers_cov = _papers_alone(fit)
        both = ~np.isnan(alone - papers)
        gap = (alone - papers)[both]
        cov = (alone_cov + papers_cov)[np.ix_(both, both)]
        difference = QTest.chi2(float(gap @ solve_scaled(cov, gap)), len(gap))

        integral = fit.integral
        used = fit.at.papers.used
        left_out = integral.left_out
        rows = used.sum(axis=1)
        weights = integral.weights_without
        pvalue = (weights * stats.chi2.sf(left_out.distance, rows)).sum(axis=0)
        z = np.abs(np.einsum("sk,skm->km", weights, left_out.z))
        return cls(
            alone,
            np.sqrt(alone_cov.diagonal()),
            papers,
            np.sqrt(papers_cov.diagonal()) + 0 * papers,
            difference,
            np.where(rows, integral.outlier, np.nan),
            pvalue,
            np.where(rows, np.where(used, z, -1).argmax(axis=1), -1),
            int(rows.sum()),
        )

    @property
    def outliers(self) -> Mask:
        """Which studies are more likely than not to be outliers, (k,)."""
        return self.outlier > 0.5

    def rows_gained(self, se: Array, rows: int) -> Array:
        """Return the further rows with which the reference alone would have these errors."""
        return rows * ((self.own_se / se) ** 2 - 1)


def _reference_alone(fit: Posterior) -> tuple[Array, Array]:
    papers = fit.at.papers
    p = len(fit.params)
    if fit.own_fit is None or papers.whole.donated_in_formula:
        return np.full(p, np.nan), np.full((p, p), np.nan)
    target = project_on_formula(papers.whole, papers.basis.truth, fit.own_fit.theta, fit.params)
    sample = papers.whole.rows.sample
    root = SamplingErrors([target], [np.arange(p)], (), papers.reference_error, sample).root
    return target.coef, target.jacobian @ fit.own_fit.cov @ target.jacobian.T + root @ root.T


def _papers_alone(fit: Posterior) -> tuple[Array, Array]:
    """Return the studies' common model, at the scales and outliers of the whole fit."""
    at = fit.at
    mixture = fit.mixture
    integral = fit.integral
    if fit.own_fit is None:
        return fit.params, integral.cov
    draws = at.variances(mixture, fit.prior, integral.scales, integral.variances.outlier, False)
    # Of the reference's outcome only the mean is kept, since the papers have their own baselines.
    column = mixture.information[0] * at.papers.basis.truth.constant.any()
    share = column / (mixture.information[0, 0] or 1.0)
    alone = replace(mixture, information=np.outer(share, column), score=share * mixture.score[0])
    mean, cov = mixed_moments(
        integral.chosen_weights, *alone.given(draws.take(integral.chosen))[1:]
    )
    slopes = at.target.jacobian[:, at.papers.basis.kind == SLOPE]
    known = cov.diagonal() < (_UNINFORMED * fit.prior.slope) ** 2 * (slopes**2).sum(axis=1)
    return np.where(known & ~at.papers.whole.constant, at.offset + mean, np.nan), cov


def departures(fit: Posterior) -> tuple[Array, Array]:
    """Return how the studies' coefficients vary, (p, p), and how far each lies from ours, (k, p).

    An outlier's error is no part of that, since it is in the printing.
    """
    at = fit.at
    integral = fit.integral
    unit = fit.prior.unit
    slope = at.papers.basis.kind == SLOPE
    q = len(at.theta)
    directions = np.column_stack([np.eye(q)[:, slope], at.effects])
    scales = integral.scales
    variances = (
        np.column_stack([*[unit * scales.own_slopes] * slope.sum(), scales.own_stretch]) ** 2
    )
    weights, left_out = integral.chosen_weights, integral.left_out
    pull = np.einsum("skm,kmd->skd", left_out.weighted, at.jacobians[0] @ directions)
    each = pull * variances[integral.chosen, None]
    each[:, :, :-1] += left_out.x[:, None, q : q + slope.sum()]
    loading = at.target.jacobian @ directions
    omega = loading * (integral.weights @ variances) @ loading.T
    return omega, np.tensordot(weights, each, 1) @ loading.T
