"""The columns that a model does not use, judged by their cells.

A header can only speak for a column: ``Follow-up`` may hold years and months.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence import headers
from sm_synth.evidence.cox_baselines import baseline_headers
from sm_synth.evidence.footnotes import Footnotes
from sm_synth.evidence.studies import Studies
from sm_synth.notes import Caution, Note, warn
from sm_synth.terms.adjusters import claims_adjustment, read_footnote
from sm_synth.terms.conditions import variables_in
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import level_key, sex_named, usual_level, versus
from sm_synth.terms.spelling import find, fold
from sm_synth.text import cells
from sm_synth.text.amounts import Amount, amount, direction, is_familiar, same_unit
from sm_synth.text.cells import Objects, objects
from sm_synth.text.ranges import Interval, read_interval

_ABOUT_SAMPLE = re.compile(
    r"\b(?:mean|median|age|follow|followup|fu|duration|period|time|length|lag|dose|dosage)\b"
)
_PORTIONS = re.compile(r"(?:drink|cup|serving|portion|glass(?:e)?|cig(?:arette)?|pack|step)s?|oz")
_TIMES = ("year", "month", "week", "day", "hour", "minute")
#: The forms of a variable that a cell may name, and whose estimates cannot be pooled.
_FORMS = {
    "base 10": r"(?:log|lg)\W*(?:base ?)?10\W*|common log\w*|(?:per )?(?:10|ten)\W?fold",
    "base 2": r"log\W*(?:base ?)?2\W*|(?:per )?(?:doubling|(?:2|two)\W?fold)",
    "base e": r"ln|log\W*(?:base ?)?e\W*|natural log\w*",
    "logarithm": r"log|logged|logarithm\w*",
    "square root": r"sqrt|square root",
    "as measured": r"untransformed|raw|original",
    "slope": r"continuous\w*|cont\.?|linear"
    r"|per (?:unit|\d\S*(?: \S+)?|s\.?d\.?|iqr)(?: \w+crease)?",
    "groups": r"categorical|categories|dichotom\w+|binary|(?:ter|quar|quin)tiles?"
    r"|.+ v(?:s\.?|ersus) .+",
}
#: The pairs of forms that may be one.
_ALIKE = [{"logarithm", "base e"}, {"slope", "as measured"}]
_MOST_CELLS = 5_000
#: The code of a warning about a column that is not used. Its `term` is the column's header.
DOUBTED_COLUMN = "unused-column-matters"


class Concern(NamedTuple):
    """Why a column that is not used may matter, and what to do about it."""

    cause: str
    advice: str

    def caution(self, header: str) -> Caution:
        """Return the warning about the column under `header`."""
        return Caution(
            f"The column {header!r} is not used, but {self.cause}",
            code=DOUBTED_COLUMN,
            term=header,
            advice=self.advice,
        )


@dataclass(frozen=True)
class Setting:
    """What the cells of ``n`` rows are judged against.

    Attributes
    ----------
    term, ranges : ndarray, (n,)
        Each row's variable, and the text of its category, or None.
    variables : collection of str
        Those of the model and of the reference, less the outcome.
    held : callable
        Takes a row, and ``adjusted_for`` or ``eligibility``, to the variables that are known to be
        in its regression, or in its study's criteria.
    """

    term: Objects
    ranges: Objects
    variables: Collection[str] = ()
    held: Callable[[int, str], Collection[str]] = lambda row, role: ()

    @cached_property
    def intervals(self) -> list[Interval | None]:
        """Each row's range of values."""
        read = cache(read_interval)
        return [read(text) if text else None for text in self.ranges]


