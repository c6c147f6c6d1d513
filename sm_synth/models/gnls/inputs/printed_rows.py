"""A table's terms as papers print them, rewritten as terms in the reference's variables."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import levels_in, variables_of
from sm_synth.design.parsing import formula_from_study
from sm_synth.design.rows import CODED_ONE, Rows
from sm_synth.errors import InputError, listing, place
from sm_synth.evidence.headers import carried
from sm_synth.evidence.level_column import HEADERS, possible_levels
from sm_synth.evidence.table import Table
from sm_synth.notes import Routine, warn
from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.context import Vocabulary
from sm_synth.terms.divisions import is_in_percent, like_centiles
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.labels import Term, parse_label
from sm_synth.terms.levels import find_levels, level_name, level_order, may_be_one
from sm_synth.terms.printed import Group, PrintedTerms, Scale, Subset
from sm_synth.terms.spelling import find, fold, nearly_equal
from sm_synth.text.cells import Objects, objects
from sm_synth.text.ranges import read_range

_FEW_NUMBERS, _MOST_LEVELS = 12, 200
_COMPARED = re.compile(r"\w+ ?[<>]=? ?[\d.]+")
_UNKNOWN = re.compile(r"unk\w*\.?|missing\b.*|not \w+|no data|other|n/?a|[tnmg]x", re.IGNORECASE)


@dataclass(frozen=True)
class Rewritten:
    """A table whose terms the resolver knows.

    Attributes
    ----------
    table : Table
    written : ndarray, (n,)
        Each row's label as the paper had it.
    unprinted : ndarray of bool, (n,)
        The rows that only add a category to their model, and have no estimate.
    """

    table: Table
    written: Objects
    unprinted: Mask
    notes: list[str]


class _Row(NamedTuple):
    """A row about a group, and the text of its reference. `level` is set if it is typed as one."""

    row: int
    group: Group
    reference: str | None
    level: str | None = None


def printed_terms(frame: pd.DataFrame, outcomes: list[str]) -> PrintedTerms:
    """Return the reader of terms in these rows' variables."""
    header = [name for name in frame.columns if isinstance(name, str)]

    ones = frame.attrs.get(CODED_ONE, {})

    @cache
    def scale(name: str) -> Scale:
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            values, numeric = list(column.cat.categories), False
        else:
            distinct = pd.Series(column.dropna().unique()).infer_objects()
            values, numeric = list(distinct[: _MOST_LEVELS + 1]), distinct.dtype.kind in "bifu"
        span = (distinct.min(), distinct.max()) if numeric else (np.nan, np.nan)
        if len(values) > (_FEW_NUMBERS if numeric else _MOST_LEVELS):
            return Scale(None, numeric, span=span)
        levels, ordered = (
            [*dict.fromkeys(map(level_name, values))],
            getattr(column.dtype, "ordered", False),
        )
        levels = levels if ordered else sorted(levels, key=level_order)
        return Scale(
            levels, numeric, ordered, pd.Index(values).dtype.kind in "bifu", span, ones.get(name)
        )

    def usable(name: str) -> bool:
        lists = frame[name].dtype == object and not all(map(pd.api.types.is_hashable, frame[name]))
        return not lists and find(name, outcomes) is None

    return PrintedTerms([n for n in header if header.count(n) == 1 and usable(n)], scale)


def rewritten(
    table: Table,
    formula: Formula,
    frame: pd.DataFrame,
    terms: PrintedTerms,
    is_missing: Callable[[str], bool],
    faults: list[str],
) -> Rewritten:
    """Read what the resolver cannot. A row that has no reading adds to `faults`, and goes.

    A term that the user says `is_missing` from the reference is not read.
    """
    rewriter, models = _Rewriter(table, formula, frame, terms, faults), table.by_regression("model")
    missing = [*map(is_missing, table.labels)]
    # Each label of a crude model is a regression of its own, though several may be one variable's.
    together = [(table.study[i], own) if is_crude(own) else i for i, own in enumerate(models)]
    groups: dict[object, list[_Row]] = {}
    for row, (term, owner) in enumerate(
        zip(table.term.tolist(), table.owner.tolist(), strict=True)
    ):
        try:
            if found := not missing[term] and rewriter.read(row):
                variables = frozenset(subset.variable for subset in found.group)
                groups.setdefault((together[owner], variables), []).append(found)
        except InputError as error:
            rewriter.refuse([row], error)
    for rows in groups.values():
        try:
            rewriter.settle(rows)
        except InputError as error:
            rewriter.refuse([own.row for own in rows], error)
    return rewriter.result()


def _either(codes: list[str]) -> str:
    return " | ".join(f"({code})" for code in codes)


