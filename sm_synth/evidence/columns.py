"""What each header of a table stands for: the columns, and their other spellings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from sm_synth.errors import InputError, listing

RATIOS = {"or": "odds ratio", "rr": "risk ratio", "hr": "hazard ratio"}

#: Each column of the coefficient table, and its other spellings.
COEFFICIENT_TABLE = {
    "study": "",
    "term": "parm",
    "coef": "estimate coefficient coeff",
    "or": "oddsratio aor adjustedor",
    "rr": "riskratio relativerisk rateratio irr adjustedrr",
    "hr": "hazardratio ahr adjustedhr",
    "se": "stderr stderror standarderror bse",
    "var": "variance",
    "ci_lower": "conflow lowerci cilow lcl lci lower95ci 95cilower",
    "ci_upper": "confhigh upperci cihigh ucl uci upper95ci 95ciupper",
    "ci_level": "",
    "t": "statistic tvalue tstat tstatistic",
    "z": "zvalue zstat",
    "p": "pvalue pval p>|t| p>|z| pr(>|t|) pr(>|z|)",
    "df": "dof",
    "formula": "",
    "per": "",
    "reference_level": "",
    "n": "nobs samplesize",
    "events": "",
    "mse": "",
    "link_function": "",
    "offset_type": "",
}
#: Names that stand for a role only if no other column has it.
WEAK = {
    "term": "variable predictor covariate parameter",
    "coef": "b beta \u03b2",
    "ci_lower": "lower ll",
    "ci_upper": "upper ul",
}
_BRACKETED = re.compile(r"(cov|coding|moderator)\s*\[(.+)\]", re.IGNORECASE | re.DOTALL)
# Limits that state their level: parmest's min95, statsmodels' [0.025, and R's 2.5 %.
_LIMIT = re.compile(r"(min|max)(\d\d)|\[(0[.,]\d+)|(0[.,]\d+)\]|(\d\d?(?:[.,]\d+)?)%")


_INTERVAL = re.compile(
    r"(?:(\d+(?:[.,]\d+)?) ?%? ?)?"
    r"(?:c\.?i\.?|cri|conf\.? ?int\.?|confidence (?:interval|limits))(?: ?(\d+) ?%?)?"
)
BRACKETS = re.compile(r"([^()\[\]]*?) ?(?:[(\[]([^()\[\]]*)[)\]]|(?:\xb1|\+/-) ?([^()\[\]]*))")
_LEADING = ("coef", "mean", *RATIOS)
_INSIDE = ("se", "t", "z", "p", "sd")


def _limit(header: str) -> tuple[str, float] | None:
    """Return which limit a header names, and the level of its interval."""
    if not (found := _LIMIT.fullmatch("".join(header.lower().split()))):
        return None
    if found[1]:
        return "ci_lower" if found[1] == "min" else "ci_upper", float(found[2]) / 100
    tail = float((found[3] or found[4] or found[5]).replace(",", ".")) / (100 if found[5] else 1)
    level = round(abs(1 - 2 * tail), 6)
    return ("ci_lower" if tail < 0.5 else "ci_upper", level) if level >= 0.6 else None


def interval_level(header: str) -> float | None:
    """Return the level that the header of an interval's limit states, if it does."""
    return limit[1] if (limit := _limit(header)) else None


@lru_cache(maxsize=16)
def _spellings(roles: tuple[tuple[str, str], ...]) -> dict[str, str]:
    return {
        form: name for name, others in roles for form in (name.replace("_", ""), *others.split())
    }


def role(header: str, roles: Mapping[str, str]) -> str | None:
    """Return what a header stands for, without regard to case, spaces and punctuation."""
    if "ci_level" in roles and (limit := _limit(header)):
        return limit[0]
    known, lower = _spellings(tuple(roles.items())), header.lower()
    return known.get("".join(lower.split())) or known.get(re.sub(r"[\W_]", "", lower))


def bracketed(kind: str, header: str) -> str | None:
    """Return ``x`` from a header such as ``cov[x]``, ``coding[x]`` or ``moderator[x]``."""
    found = _BRACKETED.fullmatch(header)
    return found[2].strip() if found and found[1].lower() == kind else None


def is_reserved(header: str) -> bool:
    """Say whether a reader could take `header` for one of the coefficient table's own columns."""
    known = role(header, COEFFICIENT_TABLE) or role(header, WEAK) or _BRACKETED.fullmatch(header)
    return bool(
        known or not header or header.startswith("Unnamed: ") or joined(header, COEFFICIENT_TABLE)
    )


def renames(columns: Mapping[str, str] | None) -> dict[str, str]:
    """Check ``{header in the table: its meaning}``, and put its keys in lower case."""
    if not isinstance(columns, Mapping | None):
        raise InputError("columns maps the table's headers to ours, as in {'Author': 'study'}.")
    return {str(old).strip().lower(): str(new) for old, new in (columns or {}).items()}


def renamed(header: Sequence[str], names: Mapping[str, str]) -> list[str]:
    """Apply the result of `renames`."""
    if absent := [old for old in names if old not in map(str.lower, header)]:
        raise InputError(
            f"columns names {listing(absent)}, but the table has {listing(header, 30)}. "
            "It maps the table's headers to ours, as in {'Author': 'study'}."
        )
    return [names.get(name.lower(), name) for name in header]


class Joined(NamedTuple):
    """What a header promises: a figure in front, if any, and what stands in the brackets."""

    leading: str | None
    inside: str
    level: str = ""


def joined(header: str, roles: Mapping[str, str]) -> Joined | None:
    """Read ``coef (se)``, ``OR [90% CI]`` or ``95% CI``; None for any other header."""
    text = " ".join(header.lower().split())
    found = BRACKETS.fullmatch(text) if len(text) < 80 else None
    front, inside = (found[1], found[2] or found[3] or "") if found else ("", text)
    leading = role(front, roles) or role(front, WEAK)
    if front and (leading not in _LEADING or leading not in roles):
        return None
    if (interval := _INTERVAL.fullmatch(inside)) and "ci_lower" in roles:
        return Joined(leading, "interval", interval[1] or interval[2] or "")
    other = role(inside, roles)
    return Joined(leading, other) if front and other and other in _INSIDE else None
