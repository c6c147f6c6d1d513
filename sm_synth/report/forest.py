"""Forest plots: a panel for each term, and a row for each study."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sm_synth.errors import optional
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
    shown,
    text_width,
    told_apart,
)
from sm_synth.terms.prose import capital

_MOST_ACROSS = 3
# In inches: a page, the least width of an axis, and the room at an edge and below an axis.
_PAGE_WIDTH, _PAGE_HEIGHT, _LEAST_AXIS, _EDGE, _BELOW = 6.5, 9.0, 1.5, 0.12, 0.42
# In inches: a row, the least that is readable, and a line of a title or a footnote.
_FULL_ROW, _LEAST_ROW, _TEXT_LINE, _FOOTNOTE_ROW = 0.19, 0.1, 0.15, 0.135
# In characters: a line of a name, a title and a footnote.
_NAME_LINE, _TITLE_LINE, _FOOTNOTE_LINE = 36, 56, 104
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
    measure : str
        What the figures are, unless they are shown as ratios.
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
    measure: str = "coefficient"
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


class _Panel(NamedTuple):
    """The rows of one panel with their heights, its intervals, and its words.

    Heights count the rows of studies from the top. Each of those takes `pitch` inches.
    """

    coefficients: list[Coefficient]
    rows: dict[_ForestRow, float]
    lines: list[_Line]
    depth: float
    pitch: float
    title: str
    footnotes: list[str]

    @property
    def font(self) -> float:
        return min(FONT, 65 * self.pitch)

    @property
    def above(self) -> float:
        return _EDGE + _TEXT_LINE * (self.title.count("\n") + 2)

    @property
    def height(self) -> float:
        below = _BELOW + _FOOTNOTE_ROW * len(self.footnotes) + _EDGE / 2
        return self.above + self.pitch * self.depth + below

    @property
    def is_readable(self) -> bool:
        return len(self.lines) <= _MOST_WITH_COLUMNS


def _rows(forest: Forest, names: Sequence[str], drawn: list[Coefficient]) -> Iterator[_ForestRow]:
    """List the rows that have something of the coefficients that are `drawn`."""
    everyone = {"": np.arange(len(forest.studies))}
    for name, studies in (forest.subgroups or everyone).items():
        rows = [_ForestRow(names[i], "study", i) for i in studies]
        rows.append(_ForestRow("Subtotal", "subtotal", name))
        rows = [row for row in rows if any(_entries(row, drawn))]
        if forest.subgroups and rows:
            yield _ForestRow(shown(name, _NAME_LINE), "heading", name)
        yield from rows
    for name in dict.fromkeys(name for coefficient in drawn for name in coefficient.summaries):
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
    shared = _shared(forest, ax)
    if ax is not None:
        return _on_axes(forest, shared, ax, ratio)
    has_legend = any(len(c.fitted) or (c.bounds > 0).any() for c in forest.coefficients)
    room = _PAGE_HEIGHT - 2 * _TEXT_LINE * has_legend
    laid_out = []
    for together in shared:
        panel = _fitted_to(room, forest, together, [together])
        if panel.height > room:  # a page may hold the categories one at a time
            laid_out += [_fitted_to(room, forest, [drawn], [[drawn]]) for drawn in together]
        else:
            laid_out.append(panel)
    texts = {
        id(panel): _columns(panel.lines, ratio, forest.interval, panel.is_readable)
        for panel in laid_out
    }
    stacks = _stacked(laid_out, room)
    least = _PAGE_WIDTH if len(stacks) == 1 else 0.0
    margins = [max(map(_margin, stack)) for stack in stacks]
    widths = [
        max(least, *(_least_width(panel, margin, texts[id(panel)]) for panel in stack))
        for stack, margin in zip(stacks, margins, strict=True)
    ]
    tallest = max(sum(panel.height for panel in stack) for stack in stacks)
    size = np.array([sum(widths), tallest + _PAGE_HEIGHT - room])
    figure = optional("matplotlib.pyplot", "Plotting").figure(figsize=size, layout="none")
    for j, stack in enumerate(stacks):
        top = size[1]
        for panel in stack:
            columns = texts[id(panel)]
            left = sum(widths[:j]) + _EDGE + margins[j]
            across = widths[j] - 2 * _EDGE - margins[j] - sum(map(_width, columns))
            down = panel.pitch * panel.depth
            box = np.array([[left, top - panel.above - down], [across, down]]) / size
            _, (panel_ax,) = panels(figure.add_axes(tuple(box.ravel())), 1, 1, (0, 0))
            _fill(panel_ax, panel, columns, margins[j], ratio, forest.interval)
            top -= panel.height
    _legend(figure, figure.axes, own_figure=True)
    return figure


def _on_axes(forest: Forest, shared: list[list[Coefficient]], ax: Any, ratio: str | None) -> Any:
    """Draw on the caller's axes. Side by side, or with one y axis, they must share their rows."""
    figure, axes = panels(ax, len(shared), 1, (0, 0))
    edge = axes[0].get_position().x0
    beside = [each.get_position().x0 > edge for each in axes]
    aligned = any(beside) or len(axes[0].get_shared_y_axes().get_siblings(axes[0])) > 1
    one_term = len({drawn.variable or drawn.name for drawn in forest.coefficients}) == 1
    for panel_ax, together, unnamed in zip(axes, shared, beside, strict=True):
        panel = _fitted_to(np.inf, forest, together, shared if aligned else [together])
        inches = panel_ax.get_window_extent().height / figure.dpi
        panel = panel._replace(pitch=float(np.clip(inches / panel.depth, 0.075, _FULL_ROW)))
        if len(axes) > 1:
            panel = panel._replace(footnotes=[])
        figures = (one_term or not any(beside)) and panel.is_readable
        if any(beside):
            panel = panel._replace(title=_title(together, 26))
        if not figures and len(together) == 1 and together[0].summaries:
            pooled = on_axis(next(iter(together[0].summaries.values())), ratio is not None)
            panel = panel._replace(title=f"{panel.title}\n{_estimates([pooled], ratio)[0]}")
        columns = _columns(panel.lines, ratio, forest.interval, figures)
        _fill(panel_ax, panel, columns, 0.0 if unnamed else _margin(panel), ratio, forest.interval)
    _legend(figure, axes, own_figure=False)
    return figure


