"""Forest plots: a panel for each term, and a row for each study."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index
from sm_synth.report.canvas import (
    ACCENT,
    FAINT,
    FONT,
    INK,
    SECOND,
    log_axis,
    on_axis,
    panels,
    row_layout,
    shown,
)

_MOST_ACROSS = 4
# In inches: a panel, a row below the studies, and a character for each point of its size.
_PANEL_WIDTH, _FULL_ROW, _CHARACTER = 1.75, 0.21, 0.0085
# Past this many lines, the figures beside them would be too small to read.
_MOST_WITH_COLUMNS = 400


@dataclass(frozen=True)
class Coefficient:
    """One coefficient of a forest plot.

    Attributes
    ----------
    name : str
    studies : ndarray, (k, 3)
        Each study's estimate and limits; NaN if it lacks the coefficient.
    summaries : dict
        The rows below the studies, each an estimate and limits. The first is the diamond.
    fitted : ndarray, (k,) or (0,)
        What the model implies for each study, where that differs among them.
    variable, level : str
        The categories of one variable share a panel.
    weights : ndarray, (k,) or (0,)
        In per cent.
    subtotals : dict
        Each subgroup's estimate and limits.
    footnotes : list of str
    bounds : ndarray, (k,) or (0,)
        Where a study printed only NS, the size that its estimate stayed below; NaN elsewhere.
    """

    name: str
    studies: Array
    summaries: dict[str, Array]
    fitted: Array = field(default_factory=lambda: np.empty(0))
    variable: str = ""
    level: str = ""
    weights: Array = field(default_factory=lambda: np.empty(0))
    subtotals: dict[str, Array] = field(default_factory=dict)
    footnotes: list[str] = field(default_factory=list)
    bounds: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Forest:
    """The studies, the coefficients, the name of their intervals, and any subgroups' studies."""

    studies: Sequence[str]
    coefficients: Sequence[Coefficient]
    interval: str
    subgroups: Mapping[str, Index] = field(default_factory=dict)


class _ForestRow(NamedTuple):
    """A label on the left. `kind` is study, heading, subtotal or summary, and `key` says which."""

    label: str
    kind: str
    key: Any


class _Line(NamedTuple):
    """One interval, at the height `y`. The range of an NS row has NaN for its estimate."""

    y: float
    row: _ForestRow
    coefficient: Coefficient
    values: Array


def _rows(forest: Forest) -> Iterator[_ForestRow]:
    everyone = {"": np.arange(len(forest.studies))}
    for name, studies in (forest.subgroups or everyone).items():
        if forest.subgroups:
            yield _ForestRow(shown(name), "heading", name)
        yield from (_ForestRow(shown(forest.studies[i]), "study", i) for i in studies)
        if forest.subgroups:
            yield _ForestRow("Subtotal", "subtotal", name)
    for name in dict.fromkeys(
        name for coefficient in forest.coefficients for name in coefficient.summaries
    ):
        yield _ForestRow(name, "summary", name)


def _entries(row: _ForestRow, panel: list[Coefficient]) -> Iterator[tuple[Coefficient, Array]]:
    for coefficient in panel if row.kind != "heading" else ():
        source = coefficient.subtotals if row.kind == "subtotal" else coefficient.summaries
        values = coefficient.studies[row.key] if row.kind == "study" else source.get(row.key)
        if values is not None and not np.isnan(values[0]):
            yield coefficient, values
        if row.kind == "study" and len(coefficient.bounds) and coefficient.bounds[row.key] > 0:
            yield coefficient, coefficient.bounds[row.key] * np.array([np.nan, -1, 1])


def _shared(forest: Forest, ax: Any) -> list[list[Coefficient]]:
    """Put a variable's categories together, unless there are axes for each coefficient."""
    apart = ax is not None and np.size(ax) == len(forest.coefficients)
    groups: dict[object, list[Coefficient]] = {}
    for j, coefficient in enumerate(forest.coefficients):
        groups.setdefault(j if apart else coefficient.variable or j, []).append(coefficient)
    return list(groups.values())


