"""A document as one HTML file, which loads nothing from elsewhere."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from html import escape

from sm_synth.report.document import (
    Block,
    Document,
    Heading,
    Items,
    Picture,
    Prose,
    Tabulation,
    Verbatim,
)

_PIXELS_AN_INCH = 110
_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 16px/1.5 Georgia, serif; color: #222; max-width: 50em; margin: 2em auto;
 padding: 0 1em; overflow-wrap: break-word}
h1, h2, h3, table, figcaption, .note {font-family: system-ui, sans-serif}
h1 {font-size: 1.5em} h2 {font-size: 1.2em; margin-top: 1.8em} h3 {font-size: 1em}
h2, h3 {break-after: avoid} hr {margin-top: 3em; break-after: page}
table {border-collapse: collapse; width: 100%; margin-top: 1.6em; font-size: .82em;
 border-bottom: 1px solid #222; font-variant-numeric: tabular-nums}
caption {text-align: left; font-weight: 600; padding-bottom: .4em}
thead {border-block: 1px solid #222} thead th {vertical-align: bottom}
th, td {padding: .2em .5em; text-align: left; vertical-align: top; white-space: pre-line}
.figure {text-align: right} td.figure {white-space: pre} tr, figure {break-inside: avoid}
figure {margin: 1.6em 0} img {max-width: 100%} figcaption {font-size: .82em; font-weight: 600}
.note {font-size: .78em; color: #444; margin-top: .4em}
.references {list-style: none; padding-left: 2em; text-indent: -2em}
pre {font-size: .8em; white-space: pre-wrap}
</style>"""


def as_html(document: Document) -> bytes:
    """Write a finished document."""
    lines = [_HEAD, _tag("title", document.title), "</head>\n<body>", _tag("h1", document.title)]
    lines += [*_blocks(document.body), "<hr>", *_blocks(document.appendix)]
    return "\n".join([*lines, "</body>\n</html>\n"]).encode()


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _blocks(blocks: Sequence[Block]) -> Iterator[str]:
    for block in blocks:
        if isinstance(block, Heading):
            yield _tag(f"h{block.level + 1}", block.text)
        elif isinstance(block, Prose):
            yield " ".join(_tag("p", line) for line in block.text.splitlines())
        elif isinstance(block, Verbatim):
            yield _tag("pre", block.text)
        elif isinstance(block, Items):
            yield '<ul class="references">' if block.references else "<ul>"
            yield from (_tag("li", text) for text in block.texts)
            yield "</ul>"
        elif isinstance(block, Tabulation):
            yield from _table(block)
        elif isinstance(block, Picture):
            source = f"data:image/png;base64,{base64.b64encode(block.png).decode()}"
            width = f'width="{_PIXELS_AN_INCH * block.width:.0f}"'
            yield f'<figure><img src="{source}" {width} alt="{escape(block.caption)}">'
            yield f"{_tag('figcaption', block.caption)}</figure>"


def _table(grid: Tabulation) -> Iterator[str]:
    def row(tag: str, cells: Sequence[str]) -> str:
        tagged = (
            _tag(tag, cell, "figure" if j >= grid.names else "") for j, cell in enumerate(cells)
        )
        return f"<tr>{''.join(tagged)}</tr>"

    yield f"<table>{_tag('caption', grid.caption)}"
    yield f"<thead>{row('th', grid.header)}</thead><tbody>"
    yield from (row("td", cells) for cells in grid.rows)
    yield "</tbody></table>"
    if grid.note:
        yield _tag("p", grid.note, "note")
