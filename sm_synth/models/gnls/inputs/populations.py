"""Weighting the reference rows to stand for each study's own population."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sm_synth.errors import InputError, place, refuse, studies_named
from sm_synth.models.gnls.inputs.columns import Pool
from sm_synth.models.gnls.inputs.criteria import Criteria, Described
from sm_synth.models.gnls.inputs.reference import Reference
from sm_synth.models.gnls.problem import PERCENTILES, Balance
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.tilting import (
    BELOW,
    MEAN,
    SQUARE,
    Features,
    OutOfReachError,
    tilt,
    weighted_quantile,
)
from sm_synth.readers.characteristics import Characteristic
from sm_synth.terms import syntax
from sm_synth.terms.labels import factor_key
from sm_synth.terms.spelling import find

_FEWEST_ROWS, _FEW_ROWS = 20, 100
# In standard deviations: a mean this far from the reference's suggests a cut-off.
_FAR = 0.5
_QUANTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}


class _Feature(NamedTuple):
    column: int
    kind: int
    value: float
    target: float
    source: Described
    figure: str


class Weighted(NamedTuple):
    """One population: its weights, which average 1, what they match, and its eligible rows."""

    weights: Array | None
    features: Features | None
    eligible: float


@dataclass(frozen=True)
class Populations:
    """The distinct populations, the reference's own first, and which each study has.

    `sd` holds the printed standard deviations, by study and column. `balance` has a last row
    for the reference.
    """

    distinct: list[Weighted]
    of_study: Index
    sd: dict[tuple[int, int], float]
    balance: Balance
    notes: list[str]


def populations_of(
    studies: Sequence[str], criteria: Sequence[Criteria], reference: Reference, pool: Pool
) -> Populations:
    """Apply each study's criteria, and tilt the rows that meet them to its characteristics."""
    weigher = _Weigher(reference, pool, criteria)
    distinct, position = [Weighted(reference.weights, None, reference.people)], dict[str, int]()
    of_study, faults, notes = np.zeros(len(studies), dtype=np.intp), [], list[str]()
    for i, (name, own) in enumerate(zip(studies, criteria, strict=True)):
        if own.code is None and not own.described:
            continue
        key = repr((own.code, sorted(repr((d.code, d.row[4:])) for d in own.described)))
        try:
            if key not in position:
                distinct.append(weigher.weigh(name, own))
                position[key] = len(distinct) - 1
        except InputError as error:
            faults.append(str(error))
            continue
        of_study[i] = position[key]
        notes += weigher.doubts(own)
    refuse(faults)
    notes = [warn(note) for note in notes]
    balance = weigher.balance(criteria, distinct, of_study)
    if (few := (balance.own & (balance.effective < _FEW_ROWS))[:-1]).any():
        notes.append(
            Caution(
                f"Under {_FEW_ROWS} effective reference rows stand for "
                f"{studies_named(np.array(studies)[few])}, so the reference's error is only rough."
            )
        )
    if bare := [
        name for name, own in zip(studies, criteria, strict=True) if weigher.no_spread(own)
    ]:
        notes.append(
            f"Some means of {studies_named(bare)} come with no SD or quartiles, so the spread is "
            "the reference's. Crude and categorical estimates depend on it, so give it if printed."
        )
    sd = {
        (i, weigher.column[own.code]): own.row.sd
        for i, each in enumerate(criteria)
        for own in each.described
        if own.row.sd > 0
    }
    return Populations(distinct, of_study, sd, balance, notes)


