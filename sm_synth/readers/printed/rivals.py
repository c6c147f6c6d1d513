"""Other columns, titles and footnotes that may hold the figures, or say how to read them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError
from sm_synth.evidence import headers
from sm_synth.evidence.columns import ESTIMATES, RATIO_COLUMNS, STUDIES, TESTS, bare
from sm_synth.evidence.measures import Measure, read_measure
from sm_synth.evidence.unused import Concern
from sm_synth.notes import Caution
from sm_synth.readers.printed import readings
from sm_synth.readers.printed.fields import Fields
from sm_synth.terms.levels import level_key, usual_level
from sm_synth.text import cells
from sm_synth.text.amounts import amount

_RATIO_IN_PROSE = "|".join(measure.prose for measure in Measure if measure.is_ratio)
_ESTIMATE = re.compile(
    r"\b(?:a[ohr]r|cor|irr|rrr?|shr|odds|beta|\u03b2|coef\w*|estimates?|exp b|(?:log|ln) ?[ohr]r"
    rf"|(?:{_RATIO_IN_PROSE}|relative risk)s?|effect size)\b"
    r"|^[oh]r\b|\b[oh]r(?: \d+)?(?: ci)?$"
)
_RATIOS_STATED = re.compile(
    rf"(?<!log[ -])\b(?:{_RATIO_IN_PROSE}|relative risk)s?\b|\bexponentiated\b", re.IGNORECASE
)
_PRECISION = re.compile(r"\b(?:se|stderr|st(?:andar)?d err\w*|ci|[lu]cl|conf|confidence|wald)\b")
_AMOUNT = re.compile(
    r"^per (?!cent|capita|protocol|person)|\bper$|\b(?:increments?|delta|multiplier|direction)\b"
    r"|^units?$"
)
# Such a column describes the sample, whatever else its header says.
_DESCRIPTIVE = re.compile(r"\b(?:mean|median|iqr|age|range|years?|follow|baseline|resting)\b")
_FIGURES = r"\d[.,]\d+\**\s*[(\[]\s*[-\u2212]?\s*\d*[.,]\d"
_LEVEL = re.compile(
    r"(?<![\d.])(\d\d(?:\.\d)?) ?% ?(?:c\.?i\b|cis\b|conf|cred|low|up)", re.IGNORECASE
)
_PHRASES = {
    "the estimates are not per unit": (
        r"\bper[ -](?:(?:one|1)[ -]?)?(?:s\.?d\b|standard dev|iqr|doubl)"
        r"|\bper (?!1\b)\d[\d,. ]*(?![\d,. ]|person|patient|child|pop|live|inhab|people|py)"
    ),
    "the estimates are standardised": r"(?<![\w-])standardi[sz]ed (?:regression )?(?:coef|beta)",
    "the estimates are ratios": r"exponentiated",
    "the brackets hold test statistics": r"\b[tz][ -](?:stat|val|ratio)\w* (?:are )?in (?:par|bra)",
}
_COMPARATOR = re.compile(
    r"(?:ref(?:eren(?:ce|t))?|base(?:line)?|comparison)(?:level|category|group)|ref|referen(?:ce|t)"
    r"|base|vs|versus|comparator|compared(?:with|to)"
)
_CELLS_SEEN = 2_000


def doubts(
    fields: Fields, others: Mapping[str, pd.Series[Any]], neutral: bool
) -> Iterator[Caution]:
    """Describe the unused columns, titles and footnotes that may change what a figure means.

    `neutral` says that the header of the estimates could stand over ratios as well.
    """
    limits = _limits(fields, others)
    if limits:
        yield Concern(
            f"it and {limits[1]!r} look like the limits of each estimate's interval.",
            f"To use them, pass columns={{{limits[0]!r}: 'ci_lower', {limits[1]!r}: 'ci_upper'}}.",
        ).caution(limits[0])
    for name, column in others.items():
        if name in limits:
            continue
        kind = headers.meaningful(name)
        if kind not in (None, "level") or (
            column.dtype.kind != "O" and not (kind or _like(name) or "se" in headers.words(name))
        ):
            continue
        texts = [text[:500] for text in dict.fromkeys(cells.texts(column).tolist()) if text]
        texts = texts[:_CELLS_SEEN]
        if concern := _figures(fields, name, texts) or _words(fields, name, texts, neutral):
            yield concern.caution(name)
    for line in fields.sheet.captions:
        if concern := _ratios_stated(fields, line[:2000]) or _statement(fields, line[:2000]):
            statement = f"The text {line[:60]!r} is not used, but {concern.cause}"
            yield Caution(statement, code="unused-text-matters", advice=concern.advice)
        elif re.search(_FIGURES, line[:2000]):
            statement = f"The line {line[:60]!r} is skipped, but looks like a row of the table."
            yield Caution(statement, code="unused-text-matters")


def _limits(fields: Fields, others: Mapping[str, pd.Series[Any]]) -> tuple[str, ...]:
    """Name two columns that look like figures, and lie evenly about the estimate in every row."""
    names = [name for name in others if _like(name) in ("an estimate", "a precision")][:8]
    if len(names) < 2 or "ci_lower" in fields.columns:
        return ()
    estimates = {role: fields.numbers(role)[0] for role in ESTIMATES if role in fields.columns}
    values = {name: fields.numbers(name, others[name])[0] for name in names}
    for low, high in itertools.permutations(names, 2):
        figures = {**estimates, "ci_lower": values[low], "ci_upper": values[high]}
        if (values[low] < values[high]).any() and readings.fits(figures, strict=False):
            return low, high
    return ()


def _ratios_stated(fields: Fields, text: str) -> Concern | None:
    """Find a title or footnote that calls the estimates ratios, where no figure can show it."""
    title = fields.titles.get("coef")
    match = _RATIOS_STATED.search(text)
    if match is None or title is None or title in fields.sheet.chosen:
        return None
    stated = read_measure(title)
    checked = "se" in fields.columns and fields.columns.keys() & TESTS
    if checked or fields.columns.keys() & {"ci_lower", "ratio", *RATIO_COLUMNS}:
        return None
    if (stated and stated.measure) or headers.carried("measure", fields.others):
        return None
    if (fields.numbers("coef")[0] <= 0).any():
        return None
    role = str(Measure.named(match[0]) or "ratio")
    return Concern(
        f"{match[0]!r} suggests that the estimates are ratios. They are read as the headers say.",
        f"If they are, pass columns={{{title!r}: {role!r}}}.",
    )


@lru_cache(maxsize=1024)
def _like(header: str) -> str | None:
    """Say what a header looks like: an estimate, a precision or an amount."""
    text = " ".join(headers.words(re.sub("[\xb9\xb2\xb3]", " 2 ", header).strip(" 2")))
    joined = headers.joined(header)
    role = (joined and joined.leading) or headers.loose_role(header) or headers.weak_role(header)
    if role in ("study", "term", "p", "rounding") or "(-" in header:
        return None
    if bare(header) in ("value", "es", "te"):
        return None
    plainly = re.search(r"adjusted|^(?:se|per) |\bper$", text)
    if not role and _DESCRIPTIVE.search(text) and not plainly:
        return None
    if role in ("coef", "ratio", *RATIO_COLUMNS) or (not role and _ESTIMATE.search(text)):
        return "an estimate"
    if role or _PRECISION.search(text):
        return "a precision"
    return "an amount" if _AMOUNT.search(text) else None


def _offer(name: str, role: str) -> str:
    return f"To use it, pass columns={{{name!r}: {role!r}}}."


def _figures(fields: Fields, name: str, texts: list[str]) -> Concern | None:
    """Say what a column of figures looks like."""
    like = _like(name)
    figures = [text for text in texts if cells.is_figure(text)]
    intervals = any(re.search(_FIGURES + r".*\d[.,]\d", text) for text in figures)
    if "se" in headers.words(name) and not fields.columns.keys() & {"se", "var", "ci_lower"}:
        like = "a precision"
    if intervals and not like and not _DESCRIPTIVE.search(" ".join(headers.words(name))):
        like = "an estimate"
    if like == "an amount":
        if not any(_changes_unit(text, fields, name) for text in texts):
            return None
        return Concern("looks like the amount that an estimate is per.", _offer(name, "per"))
    if like == "an estimate" and not set(figures) <= {"0", "1"}:
        role = next(role for role in (*RATIO_COLUMNS, "coef", "ratio") if role in fields.columns)
        title = fields.titles.get(role, role)
        # Its own header may say which kind of estimate it is.
        stated = read_measure(headers.before_brackets(name))
        if stated and stated.measure:
            role = stated.measure.value if stated.exponentiated else "coef"
        role = role.replace("ratio", "or") + (" (95% CI)" if intervals else "")
        advice = _offer(name, role)
        if fields.schema is STUDIES:
            advice += (
                " To use both as models of one sample, rename them as "
                f"'crude: {role}' and 'adjusted: {role}'."
            )
        return Concern(f"looks like an estimate, as {title!r} is.", advice)
    if like and not set(figures) <= {"0", "1"}:
        role = (headers.loose_role(name) or "se").replace("interval", "95% CI")
        return Concern(f"looks like {like}.", _offer(name, role))
    if bare(name) in ("level", "alpha") and "ci_lower" in fields.columns:
        usual = {"80", "90", "99", "0.8", "0.9", "0.90", "0.99", "0.1", "0.10", "0.01"}
        levels = {text.rstrip("% ") for text in texts} - {"95", "0.95", "0.05"}
        if levels and levels <= usual:
            return Concern("looks like the level of the intervals.", _offer(name, "ci_level"))
    return None


def _changes_unit(text: str, fields: Fields, header: str) -> bool:
    """Say whether a cell under a header such as ``increment`` is other than one unit."""
    if bare(header) not in ("unit", "units"):
        # METAL's direction is a sign for each of its studies.
        return text != "1" and not re.fullmatch(r"[-+?0]{2,}", text)
    try:
        step = amount(text, fields.style)
    except InputError:
        return False
    return "per" not in fields.columns and (step.sd or (step.size != 1 and bool(step.unit)))


def _words(fields: Fields, name: str, texts: list[str], neutral: bool) -> Concern | None:
    """Say what a column of words looks like."""
    kinds = [read_measure(text) for text in texts]
    ratios = {kind.measure for kind in kinds if kind and kind.exponentiated}
    scales = {measure.scale for measure in Measure if measure in fields.columns}
    unlike = "coef" not in fields.columns and {ratio.scale for ratio in ratios if ratio} - scales
    if ratios and 2 * sum(map(bool, kinds)) > len(kinds) and (neutral or unlike):
        return Concern("looks like the measure of each estimate.", _offer(name, "measure"))
    if _COMPARATOR.fullmatch(bare(name)) and _names_levels(fields, fields.others[name]):
        return Concern(
            "looks like the reference level of each term.", _offer(name, "reference_level")
        )
    words = "\n".join(text for text in texts if not text.isalnum())
    return _statement(fields, words) if words else None


def _names_levels(fields: Fields, column: pd.Series[Any]) -> bool:
    """Tell reference levels that differ for one term from citations or a study's control arm."""
    by_term: dict[str, set[str]] = {}
    for term, text in dict.fromkeys(zip(fields.text("term"), cells.texts(column), strict=True)):
        if term and text:
            by_term.setdefault(term, set()).add(text)
    return any(
        len(set(map(level_key, texts))) > 1
        and (any(usual_level(term, text) for text in texts) or "[T." in term)
        and not any(re.search(r"\d{4}|et al", text) for text in texts)
        and not all(text.strip("[]").isdigit() for text in texts)
        for term, texts in by_term.items()
    )


def _statement(fields: Fields, text: str) -> Concern | None:
    """Say how some text contradicts the reading of the table."""
    if "ci_lower" in fields.columns and (stated := {float(n) for n in _LEVEL.findall(text)}):
        levels = fields.numbers("ci_level")[0]
        levels = np.nan_to_num(np.where(levels <= 1, 100 * levels, levels), nan=95).round(3)
        if stated := stated - set(levels.tolist()):
            return Concern(
                f"speaks of {min(stated):g}% intervals.", "Give their level under ci_level."
            )
    matches = [re.search(pattern, text, re.IGNORECASE) for pattern in _PHRASES.values()]
    if not any(matches):
        return None
    roles = fields.columns.keys()
    per = "per" in roles or any("per " in term.lower() for term in set(fields.text("term")) if term)
    heeded = (per, False, "coef" not in roles or "ratio" in roles, bool({"t", "z"} & roles))
    for meaning, match, known in zip(_PHRASES, matches, heeded, strict=True):
        if match and not known:
            cause = f"{match[0].strip()!r} suggests that {meaning}."
            return Concern(f"{cause} They are read as the headers say.", "")
    return None
