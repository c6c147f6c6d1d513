"""Which numbers are too far from the rest to be anything but a slip.

Each threshold lies beyond what chance and unlike populations give, and short of a factor of ten,
which is the smallest common slip. ``benchmarks/false_alarms.py`` measures both sides.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask

#: For one n, a standard error may be this many times smaller than the others': entry criteria can
#: shrink a variable's SD to a third, and a strong model can double an error. It may be larger by
#: more, as few events or few exposed people make it so, and its study then has little weight.
SMALLER_ERROR, LARGER_ERROR = 6.0, 9.0
#: The same against the reference, which allows for the events and for the model's other terms.
UNLIKE_REFERENCE = 5.0
#: An error beyond this multiple is no slip of two digits, but the usual way to give a study no say.
VAGUE = 200.0
#: As the first, where n says little: a biobank beside studies of 150, or one event in 3,000 people.
UNLIKE_SIZES = 60.0
#: A number stands apart only across a gap of this factor. Many studies fill their own tails, so
#: the alarms do not grow with their number.
GAP = 2.5
#: An effect is many times another from this factor on, once chance is allowed for in both.
UNLIKE_EFFECTS = 4.0
#: Standard errors that are put down to chance.
CHANCE = 3.0
#: Log ratios for one SD. Papers and cohorts can truly contradict each other up to the first. The
#: second is beyond glucose for diabetes, and needs no other effect to compare with.
LARGE_EFFECT, IMPOSSIBLE_EFFECT = 1.0, 3.5
#: The SD of the logistic distribution, which puts a linear outcome on the scale of those two.
LOGISTIC_SD = 1.8
#: The range of the people in a study that does not say, and of its fewest events.
FEWEST_PEOPLE, MOST_PEOPLE, FEWEST_EVENTS = 20, 1e7, 5
#: Coefficients are ratios if, in squared standard errors, they lie this far from what is expected,
#: and their logarithms this many times closer and within `CHANCE`.
RATIOS_MISFIT, LOGARITHMS_CLOSER = 36.0, 10.0
#: Log ratios for one SD by which a paper is expected to differ from the cohort, beyond chance.
USUAL_DEPARTURE = 0.1
#: The ratio for one unit of a measurement lies within this factor of 1, and this many standard
#: errors from 0. A linear slope can do so too, so more are needed where the link is not known.
NEAR_ONE, FAR_FROM_ZERO, FAR_FROM_ZERO_IF_LINEAR = 1.25, 30.0, 50.0

#: The share of a column, at either end, in which stray values are looked for.
TAIL = 0.1
#: A stray value lies beyond a gap of this many times the range of the rest. It must also do so on
#: the log scale, by less, or it is the tail of a skewed variable.
FAR, FAR_IN_LOGS = 2.0, 0.7
#: A value that is too small has no room for such a gap above 0, so its logarithm decides. That
#: takes enough rows to show that the variable stays clear of 0.
FAR_BELOW, FAR_BELOW_IN_LOGS, ENOUGH_ROWS = 0.4, 1.2, 100
#: With fewer distinct values than the first, a range says little, and the gap must be the second.
FEW_VALUES, FAR_FROM_FEW = 10, 8.0
#: Values that lie outside the rest are in another unit only if they differ by this factor.
UNLIKE_VALUES = 3.0
#: Enough rows for a column's quantiles.
_SAMPLED = 2048


@dataclass(frozen=True)
class Slopes:
    """``t`` printed coefficients, none of them an intercept. Each array is (t,).

    Attributes
    ----------
    regression, term : ndarray
        Coefficients of one `term` estimate much the same thing.
    coef, se, nobs : ndarray
        The last two are NaN where they were not printed.
    linear, log_ratio : ndarray of bool
        Whether it is known to be a linear slope, and known to be the logarithm of a ratio.
    settled : ndarray of bool
        Whether it cannot be an unlogged ratio, or has been warned of as one.
    """

    regression: Index
    term: Index
    coef: Array
    se: Array
    nobs: Array
    linear: Mask
    log_ratio: Mask
    settled: Mask


@dataclass(frozen=True)
class Implied:
    """What the reference implies for `Slopes`. Each array is (t,), and NaN where it is silent.

    Attributes
    ----------
    sd : ndarray
        Of the term, given the other terms of the study's model.
    indicator : ndarray of bool
        Whether the term is 0 or 1, and so has no unit.
    scale : ndarray
        What stands for a log ratio of 1, in the outcome's unit.
    lowest_se, highest_se : ndarray
    coef, se : ndarray
        Of the study's model on the reference's outcome.
    """

    sd: Array
    indicator: Mask
    scale: Array
    lowest_se: Array
    highest_se: Array
    coef: Array
    se: Array


class Suspects(NamedTuple):
    """The slips among `Slopes`, of which each has one at most. Each array is (t,).

    But for `ratios`, each holds how many times the expected figure a number is, or NaN if it
    passes. `effect_alone` is the log ratio for one SD.
    """

    ratios: Mask
    effect_to_cohort: Array
    effect_to_others: Array
    effect_alone: Array
    se_to_reference: Array
    se_to_others: Array


class _Others:
    """Each value, (t,), beside the other values of its term. NaN has no others."""

    def __init__(self, values: Array, term: Index) -> None:
        self._values = values
        known = np.flatnonzero(np.isfinite(values))
        order = known[values[known].argsort()]
        small = term.astype(np.min_scalar_type(len(term) and term.max()))  # sorted in linear time
        self._order = order[small[order].argsort(kind="stable")]
        self._sorted = values[self._order]
        count = np.bincount(term[self._order])
        self._first = np.repeat(count.cumsum() - count, count)
        self._count = np.repeat(count - 1, count)

    def _positions(self, from_end: Index) -> Index:
        """Return where the others' values at a distance from either end stand, (2, known)."""
        at = self._first + np.array([from_end, self._count - 1 - from_end])
        at += at >= np.arange(len(self._first))
        return np.where(self._count > 0, at, -1)

    def _unsorted(self, values: Array, empty: float) -> Array:
        out = np.full((*values.shape[:-1], len(self._values)), empty)
        out[..., self._order] = values
        return out

    def _at(self, from_end: Index) -> Array:
        return self._unsorted(np.append(self._sorted, np.nan)[self._positions(from_end)], np.nan)

    @cached_property
    def middle(self) -> Array:
        """The others' two middle values, (2, t), which are one if their number is odd."""
        return self._at((self._count - 1) // 2)

    @property
    def quartiles(self) -> Array:
        """The others' lower and upper quartiles, (2, t)."""
        return self._at((self._count + 1) // 4)

    @property
    def excess(self) -> Array:
        """How far each value lies above both middle values or, if negative, below both."""
        return self._values - np.clip(self._values, *self.middle)

    @property
    def apart(self) -> Mask:
        """Whether a `GAP` parts each logarithm from both middle values."""
        of_one_term = self._first[1:] == self._first[:-1]
        gaps = of_one_term & (self._sorted[1:] - self._sorted[:-1] > np.log(GAP))
        if not gaps.any():
            return np.zeros(len(self._values), dtype=bool)
        group = np.append(0, gaps.cumsum())
        lower, upper = group[self._positions((self._count - 1) // 2)]
        return self._unsorted(((group < lower) | (group > upper)) & (self._count > 0), False)


def suspects(slopes: Slopes, expected: Implied | None, comparable: Mask | bool = True) -> Suspects:
    """Judge each coefficient and its standard error by the other studies and by the reference.

    `comparable` is false where a moderator may explain why an effect differs from the others.
    """
    se = slopes.se
    sd = np.ones(len(se))
    if expected is not None:
        se = np.where(np.isnan(se), np.sqrt(expected.lowest_se * expected.highest_se), se)
        sd = expected.sd
    with np.errstate(all="ignore"):
        ratios = _ratios(slopes, se, expected, comparable)
        size = np.where(ratios, np.nan, np.abs(slopes.coef))
        se_to_others, larger_se = _errors_among_studies(slopes, sd)
        effect_to_others, far = _effects_among_studies(size * sd, se * sd, slopes.term, larger_se)
        effect_to_cohort = effect_alone = se_to_reference = np.full(len(se), np.nan)
        if expected is not None:
            effect_to_cohort, effect_alone, large = _effects_in_reference(size, se, expected)
            far &= large
            se_to_reference, explained = _errors_in_reference(slopes, expected)
            se_to_others[explained] = np.nan
    effect_to_others[~(far & comparable | larger_se)] = np.nan

    # The first verdict stands, as a wrong scale or unit explains a wrong error.
    taken = ratios
    verdicts = []
    for factor in (effect_to_cohort, effect_to_others, effect_alone, se_to_reference, se_to_others):
        verdicts.append(np.where(taken, np.nan, factor))
        taken = taken | ~np.isnan(factor)
    return Suspects(ratios, *verdicts)


def _effects_in_reference(size: Array, se: Array, expected: Implied) -> tuple[Array, Array, Mask]:
    """Return the suspect effects over the cohort's, or else for one SD, with NaN for the rest.

    The last array marks those that are too large for another adjustment or population to explain.
    """
    least = size - CHANCE * se
    for_one_sd = least * expected.sd / expected.scale
    in_cohort = np.abs(expected.coef) + 2 * expected.se
    large = ~(for_one_sd < LARGE_EFFECT) & ~(size < GAP * in_cohort)
    unlike = large & (least > UNLIKE_EFFECTS * in_cohort) & ~expected.indicator
    impossible = (for_one_sd > IMPOSSIBLE_EFFECT) & np.isnan(in_cohort) & ~expected.indicator
    factor = size / np.fmax(np.abs(expected.coef), expected.se)
    return np.where(unlike, factor, np.nan), np.where(impossible, size * expected.sd, np.nan), large


def _errors_in_reference(slopes: Slopes, expected: Implied) -> tuple[Array, Mask]:
    """Return the suspect errors over the nearest that the reference allows, with NaN for the rest.

    The second array marks those that it explains, whatever the other studies print.
    """
    factor = slopes.se / np.clip(slopes.se, expected.lowest_se, expected.highest_se)
    unlike = _beyond(factor, UNLIKE_REFERENCE) & (factor < VAGUE)
    explained = (factor == 1) & (slopes.nobs > 0) & (expected.lowest_se > 0)
    return np.where(unlike, factor, np.nan), explained


def _beyond(factor: Array, limit: float) -> Mask:
    return (factor > limit) | (factor < 1 / limit)


def _errors_among_studies(slopes: Slopes, sd: Array) -> tuple[Array, Mask]:
    """Return how many times the others' a standard error is, for its n, or NaN if it passes.

    The second array marks the errors that are large enough to bear out a change of unit.
    """
    sized = slopes.nobs > 0
    log_se = np.log(slopes.se * sd)
    log_n = np.log(slopes.nobs)
    if not sized.all():
        log_n[~sized] = np.median(log_n[sized]) if sized.any() else 0.0
    for_n = _Others(log_se + log_n / 2, slopes.term)
    apart = for_n.apart
    if not apart.any():
        return np.full(len(sd), np.nan), apart
    factor = np.exp(for_n.excess)
    # Where the outcome is rare, precision comes from the events, and a large n explains nothing.
    as_printed = np.exp(_Others(log_se, slopes.term).excess * np.sign(for_n.excess))
    borne_out = slopes.linear | (as_printed > SMALLER_ERROR / 2)
    others_sized = np.bincount(slopes.term, sized)[slopes.term] - 1
    sized &= others_sized >= (np.bincount(slopes.term)[slopes.term] - 1) / 2
    unlike = (factor < 1 / SMALLER_ERROR) | (factor > LARGER_ERROR)
    unlike = (unlike & borne_out & sized) | _beyond(factor, UNLIKE_SIZES)
    return np.where(apart & unlike, factor, np.nan), apart & borne_out & (factor > UNLIKE_EFFECTS)


def _effects_among_studies(
    size: Array, se: Array, term: Index, larger_se: Mask
) -> tuple[Array, Mask]:
    """Return how many times the others' an effect is, or NaN if that may be chance.

    The second array marks those that no heterogeneity explains, whatever their standard error.
    """
    others = _Others(np.log(size + se), term)
    apart = others.apart
    if not (apart | larger_se).any():
        return np.full(len(size), np.nan), apart
    usual = _Others(size, term).middle[1]
    differs = (size > UNLIKE_EFFECTS * usual) & (size - CHANCE * se > usual)
    # One other study shows nothing of how far the studies vary.
    several = np.bincount(term, np.isfinite(size + se))[term] > 2
    far = apart & several & (size - CHANCE * se > UNLIKE_EFFECTS * np.exp(others.quartiles[1]))
    factor = size / np.where(usual > 0, usual, np.exp(others.middle[1]))
    return np.where(differs, factor, np.nan), far


def _ratios(slopes: Slopes, se: Array, expected: Implied | None, comparable: Mask | bool) -> Mask:
    """Mark the coefficients of the regressions that make sense only as ratios."""
    regression, term, coef = slopes.regression, slopes.term, slopes.coef
    possible = np.bincount(regression, (coef <= 0) | slopes.linear | slopes.settled) == 0
    if not possible[regression].any():
        return possible[regression]
    if expected is None:
        chosen = _all_near_one(slopes)
    else:
        centre = np.nan_to_num(expected.coef)
        spread = np.hypot(expected.se, USUAL_DEPARTURE / expected.sd) + np.abs(centre) / 4
        spread = np.where(np.isnan(spread), LARGE_EFFECT / expected.sd, spread)
        chosen = _closer_as_logs(slopes, centre, np.hypot(spread, se))

    # The means rule out most tables, and cost far less than the medians.
    mean = np.bincount(term, coef)[term] / np.bincount(term)[term]
    further = np.abs(np.log(coef) - mean) > np.abs(coef - mean) + 2 * se
    if (possible & (np.bincount(regression, further) == 0)).any():
        others = _Others(np.where(comparable, coef, np.nan), term)
        lower, upper = others.quartiles
        centre = np.clip(coef, *others.middle)
        chosen |= _closer_as_logs(slopes, centre, np.hypot(upper - lower + np.abs(centre) / 2, se))
    return (possible & chosen)[regression]


def _closer_as_logs(slopes: Slopes, centre: Array, spread: Array) -> Mask:
    """Mark the regressions that lie near `centre`, (t,), only once their logarithms are taken."""
    known = np.isfinite(centre + spread)

    def misfit(values: Array) -> Array:
        return np.bincount(slopes.regression, np.where(known, ((values - centre) / spread) ** 2, 0))

    as_given, as_logs = misfit(slopes.coef), misfit(np.log(slopes.coef))
    close = as_logs < CHANCE**2 * np.bincount(slopes.regression, known)
    return close & (as_given > RATIOS_MISFIT) & (as_given > LOGARITHMS_CLOSER * as_logs)


def _all_near_one(slopes: Slopes) -> Mask:
    """Mark the regressions with a precise coefficient near 1, if that is the rule in the table."""
    limit = np.where(slopes.log_ratio, FAR_FROM_ZERO, FAR_FROM_ZERO_IF_LINEAR)
    precise = slopes.coef > limit * slopes.se
    if not precise.any():
        return np.zeros(slopes.regression.max() + 1, dtype=bool)
    near = np.bincount(slopes.regression, precise & ~_beyond(slopes.coef, NEAR_ONE)) > 0
    most = 2 * near.sum() >= np.count_nonzero(np.bincount(slopes.regression))
    return near & most & ~(precise & _beyond(slopes.coef, NEAR_ONE**2)).any()


def error_range(sd: Array, indicator: Mask, least: Array, most: Array, unit: Array) -> Array:
    r"""Return the lowest and highest standard error, (2, t), that a study can have.

    .. math:: se = \sigma / (s \sqrt{I})

    where :math:`s` is `sd`, and :math:`\sigma` is `unit`. The information :math:`I` lies between
    `least` and `most`. An `indicator` may mark half of a study's people, or only one.
    """
    lowest = 1 / (np.where(indicator, 0.5, sd) * np.sqrt(most))
    highest = 1 / (sd * np.sqrt(least))
    return unit * np.array([lowest, np.where(indicator, np.maximum(highest, 1.0), highest)])


class Bulk(NamedTuple):
    """Where a column's values lie: its ends, the starts of its tails, and its median.

    `few` says that it has under `FEW_VALUES` distinct values between those tails. `positive`
    is `low`, unless that is in a heap at the bottom, and then the first value above the heap.
    """

    lowest: float
    low: float
    median: float
    high: float
    highest: float
    few: bool
    positive: float

    @classmethod
    def of(cls, values: Array) -> Bulk:
        """Summarise finite values, (n,), of which there is at least one."""
        step = len(values) // _SAMPLED | 1
        sample = np.sort(values[::step])
        tail = int(TAIL * len(sample))
        inner = sample[tail : len(sample) - tail]
        few = int(np.count_nonzero(inner[1:] != inner[:-1])) + 1 < FEW_VALUES
        lowest, highest = values.min(), values.max()
        positive = max(inner[0], sample[(sample > min(lowest, 0.0)).argmax()])
        return cls(lowest, inner[0], inner[len(inner) // 2], inner[-1], highest, few, positive)

    @classmethod
    def of_moments(cls, mean: Array | float, sd: Array | float) -> Bulk:
        """Guess from the means and SDs of some samples, any of which may be normal or skewed."""
        mean, sd = np.atleast_1d(mean, sd)
        with np.errstate(all="ignore"):
            log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
            skewed = mean * np.exp(3 * log_sd - log_sd**2 / 2)
        ends = [mean - 3 * sd, mean + 3 * sd, skewed]
        median = float(np.median(mean))
        low, high = min(mean - sd), max(mean + sd)
        return cls(np.nanmin(ends), low, median, high, np.nanmax(ends), False, low)


def far_values(values: Array, known: Bulk | None = None) -> Mask:
    """Mark the finite `values`, (n,), that lie beyond a wide gap at either end.

    The gap is from the rest of `values`, or from the `known` values of other rows.
    """
    far = np.zeros(len(values), dtype=bool)
    if not len(values):
        return far
    bulk = known or Bulk.of(values)
    bottom, top = (bulk.low, bulk.high) if known is None else (bulk.lowest, bulk.highest)

    def limits(tail: Array) -> Array:
        """Return the widest ordinary gap after each value of a tail but the last."""
        widest = np.full(len(tail) - 1, FAR)
        if bulk.few:
            widest[:FEW_VALUES] = FAR_FROM_FEW
        if bulk.few and known is None:
            # Past a heap of zeros, the first few values of a measurement show nothing of its range.
            for step, value in enumerate(tail[:-1][:4]):
                if np.count_nonzero(values == value) < 3:
                    widest[step] = np.inf
        return widest

    if values.max() - top > FAR * (top - bulk.low):
        tail = np.unique(np.append(values[values > top], top))
        origin = min(bulk.lowest, 0.0)  # from which the logarithms are taken
        skewed = _gaps(_log(tail - origin), _log(bulk.positive - origin)) < FAR_IN_LOGS
        if (wide := (_gaps(tail, bulk.low) > limits(tail)) & ~skewed).any():
            far |= values > tail[wide.argmax()]
    if bottom - values.min() > FAR_BELOW * (bulk.high - bottom):
        tail = np.unique(np.append(values[values < bottom], bottom))[::-1]
        gaps = _gaps(tail, bulk.high)
        small = (gaps > FAR_BELOW) & (_gaps(_log(tail), _log(bulk.high)) > FAR_BELOW_IN_LOGS)
        small &= tail[:-1] > UNLIKE_VALUES * tail[1:]
        small &= not bulk.few and (known is not None or len(values) >= ENOUGH_ROWS)
        if (wide := (gaps > limits(tail)) | small).any():
            far |= values < tail[wide.argmax()]
    return far


def _log(values: Array | float) -> Array:
    return np.log(np.where(np.greater(values, 0), values, np.nan))


def _gaps(tail: Array, start: Array | float) -> Array:
    """Return each step along a tail, over the range from `start` to it; NaN if there is none."""
    span = tail[:-1] - start
    return np.diff(tail) / np.where(span == 0, np.nan, span)


def other_unit(values: Array, known: Bulk) -> float | None:
    """Return how many times the `known` ones finite `values` are, if most have another unit."""
    if len(values) < 3 or known.few or known.lowest < 0 or known.median <= 0:
        return None
    bulk = Bulk.of(values)
    if bulk.median <= 0 or bulk.low == bulk.high or known.lowest <= bulk.median <= known.highest:
        return None
    factor = bulk.median / known.median
    return factor if max(factor, 1 / factor) > UNLIKE_VALUES else None
