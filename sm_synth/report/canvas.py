"""Axes to draw on, and the look that the figures share."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sm_synth.errors import InputError, optional
from sm_synth.numerics.linalg import Array

INK, ACCENT, SECOND, FAINT = "#222222", "#0072B2", "#D55E00", "#999999"
FONT = 8
_LONGEST_NAME = 42


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Return a figure and `count` axes: the caller's, or new ones in a figure of `size` inches."""
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        rows = -(-count // columns)
        figure, grid = pyplot.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
        axes = list(grid.flat)
        for spare in axes[count:]:
            spare.remove()
    else:
        axes = list(np.ravel(ax))
        if len(axes) != count or not all(hasattr(panel, "plot") for panel in axes):
            raise InputError(
                f"This figure has {count} panels, so ax must hold {count} matplotlib axes. "
                "Choose fewer panels with terms=."
            )
        figure = axes[0].figure
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=FONT)
    return figure, axes[:count]


def shown(name: str, width: int | None = None) -> str:
    """Return a name as plain text, wrapped to `width`, or else shortened in the middle."""
    name = " ".join(name.split())
    if width is not None:
        name = textwrap.fill(name, width)
    elif len(name) > _LONGEST_NAME:  # the end often holds the year that tells names apart
        name = f"{name[: _LONGEST_NAME - 15]}...{name[-12:]}"
    return name.replace("$", r"\$")


def told_apart(names: Sequence[str], width: int | None = None) -> list[str]:
    """Return each name as `shown` has it, but whole where two would be shortened alike."""
    texts = [shown(name, width) for name in names]
    uses = Counter(texts)
    pairs = zip(names, texts, strict=True)
    return [text if uses[text] == 1 else shown(name, _LONGEST_NAME) for name, text in pairs]


@lru_cache(maxsize=4096)
def text_width(text: str, size: float, bold: bool = False) -> float:
    """Return the inches that the longest line of a text takes."""
    fonts = optional("matplotlib.font_manager", "Plotting")
    font = fonts.FontProperties(size=size, weight="bold" if bold else "normal")
    measure = optional("matplotlib.textpath", "Plotting").text_to_path.get_text_width_height_descent
    # On a screen, hinting widens small type a little.
    return 1.04 * max(float(measure(line, font, False)[0]) for line in text.split("\n")) / 72


def row_layout(rows: int) -> tuple[float, float]:
    """Return the inches for a row of a list of studies, and a font size that fits it."""
    height = float(np.clip(9 / rows, 0.075, 0.21))
    return height, min(FONT, 64 * height)


def on_axis(values: Any, ratios: bool) -> Array:
    """Return coefficients as they are drawn: with `ratios`, their exponents."""
    return np.exp(np.clip(values, -600, 600)) if ratios else np.asarray(values)


def log_axis(ax: Any, limits: tuple[float, float], along: str = "x") -> None:
    """Label a logarithmic axis with plain round numbers, however narrow its range."""
    ticker = optional("matplotlib.ticker", "Plotting")
    decades = np.ptp(limits) / np.log(10)
    ax.set(**{f"{along}scale": "log"})
    axis = getattr(ax, f"{along}axis")
    if decades < 0.45:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        subs = (1, 1.5, 2, 3, 5, 7) if decades < 0.8 else (1, 2, 5) if decades < 1.6 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=4 if decades > 3 else 9))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