def _fitted_to(
    room: float, forest: Forest, together: list[Coefficient], aligned: list[list[Coefficient]]
) -> _Panel:
    """Lay a panel out in `room` inches if it can be: by closer rows, then by shorter names."""
    for width in (_NAME_LINE, None):
        names = told_apart(forest.studies, width)
        for pitch in np.linspace(_FULL_ROW, _LEAST_ROW, 13):
            panel = _panel(forest, names, together, aligned, pitch)
            if panel.height <= room:
                return panel
    return panel


def _panel(
    forest: Forest,
    names: Sequence[str],
    together: list[Coefficient],
    aligned: list[list[Coefficient]],
    pitch: float,
) -> _Panel:
    """Give each row the height that it needs in any of the panels that are `aligned`."""
    rows = {}
    lines = []
    top = 0.0
    pooled = False
    for row in _rows(forest, names, [drawn for panel in aligned for drawn in panel]):
        step = 1.0 if row.kind == "study" else max(_TEXT_LINE / pitch, 1.0)
        count = max(len(list(_entries(row, panel))) for panel in aligned)
        label_lines = row.label.count("\n") + 1
        top += 0.4 * step * (row.kind == "summary" and not pooled)
        pooled = row.kind == "summary"
        # A label stands level with its first interval, or around its only one.
        first = top + step * (label_lines - 1) * 0.4
        rows[row] = first
        for i, (coefficient, values) in enumerate(_entries(row, together)):
            lines.append(_Line(first + i * step, row, coefficient, values))
        top = first + step * max(count, 1 + (label_lines - 1) * 0.4) + 0.3 * (count > 1)
    footnotes = [shown(text, _FOOTNOTE_LINE) for drawn in together for text in drawn.footnotes]
    footnotes = "\n".join(footnotes).splitlines()
    return _Panel(together, rows, lines, top + 0.6, pitch, _title(together, _TITLE_LINE), footnotes)


def _stacked(laid_out: list[_Panel], room: float) -> list[list[_Panel]]:
    """Stack the panels in order, and start a new stack on the right when a page is full."""
    while True:
        stacks: list[list[_Panel]] = []
        for panel in laid_out:
            if not stacks or sum(each.height for each in (*stacks[-1], panel)) > room:
                stacks.append([])
            stacks[-1].append(panel)
        if len(stacks) <= _MOST_ACROSS:
            return stacks
        room *= 1.1


def _margin(panel: _Panel) -> float:
    """Return the inches that the rows' labels take."""
    widths = (
        text_width(row.label, panel.font if row.kind == "study" else FONT, row.kind == "heading")
        for row in panel.rows
    )
    return _EDGE + max(widths, default=0.0)


