"""The scale of a regression's coefficients, and the ratio that is their exponent."""

from __future__ import annotations

import re

from sm_synth.terms.spelling import fold

#: Under these plain names, the family is the usual one: Gaussian, binomial or Poisson. Any
#: other model is written as ``family-link``, such as ``gamma-log``.
LINKS = ("identity", "logit", "probit", "cloglog", "log", "cox")
OFFSETS = ("exposure", "offset")

_SYNONYMS = {"linear": "identity", "logistic": "logit", "poisson": "log"}
_MEASURES = {
    "logit": "or",
    "conditional-logit": "or",
    "log": "rr",
    "binomial-log": "rr",
    "negativebinomial-log": "rr",
    "cox": "hr",
}


def link_named(text: str) -> str | None:
    """Return the link that `text` names, or None."""
    name = _SYNONYMS.get(fold(text), fold(text))
    return name if name in LINKS or re.fullmatch(r"[a-z]+-[a-z]+", name) else None


def measure_under(link: str | None) -> str | None:
    """Return ``or``, ``rr`` or ``hr`` if coefficients under `link` are logarithms of one."""
    return _MEASURES.get(link or "")


def gives_ratios(link: str) -> bool:
    """Say whether the exponent of a coefficient is a ratio of odds, hazards or means."""
    return link.rpartition("-")[2] in ("logit", "log", "cloglog", "cox")
