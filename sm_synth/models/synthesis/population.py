"""The one population that all the inputs describe, as far as they reveal it."""

from __future__ import annotations

import numpy as np

from sm_synth.errors import InputError, refuse
from sm_synth.evidence.matrices import why_impossible
from sm_synth.models.synthesis.regressions import SimpleRegressions
from sm_synth.models.synthesis.samples import Sample
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array, outer, positive_definite
from sm_synth.numerics.synthesis import graph_solver

_CHANCE = 5.0  # standard errors by normal theory, which are too small for skewed variables


def working_correlations(
    simple: SimpleRegressions, samples: list[Sample], d: int
) -> tuple[Array, Array]:
    """Return the correlations, (d, d), NaN where unknown, and the rows behind each."""
    total, nobs = np.zeros((d, d)), np.zeros((d, d))
    # Both directions in one study are the same rows, and count once.
    once = {
        (s, min(i, j), max(i, j)): t
        for t, (s, i, j) in enumerate(zip(simple.study, simple.i, simple.j, strict=True))
    }
    known = [t for t in once.values() if not np.isnan(simple.nobs[t])]
    for at in ((simple.i[known], simple.j[known]), (simple.j[known], simple.i[known])):
        np.add.at(total, at, (simple.corr * simple.nobs)[known])
        np.add.at(nobs, at, simple.nobs[known])
    corr = total / np.where(nobs > 0, nobs, np.nan)
    for sample in samples:
        block = np.ix_(sample.variables, sample.variables)
        nobs[block] = np.where(np.isnan(corr[block]), sample.nobs, nobs[block])
        corr[block] = np.where(np.isnan(corr[block]), sample.corr, corr[block])
    slope = np.full((d, d), np.nan)
    slope[simple.i, simple.j] = simple.slope
    from_slopes = np.sign(slope) * np.sqrt(np.maximum(slope * slope.T, 0.0))
    return np.where(np.eye(d), 1.0, np.where(np.isnan(corr), from_slopes, corr)), nobs


def check_possible(
    simple: SimpleRegressions, corr: Array, nobs: Array, names: list[str]
) -> list[Note]:
    """Refuse inputs that no joint distribution could produce; note those that chance could."""
    precision, weighted = np.zeros((2, *corr.shape))
    np.add.at(precision, (simple.i, simple.j), simple.slope_se**-2)
    np.add.at(weighted, (simple.i, simple.j), simple.slope * simple.slope_se**-2)
    slope = weighted / np.where(precision > 0, precision, np.nan)
    z = slope * np.sqrt(precision)
    faults = []
    for i, j in np.argwhere(np.triu(~np.isnan(slope + slope.T))):
        pair = (
            f"The slopes of {names[j]!r} on {names[i]!r} ({slope[i, j]:.3g}) and the reverse "
            f"({slope[j, i]:.3g}) cannot come from one population:"
        )
        if slope[i, j] * slope[j, i] >= 1:
            faults.append(f"{pair} their product, a squared correlation, is not below 1.")
        elif z[i, j] * z[j, i] < 0 and min(abs(z[i, j]), abs(z[j, i])) > 2.5:
            faults.append(f"{pair} they have opposite signs, beyond chance.")
    refuse(faults)

    advice = "Check the signs and units against the papers."
    if not positive_definite(corr[1:, 1:]):
        raise InputError(f"{why_impossible(np.nan_to_num(corr), names)} {advice}")
    if np.isnan(corr).any():
        statement = "Without every regression's n, the implied R-squared is not checked."
        return [Note(statement, code="r-squared-unchecked")]
    values, vectors = np.linalg.eigh(corr)
    if values[0] > 0:
        return []
    variance = (1 - corr**2) ** 2 / np.where(nobs > 0, nobs, np.inf)
    chance = _CHANCE * np.sqrt(2 * (outer(vectors[:, 0]) ** 2 * variance).sum())
    if values[0] < -min(chance, 0.25):
        raise InputError(f"{why_impossible(corr, names)} {advice}")
    statement = (
        "The inputs imply an R-squared above 1, by no more than separate samples can by chance."
    )
    return [Caution(statement, code="r-squared-above-one")]


