"""The Synthesis model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference
from sm_synth.base.model import StudiesModel
from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.errors import InputError, choice, flag
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.studies import Studies
from sm_synth.models.synthesis.estimate import (
    POOLS,
    estimate,
    has_intercept,
    without_intercept,
)
from sm_synth.models.synthesis.prepare import prepare
from sm_synth.models.synthesis.problem import Problem
from sm_synth.models.synthesis.results import METHODS, SynthesisResults
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array
from sm_synth.readers.coefficients import StudyData, as_studies
from sm_synth.readers.glossary import GlossaryData
from sm_synth.readers.sheets.files import Source
from sm_synth.terms.formula import Formula
from sm_synth.terms.term import INTERCEPT


def _problem(
    text: str | None,
    formula: Formula,
    studies: Studies,
    reference: object,
    moments: object,
    glossary: object,
) -> Problem:
    problem = prepare(text, formula, studies, reference, moments, glossary)
    return problem if has_intercept(problem) else without_intercept(problem)


class Synthesis(StudiesModel):
    r"""A multiple regression from simple regressions.

    The slopes :math:`\gamma` of the outcome on each predictor alone, and the matrix
    :math:`M` of the predictors' slopes on each other, give the multiple regression by

    .. math:: M \beta = \gamma

    Parameters
    ----------
    data : Studies, list of Study, path, open file or DataFrame
        Simple regressions, each with its ``formula`` and ``n``. Those under one study's
        name are taken to share their rows.
    terms : list of str
        The predictors. `from_formula` takes a formula instead.
    outcome : str
    reference : DataFrame, optional
    moments : Moments, PooledCorrelations, path, open file or DataFrame, optional
        These two, in this order, supply the pairs of predictors that `data` lacks.
    glossary : mapping or path, optional
        What the table's phrases mean, such as ``{"Body mass index": "bmi"}``.
    columns, sheet : optional
        As in `read_studies`, for a file or a DataFrame.

    Examples
    --------
    >>> import sm_synth as sy
    >>> simple = sy.datasets.load("nhanes_simple_regressions")
    >>> res = sy.Synthesis.from_formula("sbp ~ age + bmi + chol + hdl", simple).fit()
    >>> round(float(res.params["bmi"]), 3)
    0.335
    """

    _problem: Problem

    def __init__(
        self,
        data: StudyData,
        terms: Sequence[str],
        *,
        outcome: str,
        reference: pd.DataFrame | None = None,
        moments: Moments | Source | None = None,
        glossary: GlossaryData | None = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> None:
        formula = formula_from_terms(outcome, terms)
        studies = as_studies(data, columns, sheet)
        self._hold(_problem(None, formula, studies, reference, moments, glossary))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: StudyData,
        *,
        reference: pd.DataFrame | None = None,
        moments: Moments | Source | None = None,
        glossary: GlossaryData | None = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> Synthesis:
        """Make the model from a patsy formula, each of whose terms is one column.

        Parameters
        ----------
        formula : str
        data : Studies, list of Study, path, open file or DataFrame
        reference, moments, glossary, columns, sheet
            As for `Synthesis`.

        Returns
        -------
        Synthesis
        """
        parsed = formula_from_code(formula, caller_names())
        return cls._of(
            _problem(
                formula, parsed, as_studies(data, columns, sheet), reference, moments, glossary
            )
        )

    def _hold(self, problem: Problem) -> None:
        self._hold_design(problem, problem.value, None)

    def fit(
        self,
        method: str = "zhou",
        *,
        pool: str = "nobs",
        intercept: str = "weighted",
        cov_type: str = "model",
        use_t: bool | None = None,
    ) -> SynthesisResults:
        """Estimate the multiple regression.

        Parameters
        ----------
        method : {"zhou", "shr"}
            ``shr`` works from the predictors' correlations, standard deviations and means.
        pool : {"nobs", "inverse_variance", "mean", "median", "min", "max"}
            How repeats of one regression are combined. The last three take their standard
            errors from a seeded parametric bootstrap.
        intercept : {"weighted", "first"}
            Under ``zhou`` each predictor gives an equation for the intercept: average them
            by inverse variance, or take the first in the formula.
        cov_type : {"model", "paper"}
            ``paper`` takes every coefficient of the outcome's regressions as independent,
            which they are not.
        use_t : bool, optional
            Whether to use t and F, on the smallest study's degrees of freedom.

        Returns
        -------
        SynthesisResults
        """
        problem = self._problem
        options = {
            "method": choice("method", method, METHODS),
            "pool": choice("pool", pool, POOLS),
            "intercept": choice("intercept", intercept, ("weighted", "first")),
        }
        cov_type = choice("cov_type", cov_type, ("model", "paper"))
        fitted = estimate(problem, cov_type=cov_type, **options)
        computed = [INTERCEPT, *problem.variables[1:]][-len(fitted.params) :]
        if len(computed) < len(self.exog_names):
            raise InputError("method='shr' needs the means. Give reference or moments.")
        order = [computed.index(name) for name in self.exog_names]
        notes = problem.notes + fitted.notes
        if cov_type == "paper":
            notes.append(
                Caution(
                    "cov_type='paper' ignores how intercepts depend on slopes, so the intervals of "
                    "the intercept and of predictions are wrong unless the predictors have means "
                    "of zero.",
                    code="paper-covariance",
                )
            )
        df = float(np.nanmin(np.append(problem.nobs, 1e9)) - 2)
        inference = Inference(
            fitted.params[order],
            fitted.cov[np.ix_(order, order)],
            cov_type,
            flag("use_t", use_t, False),
            df,
        )
        return SynthesisResults(self, inference, options, fitted.by_equation, notes)

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        if not self.k_constant:
            raise InputError("The inputs give no intercept, so the outcome cannot be predicted.")
        return super()._matrices(frame)
