"""Imputations that were saved one below the other, in one frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Index

# As mice, Stata, SAS and SPSS name the imputation and the person, in lower case.
_IMPUTATION = (".imp", "_mi_m", "_mj", "_imputation_", "imputation_", "imputation")
_PERSON = (".id", "_mi_id", "_mi")


def unstacked(frame: pd.DataFrame) -> tuple[list[Index], list[Note]]:
    """Return the positions of each imputation's rows. A frame that is not stacked has none."""
    columns = {str(name).lower(): j for j, name in enumerate(frame.columns)}
    numbering = next((frame.iloc[:, columns[n]] for n in _IMPUTATION if n in columns), None)
    if numbering is None or numbering.nunique() < 2:
        return [], []
    order = np.arange(len(frame))
    if person := next((name for name in _PERSON if name in columns), None):
        order = pd.factorize(frame.iloc[:, columns[person]], sort=True)[0].argsort(kind="stable")
    number, labels = pd.factorize(numbering, sort=True, use_na_sentinel=False)
    parts = [order[number[order] == j] for j in range(len(labels))]
    # The rows as they were, with their gaps, are numbered 0.
    imputed = [rows for rows, label in zip(parts, labels, strict=True) if label not in (0, "0")]
    if len(sizes := sorted({len(rows) for rows in parts})) > 1 or len(imputed) < 2:
        raise InputError(
            f"In reference, the column {numbering.name!r} numbers imputations. There must be two "
            f"or more, each with every row, but {len(imputed)} are there, and the numbers of rows "
            f"are {listing(sizes)}. If the column means something else, drop it or rename it."
        )
    statement = (
        f"By its column {numbering.name!r}, the reference is {len(imputed)} imputations of "
        f"{sizes[0]:,} rows."
    )
    return imputed, [Note(statement, code="imputations-unstacked")]
