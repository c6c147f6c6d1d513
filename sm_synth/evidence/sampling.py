"""The one grammar of a design: how a study sampled its people."""

from __future__ import annotations

import enum
import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple


class Sampling(str, enum.Enum):
    """How a study chose its people. The value is its name in a sentence.

    Attributes
    ----------
    by_outcome : bool
        Whether their outcome decided who was taken. No cohort or trial is such a study.
    phrases : str
        A regular expression for the words that name it, in lower case and without punctuation.
    """

    by_outcome: bool
    phrases: str

    # ir and ci are dosresmeta's incidence rate and cumulative incidence.
    COHORT = (
        "cohort",
        False,
        r"cohorts?|cross ?section(?:al)?|surveys?|longitudinal|panel|follow ?up|ir|ci"
        r"|(?:non ?)?randomi[sz]ed|trials?|rcts?",
    )
    CASE_CONTROL = "case-control", True, r"case ?(?:controls?|referent|controlled)|cc"

    def __new__(cls, value: str, by_outcome: bool = False, phrases: str = "") -> Sampling:
        """Make a member from its row above."""
        sampling = str.__new__(cls, value)
        sampling._value_ = value
        sampling.by_outcome = by_outcome
        sampling.phrases = phrases
        return sampling

    def __str__(self) -> str:
        return self.value


#: What each phrase says. The longer of two that start alike comes first.
_PHRASES: dict[str, str] = {
    "unmatched": r"(?:no|not|non|without|un) ?match(?:ed|ing)|unconditional",
    "matched": r"match(?:ed|ing)|conditional|paired|siblings?|twins?|self controlled"
    r"|case (?:cohort|crossover|cross over|only|series|time control)|incidence density|risk set",
    **{sampling.value: sampling.phrases for sampling in reversed(Sampling)},
    "within": r"nested|within|cross ?over",
    "nothing": r"(?:pro|retro)spective|historical|observational|population|community|hospital"
    r"|clinic|clinical|based|(?:multi|single) ?cent(?:er|re)|national|nationwide|regist(?:er|ry)"
    r"|birth|occupational|controlled|cluster|double|single|blind(?:ed)?|placebo|open|label|pooled"
    r"|inception|stud(?:y|ies)|design|analysis|logistic|regression|model|data|secondary|post ?hoc"
    r"|frequency|individually|an?|the|of|in|with",
    "unread": r"\w+",
}
_PHRASE = re.compile(rf"\b(?:{'|'.join(f'({phrases})' for phrases in _PHRASES.values())})\b")


class StatedDesign(NamedTuple):
    """A design's `kind`, or None if it names none, and its words that are `unread`.

    `matched` says that it matched its people, or sampled them within a cohort.
    """

    kind: Sampling | None
    matched: bool
    unread: tuple[str, ...]


@lru_cache(maxsize=1024)
def read_design(text: str) -> StatedDesign:
    """Read every word of ``Prospective cohort`` or ``Case-control (no matching)``."""
    meanings = list(_PHRASES)
    said: dict[str, list[str]] = defaultdict(list)
    for phrase in _PHRASE.finditer(re.sub(r"[\W_]+", " ", text.lower())):
        said[meanings[(phrase.lastindex or 0) - 1]].append(phrase[0])
    # A cohort comes last, as any other design says more.
    named = [sampling for sampling in reversed(Sampling) if sampling in said]
    kind = named[0] if named else None
    unread = said["unread"]
    for other in named[1:]:
        if named[0].by_outcome or other is not Sampling.COHORT:
            unread += said[other]
    # A cohort may lie within a trial, and a trial may cross its arms over.
    within = "within" in said and (kind is None or kind.by_outcome)
    matched = "matched" in said or (within and "unmatched" not in said)
    return StatedDesign(kind, matched, tuple(unread))
