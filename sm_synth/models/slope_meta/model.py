"""The SlopeMeta model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import options_of
from sm_synth.base.meta_results import Options
from sm_synth.base.model import NEW_ROWS, StudiesModel
from sm_synth.design.parsing import caller_names, formula_from_code, term_list
from sm_synth.errors import InputError
from sm_synth.evidence.moments import Moments
from sm_synth.models.slope_meta.by_term import fit_by_term
from sm_synth.models.slope_meta.by_term_results import ByTermResults
from sm_synth.models.slope_meta.checks import checked
from sm_synth.models.slope_meta.moderators import refuse_unidentified
from sm_synth.models.slope_meta.prepare import Arguments, prepare
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.results import SlopeMetaResults
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.progress import fitting
from sm_synth.readers.coefficients import StudyData, as_studies
from sm_synth.readers.glossary import GlossaryData
from sm_synth.terms.formula import formula_from_labels


class SlopeMeta(StudiesModel):
    r"""Multivariate meta-analysis of regression coefficients.

    Study :math:`i` reports

    .. math:: b_i \sim N(W_i \beta,\; V_i + Z_i \Omega Z_i')

    where :math:`Z_i` picks the terms that it reports, :math:`W_i` adds the moderators,
    :math:`V_i` is its own covariance and :math:`\Omega` the between-study covariance.

    A study may report several models, told apart in a ``model`` column, and studies may lie
    in `groups`. Each of these levels then has a covariance of its own.

    Parameters
    ----------
    data : Studies, list of Study, path, open file or DataFrame
    terms : list of str, optional
        The terms to pool, such as ``["Intercept", "age"]``. The default is every
        reported term. `from_formula` takes a formula instead.
    moderators : str or dict, optional
        A one-sided formula in the table's other columns, for every term, or a dict of them
        by term. In it, ``has("x")`` is 1 for a model that held ``x``.
    within_corr : float or DataFrame, optional
        The correlation among a study's coefficients, where it reports no covariances.
    predictor_corr : DataFrame or Moments, optional
        The predictors' correlations, from which those of the slopes follow. The intercept
        needs `Moments` with means and standard deviations.
    reference : DataFrame, optional
        Rows from the population of interest, from which the predictors' moments follow.
        With none of these three, the unknown correlations are zero.
    groups : str or list of str, optional
        The columns that name units above the study, such as its country, outermost first.
    model_corr : float, optional
        The correlation between the sampling errors of one term in two models of a study.
        The default is 0.6, with a note.
    glossary : mapping or path, optional
        What the table's phrases mean, such as ``{"Body mass index": "bmi"}``.
    columns, sheet : optional
        As in `read_studies`, for a file or a DataFrame.

    Notes
    -----
    With nested estimates, the method is ``reml``, ``ml``, ``fixed`` or ``wls``. A study lies in one
    group, and inner groups may be numbered afresh within each outer one. If no study reports a term
    twice, ``model`` only labels the rows, unless `model_corr` is given.

    A variance that the data cannot inform is fixed at zero, with a note: that of a term in one
    study only, and the covariance of a pair that no study has together.

    References
    ----------
    Becker and Wu (2007). The synthesis of regression slopes in meta-analysis.
    *Statistical Science* 22, 414-429.

    Examples
    --------
    >>> import sm_synth as sy
    >>> schools = sy.datasets.load("hsb_schools")
    >>> res = sy.SlopeMeta.from_formula("math ~ ses + minority", schools).fit()
    >>> round(float(res.params["ses"]), 3)
    2.042
    """

    _problem: Problem

    def __init__(
        self,
        data: StudyData,
        terms: Sequence[str] | None = None,
        *,
        moderators: str | Mapping[str, str] | None = None,
        within_corr: float | pd.DataFrame | None = None,
        predictor_corr: pd.DataFrame | Moments | None = None,
        reference: pd.DataFrame | None = None,
        groups: str | Sequence[str] | None = None,
        model_corr: float | None = None,
        glossary: GlossaryData | None = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> None:
        formula = None if terms is None else formula_from_labels(term_list(terms))
        given = Arguments(
            moderators, within_corr, predictor_corr, reference, groups, model_corr, glossary
        )
        studies = as_studies(data, columns, sheet, given.named)
        problem = prepare(None, formula, studies, caller_names(), given)
        self._hold(checked(problem, studies))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: StudyData,
        *,
        moderators: str | Mapping[str, str] | None = None,
        within_corr: float | pd.DataFrame | None = None,
        predictor_corr: pd.DataFrame | Moments | None = None,
        reference: pd.DataFrame | None = None,
        groups: str | Sequence[str] | None = None,
        model_corr: float | None = None,
        glossary: GlossaryData | None = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> SlopeMeta:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The regression to pool, such as ``"math ~ ses + C(sex) + np.log(income)"``.
        data : Studies, list of Study, path, open file or DataFrame
        moderators, within_corr, predictor_corr, reference, groups, model_corr, glossary
            As for `SlopeMeta`.
        columns, sheet
            As for `SlopeMeta`.

        Returns
        -------
        SlopeMeta
        """
        scope = caller_names()
        parsed = formula_from_code(formula, scope)
        given = Arguments(
            moderators, within_corr, predictor_corr, reference, groups, model_corr, glossary
        )
        studies = as_studies(data, columns, sheet, given.named)
        problem = prepare(formula, parsed, studies, scope, given)
        return cls._of(checked(problem, studies))

    def _hold(self, problem: Problem) -> None:
        self._problem = problem
        blocks = problem.blocks
        super().__init__(
            blocks.y[blocks.seen],
            blocks.W[blocks.seen],
            names=problem.parameters.names,
            terms=problem.parameters.terms,
            keys=problem.parameters.keys(problem.design),
            outcome=" + ".join(problem.outcome.names) or None,
            formula=problem.formula,
        )

    @property
    def _slopes(self) -> Mask:
        pooled = np.array([bool(key) for key in self._problem.design.keys])
        return pooled[self._problem.parameters.column]

    def fit(
        self,
        method: str = "reml",
        *,
        structure: str = "unstructured",
        cov_type: str | None = None,
        use_t: bool | None = None,
        maxiter: int = 200,
    ) -> SlopeMetaResults:
        """Estimate the pooled coefficients.

        Parameters
        ----------
        method : {"reml", "ml", "mm", "riley", "fixed", "wls", "pooled_mse"}
            The first four let the coefficients vary between studies: restricted or full
            maximum likelihood, the method of moments, and Riley's overall correlation.
            ``fixed`` is GLS, ``wls`` ignores the within-study covariances, and
            ``pooled_mse`` equals OLS on the studies' stacked rows.
        structure : {"unstructured", "diagonal"}
            Of the between-study covariance, at every level.
        cov_type : {"model", "observed", "CR2", "KH"}, optional
            The default is ``model``, or ``CR2`` with `groups` or several models in a study.
            ``observed`` inverts the joint information of the coefficients and variances.
            ``CR2`` is the bias-reduced sandwich with Satterthwaite degrees of freedom: the
            choice with few studies, or with covariances that were filled in. ``KH`` is
            Knapp and Hartung's: the model's covariance times the residual mean square.
        use_t : bool, optional
            Whether to use t and F. The default is True for ``CR2``, ``KH`` and ``pooled_mse``.
        maxiter : int
            The most Newton steps from each starting value. The whole search may take work
            in proportion to it, and a note says if that cut it short.

        Returns
        -------
        SlopeMetaResults
        """
        if cov_type is None:
            cov_type = "model" if self._problem.hierarchy is None else "CR2"
        options = options_of(method, structure, cov_type, use_t, maxiter)
        refuse_unidentified(self._problem)
        with fitting():
            return SlopeMetaResults._of_fit(self, options)

    def fit_by_term(self, method: str = "reml", cov_type: str = "KH") -> ByTermResults:
        """Pool each term by itself, as a review of many factors does.

        Each term, and each level of a category, keeps its own measure, moderators and nesting.
        A term in one study is shown and not pooled. One that fails is NaN, with a warning.

        Parameters
        ----------
        method, cov_type : str
            As in `fit`.

        Returns
        -------
        ByTermResults
        """
        options = options_of(method, "unstructured", cov_type, None, 200)
        with fitting():
            return fit_by_term(self._problem, options, self._fitted)

    @classmethod
    def _fitted(cls, problem: Problem, options: Options) -> SlopeMetaResults:
        return SlopeMetaResults._of_fit(cls._of(problem), options)

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        problem = self._problem
        if problem.intercept == "unreported":
            raise InputError(
                "No study reports an intercept, so the level of the outcome is not known and it "
                "cannot be predicted. For the difference that some change makes, use t_test."
            )
        if problem.intercept == "left out":
            text = "The studies' intercept is not in the model, so these predictions leave it out."
            warn(Caution(text, code="intercept-left-out"))
        Z = problem.design.matrix(frame, NEW_ROWS)
        return problem.parameters.matrix(Z, frame, NEW_ROWS), Z

    def _observed(self, frame: pd.DataFrame) -> Array:
        if not self._problem.linear:
            raise InputError(
                "These studies report ratios, events or a link, so the predictions are on the "
                "scale of their link. They cannot be set against outcomes."
            )
        observed = super()._observed(frame)
        if np.isnan(self._problem.mse).all() and set(observed[~np.isnan(observed)]) == {0, 1}:
            caution = Caution(
                "The outcome is 0 or 1, but SlopeMeta predicts on the scale of the coefficients.",
                code="binary-outcome-on-linear-scale",
                advice="If these are logistic models, the comparison means nothing: use LogitGNLS.",
            )
            warn(caution)
        return observed
