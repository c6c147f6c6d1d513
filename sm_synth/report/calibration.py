"""Observed against predicted outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.numerics.linalg import Array, Index
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, panels, shown

_MOST_POINTS = 5000


def plot_calibration(
    observed: Array,
    predicted: Array,
    group: Index,
    figures: pd.Series[float],
    outcome: str,
    binary: bool,
    ax: Any,
    individuals: bool = True,
) -> Any:
    """Set the mean outcome of each group of predictions against their mean.

    `group` is each row's group, and `figures` are those of ``validate``. A report shows no
    `individuals`.
    """
    figure, (panel,) = panels(ax, 1, 1, (3.6, 3.6))
    size = np.bincount(group)
    x = np.bincount(group, predicted) / size
    y = np.bincount(group, observed) / size
    if binary:
        text = "n = {n:,.0f}\nAUC {auc:.3f}\nSlope {calibration_slope:.2f}\n"
        text += "Intercept {calibration_intercept:.2f}"
        # Jeffreys' interval stays inside 0 to 1, and has a width where a group has no event.
        limits = special.betaincinv(y * size + 0.5, (1 - y) * size + 0.5, [[0.025], [0.975]])
        span = (0.0, min(1.0, 1.05 * max(limits.max(), x.max())))
    else:
        text = "n = {n:,.0f}\nMSE {mse:.3g}\nBias {bias:.3g}\nCorrelation {correlation:.2f}"
        df = np.where(size > 1, size - 1, np.nan)
        se = np.sqrt(np.bincount(group, (observed - y[group]) ** 2) / df / size)
        limits = y + np.outer([-1, 1], np.nan_to_num(special.stdtrit(df, 0.975) * se))
        some = slice(0, len(observed) * individuals, 1 + len(observed) // _MOST_POINTS)
        panel.scatter(predicted[some], observed[some], 4, FAINT, alpha=0.4, lw=0, rasterized=True)
        low, high = np.quantile(observed, [0.01, 0.99])
        low = min(low, predicted.min(), limits.min())
        high = max(high, predicted.max(), limits.max())
        span = (low - 0.03 * (high - low), high + 0.03 * (high - low))
    _groups(panel, x, y, limits, span, text.format(**figures))
    name = shown(outcome)
    panel.set_xlabel(f"Predicted risk of {name}" if binary else f"Predicted {name}", fontsize=FONT)
    panel.set_ylabel(f"Observed {'share' if binary else name} (95% CI of groups)", fontsize=FONT)
    return figure


def plot_risks_by(
    predicted: Array, observed: Array, figures: pd.Series[float], time: str, ax: Any
) -> Any:
    """Set each group's Kaplan-Meier risk and its limits, (3, g), against its mean prediction."""
    figure, (panel,) = panels(ax, 1, 1, (3.6, 3.6))
    text = "n = {n:,.0f}\nC {c_index:.3f}\nSlope {calibration_slope:.2f}\n"
    text += "O/E {observed_over_expected:.2f}"
    span = (0.0, min(1.0, 1.05 * max(observed.max(), predicted.max())))
    _groups(panel, predicted, observed[0], observed[1:], span, text.format(**figures))
    panel.set_xlabel(f"Predicted risk by {shown(time)}", fontsize=FONT)
    panel.set_ylabel("Kaplan-Meier risk (95% CI of groups)", fontsize=FONT)
    return figure


def _groups(
    panel: Any, x: Array, y: Array, limits: Array, span: tuple[float, float], text: str
) -> None:
    panel.plot(span, span, color=INK, lw=0.7, ls="--")
    panel.vlines(x, np.minimum(limits[0], y), np.maximum(limits[1], y), ACCENT, lw=1)
    panel.plot(x, y, "o", color=ACCENT, ms=4, clip_on=False)
    panel.text(0.98, 0.03, text, transform=panel.transAxes, ha="right", fontsize=FONT)
    panel.set(xlim=span, ylim=span, aspect="equal")
