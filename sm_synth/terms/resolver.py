"""Reading every regression of a table once: its coefficients, levels, references and model.

Models, summaries, figures and predictions use the keys that this gives, and compare no labels.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from sm_synth.errors import place, refuse
from sm_synth.notes import Routine, warn
from sm_synth.terms.adjusters import unreported
from sm_synth.terms.context import Vocabulary, opposites, shared_stems
from sm_synth.terms.formula import Formula, ModelFactor, formula_from_labels
from sm_synth.terms.labels import INTERCEPT, Key, Term, parse_label, with_level
from sm_synth.terms.levels import level_key, level_name, usual_level
from sm_synth.terms.references import Categories
from sm_synth.terms.spelling import check_punctuation, fold, unify
from sm_synth.terms.variable import LevelledVariable, Use

_UNUSED_LEVELS = (
    "The rows of {!r} are pooled as one term, though they differ under 'level'. If those are its "
    "categories, mark each study's reference with a ref row, or give it as reference_level."
)


@dataclass(frozen=True)
class Pattern:
    """What some studies report alike.

    Attributes
    ----------
    labels : sequence of Term
    references, categories : sequence of str or None
        For each label, its reference level, and the cell of a ``level`` column that may be a
        moderator instead.
    formula : Formula or None
    codings : mapping
        By a factor's key, its code with the study's own centre, knots or levels written in.
    studies : sequence of str
    places : callable
        Takes a label's position to where it stands in each study, for errors.
    adjusters : sequence of Term
        Those that a footnote lists, where there is no formula.
    """

    labels: Sequence[Term]
    references: Sequence[str | None]
    categories: Sequence[str | None]
    formula: Formula | None
    codings: Mapping[str, str]
    studies: Sequence[str]
    places: Callable[[int], list[str]]
    adjusters: Sequence[Term] = ()


@dataclass(frozen=True)
class Regression:
    """The key of each reported label, and the whole model.

    That is its formula, or else its terms and those of its footnote. `footnoted` are the factors
    that only the footnote names.
    """

    reported: Pattern
    keys: list[Key]
    formula: Formula
    footnoted: frozenset[str] = frozenset()

    def where(self, term: str | None = None) -> list[str]:
        """Name each study that reports this regression, for errors."""
        return [place(name, term, None) for name in self.reported.studies]


@dataclass(frozen=True)
class Resolution:
    """What a table's labels mean, beside one formula.

    Attributes
    ----------
    formula : Formula
        The one that was given, or else the one with every reported term.
    regressions : list of Regression
    categories : dict
        By key, each variable that has levels compared with a reference.
    binary : set of str
        The variables that are known to be 0 or 1.
    faults, doubts, notes : list of (str, str)
        Each with the variable that it is about, since a model heeds only those that it uses.
    """

    formula: Formula
    regressions: list[Regression]
    categories: dict[str, Categories]
    binary: set[str]
    faults: list[tuple[str, str]]
    doubts: list[tuple[str, str]]
    notes: list[tuple[str, str]]

    def heed(self, variables: Collection[str] | None = None) -> list[str]:
        """Refuse or warn of what is unclear about `variables`, or all, and return the notes."""
        faults, doubts, notes = (
            list(
                dict.fromkeys(text for key, text in found if variables is None or key in variables)
            )
            for found in (self.faults, self.doubts, self.notes)
        )
        refuse(faults)
        doubts = [warn(doubt) for doubt in doubts]
        return notes + doubts

    def studies(self, regressions: Iterable[int]) -> list[str]:
        """Name the studies behind some regressions."""
        return [name for i in regressions for name in self.regressions[i].reported.studies]

    def references(self, regression: int) -> dict[str, str | None]:
        """Return the variables that a regression shows to have levels, each with its reference."""
        own = self.regressions[regression]
        found = {
            key: c.own[regression] or None
            for key, c in self.categories.items()
            if regression in c.own
        }
        return (
            dict.fromkeys(part.factor for key in own.keys for part in key if part.categorical)
            | found
        )

    def changes(self, regression: int, references: Mapping[str, str]) -> dict[str, tuple[str, str]]:
        """Return a regression's own and the wanted reference level, where the two differ."""
        own = {
            key: self.categories[key].own.get(regression, new) for key, new in references.items()
        }
        return {key: (own[key], new) for key, new in references.items() if own[key] != new}


def resolve(
    table: Sequence[Pattern],
    formula: Formula | None,
    columns: Sequence[str] = (),
    observed: Callable[[ModelFactor], list[str] | None] = lambda factor: None,
) -> Resolution:
    """Give every reported coefficient one key, and every variable its levels.

    Parameters
    ----------
    table : sequence of Pattern
    formula : Formula or None
        The model to be fitted. Its spellings are kept.
    columns : sequence of str
        Those of the reference rows.
    observed : callable
        Takes a factor to its distinct values in the reference rows, or to None.
    """
    return _Resolver(table, formula, columns, cache(observed)).result()


