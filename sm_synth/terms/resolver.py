"""Every regression of a table, settled: its coefficients, levels, references and whole model.

Models, summaries, figures and predictions use the keys that this gives, and compare no labels.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from sm_synth.notes import Caution, Note
from sm_synth.terms.adjusters import unreported
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm, formula_from_labels
from sm_synth.terms.levelled import LevelledVariable, Use
from sm_synth.terms.levels import level_name
from sm_synth.terms.named_levels import opposites, shared_stems
from sm_synth.terms.pattern import Interpretation, Pattern, Ranged, Remarks
from sm_synth.terms.references import Categories
from sm_synth.terms.spelling import check_punctuation, fold, unify
from sm_synth.terms.term import Factor, Key, Term, term_of
from sm_synth.terms.variables import Variables

_INTERCEPT = Term.of([])


@dataclass(frozen=True)
class Regression:
    """What one pattern's rows mean, and its whole model.

    Attributes
    ----------
    reported : Pattern
    terms : list of Term
    references : list of str or None
        For each row, as is `terms`.
    formula : Formula
        The study's own, or else its terms and those of its footnote.
    footnoted : frozenset of str
        The factors that only the footnote names.
    unread : dict
        By key, each factor that is not in the formula or the rows, with the phrases at fault.
    skipped, per_sd : frozenset of int
        The rows that are not used, and those that are for one standard deviation.
    ranged : list of Ranged
    ungrouped : list of str
        As in `Interpretation`.
    """

    reported: Pattern
    terms: list[Term]
    references: list[str | None]
    formula: Formula
    footnoted: frozenset[str]
    unread: dict[str, tuple[str, ...]]
    skipped: frozenset[int]
    per_sd: frozenset[int]
    ranged: list[Ranged]
    ungrouped: list[str]

    @property
    def keys(self) -> list[Key]:
        """Each row's coefficient."""
        return [term.key for term in self.terms]

    def where(self, term: str | None = None) -> list[str]:
        """Name each study that reports this regression, for errors."""
        return self.reported.where(term)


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
    remarks : Remarks
    """

    formula: Formula
    regressions: list[Regression]
    categories: dict[str, Categories]
    binary: set[str]
    remarks: Remarks

    def heed(self, variables: Collection[str] | None = None) -> list[Note]:
        """Refuse or warn of what is unclear about `variables`, or all, and return the notes."""
        return self.remarks.heed(variables)

    def studies(self, regressions: Iterable[int]) -> list[str]:
        """Name the studies behind some regressions."""
        return [name for i in regressions for name in self.regressions[i].reported.studies]

    def references(self, i: int) -> dict[str, str | None]:
        """Return the variables that a regression shows to have levels, each with its reference."""
        regression = self.regressions[i]
        keys = (key for j, key in enumerate(regression.keys) if j not in regression.skipped)
        references: dict[str, str | None] = {
            part.factor: None for key in keys for part in key if part.categorical
        }
        for variable, categories in self.categories.items():
            if i in categories.references:
                references[variable] = categories.references[i] or None
        return references

    def changes(self, i: int, wanted: Mapping[str, str]) -> dict[str, tuple[str, str]]:
        """Return a regression's own and the `wanted` reference level, where the two differ."""
        changes = {}
        for variable, new in wanted.items():
            if (old := self.categories[variable].references.get(i, new)) != new:
                changes[variable] = old, new
        return changes


def settle(
    readings: Sequence[Interpretation],
    remarks: Remarks,
    formula: Formula | None,
    variables: Variables,
    projected: bool,
) -> Resolution:
    """Give every variable one spelling and its levels, and every regression its whole model.

    `formula` is the model to be fitted, and its spellings are kept. No argument is changed.
    """
    readings = [reading.copy() for reading in readings]
    spellings = _spellings(readings, formula, variables.header)
    remarks = remarks.respelled(spellings)
    for reading in readings:
        reading.change_factors(lambda factor: _respelled(factor, spellings))
    models = [_model(reading, spellings, remarks) for reading in readings]
    printed = (row.term for reading in readings for _, row in reading.printed())
    everything = formula_from_labels([_INTERCEPT, *printed])
    if formula is None:
        _check_unnamed_model(readings, everything, remarks)
    formula = formula or everything
    factors = {factor.key: factor for factor in (*everything.factors, *formula.factors)}
    levelled = list(_levelled(readings, models, factors, variables, projected))
    categories = {}
    weights = [len(reading.pattern.studies) for reading in readings]
    for variable in levelled:
        if settled := variable.settle(weights, factors):
            categories[variable.factor.key] = settled
        _write_levels(variable, readings, remarks)
    binary = {variable.factor.key for variable in levelled if variable.binary}
    regressions = [_regression(*pair, remarks) for pair in zip(readings, models, strict=True)]
    return Resolution(formula, regressions, categories, binary, remarks)


