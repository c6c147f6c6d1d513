"""The levels of a categorical variable: their names, their order, and which are one."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from functools import lru_cache

from sm_synth.terms.spelling import find, fold
from sm_synth.text.cells import DASHES

#: A reference level that nothing names.
UNNAMED = ""

# patsy writes a level that is not text by its repr.
_INTERVAL = re.compile(r"interval\(([^,]+),([^,]+),closed='(\w+)'\)")
_WRAPPED = re.compile(r"(?:np\.\w+|timestamp)\('?([^'()]*)'?\)")
_TRUTH = {"true": "1", "false": "0", "np.true_": "1", "np.false_": "0"}
_ANSWERS = {"yes": "1", "no": "0"}
_VERSUS = re.compile(r"(.+?),? \(?(?:vs?\.?|versus) (.+?)\)?", re.IGNORECASE)
_SEX = re.compile(r"sex|gender", re.IGNORECASE)
_SEXES = dict.fromkeys(("male", "males", "m", "men", "man", "boy", "boys"), "male")
_SEXES |= dict.fromkeys(("female", "females", "f", "women", "woman", "girl", "girls"), "female")
_HABITS = {"never", "former", "current", "ever"}
_EVENTS = {"1", "yes", "y", "case", "event", "pos", "positive", "present", "success", "dead"}
_NON_EVENTS = {"0", "no", "n", "control", "none", "neg", "negative", "absent", "healthy"}


#: What papers call one of a variable's ordered levels.
STEP = "class|category|level|grade|stage|step|group"
_STEP = re.compile(
    rf"(?:per )?(?:(?:1|one|each)[ -])?(?:{STEP})(?: (?:increase|higher))?|(?:linear )?trend",
    re.IGNORECASE,
)


def is_step(text: str) -> bool:
    """Say whether words such as ``per class`` or ``trend`` mean one step along ordered levels."""
    return _STEP.fullmatch(text) is not None


def level_name(value: object) -> str:
    """Name a level, so that ``2``, ``2.0`` and ``"2"`` are one."""
    text = str(value).strip()
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text


def _brackets(interval: re.Match[str]) -> str:
    low, high, closed = interval.groups()
    left = "[" if closed in ("left", "both") else "("
    right = "]" if closed in ("right", "both") else ")"
    return f"{left}{low},{high}{right}"


@lru_cache(maxsize=4096)
def level_key(level: str) -> str:
    """Return the same text for ``Male`` and ``male``, ``True`` and ``1``, or a band's spellings."""
    text = _INTERVAL.sub(_brackets, _WRAPPED.sub(r"\1", fold(level).translate(DASHES)))
    return _TRUTH.get(text, re.sub(r"(?<=\d)\.0+(?!\d)", "", text))


def zero_and_one(levels: Collection[str]) -> bool:
    """Say whether some spellings of levels show a variable to be 0 or 1.

    A level ``1`` alone does not, as the other may be 2.
    """
    keys = set(map(level_key, levels))
    truth = any(fold(level) in _TRUTH for level in levels)
    return keys <= {"0", "1", *_ANSWERS} and (truth or {"0", "1"} <= keys)


def level_rule(levels: Collection[str]) -> Callable[[str], str]:
    """Return `level_key` for a variable with these levels: if it is 0 or 1, ``yes`` is 1."""
    if not zero_and_one(levels):
        return level_key
    return lambda level: _ANSWERS.get(level_key(level), level_key(level))


def binary_levels(named: Collection[str]) -> list[str]:
    """Return the levels 0 and 1 of a binary variable, as `named` spells them where it does."""
    spelled = {_ANSWERS.get(level_key(level), level_key(level)): level for level in named}
    low, high = ("0", "1") if any(level.isdigit() for level in named) else ("False", "True")
    return [spelled.get("0", low), spelled.get("1", high)]


def find_levels(wanted: Collection[str], among: Collection[str]) -> list[str | None]:
    """Return each of `wanted` as `among` spells it, or None where it is absent."""
    same = level_rule([*wanted, *among])
    return [find(level, among, same) for level in wanted]


def level_order(level: str) -> tuple[int, float, str]:
    """Sort levels as patsy does: numbers by value, text by code point."""
    if re.fullmatch(r"-?\d+(\.\d+)?", level):
        return 0, float(level), ""
    return 1, 0.0, level


def _side(variable: str, level: str) -> str:
    key = level_key(level)
    return _SEXES.get(key, key) if _SEX.search(variable) else _ANSWERS.get(key, key)


def level_meant(variable: str, text: str, levels: Collection[str]) -> str | None:
    """Return the level that a description of people means. ``Women`` may be a sex of ``F``."""
    word = _SEX.sub("", text).strip() if _SEX.search(variable) else text
    return find_levels([text], levels)[0] or find(
        word, levels, lambda level: _side(variable, level)
    )


def is_sex(variable: str) -> bool:
    """Say whether a variable is called sex or gender."""
    return _SEX.fullmatch(variable) is not None


def sex_named(text: str) -> str | None:
    """Return ``male`` or ``female`` for a name such as ``Women``, ``Male sex`` or ``is_male``."""
    every = map(fold, re.findall(r"[^\W_]+", text))
    words = [word for word in every if word != "is" and not _SEX.fullmatch(word)]
    return _SEXES.get(words[0]) if len(words) == 1 and len(words[0]) > 1 else None


def usual_level(variable: str, text: str, paired: bool = False) -> bool:
    """Say whether `text` is a word for a level, or for one of a pair, and no unit or subgroup."""
    sex = _SEX.search(variable) and fold(text) in _SEXES
    return bool(sex) or fold(text) in {*_TRUTH, *_ANSWERS, *(() if paired else _HABITS)}


def exhaustive(variable: str, levels: Collection[str]) -> bool:
    """Say whether two levels leave room for no third, as male and female do."""
    sides = {_side(variable, level) for level in levels}
    worded = any(usual_level(variable, level) for level in levels)
    return len(levels) == 2 and worded and sides in ({"male", "female"}, {"0", "1"})


def may_be_one(variable: str, first: str, second: str) -> bool:
    """Say whether two levels may be two codes for one: ``M`` and ``Male``, or ``1`` and ``Yes``."""
    short, long = sorted(map(level_key, (first, second)), key=len)
    return (
        _side(variable, first) == _side(variable, second)
        or (short.isdigit() and long.isalpha())
        or (short.isalpha() and long.isdigit())
        or (short.isalpha() and long.startswith(short) and bool(long.strip("iv")))  # not I and II
    )


def event_among(first: str, second: str) -> str | None:
    """Return the level of a binary outcome that is the event, if the words say."""
    for one, other in ((second, first), (first, second)):
        if level_key(one) in _EVENTS or level_key(other) in _NON_EVENTS:
            return one
    return None


def versus(text: str) -> tuple[str, str | None]:
    """Split ``male vs female`` into a level and its reference."""
    match = _VERSUS.fullmatch(text)
    return (match[1], match[2]) if match else (text, None)
