"""Everything that a GNLS fit needs, as plain data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.errors import InputError
from sm_synth.evidence.description import Description
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.sampling import Sampling
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.projection.sampling import RowsPerPerson
from sm_synth.terms.term import Key

EVENTS = "events / n"
#: The design of a cohort under a Cox truth. Any other design is named by its `Sampling`.
FOLLOW_UP = "follow-up"
PERCENTILES = np.array([5, 25, 75, 95])


@dataclass(frozen=True)
class StudyModel:
    """All that decides what a regression estimates.

    Attributes
    ----------
    columns : tuple of int
    link : Link
    population : int
    design : str
        The name of its way of observing the truth, in `sm_synth.models.gnls.designs`.
    events : float or None
        ``events / n``, where the projection needs it.
    offset : bool
        Whether the regression has the full model's.
    per_sd : tuple of int
        The columns whose coefficients were converted by the population's standard deviation.
    quantiles : tuple of (int, int)
        Each column that was cut at the population's quantiles, and into how many parts.
    """

    columns: tuple[int, ...]
    link: Link
    population: int = 0
    design: str = Sampling.COHORT
    events: float | None = None
    offset: bool = False
    per_sd: tuple[int, ...] = ()
    quantiles: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", Link(self.link))

    @cached_property
    def index(self) -> Index:
        """The columns, as an array."""
        return np.array(self.columns, dtype=np.intp)


@dataclass(frozen=True)
class Variable:
    """A variable that the formula or a study's model reads.

    Attributes
    ----------
    name : str
    column : int
        Its values, or the numbers of its levels.
    categorical : bool
    read_by : list of int
        The formula's columns that read it.
    levels : list of str, or None
        What those numbers stand for, if the variable is text.
    donated : bool
        Whether its values were drawn from a donor.
    boolean : bool
        Whether it holds True and False, which NumPy adds as conditions.
    """

    name: str
    column: int
    categorical: bool
    read_by: list[int]
    levels: list[str] | None
    donated: bool = False
    boolean: bool = False


@dataclass(frozen=True)
class Individuals:
    """All that is known row by row, and that ``remove_data`` drops.

    Attributes
    ----------
    populations : list of Population
        The first is the reference's own. They share their columns, (c, n), which are those of
        every model. Column 0 is the constant.
    offset : ndarray, (n,), or None
    per_person : ndarray, (n,), or None
        Where the rows were drawn from moments, how many stand for one person.
    outcome, status : ndarray, (n,), or None
        The status says which of a Cox model's times are those of events.
    copies : int
        So many rows in turn are one person, with different values from a donor.
    """

    populations: list[Population]
    offset: Array | None = None
    per_person: Array | None = None
    outcome: Array | None = None
    status: Array | None = None
    copies: int = 1

    @property
    def columns(self) -> Array:
        """The rows under every column, (c, n)."""
        return self.populations[0].columns

    @property
    def sample(self) -> RowsPerPerson:
        """How the rows stand for people."""
        return RowsPerPerson(self.per_person, self.copies)

    def donated(self, columns: Index) -> Mask:
        """Mark those of some `columns` that differ between a person's copies."""
        by_person = (self.columns[j].reshape(-1, self.copies) for j in columns)
        return np.array([np.ptp(values, axis=1).any() for values in by_person], dtype=bool)

    def of_people(self) -> Individuals:
        """Return the first copy of each person, in the reference's own population only."""
        if self.copies == 1:
            return self

        def first(values: Array | None) -> Any:
            return None if values is None else values[..., :: self.copies]

        everyone = self.populations[0]
        population = Population(first(self.columns), everyone.used, first(everyone.weights))
        return Individuals(
            [population], first(self.offset), None, first(self.outcome), first(self.status)
        )


@dataclass(frozen=True)
class Balance:
    """How the weights made the reference stand for each of ``k`` studies, in ``v`` variables.

    Attributes
    ----------
    variables : list of str
    reweighted : ndarray of bool, (k,)
        Whether a study has a population of its own.
    eligible, effective : ndarray, (k,)
    before, sd : ndarray, (v,)
        In the whole reference.
    printed, after : ndarray, (k, v)
        In the study, or NaN, and in the weighted reference.
    spread_before, spread_after : ndarray, (v, 4) and (k, v, 4)
        The `PERCENTILES` of a variable that has more than two values, or NaN.
    weights : ndarray, (k, 5)
        Those of the eligible rows' weights, which average 1, and the largest.
    statistics : list of (str, bool), or None
        The code that computes each variable, and whether its figures are medians. None in a
        result that was saved without them.
    """

    variables: list[str]
    reweighted: Mask
    eligible: Array
    effective: Array
    before: Array
    sd: Array
    printed: Array
    after: Array
    spread_before: Array
    spread_after: Array
    weights: Array
    statistics: list[tuple[str, bool]] | None = None

    def take(self, studies: Index | Mask) -> Balance:
        """Return the balance of some studies."""
        by_study = (
            "reweighted",
            "eligible",
            "effective",
            "printed",
            "after",
            "spread_after",
            "weights",
        )
        return replace(self, **{name: getattr(self, name)[studies] for name in by_study})


