"""Weighting the reference rows to stand for each study's own population."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sm_synth.errors import InputError, place, refuse, studies_named
from sm_synth.models.gnls.inputs.columns import Pool
from sm_synth.models.gnls.inputs.criteria import Criteria, Described
from sm_synth.models.gnls.inputs.reference import Reference
from sm_synth.models.gnls.problem import PERCENTILES, Balance
from sm_synth.notes import Caution, Note, warn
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
    notes: list[Note]


def populations_of(
    by_study: Mapping[str, Criteria], reference: Reference, pool: Pool
) -> Populations:
    """Apply each study's criteria, and tilt the rows that meet them to its characteristics."""
    studies = list(by_study)
    criteria = list(by_study.values())
    weigher = _Weigher(reference, pool, criteria)
    distinct = [Weighted(reference.weights, None, reference.people)]
    position: dict[str, int] = {}
    of_study = np.zeros(len(studies), dtype=np.intp)
    faults = []
    doubts: list[Caution] = []
    for i, (study, known) in enumerate(by_study.items()):
        if known.code is None and not known.described:
            continue
        key = repr((known.code, sorted(repr((d.code, d.row[4:])) for d in known.described)))
        try:
            if key not in position:
                distinct.append(weigher.weigh(study, known))
                position[key] = len(distinct) - 1
        except InputError as error:
            faults.append(str(error))
            continue
        of_study[i] = position[key]
        doubts += weigher.doubts(study, known)
    refuse(faults)
    notes: list[Note] = [warn(doubt) for doubt in doubts]
    balance = weigher.balance(criteria, distinct, of_study)
    if (few := (balance.reweighted & (balance.effective < _FEW_ROWS))[:-1]).any():
        statement = (
            f"The reference has in effect under {_FEW_ROWS} people like those of "
            f"{studies_named(np.array(studies)[few])}, so its sampling error is only roughly known."
        )
        notes.append(Caution(statement, code="few-effective-rows"))
    if bare := [study for study, known in by_study.items() if weigher.no_spread(known)]:
        note = Note(
            f"Some means of {studies_named(bare)} come with no SD or quartiles, so the spread is "
            "the reference's.",
            code="spread-assumed",
            advice="Crude and categorical estimates depend on it, so give it if printed.",
        )
        notes.append(note)
    sd = {
        (i, weigher.column[line.code]): line.row.sd
        for i, known in enumerate(criteria)
        for line in known.described
        if line.row.sd > 0
    }
    return Populations(distinct, of_study, sd, balance, notes)


