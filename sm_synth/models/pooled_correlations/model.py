"""The function pool_correlations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sm_synth.base.meta_results import MAX_UNSTRUCTURED
from sm_synth.design.parsing import term_list
from sm_synth.errors import InputError, choice
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.study import Study
from sm_synth.models.pooled_correlations.prepare import working_matrices
from sm_synth.models.pooled_correlations.results import PooledCorrelations
from sm_synth.models.slope_meta import SlopeMeta
from sm_synth.models.slope_meta.prepare import Arguments, prepare
from sm_synth.numerics.correlations import olkin_siotani
from sm_synth.readers.correlations import read_correlations
from sm_synth.readers.sheets.files import Source
from sm_synth.terms.formula import formula_from_labels


def pool_correlations(
    data: Source | Mapping[str, Moments],
    *,
    method: str = "reml",
    cov_from: str = "pooled",
    structure: str | None = None,
    cov_type: str = "model",
    maxiter: int = 200,
    sheet: str | int | None = None,
) -> PooledCorrelations:
    """Pool correlation matrices, which may have gaps.

    The correlations of one study are dependent, with the covariance of Olkin and Siotani
    over ``n - 1``.

    Parameters
    ----------
    data : path, open file, DataFrame or dict of Moments
        A table has the columns ``study``, ``n``, ``var1``, ``var2`` and ``r``.
    method : {"reml", "fixed"}
    cov_from : {"pooled", "own"}
        Whether that covariance is evaluated at the mean correlations, weighted by n, or at
        each study's own. The second gives extra weight to large sample correlations.
    structure : {"unstructured", "diagonal"}, optional
        Of the between-study covariance. The default is unstructured, for up to 40 pairs.
    cov_type, maxiter
        As in `SlopeMeta.fit`.
    sheet : str or int, optional
        The sheet of a workbook that has several.

    Returns
    -------
    PooledCorrelations
    """
    method = choice("method", method, ("reml", "fixed"))
    table = read_correlations(data, sheet)
    a, b = np.nonzero(np.triu(~np.isnan(table.corr).all(axis=0), 1))
    if not len(a):
        raise InputError("There is no correlation to pool.")
    labels = np.array(
        [f"r({table.variables[i]}, {table.variables[j]})" for i, j in zip(a, b, strict=True)]
    )
    matrices, notes = working_matrices(table, choice("cov_from", cov_from, ("pooled", "own")))
    cov = olkin_siotani(matrices, a, b) / (table.nobs - 1)[:, None, None]
    studies = []
    for i, name in enumerate(table.studies):
        r = table.corr[i, a, b]
        if (seen := ~np.isnan(r)).any():
            params = dict(zip(labels[seen], r[seen], strict=True))
            studies.append(Study(name, params, cov=cov[i][np.ix_(seen, seen)], nobs=table.nobs[i]))
    if structure is None:
        structure = "unstructured" if len(a) <= MAX_UNSTRUCTURED else "diagonal"
    # SlopeMeta's own notes and checks are for regressions, so its problem is made without them.
    formula = formula_from_labels(term_list(labels.tolist()))
    defaults = Arguments(**dict.fromkeys(Arguments._fields))
    problem = prepare(None, formula, Studies(studies), {}, defaults)
    problem = replace(problem, notes=table.notes + notes)
    model = SlopeMeta._of(problem)
    results = model.fit(method, structure=structure, cov_type=cov_type, maxiter=maxiter)
    return PooledCorrelations(results, table.variables, (a, b), problem.nobs.sum())
