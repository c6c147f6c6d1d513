"""The matrices at which the covariances of the correlations are evaluated."""

from __future__ import annotations

import numpy as np

from sm_synth.errors import listing, studies_named
from sm_synth.notes import Note
from sm_synth.numerics.correlations import clipped
from sm_synth.numerics.linalg import Array
from sm_synth.readers.correlations import Correlations


def working_matrices(table: Correlations, cov_from: str) -> tuple[Array, list[Note]]:
    """Return the complete matrices, (k, d, d), at which to evaluate the covariances."""
    seen = ~np.isnan(table.corr)
    weights = seen * table.nobs[:, None, None]
    total = weights.sum(axis=0)
    mean = (weights * np.nan_to_num(table.corr)).sum(axis=0) / np.where(total > 0, total, 1.0)
    notes = []
    if len(never := np.argwhere(np.triu(total == 0))):
        pairs = listing(f"{table.variables[i]} with {table.variables[j]}" for i, j in never)
        statement = f"No study correlates {pairs}. In the covariances of the others it counts as 0."
        notes.append(Note(statement, code="correlation-unknown", in_methods=True))
    matrices = np.where(seen & (cov_from == "own"), table.corr, mean)
    present = seen.sum(axis=1) > 1
    gaps = (~seen & present[:, :, None] & present[:, None, :]).any(axis=(1, 2))
    names = np.array(table.studies, dtype=object)
    if cov_from == "own" and gaps.any():
        statement = (
            f"Mean correlations fill the gaps in the covariances of {studies_named(names[gaps])}."
        )
        notes.append(Note(statement, code="correlations-filled-in", in_methods=True))
    moved = np.zeros(len(names), dtype=bool)
    for i, measured in enumerate(present):
        part = matrices[i][np.ix_(measured, measured)]
        if measured.any() and np.linalg.eigvalsh(part)[0] <= 0:
            matrices[i][np.ix_(measured, measured)] = clipped(part, 0.01)
            moved[i] = True
    if moved.any():
        statement = (
            f"The correlations behind the covariances of {studies_named(names[moved])} were not "
            "positive definite, and their eigenvalues were raised to 0.01."
        )
        notes.append(Note(statement, code="matrix-repaired", in_methods=True))
    return matrices, notes
