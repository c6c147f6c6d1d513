"""Each coefficient from the reference alone, from the papers alone, and from both."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, log_axis, on_axis, panels, shown

_ACROSS = 3
_ABSENT = {"ha": "center", "va": "center", "fontsize": FONT - 1, "style": "italic"}


def plot_borrowing(
    terms: Sequence[str], sources: Mapping[str, Array], label: str, ratios: bool, ax: Any
) -> Any:
    """Draw a panel for each term. A source has an estimate and its two limits for each, (p, 3)."""
    across = min(len(terms), _ACROSS)
    size = (6.5, 0.4 + 1.4 * -(-len(terms) // across))
    figure, axes = panels(ax, len(terms), across, size)
    for j, panel in enumerate(axes):
        if ratios:
            drawn = np.append([values[j] for values in sources.values()], 0.0)
            log_axis(panel, (np.nanmin(drawn), np.nanmax(drawn)))
        else:
            panel.locator_params(axis="x", nbins=3)
        panel.axvline(on_axis(0.0, ratios), color=FAINT, lw=0.7)
        for y, values in enumerate(sources.values()):
            colour = ACCENT if y == len(sources) - 1 else INK
            estimate, *limits = on_axis(values[j], ratios)
            if np.isnan(estimate):
                where = panel.get_yaxis_transform()
                panel.text(0.5, y, "too little information", transform=where, **_ABSENT)
            panel.plot(limits, [y, y], color=colour, lw=1.2)
            panel.plot(estimate, y, "o", color=colour, ms=4)
        first = j % across == 0 or ax is not None
        panel.set_yticks(range(len(sources)), [name * first for name in sources], fontsize=FONT)
        panel.set_ylim(len(sources) - 0.4, -0.6)
        panel.set_title(shown(terms[j], 24), fontsize=FONT + 1)
        if j >= len(terms) - across or ax is not None:
            panel.set_xlabel(label, fontsize=FONT)
    return figure
