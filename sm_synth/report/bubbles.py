"""The bubble plot of a meta-regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, log_axis, on_axis, panels, shown
from sm_synth.report.methods import joined


@dataclass(frozen=True)
class Bubbles:
    """A term's estimates, and its fitted coefficient, along one moderator.

    Attributes
    ----------
    moderator, term : str
    x, estimate, weight : ndarray, (k,)
    grid : ndarray, (n,)
        Sorted values of the moderator. If it is `discrete`, they are its levels.
    fitted : ndarray, (n, 5)
        The coefficient, its confidence limits, and its prediction limits or NaN.
    discrete : bool
    coverage : float
    averaged : list of str
        The other moderators.
    """

    moderator: str
    term: str
    x: Any
    estimate: Array
    weight: Array
    grid: Any
    fitted: Array
    discrete: bool
    coverage: float
    averaged: list[str]


def plot_bubbles(bubbles: Bubbles, ratio: str | None, ax: Any) -> Any:
    """Draw `bubbles`; given the name of a `ratio`, as exponents on a logarithmic axis."""
    ratios = ratio is not None
    figure, (ax,) = panels(ax, 1, 1, (5.5, 4.0))
    coef, lower, upper, new_lower, new_upper = on_axis(bubbles.fitted.T, ratios)
    level = f"{100 * bubbles.coverage:g}%"
    x = bubbles.x
    grid = bubbles.grid
    if bubbles.discrete:
        places = np.arange(len(grid))
        names = [shown(name if isinstance(name, str) else f"{name:g}", 16) for name in grid]
        ax.set_xticks(places, names)
        ax.set_xlim(-0.5, len(grid) - 0.5)
        x = np.searchsorted(grid, x) - 0.1
        grid = places + 0.1
        ax.plot(grid, coef, "D", color=ACCENT, ms=5, zorder=4, label="Fitted")
        band = ax.vlines
        widths = 3.0, 1.0
    else:
        ax.plot(grid, coef, color=ACCENT, lw=1.8, zorder=4, label="Fitted")
        band = ax.fill_between
        widths = 0.0, 0.0
    shade = 0.6 if bubbles.discrete else 0.22
    band(grid, lower, upper, color=ACCENT, alpha=shade, lw=widths[0], label=f"{level} CI")
    if not np.isnan(new_lower).all():
        label = f"{level} prediction interval"
        band(grid, new_lower, new_upper, color=ACCENT, alpha=shade / 2, lw=widths[1], label=label)
    area = 6 + 160 * bubbles.weight / bubbles.weight.max()
    circles = {"facecolors": "none", "edgecolors": INK, "linewidths": 0.6, "zorder": 3}
    ax.scatter(x, on_axis(bubbles.estimate, ratios), area, label="Reported", **circles)
    drawn = np.append(bubbles.estimate, bubbles.fitted)
    limits = np.nanmin(drawn), np.nanmax(drawn)
    if ratios:
        log_axis(ax, limits, "y")
    if limits[0] < 0 < limits[1]:
        ax.axhline(on_axis(0.0, ratios), color=FAINT, lw=0.7, zorder=0)
    others = f" (averaged over {joined(bubbles.averaged)})" if bubbles.averaged else ""
    ax.set_xlabel(shown(bubbles.moderator + others, 80), size=FONT)
    quantity = f"{ratio.capitalize()} for" if ratio else "Coefficient of"
    ax.set_ylabel(f"{quantity} {shown(bubbles.term, 40)}", size=FONT)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16)}
    ax.legend(**place, ncols=4, fontsize=FONT, frameon=False)
    return figure
