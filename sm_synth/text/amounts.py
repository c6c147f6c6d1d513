"""What an estimate is per: ``10 mg/dL decrease``, ``10k``, ``2 SD``."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from sm_synth.errors import InputError
from sm_synth.text import cells
from sm_synth.text.cells import Style

_DOWN = re.compile(
    r"decreas\w*|decrements?|declin\w*|reduc\w*|drop(?:ped)?|falls?|fell|lower\w*|less(?:er)?"
    r"|fewer|loss|lost|below|under|down\w*|deficit|younger|shorter|smaller|lighter|slower|earlier"
    r"|thinner|colder|cooler|weaker|closer|minus|negative|inverse\w*|revers\w*|diminish\w*|\u2193"
)
_UP = re.compile(
    r"increas\w*|increments?|rise|raised?|higher|more|greater|gain(?:ed)?|above|up|older|longer"
    r"|larger|taller|heavier|faster|later|additional|extra|elevation|\u2191"
)
# Such an amount is no multiple of the term's own unit, or has no plain direction.
_UNCLEAR = re.compile(
    r"iqr|interquartile|fold|times|doubling|halving|log\w*|ln|percent\w*|pct|\w+[cn]tiles?|z"
    r"|[a-z]*rtiles?|deciles?|worse\w*|better|improve\w*|half|squared|vs|versus|not?|or|to"
    r"|nr|unknown|unclear|hundredths?|tenths?|thousandths?"
)
_OF_RANGE = re.compile(
    r"st|nd|rd|th|and|plus|over|m(?:in|ax)imum|max|(?:low|high)est|except|excl\w*|outside|but"
)
# What follows one of these says whom a value is about. A last "in" is inches.
_CONDITIONAL = re.compile(
    r"\b(?:if|among\w*|with|without|when|while|where|unless|only|on|for"
    r"|in(?= )(?! (?:an? |the |each |past |last |previous )*(?:day|week|month|year|life)))\b"
)
_FILLERS = {"per", "a", "an", "each", "every", "for", "of", "in", "by", "the", "unit", "units"}
_FILLERS |= {"change", "difference"}
_FACTORS = {"dozen": 12, "hundred": 100, "thousand": 1e3, "million": 1e6, "billion": 1e9}
_FACTORS |= {"mn": 1e6, "mio": 1e6, "mln": 1e6, "bn": 1e9, "lakh": 1e5, "trillion": 1e12}
_NUMBERS = {"one": "1", "two": "2", "five": "5", "ten": "10"}
_SD = re.compile(r"(?<![a-z])(?:s\.?d\.?s?|st(?:an)?d(?:ard)?\.?[ -]?dev(?:iations?|\.)?)(?![a-z])")
_SD_GIVEN = re.compile(r"(.*\bsd\b[^\d(=]*)(?:\((?:sd ?= ?)?(\d[^()]*)\)|= ?(\d.*))")
_AMOUNT = re.compile(r"([^\d.+-]*)([+-]?(?:\d+(?:[.,]\d+| \d{3}\b)*|\.\d+))(k\b)?(.*)")
_PER_SD = re.compile(
    r"(.+?),? [(\[]?per (?:(?:1|one)[ -]?)?(?:s\.?d\.?|standard deviation)"
    r"(?: (?:increase|increment|higher))?[)\]]?",
    re.IGNORECASE,
)
# Any other label with "per" in it is a name, and so a term of its own.
_PER_AMOUNT = re.compile(
    r"(.+?),? [(\[]?per (\d[\d.,]*"
    r"(?:[ -]?(?!.*\b(?:s\.?d|iqr|standard|fold|log|percent|per)\w*)[^\W\d][^\d%()]*)?)[)\]]?",
    re.IGNORECASE,
)
#: What stands between the factors of a product, beside patsy's colon and the sign for times.
TIMES = re.compile(r"\s*[*#]\s*| (?:x|by) ", re.IGNORECASE)
_POWER = re.compile(r"(?<=m)\^?[23]\b")
_SPELLINGS = {
    "year": "y yr yrs years",
    "month": "mo months",
    "week": "wk wks weeks",
    "day": "d days",
    "hour": "h hr hrs hours",
    "minute": "min mins minutes",
    "decade": "decades",
    "g": "gram grams",
    "kg": "kgs kilogram kilograms",
    "mg": "milligram milligrams",
    "ug": "mcg \xb5g \u03bcg",
    "umol": "\xb5mol \u03bcmol",
    "lb": "lbs",
    "m": "metre metres meter meters",
    "l": "litre litres liter liters",
    "inch": "inches",
}
_SYMBOLS = "mmol mol nmol pmol ng pg dl ml cm mm km mmhg kpa kcal kj ppb ppm"
_SYMBOLS += " iu u meq bpm points"
_SPELLINGS |= dict.fromkeys(_SYMBOLS.split(), "")
_UNITS = {form: unit for unit, forms in _SPELLINGS.items() for form in (unit, *forms.split())}
_COUNTED = re.compile(
    r"(?:drink|cup|serving|portion|glass(?:e)?|cig(?:arette)?|pack|step|beat|breath|cell|birth"
    r"|time|unit|point|visit|episode|node|met)s?|oz|children|copies|%|\xb0[cf]"
)


class Amount(NamedTuple):
    """A signed number of units, or of standard deviations, and the words that name the unit."""

    size: float
    unit: tuple[str, ...] = ()
    sd: bool = False

    @property
    def doubtful(self) -> bool:
        """Whether there are more unfamiliar words than the name of one unit needs."""
        strange = [w for w in self.unit if not _UNITS.keys() & w.split("/")]
        return len(strange) > (len(strange) == len(self.unit))


def amount(text: str, style: Style) -> Amount:
    """Read every word of an amount, or refuse it."""
    refusal = InputError(
        f"{text[:40]!r} is not a number of the term's units. Write it as 10, as -10 for a "
        "decrease, or as '1 SD'"
    )
    if len(text) > 200 or re.search(r"\d ?M\b|\d K\b", text):  # million or molar; kelvin
        raise refusal
    plain = _POWER.sub("", text.translate(cells.DASHES).lower().rstrip(cells.STARS))
    plain = _SD.sub(" sd ", re.sub("[\xb2\xb3$\xa3\u20ac]", "", plain)).replace("mm hg", "mmhg")
    if known := _SD_GIVEN.fullmatch(plain.strip()):
        count, each = amount(known[1], style), amount(known[2] or known[3], style)
        return Amount(count.size * each.size, each.unit)
    plain = re.sub(r"[a-z]+", lambda word: _NUMBERS.get(word[0], word[0]), plain)
    size, rest = 1.0, plain
    if number := _AMOUNT.fullmatch(plain):
        values, causes = cells.numbers(pd.Series([number[2]], dtype=object), style)
        if causes:
            raise InputError(causes[0])
        before = re.findall(r"[^\s(]+", number[1])
        if not all(
            w in (*_FILLERS, "sd") or _DOWN.fullmatch(w) or _UP.fullmatch(w) for w in before
        ):
            raise refusal
        size, rest = values[0] * (1000 if number[3] else 1), f"{number[1]} {number[4]}"
    if re.search(r"[\d%<>=\u2264\u2265\xd7^?!#~]", rest):
        raise refusal
    words = _words(rest)
    down, up = ([w for w in words if pattern.fullmatch(w)] for pattern in (_DOWN, _UP))
    if any(map(_UNCLEAR.fullmatch, words)) or (down and (up or size < 0 or len(down) > 1)):
        raise refusal
    if not (number or {"sd", "unit", "per"} & set(words) or _UNITS.keys() & words) or (
        not number and {"decade", "decades"} & set(words)
    ):
        raise refusal
    unit = []
    for word in words:
        if factor := _FACTORS.get(word.removesuffix("s")):
            size *= factor
        elif word not in (*down, *up, *_FILLERS, "sd"):
            unit.append("/".join(_UNITS.get(part, part) for part in word.split("/")))
    return Amount(-size if down else size, tuple(unit), "sd" in words)


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]) (?:per|a) (?=day|week|month|year)| ?/ ?", "/", text)
    words = (word.strip(".") for word in re.split(r"[\s,;:()\[\]-]+", text))
    return [word for word in words if word]


def unit_named(text: str) -> tuple[str, ...] | None:
    """Read the words after a value as its unit; None if one of them would change the value."""
    text = _POWER.sub("", re.sub("[\xb2\xb3]", "", text.lower())).replace("mm hg", "mmhg")
    if _CONDITIONAL.search(text):
        return None
    words = _words(re.sub(r"(?<=years) (?:old|of age)$", "", re.sub("per ?cent$", "%", text)))
    for word in (word for word in words if word != "times"):  # as in "times a week"
        if any(pattern.fullmatch(word) for pattern in (_DOWN, _UP, _UNCLEAR, _SD, _OF_RANGE)):
            return None
    return tuple("/".join(_UNITS.get(part, part) for part in word.split("/")) for word in words)


def is_familiar(unit: tuple[str, ...]) -> bool:
    """Say whether words are surely one unit: ``%``, ``mg/dL``, ``cigarettes/day``."""
    return len(unit) == 1 and (unit[0] == "%" or unit[0].split("/")[-1] in _UNITS)


def is_unit(unit: tuple[str, ...]) -> bool:
    """Say whether words are nothing but a unit, which may be a count: ``beats per minute``."""
    words = [word for word in "/".join(unit).split("/") if word not in ("per", "")]
    return is_familiar(unit) or all(word in _UNITS or _COUNTED.fullmatch(word) for word in words)


def is_usual(unit: tuple[str, ...]) -> bool:
    """Say whether a paper that names no unit is all but sure to mean this one too."""
    return unit in ((), ("year",), ("kg/m",), ("mmhg",), ("bpm",), ("points",))


def same_unit(first: tuple[str, ...], second: tuple[str, ...]) -> bool | None:
    """Say whether two units are one; None if their names differ and are not both familiar."""
    pairs = list(zip(*("/".join(unit).split("/") for unit in (first, second)), strict=False))
    if any(a != b and a in _UNITS and b in _UNITS for a, b in pairs):
        return False
    stems = [(a.removesuffix("s"), b.removesuffix("s")) for a, b in pairs]
    return all(a.startswith(b) or b.startswith(a) for a, b in stems) or None


def direction(text: str) -> int:
    """Return -1 or 1 if an amount says that it is a decrease or an increase, and otherwise 0."""
    try:
        size = amount(text, Style()).size
    except InputError:
        size = {"increase": 1, "decrease": -1}.get(text.lower(), 0)
    worded = any(_UP.fullmatch(w) or _DOWN.fullmatch(w) for w in _words(text.lower()))
    return (int(size > 0) - int(size < 0)) * worded


def without_per_sd(label: str) -> str | None:
    """Return ``bmi`` from ``bmi per SD``, or None if the label is not per standard deviation."""
    match = _PER_SD.fullmatch(label) if len(label) < 200 else None
    return match[1] if match else None


def split_per(label: str) -> tuple[str, str] | None:
    """Split ``age per 10 years`` into the term and the amount, if that ends the label."""
    match = _PER_AMOUNT.fullmatch(label) if "per " in label.lower() and len(label) < 200 else None
    if match is None:
        return None
    term, size = match.groups()
    in_brackets = any(term.count(left) > term.count(right) for left, right in ("()", "[]"))
    goes_on = re.search(r"[:\xd7]|\b(?:squared|cubed)", size) or TIMES.search(size.rstrip("*#"))
    return None if in_brackets or goes_on else (term, size)
