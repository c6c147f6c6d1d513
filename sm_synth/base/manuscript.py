"""What every report has: its order, its appendix, and the writing of its file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base import storage
from sm_synth.base.ratios import units_of
from sm_synth.design.words import Words
from sm_synth.errors import InputError, refuse
from sm_synth.notes import Caution
from sm_synth.report.document import Block, Document, Heading, Items, Plot, Prose, Tabulation
from sm_synth.report.html_file import as_html
from sm_synth.report.methods import Paragraph, Sentence, references
from sm_synth.report.summary import Report, Section
from sm_synth.report.word_file import as_word, require_docx
from sm_synth.text.estimates import with_limits

_CAPTIONS = {"Test": "Tests"}
_DESCRIBED = {
    "formula": "Model",
    "left_out": "Left out of it",
    "measure": "Measure",
    "units": "Units and comparisons",
    "design": "Design",
    "population": "Population",
    "converted": "Converted",
    "baseline": "Baseline",
}


class Presentation(NamedTuple):
    """How terms are shown: their `words`, and the units that each amount is `per`."""

    words: Words
    per: Mapping[str, float]

    @classmethod
    def of(
        cls, words: Words, names: Iterable[str], per: object, select: Callable[[str], list[int]]
    ) -> Presentation:
        """Check the user's `per`. `select` finds a term among the coefficients' `names`."""
        names = list(names)
        units = dict(zip(names, units_of(per, len(names), select).tolist(), strict=True))
        amounts = {name: size for name, size in units.items() if size != 1}
        refuse(
            f"per gives units for {name!r}, which is not reported as an amount."
            for name in amounts
            if not words.is_amount(name)
        )
        return cls(words, amounts)

    def term(self, name: str) -> str:
        """Write a coefficient in words, with its units."""
        return self.words.coefficient(name, self.per.get(name, 1.0))

    def scaled(self, name: str, values: Any, ratio: bool) -> list[float]:
        """Take an estimate, and then pairs of limits, to a coefficient's units and to any ratio."""
        scaled = self.per.get(name, 1.0) * np.asarray(values, dtype=float)
        scaled[1:] = np.sort(scaled[1:].reshape(-1, 2)).ravel()
        with np.errstate(over="ignore"):
            return list(np.exp(scaled) if ratio else scaled)

    def estimate(self, name: str, values: Any, ratio: bool) -> str:
        """Write a coefficient and its two limits."""
        return with_limits(self.scaled(name, values, ratio), ratio)


def write_report(path: storage.File, make: Callable[[], Document]) -> None:
    """Write a document in the format that the file's name asks for, whole or not at all."""
    named = isinstance(path, str | os.PathLike)
    suffix = Path(str(path if named else getattr(path, "name", ""))).suffix.lower()
    if named and suffix not in ("", ".html", ".htm", ".docx"):
        raise InputError(f"A report is written as .html or as .docx (Word), and not as {suffix}.")
    write = as_word if suffix == ".docx" else as_html
    if write is as_word:
        require_docx()  # before the work
    storage.write_bytes(write(make().finished()), path)


def manuscript(
    title: str,
    methods: Paragraph,
    results: Iterable[Block],
    summary: Report,
    described: pd.DataFrame | None,
    words: Words,
) -> Document:
    """Put the methods and the `results` in the body, and all else in the appendix.

    A `Sentence` among the results says how one was got, and joins the methods.
    """
    shown: list[Block] = []
    further: list[Block] = []
    analyses = []
    for block in results:
        if isinstance(block, Sentence):
            analyses.append(block)
        elif isinstance(block, Tabulation | Plot) and block.in_appendix:
            further.append(block)
        else:
            shown.append(block)
    paragraphs = [*methods.parts, " ".join(sentence.text for sentence in analyses)]
    body = [Heading("Methods"), Prose("\n".join(paragraphs).strip()), Heading("Results"), *shown]
    if cautions := [
        words.within(note.statement) for note in summary.notes if isinstance(note, Caution)
    ]:
        body += [Heading("Limitations"), Items(list(dict.fromkeys(cautions)))]
    body += [Heading("References"), Items(references([*methods.done, *analyses]), references=True)]

    appendix: list[Block] = [Heading("Appendix")]
    if described is not None:
        appendix += [Heading("The studies, as understood", 2), _as_understood(described)]
    appendix += [Heading("The fit in full", 2), *_fit_in_full(summary, words), *further]
    for heading, notes in summary.ranked_notes().items():
        appendix += [Heading(f"Notes: {heading.lower()}", 2), Items(notes)]
    return Document(title, body, appendix)


def _as_understood(described: pd.DataFrame) -> Tabulation:
    studies = []
    readings = []
    for row in described.to_dict("records"):
        studies.append(", ".join(filter(None, [row["study"], row["model"]])))
        lines = [f"{label}: {row[name]}" for name, label in _DESCRIBED.items() if row.get(name)]
        readings.append("\n".join(lines))
    figures = {"n": counts(described["n"]), "Events": counts(described["events"])}
    names = {"Study": studies, "As understood": readings}
    return Tabulation.of("Each regression, as it was read.", names, figures)


def _fit_in_full(summary: Report, words: Words) -> Iterator[Block]:
    facts = "; ".join(f"{name} {value}" for name, value in summary.facts)
    yield Prose(" ".join([f"{facts}.", *summary.legend]))
    yield _grid(summary.coefficients, words, "The coefficients, for one unit.", coded=True)
    for section in summary.sections:
        yield _grid(
            section, words, f"{_CAPTIONS.get(section.heading, section.heading)}.", coded=False
        )


def _grid(section: Section, words: Words, caption: str, coded: bool) -> Tabulation:
    """Lay out a summary's table. A `coded` one also has each row's name in ``params``."""
    names = [str(name) for name in section.frame.index]
    rows = {"Term" if coded else "": [words.coefficient(n) if n in words else n for n in names]}
    header = map(str, section.frame.columns)
    figures = dict(zip(header, zip(*section.cells(journal=True), strict=True), strict=True))
    return Tabulation.of(caption, rows | ({"In the formula": names} if coded else {}), figures)


def counts(values: Iterable[float]) -> list[str]:
    """Write numbers of people, with nothing where one is not known."""
    return ["" if pd.isna(value) else f"{value:,.0f}" for value in values]