def _least_width(panel: _Panel, margin: float, columns: list[list[str]]) -> float:
    """Return the inches that a panel needs for its rows, its title and its footnotes."""
    rows = margin + _LEAST_AXIS + sum(map(_width, columns))
    footnotes = (text_width(line, FONT - 0.5) for line in panel.footnotes)
    return 2 * _EDGE + max(rows, text_width(panel.title, FONT + 1, True), *footnotes)


def _fill(
    ax: Any,
    panel: _Panel,
    columns: list[list[str]],
    margin: float,
    ratio: str | None,
    interval: str,
) -> None:
    """Draw a panel with its words. Its rows are named in a `margin` of so many inches, if any."""
    ratios = ratio is not None
    _draw(ax, panel.lines, min(1.0, panel.pitch / 0.16), 0.055 / panel.pitch, ratios)
    if not ratios:
        inches = ax.get_window_extent().width / ax.figure.dpi
        ax.locator_params(axis="x", nbins=int(np.clip(2 * inches, 3, 7)))
    _write(ax, panel.lines, columns, panel.font)
    ax.set_ylim(panel.depth - 0.8, -0.8)
    ax.set_yticks([*panel.rows.values()], [row.label for row in panel.rows])
    ax.tick_params(axis="y", length=0, pad=72 * margin, labelleft=margin > 0)
    for label, row in zip(ax.get_yticklabels(), panel.rows, strict=False):
        label.set(size=panel.font if row.kind == "study" else FONT, ha="left", va="center")
        label.set(weight="bold" if row.kind == "heading" else "normal", linespacing=1.0)
    ax.spines["left"].set_visible(False)
    measure = ratio or panel.coefficients[0].measure
    ax.set_xlabel(f"{capital(measure)} ({interval})", fontsize=FONT, labelpad=2)
    leftwards = optional("matplotlib.transforms", "Plotting").ScaledTranslation(
        -margin, 0, ax.figure.dpi_scale_trans
    )
    look = {"fontsize": FONT + 1, "fontweight": "bold", "ha": "left"}
    title = ax.set_title(panel.title, x=0, y=1, pad=4 + 72 * _TEXT_LINE * bool(columns), **look)
    title.set_transform(title.get_transform() + leftwards)
    if panel.footnotes:
        place = (0, 0), (-72 * margin, -72 * _BELOW), "axes fraction", "offset points"
        ax.annotate("\n".join(panel.footnotes), *place, size=FONT - 0.5, linespacing=1.25, va="top")


def _legend(figure: Any, axes: list[Any], own_figure: bool) -> None:
    keys = {
        label: mark
        for ax in axes
        for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    style = {"fontsize": FONT, "frameon": False}
    if len(keys) > 1 and own_figure:
        figure.legend(keys.values(), keys, loc="lower center", ncols=3, **style)
    elif len(keys) > 1:
        axes[-1].legend(keys.values(), keys, **style)


def _title(together: list[Coefficient], width: int) -> str:
    return shown(together[0].variable if len(together) > 1 else together[0].name, width)


def _columns(
    lines: list[_Line], ratio: str | None, interval: str, figures: bool
) -> list[list[str]]:
    """Return the columns of text on the right of a panel, each with its heading first."""
    columns = []
    if len({line.coefficient.name for line in lines}) > 1:
        columns.append(["", *(shown(line.coefficient.level, 200) for line in lines)])
    if figures:
        texts = _estimates([on_axis(line.values, ratio is not None) for line in lines], ratio)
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
    heading, *cells = column
    longest = sorted(set(cells), key=len)[-5:]
    return _EDGE + max([text_width(heading, FONT, True), *(text_width(c, FONT) for c in longest)])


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


def _estimates(rows: list[Array], ratio: str | None = None) -> list[str]:
    """Write estimates with their limits, to the digits that the narrowest interval needs."""
    narrowest = min((np.ptp(values[1:]) for values in rows), default=1.0)
    decimals = 1 - np.floor(np.log10(narrowest or 1.0))
    if ratio:  # a wide interval must not round a ratio's lower limit to 0
        least = np.nanmin([np.inf, *np.ravel(rows)])
        decimals = max(decimals, np.clip(-np.floor(np.log10(least)), 2, 4))
    style = f".{int(max(decimals, 0))}f" if -4 < decimals < 7 else ".2e"
    return [
        ("NS ({1} to {2})" if np.isnan(values[0]) else "{} [{}, {}]").format(
            *(format(v, ".1e" if abs(v) > 1e7 else style) for v in values)
        )
        for values in rows
    ]
