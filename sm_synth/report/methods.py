"""A paragraph of methods for a paper, with the works that it cites."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sm_synth.design.words import Words
from sm_synth.notes import Note
from sm_synth.report.works import Work
from sm_synth.version import VERSION

_SOFTWARE = f"The analysis used sm_synth {VERSION}, an extension of statsmodels for Python."


class Sentence:
    """A sentence, or a clause of one, and the works that it cites.

    Parameters
    ----------
    *parts : str, Work or Sentence
        In order. A work is cited in brackets where it stands.
    """

    def __init__(self, *parts: str | Work | Sentence) -> None:
        self.text = ""
        self.works: set[Work] = set()
        for part in parts:
            if isinstance(part, Work):
                self.text += f" ({part.citation})"
                self.works.add(part)
            elif isinstance(part, Sentence):
                self.text += part.text
                self.works |= part.works
            else:
                self.text += part


@dataclass(frozen=True)
class Paragraph:
    """The methods of a fit. It prints as its text, a blank line, and its references."""

    text: str
    references: list[str]

    @classmethod
    def of(
        cls, sentences: Iterable[Sentence], notes: Iterable[str], converged: bool, words: Words
    ) -> Paragraph:
        """Join what a model says of itself, what it assumed, and the version."""
        sentences = list(sentences)
        texts = [sentence.text for sentence in sentences]
        assumed = [
            words.within(note.statement)
            for note in notes
            if isinstance(note, Note) and note.in_methods
        ]
        texts += dict.fromkeys(assumed)
        if not converged:
            texts.append("The fit did not converge.")
        texts.append(_SOFTWARE)
        references = {work.reference for sentence in sentences for work in sentence.works}
        return cls(" ".join(texts), sorted(references))

    def __str__(self) -> str:
        return "\n".join([self.text, "", "References", *self.references])


def joined(names: Sequence[object]) -> str:
    """Write ``a, b and c``."""
    *most, last = map(str, names)
    return f"{', '.join(most)} and {last}" if most else last
