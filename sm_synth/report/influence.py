"""The studies ranked by Cook's distance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sm_synth.report.canvas import ACCENT, FAINT, FONT, panels, row_layout, shown

_MOST_STUDIES = 30


def plot_influence(distance: pd.Series[float], ax: Any) -> Any:
    """Rank the studies by Cook's distance. One that cannot be spared comes first."""
    ranked = distance.sort_values(ascending=False, na_position="first").head(_MOST_STUDIES)
    labels = [shown(str(name)) for name in ranked.index]
    rows = np.arange(len(ranked))
    size = (3.6 + 0.068 * max(map(len, labels)), 0.8 + row_layout(len(rows))[0] * len(rows))
    figure, (panel,) = panels(ax, 1, 1, size)
    panel.hlines(rows, 0, ranked, FAINT, lw=1)
    panel.plot(ranked.to_numpy(), rows, "o", color=ACCENT, ms=4, clip_on=False)
    for row in rows[ranked.isna()]:
        panel.text(0, row, " not identified without it", va="center", fontsize=FONT)
    panel.set_yticks(rows, labels)
    panel.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, None))
    panel.tick_params(axis="y", length=0)
    among = f" ({len(ranked)} largest of {len(distance)})" if len(ranked) < len(distance) else ""
    panel.set_xlabel(f"Cook's distance{among}", fontsize=FONT)
    return figure
