"""Letting the coefficients depend on features of the studies."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress, starmap
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import design_from_rows, rows_for, variables_of
from sm_synth.design.matrix import Design, DesignColumn
from sm_synth.design.parsing import formula_from_code
from sm_synth.design.words import Meaning, meanings_of
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.table import one_value
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask, Position
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula
from sm_synth.terms.matching import select
from sm_synth.terms.spelling import find, unify
from sm_synth.terms.term import INTERCEPT, Key
from sm_synth.text import cells
from sm_synth.text.cells import Objects


@dataclass(frozen=True)
class StudyFeatures:
    """What is known of ``k`` regressions, in a table of ``n`` rows.

    Attributes
    ----------
    columns : mapping of str to array, (n,)
    owner : ndarray, (n,)
        Each row's regression.
    where : callable
        Names a row.
    study, origin : ndarray, (k,)
        Each regression's study, and where it starts in its file.
    totals : mapping of str to ndarray, (k,)
    has : callable or None
        Takes a term to whether each regression holds it, (k,), and whether the pooled model does.
    """

    columns: Mapping[str, Any]
    owner: Index
    where: Callable[[Position], str]
    study: Objects
    origin: Objects
    totals: Mapping[str, Array] = field(default_factory=dict)
    has: Callable[[str], tuple[Array, float]] | None = None

    def place(self, regression: Position) -> str:
        """Name a regression's study and first row."""
        return place(self.study[regression], None, self.origin[regression])


@dataclass(frozen=True)
class Parameters:
    """Each parameter multiplies one pooled column by one feature of the study.

    Attributes
    ----------
    names, terms : list of str, (p,)
    column : ndarray, (p,)
        The pooled column that each parameter belongs to.
    feature : ndarray, (p,)
        Which column of `designs`, side by side, it multiplies. -1 is the constant 1.
    values : ndarray, (k, p)
        That feature in each study.
    designs : list of Design
    holds : dict
        The value of each ``has()`` for the model of the formula itself.
    """

    names: list[str]
    terms: list[str]
    column: Index
    feature: Index
    values: Array
    designs: list[Design]
    holds: dict[str, float]

    @classmethod
    def constants(cls, pooled: Design, k: int) -> Parameters:
        """Return the parameters of `k` regressions with no moderators."""
        q = len(pooled.columns)
        terms = [column.term for column in pooled.columns]
        return cls(pooled.names, terms, np.arange(q), np.full(q, -1), np.ones((k, q)), [], {})

    def keys(self, pooled: Design) -> list[Key | None]:
        """Return each parameter's key, or None for a moderator's."""
        pairs = zip(self.column, self.feature, strict=True)
        return [pooled.keys[j] if feature < 0 else None for j, feature in pairs]

    def meanings(self, pooled: Design, whole: Design | None) -> dict[str, Meaning]:
        """Say what each pooled column and each parameter is of."""
        meanings = meanings_of(pooled, whole)
        columns = list(meanings.values())
        features = [each for design in self.designs for each in meanings_of(design).values()]
        for name, j, feature in zip(self.names, self.column, self.feature, strict=True):
            if feature >= 0:
                meanings[name] = Meaning(columns[j].pieces, features[feature].pieces)
        return meanings

    def subset(self, studies: Mask, params: Mask) -> Parameters:
        """Keep some regressions and parameters."""
        return replace(
            self,
            names=[self.names[j] for j in np.flatnonzero(params)],
            terms=[self.terms[j] for j in np.flatnonzero(params)],
            column=self.column[params],
            feature=self.feature[params],
            values=self.values[studies][:, params],
        )

    def feature_designs(self) -> dict[int, Design]:
        """Return the design of each moderator's feature, by the position of its parameter."""
        each = [design.only(j) for design in self.designs for j in range(len(design.columns))]
        return {j: each[feature] for j, feature in enumerate(self.feature) if feature >= 0}

    def of_one_column(self) -> Parameters:
        """Keep the one design that a single column uses, and the levels that its studies have."""
        moderating = self.feature >= 0
        if not moderating.any():
            return replace(self, designs=[], holds={})
        starts = np.cumsum([0, *(len(design.columns) for design in self.designs)])
        which = np.searchsorted(starts, self.feature.max(), side="right") - 1
        design = self.designs[which]
        feature = np.where(moderating, self.feature - starts[which], -1)
        for j in feature[moderating & ~self.values.any(axis=0)]:
            design = _without_levels(design, j)
        vanished = [j for j, column in enumerate(design.columns) if _has_no_level(column)]
        narrowed = replace(self, feature=feature, designs=[design])
        return narrowed.subset(np.ones(len(self.values), dtype=bool), ~np.isin(feature, vanished))

    def matrix(self, Z: Array, frame: pd.DataFrame, what: str) -> Array:
        """Return what multiplies the parameters, (n, p), in new rows with the columns `Z`."""
        features = self.features(frame, what)
        features[np.isnan(features).any(axis=1)] = np.nan
        with np.errstate(invalid="ignore"):
            return Z[:, self.column] * features

    def features(self, frame: pd.DataFrame, what: str) -> Array:
        """Return each parameter's feature in new rows, (n, p)."""
        frame = frame.assign(**self.holds) if self.holds else frame
        matrices = [design.matrix(frame, what) for design in self.designs]
        return np.column_stack([*matrices, np.ones(len(frame))])[:, self.feature]


