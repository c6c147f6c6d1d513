"""Regression from means, standard deviations and correlations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference
from sm_synth.base.model import SynthModel
from sm_synth.base.results import SynthResults
from sm_synth.base.storage import PlainProblem, Record
from sm_synth.base.summary import Section
from sm_synth.design.formula import Formula, caller_names, formula_from_code, formula_from_terms
from sm_synth.design.from_labels import design_from_labels, outcome_design
from sm_synth.design.matrix import Design
from sm_synth.design.names import INTERCEPT
from sm_synth.errors import InputError, choice, flag, listing
from sm_synth.evidence.files import Source
from sm_synth.evidence.impossible import why_impossible
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.read_moments import read_moments
from sm_synth.evidence.text_tables import number
from sm_synth.evidence.variables import one_outcome, reference_levels, require_variables
from sm_synth.numerics import correlations
from sm_synth.numerics.linalg import Array, outer, positive_definite


@dataclass(frozen=True)
class Problem(PlainProblem):
    """The outcome and ``p`` predictors, in that order.

    `corr_cov` is the covariance of the upper triangle of `corr`, row by row, if that is a
    pooled matrix; `pooled_df` are its degrees of freedom. `centred` is false for a model
    through the origin.
    """

    formula: str | None
    outcome: Design
    design: Design
    variables: list[str]
    corr: Array
    mean: Array | None
    sd: Array | None
    nobs: float
    corr_cov: Array | None
    pooled_df: float
    centred: bool
    notes: list[str]


def _prepare(text: str | None, formula: Formula, data: Any) -> Problem:
    moments = data if isinstance(data, Moments) else read_moments(data)
    names, terms = moments._names, [term for term in formula.terms if term.factors]
    outcome = require_variables([one_outcome(formula)], names, "the moments")
    predictors = require_variables(terms, names, "the moments")
    if len(outcome) != 1 or not predictors or outcome.keys() & predictors.keys():
        raise InputError("The model needs one outcome, and at least one other variable.")

    centred, notes = len(terms) < len(formula.terms), moments.notes
    located = moments._mean is not None and moments._sd is not None
    if moments._sd is None:
        centred = True
        notes.append("With correlations alone, the slopes are standardised and have no intercept.")
    elif not located and not centred:
        raise InputError("A model through the origin needs the means.")
    elif not located:
        notes.append("With no means, there is no intercept.")
    keys = [*[()] * (centred and located), *predictors]
    labelled = design_from_labels(formula, keys, reference_levels(formula, keys), None)
    index = np.array([*outcome.values(), *(predictors[key] for key in labelled.keys if key)])
    corr = moments._corr[np.ix_(index, index)]
    if len(gaps := np.argwhere(np.triu(np.isnan(corr)))):
        pairs = listing(f"{names[index[a]]} with {names[index[b]]}" for a, b in gaps)
        raise InputError(f"No study correlates {pairs}.")
    if moments.nobs <= len(predictors) + centred:
        raise InputError(f"nobs={moments.nobs} is too few for {len(predictors)} predictors.")
    pooled = moments._uncertainty
    return Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=labelled.design,
        variables=[names[j] for j in index],
        corr=corr,
        mean=None if moments._mean is None or not located else moments._mean[index],
        sd=None if moments._sd is None else moments._sd[index],
        nobs=moments.nobs,
        corr_cov=pooled.of_pairs(*index[np.array(np.triu_indices(len(index), 1))])
        if pooled
        else None,
        pooled_df=pooled.df if pooled else np.inf,
        centred=centred,
        notes=notes,
    )


class MomentOLS(SynthModel):
    r"""Least squares from summary statistics. It equals OLS on the rows behind them.

    .. math:: \hat\beta = S_{xx}^{-1} s_{xy}, \qquad
              \operatorname{cov}(\hat\beta) = \hat\sigma^2 S_{xx}^{-1} / (n - 1)

    The intercept follows from the means. On pooled correlations, the standard errors come
    from the delta method instead.

    Parameters
    ----------
    data : Moments, PooledCorrelations, path, open file or DataFrame
        A table is read by `read_moments`.
    terms : list of str, optional
        The predictors; by default every other variable. An intercept is added.
    outcome : str

    Examples
    --------
    >>> import sm_synth as sy
    >>> pima = sy.datasets.load("pima_moments")
    >>> res = sy.MomentOLS.from_formula("glucose ~ insulin + bmi + age", pima).fit()
    >>> round(res.rsquared, 3)
    0.208
    """

    _problem: Problem
    _problem_type = Problem

    def __init__(
        self, data: Moments | Source, terms: Sequence[str] | None = None, *, outcome: str
    ) -> None:
        moments = data if isinstance(data, Moments) else read_moments(data)
        if terms is None:
            terms = [name for name in moments._names if name != outcome]
        self._hold(_prepare(None, formula_from_terms(outcome, terms), moments))

    @classmethod
    def from_formula(cls, formula: str, data: Moments | Source) -> MomentOLS:
        """Make the model from a patsy formula, each of whose terms is a listed variable.

        Parameters
        ----------
        formula : str
        data : Moments, PooledCorrelations, path, open file or DataFrame

        Returns
        -------
        MomentOLS
        """
        return cls._of(_prepare(formula, formula_from_code(formula, caller_names()), data))

    def _hold(self, problem: Problem) -> None:
        self._hold_design(problem, problem.corr[1:, 0], problem.corr[1:, 1:])

    def fit(self, repair: str | None = None, *, use_t: bool | None = None) -> MomentOLSResults:
        """Estimate the regression.

        Parameters
        ----------
        repair : {None, "nearest", "ridge"}
            What to do with a matrix that is not positive definite: refuse it, take the
            nearest that is, or add to its diagonal.
        use_t : bool, optional
            The default is t and F, except on fixed-effect pooled correlations.

        Returns
        -------
        MomentOLSResults
        """
        problem, notes = self._problem, list(self._problem.notes)
        corr, repairs = problem.corr, {"nearest": correlations.nearest, "ridge": correlations.ridge}
        repair = None if repair is None else choice("repair", repair, repairs)
        if not positive_definite(corr):
            if repair is None:
                raise InputError(
                    f"{why_impossible(corr, problem.variables)} Check them against the source, "
                    "or pass repair='nearest' or repair='ridge'."
                )
            corr = repairs[repair](corr)
            a, b = np.unravel_index(np.abs(corr - problem.corr).argmax(), corr.shape)
            notes.append(
                f"The matrix was not positive definite. The largest change of repair={repair!r} is "
                f"{abs(corr - problem.corr).max():.3g}, in {problem.variables[a]!r} with "
                f"{problem.variables[b]!r}. A repaired matrix is all but singular, so the standard "
                "errors are not to be trusted."
            )
        params, cov = _least_squares(problem, corr)
        df = problem.nobs - len(corr) + 1 - problem.centred
        if problem.corr_cov is not None:
            df = problem.pooled_df
            notes.append("The standard errors carry the uncertainty of the pooled correlations.")
        elif problem.sd is None:
            notes.append("The standard errors are those of OLS, which takes the SDs as known.")
        cov_type = "nonrobust" if problem.corr_cov is None else "delta"
        inference = Inference(
            params, cov, cov_type, flag("use_t", use_t, df < np.inf), min(df, 1e10)
        )
        return MomentOLSResults(self, inference, corr, notes)

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        if self._problem.mean is None:
            raise InputError(
                "Predictions need the means and standard deviations, which these moments lack."
            )
        return super()._matrices(frame)


def _sums_of_squares(problem: Problem, corr: Array) -> tuple[Array, Array]:
    """Return the sums of products as a scaled matrix and its scale, about the means or 0."""
    sd = np.ones(len(corr)) if problem.sd is None else problem.sd
    unit = sd * np.sqrt(problem.nobs - 1)
    if not problem.centred and problem.mean is not None:
        corr = corr + problem.nobs * outer(problem.mean / unit)
    return corr, unit


def _least_squares(problem: Problem, corr: Array) -> tuple[Array, Array]:
    products, unit = _sums_of_squares(problem, corr)
    inverse = np.linalg.inv(products[1:, 1:])
    scaled = np.linalg.solve(products[1:, 1:], products[1:, 0])
    if problem.corr_cov is not None:
        jacobian = correlations.slopes_jacobian(corr, *np.triu_indices(len(corr), 1))
        return scaled, jacobian @ problem.corr_cov @ jacobian.T
    df = problem.nobs - len(scaled) - problem.centred
    scale = (products[0, 0] - products[0, 1:] @ scaled) * unit[0] ** 2 / df
    slopes, cov = scaled * unit[0] / unit[1:], scale * inverse / outer(unit[1:])
    if problem.mean is None or not problem.centred:
        return slopes, cov
    # The mean outcome is uncorrelated with the slopes.
    to_params = np.block([[1.0, -problem.mean[1:]], [np.zeros((len(cov), 1)), np.eye(len(cov))]])
    apart = np.pad(cov, (1, 0))
    apart[0, 0] = scale / problem.nobs
    return to_params @ np.r_[problem.mean[0], slopes], to_params @ apart @ to_params.T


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
        self, model: MomentOLS, inference: Inference, corr: Array, notes: list[str]
    ) -> None:
        self._problem = problem = model._problem
        n, size = problem.nobs, len(corr) - 1 + problem.centred
        super().__init__(model, inference, nobs=n, df_resid=n - size, converged=True, notes=notes)
        self._corr = corr
        self._predictors = [name for name in model.exog_names if name != INTERCEPT]
        products, unit = _sums_of_squares(problem, corr)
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
        sd, slopes = self._problem.sd, self._inference.params[self.model._slopes]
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

    def _to_record(self) -> dict[str, Any]:
        return {**super()._to_record(), "corr": self._corr, "notes": self.notes}

    @classmethod
    def _from_record(cls, record: Record) -> MomentOLSResults:
        inference = Inference.from_record(record["inference"])
        return cls(MomentOLS._restore(record), inference, record["corr"], record["notes"])
