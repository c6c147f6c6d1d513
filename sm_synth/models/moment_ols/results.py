"""The results of MomentOLS."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference
from sm_synth.base.model import SynthModel
from sm_synth.base.results import SynthResults
from sm_synth.design.words import Words
from sm_synth.models.moment_ols.estimate import sums_of_squares
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.summary import Section
from sm_synth.report.works import Work
from sm_synth.terms.term import INTERCEPT
from sm_synth.text.tables import number


class MomentOLSResults(SynthResults):
    """A fitted `MomentOLS`.

    Attributes
    ----------
    params : Series
    nobs, df_resid, df_model : float
    rsquared, rsquared_adj, ssr, scale : float
        As in OLS. `scale` is the residual mean square.
    llf, aic, bic : float
        As in OLS; NaN on pooled correlations.
    notes : list of str
    """

    _kind = "MomentOLS"
    _title = "Least squares from summary statistics"

    def __init__(
        self, model: SynthModel, inference: Inference, corr: Array, notes: list[Note]
    ) -> None:
        self._problem = problem = model._problem
        n = problem.nobs
        size = len(corr) - 1 + problem.centred
        super().__init__(model, inference, nobs=n, df_resid=n - size, converged=True, notes=notes)
        self._corr = corr
        self._predictors = [name for name in model.exog_names if name != INTERCEPT]
        products, unit = sums_of_squares(problem, corr)
        explained = products[0, 1:] @ np.linalg.solve(products[1:, 1:], products[1:, 0])
        self.rsquared = float(explained / products[0, 0])
        self.rsquared_adj = 1 - (1 - self.rsquared) * (n - problem.centred) / self.df_resid
        self.ssr = float((products[0, 0] - explained) * unit[0] ** 2)
        self.scale = self.mse_resid = self.ssr / self.df_resid
        self.llf = -n / 2 * (float(np.log(2 * np.pi * self.ssr / n)) + 1)
        if problem.corr_cov is not None:
            self.llf = np.nan
        self.aic, self.bic = (-2 * self.llf + size * cost for cost in (2, float(np.log(n))))

    @property
    def fvalue(self) -> float:
        """The F statistic that every slope is zero."""
        return self.qb_slopes.statistic / self.qb_slopes.df

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(self.f_test(np.eye(len(self._names))[self.model._slopes]).pvalue)

    @property
    def standardized_params(self) -> pd.Series[float]:
        """The slopes in standard deviations of the outcome, per one of each predictor."""
        sd = self._problem.sd
        slopes = self._inference.params[self.model._slopes]
        return pd.Series(slopes if sd is None else slopes * sd[1:] / sd[0], self._predictors)

    @property
    def vif(self) -> pd.Series[float]:
        """Each predictor's variance inflation factor."""
        return pd.Series(np.linalg.inv(self._corr[1:, 1:]).diagonal().copy(), self._predictors)

    @property
    def partial_corr(self) -> pd.Series[float]:
        """Each predictor's correlation with the outcome, given the other predictors."""
        inverse = np.linalg.inv(self._corr)
        partial = -inverse[0, 1:] / np.sqrt(inverse[0, 0] * inverse.diagonal()[1:])
        return pd.Series(partial, self._predictors)

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        return {"obs": (variance + self.scale, df)}

    def _words(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Words:
        words = super()._words(labels, units)
        # A standardised coefficient is not per unit of its variable.
        return super()._words(labels) if self._problem.sd is None else words

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        known = {"means": problem.mean, "standard deviations": problem.sd}
        given = [name for name, values in known.items() if values is not None]
        given.append("correlations" if problem.corr_cov is None else "pooled correlations")
        yield Sentence(
            f"We computed the least-squares regression of {words.outcome} on "
            f"{joined(words.terms(self._names))} "
            f"from the {joined(given)} of {self.nobs:,.0f} observations",
            Work.BAGOS_2015,
            ".",
        )
        if problem.sd is None:
            yield Sentence("The coefficients are standardised.")
        if problem.corr_cov is None:
            yield Sentence("Standard errors are classical, and assume errors of constant variance.")
        else:
            yield Sentence(
                "Standard errors carry the uncertainty of the pooling, by the delta method."
            )

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Covariance Type:", self.cov_type),
            ("No. Observations:", f"{self.nobs:.0f}"),
            ("R-squared:", f"{self.rsquared:.3f}"),
        ]
        if self._problem.corr_cov is not None:
            return facts
        return [
            *facts,
            ("Adj. R-squared:", f"{self.rsquared_adj:.3f}"),
            ("Df Residuals:", f"{self.df_resid:.0f}"),
            ("F-statistic:", f"{self.fvalue:.3f}"),
            ("Residual Variance:", number(self.scale)),
            ("Log-Likelihood:", f"{self.llf:.3f}"),
            ("AIC:", f"{self.aic:.3f}"),
            ("BIC:", f"{self.bic:.3f}"),
        ]

    def _sections(self) -> list[Section]:
        columns = {"standardised": self.standardized_params, "partial corr": self.partial_corr}
        frame = pd.DataFrame({**columns, "VIF": self.vif})
        return [*super()._sections(), Section("Predictors", frame, ["%.3f", "%.3f", "%.2f"])]
