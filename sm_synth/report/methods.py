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
    """The methods of a fit: what was `done`, and what was `assumed`.

    It prints as their text, a blank line, and the references.
    """

    done: list[Sentence]
    assumed: list[str]

    @classmethod
    def of(
        cls, sentences: Iterable[Sentence], notes: Iterable[str], converged: bool, words: Words
    ) -> Paragraph:
        """Join what a model says of itself, what it assumed, and the version."""
        stated = (note for note in notes if isinstance(note, Note) and note.in_methods)
        assumed = [*dict.fromkeys(words.within(note.statement) for note in stated)]
        if not converged:
            assumed.append("The fit did not converge.")
        return cls(list(sentences), [*assumed, _SOFTWARE])

    @property
    def parts(self) -> list[str]:
        """The text, as two paragraphs."""
        return [" ".join(sentence.text for sentence in self.done), " ".join(self.assumed)]

    def __str__(self) -> str:
        return "\n".join([" ".join(self.parts), "", "References", *references(self.done)])


def references(sentences: Iterable[Sentence]) -> list[str]:
    """List the works that some sentences cite."""
    return sorted({work.reference for sentence in sentences for work in sentence.works})


def joined(names: Sequence[object]) -> str:
    """Write ``a, b and c``."""
    *most, last = map(str, names)
    return f"{', '.join(most)} and {last}" if most else last