def heed(
    columns: Mapping[str, Any],
    setting: Setting,
    said: Collection[Note] = (),
    ignored: Iterable[str] = (),
) -> list[Note]:
    """Warn of each of `columns` that bears on the numbers, unless reading has `said` so.

    Returns notes, which list them all and the `ignored`.
    """
    doubted = {note.term for note in said if note.code == DOUBTED_COLUMN}
    notes: list[Note] = []
    for name, values in columns.items():
        if name not in doubted and (concern := _concern(name, pd.Series(values), setting)):
            advice = f"{concern.advice} To set it aside, pass columns={{{name!r}: None}}."
            notes.append(warn(concern._replace(advice=advice).caution(name)))
    if names := [*columns, *ignored]:
        notes.append(
            Note(f"These columns are not used: {listing(names, 30)}.", code="unused-columns")
        )
    return notes


def unused_notes(
    studies: Studies, used: Collection[str], variables: Collection[str], *, projected: bool = False
) -> list[Note]:
    """Judge the columns that are not among those `used`. A `projected` model reads adjusters."""
    notes = _column_notes(studies, used, variables, projected)
    if projected and (baseline := baseline_headers(studies._table.extras)):
        statement = f"Only CoxGNLS.validate_studies reads {listing(baseline)}, and no fit does."
        notes.append(Note(statement, code="baseline-not-fitted"))
    return notes


def _column_notes(
    studies: Studies, used: Collection[str], variables: Collection[str], projected: bool
) -> list[Note]:
    table, roles = studies._table, studies._roles
    idle = [] if projected else baseline_headers(table.extras)
    names = [name for name, role in roles.items() if not role and name not in idle]
    names += idle if roles else []
    # The moderators of a Study are named as such, and only a projection cannot use them.
    if projected and not roles:
        names = [name for name in table.extras if not headers.meaningful(name)]
    names = [name for name in names if name in table.extras and not find(name, used)]
    ignored = [name for name, role in roles.items() if role == "ignored"]
    model = headers.carried("model", table.extras) if projected else None
    if not names and not model:
        return heed({}, Setting(objects([]), objects([])), (), ignored)
    labels = [parse_label(text) for text in table.labels]
    keys = [":".join(part.factor for part in label.parts) for label in labels]
    term = objects(keys)[table.term]
    as_typed = {key: ":".join(label.codes) for key, label in zip(keys, labels, strict=True)}
    levels = objects([label.parts[0].level if len(label.parts) == 1 else None for label in labels])
    adjusters = cache(Footnotes(table).adjusters)

    criteria = cache(lambda: table.repeating().column("eligibility"))

    def held(row: int, role: str) -> set[str]:
        i = table.owner[row]
        texts = [*term[table.rows_of(i)], *adjusters()[i], table.formula[i] or ""]
        if role == "eligibility":
            texts = [*variables_in(criteria()[row] or ""), criteria()[row] or ""]
        return {*texts, *re.findall(r"\w+", " ".join(texts))}

    stated = table.column("range")
    ranges = np.where(pd.notna(stated), stated, levels[table.term])
    setting = Setting(objects([as_typed[key] for key in keys])[table.term], ranges, variables, held)
    notes = heed({name: table.extras[name] for name in names}, setting, studies._notes, ignored)
    if model:
        lists = objects(
            [None if "adj" in (name or "").lower() else name for name in table.column(model)]
        )
        if concern := _variables(model, lists, setting):
            caution = Caution(
                f"The column {model!r} only names each regression, but {concern.cause}",
                code="model-names-variables",
                advice=concern.advice,
            )
            notes.append(warn(caution))
    return notes


def _concern(name: str, column: pd.Series[Any], setting: Setting) -> Concern | None:
    if any(setting.ranges) and (concern := _doses(name, column, setting)):
        return concern
    of_logarithm = {"log", "base"} <= set(headers.words(name))
    if column.dtype.kind != "O" and not of_logarithm:
        return None
    texts = cells.texts(column)
    if of_logarithm:
        texts = objects([f"log {text}" if text in ("e", "2", "10") else text for text in texts])
    pairs = itertools.islice(dict.fromkeys(zip(setting.term, texts, strict=True)), _MOST_CELLS)
    by_term: dict[str, list[str]] = {}
    for term, text in pairs:
        if text:
            by_term.setdefault(term or "", []).append(text[:500])
    return (
        _variables(name, texts, setting)
        or _units(name, by_term)
        or _opposed(name, by_term)
        or _forms(by_term)
    )


