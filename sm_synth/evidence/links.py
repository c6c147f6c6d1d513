"""The scale of a regression's coefficients, and the ratio that is their exponent."""

from __future__ import annotations

import enum
import re

from sm_synth.evidence.measures import Measure
from sm_synth.terms.spelling import fold


class Link(str, enum.Enum):
    """A link with its usual family: Gaussian, binomial or Poisson.

    Any other model is written as ``family-link``, such as ``Link("gamma-log")``.

    Attributes
    ----------
    prose : str
        The word before "regression".
    measure : Measure or None
        The ratio that a coefficient is the logarithm of.
    aliases : tuple of str
    """

    prose: str
    measure: Measure | None
    aliases: tuple[str, ...]

    IDENTITY = "identity", "linear", None, "linear"
    LOGIT = "logit", "logistic", Measure.ODDS_RATIO, "logistic"
    PROBIT = "probit", "probit", None
    CLOGLOG = "cloglog", "complementary log-log", None
    LOG = "log", "Poisson", Measure.RISK_RATIO, "poisson"
    COX = "cox", "Cox", Measure.HAZARD_RATIO
    CONDITIONAL_LOGIT = "conditional-logit", "conditional logistic", Measure.ODDS_RATIO
    BINOMIAL_LOG = "binomial-log", "log-binomial", Measure.RISK_RATIO
    NEGATIVE_BINOMIAL_LOG = "negativebinomial-log", "negative binomial", Measure.RISK_RATIO

    def __new__(
        cls, value: str, prose: str = "", measure: Measure | None = None, *aliases: str
    ) -> Link:
        """Make a member from its row above."""
        return cls._member(value, prose, measure, aliases)

    @classmethod
    def _member(
        cls, value: str, prose: str, measure: Measure | None, aliases: tuple[str, ...]
    ) -> Link:
        link = str.__new__(cls, value)
        link._value_ = value
        link.prose = prose
        link.measure = measure
        link.aliases = (value, *aliases)
        return link

    @classmethod
    def _missing_(cls, value: object) -> Link | None:
        if not isinstance(value, str) or not re.fullmatch(r"[a-z]+-[a-z]+", value):
            return None
        link = cls._member(value, value, None, ())
        link._name_ = value
        return link

    def __str__(self) -> str:
        return self.value

    def __reduce_ex__(self, protocol: object) -> tuple[type[Link], tuple[str]]:
        return Link, (self.value,)  # a family-link is no member, so its name would not do

    @classmethod
    def of_ratio(cls, measure: Measure | None) -> Link | None:
        """Return the usual link of a regression that prints `measure`, if that is a ratio."""
        if measure is None:
            return None
        alike = (link for link in cls if link.measure and link.measure.scale == measure.scale)
        return next(alike, None)

    @classmethod
    def named(cls, text: str) -> Link | None:
        """Return the link that `text` names, or None."""
        name = fold(text)
        return next((link for link in cls if name in link.aliases), None) or cls._missing_(name)

    @property
    def gives_ratios(self) -> bool:
        """Whether the exponent of a coefficient is a ratio of odds, hazards or means."""
        return self.rpartition("-")[2] in ("logit", "log", "cloglog", "cox")

    @property
    def of_counts(self) -> bool:
        """Whether it is for counts, so that its `measure` may as well be a ratio of rates."""
        return self in (Link.LOG, Link.NEGATIVE_BINOMIAL_LOG)

    @property
    def study_links(self) -> tuple[Link, ...]:
        """The links of the studies that one full model under this link can explain."""
        if self in (Link.IDENTITY, Link.LOG):
            return (self, Link.IDENTITY)
        # A study may model an event, or who had one by the end of follow-up, under any of these.
        return (self, Link.LOGIT, Link.PROBIT, Link.CLOGLOG, Link.LOG, Link.IDENTITY)


OFFSETS = ("exposure", "offset")
