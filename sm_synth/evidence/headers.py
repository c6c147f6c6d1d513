"""What a header stands for, in one of the registry's tables."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sm_synth.errors import InputError, listing
from sm_synth.evidence.columns import RATIO_COLUMNS, STUDIES, Schema, bare
from sm_synth.evidence.measures import Measure
from sm_synth.terms.spelling import find

#: What ``columns=`` makes of a header that it maps to None.
IGNORED = "(ignored)"
_SIDES = dict.fromkeys(("lower", "low", "lo", "lb", "ll", "lcl", "lci", "l"), "ci_lower")
_SIDES |= dict.fromkeys(("upper", "up", "high", "hi", "ub", "ul", "ucl", "uci", "u"), "ci_upper")
_SIDES |= {"lwr": "ci_lower", "upr": "ci_upper", "r": "ci_upper"}  # limma's CI.L and CI.R
_OF_INTERVAL = {"ci", "cl", "cri", "conf", "confidence", "interval", "limit", "limits", "bound"}
_OF_ESTIMATE = {"for", "of", "wald", "profile", "likelihood", "exp", "b", "coef", "estimate"}
_OF_ESTIMATE |= {"odds", "hazard", "risk", "ratio", *RATIO_COLUMNS}
_BRACKETED = re.compile(r"(cov|coding|moderator)\s*\[(.+)\]", re.IGNORECASE | re.DOTALL)
# Limits that state their level: parmest's min95, statsmodels' [0.025, and R's 2.5 %.
_LIMIT = re.compile(r"(min|max)(\d\d)|\[(0[.,]\d+)|(0[.,]\d+)\]|(\d\d?(?:[.,]\d+)?)%")


_INTERVAL = re.compile(
    r"(?:(\d+(?:[.,]\d+)?) ?%? ?)?"
    r"(?:c\.?i\.?|cri|conf\.? ?int\.?|confidence (?:interval|limits))(?: ?(\d+) ?%?)?"
)
BRACKETS = re.compile(r"([^()\[\]]*?) ?(?:[(\[]([^()\[\]]*)[)\]]|(?:\xb1|\+/-) ?([^()\[\]]*))")
_TRAILING_P = re.compile(
    r"(?:[,;] ?|(?<=[)\]]) ?)p(?:[ -]?values?)?"
    r"(?: ?[<>=\u2264]=? ?\d*[.,\xb7]?\d+(?:e-\d+)?\**)?(?=[)\]]?$)",
    re.IGNORECASE,
)
_LEADING = ("coef", "mean", *RATIO_COLUMNS)
_INSIDE = ("se", "t", "z", "p", "sd")


def _limit(header: str) -> tuple[str, float] | None:
    """Return which limit a header names, and the level of its interval."""
    if not (match := _LIMIT.fullmatch("".join(header.lower().split()))):
        return None
    if match[1]:
        return "ci_lower" if match[1] == "min" else "ci_upper", float(match[2]) / 100
    tail = float((match[3] or match[4] or match[5]).replace(",", ".")) / (100 if match[5] else 1)
    level = round(abs(1 - 2 * tail), 6)
    return ("ci_lower" if tail < 0.5 else "ci_upper", level) if level >= 0.6 else None


def words(header: str) -> list[str]:
    """Split a header such as ``HRLowerCL`` or ``95% C.I.`` into words and numbers."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header[:200])
    return re.findall(r"[^\W\d_]+|\d+(?:[.,]\d+)?", re.sub(r"\bc\.i\b", "ci", spaced.lower()))


class LimitHeader(NamedTuple):
    """The limit that a header names, or None for both, and the level that it states."""

    side: str | None
    level: float | None


@lru_cache(maxsize=1024)
def interval(header: str) -> LimitHeader | None:
    """Read ``Lower 90% CI``, ``upper .95`` or ``95% Wald Confidence Limits``."""
    if limit := _limit(header):
        return LimitHeader(*limit)
    tokens = words(header)
    sides = {_SIDES[word] for word in tokens if word in _SIDES}
    levels = [float(word.replace(",", ".")) for word in tokens if word[0].isdecimal()]
    levels = [round(level / 100, 6) if level > 1 else level for level in levels]
    named = {word for word in tokens if not word[0].isdecimal()}
    if named - _OF_INTERVAL - _OF_ESTIMATE - _SIDES.keys() or len(sides) > 1 or len(levels) > 1:
        return None
    if not all(0.5 <= level < 1 for level in levels) or not (sides or named & _OF_INTERVAL):
        return None
    if len(tokens) == 1 and tokens[0] not in ("lower", "upper", "ll", "ul", "lb", "ub", "ci"):
        return None
    return LimitHeader(sides.pop() if sides else None, levels[0] if levels else None)


def interval_level(header: str) -> float | None:
    """Return the level that the header of an interval's limit states, if it does."""
    return limit.level if (limit := interval(header)) else None


@lru_cache(maxsize=4096)
def role(header: str, schema: Schema = STUDIES) -> str | None:
    """Return the column that a header always stands for."""
    if "ci_level" in schema and (limit := _limit(header)):
        return limit[0]
    return schema.named_by(header)


