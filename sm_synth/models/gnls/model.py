"""The GNLS and LogitGNLS models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import pandas as pd

from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.errors import InputError
from sm_synth.evidence.links import Link
from sm_synth.evidence.moments import Moments
from sm_synth.models.gnls.inputs.regressions import link_of
from sm_synth.models.gnls.inputs.resolved import Inputs
from sm_synth.models.gnls.projected_model import ProjectedModel
from sm_synth.models.gnls.results import GNLSResults
from sm_synth.readers.coefficients import StudyData, as_studies
from sm_synth.readers.glossary import GlossaryData

Self = TypeVar("Self", bound="GNLS")


class GNLS(ProjectedModel[GNLSResults]):
    r"""One full regression model from studies that adjusted for different things.

    The full model has means :math:`m = h(X\beta)` on the reference rows. A study with the
    design :math:`Z_i` estimates :math:`g_i(\beta)`, the fit of its own model to :math:`m`,
    under weights that make the rows stand for its own population.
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
    reference : DataFrame, Moments or list of DataFrame
        Rows with every variable of every model, from a population that holds those of the
        studies. The outcome is optional. From `Moments`, normal and binary rows are drawn.
        A list holds imputations of one frame, whose fits are combined by Rubin's rules. They
        may also be stacked in one frame, and numbered under ``.imp`` or the like.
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
    characteristics : path, open file or DataFrame, optional
        The papers' baseline tables: ``study``, ``variable``, and any of ``mean``, ``sd``,
        ``percent``, ``median``, ``q1``, ``q3``, ``min`` and ``max``, or ``mean (SD)``, ``n (%)``
        and ``median (IQR)``. For each study, the reference is weighted to match them.
    weights : str or array, optional
        The survey weights of the reference rows, or their column. A column weighs whichever of
        `reference` and `donor` has it.
    missing_adjusters : {"error", "ignore"} or list of str
        The variables that `reference` lacks, and that a study's model may be projected without.
        ``ignore`` allows any plain name that resembles nothing in `reference`.
    missing : {"drop", "impute"}
        Whether the reference rows that lack a covariate are dropped, or imputed 20 times with the
        outcome in the model. The imputations repeat exactly.
    exposure, offset : str or array, optional
        Those of the reference rows, or their column, in a Poisson model of rates.
    glossary : mapping, DataFrame or path, optional
        What the papers' phrases mean in the columns of `reference`, such as
        ``{"Total cholesterol": "tc", "BP optimal": "sbp < 120", "Q waves": None}``. None marks a
        variable that no rows hold, and a key ``(study, phrase)`` is for one study. A table has the
        columns ``printed``, ``means`` and perhaps ``study``.
    donor : DataFrame or path, optional
        Other people's rows, such as a survey's, with the variables that `reference` lacks and those
        that it has. They need no outcome, and may have gaps. The formula may hold their variables.
        Only ``fit("adaptive")`` takes them.
    columns, sheet : optional
        As in `read_studies`, for a file or a DataFrame.

    References
    ----------
    Yoneoka et al. (2015), on synthesising logistic models that have different covariates.
    """

    _results = GNLSResults
    _fixed_link: ClassVar[Link | None] = None

    def __init__(
        self,
        data: StudyData,
        terms: Sequence[str],
        *,
        reference: pd.DataFrame | Moments | Sequence[pd.DataFrame],
        outcome: str | None = None,
        family: Any = None,
        intercepts: str = "common",
        projection: str = "exact",
        include_reference: bool = True,
        characteristics: Any = None,
        weights: Any = None,
        missing_adjusters: str | Sequence[str] = "error",
        missing: str = "drop",
        exposure: Any = None,
        offset: Any = None,
        glossary: GlossaryData | None = None,
        donor: Any = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> None:
        formula = formula_from_terms(outcome, terms)
        given = Inputs(
            reference,
            self._link(family),
            include_reference,
            characteristics,
            missing_adjusters,
            glossary,
            {"weights": weights, "exposure": exposure, "offset": offset},
            intercepts,
            projection,
            missing,
            donor,
        )
        self._make(None, formula, as_studies(data, columns, sheet), given)

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: StudyData,
        *,
        reference: pd.DataFrame | Moments | Sequence[pd.DataFrame],
        family: Any = None,
        intercepts: str = "common",
        projection: str = "exact",
        include_reference: bool = True,
        characteristics: Any = None,
        weights: Any = None,
        missing_adjusters: str | Sequence[str] = "error",
        missing: str = "drop",
        exposure: Any = None,
        offset: Any = None,
        glossary: GlossaryData | None = None,
        donor: Any = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The full model, such as ``"diabetes ~ age + bmi + hdl"``.
        data : Studies, list of Study, path, open file or DataFrame
        reference, family, intercepts, projection, include_reference
            As for `GNLS`.
        characteristics, weights, missing_adjusters, missing, exposure, offset, glossary
            As for `GNLS`.
        donor, columns, sheet
            As for `GNLS`.

        Returns
        -------
        GNLS
        """
        parsed = formula_from_code(formula, caller_names())
        given = Inputs(
            reference,
            cls._link(family),
            include_reference,
            characteristics,
            missing_adjusters,
            glossary,
            {"weights": weights, "exposure": exposure, "offset": offset},
            intercepts,
            projection,
            missing,
            donor,
        )
        return cls.__new__(cls)._make(formula, parsed, as_studies(data, columns, sheet), given)

    @classmethod
    def _link(cls, family: object) -> Link:
        if cls._fixed_link is None:
            return link_of(family)
        if family is not None:
            raise InputError(f"{cls.__name__} fixes the family. For another, use GNLS.")
        return cls._fixed_link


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

    _fixed_link = Link.LOGIT