def _spellings(
    readings: Sequence[Interpretation], formula: Formula | None, header: Sequence[str]
) -> dict[str, str]:
    """Map each key of a factor to one spelling: the formula's, if it has one."""
    # Two spellings are two variables where a regression would otherwise repeat a coefficient.
    alike: dict[object, set[str]] = {}
    groups: list[Collection[str]] = []
    for i, reading in enumerate(readings):
        for _, row in reading.printed():
            folded = sorted((fold(part.factor), part.level) for part in row.term.parts)
            alike.setdefault((i, *folded), set()).update(term_of(row.term.key))
        unprinted = [term_of(term.key) for term in reading.unprinted]
        if (theirs := reading.pattern.formula) is not None:
            outcome = {factor.key for factor in theirs.outcome_only.factors}
            groups.append(outcome.union(*unprinted))
        else:
            groups += unprinted
        groups.append(set(reading.pattern.codings))
    ours = [f.key for f in (*formula.factors, *formula.outcome_only.factors)] if formula else []
    columns = ["".join(name.split()) for name in header]
    return unify([*alike.values(), *groups], [ours, columns])


def _respelled(factor: Factor, spellings: Mapping[str, str]) -> Factor:
    key = spellings.get(factor.part.factor, factor.part.factor)
    if key == factor.part.factor:
        return factor
    code = key if factor.code == factor.part.factor and key.isidentifier() else factor.code
    return replace(factor, code=code, part=factor.part._replace(factor=key))


def _model(reading: Interpretation, spellings: Mapping[str, str], remarks: Remarks) -> Formula:
    """Return a regression's whole model."""
    pattern = reading.pattern
    if pattern.formula is None:
        printed = [row.term for _, row in reading.printed()]
        adjusters = unreported(reading.unprinted, printed) if reading.unprinted else []
        model = formula_from_labels([_INTERCEPT, *printed, *reading.hidden.values(), *adjusters])
    else:
        model = Formula(pattern.formula.response, tuple(_stated_terms(reading, pattern.formula)))
    codings = {spellings[key]: code for key, code in pattern.codings.items()}
    ranged = {reading.rows[variable.rows[0]].term.parts[0].factor for variable in reading.ranged}

    def coded(factor: ModelFactor) -> ModelFactor:
        key = spellings.get(factor.key, factor.key)
        if key in ranged and factor.coding:  # the ranges say how C(bmi) was cut
            return ModelFactor(factor.name, ast.unparse(factor.coding.data), key)
        return ModelFactor(factor.name, codings.get(key, factor.code), key)

    def outcome(factor: ModelFactor) -> ModelFactor:
        defined = reading.outcome.get(factor.key)
        return coded(ModelFactor.of(defined.code) if defined else factor)

    for term in model.terms:
        if len(term.factors) > 1 and term.key & ranged:
            remarks.faults += [
                (
                    "",
                    f"{where}: the term {term.name!r} holds a variable that is cut into ranges. "
                    "Write each category as a term instead, as in I(bmi >= 30).",
                )
                for where in pattern.where()
            ]
    response = Formula((), model.response).with_factors(outcome).terms
    return Formula(response, model.with_factors(coded).terms)


def _stated_terms(reading: Interpretation, formula: Formula) -> Iterable[ModelTerm]:
    """Write a study's formula in the terms that its rows were read as."""
    printed: dict[frozenset[str], list[Term]] = {}
    for j, typed in enumerate(reading.pattern.labels):
        terms = printed.setdefault(frozenset(map(fold, term_of(typed.key))), [])
        terms += [] if j in reading.skipped else [reading.rows[j].term]
        terms += [reading.hidden[j]] if j in reading.hidden else []

    def instead(keys: Iterable[str], read: list[Factor]) -> list[list[Factor]]:
        """Return the printed terms that stand for some factors, or else how those were read."""
        terms = printed.get(frozenset(map(fold, keys)), [])
        variables = {factor.part.factor for factor in read}
        if all(term_of(term.key) == variables for term in terms):
            return [read]
        return [list(term.factors) for term in terms]

    readings = dict(zip(formula.factors, reading.unprinted, strict=True))
    stated: dict[frozenset[str], ModelTerm] = {}
    for term in formula.terms:
        read = [factor for each in term.factors for factor in readings[each].factors]
        products = instead(term.key, read)
        if not printed.get(frozenset(map(fold, term.key))):
            sums = (instead([each.key], list(readings[each].factors)) for each in term.factors)
            products = [list(itertools.chain(*choice)) for choice in itertools.product(*sums)]
        for factors in products:
            new = ModelTerm(tuple(ModelFactor.computing(factor) for factor in factors))
            stated.setdefault(new.key, new)
    return stated.values()


