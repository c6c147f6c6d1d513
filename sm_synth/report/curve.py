"""A dose-response curve among the studies' categories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_synth.errors import optional
from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, panels, shown


@dataclass(frozen=True)
class Curve:
    """What to draw. Ratios are logarithms, and NaN past a study's last category.

    Attributes
    ----------
    doses : ndarray, (n,)
    band : ndarray, (3, n)
        The curve, and its lower and upper limits.
    study_doses, study_ratios : ndarray, (k, m + 1)
        The reference category comes first.
    precision : ndarray, (k, m)
    xlabel, ylabel, name, level : str
    ratios : bool
        If false, the figures are differences, and are drawn as they are.
    """

    doses: Array
    band: Array
    study_doses: Array
    study_ratios: Array
    precision: Array
    xlabel: str
    ylabel: str
    name: str
    level: str
    ratios: bool


def plot_curve(curve: Curve, ax: Any) -> Any:
    """Draw the curve and the studies. Ratios get a logarithmic axis."""
    figure, (panel,) = panels(ax, 1, 1, (5.5, 3.8))
    scaled = np.exp if curve.ratios else np.asarray
    fitted, lower, upper = scaled(curve.band)
    doses = curve.study_doses
    ratios = scaled(curve.study_ratios)
    panel.plot(curve.doses, fitted, color=ACCENT, lw=1.8, zorder=4, label=curve.name)
    panel.fill_between(curve.doses, lower, upper, color=ACCENT, alpha=0.15, lw=0, label=curve.level)
    panel.axhline(scaled(0.0), color=FAINT, lw=0.6, ls="--")
    for x, y in zip(doses, ratios, strict=True):
        order = np.argsort(x)
        panel.plot(x[order], y[order], color=FAINT, lw=0.5, alpha=0.6)
    seen = ~np.isnan(curve.precision)
    area = 4 + 90 * curve.precision[seen] / curve.precision[seen].max()
    circles = {"facecolors": "none", "edgecolors": INK, "linewidths": 0.6, "zorder": 3}
    panel.scatter(doses[:, 1:][seen], ratios[:, 1:][seen], area, label="Categories", **circles)
    panel.scatter(
        doses[:, 0], ratios[:, 0], 10, INK, marker="s", lw=0, zorder=5, label="References"
    )

    if curve.ratios:
        ticker = optional("matplotlib.ticker", "Plotting")
        panel.set_yscale("log")
        low, high = panel.get_ylim()
        steps = (1, 2, 5) if high < 1e3 * low else (1,)
        panel.yaxis.set_major_locator(
            ticker.LogLocator(subs=steps) if high > 6 * low else ticker.AutoLocator()
        )
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_locator(ticker.NullLocator())
    panel.set_xlabel(shown(curve.xlabel, 80), fontsize=FONT)
    panel.set_ylabel(shown(curve.ylabel, 44), fontsize=FONT)
    panel.legend(fontsize=FONT, frameon=False)
    return figure
