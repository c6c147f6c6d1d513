"""Reference rows and moments, as further sources of the predictors' relations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.matrix import Design
from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.matrices import why_impossible
from sm_synth.evidence.moments import Moments, Uncertainty
from sm_synth.notes import Note, introduced
from sm_synth.numerics.linalg import Array, Index, positive_definite
from sm_synth.readers.moments import read_moments
from sm_synth.terms.formula import Formula
from sm_synth.terms.matching import find_key, variables_for
from sm_synth.terms.spelling import find
from sm_synth.terms.term import Key, Part, term_of


@dataclass(frozen=True)
class Sample:
    """What one sample says of some of the model's variables.

    Attributes
    ----------
    name : str
    variables : ndarray
        Which, in ascending order.
    corr : ndarray
    mean, sd : ndarray
        NaN if they are not known.
    nobs : float
    rows : ndarray or None
    pooled : Uncertainty or None
        Of a pooled `corr`, with `index` the variables' positions in it.
    """

    name: str
    variables: Index
    corr: Array
    mean: Array
    sd: Array
    nobs: float
    notes: list[Note]
    rows: Array | None = None
    pooled: Uncertainty | None = None
    index: Index | None = None


def sample_of_rows(frame: pd.DataFrame, designs: list[tuple[Design, int]]) -> Sample:
    """Evaluate each variable, a column of a design, that the reference rows can give."""
    values = {}
    for j, (design, column) in enumerate(designs):
        alone = design.only(column)
        if all(find(name, list(frame.columns)) is not None for name in alone.variables):
            values[j] = alone.matrix(frame, "reference")[:, 0]
    predictors = [value for j, value in values.items() if j]
    complete = ~np.isnan(predictors or [np.ones(len(frame))]).any(axis=0)
    # The outcome only helps with dependence, so it costs no rows.
    kept = [j for j, value in values.items() if j or not np.isnan(value[complete]).any()]
    names = [designs[j][0].names[designs[j][1]] for j in kept]
    if not any(kept) or complete.sum() <= len(kept) + 1:
        raise InputError("reference has too few complete rows of the formula's predictors.")
    rows = np.column_stack([values[j][complete] for j in kept])
    if (wrong := np.isinf(rows).any(axis=0) | (np.ptp(np.nan_to_num(rows), axis=0) == 0)).any():
        raise InputError(
            f"The term {listing(np.array(names)[wrong])} is constant or infinite in reference."
        )
    corr = np.atleast_2d(np.corrcoef(rows, rowvar=False))
    if not positive_definite(corr):
        raise InputError(f"In reference: {why_impossible(corr, names)}")
    notes = []
    if dropped := len(frame) - len(rows):
        statement = f"{counted(dropped, 'reference row')} with a missing value dropped."
        notes.append(Note(statement, code="rows-dropped", in_methods=True))
    mean, sd = rows.mean(axis=0), rows.std(axis=0, ddof=1)
    return Sample("reference", np.array(kept), corr, mean, sd, len(rows), notes, rows)


def with_outcome(sample: Sample, corr: Array) -> Sample:
    """Give rows that lack it the outcome that the correlations, (d, d), imply.

    Each row is repeated with residuals whose first four moments are a normal variable's.
    """
    to_outcome = corr[0, sample.variables]
    if sample.rows is None or 0 in sample.variables or np.isnan(to_outcome).any():
        return sample
    slopes = np.linalg.solve(sample.corr, to_outcome)
    z = (sample.rows - sample.mean) / sample.sd
    residuals = np.sqrt(3 * max(1 - slopes @ to_outcome, 0.01)) * np.array([-1, 0, 0, 0, 0, 1])
    rows = np.column_stack([(z @ slopes + residuals[:, None]).ravel(), np.tile(z, (6, 1))])
    return replace(sample, variables=np.r_[0, sample.variables], rows=rows)


def sample_of_moments(data: Any, formula: Formula, predictors: list[Key]) -> Sample:
    """Pick the model's variables out of `Moments`."""
    moments = data if isinstance(data, Moments) else read_moments(data)
    positions: dict[Key, int] = {}
    for term in (*formula.response, *formula.terms):
        positions |= variables_for(term, moments._names)

    def position(key: Key) -> int | None:
        # A variable that has one column is binary.
        match = find_key(key, positions, term_of(key))
        return None if match is None else positions[match]

    keys = [tuple(sorted(map(Part, formula.response[0].key))), *predictors]
    kept = [j for j, key in enumerate(keys) if position(key) is not None]
    if not any(kept):
        raise InputError(f"moments has none of the predictors, only {listing(moments._names, 12)}.")
    index = np.array([position(keys[j]) for j in kept])
    mean, sd = (
        np.full(len(kept), np.nan) if v is None else v[index] for v in (moments._mean, moments._sd)
    )
    corr = moments._corr[np.ix_(index, index)]
    notes = introduced("In moments: ", moments.notes)
    sample = Sample("moments", np.array(kept), corr, mean, sd, moments.nobs, notes)
    return replace(sample, pooled=moments._uncertainty, index=index)