@dataclass(frozen=True)
class Reported:
    """What ``k`` studies printed, in blocks of at most ``m`` rows.

    Attributes
    ----------
    labels : list of list of str
        Each study's rows.
    model, column : ndarray, (k, m)
        The model that a row is a coefficient of, and its column; -1 on padding.
    regression : ndarray, (k, m)
        Which of its study's regressions a row is from; -1 on padding and on `EVENTS`, which has
        the model of the constant alone.
    y, critical : ndarray, (k, m)
        Where only NS is printed, NaN and the size that z stayed below. Elsewhere `critical` is NaN.
    cov : ndarray, (k, m, m)
        As printed: NaN where it must be borrowed, and 0 between regressions.
    nobs, events, mse, robust : ndarray, (k, m)
        Those of each row's regression.
    rounding : ndarray, (k, m)
        Half the last printed digit.
    unmeasured : ndarray, (k, m, w)
        The effect for one SD, in each row's regression, of the problem's `unmeasured` variables.
        That of a donated one is less, as far as the donors settle its confounding.
    own_baseline, few_events, incomplete, points : ndarray of bool, (k,)
        The last three mark the studies that are corrected for their small size, those that are
        projected without an adjuster, and the scores in points.
    """

    labels: list[list[str]]
    model: Index
    column: Index
    regression: Index
    y: Array
    critical: Array
    cov: Array
    nobs: Array
    events: Array
    mse: Array
    robust: Mask
    rounding: Array
    unmeasured: Array
    own_baseline: Mask
    few_events: Mask
    incomplete: Mask
    points: Mask

    @property
    def seen(self) -> Mask:
        """Which rows are real, (k, m)."""
        return self.model >= 0

    @cached_property
    def unprinted(self) -> Mask:
        """Which of them are printed only as NS, (k, m)."""
        return ~np.isnan(self.critical)

    @cached_property
    def centres(self) -> Array:
        """`y`, with the centre of its interval for each NS row. A fit adds a stand-in to that."""
        return np.where(self.unprinted, 0.0, self.y)

    def bounds(self, cov: Array) -> Array:
        """Return the size that each NS row stayed below, (k, m), for these printed covariances."""
        return self.critical * np.sqrt(cov.diagonal(axis1=1, axis2=2))

    @property
    def several(self) -> Mask:
        """Which studies have more than one regression, (k,)."""
        return self.regression.max(axis=1) > 0

    @cached_property
    def together(self) -> Mask:
        """Which pairs of rows are from one regression, (k, m, m)."""
        regression = self.regression[:, :, None]
        return (regression == self.regression[:, None, :]) & (regression >= 0)

    def take(self, studies: Index) -> Reported:
        """Return the rows of some studies."""
        arrays = {field.name: getattr(self, field.name)[studies] for field in fields(self)[1:]}
        return Reported([self.labels[i] for i in studies], **arrays)


@dataclass(frozen=True)
class Shown:
    """The studies' rows under the formula's names and reference levels, for tables and figures.

    Attributes
    ----------
    names, keys : list
        The coefficients that are shown, the formula's first.
    against : list of str
        The reference level of each that is not against the formula's, and otherwise empty.
    coefficient : ndarray, (k, m)
        Which of them each row stands for. Of several models, only the fullest that has a
        coefficient shows it, and the others have -1.
    weights : ndarray, (k, m, m)
        What takes a study's rows to them.
    """

    names: list[str]
    keys: list[Key]
    against: list[str]
    coefficient: Index
    weights: Array

    def convert(self, values: Array) -> Array:
        """Convert each study's rows, (k, m, ...), to the formula's reference levels."""
        return np.einsum("kab,kb...->ka...", self.weights, values)

    def touched(self, rows: Mask) -> Mask:
        """Mark the converted rows, (k, m), that some of the studies' `rows` enter."""
        return ((self.weights != 0) & rows[:, None, :]).any(axis=2)

    def variance(self, cov: Array) -> Array:
        """Return the variances of `convert`, (k, m), from the rows' covariances."""
        return (self.convert(cov) * self.weights).sum(axis=2)

    def take(self, studies: Index) -> Shown:
        """Return the rows of some studies."""
        return replace(self, coefficient=self.coefficient[studies], weights=self.weights[studies])


