"""How the reference overlaps each study's population, and the weights that make it stand for it."""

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
    panels,
    row_layout,
    shown,
    told_apart,
)

_ACROSS = 4
_LEAST_WEIGHT = 1e-3


class Overlap(NamedTuple):
    """One variable in ``k`` studies. A spread is the 5th, 25th, 75th and 95th percentiles."""

    name: str
    before: float
    spread_before: Array
    printed: Array
    after: Array
    spread_after: Array


class Weights(NamedTuple):
    """The spread and the largest of each study's weights, (k, 5), and its rows, (k,)."""

    spread: Array
    eligible: Array
    effective: Array


def plot_populations(
    studies: Sequence[str], variables: Sequence[Overlap], weights: Weights, ax: Any
) -> Any:
    """Draw a panel for each variable and, unless there are no axes for it, one of the weights."""
    count = len(variables) + (ax is None or np.size(ax) != len(variables))
    down = -(-count // _ACROSS)
    height, font = row_layout(len(studies))
    across = -(-count // down)
    labels = told_apart(studies)
    width = 1.4 + 0.0085 * font * max(map(len, labels)) + 1.9 * across
    figure, axes = panels(ax, count, across, (width, 0.6 + down * (0.8 + height * len(studies))))
    y = np.arange(len(studies))
    for panel, variable in zip(axes, variables, strict=False):
        for limits, label in (([0, 3], "Whole reference"), ([1, 2], None)):
            if not np.isnan(band := variable.spread_before[limits]).any():
                panel.axvspan(*band, color=FAINT, alpha=0.18, lw=0, label=label)
        panel.axvline(variable.before, color=INK, lw=0.7, ls="--", label="Its mean")
        _bars(panel, variable.spread_after, "Weighted: middle 50% and 90%")
        panel.plot(variable.after, y, "o", mec=ACCENT, mfc="white", ms=6, label="Weighted mean")
        panel.plot(variable.printed, y, "o", color=INK, ms=2.5, label="Study, as printed")
        panel.margins(x=0.12)
        panel.set_title(shown(variable.name, 24), fontsize=FONT + 1)
    for panel in axes[len(variables) :]:
        _weights(panel, weights, font)
    for j, panel in enumerate(axes):
        named = j % across == 0 or ax is not None
        panel.set_yticks(y, [label * named for label in labels], fontsize=font)
        panel.set_ylim(len(studies) - 0.4, -0.6)
    keys = {
        label: mark
        for panel in axes
        for mark, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if ax is None:
        place = {"loc": "outside lower center", "ncols": 3, "frameon": False}
        figure.legend(keys.values(), keys, fontsize=FONT, **place)
    else:
        axes[0].legend(keys.values(), keys, fontsize=FONT)
    return figure


def _bars(ax: Any, spread: Array, label: str | None) -> None:
    y = np.arange(len(spread))
    ax.hlines(y, spread[:, 0], spread[:, 3], ACCENT, lw=0.7)
    ax.hlines(y, spread[:, 1], spread[:, 2], ACCENT, lw=3, label=label)


def _weights(ax: Any, weights: Weights, font: float) -> None:
    spread = np.maximum(weights.spread, _LEAST_WEIGHT)
    low = np.nanmin([*spread[:, 0], 0.5]) / 1.3
    high = np.nanmax([*spread[:, 4], 2.0]) * 1.3
    log_axis(ax, (np.log(low), np.log(high)))
    ax.axvline(1, color=INK, lw=0.7, ls="--")
    _bars(ax, spread, None)
    ax.plot(spread[:, 4], np.arange(len(spread)), "x", color=ACCENT, ms=4, label="Largest weight")
    ax.set_xlim(low, high)
    ax.set_title("Weights of eligible rows", fontsize=FONT + 1)
    style = {"textcoords": "offset points", "annotation_clip": False}
    ax.annotate("Effective\nrows", (1, 1), (6, 3), "axes fraction", size=FONT, **style)
    for y, rows in enumerate(zip(weights.effective, weights.eligible, strict=True)):
        text = "{:,.0f} of {:,.0f}".format(*rows)
        ax.annotate(
            text, (1, y), (6, 0), ("axes fraction", "data"), size=font, va="center", **style
        )
