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


_MEASURE_NAMES = {
    "or": "aor cor oddsratio oddsratios adjustedor crudeor",
    "rr": "arr irr pr riskratio relativerisk rateratio incidencerateratio prevalenceratio",
    "hr": "ahr hazardratio hazardratios adjustedhr",
    "coef": "b beta \u03b2 coefficient slope smd md wmd meandifference",
}
_NAMED = {form: kind for kind, own in _MEASURE_NAMES.items() for form in (kind, *own.split())}


def measure_named(text: str) -> tuple[str | None, bool] | None:
    """Read ``OR``, ``log HR`` or ``beta`` as the kind of ratio, and whether it is a logarithm."""
    name = re.sub(r"[\W_]", "", text.lower())
    kind = _NAMED.get(unlogged := re.sub("^(log|ln)", "", name))
    if kind is None:
        return None
    return (None, True) if kind == "coef" else (kind, unlogged != name)


def is_difference(text: str) -> bool:
    """Say whether a measure or a header names a difference in means."""
    return re.sub(r"[\W_]", "", text.lower()) in ("md", "wmd", "meandifference")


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
