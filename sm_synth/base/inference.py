"""Tests and intervals for linear functions of the parameters.

statsmodels' own Wald test takes a pseudo-inverse of the raw covariance, which drops a
slope of 1e-6 that stands beside an intercept of 1e4, and it knows only one number of
degrees of freedom. So the statistics are computed here, and returned in its classes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from sm_synth.errors import InputError, significance
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import SINGULAR, Array, correlation, dependent_columns
from sm_synth.numerics.mixed.robust import CR2
from sm_synth.text.estimates import p_text


@dataclass(frozen=True)
class QTest:
    """A quadratic-form test, such as QE or QB.

    Attributes
    ----------
    statistic : float
        On the chi-squared scale. NaN if there is nothing to test.
    df : int
    pvalue : float
    df_denom : float or None
        If not None, `pvalue` comes from an F distribution with this denominator.
    """

    statistic: float
    df: int
    pvalue: float
    df_denom: float | None = None

    @classmethod
    def chi2(cls, statistic: float, df: int) -> QTest:
        """Refer `statistic` to the chi-squared distribution."""
        return (
            cls(statistic, df, float(special.chdtrc(df, statistic))) if df else cls(0.0, 0, np.nan)
        )

    def _in_words(self) -> str:
        by_f = "" if self.df_denom is None else f" (by F, on {self.df_denom:.1f} denominator df)"
        return f"Q = {self.statistic:.2f} on {self.df} df, {p_text(self.pvalue)}{by_f}"

    def __str__(self) -> str:
        denominator = "" if self.df_denom is None else f", df_denom={self.df_denom:.4g}"
        return f"Q={self.statistic:.6g}, df={self.df}{denominator}, p={self.pvalue:.3g}"


class ChiSquaredTest(ContrastResults):  # type: ignore[misc]
    """A Wald test. statsmodels keeps its degrees of freedom in ``df_denom``, and prints that."""

    def summary(self, xname: Any = None, alpha: float = 0.05, title: Any = None) -> str:
        """Return the test as a line of text."""
        return str(super().summary(xname, alpha, title)).replace("df_denom=", "df=")


def critical_value(alpha: float, df: Array | float) -> Array:
    """Return the two-sided quantile of t, or of the normal where `df` is infinite."""
    tail = significance(alpha) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


@dataclass(frozen=True)
class Inference:
    """Estimates, their covariance, and the distribution that goes with them.

    Attributes
    ----------
    params : ndarray, (p,)
    cov : ndarray, (p, p)
    cov_type : str
    use_t : bool
    df : float
        Of t and F, unless `cr2` gives each hypothesis its own.
    cr2 : CR2 or None
    """

    params: Array
    cov: Array
    cov_type: str
    use_t: bool
    df: float
    cr2: CR2 | None = None

    def variance(self, contrasts: Array) -> Array:
        """Return the variance of each row of ``contrasts @ params``."""
        return np.maximum(((contrasts @ self.cov) * contrasts).sum(axis=1), 0.0)

    def row_df(self, contrasts: Array, use_t: bool | None = None) -> Array:
        """Return each row's degrees of freedom: infinite for the normal distribution."""
        if not (self.use_t if use_t is None else use_t):
            return np.full(len(contrasts), np.inf)
        if self.cr2 is None:
            return np.full(len(contrasts), self.df if self.df > 0 else np.nan)
        return self.cr2.satterthwaite_df(contrasts)

    def t_test(self, contrasts: Array, values: Array, use_t: bool | None = None) -> ContrastResults:
        """Test each row of ``contrasts @ params = values`` on its own."""
        effect = contrasts @ self.params
        sd = np.sqrt(self.variance(contrasts))
        with np.errstate(divide="ignore", invalid="ignore"):
            t = (effect - values) / sd
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
        df = self.row_df(contrasts, True)
        own_df = self.cr2 is not None and len(t) > 1
        return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df if own_df else df[0])

    def q_test(self, contrasts: Array, values: Array, use_f: bool | None = None) -> QTest:
        """Test independent rows jointly. The statistic is NaN if their covariance is singular."""
        r = len(contrasts)
        cov = contrasts @ self.cov @ contrasts.T
        size, axes = np.linalg.eigh(correlation(cov))
        statistic = np.nan
        if r and size[0] > SINGULAR:
            z = (contrasts @ self.params - values) / np.sqrt(cov.diagonal())
            statistic = float(((z @ axes) ** 2 / size).sum())
        if not r or not (self.use_t if use_f is None else use_f):
            return QTest(statistic, r, float(special.chdtrc(r, statistic)))
        df_denom = self.df if self.cr2 is None else self.cr2.hotelling_df(contrasts) - r + 1
        if df_denom <= 0:
            return QTest(statistic, r, np.nan, np.nan)
        pvalue = special.fdtrc(r, min(df_denom, 1e10), self._f(statistic, r, df_denom))
        return QTest(statistic, r, float(pvalue), df_denom)

    def _f(self, statistic: float, r: int, df_denom: float) -> float:
        """Put a quadratic form on the F scale, which under CR2 is Hotelling's."""
        return statistic / r / (1 if self.cr2 is None else 1 + (r - 1) / df_denom)

    def wald_test(
        self, contrasts: Array, values: Array, use_f: bool | None, scalar: bool
    ) -> ContrastResults:
        """Test ``contrasts @ params = values`` jointly."""
        contrasts, values = self._independent(contrasts, values)
        test = self.q_test(contrasts, values, use_f)
        if np.isnan(test.pvalue):
            cause = f"There are too few studies to test {test.df} constraints at once"
            warn(Caution(f"{cause}: p is NaN.", code="too-few-to-test"))
        value = test.statistic
        if test.df_denom is not None:
            value = self._f(value, test.df, test.df_denom)
        statistic = value if scalar else np.array([[value]])
        if test.df_denom is None:
            result = ChiSquaredTest(statistic=statistic, df_denom=test.df, distribution="chi2")
        else:
            result = ContrastResults(F=statistic, df_num=test.df, df_denom=test.df_denom)
        result.pvalue = np.float64(test.pvalue)
        return result

    def _independent(self, contrasts: Array, values: Array) -> tuple[Array, Array]:
        """Drop the constraints that the others imply."""
        scaled = contrasts * np.sqrt(np.maximum(self.cov.diagonal(), np.finfo(float).tiny))
        implied = dependent_columns(scaled.T)
        if not implied:
            return contrasts, values
        kept = np.setdiff1d(np.arange(len(contrasts)), implied)
        weights = np.linalg.lstsq(scaled[kept].T, scaled[implied].T, rcond=None)[0]
        tolerance = 1e-8 * (np.linalg.norm(scaled[implied], axis=1) + np.abs(values[implied]))
        if (np.abs(values[kept] @ weights - values[implied]) > tolerance).any():
            raise InputError("The constraints contradict each other.")
        statement = f"Only {len(kept)} of the {len(contrasts)} constraints are independent."
        warn(Caution(statement, code="constraints-dependent"))
        return contrasts[kept], values[kept]