def _form(text: str) -> str | None:
    plain = re.sub(r"[ -](?:transformed|scale)$", "", text.lower())
    return next((form for form, words in _FORMS.items() if re.fullmatch(words, plain)), None)


def _forms(by_term: Mapping[str, list[str]]) -> Concern | None:
    """Find one term in two forms: two bases of logarithm, or a slope and a contrast of groups."""
    for term, texts in by_term.items():
        forms = {text: form for text in texts[:50] if (form := _form(text))}
        if 2 * len(forms) < len(texts[:50]):
            continue
        for a, b in itertools.combinations(forms, 2):
            if forms[a] != forms[b] and {forms[a], forms[b]} not in _ALIKE:
                return Concern(
                    f"gives {term!r} both {a!r} and {b!r}, whose estimates are of different "
                    "quantities.",
                    "Give each form a term of its own, as in 'np.log2(x)' or 'x[T.high]', or "
                    "convert the rows to one form.",
                )
    return None


def _variables(name: str, texts: Objects, setting: Setting) -> Concern | None:
    """Find lists of variables, and conditions on them, that say more than the regression does."""
    known = {fold(variable): variable for variable in setting.variables}

    def among(names: Iterable[str]) -> list[str]:
        return [known[key] for key in map(fold, names) if key in known]

    # As in "Adjusted for age", above yes and no.
    in_header = among(headers.words(name)) if claims_adjustment(name) else []

    @cache
    def named(text: str) -> tuple[list[str], str]:
        if limited := among(variables_in(text)):
            return limited, "eligibility"
        words = re.findall(r"\w+", text)
        pieces = (re.sub(r" ?[(\[].*", "", piece) for piece in read_footnote(text).variables)
        plainly = 2 * len(among(words)) > len(words) or re.search(r"(?i)\badj|\bcontroll", text)
        variables = among(words if plainly else pieces)
        if fold(text) in ("yes", "y", "x"):
            variables += in_header
        return variables, "adjusted_for"

    for row in np.flatnonzero(cells.filled(texts)).tolist() if known else ():
        variables, role = named(texts[row][:500])
        held = setting.held(row, role) if variables else ()
        if new := [variable for variable in dict.fromkeys(variables) if not find(variable, held)]:
            return Concern(
                f"its {texts[row][:60]!r} names the variable {listing(new)}.",
                f"If that is the study's {role}, pass columns={{{name!r}: {role!r}}}.",
            )
    return None


def _unit(text: str) -> Amount | None:
    """Read a cell that is surely a unit or an amount."""
    if text in ("%", "IQR") or re.fullmatch(r"(?i)per (?:iqr|doubling|log\w*.*)", text):
        return Amount(1.0, (text.lower(),))
    if text != "SD" and len(text) < 3 and not text.islower():  # a grade, or a country's code
        return None
    try:
        unit = amount(text if re.match(r"(?i)\d|per ", text) else f"1 {text}", cells.Style())
    except InputError:
        return None
    portion = len(unit.unit) == 1 and _PORTIONS.fullmatch(unit.unit[0])
    bare_amount = not unit.unit and re.match(r"(?i)per |.*\bunits?\b", text)
    return unit if unit.sd or portion or bare_amount or is_familiar(unit.unit) else None


