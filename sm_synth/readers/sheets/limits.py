"""How large a table may be. Each limit is checked before the work that it guards against."""

from __future__ import annotations

from sm_synth.errors import InputError

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000
MAX_WIDTH = 5_000
#: Of a sheet, and of the studies' covariances padded to one size.
MAX_CELLS = 50_000_000


def check_bytes(count: int) -> None:
    """Refuse a file that is too large."""
    if count > MAX_BYTES:
        raise InputError(f"The file holds more than {MAX_BYTES // 10**6} MB, which is the limit.")


def check_shape(rows: int, columns: int = 1) -> None:
    """Refuse a table that is too long or too wide."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_WIDTH, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"The table has more than {limit:,} {what}, which is the limit.")
