"""The rows of a coefficient table, with their labels read and their regressions found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.guard import check_length
from sm_synth.design.parsing import check_formula, check_label
from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import grouping, level_column
from sm_synth.evidence.headers import carried, meaningful
from sm_synth.evidence.table import one_value, text_column
from sm_synth.evidence.units import Units
from sm_synth.notes import Note, Routine
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.labels import may_stay, parse_label, with_level
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import Objects, Style, factorized, filled, no_texts, objects


class Draft(Units):
    """Rows on their way to a `Table`, with every fault that is found in them.

    Attributes
    ----------
    labels, term
        The distinct labels, and each row's position in them; -1 if it has none.
    regression : ndarray, (n,)
    reference : ndarray of bool, (n,)
        The rows of reference levels and omitted terms, which have no estimate.
    p_above : ndarray, (n,)
        As in `Table`.
    text, extras : dict
        The columns that `arrange` was given, less those that went into the labels.
    levels, own_label : ndarray, (n,)
        As `reference_level` and `own_label` in `Table`.
    spellings : ndarray, (n,)
        As in `Table`.
    graded, ranges : ndarray, (n,)
        Whether a row is a category of a dose or a range, and its range or None.
    joined : list of str
        The columns that went into the labels.
    of_doses : bool
        Whether every row is a category of one dose.
    """

    def __init__(self, study: Objects, written: Objects, origin: Objects) -> None:
        super().__init__(study, written, origin)
        self.reference: Mask = self.faulty.copy()
        self.graded: Mask = self.faulty.copy()
        self.p_above: Array = np.full(len(study), np.nan)
        self.ranges = no_texts(len(study))
        self.joined: list[str] = []
        self.of_doses = False
        self.spellings = no_texts(len(study))

    def keep_spellings(self, header: str, written: Objects, values: Any) -> None:
        """Keep a column's text, if labels such as 1.1 and 1.10 have become one number."""
        labels = {text.removesuffix(".0") for text in set(written.tolist()) if text}
        if len(labels) > pd.Series(values).nunique():
            pairs = zip(self.spellings, written, strict=True)
            self.spellings = objects([{**(earlier or {}), header: text} for earlier, text in pairs])

    def arrange(
        self,
        text: Mapping[str, Objects],
        extras: Mapping[str, Any],
        *,
        neutral: Mask,
        bare: Mask | None = None,
        dashed: Mask | None = None,
        blank: Mask | None = None,
        covariances: Mapping[str, Array] | None = None,
        style: Style | None = None,
        guarded: bool = False,
    ) -> None:
        """Read the labels, and group the rows into regressions.

        Parameters
        ----------
        text : mapping
            Any of ``formula``, ``reference_level``, ``link_function``, ``offset_type``,
            ``regression_id``, ``keep_label`` and ``coding[<factor>]``, each with text or None for
            every row.
        extras : mapping
            The other columns.
        neutral : ndarray of bool
            The rows whose figures, if any, are those of no effect, as a reference level's are.
        bare : ndarray of bool, optional
            Those of them that print an estimate, and no precision.
        dashed, blank : ndarray of bool, optional
            Those of them that print a dash for the estimate, and those that print nothing.
        covariances : mapping, optional
            The ``cov[...]`` columns by term, which can show rows to be of one regression.
        style : Style, optional
            The table's decimal mark.
        guarded : bool
            Whether to refuse code outside the fixed grammar now, as for a file.
        """
        size = len(self.study)
        self.text = {"formula": no_texts(size), **text}
        self.extras = dict(extras)
        self.levels = text.get("reference_level", no_texts(size)).copy()
        if guarded:
            self.text["formula"] = self._passed(self.text["formula"], check_formula, "its formula")

        for name in level_column.HEADERS:
            if header := carried(name, self.extras):
                self.written = self._with_categories(header)
        if carried("dose", self.extras):
            self._with_doses()
        label = self.without_per(self.written, style or Style())
        label = self._passed(label, check_label if guarded else check_length, "the term")
        self.labels, self.term, omitted, base = _unified(label)
        self.own_label = no_texts(size)
        for row in np.flatnonzero(filled(text["keep_label"])) if "keep_label" in text else ():
            as_written, term = self.written[row], self.term[row]
            if (
                term >= 0
                and as_written != self.labels[term]
                and may_stay(as_written)
                and not self.graded[row]
            ):
                self.own_label[row] = as_written
        self.reference |= base | (omitted & neutral)
        for row in np.flatnonzero(self.reference & ~neutral & ~self.faulty):
            self.fault(
                row, "it is marked as a reference level, but has an estimate or its precision."
            )

        self.check_units(self.term)
        self._group(covariances or {})
        if not np.isnan(self.p_above).all():
            self.p_above[self.reference | self._above_levels()] = np.nan
            neutral = neutral & np.isnan(self.p_above)
        self.carry_amounts(self.labels, self.term, self.regression)
        if bare is not None and (bare & ~self.reference).any():
            self._bare_references(bare, neutral)
        if dashed is not None and blank is not None:
            self._unprinted_references(dashed, blank, neutral)
        if self.reference.any():
            self._name_references(label)
            self._lone_references()

    def arrange_doses(
        self, ranges: Objects, rows: Mask, text: Mapping[str, Objects], extras: Mapping[str, Any]
    ) -> None:
        """Make each study one regression, whose terms are its `rows`, in place of `arrange`."""
        size = len(self.study)
        self.of_doses = True
        self.text = {"formula": no_texts(size)}
        self.extras = dict(extras)
        self.levels = text.get("reference_level", no_texts(size))
        self.own_label = no_texts(size)
        self.ranges = ranges
        self.written = objects([text or "dose" for text in ranges])
        self.regression = factorized(self.study)[0] + 1
        # Two categories may have one dose, so a term is a position and not a range.
        position = np.zeros(size, dtype=np.intp)
        counted_so_far: Counter[int] = Counter()
        for row in np.flatnonzero(rows):
            counted_so_far[self.regression[row]] += 1
            position[row] = counted_so_far[self.regression[row]]
        self.term = np.where(rows, position - 1, -1)
        self.labels = [f"dose[T.{j + 1}]" for j in range(position.max())]

    def _passed(self, texts: Objects, check: Callable[[str], None], what: str) -> Objects:
        """Return `texts`, with None for those that `check` refuses."""
        for text in dict.fromkeys(filter(None, texts.tolist())):
            try:
                check(text)
            except InputError as error:
                for row in np.flatnonzero(texts == text):
                    self.fault(row, f"{what} is refused: {error}")
                texts = np.where(texts == text, None, texts)  # type: ignore[call-overload]
        return texts

    def _with_categories(self, header: str) -> Objects:
        """Join each term to its category in a column such as ``level``."""
        given = text_column(self.extras, header, len(self.study))
        # A variable is often written once, above its categories.
        label = self.written.copy()
        every = np.arange(len(given))
        above = np.maximum.accumulate(np.where(pd.isna(label), 0, every))
        fill = pd.isna(label) & pd.notna(given) & (self.study[above] == self.study)
        label[fill] = label[above[fill]]
        self.per_level |= np.isin(given, [*filter(level_column.is_trend, set(given))])
        compared = self.reference | pd.notna(self.levels)
        if not level_column.holds_categories(
            given, label, pd.factorize(self.study)[0] + 1, compared
        ):
            return self.written
        del self.extras[header]
        self.joined.append(header)
        self.written = label.copy()
        for row in np.flatnonzero(pd.notna(given) & pd.notna(label)):
            cell = level_column.category(given[row])
            self.reference[row] |= cell.is_reference
            if cell.level and meaningful(header) == "range":
                self.graded[row], self.ranges[row] = True, cell.level
            if cell.versus and self.levels[row] is None:
                self.levels[row] = cell.versus
            try:
                label[row] = with_level(label[row], cell.level) if cell.level else label[row]
            except InputError as error:
                self.fault(row, str(error))
            name = self.written[row]
            if cell.level and sum(map(name.count, "([")) != sum(map(name.count, ")]")):
                self.fault(row, f"its {header} cannot be joined to it. Check its brackets.")
            if cell.unit:
                label[row] = f"{label[row]} {cell.unit}"
        return label

    def _with_doses(self) -> None:
        """Take each dose for a category, where only the dose tells a term's rows apart."""
        dose = text_column(self.extras, "dose", len(self.study))
        group = pd.factorize(self.study)[0] + 1
        apart = [self.text[name] for name in ("regression_id", "formula") if name in self.text]
        for values in (text_column(self.extras, "model", len(dose)), *apart):
            group = grouping.divide(group, values)[0]
        rows: dict[object, list[int]] = {}
        self.written = self.written.copy()
        for row in np.flatnonzero(pd.notna(dose) & pd.notna(self.written)).tolist():
            parts = parse_label(self.written[row]).parts
            if len(parts) == 1:
                rows.setdefault((group[row], parts[0].factor), []).append(row)
        for members in rows.values():
            if len(set(dose[members])) > 1:
                self.graded[members] = True
                self.written[members] = [
                    with_level(self.written[row], dose[row]) for row in members
                ]

    def _variables(self) -> tuple[Index, Index]:
        """Code each level's variable, -1 for any other row, and that variable in its regression."""
        parts = [parse_label(text).parts for text in self.labels]
        names = [fold(p[0].factor) if len(p) == 1 and p[0].categorical else None for p in parts]
        variable = pd.factorize(objects([*names, None]))[0][self.term]
        return variable, pd.factorize(self.regression * (len(names) + 1) + variable + 1)[0]

    def _above_levels(self) -> Mask:
        """Mark the rows that name a variable whose levels have rows in the same regression."""
        parts = [parse_label(text).parts for text in self.labels]
        names = [fold(p[0].factor) if len(p) == 1 else None for p in parts]
        variable = pd.factorize(objects([*names, None]))[0][self.term]
        group = pd.factorize(self.regression * (len(names) + 1) + variable + 1)[0]
        is_level = self._variables()[0] >= 0
        return ~is_level & (np.bincount(group, is_level)[group] > 0)

    def _unprinted_references(self, dashed: Mask, blank: Mask, neutral: Mask) -> None:
        """Take a variable's one level with a dash for its reference, and doubt unlike blanks."""
        if not any("[" in label for label in self.labels):
            return
        variable, group = self._variables()
        stated, unprinted, printed = (
            np.bincount(group, rows)[group]
            for rows in (self.reference | filled(self.levels), dashed | blank, ~neutral)
        )
        alone = (
            (dashed | blank) & (variable >= 0) & (stated == 0) & (unprinted == 1) & (printed > 0)
        )
        if not alone.any():
            return
        estimated: dict[int, set[int]] = {}
        for row in np.flatnonzero(~neutral & np.isin(variable, variable[alone])):
            estimated.setdefault(group[row], set()).add(self.term[row])
        reported = {frozenset(terms) for terms in estimated.values()}
        # By variable, how many different levels have no estimate.
        unlike = np.bincount(variable[alone][np.unique(self.term[alone], return_index=True)[1]]) > 1
        taken = []
        for row in np.flatnonzero(alone):
            # A study that estimates all of these levels shows that there is another.
            levels = estimated[group[row]] | {self.term[row]}
            another = any(levels <= terms for terms in reported)
            if dashed[row] and not another:
                taken.append(row)
            elif dashed[row] or (unlike[variable[row]] and not another):
                self.doubt(
                    row,
                    "this level has no estimate. It is taken as not reported, and not as the "
                    "reference of the others.",
                    code="reference-row-unclear",
                    advice="Write ref or NR as its estimate.",
                )
        if taken:
            self.reference[taken] = True
            statement = f"A level with a dash is taken as the reference. {self.some(taken)}."
            advice = "For one that was not reported, write NR."
            self.notes.append(Note(statement, code="reference-row-assumed", advice=advice))

    def _bare_references(self, bare: Mask, neutral: Mask) -> None:
        """Take a level with a ratio of 1 and no precision for the reference of the others."""
        variable, group = self._variables()
        marked, alike, others = (
            np.bincount(group, rows)[group] for rows in (self.reference, bare, ~neutral)
        )
        references = bare & (variable >= 0) & (marked == 0) & (alike == 1) & (others > 0)
        self.reference |= references
        if references.any():
            self.notes.append(
                Note(
                    f"In {counted(references.sum(), 'row')} a level with no effect and no "
                    "precision is taken as the reference.",
                    code="reference-row-assumed",
                )
            )

    def _group(self, covariances: Mapping[str, Array]) -> None:
        """Give each row its regression: one for each model and formula of a study."""
        model = text_column(self.extras, "model", len(self.study))
        apart = self.text.get("regression_id")
        if apart is None:
            formula = self.text["formula"]
            self.study, merged = grouping.one_name(self.study, self.term, formula, model)
            if merged:
                self.notes.append(
                    Routine(
                        f"{listing(merged)}: read as another spelling of a study.",
                        code="study-respelled",
                    )
                )
        self.regression = factorized(self.study)[0] + 1
        if apart is not None:
            self.regression = grouping.divide(self.regression, apart)[0]
        whole = self.regression
        crude = self._divide(whole, model)
        if covariances and any(model):
            tied = grouping.tied(whole, self.regression, self.labels, self.term, covariances)
            crude = self._divide(whole, np.where(tied, None, model))  # type: ignore[call-overload]
        if crude:
            self.notes.append(
                Note(
                    f"Under {listing(sorted(crude))}, each variable is taken as a model of its "
                    "own.",
                    code="crude-models-split",
                    in_methods=True,
                )
            )

    def _divide(self, whole: Index, model: Objects) -> set[str]:
        """Divide each study's rows by model and formula. Return the crude models that split."""
        by_model, model, no_model = grouping.divide(whole, model)
        if len(no_model):  # unless a term repeats, such rows can be a model of their own
            no_model = no_model[grouping.repeats_a_term(whole, self.term)[no_model]]
        regression, self.text["formula"], no_formula = grouping.divide(
            by_model, self.text["formula"]
        )
        for name, unplaced in (("model", no_model), ("formula", no_formula)):
            for row in unplaced[~self.faulty[unplaced] & (self.term[unplaced] >= 0)]:
                self.fault(row, f"the study has several {name}s, and this row names none.")
        self.regression = grouping.split_crude(
            regression, model, self.text["formula"], self.labels, self.term
        )
        if self.regression is regression:
            return set()
        return set(model[one_value(self.regression, regression, regression.max() + 1)[1]])

    def _name_references(self, label: Objects) -> None:
        """Give each row the reference level that its regression marks."""
        parts = [[p for p in parse_label(text).parts if p.categorical] for text in self.labels]
        stated: dict[tuple[int, str], str] = {}
        for row in np.flatnonzero(self.reference & (self.term >= 0)):
            categorical = parts[self.term[row]]
            written = parse_label(label[row])
            if written.omitted:
                categorical = [part for part in categorical if part.factor in written.bases]
            elif not categorical:
                self._beside(row, written.text)
            for factor, _, level in categorical if len(categorical) == 1 or written.omitted else ():
                first = stated.setdefault((self.regression[row], fold(factor)), level)
                if find_levels([level], [first]) != [first]:
                    self.fault(
                        row, f"the regression has more than one reference level of {factor!r}."
                    )
        for row in np.flatnonzero((self.term >= 0) & ~self.reference) if stated else ():
            if len(categorical := parts[self.term[row]]) == 1 and categorical[0].kind == "contrast":
                given = self.levels[row]
                level = stated.get((self.regression[row], fold(categorical[0].factor)), given)
                if given is not None and find_levels([level_name(given)], [level_name(level)]) == [
                    None
                ]:
                    self.fault(
                        row, f"its reference level is {given!r}, but {level!r} is marked ref."
                    )
                self.levels[row] = level

    def _lone_references(self) -> None:
        """Note a reference level whose variable has no other row, as a misspelled one has none."""
        variable, group = self._variables()
        lone = self.reference & (variable >= 0) & (np.bincount(group)[group] == 1)
        if lone.any():
            statement = "A reference level with no other level of its variable is not used."
            self.notes.append(
                Note(f"{statement} {self.some(np.flatnonzero(lone))}.", code="lone-reference")
            )

    def _beside(self, row: Position, text: str) -> None:
        """Take a reference row that names no variable for the reference of the row next to it."""
        rows = np.flatnonzero((self.regression == self.regression[row]) & (self.term >= 0))
        # Some programs print the reference below its categories.
        near = rows[rows < row][-1:] if self.reference[rows[-1]] else rows[rows > row][:1]
        for other in near[~self.reference[near] & (self.term[near] != self.term[row])]:
            parts = parse_label(self.labels[self.term[other]]).parts
            if [part.kind for part in parts] == ["plain"] and self.levels[other] is None:
                self.levels[other] = text

    def kept(self, coef: Array) -> Index:
        """Return the rows that have an estimate or a bound, regression by regression."""
        known = ~np.isnan(coef) | ~np.isnan(self.p_above)
        rows = np.flatnonzero((self.term >= 0) & filled(self.study) & known & ~self.reference)
        return rows[np.argsort(self.regression[rows], kind="stable")]


def _unified(label: Objects) -> tuple[list[str], Index, Mask, Mask]:
    """Give the spellings of one coefficient the first one's label.

    Returns the labels, each row's position in them, and the rows that Stata marks as omitted
    and as a base level.
    """
    codes, written = pd.factorize(label)
    parsed = [parse_label(text) for text in written]
    labels: dict[object, tuple[int, str]] = {}
    term = []
    for spelling in parsed:
        # Two spellings that name different levels are different coefficients.
        factors = [factor for code in spelling.codes if (factor := ModelFactor.of(code)).coding]
        stated = sorted(
            str((f.listed, f.coding.reference))
            for f in factors
            if f.coding and (f.listed or f.coding.reference is not None)
        )
        term.append(labels.setdefault((spelling.key, *stated), (len(labels), spelling.text))[0])
    base = np.array([*(bool(spelling.bases) for spelling in parsed), False])[codes]
    omitted = np.array([*(spelling.omitted for spelling in parsed), False])[codes]
    return [text for _, text in labels.values()], np.array([*term, -1])[codes], omitted, base
