"""Individual rows, from a DataFrame or a file."""

from __future__ import annotations

import os
import re

import pandas as pd

from sm_synth.design.rows import as_frame
from sm_synth.errors import InputError
from sm_synth.readers.sheets.files import read_sheet
from sm_synth.readers.sheets.grid import Expected
from sm_synth.text import cells

_NAME = re.compile(r"[^\W\d][^,;\t|]*")


def read_rows(data: object, what: str) -> pd.DataFrame:
    """Return rows as a DataFrame. In a file, ``NA`` and the like are missing values."""
    if not isinstance(data, str | os.PathLike) and not hasattr(data, "readline"):
        return as_frame(data, what)
    sheet = read_sheet(data, None, Expected(lambda text: bool(_NAME.fullmatch(text))))  # type: ignore[arg-type]
    style, columns = cells.Style.of(sheet.columns), []
    for name, column in zip(sheet.header, sheet.columns, strict=True):
        values, causes = cells.numbers(column, style)
        # One slip must not turn a column of numbers into hundreds of levels.
        if 0 < len(causes) < pd.notna(values).sum() / 4 and len(set(values[values == values])) > 12:
            row, cause = next(iter(causes.items()))
            raise InputError(f"In {what}, under {name!r} (row {sheet.origin[row]}), {cause}.")
        known = pd.Series(cells.typed(column, style, from_file=True))
        columns.append(known.mask(pd.isna(cells.texts(column))) if causes else known)
    frame = pd.concat(columns, axis=1)
    frame = frame.set_axis(sheet.header, axis=1).set_axis(pd.Index(list(sheet.origin)))
    frame.attrs["notes"] = sheet.notes
    return frame
