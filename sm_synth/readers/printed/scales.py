"""The scale of each printed figure: from the headers, the column ``measure``, and redundancy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.errors import counted, listing
from sm_synth.evidence import columns as headers
from sm_synth.evidence.links import measure_named
from sm_synth.evidence.row_log import RowLog
from sm_synth.evidence.table import text_column
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.rounding import rounding_error
from sm_synth.readers.printed import readings
from sm_synth.readers.printed.coefficient_fields import CoefficientFields
from sm_synth.readers.printed.precision import is_test_df, ratios_in
from sm_synth.readers.printed.readings import Numbers
from sm_synth.terms.spelling import find
from sm_synth.text.cells import no_texts

_FEW_DF = 4


class Scales:
    """A table's figures, each under the role that says what it is.

    Parameters
    ----------
    numbers, fields, log
        The figures as they were read, their columns, and where notes and doubts go.
    regression, slopes : ndarray, (n,)
        Each row's regression, and whether it is no intercept.

    Attributes
    ----------
    numbers : dict of ndarray
    robust : ndarray of bool
        The rows whose standard error is a robust one.
    measure : ndarray
        The kind of ratio that an estimate is the logarithm of, where only a name says so.
    """

    def __init__(
        self,
        numbers: Numbers,
        fields: CoefficientFields,
        log: RowLog,
        regression: Index,
        slopes: Mask,
    ) -> None:
        self.numbers, self.fields, self.log = dict(numbers), fields, log
        self._regression, self._slopes = regression, slopes
        self.absent = np.full(len(fields), np.nan)
        self.robust: Mask = np.zeros(len(fields), dtype=bool)
        self.measure = no_texts(len(fields))
        self.title = fields.titles.get("coef", "")
        self.neutral = fields.neutral_estimate
        self._doubted = False
        with np.errstate(all="ignore"):
            self._prefer_robust()
            self._beside_ratios()
            self._wald_df()
            self._by_measure()
            self._point_estimates()
            self._by_redundancy()

    def __getitem__(self, role: str) -> Array:
        return self.numbers.get(role, self.absent)

    def _prefer_robust(self) -> None:
        if "robust_se" in self.numbers:
            robust = self.numbers.pop("robust_se")
            self.robust = ~np.isnan(robust)
            if (self.robust & (np.abs(self["se"] - robust) > 0)).any():
                self.log.notes.append("The robust standard errors are used in place of se.")
            self.numbers["se"] = np.where(self.robust, robust, self["se"])

    def _beside_ratios(self) -> None:
        """Use ``B`` or ``beta`` beside ``OR`` only where the ratio is absent, or too coarse."""
        if not self.fields.spare_estimate:
            return
        coef, ratio = self["coef"], ratios_in(self.numbers)
        ours, theirs = rounding_error(coef), -np.log1p(-rounding_error(ratio) / ratio)
        clash = np.abs(coef - np.log(ratio)) > 1.001 * (ours + theirs) + 1e-9
        for row in np.flatnonzero(clash)[:1]:
            self.log.doubts.append(
                f"{self.log.where(row)}: {self.title!r} is {coef[row]:g}, which is not the log "
                f"of the ratio {ratio[row]:g}. The ratio is used."
            )
        finer = ~clash & (ours < theirs / 2) & (theirs > self["se"] / 4)
        self.numbers["coef"] = np.where(np.isnan(ratio) | finer, coef, np.nan)

    def _wald_df(self) -> None:
        """Leave out the df of a Wald test, which SPSS and SAS print beside each coefficient."""
        if "df" not in self.numbers:
            return
        df, n = self["df"], pd.Series(self["n"]).groupby(self._regression).transform("max")
        tests = is_test_df(df, n.to_numpy()) | ~np.isnan(df + self["wald"])
        if tests.any():
            self.numbers["df"] = np.where(tests, np.nan, df)
            self.log.notes.append(
                f"In {counted(tests.sum(), 'row')} df is taken as a test's, and not as that of t."
            )

    def _by_measure(self) -> None:
        """Move each estimate that the column ``measure`` calls a ratio."""
        if named := measure_named(self.title):
            self.measure[~np.isnan(self["coef"])] = named[0]
        if not find("measure", self.fields.others):
            return
        cells = text_column(self.fields.others, "measure", len(self.absent))
        kinds = {text: measure_named(text) for text in set(cells.tolist()) if text}
        if not any(kinds.values()):
            return
        # A measure is often written on the first row of its regression only.
        cells = pd.Series(cells).groupby(self._regression).ffill().to_numpy(dtype=object)
        printed = ratios_in(self.numbers)
        open_rows = np.isnan(printed) & ~np.isnan(self["coef"])
        if self.neutral and len(
            unnamed := np.flatnonzero(open_rows & ~np.isin(cells, [*filter(kinds.get, kinds)]))
        ):
            self.log.doubts.append(
                f"{self.log.where(unnamed[0])}: its measure is none of OR, RR, HR, IRR and beta, "
                "and so does not say whether the estimate is a ratio."
            )
        for text, named in kinds.items():
            if named is None:
                continue
            rows, (kind, logged) = cells == text, named
            self._rename_ratios(rows & ~np.isnan(printed), text, kind)
            if kind and (rows := rows & open_rows).any():
                self.measure[rows] = kind
                if not logged and self._are_ratios(rows, text):
                    self.numbers = readings.as_ratios(self.numbers, rows, kind)

    def _rename_ratios(self, rows: Mask, text: str, kind: str | None) -> None:
        """Give the rows of a column such as ``OR`` the kind of ratio that their measure names."""
        if kind is None:
            for row in np.flatnonzero(rows & np.isnan(self["coef"]))[:1]:
                self.log.doubts.append(
                    f"{self.log.where(row)}: its measure is {text!r}, but its estimate stands "
                    "under a ratio's header, and is taken as a ratio."
                )
            return
        for other in {"ratio", *headers.RATIOS} & self.numbers.keys() - {kind}:
            moved = rows & ~np.isnan(self[other]) & np.isnan(self[kind])
            self.numbers[kind] = np.where(moved, self[other], self[kind])
            self.numbers[other] = np.where(moved, np.nan, self[other])

    def _are_ratios(self, rows: Mask, text: str) -> bool:
        """Say whether estimates whose measure is a ratio are still to be logged."""
        own = {role: values[rows] for role, values in self.numbers.items()}
        logs = (
            f"The estimates under {self.title!r} whose measure is {text!r} are taken as logarithms"
        )
        if (own["coef"] <= 0).any() or (self["ci_lower"][rows] < 0).any():
            if self.neutral:
                self.log.doubts.append(f"{logs}, since some figures are not above zero.")
            return False
        as_logs, as_ratios = readings.fits(own), readings.fits(readings.as_ratios(own))
        if as_logs and not as_ratios:
            self.log.notes.append(f"{logs}, since only then do their figures agree.")
            return False
        if self.neutral or (as_ratios and not as_logs):
            return True
        self._doubted = True
        self.log.doubts.append(
            f"{logs}. If they are ratios, pass columns={{{self.title!r}: 'estimate'}}."
        )
        return False

    def _point_estimates(self) -> None:
        """Read SAS's table of ratios, whose headers do not say what they are."""
        limits = self.fields.titles.get("ci_lower", "").lower()
        if (
            headers.bare(self.title) == "pointestimate"
            and "wald" in limits
            and not (self["ci_lower"] <= 0).any()
        ):
            self.numbers = readings.as_ratios(self.numbers)
            self.log.notes.append(f"{self.title!r} is read as a ratio, as SAS prints it.")

    def _by_redundancy(self) -> None:
        log, ratio = self.log, ratios_in(self.numbers)
        usable = ~log.faulty & ~(np.isnan(self["coef"]) & np.isnan(ratio))
        changes = readings.decide(self.numbers, usable)
        checked = readings.routes(self.numbers) > 1
        if readings.RATIOS in changes and not checked:
            # Symmetry is all that speaks for it, and an interval from a bootstrap has none.
            if self.neutral:
                log.doubts.append(
                    f"Are these ratios? The intervals are symmetric only on the log scale, so the "
                    f"estimates under {self.title!r} are taken as ratios. Say which with "
                    f"columns={{{self.title!r}: 'or'}}, or 'rr', 'hr' or 'coef'."
                )
            else:
                changes = ()
        elif changes:
            note = f"The figures agree only if {' and '.join(c.note for c in changes)}."
            against_header = readings.RATIOS in changes and not self.neutral
            (log.doubts if against_header else log.notes).append(f"{note} They are read so.")
        if readings.RATIO_SE not in changes:
            self._doubt_stata(usable & ~np.isnan(ratio + self["se"]) & np.isnan(self["coef"]))
        self.numbers = readings.applied(self.numbers, changes)
        self._doubt_ratios(usable & np.isnan(ratios_in(self.numbers)))
        self._doubt_df(usable)

    def _doubt_stata(self, rows: Mask) -> None:
        title = self.fields.titles.get("se") or self.fields.titles.get("robust_se", "")
        if rows.any() and headers.bare(title).endswith("stderr"):
            own = {role: values[rows] for role, values in self.numbers.items()}
            if not readings.fits(own) or readings.fits(readings.RATIO_SE.apply(own)):
                self.log.doubts.append(
                    f"{title!r} is taken as the standard error of the log ratio. Stata prints that "
                    f"of the ratio itself: for its output, pass columns={{{title!r}: 'ratio_se'}}."
                )

    def _doubt_ratios(self, rows: Mask) -> None:
        """Warn of coefficients that are all far from 0 and near 1."""
        from_interval = np.isnan(self["se"]) & ~np.isnan(self["ci_lower"])
        said = self._doubted or (self.title in self.fields.sheet.chosen and not self.neutral)
        if said or not (self.neutral or from_interval.any()):
            return
        se = np.where(from_interval, (self["ci_upper"] - self["ci_lower"]) / 3.92, self["se"])
        rows = rows & self._slopes & (se > 0) & np.isnan(self["t"])
        rows &= np.isnan(self["z"]) & (True if self.neutral else from_interval)
        coef, se = self["coef"][rows], se[rows]
        if not rows.any() or (coef <= 0).any():
            return
        own = {role: values[rows][: readings.ROWS_TRIED] for role, values in self.numbers.items()}
        logged = readings.as_ratios(own)
        for strict in (True, False):
            if readings.fits(own, strict=strict) and not readings.fits(logged, strict=strict):
                return
        from_zero, from_one = np.median(coef / se), np.median(np.abs(coef - 1) / se)
        if from_zero > (8 if self.neutral else 20) and from_one < from_zero / 3:
            self.log.doubts.append(
                f"The estimates under {self.title!r} look like ratios: all lie near 1, and far "
                f"from 0. They are taken as coefficients. Say which with "
                f"columns={{{self.title!r}: 'or'}}, or 'rr', 'hr' or 'coef'."
            )

    def _doubt_df(self, usable: Mask) -> None:
        """Warn where a few df, which may be a test's, set a standard error that nothing checks."""
        if "df" not in self.numbers:
            return
        few = self["df"] < np.where(np.isnan(ratios_in(self.numbers)), _FEW_DF, 10)
        stated = ~np.isnan([self[role] for role in ("se", "var", "cov", "ratio_se", "t")])
        if len(rows := np.flatnonzero(usable & few & ~stated.any(axis=0))):
            sizes = listing(f"{df:g}" for df in np.unique(self["df"][rows]))
            self.log.doubts.append(
                f"{self.log.where(rows[0])}: a df of {sizes} is taken as that of t, which makes "
                "the standard error much smaller. If it is a test's, remove the column."
            )
