"""What a result says beside its numbers."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, TypeVar

from statsmodels.tools.sm_exceptions import ValueWarning

from sm_synth.errors import outside_caller, place

#: The code of a note that was saved as text alone, which may be of any sort.
UNSORTED = "saved"
Self = TypeVar("Self", bound="Note")


class Kind(str, enum.Enum):
    """How much a note matters, most first."""

    CAUTION = "caution"
    FINDING = "finding"
    ASSUMPTION = "assumption"
    ROUTINE = "routine"

    def __str__(self) -> str:
        return self.value


class Note(str):
    """A note on what was assumed or left out. Its subclasses are the other kinds.

    It is text to read. Programs use its attributes, and never search that text.

    Parameters
    ----------
    statement : str
        What was done or seen, in whole sentences.
    code : str
        The same for every note of its sort, such as ``"reference-level-assumed"``.
    study, term : str, optional
        The one study, and the one term, that it is about.
    advice : str
        What the user can do. It follows the statement in the note's text.
    in_methods : bool
        Whether a paper must state it, as it is an assumption that the estimates rest on.
    """

    kind: ClassVar[Kind] = Kind.ASSUMPTION
    statement: str
    code: str
    study: str | None
    term: str | None
    advice: str
    in_methods: bool

    def __new__(
        cls: type[Self],
        statement: str,
        *,
        code: str,
        study: str | None = None,
        term: str | None = None,
        advice: str = "",
        in_methods: bool = False,
    ) -> Self:
        """Join the statement to the advice."""
        note = super().__new__(cls, f"{statement} {advice}" if advice else statement)
        note.statement = str(statement)
        note.code = code
        note.study = study
        note.term = term
        note.advice = advice
        note.in_methods = in_methods
        return note

    @property
    def details(self) -> dict[str, Any]:
        """The keywords that make this note from its statement."""
        return {name: value for name, value in vars(self).items() if name != "statement"}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self.details), (self.statement,)


class Caution(Note):
    """A note on what may make a result wrong."""

    kind = Kind.CAUTION


class Finding(Note):
    """A note that says in words what a fit found."""

    kind = Kind.FINDING


class Routine(Note):
    """A note on a conversion that has only one reading. Summaries leave it out."""

    kind = Kind.ROUTINE


def only_one(names: Iterable[object]) -> str | None:
    """Return the study or term that all of `names` name, for a note that is about it alone."""
    distinct = set(names)
    return str(distinct.pop()) if len(distinct) == 1 else None


def introduced(start: str, notes: Iterable[Note]) -> list[Note]:
    """Put `start` before each note, which keeps its attributes."""
    return [type(note)(start + note.statement, **note.details) for note in notes]


def at_study(note: Self, study: str, term: str) -> Self:
    """Place a note, which begins in lower case, at one study's term."""
    details = {**note.details, "study": study, "term": term}
    return type(note)(f"{place(study, term, None)}: {note.statement}", **details)


def warn(caution: Self, category: type[Warning] = ValueWarning) -> Self:
    """Warn at the caller's own line, however deep this is, and return the note."""
    warnings.warn(str(caution), category, stacklevel=outside_caller()[1])
    return caution
