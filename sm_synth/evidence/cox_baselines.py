"""What takes a Cox equation's linear predictor to a risk, from the columns that state it.

They stay among a table's other columns, where they can be moderators, so only a model that needs
their numbers refuses a cell.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import refuse
from sm_synth.evidence import headers
from sm_synth.evidence.columns import COX_BASELINE, STUDIES, bare
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array
from sm_synth.text import cells
from sm_synth.text.cells import objects

_RULES = {
    "baseline_survival": (0.0, 1.0, "a proportion between 0 and 1, such as 0.889"),
    "horizon": (0.0, np.inf, "a number above 0, in the unit of the reference's times"),
    "mean_lp": (-np.inf, np.inf, "a finite number"),
}


class CoxBaselines(NamedTuple):
    """The risk by `horizon` is ``1 - baseline_survival ** exp(lp - mean_lp)``.

    Each is (k,), and NaN for a regression that does not state it.
    """

    baseline_survival: Array
    horizon: Array
    mean_lp: Array


class _Cell(NamedTuple):
    """What one row of a table says of one of the three."""

    role: str
    header: str
    row: int
    text: str


def baseline_headers(names: Iterable[str]) -> list[str]:
    """List those of some headers that stand for a part of a Cox equation's baseline."""
    return [name for name in names if headers.meaningful(name) in COX_BASELINE]


def describing_equations(names: Iterable[str]) -> list[str]:
    """List the same among the names of terms.

    A bare ``s0`` is a variable there, and so is ``horizon`` with no baseline survival.
    """
    named = [name for name in baseline_headers(names) if bare(name) != "s0"]
    return named if "baseline_survival" in map(headers.meaningful, named) else []


def _cells(table: Table) -> Iterator[_Cell]:
    for header in baseline_headers(table.extras):
        texts = cells.texts(pd.Series(table.extras[header]))
        horizon = STUDIES["baseline_survival"].stated_in(header)
        for row in np.flatnonzero(cells.filled(texts)).tolist():
            if cells.is_unknown(texts[row]):
                continue
            yield _Cell(str(headers.meaningful(header)), header, row, texts[row])
            if horizon:
                yield _Cell("horizon", header, row, horizon)


def as_stated(table: Table) -> list[str]:
    """Quote each regression's baseline, as in ``baseline_survival 0.889, horizon 10``."""
    stated: list[dict[str, None]] = [{} for _ in range(len(table))]
    for cell in sorted(_cells(table), key=lambda cell: COX_BASELINE.index(cell.role)):
        stated[table.owner[cell.row]][f"{cell.role} {cell.text}"] = None
    return [", ".join(parts) for parts in stated]


def read_baselines(table: Table) -> CoxBaselines:
    """Read each regression's baseline, and refuse a cell that is impossible or contradicted."""
    figures = {role: np.full(len(table), np.nan) for role in COX_BASELINE}
    faults = []
    for role, header, row, text in _cells(table):
        value = cells.numbers(pd.Series(objects([text])))[0][0]
        low, high, rule = _RULES[role]
        earlier = figures[role][table.owner[row]]
        start = f"{table.where(row)}: under {header!r}, {role} is {text[:60]!r}"
        if not low < value < high:
            faults.append(f"{start}, but must be {rule}.")
        elif np.isnan(earlier) or earlier == value:
            figures[role][table.owner[row]] = value
        else:
            faults.append(f"{start}, and {earlier:g} elsewhere in one regression. Keep one.")
    refuse(faults)
    return CoxBaselines(**figures)
