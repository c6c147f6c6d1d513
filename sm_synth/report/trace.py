"""The chains of a sampler."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import FONT, panels, shown


def plot_trace(traces: Mapping[str, Array], diagnostics: pd.DataFrame, ax: Any) -> Any:
    """Draw each quantity's chains, (chains, draws), in a panel of its own."""
    count = len(traces)
    across = min(len(traces), 2)
    figure, axes = panels(ax, count, across, (3.5 * across, 1.45 * -(-count // across) + 0.2))
    for i, (panel, (name, chains)) in enumerate(zip(axes, traces.items(), strict=True)):
        panel.plot(chains.T, lw=0.4, alpha=0.7, rasterized=True)
        mixing = "R-hat {:.3f}, ESS {:.0f}".format(*diagnostics.loc[name].iloc[:2])
        panel.set_title(f"{shown(name, 50)}\n{mixing}", fontsize=FONT + 0.5)
        panel.set_xlim(0, chains.shape[1])
        if chains.min() > 0 and chains.max() > 100 * chains.min():
            panel.set_yscale("log")
        if i >= count - across:
            panel.set_xlabel("Draw", fontsize=FONT)
    return figure
