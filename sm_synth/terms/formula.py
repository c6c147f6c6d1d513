"""A model as a list of terms, each a product of factors."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from sm_synth.errors import InputError
from sm_synth.terms import syntax
from sm_synth.terms.labels import factor_key
from sm_synth.terms.levels import level_name
from sm_synth.terms.term import INTERCEPT, Factor, Key, Part, Term, term_of


class ModelFactor(NamedTuple):
    """A factor's `name` in labels, the `code` that computes it, and the `key` it matches by."""

    name: str
    code: str
    key: str

    @classmethod
    def of(cls, name: str, code: str | None = None) -> ModelFactor:
        """Make the factor that is written as `name`."""
        return cls(name, code or syntax.code_for(name), factor_key(name))

    @classmethod
    def computing(cls, factor: Factor) -> ModelFactor:
        """Make the factor of a model that has a coefficient's `factor` among its columns."""
        return cls(factor.code, syntax.code_for(factor.code), factor.part.factor)

    @property
    def coding(self) -> syntax.Categorical | None:
        """The arguments of ``C``, if the factor is marked as categorical."""
        return _coding(self.code)

    @property
    def defined(self) -> bool:
        """Whether the code says more than the name: a study's own centre, knots or levels."""
        return self.code != syntax.code_for(self.name)

    @property
    def listed(self) -> list[str]:
        """The levels that ``C(..., levels=)`` spells out."""
        levels = syntax.literal(self.coding.levels) if self.coding else None
        return [level_name(level) for level in levels] if isinstance(levels, list | tuple) else []


@lru_cache(maxsize=4096)
def _coding(code: str) -> syntax.Categorical | None:
    return syntax.Categorical.of(syntax.parse(code))


class ModelTerm(NamedTuple):
    """A product of factors. The intercept has none."""

    factors: tuple[ModelFactor, ...]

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
    response : tuple of ModelTerm
    terms : tuple of ModelTerm
    names : mapping or None
        What the caller's own names in the formula stand for. None marks text from a file,
        which is evaluated only behind the guard.
    """

    response: tuple[ModelTerm, ...]
    terms: tuple[ModelTerm, ...]
    names: Mapping[str, Any] | None = field(default=None, compare=False)

    @property
    def outcome(self) -> str | None:
        """The left-hand side as written."""
        return " + ".join(term.name for term in self.response) or None

    @cached_property
    def factors(self) -> tuple[ModelFactor, ...]:
        """Each factor of the right-hand side, once."""
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term.factors))

    def with_factors(self, change: Callable[[ModelFactor], ModelFactor]) -> Formula:
        """Return the formula with `change` applied to every factor of the right-hand side."""
        terms = tuple(ModelTerm(tuple(map(change, term.factors))) for term in self.terms)
        return Formula(self.response, terms, self.names)

    def only(self, *factors: ModelFactor) -> Formula:
        """Return the formula with one term for each of `factors`, and nothing else."""
        return Formula((), tuple(ModelTerm((factor,)) for factor in factors), self.names)

    @property
    def outcome_only(self) -> Formula:
        """The formula whose terms are the factors of the left-hand side."""
        return self.only(*(factor for term in self.response for factor in term.factors))


def formula_from_labels(labels: Iterable[Term]) -> Formula:
    """Return the model that has these coefficients' terms, each once."""
    factors: dict[str, ModelFactor] = {}
    terms: dict[frozenset[str], ModelTerm] = {}
    for label in labels:
        for factor in label.factors:
            if factor.part.factor not in factors:
                factors[factor.part.factor] = ModelFactor.computing(factor)
        term = ModelTerm(tuple(factors[part.factor] for part in label.parts))
        terms.setdefault(term.key, term)
    return Formula((), tuple(terms.values()))


def _has_levels(part: Part) -> bool:
    return bool(part.level) and not (part.kind == "column" and part.level[1:-1].isdigit())


def _full_rank(part: Part) -> bool:
    """Say whether a column may be from a coding that has one for every level."""
    constant = part.level in ("[mean]", ".Constant", "[H.intercept]") or part.level[:3] == "[D."
    return part.kind == "level" or (part.kind == "column" and constant)


def owners(keys: Sequence[Key], terms: Collection[frozenset[str]]) -> list[frozenset[str] | None]:
    """Return the term that each coefficient belongs to, or None if it is not among `terms`.

    That is the term with the coefficient's own factors, with one exception: patsy codes
    ``g:sex`` alone as ``sex[T.m]`` and ``g[T.b]:sex[f]``, and both belong to ``g:sex``.
    """

    def wider(key: Key) -> Iterator[frozenset[str]]:
        full = [term_of(other) for other in keys if len(other) > 1 and any(map(_full_rank, other))]
        for other in keys if any(map(_has_levels, key)) else ():
            term, rest = term_of(other), (p for p in other if p.factor not in term_of(key))
            if term_of(key) < term and all(map(_has_levels, rest)) and any(f <= term for f in full):
                yield term

    def owner(key: Key) -> frozenset[str] | None:
        if term_of(key) in terms:
            return term_of(key)
        return next((term for term in wider(key) if term in terms), None)

    return [owner(key) for key in keys]


def one_outcome(formula: Formula) -> ModelTerm:
    """Return the outcome, which must be one term."""
    if len(formula.response) != 1:
        raise InputError("The model needs exactly one outcome, as in 'y ~ x1 + x2'.")
    return formula.response[0]
