"""A whole result as one HTML file, which loads nothing from elsewhere."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from typing import Any

import pandas as pd

from sm_synth.errors import optional
from sm_synth.report.methods import Paragraph
from sm_synth.report.summary import CAUTIONS, Report
from sm_synth.text.tables import TextTable

_DPI, _MOST_FIGURES = 150, 16
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto;
 padding: 0 1em; overflow-wrap: break-word}
h1 {font-size: 1.5em} h2 {font-size: 1.2em; margin-top: 1.8em} h3 {font-size: 1em}
table {border-collapse: collapse; margin: 1.2em 0; border-block: 1px solid #222;
 font-variant-numeric: tabular-nums}
th, td {padding: .15em .7em; vertical-align: top}
th {text-align: left; font-weight: normal} td {text-align: right; white-space: nowrap}
tr:not(:has(td)):first-child th {font-weight: 600; border-bottom: 1px solid #999}
.figures tr:not(:has(td)) th + th {text-align: right}
.studies {font-size: .8em; overflow-x: auto} .studies tr + tr {border-top: 1px solid #ddd}
.cautions {border-left: 4px solid #D55E00; padding-left: 1em}
figure {margin: 1.5em 0; break-inside: avoid} img {max-width: 100%}
figcaption, .small {font-size: .9em; color: #444}
</style>"""


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _list(items: Iterable[str], style: str = "") -> str:
    return "\n".join([f'<ul class="{style}">', *(_tag("li", item) for item in items), "</ul>"])


def _studies(described: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else "" if pd.isna(value) else f"{value:,.10g}"

    columns = {str(name): [*map(cell, values)] for name, values in described.items()}
    columns = {name.replace("_", " "): cells for name, cells in columns.items() if any(cells)}
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return TextTable(rows, list(columns), aligns="l" * len(columns)).as_html()


def _figures(figures: Mapping[str, Callable[[], Any] | None]) -> Iterator[str]:
    try:
        pyplot = optional("matplotlib.pyplot", "Drawing them")
    except ImportError as error:
        yield _tag("p", f"This report has no figures. {error}")
        return
    for order, (caption, draw) in enumerate(figures.items()):
        if draw is None or order >= _MOST_FIGURES:
            yield _tag("p", f"Not drawn, for its length: {caption}", "small")
            continue
        image = io.BytesIO()
        figure = draw()
        try:
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            pyplot.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        size = f'width="{105 * figure.get_figwidth():.0f}"'
        yield f'<figure><img src="{source}" {size} alt="{escape(caption)}">'
        yield f"{_tag('figcaption', caption)}</figure>"


def document(
    report: Report,
    methods: Paragraph,
    figures: Mapping[str, Callable[[], Any] | None],
    described: pd.DataFrame | None,
) -> str:
    """Lay out a report. `figures` draw themselves, by caption; None marks one that is too long."""
    notes = report.ranked_notes()
    facts, *tables = report.tables()
    facts.title = ""
    parts = [_HEAD, _tag("title", report.title), "</head>\n<body>", _tag("h1", report.title)]
    if cautions := notes.pop(CAUTIONS, None):
        parts += [_tag("h2", CAUTIONS), f'<div class="cautions">{_list(cautions)}</div>']
    parts += [_tag("h2", "Methods"), _tag("p", methods.text), _list(methods.references, "small")]
    parts += [_tag("h2", "Results"), '<div class="figures">']
    parts += [*(table.as_html() for table in (facts, *tables)), "</div>"]
    parts += [_tag("p", line, "small") for line in report.legend]
    if figures:
        parts += [_tag("h2", "Figures"), *_figures(figures)]
    if described is not None:
        parts += [_tag("h2", "The studies, as understood")]
        parts += [f'<div class="studies">{_studies(described)}</div>']
    if notes:
        parts.append(_tag("h2", "Notes"))
    for heading, listed in notes.items():
        parts += [_tag("h3", heading), _list(listed)]
    return "\n".join([*parts, "</body>\n</html>\n"])