def weak_role(header: str, schema: Schema = STUDIES) -> str | None:
    """Return the column that a header stands for, if no other does."""
    return schema.named_by(header, "weak")


@lru_cache(maxsize=1024)
def loose_role(header: str, schema: Schema = STUDIES) -> str | None:
    """Return the role that a header of a program's output may have; ``interval`` for two limits."""
    if "ci_level" in schema and (limit := interval(header)):
        return limit.side or "interval"
    if "(-" in header:  # coxph also prints exp(-coef)
        return None
    return schema.named_by(header, "loose") or schema.named_by(header) or _ratio(header, schema)


def _ratio(header: str, schema: Schema) -> str | None:
    """Return the column of a ratio with a qualifier, as in ``crude OR`` or ``aRR``."""
    measure = Measure.named(header)
    if measure is None or measure not in schema:
        return None
    # In other letters, cor is a correlation, CHR a chromosome and ARR a difference.
    if bare(header)[1:] == measure and not re.match(r"\W*[ac][A-Z]", header):
        return None
    return measure.value


def carried(name: str, columns: Mapping[str, Any], schema: Schema = STUDIES) -> str | None:
    """Return the header, among a table's other `columns`, of one such as ``adjusted_for``."""
    if (header := find(name, columns)) is not None or name not in schema or not columns:
        return header
    certain = [header for header in columns if schema.named_by(header, "carried") == name]
    by_spelling = {bare(header): header for header in columns}
    weak = [by_spelling[text] for text in schema[name].weak.split() if text in by_spelling]
    # Under "Covariates", numbers only count them.
    worded = [header for header in weak if columns[header].dtype.kind == "O"]
    return next(iter([*certain, *worded]), None)


def bracketed(kind: str, header: str) -> str | None:
    """Return ``x`` from a header such as ``cov[x]``, ``coding[x]`` or ``moderator[x]``."""
    match = _BRACKETED.fullmatch(header)
    return match[2].strip() if match and match[1].lower() == kind else None


@lru_cache(maxsize=1024)
def meaningful(header: str) -> str | None:
    """Name what models take one of a table's other columns for, if they read it."""
    match = _BRACKETED.fullmatch(header)
    return match[1].lower() if match else STUDIES.named_by(header, "carried")


def is_reserved(header: str) -> bool:
    """Say whether a reader could take `header` for one of the coefficient table's own columns."""
    known = role(header) or weak_role(header) or _BRACKETED.fullmatch(header) or loose_role(header)
    return bool(known or not header or header.startswith("Unnamed: ") or joined(header))


def renames(columns: Mapping[str, str | None] | None) -> dict[str, str]:
    """Check ``{header in the table: its meaning}``, and put its keys in lower case."""
    if not isinstance(columns, Mapping | None):
        raise InputError("columns maps the table's headers to ours, as in {'Author': 'study'}.")
    return {
        str(old).strip().lower(): IGNORED if new is None else str(new)
        for old, new in (columns or {}).items()
    }


def renamed(header: Sequence[str], names: Mapping[str, str]) -> list[str]:
    """Apply the result of `renames`."""
    if absent := [old for old in names if old not in map(str.lower, header)]:
        raise InputError(
            f"columns names {listing(absent)}, but the table has {listing(header, 30)}. "
            "It maps the table's headers to ours, as in {'Author': 'study'}."
        )
    return [names.get(name.lower(), name) for name in header]


def without_p(text: str) -> str:
    """Take the p off a header or a cell such as ``1.8 (1.2-2.6, p=0.002)``."""
    return _TRAILING_P.sub("", text, count=1)


def before_brackets(header: str) -> str:
    """Return the ``OR`` of ``OR (95% CI)``."""
    return re.split(r" ?[(\[\xb1]", header)[0]


class Joined(NamedTuple):
    """What a header promises: a figure in front, if any, and what stands in the brackets."""

    leading: str | None
    inside: str
    level: str = ""


@lru_cache(maxsize=4096)
def joined(header: str, schema: Schema = STUDIES) -> Joined | None:
    """Read ``coef (se)``, ``OR [90% CI]`` or ``95% CI``; None for any other header."""
    if header.isalpha() and header.lower() not in ("ci", "cri", "confint"):
        return None
    if role(header, schema) == "p":  # R's Pr(>|z|) is no prevalence ratio
        return None
    text = without_p(" ".join(header.lower().split()))
    match = BRACKETS.fullmatch(text) if len(text) < 80 else None
    front, inside = (match[1], match[2] or match[3] or "") if match else ("", text)
    leading = role(front, schema) or weak_role(front, schema) or schema.named_by(front, "loose")
    if front and not leading:
        leading = _ratio(before_brackets(header), schema)
    if front and leading not in _LEADING:
        return None
    if (limits := _INTERVAL.fullmatch(inside)) and "ci_lower" in schema:
        return Joined(leading, "interval", limits[1] or limits[2] or "")
    other = role(inside, schema)
    return Joined(leading, other) if front and other and other in _INSIDE else None
