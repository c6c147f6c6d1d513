"""The DoseResponse model."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import options_of
from sm_synth.base.model import NEW_ROWS, StudiesModel
from sm_synth.design.parsing import caller_names
from sm_synth.errors import InputError, choice
from sm_synth.evidence.links import Link
from sm_synth.models.dose_response.prepare import prepare
from sm_synth.models.dose_response.problem import Problem
from sm_synth.models.dose_response.results import DoseResponseResults
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.progress import fitting
from sm_synth.readers.coefficients import StudyData
from sm_synth.readers.glossary import GlossaryData

_METHODS = ("reml", "ml", "mm", "fixed", "wls")


class DoseResponse(StudiesModel):
    r"""A dose-response curve from ratios, or mean differences, by category of exposure.

    Category :math:`j` of study :math:`i` has the log ratio

    .. math:: y_{ij} = (x(d_{ij}) - x(d_{i0}))' \beta_i + e_{ij}

    where :math:`\beta_i \sim N(\beta, \Omega)`, :math:`x` is the formula's columns, and
    :math:`d_{i0}` the dose of the study's reference category. The errors of one study correlate,
    because its ratios share that category.

    The constructor fits a straight line in the log ratio. `from_formula` takes any curve.

    Parameters
    ----------
    data : path, open file, DataFrame, Studies or list of Study
        A row for each category, the reference included: ``study``, ``dose`` or ``range``, the
        ratio (``or``, ``rr`` or ``hr``) with its interval or ``se``, ``events``, and ``n`` or
        ``person_time``. The reference row has ``ref``, or a ratio of 1 with no interval. With a
        ``measure`` of ``MD``, the estimates are mean differences from the reference, beside ``n``.
    moderators : str or dict, optional
        A one-sided formula in the table's other columns, or a dict of them by term.
    covariance : {"greenland", "hamling"}
        How the correlations within a study follow from its counts.
    columns, sheet : optional
        As in `read_studies`, for a file or a DataFrame.
    glossary : mapping, DataFrame or path, optional
        Joins the names that the papers give the exposure under ``term``.

    Notes
    -----
    A study with no ``events`` is taken to have a rare outcome, and one with only ``events`` has
    those counts used as they stand. With no counts, its reference category is taken to be as
    informative as its best other one. ``cov[<term>]`` columns replace the counts. Mean differences
    with no ``sd`` assume one SD in all categories. Plain estimates with no ``measure`` are taken as
    log ratios.

    An open range does not pass zero. A constant cancels in a ratio, so the curve has no intercept,
    and ``cr`` loses its first column. A study with only two categories still counts towards a
    spline. dosresmeta's ``id``, ``type``, ``cases`` and ``logrr`` are read.

    References
    ----------
    Greenland and Longnecker (1992). *American Journal of Epidemiology* 135, 1301-1309.

    Hamling, Lee, Weitkunat and Ambuehl (2008). *Statistics in Medicine* 27, 954-970.

    Examples
    --------
    >>> import sm_synth as sy
    >>> res = sy.DoseResponse(sy.datasets.load("nhanes_bmi_categories")).fit()
    >>> round(float(res.predict({"dose": 30}, ref=25).iloc[0]), 2)
    1.53
    """

    _problem: Problem
    #: The dose that predictions are compared with; None for the table's lowest.
    _ref: float | None = None

    def __init__(
        self,
        data: StudyData,
        *,
        moderators: str | Mapping[str, str] | None = None,
        covariance: str = "greenland",
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
        glossary: GlossaryData | None = None,
    ) -> None:
        self._hold(
            prepare(
                None,
                data,
                caller_names(),
                moderators=moderators,
                covariance=covariance,
                columns=columns,
                sheet=sheet,
                glossary=glossary,
            )
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: StudyData,
        *,
        moderators: str | Mapping[str, str] | None = None,
        covariance: str = "greenland",
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
        glossary: GlossaryData | None = None,
    ) -> DoseResponse:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The log ratio as a curve in ``dose``, such as ``"risk ~ dose + I(dose**2)"`` or
            ``"risk ~ cr(dose, df=3)"``. The left side only names the outcome.
        data, moderators, covariance, columns, sheet, glossary
            As for `DoseResponse`.

        Returns
        -------
        DoseResponse
        """
        return cls._of(
            prepare(
                formula,
                data,
                caller_names(),
                moderators=moderators,
                covariance=covariance,
                columns=columns,
                sheet=sheet,
                glossary=glossary,
            )
        )

    def _hold(self, problem: Problem) -> None:
        self._problem = problem
        blocks, parameters = problem.blocks, problem.parameters
        super().__init__(
            blocks.y[blocks.seen],
            blocks.W[blocks.seen],
            names=parameters.names,
            terms=parameters.terms,
            keys=parameters.keys(problem.design),
            outcome=" + ".join(problem.outcome.names) or None,
            formula=problem.formula,
            link=(Link.IDENTITY if problem.differences else Link.LOG).value,
        )

    @fitting()
    def fit(
        self,
        method: str = "reml",
        *,
        structure: str = "unstructured",
        cov_type: str = "model",
        use_t: bool | None = None,
        maxiter: int = 200,
    ) -> DoseResponseResults:
        """Estimate the curve.

        Parameters
        ----------
        method : {"reml", "ml", "mm", "fixed", "wls"}
            The first three let the curve vary between studies. ``mm`` needs enough categories
            in every study for a curve of its own. ``wls`` ignores the within-study correlations.
        structure, cov_type, use_t, maxiter
            As in `SlopeMeta.fit`. With fewer than about 30 studies, use ``cov_type="CR2"``.

        Returns
        -------
        DoseResponseResults
        """
        options = options_of(
            choice("method", method, _METHODS), structure, cov_type, use_t, maxiter
        )
        return DoseResponseResults._of_fit(self, options)

    def _against(self, ref: object) -> DoseResponse:
        """Return the same model, predicting against the dose `ref`."""
        if ref is None:
            return self
        if isinstance(ref, bool) or not isinstance(ref, Real) or not np.isfinite(float(ref)):
            raise InputError(f"ref={ref!r} must be one number: the dose to compare with.")
        model = self._of(self._problem)
        model._ref = float(ref)
        return model

    @property
    def _reference_dose(self) -> float:
        return self._problem.lowest if self._ref is None else self._ref

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        problem = self._problem
        base = problem.columns_at(np.array([self._reference_dose]), "ref")
        Z = problem.columns_in(frame, NEW_ROWS) - base
        return problem.parameters.matrix(Z, frame, NEW_ROWS), Z

    def _observed(self, frame: pd.DataFrame) -> Array:
        observed = super()._observed(frame)
        if not self._problem.differences and (observed <= 0).any():
            raise InputError(
                "DoseResponse predicts ratios, not risks, so it can be set only against observed "
                f"ratios to the dose {self._reference_dose:g}, which are above zero."
            )
        return observed
