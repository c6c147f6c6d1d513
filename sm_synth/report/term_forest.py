"""The forest of a review: a row for each term, and a panel for each measure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import (
    ACCENT,
    FAINT,
    FONT,
    INK,
    log_axis,
    on_axis,
    panels,
    shown,
    text_width,
)
from sm_synth.report.forest import axis_limits, column_width
from sm_synth.text.estimates import alike

# In inches: a row, a panel's width, and the room for its axis and headings.
_ROW, _PANEL, _FRAME = 0.2, 1.6, 0.8
_PAGE_WIDTH, _NAME_LINE = 6.5, 30


class PooledTerm(NamedTuple):
    """A row. `figures`, (5,), are the estimate, its limits, and its prediction limits or NaN."""

    name: str
    measure: str
    ratios: bool
    figures: Array
    studies: int
    i2: float


def plot_terms(terms: Sequence[PooledTerm], coverage: float, footnote: str, ax: Any) -> Any:
    """Draw the terms, with ratios on logarithmic axes."""
    by_measure: dict[tuple[str, bool], list[PooledTerm]] = {}
    for term in terms:
        by_measure.setdefault((term.measure, term.ratios), []).append(term)
    level = f"{100 * coverage:g}%"
    texts = [_texts(rows, level) for rows in by_measure.values()]
    widths = np.max([[*map(column_width, columns)] for columns in texts], axis=0) + 0.08
    margin = 0.3 + max(text_width(shown(term.name, _NAME_LINE), FONT) for term in terms)
    lines = max(shown(term.name, _NAME_LINE).count("\n") for term in terms) + 1
    width = max(margin + _PANEL + widths.sum(), _PAGE_WIDTH)
    size = width, (_ROW + 0.11 * (lines - 1)) * len(terms) + _FRAME * len(texts) + 0.4
    figure, axes = panels(ax, len(texts), 1, size)
    if ax is None:
        axes[0].get_gridspec().set_height_ratios([len(rows) + 0.4 for rows in by_measure.values()])
    style = {"textcoords": "offset points", "ha": "right", "size": FONT, "annotation_clip": False}
    for panel, rows, columns in zip(axes, by_measure.values(), texts, strict=True):
        _draw(panel, rows)
        for (heading, *cells), right in zip(columns, 72 * widths.cumsum(), strict=True):
            panel.annotate(heading, (1, 1), (right, 3), "axes fraction", weight="bold", **style)
            for y, cell in enumerate(cells):
                place = (1, y), (right, 0), ("axes fraction", "data")
                panel.annotate(cell, *place, va="center", **style)
    key = f"Thick line: {level} CI. Thin line: prediction interval."
    if any(term.studies == 1 for term in terms):
        key += " Hollow: one study, not pooled."
    below = (0, 0), (-72 * (margin - 0.3) if ax is None else 0, -34), "axes fraction"
    text = shown(f"{key} {footnote}", 100)
    axes[-1].annotate(text, *below, textcoords="offset points", va="top", size=FONT - 1)
    return figure


def _texts(rows: list[PooledTerm], level: str) -> list[list[str]]:
    """Return the columns on the right of a panel, each with its heading first."""
    estimates = [f"Estimate [{level} CI]"]
    predictions = ["Prediction interval"]
    for row in rows:
        figures = on_axis(row.figures, row.ratios)
        centre, lower, upper = alike(figures[:3], row.ratios)
        new_lower, new_upper = alike(figures[3:], row.ratios)
        estimates.append(f"{centre} [{lower}, {upper}]")
        predictions.append("" if np.isnan(row.figures[3]) else f"[{new_lower}, {new_upper}]")
    studies = ["Studies", *(str(row.studies) for row in rows)]
    shares = ["I\u00b2", *("" if np.isnan(row.i2) else f"{row.i2:.0%}" for row in rows)]
    return [estimates, studies, shares, predictions]


def _draw(ax: Any, rows: list[PooledTerm]) -> None:
    ratios = rows[0].ratios
    figures = np.array([row.figures for row in rows])
    y = np.arange(len(rows))
    # A prediction interval from few studies could crush the rest, and is then cut short.
    low, high = axis_limits(figures[:, :3], [np.zeros(1)])
    predicted = figures[:, 3:]
    near = np.abs(predicted - (low + high) / 2) < 0.8 * (high - low)
    limits = axis_limits(figures[:, :3], [np.zeros(1), predicted[near]])
    if ratios:
        log_axis(ax, limits)
    ax.axvline(on_axis(0.0, ratios), color=FAINT, lw=0.7, zorder=0)
    for ends, colour, width in ((figures[:, 3:], ACCENT, 0.7), (figures[:, 1:3], INK, 1.8)):
        ax.hlines(y, *on_axis(np.clip(ends.T, *limits), ratios), colour, lw=width)
        beyond = ends[:, 0] < limits[0], ends[:, 1] > limits[1]
        for cut, end, arrow in zip(beyond, on_axis(limits, ratios), "<>", strict=True):
            if cut.any():
                ax.plot(np.full(cut.sum(), end), y[cut], arrow, color=colour, ms=3.5, clip_on=False)
    fill = [INK if row.studies > 1 else "white" for row in rows]
    ax.scatter(on_axis(figures[:, 0], ratios), y, 22, fill, marker="D", edgecolors=INK, zorder=3)
    ax.set(xlim=on_axis(limits, ratios), ylim=(len(rows) - 0.3, -0.7))
    ax.set_yticks(y, [shown(row.name, _NAME_LINE) for row in rows], linespacing=0.95)
    ax.tick_params(axis="y", length=0, pad=7)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(rows[0].measure.capitalize(), size=FONT)
