"""What kind of number an estimate is. This is the only list of measures and of their names."""

from __future__ import annotations

import enum
import re
from functools import lru_cache
from typing import NamedTuple

_QUALIFIER = re.compile(r"^(?:(?:un)?adj(?:usted)?|crude|a|c)")
_COEFFICIENT = ("coef", "coefficient", "b", "beta", "\u03b2", "slope")


class Measure(str, enum.Enum):
    """A measure of effect. Its value is its short name in a table.

    Attributes
    ----------
    prose : str
        Its name in a sentence.
    is_ratio : bool
        Whether the coefficient is its logarithm.
    scale : str
        Measures that share one are pooled without a word.
    aliases : tuple of str
        Its other names, without letter case, spaces and punctuation.
    """

    prose: str
    is_ratio: bool
    scale: str
    aliases: tuple[str, ...]

    ODDS_RATIO = "or", "odds ratio", True, "odds", ""
    RISK_RATIO = "rr", "risk ratio", True, "risk", "relativerisk"
    RATE_RATIO = "irr", "rate ratio", True, "risk", "incidencerateratio"
    PREVALENCE_RATIO = "pr", "prevalence ratio", True, "risk", ""
    HAZARD_RATIO = "hr", "hazard ratio", True, "hazard", "hazratio"
    MEAN_DIFFERENCE = "md", "mean difference", False, "outcome", "wmd"
    STANDARDISED_DIFFERENCE = (
        "smd",
        "standardised mean difference",
        False,
        "sd",
        "standardizedmeandifference",
    )

    def __new__(
        cls, value: str, prose: str = "", is_ratio: bool = False, scale: str = "", aliases: str = ""
    ) -> Measure:
        """Make a member from its row above."""
        measure = str.__new__(cls, value)
        measure._value_ = value
        measure.prose = prose
        measure.is_ratio = is_ratio
        measure.scale = scale
        measure.aliases = (value, prose.replace(" ", ""), *aliases.split())
        return measure

    def __str__(self) -> str:
        return self.value

    @classmethod
    def named(cls, text: str) -> Measure | None:
        """Read ``OR``, ``aHR``, ``crude odds ratios`` or the like."""
        name = _letters(text)
        return _BY_SPELLING.get(name) or _BY_SPELLING.get(_QUALIFIER.sub("", name))


#: The short name has no plural, as ``hrs`` are hours.
_BY_SPELLING = {alias: measure for measure in Measure for alias in measure.aliases}
_BY_SPELLING |= {f"{alias}s": measure for measure in Measure for alias in measure.aliases[1:]}

RATIO_MEASURES = tuple(measure for measure in Measure if measure.is_ratio)
#: The short names, for a message that lists them.
SHORT_NAMES = ", ".join(measure.upper() for measure in Measure)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


class StatedMeasure(NamedTuple):
    """A measure, or None for a plain coefficient, and whether a figure of it is a ratio to log."""

    measure: Measure | None
    exponentiated: bool


@lru_cache(maxsize=1024)
def read_measure(text: str) -> StatedMeasure | None:
    """Read ``aOR``, ``log HR``, ``MD`` or ``beta``; None for any other text."""
    name = _letters(text)
    unlogged = re.sub("^(?:log|ln)", "", name)
    if unlogged in _COEFFICIENT:
        return StatedMeasure(None, exponentiated=False)
    if (measure := Measure.named(unlogged)) is None:
        return None
    return StatedMeasure(measure, exponentiated=measure.is_ratio and unlogged == name)
