"""All that a GNLS model reads from text. It is done once, and `bind` then attaches any rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import variables_of
from sm_synth.design.observed import ObservedRows
from sm_synth.errors import InputError, choice, flag, listing, noting, refuse
from sm_synth.evidence.comparability import outcome_notes
from sm_synth.evidence.links import Link
from sm_synth.evidence.reference_rows import reference_notes, row_notes
from sm_synth.evidence.resolve import Evidence, Grammars, resolve
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.table import Table
from sm_synth.evidence.unused import unused_notes
from sm_synth.models.gnls.inputs.columns import with_intercept
from sm_synth.models.gnls.inputs.criteria import Criteria, criteria_of
from sm_synth.models.gnls.inputs.donors import Donation, DonorRows
from sm_synth.models.gnls.inputs.formulas import StudyFormulas, study_formulas
from sm_synth.models.gnls.inputs.regressions import StatedMethods, read_methods
from sm_synth.models.gnls.inputs.unmeasured import Unmeasured
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import Caution, Note, warn
from sm_synth.readers.characteristics import read_characteristics
from sm_synth.readers.glossary import read_glossary
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find
from sm_synth.terms.unread import MissingAdjusters
from sm_synth.terms.variables import Variables


@dataclass(frozen=True)
class Inputs:
    """A model's arguments beside the formula and the studies, as they were given.

    `by_row` holds any of ``weights``, ``exposure``, ``offset`` and ``status``.
    """

    reference: object
    link: Link
    include_reference: object
    characteristics: object
    missing_adjusters: object
    glossary: object
    by_row: dict[str, Any] = field(default_factory=dict)
    intercepts: object = "common"
    projection: object = "exact"
    missing: object = "drop"
    donor: object = None


@dataclass(frozen=True)
class Resolved:
    """The studies, understood beside the formula and the reference's variables.

    Attributes
    ----------
    text : str or None
    formula : Formula
    link : Link
    intercepts, projection : str
    include_reference : bool
    evidence : Evidence
    methods : StatedMethods
    models : StudyFormulas
    criteria : dict
        By study, in the table's order.
    modelled, described : list of str
        The variables of any model, and those of the studies' criteria.
    unmeasured : Unmeasured
    donation : Donation or None
        How those of them are drawn that only a donor has.
    lone : list of str
        A refusal for each level that one row has, which only the adaptive fit takes.
    notes : list of Note
    """

    text: str | None
    formula: Formula
    link: Link
    intercepts: str
    projection: str
    include_reference: bool
    evidence: Evidence
    methods: StatedMethods
    models: StudyFormulas
    criteria: dict[str, Criteria]
    modelled: list[str]
    described: list[str]
    unmeasured: Unmeasured
    donation: Donation | None
    lone: list[str]
    notes: list[Note]

    @property
    def donated(self) -> list[str]:
        """The donor's columns that are drawn."""
        return self.donation.names if self.donation else []

    def measured(self, variables: list[str]) -> list[str]:
        """Return those of some `variables` that are not drawn from the donor."""
        return [name for name in variables if find(name, self.donated) is None]


def resolve_inputs(
    text: str | None,
    formula: Formula,
    studies: Studies,
    given: Inputs,
    reference: pd.DataFrame,
    donor: DonorRows | None,
) -> Resolved:
    """Read the studies against the rows' variables, and refuse all that is not understood."""
    intercepts = choice("intercepts", given.intercepts, ("common", "study"))
    projection = choice("projection", given.projection, ("exact", "probit"))
    for name in ("exposure", "offset"):
        if given.by_row.get(name) is not None and given.link != Link.LOG:
            raise InputError(f"{name} is for the Poisson family only.")
    if kind_of(given.link).censored:
        formula = with_intercept(formula)
    table = studies._table
    refuse(_entered_twice(table))
    outcomes = variables_of(formula.outcome_only, list(reference.columns))
    if isinstance(status := given.by_row.get("status"), str):
        outcomes.append(status)
    never = [*outcomes, *(name for name in given.by_row.values() if isinstance(name, str))]
    offered = donor.offered(reference, never) if donor else []
    frame = donor.beside(reference, offered) if donor and offered else reference
    rows = ObservedRows(frame, formula, outcomes)
    missing = MissingAdjusters.of(given.missing_adjusters)
    glossary = read_glossary(given.glossary).after(missing.entries(rows.header))
    sheet = None if given.characteristics is None else read_characteristics(given.characteristics)

    faults: list[str] = []
    lone: list[str] = []
    with noting(faults):
        methods = read_methods(table, given.link)
    with noting(faults):
        # A criterion on the outcome must be read, to be refused for what it is.
        grammars = Grammars(Variables(rows=ObservedRows(frame)), glossary)
        criteria, criteria_notes = criteria_of(table, sheet, grammars, outcomes)
    with noting(faults):
        evidence = resolve(table, formula, glossary, rows, projected=True)
        notes = list(studies.notes)
        with noting(faults):
            notes += evidence.resolution.heed()
            notes += reference_notes(reference, evidence.resolution, lone)
        models = study_formulas(evidence, missing)
    refuse(faults)

    covariates = [name for name in rows.header if not find(name, outcomes)]
    notes += unused_notes(studies, (), covariates, projected=True)
    notes += evidence.glossary_notes([row.name for row in sheet.rows] if sheet else ())
    notes += [*outcome_notes(evidence.resolution), *models.notes, *criteria_notes]
    formulas = (formula, *models.formulas)
    header = list(frame.columns)
    modelled = [*dict.fromkeys(name for f in formulas for name in variables_of(f, header))]
    described = [name for study in criteria.values() for name in study.variables]
    donated = _columns([*modelled, *described], offered)
    donation = None
    if donor and donated:
        measured = _columns(modelled, [name for name in rows.header if name not in offered])
        categories = evidence.resolution.categories
        used = donor.frame.loc[:, donor.frame.columns.isin([*measured, *donated])]
        notes += row_notes(used, "donor", formula, models.formulas, categories)
        donation = Donation.of(donor, reference, measured, donated, categories)
    elif donor:
        notes.append(warn(_idle_donor(offered)))
    return Resolved(
        text=text,
        formula=formula,
        link=given.link,
        intercepts=intercepts,
        projection=projection,
        include_reference=flag("include_reference", given.include_reference),
        evidence=evidence,
        methods=methods,
        models=models,
        criteria=criteria,
        modelled=modelled,
        described=described,
        unmeasured=Unmeasured.of(evidence, donated),
        donation=donation,
        lone=lone,
        notes=notes,
    )


def _columns(variables: list[str], header: list[str]) -> list[str]:
    return [*dict.fromkeys(filter(None, (find(name, header) for name in variables)))]


def _idle_donor(offered: list[str]) -> Caution:
    return Caution(
        "The donor is not used: no model needs a variable that only it has "
        f"({listing(offered, 12) or 'there is none'}).",
        code="donor-unused",
        advice="If a paper calls one of those something else, say so in glossary=.",
    )


def _entered_twice(table: Table) -> Iterator[str]:
    """Find two regressions of one study that nothing tells apart."""
    if table.study.max() + 1 == len(table):
        return
    terms = [frozenset(table.term[table.rows_of(i)]) for i in range(len(table))]
    adjusters = table.column("adjusted_for")[table.start]
    marks = (table.study, table.formula, table.by_regression("model"), table.link, adjusters, terms)
    for i in np.flatnonzero(pd.Series(list(zip(*marks, strict=True))).duplicated()):
        yield (
            f"{table.where(table.start[i])}: the study has this model twice, and the two are not "
            "independent. Keep one; if they come from separate samples, name those apart."
        )
