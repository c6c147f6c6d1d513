"""What each header of a table stands for: the columns, and their other spellings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.text.cells import MARKS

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
    "regression_id": "",
    "keep_label": "",
}
#: Names that stand for a role only if no other column has it.
WEAK = {
    "term": "variable predictor covariate parameter",
    "coef": "b beta \u03b2",
    "ci_lower": "lower ll",
    "ci_upper": "upper ul",
}
#: Names from programs' output. Such a column has its role only if no other has it and its cells
#: fit, so that it can still be a moderator. ``ratio`` is a ratio of a kind that is not stated.
LOOSE = {
    "study": "studyid studyname slab studlab",
    "term": "variables predictors covariates parameters exposure riskfactor regressor "
    "varname variablename independentvariable",
    "coef": "yi te es est effect effectsize effectestimate pointestimate parameterestimate "
    "coefficients unstandardizedb unstandardisedb unstandardizedcoefficientsb value "
    "logor lnor logoddsratio logodds logrr lnrr logirr lnirr loghr lnhr loghazardratio",
    "or": "oddsratioest oddsratios adjustedoddsratio",
    "rr": "incidencerateratio",
    "hr": "hazratio adjustedhazardratio",
    "ratio": "expb exp\u03b2 expbeta expcoef expest expestimate",
    "se": "sei sete seb se\u03b2 sebeta secoef coefficientsstderror selogor selnor selogrr selnrr "
    "seloghr selnhr oimstderr eimstderr",
    "robust_se": "robuststderr robuststderror robuststandarderror linearizedstderr",
    "ratio_se": "",
    "var": "vi",
    "wald": "waldchisquare waldchisq chisquare chisq waldchi2 wald\u03c72 waldstatistic",
    "p": "sig pr>chisq probchisq probt probz pr>|t| pr>|z|",
    "ci_level": "conflevel confidencelevel",
    "rounding": "",
}
#: The columns that describe a regression in words, and their other spellings.
DESCRIPTIONS = {
    "adjusted_for": "adjusters adjustment adjustments controlledfor",
    "eligibility": "eligibilitycriteria entrycriteria inclusioncriteria",
    "design": "studydesign studytype",
}
#: Columns that models read, and that can be moderators too.
MEANINGFUL = (
    *("model", "adjusted_for", "eligibility", "design", "measure", "link"),
    *("range", "level", "category", "dose", "person_time"),
)
_SIDES = dict.fromkeys(("lower", "low", "lo", "lb", "ll", "lcl", "lci", "l"), "ci_lower")
_SIDES |= dict.fromkeys(("upper", "up", "high", "hi", "ub", "ul", "ucl", "uci", "u"), "ci_upper")
_OF_INTERVAL = {"ci", "cl", "cri", "conf", "confidence", "interval", "limit", "limits", "bound"}
_OF_ESTIMATE = {"for", "of", "wald", "profile", "likelihood", "exp", "b", "coef", "estimate"}
_OF_ESTIMATE |= {"odds", "hazard", "risk", "ratio", *RATIOS}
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


def words(header: str) -> list[str]:
    """Split a header such as ``HRLowerCL`` or ``95% C.I.`` into words and numbers."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header[:200])
    return re.findall(r"[^\W\d_]+|\d+(?:[.,]\d+)?", re.sub(r"\bc\.i\b", "ci", spaced.lower()))


class Interval(NamedTuple):
    """The limit that a header names, or None for both, and the level that it states."""

    side: str | None
    level: float | None


@lru_cache(maxsize=1024)
def interval(header: str) -> Interval | None:
    """Read ``Lower 90% CI``, ``upper .95`` or ``95% Wald Confidence Limits``."""
    if limit := _limit(header):
        return Interval(*limit)
    found = words(header)
    sides = {_SIDES[word] for word in found if word in _SIDES}
    levels = [float(word.replace(",", ".")) for word in found if word[0].isdecimal()]
    levels = [round(level / 100, 6) if level > 1 else level for level in levels]
    named = {word for word in found if not word[0].isdecimal()}
    if named - _OF_INTERVAL - _OF_ESTIMATE - _SIDES.keys() or len(sides) > 1 or len(levels) > 1:
        return None
    if not all(0.5 <= level < 1 for level in levels) or not (sides or named & _OF_INTERVAL):
        return None
    if len(found) == 1 and found[0] not in ("lower", "upper", "ll", "ul", "lb", "ub", "ci"):
        return None
    return Interval(sides.pop() if sides else None, levels[0] if levels else None)


def interval_level(header: str) -> float | None:
    """Return the level that the header of an interval's limit states, if it does."""
    return found.level if (found := interval(header)) else None


@lru_cache(maxsize=4096)
def bare(header: str) -> str:
    """Return a header without its letter case, spaces and punctuation."""
    return re.sub(rf"[\W_{MARKS}]", "", header.lower())


@lru_cache(maxsize=1024)
def loose_role(header: str) -> str | None:
    """Return the role that a header of a program's output may have; ``interval`` for two limits."""
    if found := interval(header):
        return found.side or "interval"
    return None if "(-" in header else role(header, LOOSE)  # coxph also prints exp(-coef)


_Roles = tuple[tuple[str, str], ...]


@lru_cache(maxsize=16)
def _spellings(roles: _Roles) -> dict[str, str]:
    return {
        form: name for name, others in roles for form in (name.replace("_", ""), *others.split())
    }


def role(header: str, roles: Mapping[str, str]) -> str | None:
    """Return what a header stands for, without regard to case, spaces and punctuation."""
    return _role(header, tuple(roles.items()))


@lru_cache(maxsize=4096)
def _role(header: str, roles: _Roles) -> str | None:
    known = _spellings(roles)
    if "ci_lower" in known.values() and "cilevel" in known and (limit := _limit(header)):
        return limit[0]
    return known.get("".join(header.lower().split())) or known.get(bare(header))


def bracketed(kind: str, header: str) -> str | None:
    """Return ``x`` from a header such as ``cov[x]``, ``coding[x]`` or ``moderator[x]``."""
    found = _BRACKETED.fullmatch(header)
    return found[2].strip() if found and found[1].lower() == kind else None


def is_reserved(header: str) -> bool:
    """Say whether a reader could take `header` for one of the coefficient table's own columns."""
    known = role(header, COEFFICIENT_TABLE) or role(header, WEAK) or _BRACKETED.fullmatch(header)
    known = known or loose_role(header)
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
    if header.isalpha() and header.lower() not in ("ci", "cri", "confint"):
        return None
    text = " ".join(header.lower().split())
    found = BRACKETS.fullmatch(text) if len(text) < 80 else None
    front, inside = (found[1], found[2] or found[3] or "") if found else ("", text)
    leading = role(front, roles) or role(front, WEAK)
    if roles is COEFFICIENT_TABLE:
        leading = leading or role(front, LOOSE)
    if front and (leading not in _LEADING or leading not in roles):
        return None
    if (limits := _INTERVAL.fullmatch(inside)) and "ci_lower" in roles:
        return Joined(leading, "interval", limits[1] or limits[2] or "")
    other = role(inside, roles)
    return Joined(leading, other) if front and other and other in _INSIDE else None