def _check_unnamed_model(
    readings: Sequence[Interpretation], everything: Formula, remarks: Remarks
) -> None:
    """With no formula to match, look for one variable under two names."""
    parts = [{part for _, row in each.printed() for part in row.term.parts} for each in readings]
    keys = [factor.key for factor in everything.factors]
    check_punctuation(reversed(keys), [{part.factor for part in each} for each in parts])
    plain = [{part.factor for part in each if not part.level} for each in parts]
    pairs = [
        (a, b, f"name it in a formula, as in 'y ~ {stem}'") for stem, a, b in shared_stems(plain)
    ]
    pairs += [(a, b, "write that under term, and these under level") for a, b in opposites(plain)]
    for a, b, mend in pairs:
        doubt = Caution(
            f"{a!r} and {b!r} are pooled as unrelated terms.",
            code="levels-apart",
            advice=f"If they are levels of one variable, {mend}.",
        )
        remarks.doubts.append((a, doubt))


def _uses(readings: Sequence[Interpretation], projected: bool) -> dict[str, list[Use]]:
    """Collect each use of each variable in a label. Those that the rows lack need no levels."""
    uses: dict[str, list[Use]] = {}
    for i, reading in enumerate(readings):
        for j, row in reading.printed():
            parts = () if projected and row.term.unread else row.term.parts
            compared = [at for at, part in enumerate(parts) if part.kind == "contrast"]
            for at, part in enumerate(parts):
                # A row's reference level is that of its one categorical factor.
                alone = compared == [at] or (len(parts) == 1 and part.kind == "plain")
                reference = level_name(row.reference) if alone and row.reference else None
                beside = frozenset(parts) - {part}
                use = Use(i, j, at, part, beside, row.term.codes[at], reference)
                uses.setdefault(part.factor, []).append(use)
    return uses


def _levelled(
    readings: Sequence[Interpretation],
    models: Sequence[Formula],
    factors: Mapping[str, ModelFactor],
    variables: Variables,
    projected: bool,
) -> Iterator[LevelledVariable]:
    """Find the variables that have levels which are compared with a reference."""
    uses = _uses(readings, projected)
    written: dict[str, dict[int, ModelFactor]] = {}
    for i, model in enumerate(models):
        for factor in model.factors:
            if factor.coding is not None:
                written.setdefault(factor.key, {})[i] = factor
    for key in dict.fromkeys([*uses, *written]):
        used = uses.get(key, [])
        factor = factors.get(key) or next(iter(written[key].values()))
        if any(use.part.kind == "column" for use in used):
            continue
        if factor.coding is not None and not factor.coding.treatment:
            continue
        if factor.coding or key in written or any(use.part.level or use.reference for use in used):
            yield LevelledVariable(
                factor, used, written.get(key, {}), variables.values(factor) or []
            )


def _write_levels(
    variable: LevelledVariable, readings: Sequence[Interpretation], remarks: Remarks
) -> None:
    """Write a variable's settled levels into the terms, and pass on what was seen in them."""
    key = variable.factor.key
    for use in variable.uses:
        reading = readings[use.regression]
        factors = list(reading.rows[use.row].term.factors)
        factors[use.position] = replace(factors[use.position], part=use.part)
        reading.change(use.row, *factors)
    for i, cause in variable.faults:
        places = readings[i].pattern.where(variable.factor.name)
        remarks.faults += [(key, f"{where}: {cause}") for where in places]
    remarks.notes += [(key, note) for note in variable.notes]


def _regression(reading: Interpretation, model: Formula, remarks: Remarks) -> Regression:
    pattern = reading.pattern
    ranged = {j for variable in reading.ranged for j in variable.rows[1:]}
    first: dict[Key, int] = {}
    for j, row in reading.printed():
        if j not in ranged and (i := first.setdefault(row.term.key, j)) != j:
            cause = f"it is the same term as {pattern.labels[i].text!r}. Keep one."
            for part in row.term.parts:
                remarks.fault(pattern, j, cause, part.factor)
    footnoted: set[str] = set()
    if pattern.formula is None:
        footnoted = {part.factor for term in reading.unprinted for part in term.parts}
        footnoted -= {part.factor for key in first for part in key}
    rows = reading.rows[: len(pattern.rows)]
    return Regression(
        reported=pattern,
        terms=[row.term for row in rows],
        references=[row.reference for row in rows],
        formula=model,
        footnoted=frozenset(footnoted),
        unread={f.part.factor: f.unread for f in reading.factors() if f.unread},
        skipped=frozenset(reading.skipped),
        per_sd=frozenset(j for j, row in enumerate(rows) if row.per_sd),
        ranged=reading.ranged,
        ungrouped=reading.ungrouped,
    )
