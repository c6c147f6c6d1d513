"""A report as sections, tables and figures, whatever the format that it is written in."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from sm_synth.errors import optional
from sm_synth.report.methods import Sentence

DPI = 300
_MOST_FIGURES = 60


@dataclass(frozen=True)
class Heading:
    """The heading of a section, or at `level` 2 of a part of one."""

    text: str
    level: int = 1


@dataclass(frozen=True)
class Prose:
    """A paragraph on each line."""

    text: str


@dataclass(frozen=True)
class Items:
    """A list, with bullets unless it is one of `references`."""

    texts: Sequence[str]
    references: bool = False


@dataclass(frozen=True)
class Verbatim:
    """Lines in a fixed width, such as an equation."""

    text: str


@dataclass(frozen=True)
class Tabulation:
    """A table. Its first `names` columns hold words, and the others figures."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    names: int = 1
    in_appendix: bool = False

    @classmethod
    def of(
        cls,
        caption: str,
        names: Mapping[str, Sequence[str]],
        figures: Mapping[str, Sequence[str]],
        note: str = "",
        in_appendix: bool = False,
    ) -> Tabulation:
        """Make it from its columns of each kind, without those that are empty."""
        names = {header: cells for header, cells in names.items() if any(cells)}
        figures = {header: cells for header, cells in figures.items() if any(cells)}
        rows = list(zip(*names.values(), *figures.values(), strict=True))
        return cls(caption, [*names, *figures], rows, note, len(names), in_appendix)


@dataclass(frozen=True)
class Plot:
    """A figure that is still to be drawn. With None for `draw`, it would be too long."""

    caption: str
    draw: Callable[[], Any] | None
    in_appendix: bool = False


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG file, and its size in inches."""

    caption: str
    png: bytes
    width: float
    height: float


Block: TypeAlias = Heading | Prose | Items | Verbatim | Tabulation | Plot | Picture | Sentence


@dataclass(frozen=True)
class Document:
    """A `body` that reads like a journal's, and an `appendix` for the rest."""

    title: str
    body: Sequence[Block]
    appendix: Sequence[Block]

    def finished(self) -> Document:
        """Draw the figures, and number them and the tables."""
        drawn: Counter[str] = Counter()
        body = list(_numbered(_drawn(self.body, drawn), ""))
        return Document(self.title, body, list(_numbered(_drawn(self.appendix, drawn), "A")))


def _drawn(blocks: Sequence[Block], count: Counter[str]) -> Iterator[Block]:
    for block in blocks:
        if not isinstance(block, Plot):
            yield block
            continue
        count["figures"] += 1
        try:
            pyplot = optional("matplotlib.pyplot", "Drawing them")
        except ImportError as error:
            if count["figures"] == 1:
                yield Prose(f"This report has no figures. {error}")
            continue
        if block.draw is None or count["figures"] > _MOST_FIGURES:
            yield Prose(f"Not drawn, for its length: {block.caption}")
            continue
        image = io.BytesIO()
        figure = block.draw()
        try:
            figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
        finally:
            pyplot.close(figure)
        yield Picture(block.caption, image.getvalue(), *figure.get_size_inches())


def _numbered(blocks: Iterator[Block], prefix: str) -> Iterator[Block]:
    counts: Counter[str] = Counter()
    for block in blocks:
        if isinstance(block, Tabulation | Picture):
            kind = "Table" if isinstance(block, Tabulation) else "Figure"
            counts[kind] += 1
            yield replace(block, caption=f"{kind} {prefix}{counts[kind]}. {block.caption}")
        else:
            yield block
