"""What the user says that the papers' phrases mean."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from sm_synth.errors import listing
from sm_synth.notes import Caution, Note, warn
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import DASHES


class Entry(NamedTuple):
    """A `phrase` and what it `means`, which is None if no rows hold it.

    An entry with a `study` is for that study alone. It is not `confirmed` if it only leaves the
    meaning empty.
    """

    phrase: str
    means: str | None
    study: str | None = None
    confirmed: bool = True

    @property
    def where(self) -> str:
        """Name the entry, for errors."""
        key = self.phrase if self.study is None else (self.study, self.phrase)
        return f"In the glossary, {key!r}"


def phrase_key(phrase: str) -> str:
    """Return the same text for a phrase whatever its letter case, spaces and dashes."""
    return fold(parse_label(phrase).text).translate(DASHES)


class Glossary:
    """Entries by phrase."""

    def __init__(self, entries: Iterable[Entry] = (), notes: Iterable[Note] = ()) -> None:
        self.entries = list(entries)
        self._notes = list(notes)
        self._studies = {fold(entry.study) for entry in self.entries if entry.study}

    def after(self, defaults: Iterable[Entry]) -> Glossary:
        """Return the glossary in which these entries replace any of `defaults`."""
        return Glossary([*defaults, *self.entries], self._notes)

    def scope(self, study: str) -> str | None:
        """Return the same value for all the studies that have no entries of their own."""
        return fold(study) if self._studies and fold(study) in self._studies else None

    def within(self, scope: str | None) -> dict[str, Entry]:
        """Return the entries of one `scope`, by `phrase_key`. A study's own come before others."""
        shared = [entry for entry in self.entries if entry.study is None]
        private = [entry for entry in self.entries if entry.study and fold(entry.study) == scope]
        return {phrase_key(entry.phrase): entry for entry in shared + private}

    def notes(self, texts: Iterable[str], studies: Iterable[str]) -> list[Note]:
        """Name the entries whose phrase is in none of `texts`, and warn of an unknown study."""
        typed = "\n".join(fold(text).translate(DASHES) for text in texts)
        strangers = self._studies.difference(map(fold, studies))
        notes = list(self._notes)
        absent = []
        for entry in self.entries:
            if entry.study and fold(entry.study) in strangers:
                statement = f"{entry.where} is not used, as the table has no such study."
                advice = "Spell the study as the table does."
                notes.append(warn(Caution(statement, code="glossary-study", advice=advice)))
            elif (
                entry.confirmed
                and phrase_key(entry.phrase) not in typed
                and fold(entry.phrase) not in typed
            ):
                absent.append(entry.phrase)
        if absent:
            statement = f"In the glossary, but nowhere in the table: {listing(absent, 20)}."
            notes.append(Note(statement, code="glossary-unused"))
        return notes
