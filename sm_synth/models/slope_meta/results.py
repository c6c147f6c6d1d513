"""The results of SlopeMeta."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.results import SynthResults
from sm_synth.base.storage import Record
from sm_synth.base.summary import Section, tests_section
from sm_synth.base.tables import number
from sm_synth.design.names import INTERCEPT
from sm_synth.errors import warn
from sm_synth.models.slope_meta.estimate import (
    METHODS,
    Options,
    blocks_for,
    error_df,
    estimate,
    inference_for,
    pooled_mse,
)
from sm_synth.models.slope_meta.influence import leave_one_out
from sm_synth.models.slope_meta.notes import fit_notes
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.blocks import Blocks, gls
from sm_synth.numerics.linalg import Array, correlation

if TYPE_CHECKING:
    from sm_synth.models.slope_meta.model import SlopeMeta

_CORRELATIONS_SHOWN = 6


def _qe(blocks: Blocks) -> QTest:
    return QTest.chi2(gls(blocks).rss, blocks.df_resid)


class SlopeMetaResults(SynthResults):
    """A fitted `SlopeMeta`.

    Attributes
    ----------
    params : Series
    method, structure : str
    k_studies : int
    nobs : int
        The number of coefficients that were pooled.
    df_resid : int
        `nobs` less the number of parameters.
    llf : float
        The normal log-likelihood: restricted for ``reml`` and ``riley``, NaN for ``mm``.
    converged : bool
    notes : list of str
        Every assumption that was filled in, as printed under the summary.
    """

    _kind = "SlopeMeta"
    _title = "Meta-analysis of regression slopes"

    def __init__(
        self,
        model: SlopeMeta,
        inference: Inference,
        options: Options,
        *,
        omega: Array,
        effects: Array,
        llf: float,
        variance_parameters: int,
        converged: bool,
        notes: list[str],
    ) -> None:
        self._problem: Problem = model._problem
        blocks = self._problem.blocks
        super().__init__(
            model,
            inference,
            nobs=int(blocks.seen.sum()),
            df_resid=blocks.df_resid,
            converged=converged,
            notes=notes,
        )
        self._options, self._omega, self._effects = options, omega, effects
        self._variance_parameters = variance_parameters
        self.method, self.structure = options.method, options.structure
        self.k_studies = len(self._problem.studies)
        self.llf = llf

    @classmethod
    def _fit(cls, model: SlopeMeta, options: Options) -> SlopeMetaResults:
        problem = model._problem
        fitted = estimate(problem, options)
        inference, between = inference_for(problem, options, fitted), fitted.between
        return cls(
            model,
            inference,
            options,
            omega=between.omega,
            effects=between.fit.random_effects(between.omega),
            llf=np.nan if options.method == "mm" else -between.fit.deviance(options.restricted) / 2,
            variance_parameters=int(np.tril(fitted.free).sum()),
            converged=between.converged,
            notes=fit_notes(problem, options, fitted, inference),
        )

    @property
    def _size(self) -> int:
        return len(self.params) + self._variance_parameters

    @property
    def aic(self) -> float:
        """``-2 llf + 2 d``, where ``d`` counts coefficients and variance parameters."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """``-2 llf + d log(n)``, where ``n`` is `nobs`, or `df_resid` under REML."""
        n = self.df_resid if self._options.restricted else self.nobs
        return -2 * self.llf + self._size * float(np.log(n)) if n else np.nan

    @cached_property
    def qe(self) -> QTest:
        """The test of homogeneity: the weighted residual sum of squares of the fixed fit."""
        return _qe(blocks_for(self._problem, self.method))

    @cached_property
    def qe_slopes(self) -> QTest:
        """`qe` of a fit without the intercept rows."""
        return self._qe_of(np.array(self._problem.design.names) != INTERCEPT)

    def _qe_of(self, columns: np.ndarray) -> QTest:
        if not columns.any():
            return QTest.chi2(0.0, 0)
        params = columns[self._problem.parameters.column]
        part = self._problem.subset(np.ones(self.k_studies, dtype=bool), params)
        return _qe(blocks_for(part, self.method))

    @property
    def cov_re(self) -> pd.DataFrame:
        """The between-study covariance of the coefficients; zero in a fixed-effect fit."""
        names = self._problem.design.names
        return pd.DataFrame(self._omega, index=names, columns=names, copy=True)

    @property
    def i2(self) -> pd.Series[float]:
        """For each term, the share of its variation that lies between studies, from 0 to 1.

        This is ``(Q - df) / Q`` for the term's own Q, and NaN where ``df`` is 0.
        """
        names = self._problem.design.names
        tests = [self._qe_of(row) for row in np.eye(len(names), dtype=bool)]
        shares = [1 - t.df / max(t.statistic, t.df) if t.df else np.nan for t in tests]
        return pd.Series(shares, index=names, name="i2")

    @property
    def study_params(self) -> pd.DataFrame:
        """Each study's own coefficients, shrunk towards the model (the BLUPs).

        A term that a study lacks is predicted from the terms that it has.
        """
        problem, own = self._problem, self._problem.parameters
        belongs = own.column[:, None] == np.arange(len(self._omega))
        # A moderator that only unreported terms use may be unknown.
        values = own.values * self._inference.params
        means = np.where(np.isnan(values) @ belongs, np.nan, np.nan_to_num(values) @ belongs)
        index = pd.Index(problem.studies, name="study")
        return pd.DataFrame(means + self._effects, index=index, columns=problem.design.names)

    def _pooled_only(self, name: str) -> Problem:
        if self.method != "pooled_mse":
            raise AttributeError(f"{name} belongs to a fit with method='pooled_mse'.")
        return self._problem

    @property
    def scale(self) -> float:
        """The pooled residual mean square under ``pooled_mse``, and otherwise 1."""
        return pooled_mse(self._problem) if self.method == "pooled_mse" else 1.0

    @property
    def hartley_fmax(self) -> float:
        """Under ``pooled_mse``, the largest residual mean square over the smallest."""
        mse = self._pooled_only("hartley_fmax").mse
        return float(mse.max() / mse.min())

    @property
    def cochran_c(self) -> float:
        """Under ``pooled_mse``, the largest residual mean square over their sum."""
        mse = self._pooled_only("cochran_c").mse
        return float(mse.max() / mse.sum())

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        ignored = self.method == "wls" and problem.intercept == "pooled"
        guessed = problem.intercept == "uncorrelated" and self.method != "riley"
        slopes = np.nan_to_num(Z[:, np.array(problem.design.names) != INTERCEPT])
        if (ignored or guessed) and slopes.any():
            remedy = "method='fixed'" if ignored else "reference, or Moments as predictor_corr"
            warn(
                "The standard errors of these predictions are unreliable: the intercept is "
                f"assumed uncorrelated with the slopes, which it seldom is. Use {remedy}."
            )
        if self.method == "pooled_mse":
            return {"obs": (variance + self.scale, df)}
        if not self._options.random:
            return {}
        # The between-study variance is itself estimated: t on k - 2, as for one effect.
        spare = max(self.k_studies - np.bincount(problem.parameters.column).max() - 1, 1)
        between = np.maximum(((Z @ self._omega) * Z).sum(axis=1), 0.0)
        return {"study": (variance + between, np.minimum(df, spare))}

    def leave_one_out(self) -> pd.DataFrame:
        """Fit the model again without each study in turn.

        Returns
        -------
        DataFrame
            A row for each study left out: the parameters, ``qe``, and ``cooks_distance``,
            the squared shift of the parameters in the metric of their model-based
            covariance. A parameter that cannot be estimated without the study is NaN.
        """
        return leave_one_out(self._problem, self._options)

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Method:", METHODS[self.method])]
        if self._options.random:
            facts.append(("Structure:", self.structure))
        facts += [
            ("Covariance Type:", self.cov_type),
            ("Converged:", "Yes" if self.converged else "No"),
            ("No. Studies:", str(self.k_studies)),
            ("No. Coefficients:", str(self.nobs)),
            ("Df Residuals:", str(self.df_resid)),
        ]
        if self.method == "pooled_mse":
            return [
                *facts,
                ("Pooled MSE:", number(self.scale)),
                ("Df of Pooled MSE:", f"{error_df(self._problem).sum():.0f}"),
                ("Hartley's Fmax:", number(self.hartley_fmax)),
                ("Cochran's C:", number(self.cochran_c)),
            ]
        if self.method == "mm":
            return facts
        likelihood = "REML Log-Likelihood:" if self._options.restricted else "Log-Likelihood:"
        figures = {likelihood: self.llf, "AIC:": self.aic, "BIC:": self.bic}
        return facts + [(name, f"{value:.3f}") for name, value in figures.items()]

    def _sections(self) -> list[Section]:
        tests = {
            "QE: the studies agree": self.qe,
            "QE: the slopes agree": self.qe_slopes,
            "QB: all coefficients are 0": self.qb,
            "QB: all slopes are 0": self.qb_slopes,
        }
        if self.model._slopes.all() or not self.model._slopes.any():
            tests = dict(list(tests.items())[::2])
        names = self._problem.design.names
        frame = pd.DataFrame({"studies": self._problem.blocks.seen.sum(axis=0)}, index=names)
        frame["I2 (%)"] = 100 * self.i2
        if self._options.random:
            frame["std dev"] = sd = np.sqrt(self._omega.diagonal())
            if self.structure == "unstructured" and len(names) <= _CORRELATIONS_SHOWN:
                below = np.tril(np.outer(sd, sd) > 0, -1)
                corr = np.where(below, correlation(self._omega), np.nan)
                for j, name in enumerate(names[:-1]):
                    frame[f"corr {name}"] = corr[:, j]
        formats = ["%d", "%.1f", None, *["%.3f"] * _CORRELATIONS_SHOWN]
        return [tests_section(tests), Section("Between studies", frame, formats)]

    def _to_record(self) -> Record:
        return {
            "problem": self._problem.to_record(),
            "inference": self._inference.to_record(),
            "options": asdict(self._options),
            "fit": {
                "omega": self._omega,
                "effects": self._effects,
                "llf": self.llf,
                "variance_parameters": self._variance_parameters,
                "converged": self.converged,
                "notes": self.notes,
            },
            "data_removed": self.model.endog is None,
        }

    @classmethod
    def _from_record(cls, record: Record) -> SlopeMetaResults:
        from sm_synth.models.slope_meta.model import SlopeMeta  # it imports this module

        model = SlopeMeta._of(Problem.from_record(record["problem"]))
        if record["data_removed"]:
            model._remove_data()
        inference = Inference.from_record(record["inference"])
        return cls(model, inference, Options(**record["options"]), **record["fit"])
