"""From values as printed (ratios, intervals, t, p) to coefficients and variances."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from sm_synth.errors import counted
from sm_synth.evidence.checks import CHECK_PAPER
from sm_synth.evidence.measures import RATIO_MEASURES
from sm_synth.evidence.table import Conversion
from sm_synth.notes import Caution, Note, Routine
from sm_synth.numerics.linalg import Array, Mask, Position
from sm_synth.numerics.rounding import rounding_error
from sm_synth.text.cells import Objects

# Two routes to a standard error clash only if they differ by more than this.
_SLACK = 1.05
_STRICT_SLACK = 1.002
_FEWEST_DF = 8
# Figures that were once held in single precision show more digits than they have.
_SINGLE = 1e-6
# Rounding of more than this share of an interval adds over half to an estimate's variance.
_COARSE = 0.32
_FORMS = {
    "cov": "the covariance matrix",
    "var": "the variance",
    "se": "the standard error",
    "ratio_se": "the ratio's own",
    "ci": "the interval",
    "t": "t",
    "z": "z",
    "wald": "Wald's statistic",
    "p": "p",
}
_DERIVED = ("ratio_se", "ci", "t", "z", "wald", "p")
#: The measure of each column of ratios, and its name in a sentence.
_MEASURES = {measure.value: measure for measure in RATIO_MEASURES}
_RATIOS = {name: measure.prose for name, measure in _MEASURES.items()} | {"ratio": "ratio"}


@dataclass(frozen=True)
class Converted:
    """Each row's estimate and variance, for the units that were printed; NaN if there is none.

    `fault_at` and `doubt_at` give a row's first cause, without its place.
    """

    coef: Array
    variance: Array
    measure: Objects
    conversion: Objects
    faults: list[str]
    doubts: list[Note]
    notes: list[Note]
    fault_at: dict[int, str]
    doubt_at: dict[int, str]


def convert(
    columns: Mapping[str, Array],
    stated: Mask,
    faulty: Mask,
    where: Callable[[Position], str],
    about: Callable[[Position], Mapping[str, Any]] = lambda row: {},
) -> Converted:
    """Convert every row.

    Parameters
    ----------
    columns : mapping
        The numeric columns by role, with the diagonal of the covariances under ``cov``.
    stated : ndarray of bool
        Rows that say something of their precision that is no number, such as ``p<0.001``.
    faulty : ndarray of bool
        Rows that were refused already.
    where, about : callable
        Name a row, in words and as the keywords of a note.
    """
    with np.errstate(all="ignore"):
        return _Converter(columns, stated, faulty, where, about).run()


def ratios_in(columns: Mapping[str, Array]) -> Array:
    """Return each row's ratio of any kind, or NaN."""
    ratios = np.full(len(next(iter(columns.values()))), np.nan)
    for name in _RATIOS.keys() & columns.keys():
        ratios = np.fmax(ratios, columns[name])
    return ratios


def log_rounding(ratio: Array) -> Array:
    """Return how far the rounding of a ratio can have moved its logarithm."""
    return np.nan_to_num(-np.log1p(-rounding_error(ratio) / ratio), nan=np.inf)


def is_not_log(coef: Array, ratio: Array) -> Mask:
    """Mark the estimates that are not the logarithms of their ratios, to within rounding."""
    allowed = 1.001 * (rounding_error(coef) + log_rounding(ratio))
    return np.abs(coef - np.log(ratio)) > allowed + _SINGLE * (1 + np.abs(coef))


def is_test_df(df: Array, n: Array | float = np.nan) -> Mask:
    """Mark each df that is a Wald test's, and not that of t: a 1, unless the sample is tiny."""
    return (df == 1) & ~np.less(n, 10)


def agreement(columns: Mapping[str, Array], *, strict: bool, interval: bool) -> Mask:
    """Mark the rows whose figures agree with each other, to within their rounding.

    Unless `strict`, there is room for 5% more, and for quantiles of t where no df is given.
    Without `interval`, the limits need only hold the estimate.
    """
    nothing = np.zeros(len(next(iter(columns.values()))), dtype=bool)
    with np.errstate(all="ignore"):
        return _Converter(columns, nothing, nothing, str, lambda row: {}).agreement(
            strict, interval
        )


