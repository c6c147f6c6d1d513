"""Reading a formula's text into terms, without any data."""

from __future__ import annotations

import ast
import keyword
import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any

import patsy

from sm_synth.design import guard
from sm_synth.design.rows import FUNCTIONS
from sm_synth.errors import InputError, outside_caller
from sm_synth.terms import dialects, syntax
from sm_synth.terms.formula import Formula, ModelFactor, ModelTerm, formula_from_labels
from sm_synth.terms.labels import parse_label
from sm_synth.terms.term import INTERCEPT, Term


def caller_names() -> Mapping[str, Any]:
    """Return the names in scope at the nearest call from outside this package."""
    frame, _ = outside_caller()
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def formula_from_code(text: object, scope: Mapping[str, Any]) -> Formula:
    """Read a formula that the user wrote in a program, which may use names in `scope`."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text such as 'y ~ x1 + x2', not a {type(text).__name__}.")
    used: set[str] = set()

    def factor(written: str) -> ModelFactor:
        if written.isidentifier() and not keyword.iskeyword(written):
            used.add(written)
            return ModelFactor.of(written, written)
        names = syntax.names_in(written)
        code = dialects.respell(
            written,
            [n for n in names if n in scope and n not in syntax.BUILT_IN and callable(scope[n])],
        )
        used.update(names, syntax.names_in(code))
        function = syntax.called(syntax.expression(code))
        return ModelFactor.of(
            written, syntax.code_for(code) if function and function not in scope else code
        )

    try:
        response, terms = _terms(text, factor)
    except InputError as error:
        raise InputError(f"Formula {text!r}: {error}") from None
    return Formula(response, terms, {name: scope[name] for name in used & scope.keys()})


@lru_cache(maxsize=1024)
def formula_from_study(text: str) -> Formula:
    """Read a study's formula, in any dialect. It is guarded if it is ever evaluated."""
    guard.check_length(text)
    text = dialects.study_formula(text)
    guard.check_expansion(text)
    return Formula(*_terms(text, lambda written: ModelFactor.of(dialects.respell(written))))


@lru_cache(maxsize=1024)
def check_formula(text: str) -> None:
    """Refuse a formula from a file that is outside the fixed grammar or too large."""
    formula, columns = formula_from_study(text), 0
    for factor in (*formula.outcome_only.factors, *formula.factors):
        guard.check_code(factor.code)
    for term in formula.response + formula.terms:
        columns += math.prod(guard.spline_columns(factor.code) for factor in term.factors)
    if columns > guard.MAX_COLUMNS + 2:  # the outcome and the intercept are free
        raise InputError(f"it expands to more than {guard.MAX_COLUMNS} columns.")


@lru_cache(maxsize=4096)
def check_label(text: str) -> None:
    """Refuse a term from a file that is outside the fixed grammar."""
    guard.check_length(text)
    for code in parse_label(text).codes:
        guard.check_code(syntax.code_for(code))


def term_list(terms: object) -> list[Term]:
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


def _terms(
    text: str, factor: Callable[[str], ModelFactor]
) -> tuple[tuple[ModelTerm, ...], tuple[ModelTerm, ...]]:
    sides = _written_terms(text)
    made = {
        code: factor(code)
        for code in dict.fromkeys(c for side in sides for term in side for c in term)
    }
    response, terms = (
        tuple(ModelTerm(tuple(made[c] for c in term)) for term in side) for side in sides
    )
    return response, terms


@lru_cache(maxsize=1024)
def _written_terms(text: str) -> list[list[list[str]]]:
    """Return the factors of each term on the two sides."""
    try:
        description = patsy.ModelDesc.from_formula(text)
    except Exception as error:  # patsy lets the tokenizer's own errors through
        cause = error.message if isinstance(error, patsy.PatsyError) else str(error)
        raise InputError(f"it cannot be read as a formula ({cause}).") from None
    sides = (description.lhs_termlist, description.rhs_termlist)
    return [[[factor.code for factor in term.factors] for term in side] for side in sides]
