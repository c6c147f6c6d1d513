"""What kind of number an estimate is. This is the only list of measures and of their names."""

from __future__ import annotations

import enum
import re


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
    STANDARDISED_DIFFERENCE = "smd", "standardised mean difference", False, "sd", ""

    def __new__(cls, value: str, prose: str, is_ratio: bool, scale: str, aliases: str) -> Measure:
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
        name = re.sub(r"[\W_]", "", text.lower())
        unqualified = re.sub(r"^(?:(?:un)?adj(?:usted)?|crude|a|c)", "", name)
        for spelling in (name, unqualified):
            for measure in cls:
                if spelling in measure.aliases or spelling.removesuffix("s") in measure.aliases[1:]:
                    return measure
        return None
