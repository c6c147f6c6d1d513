"""What GNLS and CoxGNLS share: a full model, fitted through its projections."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from sm_synth.base.meta_results import Options, check_unstructured
from sm_synth.base.model import StudiesModel
from sm_synth.errors import InputError, choice, flag, positive_integer
from sm_synth.evidence.studies import Studies
from sm_synth.models.gnls.checks import checked, known_values
from sm_synth.models.gnls.inputs.recipe import Recipe
from sm_synth.models.gnls.inputs.resolved import Inputs
from sm_synth.models.gnls.inputs.stand_ins import with_empty_levels
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.projected_results import ProjectedResults
from sm_synth.models.gnls.published.validation import validate_equations
from sm_synth.models.gnls.solve.gauss_newton import Settings
from sm_synth.models.gnls.truth import kind_of
from sm_synth.numerics.plausibility import Bulk
from sm_synth.numerics.progress import fitting
from sm_synth.terms.formula import Formula

Results = TypeVar("Results", bound=ProjectedResults)
Self = TypeVar("Self", bound="ProjectedModel[Any]")


class ProjectedModel(StudiesModel, Generic[Results]):
    """A full model, of which each study's regression is a projection."""

    _problem: Problem
    _results: type[Results]
    #: Returns the arguments, on the rows that are used. A saved result has none.
    _recipe: Callable[[], Recipe] | None = None
    #: The model with the levels that only the papers have, for the adaptive fit.
    _extended: ProjectedModel[Results] | None = None

    def _make(
        self: Self, text: str | None, formula: Formula, studies: Studies, given: Inputs
    ) -> Self:
        recipe = Recipe.of(text, formula, studies, given)
        problem, kept = recipe.problem()
        self._hold(checked(problem, studies))
        self._recipe = partial(recipe.on, kept)
        if extended := with_empty_levels(recipe, self._problem, kept, studies, given):
            model = copy(self)
            model._hold(extended[1])
            model._recipe = partial(extended[0].on, kept)
            self._extended = model
        return self

    def _hold(self, problem: Problem) -> None:
        printed = problem.reported.seen & ~problem.reported.unprinted
        reports = problem.reported.column[printed][:, None] == problem.full
        link = kind_of(problem.link).mean_link(problem.link)
        self._hold_design(problem, problem.reported.y[printed], reports.astype(float), link)

    def _known_values(self) -> dict[str, Bulk]:
        return known_values(self._problem)

    @fitting()
    def fit(
        self,
        method: str = "fixed",
        *,
        structure: str | Sequence[str] = "diagonal",
        reference_error: bool = True,
        cov_type: str = "model",
        use_t: bool | None = None,
        maxiter: int = 200,
    ) -> Results:
        """Estimate the full model.

        Parameters
        ----------
        method : {"fixed", "adaptive", "reml", "ml"}
            ``adaptive`` is the one to use on published papers. It estimates the formula's fit in
            the reference's population, and lets the data say how much each paper can tell about
            that. It repeats exactly, and takes no `structure`, `cov_type` or `use_t`. ``fixed``
            assumes that the formula is true in every study, and ``reml`` and ``ml`` that its
            coefficients vary between them.
        structure : {"diagonal", "unstructured"} or list of str
            Of the between-study covariance. A list names the only terms that vary, each
            independently.
        reference_error : bool
            Whether the weights and standard errors allow for the reference being a sample, and for
            what a study's classical standard errors miss when its model omits something.
        cov_type : {"model", "scaled", "sandwich", "CR2"}
            ``scaled`` multiplies the covariance by ``max(1, QE / df)``, for a full model that is
            only nearly true. With random effects, QE is what they leave unexplained.
            ``sandwich`` is too small with few studies; ``CR2`` corrects it.
        use_t : bool, optional
            Whether to use t and F. The default is True for ``CR2`` only.
        maxiter : int
            The most Gauss-Newton steps.

        Returns
        -------
        GNLSResults or CoxGNLSResults
        """
        if self._extended is not None and str(method).lower() == "adaptive":
            return self._extended.fit(
                method,
                structure=structure,
                reference_error=reference_error,
                cov_type=cov_type,
                use_t=use_t,
                maxiter=maxiter,
            )
        cov_type = choice("cov_type", cov_type, ("model", "scaled", "sandwich", "CR2"))
        varies = np.ones(len(self.exog_names), dtype=bool)
        if isinstance(structure, str) or not isinstance(structure, Sequence):
            structure = choice("structure", structure, ("diagonal", "unstructured"))
        else:
            varies = np.isin(np.arange(len(varies)), self._select(structure))
            structure = "diagonal"
        options = Options(
            choice("method", method, ("fixed", "adaptive", "reml", "ml")),
            structure,
            cov_type,
            flag("use_t", use_t, cov_type == "CR2"),
            positive_integer("maxiter", maxiter),
        )
        if options.method == "adaptive":
            unsuited = {
                "structure": structure != "diagonal" or not varies.all(),
                "cov_type": cov_type != "model",
                "use_t": options.use_t,
                "projection='probit'": self._problem.projection == "probit",
            }
            for name, given in unsuited.items():
                if given:
                    raise InputError(f'{name} does not apply to fit("adaptive"). Leave it out.')
        if options.random and structure == "unstructured":
            check_unstructured(len(varies))
        if self._problem.intercepts == "study":
            varies &= ~self._problem.constant
        settings = Settings(options, flag("reference_error", reference_error), varies)
        return self._results._of_fit(self, settings)

    def validate_studies(self, data: Any = None) -> pd.DataFrame:
        """Measure each published equation, as printed, on the rows that its entry criteria admit.

        Parameters
        ----------
        data : DataFrame or path, optional
            Rows with the outcome, and with any status, exposure or weights under the reference's
            names. A row counts for each equation whose variables it has. The default is the rows
            of the reference that the model uses, with their weights and imputations.

        Returns
        -------
        DataFrame
            A row for each regression, indexed by study, and by model too if a study has several.
            ``n`` counts its rows. ``auc`` (``c_index`` if the outcome is not binary),
            ``oe_ratio`` and ``calibration_slope`` each have 95% limits, as in ``auc_lower`` and
            ``auc_upper``. What cannot be computed is NaN, and ``lacking`` says what it needs.

        Notes
        -----
        A Cox equation's ``oe_ratio`` is the Kaplan-Meier risk by its ``horizon`` over the mean of
        ``1 - baseline_survival ** exp(lp - mean_lp)``. Its other measures take all follow-up.

        Every measure is NaN if the equation lacks a variable, an adjuster's coefficient, a category
        that some rows are in, or the SD or quantiles that it used. ``oe_ratio`` also needs an
        intercept from a cohort or a Cox baseline, follow-up to its horizon, and the zero of any
        trend or term per SD. For a count, ``c_index`` ranks the expected counts, exposure included.
        """
        if self._recipe is None:
            raise InputError(
                "validate_studies needs the model's tables and rows, which are gone once it is "
                "saved or its data removed. Make the model again."
            )
        return validate_equations(self._recipe(), data, self._known_values())

    def __getstate__(self) -> dict[str, Any]:
        # The arguments hold the caller's modules, and every column of the reference.
        return {**self.__dict__, "_recipe": None}

    def _remove_data(self) -> None:
        super()._remove_data()
        self._problem = replace(
            self._problem, individuals=None, other_imputations=[], with_stand_ins=None
        )
        self._extended = None
        self._recipe = None
