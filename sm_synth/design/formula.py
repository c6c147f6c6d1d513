"""A formula as a list of terms, read without any data."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import patsy

from sm_synth.design import guard
from sm_synth.design.rows import FUNCTIONS
from sm_synth.errors import InputError, outside_caller
from sm_synth.terms import syntax
from sm_synth.terms.labels import INTERCEPT, Label, factor_key, parse_label


class Factor(NamedTuple):
    """A factor's `name` in labels, and the `code` that computes it."""

    name: str
    code: str

    @property
    def key(self) -> str:
        """The same for every spelling of the factor."""
        return factor_key(self.name)


class Term(NamedTuple):
    """A product of factors. The intercept has none."""

    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        """The term as patsy writes it."""
        return ":".join(factor.name for factor in self.factors) or INTERCEPT

    @property
    def key(self) -> frozenset[str]:
        """The same for every spelling of the term."""
        return frozenset(factor.key for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    """The two sides of a formula.

    Attributes
    ----------
    response : tuple of Term
    terms : tuple of Term
    names : mapping or None
        What the caller's own names in the formula stand for. None marks text from a file,
        which is evaluated only behind the guard.
    """

    response: tuple[Term, ...]
    terms: tuple[Term, ...]
    names: Mapping[str, Any] | None = field(default=None, compare=False)

    @property
    def outcome(self) -> str | None:
        """The left-hand side as written."""
        return " + ".join(term.name for term in self.response) or None

    @property
    def factors(self) -> list[Factor]:
        """Each factor of the right-hand side, once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    def only(self, *factors: Factor) -> Formula:
        """Return the formula with one term for each of `factors`, and nothing else."""
        return Formula((), tuple(Term((factor,)) for factor in factors), self.names)

    @property
    def outcome_only(self) -> Formula:
        """The formula whose terms are the factors of the left-hand side."""
        return self.only(*(factor for term in self.response for factor in term.factors))

    def holds(self, name: str) -> bool:
        """Say whether the model has this term, or a term that uses this variable."""
        wanted = frozenset(part.factor.lower() for part in parse_label(name).parts)
        return any(wanted == {key.lower() for key in term.key} for term in self.terms) or any(
            wanted == {"".join(variable.lower().split())}
            for factor in self.factors
            for variable in syntax.variables(factor.code)
        )


def caller_names() -> Mapping[str, Any]:
    """Return the names in scope at the nearest call from outside this package."""
    frame, _ = outside_caller()
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def formula_from_code(text: object, scope: Mapping[str, Any]) -> Formula:
    """Read a formula that the user wrote in a program, which may use names in `scope`."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text such as 'y ~ x1 + x2', not a {type(text).__name__}.")
    try:
        response, terms = _terms(text)
        used = {
            n for term in response + terms for f in term.factors for n in syntax.names_in(f.code)
        }
    except InputError as error:
        raise InputError(f"Formula {text!r}: {error}") from None
    return Formula(response, terms, {name: scope[name] for name in used & scope.keys()})


def formula_from_study(text: str) -> Formula:
    """Read a study's formula. It is guarded if it is ever evaluated."""
    guard.check_expansion(text)
    return Formula(*_terms(text))


def check_formula(text: str) -> None:
    """Refuse a formula from a file that is outside the fixed grammar or too large."""
    formula, columns = formula_from_study(text), 0
    for term in formula.response + formula.terms:
        for factor in term.factors:
            guard.check_code(factor.code)
        columns += math.prod(guard.spline_columns(factor.code) for factor in term.factors)
    if columns > guard.MAX_COLUMNS + 2:  # the outcome and the intercept are free
        raise InputError(f"it expands to more than {guard.MAX_COLUMNS} columns.")


def check_label(text: str) -> None:
    """Refuse a term from a file that is outside the fixed grammar."""
    guard.check_length(text)
    for code in parse_label(text).codes:
        guard.check_label_code(code)


def formula_from_labels(labels: Iterable[Label]) -> Formula:
    """Return the model that has these coefficients' terms, each once."""
    factors: dict[str, Factor] = {}
    terms: dict[frozenset[str], Term] = {}
    for label in labels:
        for code, part in zip(label.codes, label.parts, strict=True):
            # In a label, anything but a name, a call or a comparison is one variable: HDL-C.
            computed = isinstance(syntax.parse(code), ast.Name | ast.Call | ast.Compare)
            factors.setdefault(part.factor, Factor(code, code if computed else f"Q({code!r})"))
        term = Term(tuple(factors[part.factor] for part in label.parts))
        terms.setdefault(term.key, term)
    return Formula((), tuple(terms.values()))


def term_list(terms: object) -> list[Label]:
    """Read the `terms` argument of a constructor."""
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        names = list(terms)
        if all(isinstance(name, str) for name in names):
            return [parse_label(name) for name in names]
    raise InputError("terms is a list of names, such as ['age', 'bmi']. Or use from_formula.")


def formula_from_terms(outcome: object, terms: object) -> Formula:
    """Return the model of `outcome`, a name or a list of them, on an intercept and `terms`."""
    left = term_list([outcome] if isinstance(outcome, str) else outcome or [])
    right = formula_from_labels([parse_label(INTERCEPT), *term_list(terms)])
    return Formula(formula_from_labels(left).terms, right.terms)


def own_functions(formula: Formula) -> dict[str, Any] | None:
    """Return the caller's functions and modules that the package lacks; None for a file."""
    if formula.names is None:
        return None
    heads = {
        head.id
        for term in formula.response + formula.terms
        for factor in term.factors
        for node in ast.walk(syntax.expression(factor.code))
        if isinstance(head := getattr(node, "func", None), ast.Name)
    }
    return {
        name: value
        for name, value in formula.names.items()
        if (isinstance(value, ModuleType) or (callable(value) and name in heads))
        and name not in ("C", "Q", "has")
        and value is not FUNCTIONS.get(name)
    }


@lru_cache(maxsize=1024)
def _terms(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except Exception as error:  # patsy lets the tokenizer's own errors through
        cause = error.message if isinstance(error, patsy.PatsyError) else str(error)
        raise InputError(f"it cannot be read as a formula ({cause}).") from None
    response, terms = (
        tuple(Term(tuple(Factor(f.code, f.code) for f in term.factors)) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return response, terms
