"""Individual rows, from a DataFrame or a file."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.rows import CODED_ONE, COLUMN_FAULTS, COLUMN_NOTES, as_frame
from sm_synth.errors import counted
from sm_synth.notes import Note
from sm_synth.readers.sheets.files import Sheet, read_sheet
from sm_synth.readers.sheets.grid import Expected
from sm_synth.text import cells

_NAME = re.compile(r"[\d_]*[^\W\d][^,;\t|]*")
# Beside these, NA is North America.
_REGIONS = {"EU", "EUR", "SA", "AF", "AS", "OC", "AP", "EMEA", "APAC", "LATAM"}
_MOST_LEVELS = 12


def read_rows(data: object, what: str) -> pd.DataFrame:
    """Return rows as a DataFrame. In a file, ``NA`` and the like are missing values.

    What is wrong with a column is kept in ``attrs``, and counts only where a formula uses it.
    """
    if not isinstance(data, str | os.PathLike) and not hasattr(data, "readline"):
        return _without_decimals(as_frame(data, what))
    sheet = read_sheet(data, None, Expected(lambda text: bool(_NAME.fullmatch(text))))  # type: ignore[arg-type]
    faults: dict[str, str] = {}
    notes: dict[str, Note] = {}
    columns = sheet.columns
    if sheet.from_file:
        style = cells.Style.of(columns)
        columns = [_column(sheet, j, style, faults, notes) for j in range(len(columns))]
    frame = pd.concat([column.reset_index(drop=True) for column in columns], axis=1)
    frame = frame.set_axis(sheet.header, axis=1).set_axis(pd.Index(list(sheet.origin)))
    frame.attrs |= {"notes": sheet.notes, COLUMN_FAULTS: faults, COLUMN_NOTES: notes}  # type: ignore[operator]
    frame.attrs[CODED_ONE] = sheet.coded_one
    return _without_decimals(frame)


def _without_decimals(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn a database's decimals into floats, or each would be a level."""
    for j in np.flatnonzero((frame.dtypes == "object").to_numpy()).tolist():
        if pd.api.types.infer_dtype(column := frame.iloc[:, j]) == "decimal":
            frame = frame.copy(deep=False)
            frame.isetitem(j, column.to_numpy(dtype=float, na_value=np.nan))
    return frame


def _column(
    sheet: Sheet, j: int, style: cells.Style, faults: dict[str, str], notes: dict[str, Note]
) -> pd.Series[Any]:
    name = sheet.header[j]
    column = sheet.columns[j]
    if style.comma and style.point:  # another column's marks must not refuse this one
        style = cells.Style.of([column])
    values, causes = cells.numbers(column, style)
    known = pd.Series(cells.typed(column, style, from_file=True))
    if not causes:
        return known
    # One slip must not turn a column of numbers into hundreds of levels.
    numbers = values[~np.isnan(values)]
    slips = len(causes) < len(numbers) / 4 and len(set(numbers)) > _MOST_LEVELS
    for row, cause in causes.items():
        if slips or cause == cells.UNCOMPUTED_CAUSE or "is ambiguous" in cause:
            faults[name] = f"under {name!r} (row {sheet.origin[row]}), {cause}."
            break
    written = cells.texts(column, names=True)
    missing = pd.isna(cells.texts(column))
    if (named_na := written == "NA").any():
        count = counted(named_na.sum(), "row")
        if _REGIONS & set(written.tolist()):
            missing &= ~named_na
            notes[name] = Note(
                f"under {name!r}, NA is taken as a level, in {count}.", code="na-as-level"
            )
        else:
            notes[name] = Note(
                f"under {name!r}, NA is missing, in {count}.",
                code="na-as-missing",
                advice="For a level, write 'NA.",
            )
    known = known.mask(missing)
    return known.mask(written == "'NA", "NA") if "'NA" in written else known
