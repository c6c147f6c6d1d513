"""Figures that check a fit: calibration, influence, and the chains of a sampler."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_synth.base import validation
from sm_synth.base.inference import critical_value
from sm_synth.graphics.canvas import ACCENT, FAINT, FONT, INK, panels, row_layout, shown
from sm_synth.numerics.linalg import Array

_MOST_POINTS = 5000
_MOST_STUDIES = 30


def plot_calibration(
    observed: Array, predicted: Array, outcome: str, binary: bool, groups: int, ax: Any
) -> Any:
    """Set the mean outcome of each group of predictions against their mean."""
    figure, (own,) = panels(ax, 1, 1, (3.6, 3.6))
    group = validation.risk_groups(predicted, groups)
    size = np.bincount(group)
    x, y = np.bincount(group, predicted) / size, np.bincount(group, observed) / size
    if binary:
        figures = validation.of_risks(observed, predicted)
        text = "n = {n:,.0f}\nAUC {auc:.3f}\nSlope {calibration_slope:.2f}\n"
        text += "Intercept {calibration_intercept:.2f}"
        # Jeffreys' interval stays inside 0 to 1, and has a width where a group has no event.
        limits = special.betaincinv(y * size + 0.5, (1 - y) * size + 0.5, [[0.025], [0.975]])
        span = (0.0, min(1.0, 1.05 * max(limits.max(), x.max())))
    else:
        figures = validation.of_means(observed, predicted)
        text = "n = {n:,.0f}\nMSE {mse:.3g}\nBias {bias:.3g}\nCorrelation {correlation:.2f}"
        df = np.where(size > 1, size - 1, np.nan)
        se = np.sqrt(np.bincount(group, (observed - y[group]) ** 2) / df / size)
        limits = y + np.outer([-1, 1], np.nan_to_num(critical_value(0.05, df) * se))
        some = slice(None, None, 1 + len(observed) // _MOST_POINTS)
        own.scatter(predicted[some], observed[some], 4, FAINT, alpha=0.4, lw=0, rasterized=True)
        low, high = np.quantile(observed, [0.01, 0.99])
        low, high = (
            min(low, predicted.min(), limits.min()),
            max(high, predicted.max(), limits.max()),
        )
        span = (low - 0.03 * (high - low), high + 0.03 * (high - low))
    own.plot(span, span, color=INK, lw=0.7, ls="--")
    own.vlines(x, np.minimum(limits[0], y), np.maximum(limits[1], y), ACCENT, lw=1)
    own.plot(x, y, "o", color=ACCENT, ms=4, clip_on=False)
    own.text(0.98, 0.03, text.format(**figures), transform=own.transAxes, ha="right", fontsize=FONT)
    own.set(xlim=span, ylim=span, aspect="equal")
    name = shown(outcome)
    own.set_xlabel(f"Predicted {'risk of ' * binary}{name}", fontsize=FONT)
    own.set_ylabel(f"Observed {'share' if binary else name} (95% CI of groups)", fontsize=FONT)
    return figure


def plot_influence(distance: pd.Series[float], ax: Any) -> Any:
    """Rank the studies by Cook's distance. One that cannot be spared comes first."""
    ranked = distance.sort_values(ascending=False, na_position="first").head(_MOST_STUDIES)
    labels, rows = [shown(str(name)) for name in ranked.index], np.arange(len(ranked))
    size = (3.6 + 0.068 * max(map(len, labels)), 0.8 + row_layout(len(rows))[0] * len(rows))
    figure, (own,) = panels(ax, 1, 1, size)
    own.hlines(rows, 0, ranked, FAINT, lw=1)
    own.plot(ranked.to_numpy(), rows, "o", color=ACCENT, ms=4, clip_on=False)
    for row in rows[ranked.isna()]:
        own.text(0, row, " not identified without it", va="center", fontsize=FONT)
    own.set_yticks(rows, labels)
    own.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, None))
    own.tick_params(axis="y", length=0)
    among = f" ({len(ranked)} largest of {len(distance)})" * (len(ranked) < len(distance))
    own.set_xlabel(f"Cook's distance{among}", fontsize=FONT)
    return figure


def plot_trace(traces: Mapping[str, Array], diagnostics: pd.DataFrame, ax: Any) -> Any:
    """Draw each quantity's chains, (chains, draws), in a panel of its own."""
    count, across = len(traces), min(len(traces), 2)
    figure, axes = panels(ax, count, across, (3.5 * across, 1.45 * -(-count // across) + 0.2))
    for i, (own, (name, chains)) in enumerate(zip(axes, traces.items(), strict=True)):
        own.plot(chains.T, lw=0.4, alpha=0.7, rasterized=True)
        mixing = "R-hat {:.3f}, ESS {:.0f}".format(*diagnostics.loc[name].iloc[:2])
        own.set_title(f"{shown(name)}\n{mixing}", fontsize=FONT + 0.5)
        own.set_xlim(0, chains.shape[1])
        if chains.min() > 0 and chains.max() > 100 * chains.min():
            own.set_yscale("log")
        if i >= count - across:
            own.set_xlabel("Draw", fontsize=FONT)
    return figure
