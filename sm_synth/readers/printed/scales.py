"""The scale of each printed figure: from the headers, the column ``measure``, and redundancy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.errors import counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import OUTCOMES, PRECISION, RATIO_COLUMNS, bare
from sm_synth.evidence.headers import carried
from sm_synth.evidence.measures import SHORT_NAMES, Measure, StatedMeasure, read_measure
from sm_synth.evidence.row_log import RowLog
from sm_synth.evidence.table import text_column
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.rounding import rounding_error
from sm_synth.readers.printed import readings
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.fields import Fields
from sm_synth.readers.printed.precision import is_not_log, is_test_df, log_rounding, ratios_in
from sm_synth.readers.printed.readings import Numbers
from sm_synth.text.cells import no_texts

_FEW_DF = 4
_TEST_DF = "df is taken as a test's, and not as that of t."
#: Whatever `read_measure` can give. A row's code is its position here.
_MEASURES = [StatedMeasure(kind, ratio) for kind in (None, *Measure) for ratio in (False, True)]


def measure_codes(fields: Fields, regression: Index | None = None) -> Array:
    """Code the column ``measure``, which may be filled on a `regression`'s first row only."""
    written = pd.Series(text_column(fields.others, "measure", len(fields)))
    if regression is not None:
        written = written.groupby(regression).ffill()
    codes, texts = pd.factorize(written)
    named = [
        _MEASURES.index(stated) if (stated := read_measure(text)) else np.nan for text in texts
    ]
    return np.array([*named, np.nan])[codes]


def _prefer_robust(numbers: Numbers) -> Numbers:
    robust = numbers["robust_se"]
    preferred = {**numbers, "se": np.where(np.isnan(robust), numbers.get("se", np.nan), robust)}
    if "var" in numbers:
        preferred["var"] = np.where(np.isnan(robust), numbers["var"], np.nan)
    return readings.without(["robust_se"], preferred)


def _finer_than_ratio(numbers: Numbers) -> Numbers:
    """Use ``B`` or ``beta`` beside ``OR`` only where the ratio is absent, or too coarse."""
    coef, ratio = numbers["coef"], ratios_in(numbers)
    theirs = log_rounding(ratio)
    finer = (rounding_error(coef) < theirs / 2) & (theirs > numbers.get("se", np.nan) / 4)
    return {
        **numbers,
        "coef": np.where(np.isnan(ratio) | finer & ~is_not_log(coef, ratio), coef, np.nan),
    }


def _of_tests(numbers: Numbers) -> Mask:
    """Mark the df of a Wald test, which SPSS and SAS print beside each coefficient."""
    df = numbers["df"]
    tests = is_test_df(df, numbers.get("sample_size", np.nan))
    return tests | ~np.isnan(df + numbers.get("wald", np.nan))


def _without_tests_df(numbers: Numbers) -> Numbers:
    return {**numbers, "df": np.where(_of_tests(numbers), np.nan, numbers["df"])}


def _of_kind(code: int, kind: str, numbers: Numbers) -> Numbers:
    """Give the rows of a column such as ``OR`` the kind of ratio that their measure names."""
    numbers = dict(numbers)
    for other in {"ratio", *RATIO_COLUMNS} & numbers.keys() - {kind}:
        ours = numbers.get(kind, np.nan)
        moved = (numbers["measure"] == code) & ~np.isnan(numbers[other]) & np.isnan(ours)
        numbers[kind] = np.where(moved, numbers[other], ours)
        numbers[other] = np.where(moved, np.nan, numbers[other])
    return numbers


def _to_ratios(code: int, kind: str, numbers: Numbers) -> Numbers:
    return readings.as_ratios(numbers, numbers["measure"] == code, kind)


_FEWEST_RATIOS = 5