def _without_levels(design: Design, column: int) -> Design:
    """Drop the levels that a category's column stands for, so that new rows cannot have them."""
    (factor, share), *others = design.columns[column].shares
    if others or not isinstance(share, tuple):
        return design
    kept = [value == 0 for value in share]
    sources = list(design.sources)
    levels = tuple(compress(sources[factor].levels or (), kept))
    sources[factor] = replace(sources[factor], levels=levels)

    def narrowed(index: int, values: Any) -> tuple[int, Any]:
        return index, tuple(compress(values, kept)) if index == factor else values

    columns = [replace(c, shares=tuple(starmap(narrowed, c.shares))) for c in design.columns]
    return replace(design, sources=tuple(sources), columns=tuple(columns))


def _has_no_level(column: DesignColumn) -> bool:
    return any(isinstance(share, tuple) and not any(share) for _, share in column.shares)


def parameters_for(
    pooled: Design, seen: Mask, given: StudyFeatures, moderators: object, scope: Mapping[str, Any]
) -> tuple[Parameters, list[Note]]:
    """List the parameters: the pooled columns, then ``column@feature`` for each feature.

    `seen`, (k, q), says which regression bears on which column.
    """
    columns = pooled.columns
    plain = np.ones(len(columns), dtype=bool)
    designs: list[Design] = []
    held: dict[str, float] = {}
    matrices = []
    notes = []
    moderated: list[tuple[Any, int, str, str]] = []
    for text, chosen in _formulas(pooled, moderators).items():
        formula = formula_from_code(text, scope)
        if formula.response:
            raise InputError(f"A moderator formula has no outcome: write {text!r} from its '~' on.")
        asked = _asked(formula)
        has = {syntax.has_variable(term): given.has(term) for term in asked if given.has}
        held |= {name: ours for name, (_, ours) in has.items()}
        known = {name: theirs for name, (theirs, _) in has.items()} | dict(given.totals)
        design, matrix = _design(formula, given, known, np.asarray(seen[:, chosen].any(axis=1)))
        plain[chosen] = INTERCEPT in design.names
        first = sum(len(earlier.columns) for earlier in designs)
        for f, feature in enumerate(design.columns):
            for j in np.flatnonzero(chosen) if feature.name != INTERCEPT else ():
                name = f"{columns[j].name}@{feature.name}"
                implied = (matrix[seen[:, j], f] == 1).all() and chosen.sum() > 1
                if implied and feature.term in asked.values() and not seen[:, j].all():
                    statement = f"There is no {name!r}: it is 1 wherever that term is reported."
                    notes.append(Note(statement, code="moderator-implied", term=columns[j].name))
                else:
                    moderated.append((j, first + f, name, f"{columns[j].term}@{feature.term}"))
        designs.append(design)
        matrices.append(matrix)
    if held:
        settings = " and ".join(f"{name} is {value:g}" for name, value in held.items())
        statement = f"predict is for the model of the formula, where {settings}."
        notes.append(Note(statement, code="predicts-formula"))

    listed = [(j, -1, columns[j].name, columns[j].term) for j in np.flatnonzero(plain)] + moderated
    if bare := {c.name for c in columns} - {columns[j].name for j, *_ in listed}:
        raise InputError(f"The moderator formula leaves no parameter for {listing(sorted(bare))}.")
    column, feature_of, names, terms = map(list, zip(*listed, strict=True))
    values = np.column_stack([*matrices, np.ones(len(seen))])[:, feature_of]
    parameters = Parameters(
        names, terms, np.array(column), np.array(feature_of), values, designs, held
    )
    return parameters, notes


def words_in(moderators: object) -> set[str]:
    """Return whatever in the moderator formulas could name a column."""
    if moderators is None:
        return set()
    texts = moderators.values() if isinstance(moderators, Mapping) else [moderators]
    patterns = r"\w+", r"(?<=[\"'])[^\"']+"
    return {
        word for text in texts for pattern in patterns for word in re.findall(pattern, str(text))
    }


