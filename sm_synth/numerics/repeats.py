"""Regressions whose printed figures agree too exactly for chance, as a paper entered twice does.

Rounded figures often tie: many papers print 1.04 (1.03 to 1.05) for age. So each tie is given its
chance, from the last printed digit and the least spread that honest figures have.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.rounding import rounding_error

#: A pair is reported if chance gives fewer such pairs than this to a table of the same size. The
#: chances are upper bounds, so false alarms are some twenty times rarer.
EXPECTED_PAIRS = 0.05
# A figure that shows no rounding may come from one that had some. These are its last digit over
# the standard error: for an estimate, and for the error itself.
_HIDDEN_DIGIT, _HIDDEN_ERROR_DIGIT = 0.1, 0.03
# The z that is assumed where no standard error is printed.
_LARGE_Z = 5.0
# Each row is compared with this many of its equals, which keeps the work linear.
_NEIGHBOURS = 4


def repeated(
    coef: Array, se: Array, rounding: Array, term: Index, regression: Index, nobs: Array
) -> Index:
    """Return the pairs of regressions, (pairs, 2), in which most rows of the shorter one recur.

    `nobs` is (k,), and the rest are (t,). `rounding` is half the last digit of `coef`, or 0.
    """
    first, second = _equal_rows(coef, se, regression)
    if not len(first):
        return np.empty((0, 2), dtype=np.intp)
    k, size = len(nobs), np.bincount(regression)
    keys, pair = np.unique(regression[first] * k + regression[second], return_inverse=True)
    a, b = np.divmod(keys, k)
    shorter, longer = np.minimum(size[a], size[b]), np.maximum(size[a], size[b])
    ties = np.minimum(np.bincount(pair), shorter)

    with np.errstate(all="ignore"):
        of_coef, of_se = _chances(coef, se, rounding, term, first)
        round_to = np.gcd(np.nan_to_num(nobs[a]).astype(np.int64), 1000)
        spread = _log_sd(nobs, np.zeros(k, dtype=np.intp))[0]
        of_size = np.where(nobs[a] == nobs[b], _tie(round_to / nobs[a], spread), 1.0)
    # Under another label, a row had every row of the other regression to tie with.
    of_coef = np.minimum(of_coef * np.where(term[first] == term[second], 1, longer[pair]), 1.0)
    # Equal sizes make equal errors, so only the rarest of these ties counts.
    np.minimum.at(of_size, pair, of_se)
    # A row ties with each of several equal ones, and counts once.
    mean_log = np.bincount(pair, np.log(of_coef)) / np.bincount(pair)
    chance = np.exp(ties * mean_log) * of_size * special.comb(shorter, ties)
    unlikely = chance * k * (k - 1) / 2 < EXPECTED_PAIRS
    return np.column_stack([a, b])[unlikely & (2 * ties > shorter)]


def _equal_rows(coef: Array, se: Array, regression: Index) -> tuple[Index, Index]:
    """Pair the rows of different regressions that have one estimate and one error, or none."""
    key = coef + np.pi * np.nan_to_num(se)
    ordered = np.sort(key)
    if not (ordered[1:] == ordered[:-1]).any():
        return regression[:0], regression[:0]
    order = np.argsort(key, kind="stable")
    lags = range(1, _NEIGHBOURS + 1)
    first = np.concatenate([order[:-lag] for lag in lags])
    second = np.concatenate([order[lag:] for lag in lags])
    equal = (key[first] == key[second]) & (regression[first] != regression[second])
    return first[equal], second[equal]


def _chances(
    coef: Array, se: Array, rounding: Array, term: Index, rows: Index
) -> tuple[Array, Array]:
    """Return the chance that another study ties with the estimate, and the error, of `rows`."""
    spread = _log_sd(se, term)[term[rows]]
    coef, se, digit = coef[rows], se[rows], 2 * rounding[rows]
    noise = np.where(np.isnan(se), np.abs(coef) / _LARGE_Z, se)
    # A reviewer may have taken the logarithm of a printed ratio.
    as_ratio = _last_digit(np.exp(coef)) / np.exp(coef)
    digit = np.where(digit > 0, digit, np.fmax(as_ratio, _HIDDEN_DIGIT * noise))
    se_digit = _last_digit(se)
    from_limits = np.maximum(digit / 2, _HIDDEN_ERROR_DIGIT * se)
    return _tie(digit, noise), _tie(np.where(se_digit > 0, se_digit, from_limits) / se, spread)


def _last_digit(values: Array) -> Array:
    """Return the unit of the last decimal place, or 0, whatever arithmetic added to the figure."""
    digit = 2 * rounding_error(np.round(values, 12))
    return digit * (digit > 1e-8)


def _log_sd(values: Array, group: Index) -> Array:
    """Return the standard deviation of each group's known logarithms."""
    known = values > 0
    logs = np.log(np.where(known, values, 1.0))
    count = np.bincount(group, known)
    centred = known * (logs - (np.bincount(group, logs) / count)[group])
    return np.sqrt(np.bincount(group, centred**2) / count)


def _tie(digit: Array, sd: Array) -> Array:
    """Return the chance that two normal draws round to one figure, or 1 if that is unknown."""
    return np.fmin(digit / (2 * np.sqrt(np.pi) * sd), 1.0)
