"""Reading a table of summary statistics."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, refuse
from sm_synth.evidence import cells, headers
from sm_synth.evidence.files import Source, read_sheet
from sm_synth.evidence.moments import Moments

_ROLES = {"variable": "", "n": "nobs", "mean": "m", "sd": "std stddev"}


def read_moments(source: Source, *, sheet: str | int | None = None) -> Moments:
    """Read a correlation table with one row for each variable.

    Parameters
    ----------
    source : path, open file or DataFrame
        Has the columns ``variable`` and ``n``, optionally ``mean`` and ``sd``, and a full
        or triangular correlation matrix with a column for each variable, headed by its
        name or its row's number.
    sheet : str or int, optional
        The sheet of a workbook that has several.

    Returns
    -------
    Moments

    Raises
    ------
    InputError
        If the table is ambiguous or impossible.
    """
    table = read_sheet(source, sheet)
    header = table.header
    naming = next(
        (j for j, name in enumerate(header) if headers.role(name, _ROLES) == "variable"), None
    )
    if naming is None:
        raise InputError(f"The table has no column 'variable', only {listing(header, 20)}.")
    names = list(cells.texts(table.columns[naming], names=True))
    refuse(
        f"Row {table.origin[i]}: the variable's name is missing or repeats an earlier one."
        for i, name in enumerate(names)
        if name is None or names.index(name) != i
    )

    # A variable may itself be called n or m, so the matrix claims its columns first.
    last = {name: j for j, name in enumerate(header)}
    column = {name: last.get(name, last.get(str(i + 1))) for i, name in enumerate(names)}
    others = ["" if j in column.values() else name for j, name in enumerate(header)]
    roles = headers.find_roles(others, _ROLES)
    if "n" not in roles:
        raise InputError(f"The table has no column 'n', only {listing(header, 20)}.")

    def numbers(j: int | None) -> np.ndarray:
        if j is None:  # a triangle leaves out its first or last column
            return np.full(len(names), np.nan)
        values, other = cells.numbers(table.columns[j])
        faults.extend(
            f"Variable {names[i]!r} (row {table.origin[i]}): {str(table.columns[j].iloc[i])!r} "
            f"under {header[j]!r} is not a plain number such as -0.42."
            for i in other
        )
        return values

    faults: list[str] = []
    corr = pd.DataFrame({name: numbers(j) for name, j in column.items()}, index=names)
    given = {role: numbers(roles.get(role)) for role in ("n", "mean", "sd")}
    refuse(faults)
    sizes = np.unique(given["n"][~np.isnan(given["n"])])
    if len(sizes) != 1:
        raise InputError(
            f"n must have one value, the size of the sample behind every correlation, but has "
            f"{', '.join(f'{size:g}' for size in sizes) or 'none'}."
        )
    mean, sd = (None if np.isnan(given[role]).all() else given[role] for role in ("mean", "sd"))
    return Moments(corr, nobs=float(sizes[0]), mean=mean, sd=sd)
