"""The notes of results saved before format 4, which were text alone."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from sm_synth.notes import UNSORTED, Kind

_KINDS = {"c": Kind.CAUTION, "f": Kind.FINDING, "a": Kind.ASSUMPTION, "r": Kind.ROUTINE}
# A full stop inside a quoted name ends no sentence.
_SENTENCE = re.compile(r"(?:(?<!\w)'[^']*'|[^.]|\.(?=\S))+\.")
# The words in which those releases stated an assumption. Their notes can no longer change.
_ASSUMES = re.compile(
    r"\b(?:assum|taken|filled in|borrowed|drawn|imputed|dropped|adjusted for different|"
    r"not positive definite|fixed at zero|Left out|pooled as one|on the log scale of)"
)


def note_record(text: str, kind: Kind = Kind.ASSUMPTION) -> dict[str, Any]:
    """Return a note's record. Whatever follows its last assumption is advice."""
    ends = [match.end() for match in _SENTENCE.finditer(text) if _ASSUMES.search(match[0])]
    in_methods = bool(ends) and kind in (Kind.CAUTION, Kind.ASSUMPTION)
    statement, advice = text, ""
    if in_methods and text[ends[-1] :].startswith(" "):
        statement, advice = text[: ends[-1]], text[ends[-1] + 1 :]
    return {
        "kind": kind.value,
        "statement": statement,
        "code": UNSORTED,
        "study": None,
        "term": None,
        "advice": advice,
        "in_methods": in_methods,
    }


def with_note_records(record: Mapping[str, Any]) -> dict[str, Any]:
    """Give each note its record. Format 3 kept a letter for the kind of each, in their order."""
    return _converted(record, iter(record.get("note_kinds", "")))


def _converted(record: Mapping[str, Any], letters: Iterator[str]) -> dict[str, Any]:
    converted = dict(record)
    for key, value in record.items():
        if isinstance(value, dict):
            converted[key] = _converted(value, letters)
        elif key in ("notes", "covariance_notes") and isinstance(value, list):
            converted[key] = [note_record(text, _KINDS[next(letters, "a")]) for text in value]
    return converted