class Scales:
    """A table's figures, each under the role that says what it is.

    Parameters
    ----------
    numbers, fields, log
        The figures as they were read, their columns, and where notes and doubts go.
    regression, slopes : ndarray, (n,)
        Each row's regression, and whether it is no intercept.
    slips : float
        The share of rows that may contradict a reading, as some do in a program's long output.

    Attributes
    ----------
    numbers : dict of ndarray
    robust : ndarray of bool
        The rows whose standard error is a robust one.
    measure : ndarray
        The `Measure` of each estimate that was not printed as a ratio, where a name gives it.
    assumed : list of Note
        The notes on readings that the headers alone would not give.
    undecided : bool
        Whether no one reading agrees in every row.
    """

    def __init__(
        self,
        numbers: Numbers,
        fields: CoefficientFields,
        log: RowLog,
        regression: Index,
        slopes: Mask,
        slips: float = 0,
    ) -> None:
        self.numbers = dict(numbers)
        self.fields, self.log = fields, log
        self._regression, self._slopes, self._slips = regression, slopes, slips
        self.absent = np.full(len(fields), np.nan)
        self.robust: Mask = ~np.isnan(self["robust_se"])
        self.measure = no_texts(len(fields))
        self.title = fields.titles.get("coef", "")
        self.neutral = fields.neutral_estimate
        self.assumed: list[Note] = []
        self._steps: list[Callable[[Numbers], Numbers]] = []
        self._doubted = False
        with np.errstate(all="ignore"):
            self._robust()
            self._beside_ratios()
            self._wald_df()
            self._by_measure()
            self._point_estimates()
            self._by_redundancy()

    def __getitem__(self, role: str) -> Array:
        return self.numbers.get(role, self.absent)

    def _take(self, step: Callable[[Numbers], Numbers]) -> None:
        self._steps.append(step)
        self.numbers = step(self.numbers)

    @property
    def changes_figures(self) -> bool:
        """Whether `apply` does anything."""
        return bool(self._steps)

    def _doubt(self, statement: str, *, code: str, advice: str = "") -> None:
        self.log.doubts.append(Caution(statement, code=code, advice=advice))

    @property
    def _say_which(self) -> str:
        return f"Say which with columns={{{self.title!r}: 'or'}}, or 'rr', 'hr' or 'coef'."

    def _assume(self, statement: str) -> None:
        note = Note(statement, code="scale-inferred")
        self.log.notes.append(note)
        self.assumed.append(note)

    def apply(self, numbers: Numbers) -> Numbers:
        """Read other rows' figures, and their `measure_codes`, as these were read."""
        with np.errstate(all="ignore"):
            for step in self._steps:
                numbers = step(numbers)
        return numbers

    def _robust(self) -> None:
        if "robust_se" in self.numbers:
            if (np.abs(np.fmax(self["se"], self["var"] ** 0.5) - self["robust_se"]) > 0).any():
                self.log.notes.append(
                    Note(
                        "The robust standard errors are used in place of se.", code="robust-se-used"
                    )
                )
            self._take(_prefer_robust)

    def _beside_ratios(self) -> None:
        if not self.fields.spare_estimate:
            return
        coef, ratio = self["coef"], ratios_in(self.numbers)
        for row in np.flatnonzero(is_not_log(coef, ratio))[:1]:
            self.log.doubt(
                row,
                f"{self.title!r} is {coef[row]:g}, which is not the log of the ratio "
                f"{ratio[row]:g}. The ratio is used.",
                code="not-log-of-ratio",
            )
        self._take(_finer_than_ratio)

    def _wald_df(self) -> None:
        if "df" not in self.numbers:
            return
        largest = pd.Series(self["n"]).groupby(self._regression).transform("max")
        self.numbers["sample_size"] = largest.to_numpy()
        if (tests := _of_tests(self.numbers)).any():
            self._take(_without_tests_df)
            self.log.notes.append(
                Note(f"In {counted(tests.sum(), 'row')} {_TEST_DF}", code="df-of-test")
            )
            self.assumed.append(Note(_TEST_DF, code="df-of-test"))

    def _by_measure(self) -> None:
        """Move each estimate that the column ``measure`` calls a ratio."""
        if stated := read_measure(headers.before_brackets(self.title)):
            self.measure[~np.isnan(self["coef"])] = stated.measure
        if not carried("measure", self.fields.others):
            return
        self.numbers["measure"] = codes = measure_codes(self.fields, self._regression)
        if np.isnan(codes).all():
            return
        written = text_column(self.fields.others, "measure", len(codes))
        printed = ~np.isnan(ratios_in(self.numbers))
        open_rows = ~printed & ~np.isnan(self["coef"])
        for row in np.flatnonzero(open_rows & np.isnan(codes) & self.neutral)[:1]:
            self.log.doubt(
                row,
                f"its measure is none of {SHORT_NAMES} and beta, and so does not say whether the "
                "estimate is a ratio.",
                code="measure-unknown",
            )
        for code in np.unique(codes[~np.isnan(codes)]).astype(int).tolist():
            measure, exponentiated = _MEASURES[code]
            rows = codes == code
            text = written[rows.argmax()]
            if measure is not None:
                self.measure[rows & open_rows] = measure
            if measure is None or not measure.is_ratio:
                for row in np.flatnonzero(rows & printed & np.isnan(self["coef"]))[:1]:
                    self.log.doubt(
                        row,
                        f"its measure is {text!r}, but its estimate stands under a ratio's header, "
                        "and is taken as a ratio.",
                        code="measure-against-header",
                    )
                continue
            self._take(partial(_of_kind, code, measure.value))
            rows &= open_rows
            if exponentiated and rows.any() and self._are_ratios(rows, text):
                self._take(partial(_to_ratios, code, measure.value))

    def _are_ratios(self, rows: Mask, text: str) -> bool:
        """Say whether estimates whose measure is a ratio are still to be logged."""
        figures = {role: values[rows] for role, values in self.numbers.items()}
        logs = (
            f"The estimates under {self.title!r} whose measure is {text!r} are taken as logarithms"
        )
        if (figures["coef"] <= 0).any() or (self["ci_lower"][rows] < 0).any():
            if self.neutral:
                self._doubt(f"{logs}, since some figures are not above zero.", code="taken-as-logs")
            return False
        as_logs, as_ratios = readings.fits(figures), readings.fits(readings.as_ratios(figures))
        if as_logs and not as_ratios:
            self._assume(f"{logs}, since only then do their figures agree.")
            return False
        if self.neutral or (as_ratios and not as_logs):
            return True
        self._doubted = True
        advice = f"If they are ratios, pass columns={{{self.title!r}: 'estimate'}}."
        self._doubt(f"{logs}.", code="taken-as-logs", advice=advice)
        return False

    def _point_estimates(self) -> None:
        """Read SAS's table of ratios, whose headers do not say what they are."""
        limits = self.fields.titles.get("ci_lower", "").lower()
        if (
            bare(self.title) == "pointestimate"
            and "wald" in limits
            and not (self["ci_lower"] <= 0).any()
        ):
            self._take(readings.as_ratios)
            self._assume(f"{self.title!r} is read as a ratio, as SAS prints it.")

    def _by_redundancy(self) -> None:
        ratio = ratios_in(self.numbers)
        usable = ~self.log.faulty & ~(np.isnan(self["coef"]) & np.isnan(ratio))
        changes = readings.decide(self.numbers, usable, self._slips)
        if changes is None and (roles := readings.contradicted(self.numbers, usable, self._slips)):
            self._take(partial(readings.without, roles))
            titles = listing(map(self.fields.titles.get, roles))
            self.log.notes.append(
                Note(
                    f"The figures under {titles} are not used, since the others agree with each "
                    "other and not with them.",
                    code="figures-contradicted",
                )
            )
            changes = readings.decide(self.numbers, usable, self._slips)
        self.undecided = changes is None
        changes = changes or ()
        checked = readings.routes(self.numbers) > 1
        if readings.RATIOS in changes and not checked:
            # Symmetry is all that speaks for it, and an interval from a bootstrap has none.
            if self.neutral:
                self._doubt(
                    "Are these ratios? The intervals are symmetric only on the log scale, so the "
                    f"estimates under {self.title!r} are taken as ratios.",
                    code="taken-as-ratios",
                    advice=self._say_which,
                )
            else:
                changes = ()
        elif changes:
            reading = " and ".join(change.note for change in changes)
            statement = f"The figures agree only if {reading}. They are read so."
            if readings.RATIOS in changes and not self.neutral:
                self._doubt(statement, code="taken-as-ratios")
            else:
                self._assume(statement)
        if readings.RATIO_SE not in changes:
            self._doubt_stata(usable & ~np.isnan(ratio + self["se"]) & np.isnan(self["coef"]))
        for change in changes:
            self._take(change.apply)
        self._doubt_ratios(usable & np.isnan(ratios_in(self.numbers)))
        self._doubt_df(usable)

    def _doubt_stata(self, rows: Mask) -> None:
        title = self.fields.titles.get("se") or self.fields.titles.get("robust_se", "")
        sheet = self.fields.sheet
        by_esttab = (
            title not in sheet.chosen and "exponentiated" in " ".join(sheet.captions).lower()
        )
        if not rows.any() or not (bare(title).endswith("stderr") or by_esttab):
            return
        figures = {role: values[rows] for role, values in self.numbers.items()}
        if readings.fits(figures) and not readings.fits(readings.RATIO_SE.apply(figures)):
            return
        advice = (
            "Stata prints that of the ratio itself: for its output, pass "
            f"columns={{{title!r}: 'ratio_se'}}."
        )
        if others := [name for name in self.fields.others if not headers.meaningful(name)]:
            advice += f" If {listing(others)} is its z or a limit, name that instead."
        statement = f"{title!r} is taken as the standard error of the log ratio."
        self._doubt(statement, code="se-of-log-assumed", advice=advice)

    def _doubt_ratios(self, rows: Mask) -> None:
        """Warn of coefficients that all lie about 1."""
        chosen = self.title in self.fields.sheet.chosen
        rows = rows & self._slopes
        if self._doubted or (chosen and not self.neutral):
            return
        if self._far_from_zero(rows) or (not chosen and self._unchecked_about_one(rows)):
            self._doubt(
                f"The estimates under {self.title!r} look like ratios: all lie near 1, and far "
                "from 0. They are taken as coefficients.",
                code="look-like-ratios",
                advice=self._say_which,
            )

    def _unchecked_about_one(self, rows: Mask) -> bool:
        """Judge by their size alone those with only an unsigned test, which cannot check them."""
        rows = rows & np.isfinite(self["coef"])
        coef = self["coef"][rows]
        precision = self.numbers.keys() & set(PRECISION)
        if not precision or precision - {"p", "wald"}:
            return False
        # One exposure's coefficients may all lie there, but those of many outcomes do not.
        if self.fields.schema is not OUTCOMES or len(coef) < _FEWEST_RATIOS:
            return False
        return bool(coef.min() > 0 and 2 / 3 < np.median(coef) < 3 / 2)

    def _far_from_zero(self, rows: Mask) -> bool:
        """Say whether they are many more standard errors from 0 than from 1."""
        from_interval = np.isnan(self["se"]) & ~np.isnan(self["ci_lower"])
        se = np.where(from_interval, (self["ci_upper"] - self["ci_lower"]) / 3.92, self["se"])
        rows = rows & (se > 0) & np.isnan(self["t"]) & np.isnan(self["z"])
        rows &= True if self.neutral else from_interval
        coef = self["coef"][rows]
        if not rows.any() or (coef <= 0).any():
            return False
        figures = {
            role: values[rows][: readings.ROWS_TRIED] for role, values in self.numbers.items()
        }
        logged = readings.as_ratios(figures)
        for strict in (True, False):
            if readings.fits(figures, strict=strict) and not readings.fits(logged, strict=strict):
                return False
        from_zero = np.median(coef / se[rows])
        from_one = np.median(np.abs(coef - 1) / se[rows])
        return bool(from_zero > (8 if self.neutral else 20) and from_one < from_zero / 3)

    def _doubt_df(self, usable: Mask) -> None:
        """Warn where a few df, which may be a test's, set a standard error that nothing checks."""
        if "df" not in self.numbers:
            return
        few = self["df"] < np.where(np.isnan(ratios_in(self.numbers)), _FEW_DF, 10)
        stated = ~np.isnan([self[role] for role in ("se", "var", "cov", "ratio_se", "t")])
        if len(rows := np.flatnonzero(usable & few & ~stated.any(axis=0))):
            sizes = listing(f"{df:g}" for df in np.unique(self["df"][rows]))
            self.log.doubt(
                rows[0],
                f"a df of {sizes} is taken as that of t, which makes the standard error much "
                "smaller.",
                code="few-df",
                advice="If it is a test's, remove the column.",
            )
