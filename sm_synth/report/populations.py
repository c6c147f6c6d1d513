"""Each study's means beside the reference's, before and after weighting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, panels, row_layout, shown

_ACROSS = 4


def plot_populations(
    studies: Sequence[str],
    variables: Sequence[str],
    before: Array,
    after: Array,
    printed: Array,
    ax: Any,
) -> Any:
    """Draw a panel for each variable, from `before`, (v,), and `after` and `printed`, (k, v)."""
    (height, font), across = row_layout(len(studies)), min(len(variables), _ACROSS)
    down = -(-len(variables) // across)
    size = (max(1.3 + 1.8 * across, 5.5), 0.4 + down * (0.7 + height * len(studies)))
    figure, axes = panels(ax, len(variables), across, size)
    y = np.arange(len(studies))
    for j, own in enumerate(axes):
        own.axvline(before[j], color=INK, lw=0.7, ls="--", label="Reference, before")
        own.hlines(y, before[j], after[:, j], FAINT, lw=0.7)
        own.plot(after[:, j], y, "o", mec=ACCENT, mfc="white", ms=7, label="Reference, after")
        own.plot(printed[:, j], y, "o", color=INK, ms=3, label="Study, as printed")
        first = j % across == 0 or ax is not None
        own.set_yticks(y, [shown(name) if first else "" for name in studies], fontsize=font)
        own.set_ylim(len(studies) - 0.4, -0.6)
        own.margins(x=0.12)
        own.set_title(shown(variables[j], 24), fontsize=FONT + 1)
    entries = axes[0].get_legend_handles_labels()
    if ax is None:
        figure.legend(*entries, loc="outside lower center", ncols=3, fontsize=FONT, frameon=False)
    else:
        axes[0].legend(*entries, fontsize=FONT)
    return figure