def _units(name: str, by_term: Mapping[str, list[str]]) -> Concern | None:
    """Find two units of one term, or two amounts of one unit."""
    words = " ".join(headers.words(name))
    of_term = re.search(r"\b(?:per|scale|increments?)\b", words) or words in ("unit", "units")
    descriptive = _ABOUT_SAMPLE.search(words) and not re.search(r"\bdose units?\b", words)
    for texts in by_term.values():
        read = {text: unit for text in texts[:50] if (unit := _unit(text))}
        if 2 * len(read) < len(texts[:50]):
            continue
        for text, unit in list(read.items()):
            step = unit.sd or re.search(r"(?i)^per |[a-z]{2}crease", text)
            span = text[0].isdigit() and unit.unit[:1] in [(time,) for time in _TIMES]
            if not (of_term or step) and (descriptive or span):
                del read[text]
        for (a, first), (b, second) in itertools.combinations(read.items(), 2):
            sizes_differ = first.size != second.size and not descriptive
            if first.sd != second.sd or sizes_differ or not same_unit(first.unit, second.unit):
                return Concern(
                    f"gives one term both {a!r} and {b!r}.",
                    "Convert the rows to one unit; what an estimate is per goes under per.",
                )
    return None


def _side(text: str) -> str:
    text = re.sub(r"(?:e?st|er)$", "", text.lower()) if len(text) > 4 else text.lower()
    return sex_named(text) or {"m": "male", "f": "female"}.get(text) or level_key(text)


def _comparisons(texts: list[str]) -> Iterator[tuple[tuple[str, str], str]]:
    for text in texts:
        plain = re.sub(r"(?i) (?:compared (?:with|to)|relative to|against) ", " vs ", text)
        ours, theirs = versus(re.sub(r"(?<=[^\W\d]{2}) ?/ ?(?=[^\W\d]{2})", " vs ", plain))
        if theirs is not None:
            yield (_side(ours), _side(theirs)), text
        elif sign := direction(text):
            yield ("up", "down") if sign > 0 else ("down", "up"), text


def _opposed(name: str, by_term: Mapping[str, list[str]]) -> Concern | None:
    """Find comparisons of one term that run in opposite directions, or have unlike references."""
    for term, texts in by_term.items():
        comparisons = dict(_comparisons(texts))
        for (ours, theirs), text in comparisons.items():
            if ours != theirs and (theirs, ours) in comparisons:
                return Concern(
                    f"holds the opposite comparisons {text!r} and {comparisons[theirs, ours]!r}.",
                    f"If they are the term's levels, pass columns={{{name!r}: 'level'}}.",
                )
        levels = [re.sub(r"(?i)^ref(?:erence)?\b[ .:=]*", "", text) for text in texts]
        sexes = all(usual_level(term, text) and sex_named(text) for text in levels)
        marked = levels != texts and not any(re.search(r"\d", text) for text in levels)
        if len(set(map(_side, levels))) > 1 and (sexes or marked):
            return Concern(
                f"gives {term!r} both {listing(texts[:2])}.",
                "If each is the level that it is compared with, pass "
                f"columns={{{name!r}: 'reference_level'}}.",
            )
    return None


def _doses(name: str, column: pd.Series[Any], setting: Setting) -> Concern | None:
    """Find numbers that lie within each row's range, as its median does."""
    if column.dtype.kind == "O":
        column = pd.Series([t and re.split(r" ?[(\[]| [^\W\d]", t)[0] for t in cells.texts(column)])
    values = cells.numbers(column.astype(object) if column.dtype.kind == "b" else column)[0]
    pairs = [
        (interval, value)
        for interval, value in zip(setting.intervals, values, strict=True)
        if interval and not np.isnan(value)
    ]
    inside = [
        (interval, value) for interval, value in pairs if interval.low <= value <= interval.high
    ]
    bounded = any(
        np.isfinite(interval.high - interval.low) and interval.low < interval.high
        for interval, _ in inside
    )
    if len({value for _, value in inside}) < 2 or len(inside) < 0.8 * len(pairs) or not bounded:
        return None
    return Concern(
        "its numbers lie within each row's range.",
        f"If they are the categories' doses, pass columns={{{name!r}: 'dose'}}.",
    )