class _Resolver:
    """The steps of `resolve`. Each rewrites `labels` and `references`, by regression and row."""

    def __init__(
        self,
        table: Sequence[Pattern],
        formula: Formula | None,
        columns: Sequence[str],
        observed: Callable[[ModelFactor], list[str] | None],
    ) -> None:
        self.table, self.observed = table, observed
        self.labels = [list(own.labels) for own in table]
        self.adjusters = [list(own.adjusters) for own in table]
        self.references = [list(own.references) for own in table]
        self.faults: list[tuple[str, str]] = []
        self.doubts: list[tuple[str, str]] = []
        self.notes: list[tuple[str, str]] = []
        self.binary: set[str] = set()
        self._read_in_context(formula, columns)
        self._unify_variables(formula, columns)
        self.models = [self._model(i) for i in range(len(table))]
        everything = formula_from_labels([parse_label(INTERCEPT), *self._every_label()])
        self.formula = formula or everything
        self.factors = {f.key: f for own in (everything, self.formula) for f in own.factors}
        if formula is None:
            self._check_unnamed_model()

    def _every_label(self) -> Iterator[Term]:
        return (label for labels in self.labels for label in labels)

    def _rows(self) -> Iterator[tuple[int, int, Term]]:
        return ((i, j, label) for i, own in enumerate(self.labels) for j, label in enumerate(own))

    def _fault(self, variable: str, i: int, j: int, cause: str) -> None:
        self.faults += [(variable, f"{where}: {cause}") for where in self.table[i].places(j)]

    def _read_in_context(self, formula: Formula | None, columns: Sequence[str]) -> None:
        """Read ``sexMale`` and a ``level`` column, where the variables' names allow it."""
        ours = [
            f for own in (formula, formula and formula.outcome_only) if own for f in own.factors
        ]
        shared = Vocabulary(ours, self._every_label(), columns, self.observed)
        categories: dict[str, set[str]] = {}
        for i, j, label in self._rows():
            if category := self.table[i].categories[j]:
                categories.setdefault(fold(label.text), set()).add(level_key(category))

        for i, own in enumerate(self.table):
            self.adjusters[i], names = [*map(shared.adjuster, own.adjusters)], shared
            if own.formula is not None:
                names = Vocabulary(
                    [*ours, *own.formula.factors], own.labels, columns, self.observed
                )
            for j, (label, category) in enumerate(zip(own.labels, own.categories, strict=True)):
                if category and len(label.parts) == 1 and not label.parts[0].level:
                    variable, several = label.parts[0].factor, len(categories[fold(label.text)]) > 1
                    if shared.is_level(variable, category) or (
                        several and usual_level(variable, category)
                    ):
                        self.labels[i][j] = parse_label(with_level(label.text, category))
                        continue
                    if several:
                        self.doubts.append((variable, _UNUSED_LEVELS.format(label.text)))
                self.labels[i][j], self.references[i][j] = names.read(label, own.references[j])
                if (read := self.labels[i][j]).key != label.key:
                    note = Routine(f"The term {label.text!r} is read as {read.text!r}.")
                    self.notes += [(part.factor, note) for part in read.parts]

    def _unify_variables(self, formula: Formula | None, columns: Sequence[str]) -> None:
        """Give each variable one spelling: the formula's, if it has one."""
        # Two spellings are two variables where a regression would otherwise repeat a coefficient.
        alike: dict[object, set[str]] = {}
        for i, _, label in self._rows():
            folded = sorted((fold(part.factor), part.level) for part in label.parts)
            alike.setdefault((i, *folded), set()).update(part.factor for part in label.parts)
        groups = list(alike.values())
        for own in (reported.formula for reported in self.table if reported.formula):
            groups.append({f.key for f in (*own.factors, *own.outcome_only.factors)})
        groups += [set(own.codings) for own in self.table]
        groups += [{p.factor for p in label.parts} for own in self.adjusters for label in own]
        ours = [f.key for f in (*formula.factors, *formula.outcome_only.factors)] if formula else []
        self.spelled = unify(groups, [ours, ["".join(name.split()) for name in columns]])
        for labels in (*self.labels, *self.adjusters):
            labels[:] = map(self._respelled, labels)
        for found in (self.doubts, self.notes):
            found[:] = [(self.spelled.get(key, key), text) for key, text in found]

    def _respelled(self, label: Term) -> Term:
        if all(self.spelled[part.factor] == part.factor for part in label.parts):
            return label
        parts = tuple(p._replace(factor=self.spelled[p.factor]) for p in label.parts)
        codes = tuple(
            new.factor if code == old.factor and new.factor.isidentifier() else code
            for code, old, new in zip(label.codes, label.parts, parts, strict=True)
        )
        return replace(label, codes=codes, parts=parts)

    def _model(self, i: int) -> Formula:
        own = self.table[i]
        codings = {self.spelled[key]: code for key, code in own.codings.items()}

        def resolved(factor: ModelFactor) -> ModelFactor:
            key = self.spelled.get(factor.key, factor.key)
            return ModelFactor(factor.name, codings.get(key, factor.code), key)

        adjusters = unreported(self.adjusters[i], self.labels[i]) if self.adjusters[i] else []
        model = own.formula or formula_from_labels(
            [parse_label(INTERCEPT), *self.labels[i], *adjusters]
        )
        response = Formula((), model.response).with_factors(resolved).terms
        return Formula(response, model.with_factors(resolved).terms)

    def _check_unnamed_model(self) -> None:
        """With no formula to match, look for one variable under two names."""
        groups = [{part.factor for label in own for part in label.parts} for own in self.labels]
        check_punctuation(reversed(self.factors), groups)
        plain = [
            {p.factor for label in own for p in label.parts if not p.level} for own in self.labels
        ]
        self.doubts += [
            (
                a,
                f"{a!r} and {b!r} are pooled as unrelated terms. If they are levels of one "
                f"variable, name it in a formula, as in 'y ~ {stem}'.",
            )
            for stem, a, b in shared_stems(plain)
        ]
        self.doubts += [
            (
                a,
                f"{a!r} and {b!r} are pooled as unrelated terms. If they are levels of one "
                "variable, write that under term, and these under level.",
            )
            for a, b in opposites(plain)
        ]

    def result(self) -> Resolution:
        """Settle each variable's levels, and collect the answer."""
        uses: dict[str, list[Use]] = {}
        for i, j, label in self._rows():
            compared = [at for at, part in enumerate(label.parts) if part.kind == "contrast"]
            for at, part in enumerate(label.parts):
                # A row's reference level is that of its one categorical factor.
                alone = compared == [at] or (len(label.parts) == 1 and part.kind == "plain")
                reference = self.references[i][j] if alone else None
                reference, beside = (
                    reference and level_name(reference),
                    frozenset(label.parts) - {part},
                )
                uses.setdefault(part.factor, []).append(
                    Use(i, j, at, part, beside, label.codes[at], reference)
                )
        written: dict[str, dict[int, ModelFactor]] = {}
        for i, model in enumerate(self.models):
            for factor in model.factors:
                if factor.coding is not None:
                    written.setdefault(factor.key, {})[i] = factor

        categories = {}
        for key in dict.fromkeys([*uses, *written]):
            own = uses.get(key, [])
            factor = self.factors.get(key) or next(iter(written[key].values()))
            if any(use.part.kind == "column" for use in own):
                continue
            coded = factor.coding or key in written or any(u.part.level or u.reference for u in own)
            if coded and (found := self._variable(factor, own, written.get(key, {}), uses)):
                categories[key] = found

        regressions = [self._regression(i) for i in range(len(self.table))]
        return Resolution(
            self.formula, regressions, categories, self.binary, self.faults, self.doubts, self.notes
        )

    def _regression(self, i: int) -> Regression:
        keys = [label.key for label in self.labels[i]]
        for j, key in enumerate(keys if len(set(keys)) < len(keys) else ()):
            for part in key if keys.index(key) < j else ():
                other = self.table[i].labels[keys.index(key)].text
                self._fault(part.factor, i, j, f"it is the same term as {other!r}. Keep one.")
        footnoted = {part.factor for label in self.adjusters[i] for part in label.parts}
        footnoted -= {part.factor for key in keys for part in key}
        return Regression(self.table[i], keys, self.models[i], frozenset(footnoted))

    def _variable(
        self,
        factor: ModelFactor,
        uses: list[Use],
        written: dict[int, ModelFactor],
        others: Collection[str],
    ) -> Categories | None:
        """Settle one variable that has levels, and write them into the labels."""
        if factor.coding is not None and not factor.coding.treatment:
            return None
        variable = LevelledVariable(factor, uses, written, self.observed(factor) or [])
        found = variable.settle([len(own.studies) for own in self.table], others)
        for use in variable.uses:
            label = self.labels[use.regression][use.row]
            if label.parts[use.position] != use.part:
                parts = (*label.parts[: use.position], use.part, *label.parts[use.position + 1 :])
                self.labels[use.regression][use.row] = replace(label, parts=parts)
        for i, cause in variable.faults:
            where = (place(name, factor.name, None) for name in self.table[i].studies)
            self.faults += [(factor.key, f"{own}: {cause}") for own in where]
        self.notes += [(factor.key, note) for note in variable.notes]
        if variable.binary:
            self.binary.add(factor.key)
        return found