class _Rewriter:
    """Holds each row's new label, or None if the row is left out."""

    def __init__(
        self,
        table: Table,
        formula: Formula,
        frame: pd.DataFrame,
        terms: PrintedTerms,
        faults: list[str],
    ) -> None:
        self.table, self.terms, self.faults = table, terms, faults
        # A level that only incomplete rows have will be in no row that is used.
        both = (formula, formula.outcome_only)
        needed = [name for own in both for name in variables_of(own, list(frame.columns))]
        known = frame.loc[:, [find(name, needed) is not None for name in frame.columns]].notna()
        complete = known.loc[:, known.any()].all(axis=1).to_numpy()
        self.frame = frame[complete] if 0 < complete.mean() < 1 else frame
        self.header = [name for name in frame.columns if isinstance(name, str)]
        self.written = objects(table.labels)[table.term]
        self.labels, self.references = self.written.copy(), table.reference_level.copy()
        self.loose, self.known = possible_levels(table), {fold(f.key) for f in formula.factors}
        self._has_no_effect = (table.coef == 0) & np.isnan(table.variance)
        self.hidden: dict[int, str] = {}
        self._apart, self._named = dict[int, list[str]](), dict[int, list[str]]()
        self.notes: list[str] = []
        self._observed = observed = cache(lambda factor: levels_in(factor, formula, frame))
        names = Vocabulary(formula.factors, map(parse_label, table.labels), self.header, observed)
        self._in_context = cache(lambda text, reference: names.read(parse_label(text), reference))
        self._meaning, self._people = cache(self._meaning_of), cache(self._people_of)

    def refuse(self, rows: list[int], error: InputError) -> None:
        self.faults.append(f"{self.table.where(rows[0])}: {error}")
        self.labels[rows] = None

    def _relabel(self, row: int, label: str, reference: str | None = None) -> None:
        self.notes.append(Routine(f"The term {self.written[row]!r} is read as {label!r}."))
        self.labels[row], self.references[row] = label, reference

    def _column(self, label: Term) -> str | None:
        """Return the column that a label is about, if it is about one as it stands."""
        if len(label.parts) != 1 or label.parts[0].kind not in ("plain", "contrast"):
            return None
        column = find(label.parts[0].factor, self.header)
        return column if self.terms.knows(column) else None

    def read(self, row: int) -> _Row | None:
        step, loose = bool(self.table.per_level[row]), self.loose[row]
        found = self._meaning(self.written[row], self.references[row], loose, step)
        if isinstance(found, str):
            self._relabel(row, found)
            return None
        return found and found._replace(row=row)

    def _meaning_of(
        self, text: str, reference: str | None, loose: str | None, step: bool
    ) -> _Row | str | None:
        """Read a label as a group or as a trend's code. None leaves it to the resolver."""
        label, reference = self._in_context(text, reference)
        if (column := self._column(label)) is not None:
            if not (level := label.parts[0].level or loose) and not step:
                return None if reference else self._indicator(column)
            scale = self.terms.scale(column)
            if step and not level and not scale.numeric:
                return self.terms.trend_code(column)
            if not level or (scale.numeric and (scale.levels is None) and read_range(level)):
                return None
            subset = self.terms.subset(column, level)
            if subset is None and (
                not label.parts[0].level or (scale.numeric and read_range(level))
            ):
                return None
            return _Row(0, (subset or Subset(column),), reference, level)
        levels = [part.level for part in label.parts]
        if levels == ["True"] and self._observed(ModelFactor.of(label.codes[0])) == ["False"]:
            return label.codes[0]  # an indicator that is 0 in every row is skipped later
        if any(levels) or self._is_computable(label):
            return None
        if variable := self.terms.trend(f"{text} per level" if step else text):
            return self.terms.trend_code(variable)
        found = self.terms.contrast(text)
        return _Row(0, found[0], found[1] or reference) if found else None

    def _indicator(self, column: str) -> _Row | None:
        """Read a plain slope of a variable whose 0 and 1 the reference has in words."""
        if self.frame[column].dtype.kind != "O" or self.terms.scale(column).coded:
            return None
        group = self.terms.group(column)
        return _Row(0, group, None) if group and group[0].levels else None

    def _is_computable(self, label: Term) -> bool:
        """Say whether a label is code in the reference's columns, or the formula's own."""
        if _COMPARED.fullmatch(label.text):  # it may be one of several categories
            return False
        return all(
            fold(part.factor) in self.known
            or all(find(name, self.header) for name in syntax.variables(syntax.code_for(code)))
            for code, part in zip(label.codes, label.parts, strict=True)
        )

    def _people_of(self, code: str) -> Mask:
        """Mark the rows that meet a condition, among those that have its variables."""
        rows = Rows(self.frame, syntax.variables(code), None, "reference")
        people = np.zeros(len(self.frame), dtype=bool)
        people[rows.complete] = rows.each(code, code)
        return people

    def settle(self, rows: list[_Row]) -> None:
        """Rewrite one regression's rows about one variable, or about one set of them."""
        variable, terms = rows[0].group[0].variable, self.terms
        texts = sorted({own.reference for own in rows if own.reference})
        references = [terms.group(text, variable) for text in texts]
        if all(own.level for own in rows) and self._are_plain_levels(rows, texts, references):
            return
        bare = [own for own in rows if self._has_no_effect[own.row]]
        code_only = all(_COMPARED.fullmatch(self.written[own.row]) for own in rows)
        if code_only and terms.scale(variable).numeric and not texts and not bare:
            return
        if len(bare) == 1 < len(rows) and not texts:  # a ratio of 1 with no interval
            rows, texts = [own for own in rows if own not in bare], [self.written[bare[0].row]]
            references, self.labels[bare[0].row] = [bare[0].group], None
        if None in references or len(set(references)) > 1:
            raise InputError(
                f"its reference {listing(texts)} is not one group of the reference's rows."
            )
        groups = [own.group for own in rows] + [*filter(None, references)][:1]
        if like_centiles([g[0].interval for g in groups]) > 1 and not is_in_percent(variable):
            raise InputError(
                f"its ranges may be percentiles, or values of {variable!r} in per cent. Put them "
                "in a column range, as '25-50 percentile' or as plain numbers."
            )
        codes = [terms.code(group, groups) for group in groups]
        people = [self._people(code) for code in codes]
        names = [*(self.written[own.row] for own in rows), *texts]
        for a, b in combinations(range(len(groups)), 2):
            if (people[a] & people[b]).any():
                raise InputError(
                    f"{names[a]!r} and {names[b]!r} overlap. They may be separate categories, or "
                    f"else I({codes[a]}) and I({codes[b]}), which add up. Write which is meant."
                )
        if texts and not people[-1].any():
            raise InputError(f"no row of reference is in its reference category {texts[0]!r}.")
        self._skip([own for own, some in zip(rows, people, strict=False) if not some.any()])
        owners = self.table.owner[[own.row for own in rows]]
        for j, (own, code) in enumerate(zip(rows, codes, strict=False)):
            if self.labels[own.row] is not None:
                self._relabel(own.row, *self._as_label(own.group, code))
            if owners[j] not in owners[:j]:
                self._apart[own.row] = [codes[i] for i in np.flatnonzero(owners != owners[j])]
                self._named[own.row] = codes if texts else []

    def _hidden(self, row: int) -> str | None:
        """Return the people whom a row's model sets apart, though it prints nothing for them.

        They are in a crude model's other groups, or in no group and not in the stated reference.
        """
        apart, named = self._apart[row], self._named[row]
        if named:
            variables = syntax.variables(_either(named))
            rest = self.frame[variables].notna().all(axis=1).to_numpy() & ~self._people(
                _either(named)
            )
            # The model may print some of them under another kind of label.
            for label in filter(None, self.labels[self.table.rows_of(self.table.owner[row])]):
                code = parse_label(label).codes[0] if label.startswith("I(") else "1"
                if self._within(code, variables, rest):
                    named, rest = [*named, code], rest & ~self._people(code)
            if rest.any():
                apart = [f"~({_either(named)})", *apart]
                self.notes.append(
                    f"{self._where(row, variables[0])}: the people in none of its groups are taken "
                    "as a further category of its model."
                )
        return f"I({_either(apart)})" if apart else None

    def _within(self, code: str, variables: list[str], people: Mask) -> bool:
        """Say whether a condition is on these variables alone, and holds for none but `people`."""
        known = {find(name, variables) for name in syntax.variables(code)}
        return bool(known) and None not in known and not (self._people(code) & ~people).any()

    def _as_label(self, group: Group, code: str) -> tuple[str, str | None]:
        """Return a label and its reference. One of two levels keeps its name, as in the formula."""
        (variable, chosen, _), scale = group[0], self.terms.scale(group[0].variable)
        others = [level for level in scale.levels or () if level not in chosen]
        if len(group) == len(chosen) == len(others) == 1 and not scale.numeric:
            return f"{variable}[T.{chosen[0]}]", others[0]
        return f"I({code})", None

    def _are_plain_levels(
        self, rows: list[_Row], texts: list[str], references: list[Group | None]
    ) -> bool:
        """Say whether the resolver can take these levels, and skip those that no row has."""
        variable = rows[0].group[0].variable
        scale, named = self.terms.scale(variable), [*(str(own.level) for own in rows), *texts]
        groups = [*(own.group for own in rows), *references]
        matched = find_levels([*map(level_name, named)], scale.levels or [])
        if scale.levels is None or (
            scale.numeric
            and any(
                not own and level_order(text)[0] and read_range(text)
                for text, own in zip(named, matched, strict=True)
            )
        ):
            # Ranges are cut later, and refused there if they cannot be read.
            self._skip([own for own in rows if _UNKNOWN.fullmatch(str(own.level))])
            return True
        formed = [
            bool(group) and self._people(self.terms.code(group or ())).any() for group in groups
        ]
        if any(some and not own for some, own in zip(formed, matched, strict=True)):
            return False
        # The resolver refuses a level that may be one of the reference's under another name.
        unused = [v for v in scale.levels if v not in matched and not _UNKNOWN.fullmatch(v)]
        strange = [
            text
            for text, own in zip(named, matched, strict=True)
            if not (own or self.terms.subset(variable, text) or _UNKNOWN.fullmatch(text))
        ]
        doubted = any(
            nearly_equal(level, text)
            or (may_be_one(variable, level, text) and not any(formed[: len(rows)]))
            or (len(unused) > 1 and not texts)
            for text in strange
            for level in unused
        )
        if any(formed) and not doubted:
            self._skip([own for own, some in zip(rows, formed, strict=False) if not some])
            if strange and unused and texts:
                doubt = (
                    f"{self._where(rows[0].row, variable)}: reference has no level "
                    f"{listing(strange)}. If that is its {listing(unused)}, spell the two alike."
                )
                self.notes.append(warn(doubt))
        return True

    def _skip(self, rows: list[_Row]) -> None:
        for own in rows:
            self.labels[own.row] = None
            self.notes.append(
                f"{self._where(own.row, self.written[own.row])}: no row of reference is in this "
                "category, so its estimate is skipped."
            )

    def _where(self, row: int, term: str) -> str:
        return place(self.table.name[self.table.owner[row]], term, None)

    def result(self) -> Rewritten:
        """Return the new table."""
        self.hidden = {row: code for row in self._apart if (code := self._hidden(row))}
        table, changed = self.table, self.labels != self.written
        if not changed.any():
            return Rewritten(table, self.written, changed, self.notes)
        rows = np.array(
            sorted([*np.flatnonzero(pd.notna(self.labels)), *self.hidden]), dtype=np.intp
        )
        if not len(rows):
            raise InputError("No study has a coefficient that can be used.")
        unprinted = np.isin(rows, list(self.hidden)) & (np.diff(rows, prepend=-1) > 0)
        labels = self.labels[rows]
        labels[unprinted] = [self.hidden[row] for row in rows[unprinted]]
        formulas = table.formula.copy()
        for i in np.unique(table.owner[changed & pd.notna(table.formula)[table.owner]]):
            formulas[i] = self._formula(i)
        extras = dict(table.repeating().extras)
        for name in filter(None, (carried(name, extras) for name in HEADERS)):
            extras[name] = pd.Series(extras[name], dtype=object).mask(changed).array
        table = replace(table, formula=formulas, extras=extras, reference_level=self.references)
        term, found = pd.factorize(labels)
        table = replace(table.with_rows(rows), labels=tuple(found), term=term)
        table.reference_level[unprinted] = None
        return Rewritten(table, self.written[rows], unprinted, list(dict.fromkeys(self.notes)))

    def _formula(self, i: int) -> str:
        """Write a study's own formula with the new terms in place of the old."""
        rows, new = range(len(self.labels))[self.table.rows_of(i)], dict[str, list[str]]()
        for row in (row for row in rows if self.labels[row] != self.written[row]):
            old, label = parse_label(self.written[row]).parts[0].factor, self.labels[row]
            codes = [parse_label(label).codes[0]] if label else []
            if codes or fold(old) not in map(fold, self.header):
                new.setdefault(fold(old), []).extend(
                    [*codes, *filter(None, [self.hidden.get(row)])]
                )
        model = formula_from_study(self.table.formula[i])
        terms = [
            ":".join(
                f"({' + '.join(new[fold(f.key)])})" if fold(f.key) in new else f.code
                for f in term.factors
            )
            or "1"
            for term in model.terms
            if all(new.get(fold(factor.key), True) for factor in term.factors)
        ]
        left = " + ".join(factor.code for factor in model.outcome_only.factors)
        return f"{left} ~ {' + '.join(['0', *terms])}"
