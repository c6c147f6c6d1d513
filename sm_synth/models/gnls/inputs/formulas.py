"""Each study's whole model, as far as the reference has its variables."""

from __future__ import annotations

import ast
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.design.freeze import depends_on_data
from sm_synth.design.from_rows import study_model, variables_of
from sm_synth.errors import InputError, listing, refuse
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.meaning import Meaning
from sm_synth.models.gnls.designs.interface import who
from sm_synth.models.gnls.inputs.missing_adjusters import MissingAdjusters
from sm_synth.models.gnls.inputs.ranged_rows import Plain
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.labels import parse_label
from sm_synth.terms.printed import PrintedTerms
from sm_synth.terms.spelling import find


def study_formulas(
    meaning: Meaning,
    plain: Plain,
    header: list[str],
    terms: PrintedTerms,
    absent: MissingAdjusters,
) -> tuple[list[Formula], Mask, list[str]]:
    """Return each pattern's model, which regressions lost a term, and notes.

    A term whose variable the reference lacks is left out, and `absent` keeps it if that is a fault.
    """
    resolution, found, unusable = meaning.resolution, [], []
    refuse((footnotes := Footnotes(meaning.table)).faults())
    ignored: dict[str, dict[str, None]] = {}
    incomplete = np.zeros(len(meaning.table), dtype=bool)
    for regression, members in zip(resolution.regressions, meaning.patterns.members, strict=True):
        ranged = {
            parse_label(own.variable).parts[0].factor for own in plain.ranged.get(members[0], ())
        }
        try:
            own = study_model(regression.formula, resolution.formula, own_coding=True)
            own = _uncoded(own, ranged) if ranged else own
            own = own.with_factors(
                partial(_as_printed, regression.footnoted, header, terms, absent)
            )
            studies = regression.reported.studies
            lacking = [f for f in own.factors if not _computable(f, own, header, absent, studies)]
        except InputError as error:
            unusable += [f"{where}: {error}" for where in regression.where()]
            continue
        found.append(
            replace(own, terms=tuple(t for t in own.terms if not set(t.factors) & {*lacking}))
        )
        incomplete[members] = bool(lacking)
        for name in regression.reported.studies if lacking else ():
            ignored.setdefault(name, {}).update(dict.fromkeys(factor.name for factor in lacking))
    refuse(unusable)

    table, notes = meaning.table, [warn(doubt) for doubt in footnotes.doubts()]
    footnoted = np.array([bool(r.footnoted) for r in resolution.regressions])[
        meaning.patterns.pattern
    ]
    crude = np.array([*map(is_crude, table.by_regression("model"))])
    if (unstated := pd.isna(table.formula) & ~footnoted & ~crude).any():
        notes.append(
            f"With no formula given, the reported terms and an intercept are taken as the whole "
            f"model of {who(table, unstated)}."
        )
    if footnoted.any():
        notes.append(
            f"Under adjusted_for, each number is taken as a linear term in {who(table, footnoted)}."
        )
    if ignored:
        by_list: dict[str, list[str]] = {}
        for name, factors in ignored.items():
            by_list.setdefault(listing(factors, None), []).append(name)
        listed = "; ".join(f"{own} (in {listing(names, None)})" for own, names in by_list.items())
        notes.append(
            Caution(
                f"The reference lacks {listed}. Those models are projected without these terms, "
                "so any confounding by them is taken for the full model's effects."
            )
        )
    return found, incomplete, notes


def _uncoded(formula: Formula, ranged: Collection[str]) -> Formula:
    """Read ``C(bmi)`` as ``bmi``, where the ranges say how it was cut."""

    def plain(factor: ModelFactor) -> ModelFactor:
        if factor.coding is None or find(factor.key, ranged) is None:
            return factor
        return factor._replace(code=ast.unparse(factor.coding.data))

    for term in (term for term in formula.terms if len(term.factors) > 1):
        if any(find(key, ranged) for key in term.key):
            raise InputError(
                f"the term {term.name!r} holds a variable that is cut into ranges. Write each "
                "category as a term instead, as in I(bmi >= 30)."
            )
    return formula.with_factors(plain)


def _as_printed(
    footnoted: Collection[str],
    header: list[str],
    terms: PrintedTerms,
    absent: MissingAdjusters,
    factor: ModelFactor,
) -> ModelFactor:
    """Read an adjuster in a footnote such as ``age >75 years`` or ``female``."""
    unknown = factor.key in footnoted and any(
        find(v, header) is None for v in syntax.variables(factor.code)
    )
    if unknown and not absent.lists(factor.name) and (group := terms.group(factor.name)):
        return ModelFactor.of(f"I({terms.code(group)})")
    return factor


def _computable(
    factor: ModelFactor,
    formula: Formula,
    header: list[str],
    absent: MissingAdjusters,
    studies: Collection[str],
) -> bool:
    if [name for name in variables_of(formula.only(factor), header) if absent.lacks(name, studies)]:
        return False
    if depends_on_data(factor.code):
        raise InputError(
            f"the term {factor.name!r} depends on the data that it was fitted to. Write out "
            "the study's own centre, as in I(age - 50), or its knots and bounds, as in "
            "bs(age, knots=[40, 60], lower_bound=20, upper_bound=80)."
        )
    return True
