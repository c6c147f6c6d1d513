"""Net benefit against the threshold of risk."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import optional
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, panels, shown

_MOST_MARKED = 12


def plot_decision_curve(table: pd.DataFrame, event: str, ax: Any) -> Any:
    """Draw the table of ``net_benefit``. `event` says what the risks are of."""
    figure, (panel,) = panels(ax, 1, 1, (4.4, 3.2))
    table = table.sort_index()
    marker = "o" if len(table) <= _MOST_MARKED else None
    panel.plot(table["model"], color=ACCENT, marker=marker, ms=3, label="Model", zorder=3)
    panel.plot(table["treat_all"], color=FAINT, marker=marker, ms=3, lw=1, label="Treat all")
    panel.axhline(0, color=INK, lw=0.7, ls="--", label="Treat none")
    # Treating all falls without bound, so only the model's own harm may stretch the axis.
    reach = max(np.nanmax(table.to_numpy()), -table["model"].fillna(0).min()) or 0.01
    top = np.nanmax(table.to_numpy(), initial=0.15 * reach)
    bottom = np.nanmin(table["model"].to_numpy(), initial=-0.15 * reach)
    panel.set_ylim(bottom - 0.05 * reach, top + 0.05 * reach)
    panel.xaxis.set_major_formatter(optional("matplotlib.ticker", "Plotting").PercentFormatter(1))
    panel.set_xlabel(f"Threshold for the risk {shown(event)}", fontsize=FONT)
    panel.set_ylabel("Net benefit", fontsize=FONT)
    panel.legend(frameon=False, fontsize=FONT)
    return figure
