"""Forest plots: a panel for each term, and a row for each study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sm_synth.errors import optional
from sm_synth.numerics.linalg import Array
from sm_synth.report.canvas import ACCENT, FAINT, FONT, INK, SECOND, panels, row_layout, shown

_MOST_ACROSS = 4
_PANEL_WIDTH = 1.75  # inches


@dataclass(frozen=True)
class Panel:
    """One term of a forest plot.

    Attributes
    ----------
    term : str
    studies : ndarray, (k, 3)
        Each study's estimate and limits; NaN if it lacks the term.
    summaries : dict
        The rows below the studies, each an estimate and limits. The first is the diamond.
    fitted : ndarray, (k,) or (0,)
        What the model implies for each study, where that differs among them.
    """

    term: str
    studies: Array
    summaries: dict[str, Array]
    fitted: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Forest:
    """The studies, the panels, and the name of their intervals."""

    studies: Sequence[str]
    panels: Sequence[Panel]
    interval: str


def plot_forest(forest: Forest, ax: Any, ratios: bool) -> Any:
    """Draw `forest`; with `ratios`, its exponent on a logarithmic axis."""
    count, k = len(forest.panels), len(forest.studies)
    footer = list(dict.fromkeys(name for panel in forest.panels for name in panel.summaries))
    height, font = row_layout(k)
    step = 0.21 / height  # the rows below the studies keep their full height
    below = dict(zip(footer, k + step * (0.5 + np.arange(len(footer))), strict=True))
    depth = k + step * (len(footer) + 0.2)
    labels = [*map(shown, forest.studies), *footer]
    down = -(-count // _MOST_ACROSS)
    across = -(-count // down)
    margin = 0.3 + 0.0085 * max(
        font * max(map(len, labels[:k])), FONT * max(map(len, labels[k:]), default=0)
    )
    size = margin + max(across * _PANEL_WIDTH, 3.2), down * (height * depth + 1.0) + 0.3
    figure, axes = panels(ax, count, across, size)

    for i, (own, panel) in enumerate(zip(axes, forest.panels, strict=True)):
        _draw(own, panel, below, min(1.0, height / 0.16), ratios)
        own.set_ylim(depth, -0.5 - step / 3)
        named = (
            i % across == 0 if ax is None else own.get_position().x0 <= axes[0].get_position().x0
        )
        own.set_yticks([*range(k), *below.values()] if named else [], labels if named else [])
        own.tick_params(axis="y", length=0)
        own.spines["left"].set_visible(False)
        for label in own.get_yticklabels()[:k]:
            label.set_fontsize(font)
        own.set_xlabel(f"{'Ratio' if ratios else 'Coefficient'} ({forest.interval})", fontsize=FONT)
    keys = {
        label: mark
        for own in axes
        for mark, label in zip(*own.get_legend_handles_labels(), strict=True)
    }
    if len(keys) > 1 and ax is None:
        figure.legend(
            keys.values(), keys, loc="outside lower center", ncols=2, fontsize=FONT, frameon=False
        )
    elif len(keys) > 1:
        axes[-1].legend(keys.values(), keys, fontsize=FONT, frameon=False)
    return figure


def _limits(panel: Panel) -> tuple[float, float]:
    """Span every estimate, and every interval but the few that would crush the rest."""
    centre, lower, upper = panel.studies[~np.isnan(panel.studies[:, 0])].T
    usual = (
        upper - lower <= 4 * np.median(upper - lower) if len(centre) else np.zeros(0, dtype=bool)
    )
    summaries = [values for name, values in panel.summaries.items() if name != "Prior"]
    values = np.concatenate([centre, lower[usual], upper[usual], *summaries, panel.fitted])
    low, high = np.nanmin(values), np.nanmax(values)
    if -0.5 * (high - low) < -low < 1.5 * (high - low):  # bring in a line of no effect that is near
        low, high = min(low, 0.0), max(high, 0.0)
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


def _draw(ax: Any, panel: Panel, below: dict[str, float], weight: float, ratios: bool) -> None:
    def at(values: Any) -> Array:
        return np.exp(np.clip(values, -600, 600)) if ratios else np.asarray(values)

    limits, (centre, lower, upper) = _limits(panel), panel.studies.T

    def intervals(rows: Any, lower: Any, upper: Any, colour: str, width: float) -> None:
        rows, lower, upper = np.atleast_1d(rows, lower, upper)
        ax.hlines(rows, at(np.clip(lower, *limits)), at(np.clip(upper, *limits)), colour, lw=width)
        for beyond, end, arrow in zip(
            (lower < limits[0], upper > limits[1]), limits, "<>", strict=True
        ):
            if beyond.any():
                x = np.full(beyond.sum(), at(end))
                ax.plot(x, rows[beyond], arrow, color=colour, ms=2.5 + width, clip_on=False)

    if ratios:
        _log_axis(ax, limits)
    if limits[0] < 0 < limits[1]:
        ax.axvline(at(0.0), color=FAINT, lw=0.7, zorder=0)
    rows = np.flatnonzero(~np.isnan(centre))
    intervals(rows, lower[rows], upper[rows], INK, 0.8 * weight)
    precision = (upper - lower)[rows] ** -2.0
    area = weight**2 * (7 + 30 * precision / precision.max(initial=0.0))
    ax.scatter(at(centre[rows]), rows, area, INK, marker="s", lw=0, zorder=3, label="Reported")
    if len(panel.fitted):
        style = {"facecolors": "none", "edgecolors": SECOND, "lw": weight, "zorder": 4}
        ax.scatter(
            at(panel.fitted[rows]), rows, 34 * weight**2, label="Implied by the model", **style
        )

    title, half = shown(panel.term, 26), 0.3 * (min(below.values(), default=0) - len(centre)) * 2
    for order, (name, (middle, low, high)) in enumerate(panel.summaries.items()):
        row = below[name]
        if order:
            intervals(row, low, high, FAINT if name == "Prior" else ACCENT, 2.0)
            continue
        ax.fill(
            at([low, middle, high, middle]),
            [row, row - half, row, row + half],
            color=ACCENT,
            lw=0.5,
        )
        ax.axvline(at(middle), color=ACCENT, lw=0.7, ls=":", zorder=0)
        title += "\n" + _estimate_text(at([middle, low, high]))
    ax.set_title(title if panel.summaries else f"{title}\n", fontsize=FONT + 0.5)
    ax.set_xlim(*at(limits))
    if not ratios:
        ax.locator_params(axis="x", nbins=4)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        ax.xaxis.get_offset_text().set_fontsize(FONT)


def _estimate_text(values: Array) -> str:
    """Write an estimate and its limits, with digits enough to tell them apart."""
    decimals = 1 - np.floor(np.log10(np.ptp(values) or 1.0))
    style = f".{int(max(decimals, 0))}f" if -4 < decimals < 7 else ".2e"
    return "{} [{}, {}]".format(*(format(value, style) for value in values))


def _log_axis(ax: Any, limits: tuple[float, float]) -> None:
    """Label a logarithmic axis with plain round numbers, however narrow its range."""
    ticker, decades = optional("matplotlib.ticker", "Plotting"), np.ptp(limits) / np.log(10)
    ax.set_xscale("log")
    if decades < 0.7:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        subs = (1, 2, 5) if decades < 1.6 else (1,)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=subs, numticks=4 if decades > 3 else 9))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
