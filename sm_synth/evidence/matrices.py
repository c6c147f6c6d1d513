"""Checking a labelled covariance or correlation matrix, and saying why one is impossible."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.numerics.correlations import at_fault
from sm_synth.numerics.linalg import Array, outer, positive_definite
from sm_synth.terms.spelling import find
from sm_synth.text import cells


def symmetric_matrix(frame: object, what: str, diagonal: float = np.nan) -> tuple[list[str], Array]:
    """Return the names and values of a full or triangular matrix, matched by label.

    The names may be the index or a first column. `diagonal` fills gaps in the diagonal.
    """
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what} must be a DataFrame with the variables' names on both axes, "
            f"not a {type(frame).__name__}."
        )
    if frame.shape[1] == frame.shape[0] + 1:
        frame = frame.set_index(frame.columns[0])
    names, header = ([str(name).strip() for name in axis] for axis in frame.axes)
    header = [find(text, names) or text for text in header]
    if not names or sorted(names) != sorted(header) or len(set(names)) < len(names):
        raise InputError(
            f"{what} must name the same variables, once each, in its rows "
            f"({listing(names, 12)}) and its columns ({listing(header, 12)})."
        )
    columns = [frame.iloc[:, header.index(name)] for name in names]
    style = cells.Style.of(columns)
    read = [cells.numbers(column, style) for column in columns]
    refuse(
        f"In {what}, the entry for {names[i]!r} and {names[j]!r} is not a number."
        for j, (_, other) in enumerate(read)
        for i in other
    )
    values = np.column_stack([column for column, _ in read])
    np.fill_diagonal(values, np.where(np.isnan(values.diagonal()), diagonal, values.diagonal()))
    values = np.where(np.isnan(values), values.T, values)
    refuse(
        f"In {what}, the entry for {names[i]!r} and {names[j]!r} is missing or infinite."
        for i, j in np.argwhere(np.tril(~(np.isfinite(values) & np.isfinite(values.T))))
    )
    tolerance = 1e-8 * outer(np.sqrt(np.abs(values.diagonal())))
    refuse(
        f"{what} is not symmetric: {names[i]!r} with {names[j]!r} is {values[i, j]:g} on one "
        f"side of the diagonal and {values[j, i]:g} on the other."
        for i, j in np.argwhere(np.tril(np.abs(values / 2 - values.T / 2) > tolerance / 2))
    )
    return names, values / 2 + values.T / 2


def correlation_matrix(frame: object, what: str) -> tuple[list[str], Array]:
    """Like `symmetric_matrix`, for correlations. They need not be positive definite."""
    names, values = symmetric_matrix(frame, what, diagonal=1.0)
    refuse(
        f"In {what}, the correlation of {names[i]!r} with {names[j]!r} is {values[i, j]:.6g}, "
        f"but must {'be 1' if i == j else 'lie between -1 and 1'}."
        for i, j in np.argwhere(
            np.tril(np.abs(values) > 1 + 1e-8) | np.diag(values.diagonal() < 1 - 1e-8)
        )
    )
    np.fill_diagonal(values, 1.0)
    return names, np.clip(values, -1.0, 1.0)


def not_one_sample(study: object, corr: Array, names: Sequence[str]) -> str:
    """Name the variables that keep a study's correlations from being positive definite."""
    return (
        f"{place(study, None, None)}: its matrix is not positive definite: the correlations of "
        f"{listing(names[j] for j in at_fault(corr))} cannot come from one sample. Check them "
        "against the paper."
    )


def why_impossible(corr: Array, names: Sequence[str]) -> str:
    """Describe a matrix that is not positive definite, whose first variable is the outcome."""
    predictors_fail = not positive_definite(corr[1:, 1:])
    index = np.arange(predictors_fail, len(corr))
    index = index[at_fault(corr[np.ix_(index, index)])]
    part = corr[np.ix_(index, index)]
    start = f"The correlations of {listing((names[int(j)] for j in index), 12)}"
    if np.linalg.eigvalsh(part)[0] > -1e-8:
        return f"{start} are collinear: the matrix is not positive definite."
    implied = ""
    if not predictors_fail:
        rsquared = corr[0, 1:] @ np.linalg.solve(corr[1:, 1:], corr[1:, 0])
        implied = f", and implies an R-squared of {rsquared:.3g}"
    return f"{start} cannot come from one population: the matrix is not positive definite{implied}."
