"""What a coefficient is of. Labels are read into these types once, and printed from them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from sm_synth.text.ranges import Interval

INTERCEPT = "Intercept"


class Part(NamedTuple):
    """One factor's share of a coefficient, whatever its spelling.

    `kind` is ``plain`` for ``x``, ``contrast`` for ``g[T.b]``, ``level`` for ``g[b]``, and
    ``column`` for one column of a spline or of another coding, whose suffix is in `level`.
    """

    factor: str
    kind: Literal["plain", "contrast", "level", "column"] = "plain"
    level: str = ""

    @property
    def categorical(self) -> bool:
        """Whether the part is one level of its factor."""
        return self.kind in ("contrast", "level")

    @property
    def suffix(self) -> str:
        """What follows the factor's name in a label."""
        if self.kind == "contrast":
            return f"[T.{self.level}]"
        return f"[{self.level}]" if self.kind == "level" else self.level


#: A coefficient, whatever its spelling: its parts, sorted. The intercept has none.
Key: TypeAlias = tuple[Part, ...]


def term_of(key: Key) -> frozenset[str]:
    """Return the factors of the term that a coefficient belongs to."""
    return frozenset(part.factor for part in key)


def spell(key: Key) -> str:
    """Write a key as a label."""
    return ":".join(part.factor + part.suffix for part in key) or INTERCEPT


class Subset(NamedTuple):
    """The people whose `variable` is among `levels`, or within `interval`, or meets `condition`."""

    variable: str
    levels: tuple[str, ...] = ()
    interval: Interval | None = None
    condition: str | None = None


#: The people who are in each of some subsets.
Group: TypeAlias = tuple[Subset, ...]


@dataclass(frozen=True)
class Factor:
    """A variable with a transform, an amount, and a level or a group of people.

    Attributes
    ----------
    code : str
        A name, or an expression such as ``np.log(sbp)``. For a group it is the indicator.
    part : Part
    amount : float
        The estimate is for this much of `code`.
    group : Group or None
    unit : tuple of str
        The words for its unit, if the label has any.
    wording : str or None
        The words that the grammar made `code` of. They name a parameter that no formula does.
    unread : tuple of str
        The phrases in it that are no variable of the formula or of the rows.
    base_assumed : bool
        Whether it is a logarithm whose words do not give its base.
    is_trend : bool
        Whether its words ask for a step along levels, and so do not say which level counts as 0.
    """

    code: str
    part: Part
    amount: float = 1.0
    group: Group | None = None
    unit: tuple[str, ...] = ()
    wording: str | None = None
    unread: tuple[str, ...] = ()
    base_assumed: bool = False
    is_trend: bool = False

    @property
    def is_number(self) -> bool:
        """Whether it is a variable or its transform, with no level and no group."""
        return self.part.kind == "plain" and self.group is None


@dataclass(frozen=True)
class Term:
    """A product of factors. The intercept has none.

    Attributes
    ----------
    text : str
        In patsy's spelling.
    factors : tuple of Factor
    bases : tuple of str
        The factors whose level is marked as the reference, as in Stata's ``1b.race``.
    omitted : bool
        Whether the label says that there is no estimate.
    """

    text: str
    factors: tuple[Factor, ...]
    bases: tuple[str, ...] = ()
    omitted: bool = False

    @classmethod
    def of(cls, factors: Iterable[Factor]) -> Term:
        """Multiply factors, and print their label."""
        factors = tuple(factors)
        text = ":".join(factor.code + factor.part.suffix for factor in factors)
        return cls(text or INTERCEPT, factors)

    @cached_property
    def codes(self) -> tuple[str, ...]:
        """Each factor without its level."""
        return tuple(factor.code for factor in self.factors)

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """What each factor stands for."""
        return tuple(factor.part for factor in self.factors)

    @cached_property
    def key(self) -> Key:
        """The coefficient, whatever the order of its factors."""
        return tuple(sorted(self.parts))

    @property
    def amount(self) -> float:
        """How much of the product the estimate is for."""
        return math.prod(factor.amount for factor in self.factors)

    @property
    def unread(self) -> bool:
        """Whether any of its phrases is no known variable."""
        return any(factor.unread for factor in self.factors)
