"""The one grammar of a condition on people: ``women aged 45-74 and BMI <30 kg/m2``.

Commas and semicolons join what ``or`` joins, which joins what ``and`` joins. Each clause is a
range, a group of people or a comparison in code. Only a comparison reaches Python's parser.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TypeGuard

from sm_synth.errors import InputError, listing
from sm_synth.terms import syntax
from sm_synth.terms.groups import Groups, joined
from sm_synth.terms.levels import find_levels, level_meant, level_name
from sm_synth.terms.spelling import fold
from sm_synth.text.amounts import is_familiar, unit_named
from sm_synth.text.cells import DASHES
from sm_synth.text.ranges import OR_LESS, OR_MORE, Interval, read_range

_SIGNS = {0x2265: ">=", 0x2264: "<=", 0x2260: "!=", 0x2A7E: ">=", 0x2A7D: "<="}
_SIGNS |= {0x2267: ">=", 0x2266: "<=", 0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
_QUOTED = re.compile(r"('[^']*'|\"[^\"]*\")")
_BOTH_SEXES = re.compile(
    r"\b(?:(?:men|males) (?:and|&) (?:women|females)|(?:women|females) (?:and|&) (?:men|males)"
    r"|both sexes)\b",
    re.IGNORECASE,
)
# Here "and" and "or" are part of a range.
_IN_RANGE = re.compile(
    rf"\bbetween \S+ and\b|\b(?:or|and) (?:{OR_MORE}|{OR_LESS})\b(?! than\b| ?[\d.=<>])",
    re.IGNORECASE,
)
_COMMA, _OR = re.compile("[,;]"), re.compile(r"\|\|?|\bor\b", re.IGNORECASE)
_AND = re.compile(r"&&?|\b(?:and|with)\b", re.IGNORECASE)
_NOT = re.compile(r"(?:not\b|~)(.+)", re.IGNORECASE)
_GROUPED = re.compile(r"I?\((.+)\)")
_CHAIN = re.compile(r"(-?[\d.]+) ?(<=?|=<) ?([^<>=]+?) ?((?:<=?|=<).+)")
_SUBJECT = re.compile(r"(.+?)(?: ?[(\[]([^()\[\]]+)[)\]])?(?: ?(?::|==?)| of)?")
_AGED = re.compile(r"([a-z -]*?) ?\b(?:aged?|ages)", re.IGNORECASE)
_ANYONE = re.compile(
    r"all|people|persons|participants|patients|subjects|individuals|residents", re.IGNORECASE
)
_EVERYONE = {"all", "any", "anyone", "everyone", "none", "no", "menandwomen", "bothsexes"}
_UNREAD = "cannot be read. Write it as in \"age >= 45 and sex == 'male'\", or 'men aged 45-74'."


def admits_everyone(text: str) -> bool:
    """Say whether entry criteria are only a word for having none."""
    return fold(text) in _EVERYONE


def is_condition(text: str) -> bool:
    """Say whether `text` is meant as a condition, and is not a name or a description in words."""
    return bool(re.search(r"[<>=]|__|\w\(| in [(\[]", _plain(text)) or variables_in(text))


def variables_in(text: str) -> list[str]:
    """Name what the clauses of a text give a range of."""
    if not re.search(r"\d", text):
        return []
    parts = _split(_plain(text), _COMMA)
    clauses = (c for part in parts for b in _split(part, _OR) for c in _split(b, _AND))
    subjects = (subject.rstrip(" :=") for clause in clauses for subject, _ in _ranged(clause))
    return ["age" if _AGED.fullmatch(subject) else subject for subject in subjects if subject]


@lru_cache(maxsize=4096)
def cut_offs(text: str) -> tuple[tuple[str, Interval], ...]:
    """Return each reading of ``glucose >=126 mg/dL`` as a subject and a range of its values."""
    readings = _ranged(_plain(text)) if re.search(r"\d", text) else ()
    trimmed = ((subject.rstrip(" :=,"), interval) for subject, interval in readings)
    return tuple((subject, interval) for subject, interval in trimmed if subject)


def condition_code(text: str, groups: Groups) -> str:
    """Rewrite a condition as one expression on the variables that `groups` knows."""
    try:
        return groups.variables.expanded(_Reader(groups).criteria(_plain(text)) or "True")
    except RecursionError:
        raise InputError("it is nested too deeply.") from None


def _plain(text: str) -> str:
    pieces = _QUOTED.split(text.translate(_SIGNS))
    pieces[::2] = [
        _BOTH_SEXES.sub("people", re.sub(r"\s+", " ", piece.translate(DASHES)))
        for piece in pieces[::2]
    ]
    return "".join(pieces).strip().removesuffix(".")


def _split(text: str, separator: re.Pattern[str]) -> list[str]:
    """Split at the separators that stand outside quotes, brackets and ranges."""
    masked = text
    for inner in (_QUOTED, _IN_RANGE):
        masked = inner.sub(lambda match: "_" * len(match[0]), masked)
    pieces, start = [], 0
    for match in separator.finditer(masked):
        before = masked[start : match.start()]
        if sum(map(before.count, "([")) == sum(map(before.count, ")]")):
            pieces.append(text[start : match.start()].strip())
            start = match.end()
    return [*pieces, text[start:].strip()]


def _ranged(text: str) -> Iterator[tuple[str, Interval]]:
    """Yield each reading as a subject, which may be empty, and a range of its values."""
    if chain := _CHAIN.fullmatch(text):
        text = f"{chain[3]} {'>=' if '=' in chain[2] else '>'}{chain[1]} to {chain[4]}"
    for start in re.finditer(
        r"^|(?<=[ :=])(?<![<>]=)(?<![<>]= )(?<![<>] )|(?<=[\w)\]])(?=[<>])", text[:200]
    ):
        subject, rest = text[: start.start()].strip(), text[start.start() :]
        interval = None if "(" in rest[1:] or ":" in rest else read_range(rest)
        if isinstance(interval, Interval) and interval.low < interval.high and "!" not in subject:
            yield subject, interval


def _joined(codes: Sequence[str], sign: str) -> str:
    codes = [code for code in codes if code]
    return joined(codes, sign)


class _Reader:
    """Each method returns code, which is empty for words that admit everyone."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self._variables = groups.variables
        #: The variable that a range with no subject goes on about, as in ``age >=40 and <70``.
        self._subject: str | None = None

    def criteria(self, text: str) -> str:
        pieces = [re.sub(r"(?i)^and ", "", piece) for piece in _split(text, _COMMA)]
        return _joined([*map(self._alternatives, filter(None, pieces))], "&")

    def _alternatives(self, text: str) -> str:
        pieces = _split(text, _OR)
        if len({bool(re.search(r"\w aged\b", piece, re.IGNORECASE)) for piece in pieces}) > 1:
            raise InputError("'aged' may be about one alternative, or all. Use brackets.")
        codes = [_joined([*map(self._clause, _split(piece, _AND))], "&") for piece in pieces]
        return _joined(codes, "|") if all(codes) else ""

    def _clause(self, text: str) -> str:
        if (negated := _NOT.fullmatch(text)) and (code := self._clause(negated[1].strip())):
            return f"~({code})"
        if (inner := _GROUPED.fullmatch(text)) and _split(f"{inner[1]},", _COMMA)[-1] == "":
            closed_early = inner[1].find(")") < inner[1].find("(")
            if not closed_early or ")" not in inner[1]:
                return self.criteria(inner[1])
        added = _split(text, re.compile(r"(?<= )\+|\+(?=[^\W\d])"))
        if len(added) > 1 and all(map(is_condition, added)):
            return _joined([*map(self._clause, added)], "&")
        for subject, interval in _ranged(text):
            if limits := self._range(subject, interval):
                return limits
        self._subject = None
        ordered = re.match(r"(\w+) ?[<>]", text)
        column = self._variables.column(ordered[1]) if ordered else None
        if column and not self._variables.scale(column).numeric:  # as in "stage >= II"
            return self._people(text)
        if (tree := syntax.parse(_as_code(text))) is not None and _is_comparison(tree):
            return self._comparison(tree)
        return self._people(text)

    def _people(self, text: str) -> str:
        """Read words such as ``women``, ``current smokers`` or ``stage II-III``."""
        if _ANYONE.fullmatch(text):
            return ""
        if (group := self._groups.group(text)) and all(subset.levels for subset in group):
            return self._groups.code(group)
        if re.fullmatch(r"[\d.]+", text):
            raise InputError(f"{text!r} stands alone. Write numbers with no comma, as in 27.5.")
        tree = syntax.parse(text)
        if tree is not None and (isinstance(tree, ast.Name) or syntax.called(tree)):
            return f"{text} != 0"
        words = text.split()
        if (
            len(words) > 1
            and all(word.isalpha() for word in words)
            and _ANYONE.fullmatch(words[-1])
        ):
            return self._people(" ".join(words[:-1]))
        raise InputError(f"{text[:60]!r} {_UNREAD}")

    def _range(self, subject: str, interval: Interval) -> str | None:
        """Write a subject's range, or return None if it is no variable with such a unit."""
        named = _SUBJECT.fullmatch(subject)
        name, unit = (named[1], interval.unit or named[2] or "") if named else ("", interval.unit)
        words, people = unit_named(unit), ""
        if (
            words is None
            or (words and not is_familiar(words))
            or (named and named[2] and not unit_named(named[2]))
        ):
            return None
        column = self._variables.column(name)
        if column is None and (aged := _AGED.fullmatch(name)):
            people, name = aged[1], "age"
        elif column is None and not name and self._subject:
            name = self._subject
        elif column is None and words == ("year",) and (not name or self._are_people(name)):
            people, name = name, "age"
        elif column is None and not name.isidentifier():
            return None
        self._subject = name
        if column := self._variables.column(name):
            if not self._variables.scale(column).numeric:
                return None
            self._check_unit(column, interval, unit)
        if column in self._variables.header:
            name = str(column)
        code = syntax.code_for(name) if name.isidentifier() else f"Q({name!r})"
        tests = interval.tests(code)
        if people.lower() == "adults":
            return _joined([*tests, f"{code} >= 18"], "&")
        return _joined([self._people(people) if people else "", *tests], "&")

    def _are_people(self, text: str) -> bool:
        return text.lower() == "adults" or bool(_ANYONE.fullmatch(text) or self._groups.group(text))

    def _check_unit(self, name: str, interval: Interval, unit: str) -> None:
        """Refuse a limit that must be in another unit than the reference's."""
        if not unit or unit_named(unit) == ("year",):
            return
        least, most = self._variables.scale(name).span
        limits = [limit for limit in interval[:2] if math.isfinite(limit) and limit > 0]
        far = any(limit < least / 3 or limit > 3 * most for limit in limits)
        if far or fold(name) == "age":
            raise InputError(
                f"{name!r} runs from {least:g} to {most:g} in reference, which may not be in "
                f"{unit!r}. Give the limit in the reference's unit, as a plain number."
            )

    def _comparison(self, node: ast.Compare) -> str:
        links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return _joined([self._compared(*link) for link in links], "&")

    def _compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> str:
        if isinstance(op, ast.In | ast.NotIn) and (listed := getattr(right, "elts", None)):
            among = _joined([self._compared(left, ast.Eq(), level) for level in listed], "|")
            return among if isinstance(op, ast.In) else f"~({among})"
        if isinstance(op, ast.Eq | ast.NotEq):
            left, right = (right, left) if isinstance(left, ast.Constant) else (left, right)
            right = self._level(left, right)
        return ast.unparse(ast.Compare(left, [op], [right]))

    def _level(self, variable: ast.expr, other: ast.expr) -> ast.expr:
        """Spell a level as the rows do. It needs no quotes."""
        name = syntax.quoted(variable, "Q") or getattr(variable, "id", None)
        value = other.id if isinstance(other, ast.Name) else syntax.literal(other)
        column = self._variables.column(name) if name and value is not None else None
        scale = self._variables.scale(column) if column else None
        if scale is None or scale.numeric or scale.coded:
            if isinstance(value, str) and (flag := find_levels([value], ["0", "1"])[0]):
                return ast.Constant(int(flag))
            if scale and isinstance(other, ast.Constant) and isinstance(value, str):
                raise InputError(f"{name!r} has no level {value!r}, as it holds numbers.")
            return other
        if scale.levels is None:
            return other
        if (level := level_meant(str(name), level_name(value), scale.levels)) is None:
            raise InputError(f"{name!r} has no level {value!r}, only {listing(scale.levels, 12)}.")
        return ast.Constant(level)


def _as_code(text: str) -> str:
    pieces = _QUOTED.split(text)
    for old, new in ((r"=([<>])", r"\1="), (r"(?<![<>!=])=(?!=)", "==")):
        pieces[::2] = [re.sub(old, new, piece) for piece in pieces[::2]]
    return "".join(pieces)


def _is_comparison(node: ast.expr) -> TypeGuard[ast.Compare]:
    """Tell code from prose that Python happens to parse, such as ``bp > 140/90``."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 2:
        return False
    directions = {isinstance(op, ast.Lt | ast.LtE) for op in node.ops}
    ordered = all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
    if len(node.ops) > 1 and (len(directions) > 1 or not ordered):
        return False
    for side in (node.left, *node.comparators):
        first = side
        while isinstance(first, ast.BinOp):
            scaled = isinstance(first.op, ast.Mult) and syntax.variables(ast.unparse(first.right))
            if not syntax.variables(ast.unparse(first.left)) and not scaled:
                return False
            first = first.left
    return bool(syntax.variables(ast.unparse(node)))
