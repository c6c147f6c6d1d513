"""The CoxGNLS model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.evidence.links import Link
from sm_synth.evidence.moments import Moments
from sm_synth.models.cox_gnls.results import CoxGNLSResults
from sm_synth.models.gnls.inputs.resolved import Inputs
from sm_synth.models.gnls.projected_model import ProjectedModel
from sm_synth.readers.coefficients import StudyData, as_studies
from sm_synth.readers.glossary import GlossaryData

Self = TypeVar("Self", bound="CoxGNLS")


class CoxGNLS(ProjectedModel[CoxGNLSResults]):
    """One Cox model from studies that adjusted for different things: `GNLS` for hazard ratios.

    Each study has a baseline hazard of its own, and is followed until it has its ``events / n``.
    Odds and risk ratios join too, if they come with ``events`` and ``n``.

    Parameters
    ----------
    data : Studies, list of Study, path, open file or DataFrame
    terms : list of str
        The full model's terms. `from_formula` takes a formula instead.
    reference : DataFrame, Moments or list of DataFrame
        Rows with every variable of every model. With times and `status`, they join as a study,
        and give absolute risks.
    outcome : str, optional
        The name of the times in `reference`.
    status : str or array, optional
        As in ``PHReg``: 1 for an event and 0 for a censored time, or the column that says so.
    include_reference, characteristics, weights, missing_adjusters, missing, glossary
        As for `GNLS`.
    donor, columns, sheet
        As for `GNLS`.

    """

    _results = CoxGNLSResults

    def __init__(
        self,
        data: StudyData,
        terms: Sequence[str],
        *,
        reference: pd.DataFrame | Moments | Sequence[pd.DataFrame],
        outcome: str | None = None,
        status: Any = None,
        include_reference: bool = True,
        characteristics: Any = None,
        weights: Any = None,
        missing_adjusters: str | Sequence[str] = "error",
        missing: str = "drop",
        glossary: GlossaryData | None = None,
        donor: Any = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> None:
        by_row = {"weights": weights, "status": status}
        given = Inputs(
            reference,
            Link.COX,
            include_reference,
            characteristics,
            missing_adjusters,
            glossary,
            by_row,
            missing=missing,
            donor=donor,
        )
        self._make(
            None, formula_from_terms(outcome, terms), as_studies(data, columns, sheet), given
        )

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: StudyData,
        *,
        reference: pd.DataFrame | Moments | Sequence[pd.DataFrame],
        status: Any = None,
        include_reference: bool = True,
        characteristics: Any = None,
        weights: Any = None,
        missing_adjusters: str | Sequence[str] = "error",
        missing: str = "drop",
        glossary: GlossaryData | None = None,
        donor: Any = None,
        columns: Mapping[str, str | None] | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            The full model, with the times on its left, such as ``"years ~ age + nodes"``.
        data : Studies, list of Study, path, open file or DataFrame
        reference, status, include_reference, characteristics, weights, missing_adjusters, missing
            As for `CoxGNLS`.
        glossary, donor, columns, sheet
            As for `CoxGNLS`.

        Returns
        -------
        CoxGNLS
        """
        parsed = formula_from_code(formula, caller_names())
        by_row = {"weights": weights, "status": status}
        given = Inputs(
            reference,
            Link.COX,
            include_reference,
            characteristics,
            missing_adjusters,
            glossary,
            by_row,
            missing=missing,
            donor=donor,
        )
        return cls.__new__(cls)._make(formula, parsed, as_studies(data, columns, sheet), given)
