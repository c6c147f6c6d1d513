"""From labelled moments to a MomentOLS problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_synth.design.from_labels import design_from_labels, outcome_design
from sm_synth.errors import InputError, listing
from sm_synth.evidence.moments import Moments
from sm_synth.models.moment_ols.problem import Problem
from sm_synth.notes import Note
from sm_synth.readers.moments import read_moments
from sm_synth.terms.formula import Formula, one_outcome
from sm_synth.terms.matching import require_variables
from sm_synth.terms.references import formula_references


def prepare(text: str | None, formula: Formula, data: Any) -> Problem:
    """Pick the formula's variables out of the moments."""
    moments = data if isinstance(data, Moments) else read_moments(data)
    names = moments._names
    terms = [term for term in formula.terms if term.factors]
    outcome = require_variables([one_outcome(formula)], names, "the moments")
    predictors = require_variables(terms, names, "the moments")
    if len(outcome) != 1 or not predictors or outcome.keys() & predictors.keys():
        raise InputError("The model needs one outcome, and at least one other variable.")

    centred = len(terms) < len(formula.terms)
    notes = moments.notes
    located = moments._mean is not None and moments._sd is not None
    if moments._sd is None:
        centred = True
        statement = "With correlations alone, the slopes are standardised and have no intercept."
        notes.append(Note(statement, code="slopes-standardised"))
    elif not located and not centred:
        raise InputError("A model through the origin needs the means.")
    elif not located:
        notes.append(Note("With no means, there is no intercept.", code="no-intercept"))
    keys = [(), *predictors] if centred and located else [*predictors]
    labelled = design_from_labels(formula, keys, formula_references(formula, keys), None)
    index = np.array([*outcome.values(), *(predictors[key] for key in labelled.design.keys if key)])
    corr = moments._corr[np.ix_(index, index)]
    if len(gaps := np.argwhere(np.triu(np.isnan(corr)))):
        pairs = listing(f"{names[index[a]]} with {names[index[b]]}" for a, b in gaps)
        raise InputError(f"No study correlates {pairs}.")
    if moments.nobs <= len(predictors) + centred:
        raise InputError(f"nobs={moments.nobs} is too few for {len(predictors)} predictors.")
    pooled = moments._uncertainty
    first, second = np.triu_indices(len(index), 1)
    return Problem(
        formula=text,
        outcome=outcome_design(formula),
        design=labelled.design,
        variables=[names[j] for j in index],
        corr=corr,
        mean=None if moments._mean is None or not located else moments._mean[index],
        sd=None if moments._sd is None else moments._sd[index],
        nobs=moments.nobs,
        corr_cov=pooled.of_pairs(index[first], index[second]) if pooled else None,
        pooled_df=pooled.df if pooled else np.inf,
        centred=centred,
        notes=notes,
    )