@dataclass(frozen=True)
class Problem:
    """What was observed, and the formula of ``p`` columns that is wanted. It never changes.

    Attributes
    ----------
    formula : str or None
    outcome, design : Design
    link : Link
    projection, intercepts : str
    by_row : dict
        For each of ``weights``, ``exposure``, ``offset`` and ``status`` that was given, its
        column's name, or None if it came as an array.
    individuals : Individuals or None
        None once they are removed.
    names : list of str, (c,)
    variables : list of Variable, or None
        None in a result that was saved without them.
    unmeasured : list of str, (w,)
        The variables that papers adjusted for and the reference lacks.
    reference_rows : int
    models : list of StudyModel
        The distinct ones. The first is `target`.
    studies : list of str, (k,)
    reported : Reported
    shown : Shown
    balance : Balance
    includes_reference : bool
        Whether the last study is the reference's own fit.
    residual_variance : float
        Of the formula on the reference's outcome, if it is Gaussian; otherwise NaN.
    notes : list of Note
    adaptive_only : list of (str, Note)
        What only the adaptive fit can take: why any other refuses it, and that fit's note.
    other_imputations : list of Problem
        Where the reference is imputed, the same problem on each of its other frames.
    stated_ratio : Measure or None
        The kind of ratio that the studies under `link` printed, if they name just one.
    with_stand_ins : Problem or None
        Where the formula has a level that no row has, the same problem with rows that stand in for
        it. That is the one to solve.
    """

    formula: str | None
    outcome: Design
    design: Design
    link: Link
    projection: str
    intercepts: str
    by_row: dict[str, str | None]
    individuals: Individuals | None
    names: list[str]
    variables: list[Variable] | None
    unmeasured: list[str]
    reference_rows: int
    models: list[StudyModel]
    studies: list[str]
    reported: Reported
    shown: Shown
    balance: Balance
    includes_reference: bool
    residual_variance: float
    notes: list[Note]
    adaptive_only: list[tuple[str, Note]]
    other_imputations: list[Problem]
    description: Description | None = None
    stated_ratio: Measure | None = None
    with_stand_ins: Problem | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", Link(self.link))

    @property
    def measure(self) -> Measure | None:
        """The ratio that a coefficient is the logarithm of, where that is known."""
        if not self.link.of_counts:
            return self.link.measure
        return Measure.RATE_RATIO if self.target.offset else self.stated_ratio

    @property
    def rows(self) -> Individuals:
        """The reference rows, ready to project on."""
        if self.individuals is None:
            raise InputError("This needs the reference rows, which remove_data() has dropped.")
        return self.individuals

    @property
    def of_people(self) -> Problem:
        """The problem with one row for each person, and only what was measured on them.

        It serves to read the reference's outcomes and weights, and not to project a study.
        """
        measured = self.variables and [each for each in self.variables if not each.donated]
        others = [each.of_people for each in self.other_imputations]
        rows = self.rows.of_people()
        return replace(self, individuals=rows, variables=measured, other_imputations=others)

    @property
    def donated_in_formula(self) -> list[str]:
        """The formula's variables that come from a donor."""
        return [each.name for each in self.variables or () if each.donated and each.read_by]

    @property
    def target(self) -> StudyModel:
        """The formula, as a model of the reference's own population."""
        return self.models[0]

    @property
    def full(self) -> Index:
        """The formula's columns, (p,)."""
        return self.target.index

    @property
    def constant(self) -> Mask:
        """Which of them is the intercept, (p,)."""
        return self.full == 0

    @property
    def imputations(self) -> list[Problem]:
        """The problem on each frame of the reference, which is one unless it is imputed."""
        return [self, *self.other_imputations]

    @property
    def papers(self) -> int:
        """The number of studies, less the reference's own fit."""
        return len(self.studies) - self.includes_reference

    @property
    def of_papers(self) -> Problem:
        """The problem without the reference's own fit."""
        return self.without(self.papers) if self.includes_reference else self

    @cached_property
    def slot(self) -> Index:
        """Each row's position among its model's columns, (k, m)."""
        positions = np.zeros((len(self.models), len(self.names)), dtype=np.intp)
        for row, model in zip(positions, self.models, strict=True):
            row[model.index] = np.arange(len(model.columns))
        return positions[self.reported.model, self.reported.column]

    @cached_property
    def offsets(self) -> Array:
        """Each study's baseline less the model's, in terms of ``b`` free offsets: (k, b).

        The model's baseline is the reference's, or else the mean of the studies' own.
        """
        free = np.flatnonzero(self.reported.own_baseline)
        offsets = (np.arange(len(self.studies))[:, None] == free).astype(float)
        return offsets if self.includes_reference else offsets[:, :-1] - offsets[:, -1:]

    def reporting(self, **changes: Any) -> Problem:
        """Return a copy with some fields of `reported` replaced."""
        return replace(self, reported=replace(self.reported, **changes))

    def noting(self, notes: Iterable[Note]) -> Problem:
        """Return a copy with more notes."""
        return replace(self, notes=[*self.notes, *notes])

    def for_adaptive_fit(self, refusal: str, note: Note) -> Problem:
        """Return a copy that any other fit refuses."""
        return replace(self, adaptive_only=[*self.adaptive_only, (refusal, note)])

    def without(self, study: int) -> Problem:
        """Leave one study out. The reference rows stay."""
        last = len(self.studies) - 1
        kept = np.delete(np.arange(last + 1), study)
        return replace(
            self,
            studies=[self.studies[i] for i in kept],
            reported=self.reported.take(kept),
            shown=self.shown.take(kept),
            balance=self.balance.take(kept),
            includes_reference=self.includes_reference and study != last,
            other_imputations=[],
            with_stand_ins=self.with_stand_ins and self.with_stand_ins.without(study),
        )
