"""The few notes that a summary prints. No caution is ever left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from sm_synth.errors import counted
from sm_synth.notes import UNSORTED, Kind, Note
from sm_synth.report.methods import joined

MOST_NOTES = 7
_MOST_STATEMENTS = 3
#: Codes whose notes read as one.
_ALIKE = {"reference-unweighted": "reference-weighted", "errors-borrowed": "correlations-borrowed"}
_CALLED = {Kind.FINDING: "finding", Kind.ASSUMPTION: "assumption", Kind.ROUTINE: "routine note"}


class BriefNote(NamedTuple):
    """Some notes of one kind, which are printed under one number."""

    kind: Kind
    notes: list[Note]

    @property
    def may_warn(self) -> bool:
        """Whether they are cautions, or may be."""
        return self.kind is Kind.CAUTION or self.notes[0].code == UNSORTED

    @property
    def text(self) -> str:
        """Each statement, and each piece of advice after the last note that gives it."""
        notes = self.notes
        if not self.may_warn and len(notes) > _MOST_STATEMENTS:
            return f"{notes[0]} There are {len(notes) - 1} more like this in notes."
        last = {note.advice: j for j, note in enumerate(notes)}
        texts = (note if last[note.advice] == j else note.statement for j, note in enumerate(notes))
        return " ".join(dict.fromkeys(texts))


def brief(notes: Iterable[str]) -> tuple[list[BriefNote], str]:
    """Merge like notes and keep the most serious. Count the rest in words, if there are any."""
    # A user may add plain text to a result's notes.
    typed = [note if isinstance(note, Note) else Note(note, code=UNSORTED) for note in notes]
    alike: dict[object, BriefNote] = {}
    for j, note in enumerate(sorted(typed, key=_rank)):
        sort = j if note.code == UNSORTED else _ALIKE.get(note.code, note.code)
        alike.setdefault((note.kind, sort), BriefNote(note.kind, [])).notes.append(note)
    entries = list(alike.values())
    left_out: Counter[Kind] = Counter()
    for j in reversed(range(len(entries))):
        spare = len(entries) > MOST_NOTES and not entries[j].may_warn
        if spare or entries[j].kind is Kind.ROUTINE:
            left_out[entries[j].kind] += len(entries.pop(j).notes)
    while len(entries) > MOST_NOTES:
        pairs = (j for j in range(len(entries) - 1) if entries[j].kind is entries[j + 1].kind)
        shortest = min(pairs, key=lambda j: len(entries[j].text) + len(entries[j + 1].text))
        entries[shortest].notes.extend(entries.pop(shortest + 1).notes)
    counts = [counted(left_out[kind], name) for kind, name in _CALLED.items() if left_out[kind]]
    return entries, joined(counts) if counts else ""


def _rank(note: Note) -> tuple[int, bool, bool]:
    """Put a failure to converge first, and what the estimates rest on before other assumptions."""
    incidental = note.kind is Kind.ASSUMPTION and not note.in_methods and note.code != UNSORTED
    return list(Kind).index(note.kind), note.code != "not-converged", incidental