def plot_forest(forest: Forest, ax: Any, ratio: str | None) -> Any:
    """Draw `forest`; given the name of a `ratio`, its exponent on a logarithmic axis."""
    ratios = ratio is not None
    shared = _shared(forest, ax)
    rows = list(_rows(forest))
    entries = [[list(_entries(row, panel)) for row in rows] for panel in shared]
    counts = np.maximum(np.max([[*map(len, panel)] for panel in entries], axis=0), 1)
    study = np.array([row.kind == "study" for row in rows])
    terms = {drawn.variable or drawn.name for drawn in forest.coefficients}
    columns = len(terms) == 1 and counts.sum() <= _MOST_WITH_COLUMNS
    height, font = row_layout(counts[study].sum(), readable=columns or counts.max() > 1)
    step = np.where(study, 1.0, _FULL_ROW / height)  # the other rows keep their full height
    gap = np.where(counts > 1, 0.4, 0.0)
    first = np.cumsum(counts * step + gap) - (counts - 0.5) * step - gap / 2 - 0.5
    first += np.array([row.kind == "summary" for row in rows]) * step / 2
    depth = first[-1] + (counts[-1] - 0.3) * step[-1]
    lines = [list(_lines(panel, rows, first, step)) for panel in entries]
    beside = [_columns(in_panel, ratio, forest.interval, columns) for in_panel in lines]
    footnotes = (
        [text for drawn in shared[0] for text in drawn.footnotes] if len(shared) == 1 else []
    )

    down = -(-len(shared) // _MOST_ACROSS)
    across = -(-len(shared) // down)
    fonts = np.where(study, font, FONT)
    margin = 0.3 + _CHARACTER * max(fonts * [len(row.label) for row in rows])
    widths = [_PANEL_WIDTH + sum(map(_width, texts)) for texts in beside]
    width = sum(max(widths[j::across]) for j in range(across)) + 1.3 * (across == 1)
    size = margin + width, down * (height * depth + 1.0) + 0.3 + 0.15 * len(footnotes)
    figure, axes = panels(ax, len(shared), across, size)

    axis_label = f"{(ratio or 'coefficient').capitalize()} ({forest.interval})"
    for i, panel_ax in enumerate(axes):
        _draw(panel_ax, lines[i], min(1.0, height / 0.16), 0.3 * _FULL_ROW / height, ratios)
        if not ratios:
            panel_ax.locator_params(axis="x", nbins=4 if across > 1 else 7)
        _write(panel_ax, lines[i], beside[i], font)
        panel_ax.set_title(_title(shared[i], ratios), fontsize=FONT + 0.5)
        panel_ax.set_ylim(depth, -0.5 - _FULL_ROW / height / 3)
        panel_ax.set_yticks([])
        if (
            i % across == 0
            if ax is None
            else panel_ax.get_position().x0 <= axes[0].get_position().x0
        ):
            panel_ax.set_yticks(first, [row.label for row in rows])
            for label, row, points in zip(panel_ax.get_yticklabels(), rows, fonts, strict=True):
                label.set(size=points, weight="bold" if row.kind == "heading" else "normal")
        panel_ax.tick_params(axis="y", length=0)
        panel_ax.spines["left"].set_visible(False)
        panel_ax.set_xlabel(axis_label, fontsize=FONT)
    if footnotes:
        text = "\n".join(shown(footnote, 110) for footnote in footnotes)
        place = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "top"}
        left = -72 * (margin - 0.3) if ax is None else 0.0
        axes[0].annotate(text, (0, 0), (left, -36), size=FONT, linespacing=1.4, **place)
    _legend(figure, axes, own_figure=ax is None)
    return figure


def _lines(
    entries: list[list[tuple[Coefficient, Array]]],
    rows: list[_ForestRow],
    first: Array,
    step: Array,
) -> Iterator[_Line]:
    """Stack a panel's `entries` in each row, from the height `first` and a `step` apart."""
    for in_row, row, y, size in zip(entries, rows, first, step, strict=True):
        for i, (coefficient, values) in enumerate(in_row):
            yield _Line(y + i * size, row, coefficient, values)


def _legend(figure: Any, axes: list[Any], own_figure: bool) -> None:
    keys = {
        label: mark
        for ax in axes
        for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    style = {"fontsize": FONT, "frameon": False}
    if len(keys) > 1 and own_figure:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=2, **style)
    elif len(keys) > 1:
        axes[-1].legend(keys.values(), keys, **style)


def _title(panel: list[Coefficient], ratios: bool) -> str:
    if len(panel) > 1:
        return f"{shown(panel[0].variable, 26)}\nby category"
    pooled = [on_axis(values, ratios) for values in panel[0].summaries.values()][:1]
    return "\n".join([shown(panel[0].name, 26), *(_estimates(pooled) or [""])])


def _columns(
    lines: list[_Line], ratio: str | None, interval: str, figures: bool
) -> list[list[str]]:
    """Return the columns of text on the right of a panel, each with its heading first."""
    columns = []
    if len({line.coefficient.name for line in lines}) > 1:
        columns.append(["", *(shown(line.coefficient.level) for line in lines)])
    if figures:
        texts = _estimates([on_axis(line.values, ratio is not None) for line in lines])
        columns.append([f"{(ratio or 'estimate').capitalize()} [{interval}]", *texts])
    if figures and any(len(line.coefficient.weights) for line in lines):
        weights = [
            f"{coefficient.weights[row.key]:.1f}%"
            if row.kind == "study"
            and len(coefficient.weights)
            # A study with a printed estimate and an NS row has one weight for both.
            and np.isnan(values[0]) == np.isnan(coefficient.studies[row.key, 0])
            else ""
            for _, row, coefficient, values in lines
        ]
        columns.append(["Weight", *weights])
    return columns


def _width(column: list[str]) -> float:
    return 0.12 + _CHARACTER * FONT * max(map(len, column))


def _write(ax: Any, lines: list[_Line], columns: list[list[str]], font: float) -> None:
    style = {"textcoords": "offset points", "ha": "right", "annotation_clip": False}
    for (heading, *texts), right in zip(columns, np.cumsum([*map(_width, columns)]), strict=True):
        place = {"xycoords": "axes fraction", "size": FONT, "weight": "bold"}
        ax.annotate(heading, (1, 1), (72 * right, 3), **place, **style)
        for line, text in zip(lines, texts, strict=True):
            of_study = line.row.kind == "study"
            look = {
                "size": font if of_study else FONT,
                "color": INK if of_study else ACCENT,
                "va": "center",
            }
            ax.annotate(
                text, (1, line.y), (72 * right, 0), ("axes fraction", "data"), **look, **style
            )


def _limits(studies: Array, others: list[Array]) -> tuple[float, float]:
    """Span every estimate, and every interval but the few that would crush the rest."""
    centre, lower, upper = studies.T
    usual = upper - lower <= 4 * np.median(upper - lower if len(centre) else 0.0)
    values = np.concatenate([centre, lower[usual], upper[usual], *others])
    low = np.nanmin(values)
    high = np.nanmax(values)
    if -0.5 * (high - low) < -low < 1.5 * (high - low):  # bring in a line of no effect that is near
        low = min(low, 0.0)
        high = max(high, 0.0)
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


def _draw(ax: Any, lines: list[_Line], weight: float, half: float, ratios: bool) -> None:
    """Draw one panel. `weight` scales the marks, and `half` is half a diamond's height."""
    ranges = [line for line in lines if np.isnan(line.values[0])]
    studies = [line for line in lines if line.row.kind == "study" and not np.isnan(line.values[0])]
    pooled = [line for line in lines if line.row.kind != "study"]
    y = [line.y for line in studies]
    values = np.reshape([line.values for line in studies], (-1, 3))
    fitted = np.array([c.fitted[row.key] for _, row, c, _ in studies if len(c.fitted)])
    spanned = [line.values for line in (*pooled, *ranges) if line.row.key != "Prior"]
    limits = _limits(values, [fitted, *spanned])

    def intervals(y: Any, lower: Any, upper: Any, colour: str, width: float) -> None:
        y, lower, upper = np.atleast_1d(y, lower, upper)
        ax.hlines(y, *on_axis(np.clip([lower, upper], *limits), ratios), colour, lw=width)
        for beyond, end, arrow in zip(
            (lower < limits[0], upper > limits[1]), on_axis(limits, ratios), "<>", strict=True
        ):
            if beyond.any():
                x = np.full(beyond.sum(), end)
                ax.plot(x, y[beyond], arrow, color=colour, ms=2.5 + width, clip_on=False)

    if ratios:
        log_axis(ax, limits)
    if limits[0] < 0 < limits[1]:
        ax.axvline(on_axis(0.0, ratios), color=FAINT, lw=0.7, zorder=0)
    if ranges:
        ends = on_axis(np.array([line.values[1:] for line in ranges]).T, ratios)
        heights = [line.y for line in ranges]
        ax.hlines(heights, *ends, FAINT, lw=4 * weight, label="Not significant: its range")
    centre, lower, upper = values.T
    intervals(y, lower, upper, INK, 0.8 * weight)
    share = np.array([c.weights[row.key] for _, row, c, _ in studies if len(c.weights)])
    share = share if len(share) == len(y) else (upper - lower) ** -2.0
    area = weight**2 * (7 + 30 * share / share.max(initial=1e-300))
    ax.scatter(on_axis(centre, ratios), y, area, INK, marker="s", lw=0, zorder=3, label="Reported")
    if len(fitted):
        style = {"facecolors": "none", "edgecolors": SECOND, "lw": weight, "zorder": 4}
        ax.scatter(
            on_axis(fitted, ratios), y, 34 * weight**2, label="Implied by the model", **style
        )

    alone = len({line.coefficient.name for line in lines}) == 1
    for at, row, coefficient, figures in pooled:
        overall = row.kind == "summary"
        if overall and row.key != next(iter(coefficient.summaries)):
            intervals(at, figures[1], figures[2], FAINT if row.key == "Prior" else ACCENT, 2.0)
            continue
        middle, low, high = on_axis(figures, ratios)
        look = {"ec": ACCENT, "fc": ACCENT if overall else "white", "lw": 0.8}
        ax.fill([low, middle, high, middle], [at, at - half, at, at + half], **look)
        if overall and alone:
            ax.axvline(middle, color=ACCENT, lw=0.7, ls=":", zorder=0)
    ax.set_xlim(*on_axis(limits, ratios))
    if not ratios:
        ax.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
        ax.xaxis.get_offset_text().set_fontsize(FONT)


def _estimates(rows: list[Array]) -> list[str]:
    """Write estimates with their limits, to the digits that the narrowest interval needs."""
    decimals = 1 - np.floor(
        np.log10(min((np.ptp(values[1:]) for values in rows), default=1.0) or 1.0)
    )
    style = f".{int(max(decimals, 0))}f" if -4 < decimals < 7 else ".2e"
    return [
        ("NS ({1} to {2})" if np.isnan(values[0]) else "{} [{}, {}]").format(
            *(format(v, ".1e" if abs(v) > 1e7 else style) for v in values)
        )
        for values in rows
    ]