class _Weigher:
    """The reference rows, with a column for each variable of the baseline tables."""

    def __init__(self, reference: Reference, pool: Pool, criteria: Sequence[Criteria]) -> None:
        self.reference = reference
        self.column: dict[str, int] = {}
        faults = []
        for line in (line for each in criteria for line in each.described):
            key = frozenset([(factor_key(line.code), None, 0)])  # as a design's column has
            try:
                self.column[line.code] = pool.column(key, line.name, partial(self._numbers, line))
            except InputError as error:
                faults.append(f"{line.row.where}: {error}")
        refuse(faults)
        self.columns = pool.stacked()
        self.start = self.columns[0] if reference.weights is None else reference.weights
        used = set(self.column.values())
        self.binary = {j for j in used if np.isin(self.columns[j], (0, 1)).all()}
        self.spread = {j: self._spread(self.columns[j]) for j in used}

    def _spread(self, x: Array) -> tuple[float, float]:
        mean = self.start @ x / len(x)
        return mean, np.sqrt(self.start @ (x - mean) ** 2 / len(x))

    def _numbers(self, line: Described) -> Array:
        values = np.asarray(self.reference.rows.each(line.code, line.name))
        if values.dtype.kind not in "bifu" or values.ndim > 1:
            raise InputError(
                f"it does not hold numbers in reference. Give the percent of a level, as in "
                f"'{line.name}[T.{values.flat[0]}]'."
            )
        return values.astype(float)

    def _people(self, weights: Array, rows: Index | slice = slice(None)) -> float:
        """Return the effective size of the sample under `weights`."""
        per_person = self.reference.per_person
        if (copies := self.reference.copies) > 1:
            weights = np.bincount(np.arange(len(self.start))[rows] // copies, weights)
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
        features = [f for line in criteria.described for f in self._moments(line, people)]
        weights, matched = self._tilt(features, rows, start)
        if quantiles := [
            f for line in criteria.described for f in self._shares(line, rows, weights)
        ]:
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
        if self.reference.per_person is None:
            return Weighted(whole, matched, len(rows) / self.reference.copies)
        return Weighted(whole, matched, start.sum() / len(whole) * self.reference.people)

    def _moments(self, line: Described, people: float) -> Iterator[_Feature]:
        column = self.column[line.code]
        mean = _mean(line.row)
        if not math.isnan(mean):
            figure = f"mean {mean:g}" if math.isnan(line.row.percent) else f"percent {100 * mean:g}"
            yield _Feature(column, MEAN, 0.0, mean, line, figure)
            if line.row.sd >= 0 and column not in self.binary:
                variance = line.row.sd**2 * (1 - 1 / people)  # a printed SD divides by n - 1
                yield _Feature(column, SQUARE, mean, variance, line, f"sd {line.row.sd:g}")

    def _shares(self, line: Described, rows: Index, weights: Array) -> list[_Feature]:
        """Hold the share of rows below each quantile. Rows that tie with one lie on either side."""
        features: dict[float, tuple[float, _Feature]] = {}
        for name, share in _QUANTILES.items():
            if math.isnan(value := getattr(line.row, name)):
                continue
            x, slack = self.columns[self.column[line.code], rows], weights.max()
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
            feature = _Feature(
                self.column[line.code], BELOW, cut, target, line, f"{name} {value:g}"
            )
            features[cut] = max(
                features.get(cut, (-1.0, feature)), (moved, feature), key=lambda p: p[0]
            )
        return [feature for _, feature in features.values()]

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

    def _distance(self, line: Described) -> float:
        mean, sd = self.spread[self.column[line.code]]
        theirs = _mean(line.row)
        theirs = line.row.median if math.isnan(theirs) else theirs
        return 0.0 if math.isnan(theirs) or not sd else abs(theirs - mean) / sd

    def no_spread(self, criteria: Criteria) -> bool:
        """Say whether a number has a mean, and nothing of its spread."""
        numbers = (
            row for row, code, _ in criteria.described if self.column[code] not in self.binary
        )
        return any(
            np.isnan([row.sd, row.q1, row.q3]).all() and not math.isnan(row.mean) for row in numbers
        )

    def doubts(self, study: str, criteria: Criteria) -> Iterator[Caution]:
        """Find a mean that suggests unstated criteria, and percents that look like proportions."""
        rows = [line.row for line in criteria.described]
        limited = criteria.code or any(
            not math.isnan(row.min) or not math.isnan(row.max) for row in rows
        )
        numbers = [line for line in criteria.described if self.column[line.code] not in self.binary]
        if (
            numbers
            and not limited
            and self._distance(far := max(numbers, key=self._distance)) > _FAR
        ):
            yield Caution(
                f"{far.row.where}: it lies {self._distance(far):.1f} SD from the reference's mean.",
                code="mean-far",
                study=study,
                term=far.name,
                advice="Weights cannot imitate a cut-off, so give the study's eligibility, or min "
                "and max.",
            )
        for row, code, name in criteria.described:
            if 0 < row.percent < 1 and self.spread[self.column[code]][0] > 0.1:
                statement = f"{row.where}: {row.percent:g} is a percent, not a proportion."
                yield Caution(statement, code="percent-small", study=study, term=name)

    def balance(
        self, criteria: Sequence[Criteria], distinct: list[Weighted], of_study: Index
    ) -> Balance:
        """Set the studies' means beside the reference's. A median stands in for a missing mean."""
        shown: dict[tuple[str, bool], tuple[str, Array]] = {}
        codes: dict[tuple[str, bool], str] = {}
        printed: dict[tuple[int, tuple[str, bool]], float] = {}
        for i, each in enumerate(criteria):
            for row, code, name in each.described:
                median = math.isnan(_mean(row))
                if not math.isnan(value := row.median if median else _mean(row)):
                    key, x = (factor_key(code), median), self.columns[self.column[code]]
                    shown.setdefault(key, (f"{name} (median)" if median else name, x))
                    codes.setdefault(key, code)
                    printed[i, key] = value
        for name in dict.fromkeys(
            v for each in criteria if each.code for v in syntax.variables(each.code)
        ):
            values = np.asarray(self.reference.rows.evaluate(f"Q({name!r})"))
            if values.dtype.kind in "bifu":
                shown.setdefault((factor_key(name), False), (name, values.astype(float)))
                codes.setdefault((factor_key(name), False), syntax.code_for(name))

        weights = [self.start if each.weights is None else each.weights for each in distinct]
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
        population = np.append(of_study, 0)
        return Balance(
            variables=[name for name, _ in shown.values()],
            reweighted=population > 0,
            eligible=np.array([each.eligible for each in distinct], dtype=float)[population],
            effective=np.array([*map(self._people, weights)])[population],
            before=means[0],
            sd=np.array([self._spread(x)[1] for _, x in shown.values()]),
            printed=np.array(
                [[printed.get((i, key), np.nan) for key in shown] for i in range(len(population))]
            ),
            after=means[population],
            spread_before=spread[0],
            spread_after=spread[population],
            weights=np.array([_relative(each.weights) for each in distinct])[population],
            statistics=[(code, median) for (_, median), code in codes.items()],
        )


def _relative(weights: Array | None) -> Array:
    """Return the percentiles and the largest of the eligible rows' weights, over their mean."""
    eligible = np.ones(1) if weights is None else weights[weights > 0]
    return np.percentile(eligible, [*PERCENTILES, 100]) / eligible.mean()


def _mean(row: Characteristic) -> float:
    return row.mean if math.isnan(row.percent) else row.percent / 100
