"""The sampling error that the models of one study share."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted
from sm_synth.evidence.predictors import Predictors
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.models.slope_meta.hierarchy import several_models
from sm_synth.notes import Note
from sm_synth.numerics.correlations import shared_loading
from sm_synth.numerics.linalg import Array, correlation, outer
from sm_synth.numerics.mixed.nesting import Members
from sm_synth.terms.matching import find_key

_DEFAULT = 0.6


def between_models(
    aligned: Aligned, cov: Array, model_corr: object, within_corr: object
) -> tuple[float, Array, list[Note]]:
    """Return `model_corr`, the loading, (k, q, r), of the error that models share, and notes."""
    rho = _checked(model_corr)
    table, seen = aligned.table, aligned.seen
    nothing = np.empty((*seen.shape, 0))
    if not several_models(table):
        if model_corr is None:
            return 0.0, nothing, []
        statement = "No study has several models, so model_corr is not used."
        return 0.0, nothing, [Note(statement, code="model-corr-unused")]
    several = counted(int((np.bincount(table.study) > 1).sum()), "study has", "studies have")
    source = " (model_corr)"
    advice = ""
    if model_corr is None:
        source = ""
        advice = "Pass model_corr to try other values, or 0 if the samples do not overlap."
    note = Note(
        f"{several} several models, in which the sampling errors of one term are assumed to "
        f"correlate by {rho:g}{source}.",
        code="model-correlation-assumed",
        advice=advice,
        in_methods=True,
    )
    if not rho:
        return rho, nothing, [note]
    pairs = outer(seen)
    studies = Members(table.study)
    corr = correlation(np.where(pairs, cov, np.eye(seen.shape[1])))
    count = studies.sum(1.0 * pairs)
    unknown = outer(studies.sum(1.0 * seen) > 0) * _unreported(aligned, within_corr)
    usual = np.where(count > 0, studies.sum(corr * pairs) / np.maximum(count, 1), unknown)
    se = np.sqrt(np.where(seen, cov.diagonal(axis1=1, axis2=2), 0.0))
    loading = se[:, :, None] * shared_loading(corr, seen, usual, table.study)
    return rho, np.sqrt(rho) * loading, [note]


def _checked(model_corr: object) -> float:
    if model_corr is None:
        return _DEFAULT
    if not isinstance(model_corr, Real) or not 0 <= float(model_corr) < 1:
        raise InputError(f"model_corr={model_corr!r} must be a number from 0 to below 1.")
    return float(model_corr)


def _unreported(aligned: Aligned, within_corr: object) -> Array:
    """Return the correlations, (q, q), of terms that no model of a study has together."""
    keys, binary = aligned.design.keys, aligned.evidence.resolution.binary
    rho = np.full((len(keys),) * 2, float(within_corr) if isinstance(within_corr, Real) else 0.0)
    if isinstance(within_corr, pd.DataFrame):
        matrix = replace(Predictors.of(within_corr, "within_corr"), binary=binary)
        known = [j for j, key in enumerate(keys) if find_key(key, matrix.keys, binary) is not None]
        index = matrix.index([keys[j] for j in known])
        rho[np.ix_(known, known)] = matrix.corr[np.ix_(index, index)]
    return rho
