"""The one grammar of a design: how a study sampled its people."""

from __future__ import annotations

import enum
import re
from functools import lru_cache
from typing import NamedTuple


class Sampling(str, enum.Enum):
    """How a study chose its people. The value is its name in a sentence."""

    COHORT = "cohort"
    CASE_CONTROL = "case-control"

    def __str__(self) -> str:
        return self.value


COHORT, CASE_CONTROL = "cohort", "case-control"

#: What each phrase says. The longer of two that start alike comes first.
_PHRASES = {
    "unmatched": r"(?:no|not|non|without|un) ?match(?:ed|ing)|unconditional",
    "matched": r"match(?:ed|ing)|conditional|paired|siblings?|twins?|self controlled"
    r"|case (?:cohort|crossover|cross over|only|series|time control)|incidence density|risk set",
    CASE_CONTROL: r"case ?(?:controls?|referent|controlled)|cc",
    "nested": r"nested|within",
    "crossover": r"cross ?over",
    "trial": r"(?:non ?)?randomi[sz]ed|trials?|rcts?",
    # ir and ci are dosresmeta's incidence rate and cumulative incidence.
    COHORT: r"cohorts?|cross ?section(?:al)?|surveys?|longitudinal|panel|follow ?up|ir|ci",
    "": r"(?:pro|retro)spective|historical|observational|population|community|hospital|clinic"
    r"|clinical|based|(?:multi|single) ?cent(?:er|re)|national|nationwide|regist(?:er|ry)|birth"
    r"|occupational|controlled|cluster|double|single|blind(?:ed)?|placebo|open|label|pooled"
    r"|inception|stud(?:y|ies)|design|analysis|logistic|regression|model|data|secondary|post ?hoc"
    r"|frequency|individually|an?|the|of|in|with",
}
_PHRASE = re.compile(rf"\b(?:{'|'.join(f'({own})' for own in _PHRASES.values())}|(\w+))\b")


class StatedDesign(NamedTuple):
    """A design's `kind`, or None if it names none, and its words that are `unread`.

    `matched` says that it matched its people, or sampled them within a cohort.
    """

    kind: str | None
    matched: bool
    unread: tuple[str, ...]


@lru_cache(maxsize=1024)
def read_design(text: str) -> StatedDesign:
    """Read every word of ``Prospective cohort`` or ``Case-control (no matching)``."""
    said: dict[str, list[str]] = {}
    for found in _PHRASE.finditer(re.sub(r"[\W_]+", " ", text.lower())):
        said.setdefault([*_PHRASES, "unread"][(found.lastindex or 0) - 1], []).append(found[0])
    sampled, followed = CASE_CONTROL in said, said.keys() & {COHORT, "trial"}
    # A cohort may lie within a trial, and a trial may cross its arms over.
    within = said.keys() & {"nested", "crossover"} and (sampled or not followed)
    if "unmatched" in said and "matched" not in said:
        within = False
    unread = said.get("unread", []) + [own for k in followed if sampled for own in said[k]]
    kind = CASE_CONTROL if sampled else COHORT if followed else None
    return StatedDesign(kind, "matched" in said or bool(within), tuple(unread))
