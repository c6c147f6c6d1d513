"""One way of writing a regression: as it was typed, and while it is being read."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sm_synth.errors import place, refuse
from sm_synth.notes import Caution, Note, at_study, warn
from sm_synth.terms.divisions import Division
from sm_synth.terms.formula import Formula
from sm_synth.terms.term import Factor, Term


class TypedRow(NamedTuple):
    """All in a row that bears on what its coefficient is of.

    Attributes
    ----------
    term : Term
    reference : str or None
    category : str or None
        The cell of a ``level`` column that may be a moderator instead.
    unit : tuple of str
        That of its amount under ``per``.
    range : str or None
    unreported : tuple of str
        The levels beside it that have no estimate.
    per_sd, per_level, no_effect : bool
        The last says that it has a ratio of 1 and no precision, as a reference category does.
    points : bool
        Whether it is the points of a score, in which only differences between categories count.
    """

    term: Term
    reference: str | None = None
    category: str | None = None
    unit: tuple[str, ...] = ()
    range: str | None = None
    unreported: tuple[str, ...] = ()
    per_sd: bool = False
    per_level: bool = False
    no_effect: bool = False
    points: bool = False


@dataclass(frozen=True)
class Pattern:
    """What some studies report alike.

    Attributes
    ----------
    rows : sequence of TypedRow
    formula : Formula or None
    codings : mapping
        By a factor's key, its code with the study's own centre, knots or levels written in.
    studies : sequence of str
    places : callable
        Takes a row's position to where it stands in each study, for errors.
    adjusters : sequence of Term
        Those that a footnote lists, where there is no formula.
    beside : sequence of TypedRow
        The other rows of a crude model, which may be other categories of the same variable.
    """

    rows: Sequence[TypedRow]
    formula: Formula | None
    codings: Mapping[str, str]
    studies: Sequence[str]
    places: Callable[[int], list[str]]
    adjusters: Sequence[Term] = ()
    beside: Sequence[TypedRow] = ()

    @property
    def labels(self) -> list[Term]:
        """Each row's term, as it was typed."""
        return [row.term for row in self.rows]

    @property
    def references(self) -> list[str | None]:
        """Each row's reference level, as it was typed."""
        return [row.reference for row in self.rows]

    def where(self, term: str | None = None) -> list[str]:
        """Name each study that reports this regression, for errors."""
        return [place(study, term, None) for study in self.studies]


class Ranged(NamedTuple):
    """The `rows` that are categories of one continuous `variable`, and their `levels`."""

    variable: str
    rows: list[int]
    levels: list[str]
    reference: str | None
    division: Division


@dataclass
class Interpretation:
    """A pattern's rows as they are understood so far. Each step of `resolver` adds to it.

    Attributes
    ----------
    pattern : Pattern
    rows : list of TypedRow
        The pattern's own, and then those beside it.
    unprinted : list of Term
        The footnote's adjusters, or one for each factor of the study's formula.
    outcome : dict
        By key, what the glossary makes of a factor of the study's outcome.
    hidden : dict
        By row, the category that its model sets apart though it prints nothing for it.
    ungrouped : list of str
        Conditions for the people in none of its groups, where the reference has no such row.
    skipped : set of int
        The rows whose estimates are not used.
    ranged : list of Ranged
    against : dict
        By row, the row that was made its reference, and whose estimate comes off its own.
    """

    pattern: Pattern
    rows: list[TypedRow]
    unprinted: list[Term]
    outcome: dict[str, Factor] = field(default_factory=dict)
    hidden: dict[int, Term] = field(default_factory=dict)
    ungrouped: list[str] = field(default_factory=list)
    skipped: set[int] = field(default_factory=set)
    ranged: list[Ranged] = field(default_factory=list)
    against: dict[int, int] = field(default_factory=dict)

    def reference_among(
        self, rows: Sequence[int], peopled: Sequence[int], whole: bool
    ) -> int | None:
        """Make one of a variable's categories the reference, where none is marked as that.

        It is a lone ratio of 1 with no interval. Where a score's categories are the `whole` of the
        rows, any of the `peopled` ones serves, and one with no points is preferred.
        """
        typed = [*self.pattern.rows, *self.pattern.beside]
        neutral = [j for j in rows if typed[j].no_effect]
        if len(rows) < 2:
            return None
        if typed[rows[0]].points and whole:
            chosen = min(peopled, key=lambda j: j not in neutral)
            self.against |= dict.fromkeys(rows, chosen)
        elif len(neutral) == 1:
            chosen = neutral[0]
        else:
            return None
        self.skipped.add(chosen)
        return chosen

    def printed(self) -> Iterator[tuple[int, TypedRow]]:
        """Yield the pattern's own rows that are in use, with their positions."""
        for j, row in enumerate(self.rows[: len(self.pattern.rows)]):
            if j not in self.skipped:
                yield j, row

    def factors(self) -> Iterator[Factor]:
        """Yield each use of a factor in the regression's model."""
        for _, row in self.printed():
            yield from row.term.factors
        for term in self.unprinted:
            yield from term.factors

    def change(self, j: int, *factors: Factor) -> None:
        """Give a row another term."""
        if factors != self.rows[j].term.factors:
            self.rows[j] = self.rows[j]._replace(term=Term.of(factors))

    def change_factors(self, change: Callable[[Factor], Factor]) -> None:
        """Apply `change` to every factor, printed or not."""
        for j, row in enumerate(self.rows):
            self.change(j, *map(change, row.term.factors))
        self.unprinted = [Term.of(map(change, term.factors)) for term in self.unprinted]

    def copy(self) -> Interpretation:
        """Return one that later steps can change, and leave this as it is."""
        return replace(self, rows=list(self.rows))


@dataclass
class Remarks:
    """What is wrong, doubtful or assumed. Each comes with the key of the factor that it is about.

    A model heeds only those about the factors that it uses.
    """

    faults: list[tuple[str, str]] = field(default_factory=list)
    doubts: list[tuple[str, Caution]] = field(default_factory=list)
    notes: list[tuple[str, Note]] = field(default_factory=list)

    def fault(self, pattern: Pattern, j: int, cause: object, key: str = "") -> None:
        """Refuse a row in each study that has it. With no `key`, every model heeds that."""
        self.faults += [(key, f"{where}: {cause}") for where in pattern.places(j)]

    def each_study(self, pattern: Pattern, term: str, note: Note) -> None:
        """Say something of a term in each study that has it. A `Caution` will be warned of."""
        for study in pattern.studies:
            placed = at_study(note, study, term)
            if isinstance(placed, Caution):
                self.doubts.append(("", placed))
            else:
                self.notes.append(("", placed))

    def respelled(self, spellings: Mapping[str, str]) -> Remarks:
        """Return a copy, under the keys' final spellings."""
        return Remarks(
            [(spellings.get(key, key), fault) for key, fault in self.faults],
            [(spellings.get(key, key), doubt) for key, doubt in self.doubts],
            [(spellings.get(key, key), note) for key, note in self.notes],
        )

    def heed(self, keys: Collection[str] | None = None) -> list[Note]:
        """Refuse or warn of what is unclear about some factors, or all, and return the notes."""

        def matters(key: str) -> bool:
            return keys is None or not key or key in keys

        refuse(fault for key, fault in self.faults if matters(key))
        notes = dict.fromkeys(note for key, note in self.notes if matters(key))
        doubts = dict.fromkeys(doubt for key, doubt in self.doubts if matters(key))
        return [*notes, *map(warn, doubts)]
