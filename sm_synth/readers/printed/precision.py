"""From values as printed (ratios, intervals, t, p) to coefficients and variances."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_synth.errors import counted
from sm_synth.evidence.checks import CHECK_PAPER
from sm_synth.evidence.columns import RATIOS
from sm_synth.numerics.linalg import Array, Mask, Position
from sm_synth.numerics.rounding import rounding_error
from sm_synth.text.cells import Objects

# Two routes to a standard error clash only if they differ by more than this.
_SLACK = 1.05
_FEWEST_DF = 8
_FORMS = {
    "cov": "the covariance matrix",
    "var": "the variance",
    "se": "the standard error",
    "ci": "the interval",
    "t": "t",
    "z": "z",
    "p": "p",
}


@dataclass(frozen=True)
class Converted:
    """Each row's estimate and variance, for the units that were printed; NaN if there is none."""

    coef: Array
    variance: Array
    measure: Objects
    conversion: Objects
    faults: list[str]
    doubts: list[str]
    notes: list[str]


def convert(
    columns: Mapping[str, Array], stated: Mask, faulty: Mask, where: Callable[[Position], str]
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
    where : callable
        Names a row.
    """
    with np.errstate(all="ignore"):
        return _Converter(columns, stated, faulty, where).run()


class _Converter:
    def __init__(
        self,
        columns: Mapping[str, Array],
        stated: Mask,
        faulty: Mask,
        where: Callable[[Position], str],
    ):
        self.columns, self.stated, self.where = columns, stated, where
        self.absent = np.full(len(stated), np.nan)
        self.faulty = faulty.copy()
        self.faults: list[str] = []
        self.doubts: list[str] = []
        self.notes: list[str] = []
        self.measure = np.full(len(stated), None, dtype=object)
        self.ratio = self.absent.copy()

    def __getitem__(self, name: str) -> Array:
        return self.columns.get(name, self.absent)

    def fault(self, rows: Mask, text: str, *values: Array) -> None:
        """Record `text`, filled in with each row's `values`, for the first fault of a row."""
        for row in np.flatnonzero(rows & ~self.faulty):
            filled = text.format(*(f"{value[row]:g}" for value in values))
            self.faults.append(f"{self.where(row)}: {filled}. {CHECK_PAPER}")
        self.faulty |= rows

    def run(self) -> Converted:
        self._check_ranges()
        coef = self._estimate()
        forms = [form for form in _FORMS if form.replace("ci", "ci_lower") in self.columns]
        if "ci_lower" in self.columns or "ci_upper" in self.columns:
            self._check_interval()
        errors = {form: self._standard_error(form, coef) for form in forms}

        variance, used = self.absent.copy(), np.full(len(coef), "", dtype=object)
        for form, se in errors.items():
            rows = np.isnan(variance) & (se > 0) & np.isfinite(se)
            variance[rows] = (self[form] if form in ("cov", "var") else se**2)[rows]
            used[rows] = form
            if rows.any() and form in ("ci", "t", "z", "p"):
                quantiles = " (normal quantiles, or t where df is given)" * (form in ("ci", "p"))
                self.notes.append(
                    f"In {counted(rows.sum(), 'row')} the standard error comes from "
                    f"{_FORMS[form]}{quantiles}."
                )
        self._check_agreement(errors, variance, used, coef)

        printed = self.stated.copy()
        for name in ("cov", "var", "se", "ci_lower", "ci_upper", "t", "z", "p"):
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
                f"{counted((per != 1).sum(), 'row')} rescaled to one unit of the term."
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
        )

    def _conversion(self, used: Objects, per: Array) -> Objects:
        """Say in a few words what was done to each row."""
        words = np.full(len(per), "", dtype=object)
        for name in RATIOS.keys() & self.columns.keys():
            words[~np.isnan(self[name]) & np.isnan(self["coef"])] = f", log of {name.upper()}"
        for form in ("ci", "t", "z", "p"):
            words[used == form] += f", se from {_FORMS[form]}"
        for row in np.flatnonzero(per != 1):
            words[row] += f", divided by {per[row]:g}"
        changed = words != ""
        words[changed] = [text[2:] for text in words[changed]]
        return words

    def _check_ranges(self) -> None:
        words = {"se": "standard error", "var": "variance", "cov": "variance", **RATIOS}
        for name in ("se", "var", "cov", "df", *RATIOS):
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
        for name, words in RATIOS.items():
            rows = ~np.isnan(self[name])
            self.fault(rows & ~np.isnan(self.ratio), "it gives more than one kind of ratio")
            self.ratio[rows], self.measure[rows] = self[name][rows], name
            if logged := (rows & np.isnan(self["coef"])).sum():
                self.notes.append(f"{counted(logged, words)} put on the log scale.")
        coef, log_ratio = self["coef"], np.log(self.ratio)
        if (both := ~np.isnan(coef + log_ratio)).any():
            allowed = rounding_error(coef) + self._moved(self.ratio, rounding_error(self.ratio))
            clash = both & (np.abs(coef - log_ratio) > 1.001 * allowed + 1e-9)
            self.fault(clash, "the estimate {} is not the log of the ratio {}", coef, self.ratio)
        return np.where(np.isnan(coef), log_ratio, coef)

    def _scaled(self, values: Array) -> Array:
        """Put values printed beside the estimate on the coefficient's scale."""
        return np.where(np.isnan(self.ratio), values, np.log(values))

    def _moved(self, values: Array, error: Array) -> Array:
        """Return how far rounding can have moved values on the coefficient's scale."""
        return np.nan_to_num(self._scaled(values) - self._scaled(values - error), nan=np.inf)

    def _printed(self) -> Array:
        return np.where(np.isnan(self.ratio), self["coef"], self.ratio)

    def _check_interval(self) -> None:
        low, high, printed = self["ci_lower"], self["ci_upper"], self._printed()
        self.fault(low > high, "the limits {} and {} are the wrong way round", low, high)
        self.fault(
            (printed < low) | (printed > high),
            "the estimate {} lies outside its interval {} to {}",
            *(printed, low, high),
        )
        self.fault(~np.isnan(self.ratio) & (low <= 0), "a ratio's limit {} must be above zero", low)

        values = (low, printed, high)
        error = np.min([rounding_error(value) for value in values], axis=0)
        below, above = np.diff([self._scaled(value) for value in values], axis=0)
        allowed = sum(self._moved(value, error) for value in (*values, printed))
        lopsided = np.abs(above - below) > allowed + 0.1 * (above + below)
        for row in np.flatnonzero(lopsided & ~self.faulty):
            question = (
                "Are these ratios? If so, put the estimate under or, rr or hr."
                if np.isnan(self.ratio[row])
                else "Are these ratios, and is each figure as the paper has it?"
            )
            self.doubts.append(
                f"{self.where(row)}: the interval {low[row]:g} to {high[row]:g} is far from "
                f"symmetric about {printed[row]:g} on its scale. {question}"
            )

    def _quantile(self, tail: Array, push: int) -> Array:
        # At its lowest, a figure with no df may have come from t in a small sample.
        df = np.where(np.isnan(self["df"]) & (push < 0), _FEWEST_DF, self["df"])
        return -np.where(np.isfinite(df), special.stdtrit(df, tail), special.ndtri(tail))

    def _standard_error(self, form: str, coef: Array, push: int = 0) -> Array:
        """Return the standard error by one route, with rounding pushed down (-1) or up (1)."""

        def error(values: Array) -> Array:
            return rounding_error(values) if push else np.zeros(len(values))

        def moved(values: Array) -> Array:
            return push * self._moved(values, error(values)) if push else error(values)

        if form == "ci":
            low, high = self["ci_lower"], self["ci_upper"]
            width = self._scaled(high) - self._scaled(low) + moved(low) + moved(high)
            return width / (2 * self._quantile((1 - self._level()) / 2, push))
        value, shift = np.abs(self[form]), push * error(self[form])
        if form == "se":
            return value + shift
        if form in ("cov", "var"):
            return np.sqrt(np.maximum(value + shift, 0.0))
        t = self._quantile(np.clip(value + shift, 0, 1) / 2, push) if form == "p" else value - shift
        return (np.abs(coef) + moved(self._printed())) / np.maximum(t, 0.0)

    def _check_agreement(
        self, errors: Mapping[str, Array], variance: Array, used: Objects, coef: Array
    ) -> None:
        se = np.sqrt(variance)
        bounds: dict[tuple[str, int], Array] = {}

        def bound(form: str, push: int) -> Array:
            if (form, push) not in bounds:
                bounds[form, push] = self._standard_error(form, coef, push)
            return bounds[form, push]

        for form, other in errors.items():
            apart = (other > _SLACK * se) | (_SLACK * other < se)
            for row in np.flatnonzero(apart & ~self.faulty):
                small, large = (form, used[row]) if other[row] < se[row] else (used[row], form)
                if bound(large, -1)[row] > _SLACK * bound(small, 1)[row]:
                    self.doubts.append(
                        f"{self.where(row)}: {_FORMS[used[row]]} gives a standard error of "
                        f"{se[row]:.4g}, which is used, but {_FORMS[form]} gives "
                        f"{other[row]:.4g}: a clash beyond rounding. {CHECK_PAPER}"
                    )
