"""The funnel plot, with contours of significance."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from sm_synth.numerics.linalg import Array, Index
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, log_axis, on_axis, panels, shown

# From the outermost in, so that each lies on top of the last.
_CONTOURS = ((0.01, "#d2d2d2", "0.01 < p < 0.05"), (0.05, "#ededed", "0.05 < p < 0.1"))
_INNER = 0.1


def plot_funnel(
    term: str, estimate: Array, se: Array, cluster: Index, pooled: float, ratio: str | None, ax: Any
) -> Any:
    """Draw estimates against their standard errors, (k,), joined within each `cluster`.

    `pooled` may be NaN. Given the name of a `ratio`, the axis is of exponents.
    """
    ratios = ratio is not None
    figure, (ax,) = panels(ax, 1, 1, (5.2, 4.2))
    depth = 1.06 * se.max()
    centre = np.average(estimate, weights=se**-2) if np.isnan(pooled) else pooled
    low = min(estimate.min(), centre - 1.96 * depth, 0.0)
    high = max(estimate.max(), centre + 1.96 * depth, 0.0)
    limits = (low - 0.04 * (high - low), high + 0.04 * (high - low))
    if ratios:
        log_axis(ax, limits)
    for p, colour, label in (*_CONTOURS, (_INNER, "white", None)):
        half = -special.ndtri(p / 2) * depth
        x = on_axis([0, -half, half], ratios)
        ax.fill(x, [0, depth, depth], color=colour, lw=0, label=label, zorder=0)
    if not np.isnan(pooled):
        ax.axvline(on_axis(pooled, ratios), color=ACCENT, lw=0.9, label="Pooled")
        x = on_axis(pooled + 1.96 * depth * np.array([-1, 0, 1]), ratios)
        ax.plot(x, [depth, 0, depth], ":", color=ACCENT, lw=0.9, label="95% without heterogeneity")
    for order, one in enumerate(np.flatnonzero(np.bincount(cluster) > 1)):
        rows = np.flatnonzero(cluster == one)
        rows = rows[np.argsort(se[rows])]
        label = None if order else "Not independent"
        ax.plot(on_axis(estimate[rows], ratios), se[rows], color=FAINT, lw=0.5, label=label)
    area = 16 if len(se) < 50 else 8
    ax.scatter(on_axis(estimate, ratios), se, area, INK, lw=0, zorder=3, label="Reported")
    ax.set(xlim=on_axis(limits, ratios), ylim=(depth, 0))
    quantity = f"{ratio.capitalize()} for" if ratio else "Coefficient of"
    ax.set_xlabel(f"{quantity} {shown(term, 60)}", size=FONT)
    ax.set_ylabel(f"Standard error of the log {ratio}" if ratio else "Standard error", size=FONT)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16)}
    ax.legend(**place, ncols=3, fontsize=FONT, frameon=False)
    return figure