class _Converter:
    def __init__(
        self,
        columns: Mapping[str, Array],
        stated: Mask,
        faulty: Mask,
        where: Callable[[Position], str],
        about: Callable[[Position], Mapping[str, Any]],
    ):
        self.columns, self.stated = columns, stated
        self.where, self.about = where, about
        self.absent = np.full(len(stated), np.nan)
        self.faulty = faulty.copy()
        self.faults: list[str] = []
        self.doubts: list[Note] = []
        self.notes: list[Note] = []
        self.fault_at: dict[int, str] = {}
        self.doubt_at: dict[int, str] = {}
        self.measure = np.full(len(stated), None, dtype=object)
        self.ratio = self.absent.copy()
        self.fewest_df: float = _FEWEST_DF
        self.forms = [form for form in _FORMS if form.replace("ci", "ci_lower") in columns]
        self._errors: dict[int, tuple[Array, Array]] = {}
        self._bounds: dict[tuple[str, int], Array] = {}

    def __getitem__(self, name: str) -> Array:
        return self.columns.get(name, self.absent)

    def fault(self, rows: Mask, text: str, *values: Array) -> None:
        """Record `text`, filled in with each row's `values`, for the first fault of a row."""
        for row in np.flatnonzero(rows & ~self.faulty):
            filled = text.format(*(f"{value[row]:g}" for value in values))
            cause = self.fault_at[int(row)] = f"{filled}. {CHECK_PAPER}"
            self.faults.append(f"{self.where(row)}: {cause}")
        self.faulty |= rows

    def doubt(self, row: Position, cause: str, *, code: str, advice: str = CHECK_PAPER) -> None:
        """Record what is doubtful in a row."""
        statement = f"{self.where(row)}: {cause}"
        self.doubts.append(Caution(statement, code=code, advice=advice, **self.about(row)))
        self.doubt_at.setdefault(int(row), f"{cause} {advice}".rstrip())

    def _error(self, values: Array) -> Array:
        """Return the rounding of a column, which is found once."""
        if id(values) not in self._errors:
            self._errors[id(values)] = values, rounding_error(values)
        return self._errors[id(values)][1]

    def agreement(self, strict: bool, interval: bool) -> Mask:
        self.ratio = ratios_in(self.columns)
        self.fewest_df = np.nan if strict else _FEWEST_DF
        coef = np.where(np.isnan(self["coef"]), np.log(self.ratio), self["coef"])
        low, printed, high = self._interval()
        wrong = (printed < low) | (printed > high) | (self._on_ratio() & (low <= 0))
        wrong |= self._opposed(coef)
        if interval and "ci" in self.forms:
            wrong |= self._lopsided(0.01 if strict else 0.1)
        forms = [form for form in self.forms if interval or form != "ci"]
        if len(forms) > 1:
            least, most = ([self._standard_error(f, coef, push) for f in forms] for push in (-1, 1))
            # A p or an estimate of 0 bounds nothing from above.
            most = [np.where(bound > 0, bound, np.nan) for bound in most]
            slack = _STRICT_SLACK if strict else _SLACK
            wrong |= np.fmax.reduce(least) > slack * np.fmin.reduce(most)
        return ~wrong

    def _opposed(self, coef: Array) -> Mask:
        """Mark the estimates above 0 whose t is below. Papers may print the size of t alone."""
        return (coef > 0) & (np.fmin(self["t"], self["z"]) < 0)

    def run(self) -> Converted:
        self._check_ranges()
        coef = self._estimate()
        if "ci_lower" in self.columns or "ci_upper" in self.columns:
            self._check_interval()
        errors = {form: self._standard_error(form, coef) for form in self.forms}
        if "t" in errors or "z" in errors:
            for row in np.flatnonzero(self._opposed(coef) & ~self.faulty):
                self.doubt(
                    row, "the estimate is above 0, and its t or z below.", code="signs-clash"
                )
        overruled = self._overruled(errors, coef)

        variance = self.absent.copy()
        used = np.full(len(coef), "", dtype=object)
        for form, se in errors.items():
            rows = np.isnan(variance) & (se > 0) & np.isfinite(se) & ~(overruled & (form == "var"))
            variance[rows] = (self[form] if form in ("cov", "var") else se**2)[rows]
            used[rows] = form
            if rows.any() and form in _DERIVED:
                quantiles = " (normal quantiles, or t where df is given)"
                self.notes.append(
                    Routine(
                        f"In {counted(rows.sum(), 'row')} the standard error comes from "
                        f"{_FORMS[form]}{quantiles if form in ('ci', 'p') else ''}.",
                        code="se-derived",
                    )
                )
        self._check_agreement(errors, used, coef)
        if "ci" in errors:
            self._check_rounding(used == "ci")

        printed = self.stated.copy()
        for name in self.columns.keys() & {*_FORMS, "ci_lower", "ci_upper"}:
            printed |= ~np.isnan(self[name])
        self.fault(printed & np.isnan(coef), "it gives a precision but no estimate")
        self.fault(
            printed & np.isnan(variance),
            "no standard error follows from it. That takes se, var, both limits of an interval, "
            "or else an estimate other than 0 with t or an exact p between 0 and 1",
        )
        per = np.where(np.isnan(self["per"]) | self.faulty, 1.0, self["per"])
        if (per != 1).any():
            self.notes.append(
                Routine(
                    f"{counted((per != 1).sum(), 'row')} rescaled to one unit of the term.",
                    code="rescaled",
                )
            )
        # A refused row gets harmless values, so that later checks do not report it again.
        coef[self.faulty], variance[self.faulty] = 0.0, np.inf
        conversion = self._conversion(used, per)
        return Converted(
            coef,
            variance,
            self.measure,
            conversion,
            self.faults,
            self.doubts,
            self.notes,
            self.fault_at,
            self.doubt_at,
        )

    def _conversion(self, used: Objects, per: Array) -> Objects:
        """Say what was done to each row: a `Conversion`, or None."""
        logged = np.full(len(per), "", dtype=object)
        for name in _RATIOS.keys() & self.columns.keys():
            kind = name.upper() if name in _MEASURES else "the ratio"
            logged[~np.isnan(self[name]) & np.isnan(self["coef"])] = kind
        precision = np.full(len(per), "", dtype=object)
        for form in set(_DERIVED) & set(self.forms):
            precision[used == form] = _FORMS[form]
        changed = (logged != "") | (precision != "") | (per != 1)
        conversions = np.full(len(per), None, dtype=object)
        steps = (logged[changed], precision[changed], per[changed].tolist())
        conversions[changed] = [*map(cache(Conversion), *steps)]
        return conversions

    def _check_ranges(self) -> None:
        words = {"se": "standard error", "var": "variance", "cov": "variance", **_RATIOS}
        for name in ("se", "ratio_se", "var", "cov", "df", *_RATIOS):
            if name in self.columns:
                wrong = (self[name] <= 0) | (np.isinf(self[name]) & (name != "df"))
                text = f"the {words.get(name, name)} {{}} must be finite and above zero"
                self.fault(wrong, text, self[name])
        self.fault(np.isinf(self["coef"]), "the estimate {} is not finite", self["coef"])
        self.fault((self["p"] < 0) | (self["p"] > 1), "p is {}, outside 0 to 1", self["p"])
        self.fault((self["per"] == 0) | np.isinf(self["per"]), "per cannot be {}", self["per"])
        level = self._level()
        self.fault((level < 0.5) | (level >= 1), "ci_level cannot be {}", self["ci_level"])

    def _level(self) -> Array:
        level = self["ci_level"]
        return np.where(np.isnan(level), 0.95, np.where(level > 1, level / 100, level))

    def _estimate(self) -> Array:
        for name, words in _RATIOS.items():
            if name not in self.columns:
                continue
            rows = ~np.isnan(self[name])
            self.fault(rows & ~np.isnan(self.ratio), "it gives more than one kind of ratio")
            self.ratio[rows] = self[name][rows]
            self.measure[rows] = _MEASURES.get(name)
            if logged := (rows & np.isnan(self["coef"])).sum():
                self.notes.append(
                    Routine(f"{counted(logged, words)} put on the log scale.", code="logged")
                )
        coef = self["coef"]
        log_ratio = np.log(self.ratio)
        if not np.isnan(coef + log_ratio).all():
            clash = is_not_log(coef, self.ratio)
            self.fault(clash, "the estimate {} is not the log of the ratio {}", coef, self.ratio)
        return np.where(np.isnan(coef), log_ratio, coef)

    def _on_ratio(self) -> Mask:
        """Mark the rows whose limits are ratios."""
        return ~np.isnan(self.ratio) & np.isnan(self["log_limits"])

    def _scaled(self, values: Array) -> Array:
        """Put limits on the coefficient's scale."""
        return np.where(self._on_ratio(), np.log(values), values)

    def _moved(self, values: Array, error: Array, ratio: Mask | None = None) -> Array:
        """Return how far rounding can have moved values on the coefficient's scale."""
        ratio = ~np.isnan(self.ratio) if ratio is None else ratio
        moved = np.where(ratio, -np.log1p(-error / values), error + 0 * values)
        return np.where(np.isnan(moved), np.inf, moved)

    def _estimate_moved(self) -> Array:
        ratio = self._moved(self.ratio, self._error(self.ratio))
        return np.where(np.isnan(self["coef"]), ratio, self._error(self["coef"]))

    def _interval(self) -> tuple[Array, Array, Array]:
        """Return the limits, and between them the estimate on their scale."""
        coef = np.where(np.isnan(self["coef"]), np.log(self.ratio), self["coef"])
        return self["ci_lower"], np.where(self._on_ratio(), self.ratio, coef), self["ci_upper"]

    def _last_digit(self) -> Array:
        """Return the rounding of an estimate and its limits. Any may end in a hidden zero."""
        low, printed, high = self._interval()
        error = np.minimum(self._error(low), self._error(high))
        unprinted = ~np.isnan(self.ratio + self["log_limits"]) & np.isnan(self["coef"])
        return np.where(unprinted, error, np.minimum(error, rounding_error(printed)))

    def _lopsided(self, share: float) -> Mask:
        values = self._interval()
        error = self._last_digit()
        ratio = self._on_ratio()
        below, above = np.diff([self._scaled(value) for value in values], axis=0)
        allowed = sum(self._moved(value, error, ratio) for value in (*values, values[1]))
        if "log_limits" in self.columns:
            allowed += 2 * self._estimate_moved()
        return np.asarray(np.abs(above - below) > allowed + share * (above + below))

    def _check_interval(self) -> None:
        low, printed, high = self._interval()
        self.fault(low > high, "the limits {} and {} are the wrong way round", low, high)
        slack = np.where(np.isfinite(printed), _SINGLE * np.abs(printed), 0.0)
        self.fault(
            (printed < low - slack) | (printed > high + slack),
            "the estimate {} lies outside its interval {} to {}",
            *(printed, low, high),
        )
        self.fault(self._on_ratio() & (low <= 0), "a ratio's limit {} must be above zero", low)
        for row in np.flatnonzero(self._lopsided(0.1) & ~self.faulty):
            question = (
                "Are these ratios? If so, put the estimate under or, rr or hr."
                if np.isnan(self.ratio[row])
                else "Are these ratios, and is each figure as the paper has it?"
            )
            self.doubt(
                row,
                f"the interval {low[row]:g} to {high[row]:g} is far from symmetric about "
                f"{printed[row]:g} on its scale.",
                code="lopsided-interval",
                advice=question,
            )

    def _check_rounding(self, rows: Mask) -> None:
        low, printed, high = self._interval()
        moved = self._moved(printed, self._last_digit(), self._on_ratio())
        width = self._scaled(high) - self._scaled(low)
        for row in np.flatnonzero(rows & ~self.faulty & (moved > _COARSE * width) & (width > 0)):
            self.doubt(
                row,
                f"the rounding of {printed[row]:g} ({low[row]:g} to {high[row]:g}) is larger than "
                "its standard error, so its weight and the tests of heterogeneity are unreliable.",
                code="coarse-rounding",
                advice="Look for more digits, or for a larger unit.",
            )

    def _quantile(self, tail: Array, push: int) -> Array:
        # At its lowest, a figure with no df may have come from t in a small sample.
        df = np.where(np.isnan(self["df"]) & (push < 0), self.fewest_df, self["df"])
        # For a tail of 0, some versions of stdtrit give the wrong infinity.
        return -np.where(
            np.isfinite(df) & (tail > 0), special.stdtrit(df, tail), special.ndtri(tail)
        )

    def _standard_error(self, form: str, coef: Array, push: int = 0) -> Array:
        """Return the standard error by one route, with rounding pushed down (-1) or up (1)."""

        def error(values: Array) -> Array:
            return self._error(values) if push else np.zeros(len(values))

        def moved(values: Array) -> Array:
            return (
                push * self._moved(values, error(values), self._on_ratio())
                if push
                else error(values)
            )

        if form == "ci":
            low, high = self["ci_lower"], self["ci_upper"]
            width = self._scaled(high) - self._scaled(low) + moved(low) + moved(high)
            return width / (2 * self._quantile((1 - self._level()) / 2, push))
        value = np.abs(self[form])
        shift = push * error(self[form])
        if form == "se":
            return value + shift
        if form == "ratio_se":
            ratio = np.where(np.isnan(self.ratio), np.exp(coef), self.ratio)
            return (value + shift) / np.maximum(ratio - push * error(self.ratio), 0.0)
        if form in ("cov", "var"):
            return np.sqrt(np.maximum(value + shift, 0.0))
        t = self._quantile(np.clip(value + shift, 0, 1) / 2, push) if form == "p" else value - shift
        t = np.sqrt(np.maximum(t, 0.0)) if form == "wald" else np.maximum(t, 0.0)
        return (np.abs(coef) + (push * self._estimate_moved() if push else 0.0)) / t

    def _clash(self, errors: Mapping[str, Array], first: str, second: str, coef: Array) -> Mask:
        """Mark the rows in which two routes to a standard error differ beyond rounding."""

        def bound(form: str, push: int) -> Array:
            if (form, push) not in self._bounds:
                self._bounds[form, push] = self._standard_error(form, coef, push)
            return self._bounds[form, push]

        clashes = np.zeros(len(coef), dtype=bool)
        for large, small in ((first, second), (second, first)):
            if (apart := errors[large] > _SLACK * errors[small]).any():
                clashes |= apart & (bound(large, -1) > _SLACK * bound(small, 1))
        return clashes

    def _overruled(self, errors: Mapping[str, Array], coef: Array) -> Mask:
        """Mark the rows whose every other figure contradicts var, which has many meanings."""
        contradicted, confirmed = np.zeros((2, len(coef)), dtype=bool)
        for form in errors.keys() - {"var"} if "var" in errors else ():
            given = (errors[form] > 0) & np.isfinite(errors[form])
            clash = self._clash(errors, "var", form, coef)
            contradicted |= given & clash
            confirmed |= given & ~clash
        return contradicted & ~confirmed

    def _check_agreement(self, errors: Mapping[str, Array], used: Objects, coef: Array) -> None:
        for taken, other in itertools.permutations(errors, 2):
            if not (rows := (used == taken) & ~self.faulty).any():
                continue
            clashes = np.flatnonzero(rows & self._clash(errors, taken, other, coef))
            advice = CHECK_PAPER
            if other in ("t", "z", "p") and len(clashes) == rows.sum() > 2:
                advice += f" Every row clashes: if the column {other} is no test, rename it."
            for row in clashes:
                self.doubt(
                    row,
                    f"{_FORMS[taken]} gives a standard error of {errors[taken][row]:.4g}, which is "
                    f"used, but {_FORMS[other]} gives {errors[other][row]:.4g}: a clash beyond "
                    "rounding.",
                    code="precisions-clash",
                    advice=advice,
                )