def shifts(simple: SimpleRegressions, samples: list[Sample], d: int) -> tuple[Array, bool]:
    """Return, for each regression, its predictor's mean over its standard deviation.

    That sets the correlation of the intercept with the slope. It is NaN where unknown. The
    flag says that it is only roughly known.
    """
    n = simple.nobs
    shift = -simple.dependence / np.sqrt(1 - simple.dependence**2)
    # In classical OLS, the ratio of the two variances is the predictor's mean square.
    square = (simple.intercept_se / simple.slope_se) ** 2
    mean = shift * np.sqrt(square / (1 + shift**2))
    for study in dict.fromkeys(simple.study[np.isnan(mean) & ~np.isnan(square)]):
        if (rows := (simple.study == study) & ~np.isnan(square)).sum() > 1:
            solved = _means(simple, rows, np.full(d, np.nan))[0][simple.i]
            mean = np.where(rows & np.isnan(mean), solved, mean)
    variance = np.where(
        np.isnan(simple.mse / n), square - mean**2, simple.mse / n / simple.slope_se**2
    )

    means, log_sd = np.full(d, np.nan), np.full(d, np.nan)
    for j in range(d):
        if (rows := (simple.i == j) & ~np.isnan(mean)).any():
            means[j] = np.average(mean[rows], weights=simple.slope_se[rows] ** -2)
        if (rows := (simple.i == j) & (variance > 0)).any():
            log_sd[j] = np.log(np.median(variance[rows])) / 2
    for sample in samples:
        for values, given in ((means, sample.mean), (log_sd, np.log(sample.sd))):
            values[sample.variables] = np.where(np.isnan(given), values[sample.variables], given)
    means, spread = _means(simple, ~np.isnan(square), means)

    edges = ~np.isnan(n)
    operator, _ = graph_solver(simple.i[edges], simple.j[edges], np.ones(edges.sum()), n[edges], d)
    relative = operator @ np.log(simple.variance_ratio[edges]) / 2
    relative[~operator.any(axis=1)] = np.nan
    rough = bool(np.isnan(log_sd - relative).all())
    if not rough:
        log_sd = np.where(np.isnan(log_sd), relative + np.nanmean(log_sd - relative), log_sd)
    else:
        # The variance is then a small difference of large numbers, with an error of k sd.
        # Its posterior mean under a flat prior is |difference| + k^2.
        unit = np.exp(2 * relative[simple.i])
        of_intercepts = spread**2 @ (unit * simple.slope_se**2 * ~np.isnan(square))
        k2 = 4 * means[simple.i] ** 2 * (1 / n + of_intercepts[simple.i] / unit)
        guess = (np.abs(square - means[simple.i] ** 2) + k2) / unit
        if rough := not np.isnan(guess).all():
            best = np.nanargmin(k2 / unit + 0 * guess)
            log_sd = np.where(np.isnan(log_sd), relative + np.log(guess[best]) / 2, log_sd)
    return np.where(np.isnan(shift), (means / np.exp(log_sd))[simple.i], shift), rough


def _means(simple: SimpleRegressions, rows: Array, given: Array) -> tuple[Array, Array]:
    """Solve the intercepts of `rows` for the means that are not `given`.

    Returns the means, NaN where they stay open, and their derivative in every intercept.
    """
    known = np.flatnonzero(~np.isnan(given))
    d = len(given)
    i, j = np.r_[simple.i[rows], known], np.r_[simple.j[rows], known]
    weight = simple.intercept_se[rows] ** -2
    design = np.eye(d)[simple.j[rows]] - simple.slope[rows, None] * np.eye(d)[simple.i[rows]]
    firm = 1e4 * (weight @ design**2)[known]
    slope = np.r_[simple.slope[rows], np.zeros(len(known))]
    weight = np.r_[weight, np.where(firm > 0, firm, 1)]
    operator, open_directions = graph_solver(i, j, slope, weight, d)
    means = operator @ np.r_[simple.intercept[rows], given[known]]
    means[np.linalg.norm(open_directions, axis=0) > 1e-6] = np.nan
    spread = np.zeros((d, len(rows)))
    spread[:, rows] = operator[:, : rows.sum()]
    return means, spread
