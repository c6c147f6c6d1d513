"""The variables that a study's model has and the reference lacks."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator

from sm_synth.errors import InputError, choice, listing, place
from sm_synth.terms.printed import PrintedTerms
from sm_synth.terms.spelling import find, suggestion

# A cut-off, a range, a comparison or an amount, which is more than a name.
_MORE = re.compile(
    r"\s*(?:[<>=\u2264\u2265\u2a7d\u2a7e]|\d[\d.]*(?: ?[-\u2013] ?\d| to \d|\+)"
    r"|\b(?:vs|versus|per)\b).*",
    re.IGNORECASE,
)


class MissingAdjusters:
    """Decides which absent variables may be done without, and keeps the rest for one error."""

    def __init__(self, allowed: object, header: list[str], terms: PrintedTerms) -> None:
        self._header, self._terms, self._listed = header, terms, list[str]()
        if isinstance(allowed, Iterable) and not isinstance(allowed, str):
            self._listed, allowed = list(allowed), "error"
            if not all(isinstance(name, str) for name in self._listed):
                raise InputError("missing_adjusters must be 'error', 'ignore' or a list of names.")
        self._ignore = choice("missing_adjusters", allowed, ("error", "ignore")) == "ignore"
        self._refused: dict[str, dict[str, None]] = {}

    def _doubt(self, name: str) -> str:
        """Say why a name may be a term of the reference that was not understood."""
        if close := suggestion(name, self._header):
            return close
        if column := self._terms.resembled(name):
            return (
                f" Did you mean {column!r}? If it is about that, write it in that column's terms."
            )
        return " It is more than a name, so it is not ignored unless it is listed." * bool(
            _MORE.search(name)
        )

    def lists(self, name: str) -> bool:
        """Say whether the user named this term, or its variable, as one to do without."""
        return any(find(own, self._listed) for own in (name, _MORE.sub("", name)))

    def lacks(self, name: str, studies: Collection[str]) -> bool:
        """Say whether the reference lacks a variable, and keep it for `faults` if it must not."""
        if find(name, self._header) is not None:
            return False
        if not self.lists(name) and (not self._ignore or self._doubt(name)):
            self._refused.setdefault(name, {}).update(dict.fromkeys(studies))
        return True

    def faults(self) -> Iterator[str]:
        """Name each variable that is refused, and give the list that would allow them all."""
        plain: dict[str, list[str]] = {}
        for name, studies in self._refused.items():
            if doubt := self._doubt(name):
                for study in studies:
                    yield (
                        f"{place(study, None, None)}: its model needs the variable {name!r}, "
                        f"which reference lacks.{doubt}"
                    )
            else:
                for study in studies:
                    plain.setdefault(study, []).append(name)
        for study, names in plain.items():
            yield (
                f"{place(study, None, None)}: its model needs the variable{'s' * (len(names) > 1)} "
                f"{listing(names, None)}, which reference lacks."
            )
        if self._refused:
            yield (
                f"To do without {'them' if len(self._refused) > 1 else 'it'}, pass "
                f"missing_adjusters={[*self._listed, *self._refused]!r}."
                + " missing_adjusters='ignore' takes any plain name."
                * (not self._ignore and not any(map(self._doubt, self._refused)))
            )