def _formulas(design: Design, moderators: object) -> dict[Any, Mask]:
    """Return each moderator formula, with the pooled columns that it applies to."""
    if moderators is None:
        return {}
    if isinstance(moderators, str):
        return {moderators: np.ones(len(design.columns), dtype=bool)}
    if not isinstance(moderators, Mapping) or not all(
        isinstance(t, str) for t in moderators.values()
    ):
        raise InputError("moderators is a formula such as '~ year', or a dict of them by term.")
    formulas: dict[Any, Mask] = {}
    for name, text in moderators.items():
        chosen = np.zeros(len(design.columns), dtype=bool)
        try:
            chosen[
                select(str(name), design.names, [c.term for c in design.columns], design.keys)
            ] = True
        except InputError:
            raise InputError(
                f"moderators names {name!r}, but the terms are {listing(design.names, 20)}."
            ) from None
        if any((chosen & earlier).any() for earlier in formulas.values()):
            raise InputError(f"moderators gives {name!r} more than one formula.")
        formulas[text] = formulas.get(text, False) | chosen
    return formulas


def _asked(formula: Formula) -> dict[str, str]:
    """Return the terms that `formula` asks about with ``has``, each with its factor's name."""
    terms: dict[str, str] = {}
    for factor in formula.factors:
        for node in ast.walk(syntax.expression(factor.code)):
            if syntax.called(node) == "has":
                if (term := syntax.quoted(node, "has")) is None:
                    raise InputError(
                        f"has takes one term in quotes, as in has('age'): {factor.name}."
                    )
                terms[term] = (
                    factor.name
                    if ast.unparse(node) == ast.unparse(syntax.expression(factor.code))
                    else terms.get(term, "")
                )
    return terms


def _mistyped(
    name: str, values: Any, formula: Formula, given: StudyFeatures, used: Mask
) -> list[str]:
    """Find the slips that would make extra levels: a word among numbers, or two spellings."""
    texts = {value: i for i, value in enumerate(values) if isinstance(value, str) and used[i]}
    words = [text for text in texts if not cells.Numeral.of(text)]
    uses = Counter(value for value in values[used] if isinstance(value, str))
    spelled = unify((), [[text] for text in sorted(uses, key=uses.__getitem__)[::-1]])
    causes = {t: f"is also spelled {spelled[t]!r}" for t in texts if spelled[t] != t}
    coded = any(f.coding and name in syntax.variables(f.code) for f in formula.factors)
    if (
        2 * len(words) < len(texts)
        and not coded
        and not isinstance(values.dtype, pd.CategoricalDtype)
    ):
        doubtful = words or [t for t in texts if "," in t] or texts
        causes |= dict.fromkeys(
            doubtful, f"is no plain number, as others are. For levels, write C({name})"
        )
    return [
        f"{given.place(texts[text])}: the moderator {name!r} is {text!r}, which {cause}."
        for text, cause in causes.items()
    ]


def _design(
    formula: Formula, given: StudyFeatures, known: dict[str, Any], used: Mask
) -> tuple[Design, Array]:
    """Return the design and its values, which are NaN in the regressions that are not `used`.

    `known` are the variables that are not columns of the table.
    """
    k = len(used)
    owner = given.owner
    study = pd.factorize(given.study)[0]
    faults = []
    columns = {}
    for name in variables_of(formula, [*given.columns, *known]):
        if (header := find(name, given.columns)) is not None:
            values = given.columns[header]
            source, clashes = one_value(values, owner, k)
            if (source < 0).any():  # a column of the studies may be given once for all models
                of_study, differing = one_value(values, study[owner], study.max() + 1)
                source = source if len(differing) else of_study[study]
            known[name] = values.take(source, allow_fill=True)
            faults += _mistyped(name, known[name], formula, given, used)
            faults += [
                f"{given.where(row)}: the moderator {name!r} is {values[row]} here "
                f"and {known[name][owner[row]]} elsewhere, but must be constant in a study, "
                "or in each model that a model column names."
                for row in clashes[used[owner[clashes]]]
            ]
        elif name not in known:
            raise InputError(
                f"The moderator {name!r} is not a column of the table, "
                f"which offers {listing(given.columns, 20) or 'none'}."
            )
        columns[name] = known[name]
        faults += [
            f"{given.place(i)}: the moderator {name!r} "
            "is missing. Fill it in, or leave the study out."
            for i in np.flatnonzero(pd.isna(known[name]) & used)
        ]
    refuse(faults)

    frame = pd.DataFrame(columns, index=pd.RangeIndex(k))[used]
    rows = rows_for(formula, frame, "the studies' moderators")
    design = design_from_rows(formula, rows)
    if silent := {term.name for term in formula.terms} - {column.term for column in design.columns}:
        raise InputError(f"The moderator {listing(sorted(silent))} is the same in every study.")
    matrix = np.full((k, len(design.columns)), np.nan)
    matrix[used] = design.on(rows)
    refuse(
        f"{given.place(i)}: the moderator {design.names[j]!r} is not finite."
        for i, j in np.argwhere(~np.isfinite(matrix) & used[:, None])
    )
    return design, matrix
