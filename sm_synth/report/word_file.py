"""A document as a Word file, through python-docx."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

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

# In inches. The text fits both A4 and US Letter.
_MARGIN, _WIDTH, _TALLEST = 1.0, 6.5, 8.3
# What a character of a table takes, and a cell's padding.
_CHARACTER, _PADDING = 0.055, 0.17
_FONT = "Times New Roman"
#: Each style's size in points, whether it is bold, and the points before and after it.
_STYLES = {
    "Normal": (11, False, 0, 8),
    "Title": (16, True, 0, 12),
    "Heading 1": (13, True, 16, 6),
    "Heading 2": (11, True, 12, 4),
    "Caption": (10, True, 10, 4),
    "Table Text": (9, False, 1, 1),
    "Table Heading": (9, True, 2, 2),
    "Table Note": (9, False, 3, 10),
    "Bibliography": (10, False, 0, 4),
    "Equation": (9, False, 0, 8),
}
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def require_docx() -> Any:
    """Import python-docx, or say what to install."""
    try:
        import docx
    except ImportError:
        raise ImportError(
            'A Word report needs python-docx: pip install python-docx, or "sm_synth[word]".'
        ) from None
    return docx


def as_word(document: Document) -> bytes:
    """Write a finished document."""
    writer = _WordWriter(document.title)
    writer.add(document.body)
    appendix = len(writer.file.paragraphs)
    writer.add(document.appendix)
    writer.file.paragraphs[appendix].paragraph_format.page_break_before = True
    content = io.BytesIO()
    writer.file.save(content)
    return content.getvalue()


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)


class _WordWriter:
    def __init__(self, title: str) -> None:
        self._docx = docx = require_docx()
        self._inches = docx.shared.Inches
        self.file = docx.Document()
        properties = self.file.core_properties
        properties.title = _clean(title)[:255]
        properties.author = properties.comments = ""
        page = self.file.sections[0]
        page.left_margin = page.right_margin = self._inches(_MARGIN)
        number = page.footer.paragraphs[0]
        number.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
        number._p.append(self._element("fldSimple", instr="PAGE"))
        self._set_styles()
        self._paragraph(title, "Title")

    def _element(self, tag: str, **attributes: str) -> Any:
        oxml = self._docx.oxml
        named = {oxml.ns.qn(f"w:{name}"): value for name, value in attributes.items()}
        return oxml.OxmlElement(f"w:{tag}", named)

    def _set_styles(self) -> None:
        docx = self._docx
        styles = self.file.styles
        for name, (size, bold, before, after) in _STYLES.items():
            if name not in styles:
                styles.add_style(name, docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
            style = styles[name]
            # The theme's fonts and rules would overrule ours.
            for themed in style.element.xpath("./w:rPr | ./w:pPr/w:pBdr"):
                themed.getparent().remove(themed)
            style.font.name = "Courier New" if name == "Equation" else _FONT
            style.font.size = docx.shared.Pt(size)
            style.font.bold = bold
            style.paragraph_format.space_before = docx.shared.Pt(before)
            style.paragraph_format.space_after = docx.shared.Pt(after)
            style.paragraph_format.line_spacing = 1.1 if name == "Normal" else 1.0
        hanging = styles["Bibliography"].paragraph_format
        hanging.left_indent = self._inches(0.3)
        hanging.first_line_indent = self._inches(-0.3)

    def _paragraph(self, text: str, style: str) -> Any:
        return self.file.add_paragraph(_clean(text), style)

    def add(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            if isinstance(block, Heading):
                self._paragraph(block.text, f"Heading {block.level}")
            elif isinstance(block, Prose):
                for line in block.text.splitlines():
                    self._paragraph(line, "Normal")
            elif isinstance(block, Verbatim):
                self.file.paragraphs[-1].paragraph_format.keep_with_next = True  # its lead-in
                self._paragraph(block.text, "Equation").paragraph_format.keep_together = True
            elif isinstance(block, Items):
                for text in block.texts:
                    self._paragraph(text, "Bibliography" if block.references else "List Bullet")
            elif isinstance(block, Tabulation):
                self._table(block)
            elif isinstance(block, Picture):
                self._picture(block)

    def _picture(self, picture: Picture) -> None:
        scale = min(1.0, _WIDTH / picture.width, _TALLEST / picture.height)
        holder = self._paragraph("", "Table Text")
        holder.paragraph_format.keep_with_next = True
        image = holder.add_run().add_picture(
            io.BytesIO(picture.png), self._inches(scale * picture.width)
        )
        image._inline.docPr.set("descr", _clean(picture.caption))
        caption = self._paragraph(picture.caption, "Caption")
        caption.paragraph_format.space_after = self._docx.shared.Pt(14)

    def _table(self, grid: Tabulation) -> None:
        self._paragraph(grid.caption, "Caption").paragraph_format.keep_with_next = True
        table = self.file.add_table(0, len(grid.header))
        table.autofit = False
        for column, width in zip(table.columns, _widths(grid), strict=True):
            column.width = self._inches(width)
        right = self._docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
        # Looking a style up for each cell would take most of the time.
        heading, text = (self.file.styles[n].style_id for n in ("Table Heading", "Table Text"))
        last = len(grid.rows)
        for i, cells in enumerate([grid.header, *grid.rows]):
            row = table.add_row()
            row._tr.get_or_add_trPr().append(self._element("cantSplit"))
            if i == 0:
                row._tr.trPr.append(self._element("tblHeader"))
            rules = ["top"] if i == 0 else []
            if i in (0, last):
                rules.append("bottom")
            for j, (cell, content) in enumerate(zip(row.cells, cells, strict=True)):
                paragraph = cell.paragraphs[0]
                paragraph._p.style = text if i else heading
                paragraph.add_run(_clean(content))
                if j >= grid.names:
                    paragraph.alignment = right
                # A short table stays on one page, and a long one keeps its ends attached.
                if last <= 15 or i < 2 or i == last:
                    paragraph.paragraph_format.keep_with_next = True
                if rules:
                    self._rule(cell, rules)
        self._paragraph(grid.note, "Table Note")

    def _rule(self, cell: Any, sides: list[str]) -> None:
        borders = self._element("tcBorders")
        for side in sides:
            borders.append(self._element(side, val="single", sz="6", color="000000"))
        cell._tc.get_or_add_tcPr().append(borders)


def _widths(grid: Tabulation) -> list[float]:
    """Share the page among the columns. No figure and no word is broken, if there is room."""
    least = []
    most = []
    for j, (header, *cells) in enumerate(zip(grid.header, *grid.rows, strict=True)):
        lines = [line for cell in cells for line in cell.splitlines()]
        unbroken = lines if j >= grid.names else [word for line in lines for word in line.split()]
        least.append(min(max(map(len, [*unbroken, *header.split(), ""])), 28))
        most.append(min(max(map(len, [*lines, header])), 70))
    narrowest = _PADDING + _CHARACTER * np.array(least)
    wanted = _CHARACTER * np.maximum(np.subtract(most, least), 1)
    spare = _WIDTH - narrowest.sum()
    if spare < 0:
        return list(narrowest * _WIDTH / narrowest.sum())
    # What is left once every line fits goes to all alike.
    widths = narrowest + wanted * min(spare / wanted.sum(), 1.0)
    return list(widths * _WIDTH / widths.sum())
