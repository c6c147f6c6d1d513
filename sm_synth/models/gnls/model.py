"""The GNLS and LogitGNLS models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from sm_synth.base.meta_results import Options, check_unstructured
from sm_synth.base.model import SynthModel
from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.errors import InputError, choice, flag, positive_integer
from sm_synth.models.gnls.estimate import Settings
from sm_synth.models.gnls.family import link_of
from sm_synth.models.gnls.prepare import prepare
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.results import GNLSResults
from sm_synth.readers.coefficients import StudyData, as_studies

Self = TypeVar("Self", bound="GNLS")


class GNLS(SynthModel):
    r"""One full regression model from studies that adjusted for different things.

    The full model has means :math:`m = h(X\beta)` on the reference rows. A study with the
    design :math:`Z_i` estimates :math:`g_i(\beta)`, the fit of its own model to :math:`m`.
    The estimate minimises

    .. math:: (b - g(\beta))' \, \Sigma^{-1} \, (b - g(\beta))

    over the reported coefficients :math:`b`. :math:`\Sigma` holds the studies' covariances
    and the error of using a sample of reference rows.

    Parameters
    ----------
    data : Studies, list of Study, path, open file or DataFrame
    terms : list of str
        The full model's terms, to which an intercept is added. `from_formula` takes a
        formula instead.
    reference : DataFrame
        Rows from the studies' population, with every variable of every model. The outcome
        is optional.
    outcome : str, optional
        The outcome's name in `reference`.
    family : statsmodels family, optional
        ``Gaussian()`` (the default), ``Binomial()`` with the logit or probit link, or
        ``Poisson()``.
    intercepts : {"common", "study"}
        Whether each study has a baseline of its own.
    projection : {"exact", "probit"}
        ``probit`` is the closed form for a binary outcome and normal omitted covariates.
    include_reference : bool
        Whether the full model's fit to the reference's outcome joins as a study. Turn it
        off if a study in `data` was fitted to the same rows.

    References
    ----------
    Yoneoka et al. (2015), on synthesising logistic models that have different covariates.
    """

    _problem: Problem
    _fixed_link: ClassVar[str | None] = None

    def __init__(
        self,
        data: StudyData,
        terms: Sequence[str],
        *,
        reference: pd.DataFrame,
        outcome: str | None = None,
        family: Any = None,
        intercepts: str = "common",
        projection: str = "exact",
        include_reference: bool = True,
    ) -> None:
        formula = formula_from_terms(outcome, terms)
        options = (self._link(family), intercepts, projection, include_reference)
        self._hold(prepare(None, formula, as_studies(data), reference, *options))

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: StudyData,
        *,
        reference: pd.DataFrame,
        family: Any = None,
        intercepts: str = "common",
        projection: str = "exact",
        include_reference: bool = True,
    ) -> Self:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The full model, such as ``"diabetes ~ age + bmi + hdl"``.
        data : Studies, list of Study, path, open file or DataFrame
        reference, family, intercepts, projection, include_reference
            As for `GNLS`.

        Returns
        -------
        GNLS
        """
        parsed = formula_from_code(formula, caller_names())
        options = (cls._link(family), intercepts, projection, include_reference)
        return cls._of(prepare(formula, parsed, as_studies(data), reference, *options))

    @classmethod
    def _link(cls, family: object) -> str:
        if cls._fixed_link is None:
            return link_of(family)
        if family is not None:
            raise InputError(f"{cls.__name__} fixes the family. For another, use GNLS.")
        return cls._fixed_link

    def _hold(self, problem: Problem) -> None:
        reports = problem.column[problem.seen][:, None] == problem.models[0]
        self._hold_design(problem, problem.y[problem.seen], reports.astype(float), problem.link)

    def fit(
        self,
        method: str = "fixed",
        *,
        structure: str | Sequence[str] = "diagonal",
        reference_error: bool = True,
        cov_type: str = "model",
        use_t: bool | None = None,
        maxiter: int = 200,
    ) -> GNLSResults:
        """Estimate the full model.

        Parameters
        ----------
        method : {"fixed", "reml", "ml"}
            Whether the full model's coefficients vary between studies, and how that
            variation is estimated.
        structure : {"diagonal", "unstructured"} or list of str
            Of the between-study covariance. A list names the only terms that vary, each
            independently.
        reference_error : bool
            Whether the weights and standard errors allow for the reference being a sample.
        cov_type : {"model", "sandwich", "CR2"}
            ``sandwich`` is too small with few studies; ``CR2`` corrects it.
        use_t : bool, optional
            Whether to use t and F. The default is True for ``CR2`` only.
        maxiter : int
            The most Gauss-Newton steps.

        Returns
        -------
        GNLSResults
        """
        cov_type = choice("cov_type", cov_type, ("model", "sandwich", "CR2"))
        varies = np.ones(len(self.exog_names), dtype=bool)
        if isinstance(structure, str) or not isinstance(structure, Sequence):
            structure = choice("structure", structure, ("diagonal", "unstructured"))
        else:
            varies = np.isin(np.arange(len(varies)), self._select(structure))
            structure = "diagonal"
        options = Options(
            choice("method", method, ("fixed", "reml", "ml")),
            structure,
            cov_type,
            flag("use_t", use_t, cov_type == "CR2"),
            positive_integer("maxiter", maxiter),
        )
        if options.random and structure == "unstructured":
            check_unstructured(len(varies))
        if self._problem.intercepts == "study":
            varies &= ~self._problem.constant
        settings = Settings(options, flag("reference_error", reference_error), varies)
        return GNLSResults._of_fit(self, settings)

    def _remove_data(self) -> None:
        super()._remove_data()
        self._problem = replace(self._problem, columns=None)


class LogitGNLS(GNLS):
    """`GNLS` for logistic regressions, as ``Logit`` is to ``GLM``.

    It takes the same arguments, without `family`.

    Examples
    --------
    >>> import sm_synth as sy
    >>> cohort = sy.datasets.load("nhanes").query("part == 0")
    >>> published = sy.datasets.load("nhanes_logit_models")
    >>> formula = "diabetes ~ age + bmi + sbp + hdl + smoker"
    >>> res = sy.LogitGNLS.from_formula(formula, published, reference=cohort).fit()
    >>> round(float(res.params["age"]), 3)
    0.056
    """

    _fixed_link = "logit"