class _Weigher:
    """The reference rows, with a column for each variable of the baseline tables."""

    def __init__(self, reference: Reference, pool: Pool, criteria: Sequence[Criteria]) -> None:
        self.reference, self.column, faults = reference, dict[str, int](), []
        for own in (own for each in criteria for own in each.described):
            key = frozenset([(factor_key(own.code), None, 0)])  # as a design's column has
            try:
                self.column[own.code] = pool.column(key, own.name, partial(self._numbers, own))
            except InputError as error:
                faults.append(f"{own.row.where}: {error}")
        refuse(faults)
        self.columns = pool.stacked()
        self.start = self.columns[0] if reference.weights is None else reference.weights
        used = set(self.column.values())
        self.binary = {j for j in used if np.isin(self.columns[j], (0, 1)).all()}
        self.spread = {j: self._spread(self.columns[j]) for j in used}

    def _spread(self, x: Array) -> tuple[float, float]:
        mean = self.start @ x / len(x)
        return mean, np.sqrt(self.start @ (x - mean) ** 2 / len(x))

    def _numbers(self, own: Described) -> Array:
        values = np.asarray(self.reference.rows.each(own.code, own.name))
        if values.dtype.kind not in "bifu" or values.ndim > 1:
            raise InputError(
                f"it does not hold numbers in reference. Give the percent of a level, as in "
                f"'{own.name}[T.{values.flat[0]}]'."
            )
        return values.astype(float)

    def _people(self, weights: Array, rows: Index | slice = slice(None)) -> float:
        """Return the effective size of the sample under `weights`."""
        per_person = self.reference.per_person
        squares = weights**2 if per_person is None else weights**2 * per_person[rows]
        return float(weights.sum() ** 2 / squares.sum())

    def _eligible(self, study: str, criteria: Criteria) -> Mask:
        eligible = np.ones(len(self.start), dtype=bool)
        for name, unknown in self.reference.unknown.items():
            if find(name, criteria.variables):
                eligible &= ~unknown
        if criteria.code is not None:
            where = f"{place(study, None, None)}, eligibility {criteria.eligibility!r}"
            try:
                eligible &= np.asarray(self.reference.rows.each(criteria.code, "it"), dtype=bool)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            if not eligible.any():
                raise InputError(f"{where}: no row of reference meets it.")
        for row, code, _ in criteria.described:
            x = self.columns[self.column[code]]
            if not math.isnan(row.percent) and self.column[code] not in self.binary:
                raise InputError(
                    f"{row.where}: it has a percent, but is not 0 or 1 in reference. Name a level, "
                    "or write a condition such as 'bmi >= 30'."
                )
            eligible &= ~((x < row.min) | (x > row.max))
            if self.column[code] in self.binary and _mean(row) in (0, 1):
                eligible &= x == _mean(row)
            if not eligible.any():
                raise InputError(f"{row.where}: no eligible row of reference has such a value.")
        return eligible

    def weigh(self, study: str, criteria: Criteria) -> Weighted:
        rows = np.flatnonzero(self._eligible(study, criteria))
        start = self.start[rows]
        people = self._people(start, rows)
        features = [f for own in criteria.described for f in self._moments(own, people)]
        weights, matched = self._tilt(features, rows, start)
        if quantiles := [f for own in criteria.described for f in self._shares(own, rows, weights)]:
            weights, matched = self._tilt(features + quantiles, rows, weights)
        effective = self._people(weights, rows)
        if effective < max(_FEWEST_ROWS, 2 * len(features + quantiles)):
            where = f"{place(study, None, None)}, eligibility {criteria.eligibility!r}"
            if criteria.described and (effective < people / 2 or criteria.code is None):
                where = max(criteria.described, key=self._distance).row.where
            raise InputError(
                f"{where}: only {effective:.0f} effective rows of reference are like its people, "
                "which is too few. Check the figures, or use a larger or a wider reference."
            )
        whole = np.zeros(len(self.start))
        whole[rows] = weights * len(whole)
        drawn = self.reference.per_person is not None
        return Weighted(
            whole, matched, start.sum() / len(whole) * self.reference.people if drawn else len(rows)
        )

    def _moments(self, own: Described, people: float) -> Iterator[_Feature]:
        column, mean = self.column[own.code], _mean(own.row)
        if not math.isnan(mean):
            figure = f"mean {mean:g}" if math.isnan(own.row.percent) else f"percent {100 * mean:g}"
            yield _Feature(column, MEAN, 0.0, mean, own, figure)
            if own.row.sd >= 0 and column not in self.binary:
                variance = own.row.sd**2 * (1 - 1 / people)  # a printed SD divides by n - 1
                yield _Feature(column, SQUARE, mean, variance, own, f"sd {own.row.sd:g}")

    def _shares(self, own: Described, rows: Index, weights: Array) -> list[_Feature]:
        """Hold the share of rows below each quantile. Rows that tie with one lie on either side."""
        found: dict[float, tuple[float, _Feature]] = {}
        for name, share in _QUANTILES.items():
            if math.isnan(value := getattr(own.row, name)):
                continue
            x, slack = self.columns[self.column[own.code], rows], weights.max()
            below, up_to = weights @ (x < value), weights @ (x <= value)
            half = (up_to - below) / 2 if up_to - below < 0.05 else 0.0
            if share > up_to + slack:
                cut, target, moved = math.nextafter(value, math.inf), share + half, share - up_to
            elif share < below - slack:
                cut, target, moved = value, share - half, below - share
            elif half or up_to == below:
                cut, target, moved = value, below, 0.0
            else:
                continue
            feature = _Feature(self.column[own.code], BELOW, cut, target, own, f"{name} {value:g}")
            found[cut] = max(found.get(cut, (-1.0, feature)), (moved, feature), key=lambda p: p[0])
        return [feature for _, feature in found.values()]

    def _tilt(
        self, wanted: list[_Feature], rows: Index, start: Array
    ) -> tuple[Array, Features | None]:
        if not wanted:
            return start / start.sum(), None
        features = Features(*(np.array(values) for values in [*zip(*wanted, strict=True)][:4]))
        gaps = features.on(self.columns, rows if len(rows) < len(self.start) else slice(None))
        try:
            weights = tilt(gaps, start)
        except OutOfReachError as error:
            column, *_, source, figure = wanted[error.feature]
            x = self.columns[column, rows]
            raise InputError(
                f"{source.row.where}: no weights give the reference its {figure} beside its other "
                f"figures. The eligible rows run from {x.min():g} to {x.max():g}, with a mean of "
                f"{np.average(x, weights=start):.3g}. Check the figures and their units."
            ) from None
        return weights, replace(features, target=features.target + gaps @ weights)

    def _distance(self, own: Described) -> float:
        (mean, sd), theirs = self.spread[self.column[own.code]], _mean(own.row)
        theirs = own.row.median if math.isnan(theirs) else theirs
        return 0.0 if math.isnan(theirs) or not sd else abs(theirs - mean) / sd

    def no_spread(self, criteria: Criteria) -> bool:
        """Say whether a number has a mean, and nothing of its spread."""
        numbers = (
            row for row, code, _ in criteria.described if self.column[code] not in self.binary
        )
        return any(
            np.isnan([row.sd, row.q1, row.q3]).all() and not math.isnan(row.mean) for row in numbers
        )

    def doubts(self, criteria: Criteria) -> Iterator[str]:
        """Find a mean that suggests unstated criteria, and percents that look like proportions."""
        rows = [own.row for own in criteria.described]
        limited = criteria.code or any(
            not math.isnan(row.min) or not math.isnan(row.max) for row in rows
        )
        numbers = [own for own in criteria.described if self.column[own.code] not in self.binary]
        if (
            numbers
            and not limited
            and self._distance(far := max(numbers, key=self._distance)) > _FAR
        ):
            yield (
                f"{far.row.where}: it lies {self._distance(far):.1f} SD from the reference's mean. "
                "Weights cannot imitate a cut-off, so give the study's eligibility, or min and max."
            )
        for own in (own for own in criteria.described if 0 < own.row.percent < 1):
            if self.spread[self.column[own.code]][0] > 0.1:
                yield f"{own.row.where}: {own.row.percent:g} is a percent, not a proportion."

    def balance(
        self, criteria: Sequence[Criteria], distinct: list[Weighted], of_study: Index
    ) -> Balance:
        """Set the studies' means beside the reference's. A median stands in for a missing mean."""
        shown: dict[tuple[str, bool], tuple[str, Array]] = {}
        printed: dict[tuple[int, tuple[str, bool]], float] = {}
        for i, each in enumerate(criteria):
            for row, code, name in each.described:
                median = math.isnan(_mean(row))
                if not math.isnan(value := row.median if median else _mean(row)):
                    key, x = (factor_key(code), median), self.columns[self.column[code]]
                    shown.setdefault(key, (f"{name} (median)" if median else name, x))
                    printed[i, key] = value
        for name in dict.fromkeys(
            v for each in criteria if each.code for v in syntax.variables(each.code)
        ):
            values = np.asarray(self.reference.rows.evaluate(f"Q({name!r})"))
            if values.dtype.kind in "bifu":
                shown.setdefault((factor_key(name), False), (name, values.astype(float)))

        weights = [self.start if own.weights is None else own.weights for own in distinct]
        means = np.array(
            [
                [
                    weighted_quantile(x, w, np.array(0.5)) if median else w @ x / len(x)
                    for (_, median), (_, x) in shown.items()
                ]
                for w in weights
            ]
        )
        spread = np.full((len(weights), len(shown), len(PERCENTILES)), np.nan)
        for j, (_, x) in enumerate(shown.values()):
            order = np.argsort(x)
            if np.count_nonzero(np.diff(x[order])) > 1:
                spread[:, j] = [weighted_quantile(x, w, PERCENTILES / 100, order) for w in weights]
        own = np.append(of_study, 0)
        return Balance(
            variables=[name for name, _ in shown.values()],
            own=own > 0,
            eligible=np.array([each.eligible for each in distinct], dtype=float)[own],
            effective=np.array([*map(self._people, weights)])[own],
            before=means[0],
            sd=np.array([self._spread(x)[1] for _, x in shown.values()]),
            printed=np.array(
                [[printed.get((i, key), np.nan) for key in shown] for i in range(len(own))]
            ),
            after=means[own],
            spread_before=spread[0],
            spread_after=spread[own],
            weights=np.array([_relative(each.weights) for each in distinct])[own],
        )


def _relative(weights: Array | None) -> Array:
    """Return the percentiles and the largest of the eligible rows' weights, over their mean."""
    eligible = np.ones(1) if weights is None else weights[weights > 0]
    return np.percentile(eligible, [*PERCENTILES, 100]) / eligible.mean()


def _mean(row: Characteristic) -> float:
    return row.mean if math.isnan(row.percent) else row.percent / 100
