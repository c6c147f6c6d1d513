"""The MomentOLS model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference
from sm_synth.base.model import SynthModel
from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.errors import InputError, choice, flag
from sm_synth.evidence.matrices import why_impossible
from sm_synth.evidence.moments import Moments
from sm_synth.models.moment_ols.estimate import least_squares
from sm_synth.models.moment_ols.prepare import prepare
from sm_synth.models.moment_ols.problem import Problem
from sm_synth.models.moment_ols.results import MomentOLSResults
from sm_synth.notes import Caution, Note
from sm_synth.numerics import correlations
from sm_synth.numerics.linalg import Array, positive_definite
from sm_synth.numerics.plausibility import Bulk
from sm_synth.readers.moments import read_moments
from sm_synth.readers.sheets.files import Source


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

    def __init__(
        self, data: Moments | Source, terms: Sequence[str] | None = None, *, outcome: str
    ) -> None:
        moments = data if isinstance(data, Moments) else read_moments(data)
        if terms is None:
            terms = [name for name in moments._names if name != outcome]
        self._hold(prepare(None, formula_from_terms(outcome, terms), moments))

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
        return cls._of(prepare(formula, formula_from_code(formula, caller_names()), data))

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
        problem = self._problem
        notes = list(problem.notes)
        corr = problem.corr
        repairs = {"nearest": correlations.nearest, "ridge": correlations.ridge}
        repair = None if repair is None else choice("repair", repair, repairs)
        if not positive_definite(corr):
            if repair is None:
                raise InputError(
                    f"{why_impossible(corr, problem.variables)} Check them against the source, "
                    "or pass repair='nearest' or repair='ridge'."
                )
            corr = repairs[repair](corr)
            a, b = np.unravel_index(np.abs(corr - problem.corr).argmax(), corr.shape)
            statement = (
                "The matrix was not positive definite. The largest change of "
                f"repair={repair!r} is {abs(corr - problem.corr).max():.3g}, in "
                f"{problem.variables[a]!r} with {problem.variables[b]!r}. A repaired matrix is "
                "all but singular, so the standard errors are not to be trusted."
            )
            notes.append(Caution(statement, code="matrix-repaired", in_methods=True))
        params, cov = least_squares(problem, corr)
        df = problem.nobs - len(corr) + 1 - problem.centred
        if problem.corr_cov is not None:
            df = problem.pooled_df
            statement = "The standard errors carry the uncertainty of the pooled correlations."
            notes.append(Note(statement, code="pooled-uncertainty"))
        elif problem.sd is None:
            statement = "The standard errors are those of OLS, which takes the SDs as known."
            notes.append(Note(statement, code="sds-taken-as-known"))
        cov_type = "nonrobust" if problem.corr_cov is None else "delta"
        inference = Inference(
            params, cov, cov_type, flag("use_t", use_t, df < np.inf), min(df, 1e10)
        )
        return MomentOLSResults(self, inference, corr, notes)

    def _known_values(self) -> dict[str, Bulk]:
        problem = self._problem
        if problem.mean is None or problem.sd is None:
            return {}
        moments = map(Bulk.of_moments, problem.mean[1:], problem.sd[1:])
        return dict(zip(problem.variables[1:], moments, strict=True))

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        if self._problem.mean is None:
            raise InputError(
                "Predictions need the means and standard deviations, which these moments lack."
            )
        return super()._matrices(frame)
