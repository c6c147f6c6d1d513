"""Which study reports which term, as a table to read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from sm_synth.errors import counted, listing
from sm_synth.evidence.table import Table
from sm_synth.notes import Note
from sm_synth.terms.spelling import fold
from sm_synth.text.tables import TextTable

_MOST_STUDIES = 20
_MOST_TERMS = 6
_LONGEST_NAME = 28


def _short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def overview(
    table: Table, notes: Sequence[Note], roles: Mapping[str, str]
) -> tuple[TextTable, list[str]]:
    """Return the grid of regressions by terms, and the lines that explain it."""
    shown = table.take(np.arange(min(len(table), _MOST_STUDIES)))
    kinds = list(dict.fromkeys(filter(None, shown.conversion)))
    # With many terms there is room only to say who reports what.
    brief = len(shown.labels) > _MOST_TERMS
    grid = np.full((len(shown), len(shown.labels)), "-", dtype=object)
    figures = zip(shown.coef, np.sqrt(shown.variance), shown.conversion, strict=True)
    for row, (coef, se, conversion) in enumerate(figures):
        text = "yes" if brief else f"{coef:.3g}" + ("" if np.isnan(se) else f" ({se:.2g})")
        text = f"p>{shown.p_above[row]:g}" if np.isnan(coef) else text
        text += " per SD" if shown.per_sd[row] and not brief else ""
        text += " points" if shown.points[row] and not brief else ""
        mark = f" [{kinds.index(conversion) + 1}]" if conversion else ""
        grid[shown.owner[row], shown.term[row]] = text + mark

    several = len(set(table.name)) < len(table)
    names = [
        _short(f"{n}: {f}" if several and f else n)
        for n, f in zip(shown.name, shown.formula, strict=True)
    ]
    sizes = ["" if np.isnan(n) else f"{n:.0f}" for n in shown.nobs]
    rows = [[name, n, *cells] for name, n, cells in zip(names, sizes, grid, strict=True)]
    title = f"{counted(len(table), 'regression')}, {counted(len(table.labels), 'term')}"
    lines = [] if brief else ["Each cell is a coefficient (standard error)."]
    lines += [f"[{i}] {kind}" for i, kind in enumerate(kinds, 1)]
    if hidden := len(table) - len(shown):
        counts = np.bincount(table.term)
        total = [str(counts[table.labels.index(label)]) for label in shown.labels]
        rows.append([f"reported, of all {len(table)}", "", *total])
        lines.append(f"{counted(hidden, 'more regression')} not shown: slice, or use to_frame().")
    if others := [label for label in table.labels if label not in shown.labels]:
        lines.append(f"They also report {listing(others, 12)}.")
    used = [
        n if fold(n) == role else f"{n!r} as {role}"
        for n, role in roles.items()
        if role not in ("", "cov")
    ]
    if count := sum(role == "cov" for role in roles.values()):
        used.append(f"{count} of covariances")
    if used:
        lines.append(f"Columns: {'; '.join(used)}.")
    if unused := [name for name, role in roles.items() if not role]:
        lines.append(f"Not used, unless as moderators: {listing(unused, 30)}.")
    header = ["study", "n", *map(_short, shown.labels)]
    return TextTable(rows or [[""] * len(header)], header, title), [*lines, *notes]
