"""What a design must say: which regressions have it, what it needs of them, what they estimate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sm_synth.errors import place, refuse, studies_named
from sm_synth.evidence.links import Link
from sm_synth.evidence.sampling import Sampling
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.problem import StudyModel
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.projection.interface import FullModel, Projection
from sm_synth.text.cells import Objects


def who(table: Table, regressions: Mask) -> str:
    """Name the studies of some regressions."""
    return studies_named(dict.fromkeys(table.name[regressions]))


def each_named(table: Table, regressions: Mask, cause: str) -> Iterator[str]:
    """Give one fault for each of some regressions."""
    for name in table.name[regressions]:
        yield f"{place(name, None, None)}: {cause}"


@dataclass(frozen=True)
class Regressions:
    """The regressions of a table that are `chosen`, (k,), for having one design.

    Attributes
    ----------
    table : Table
    chosen, has_offset : ndarray of bool, (k,)
    link : ndarray of Link, (k,)
    reference_events : float
        The share of reference rows with an event under a Cox model, or NaN.
    """

    table: Table
    chosen: Mask
    link: Objects
    has_offset: Mask
    reference_events: float

    def check_events(self, among: Mask, most: float) -> None:
        """Refuse a regression with no events, or with a share of them that reaches `most`."""
        table = self.table
        wrong = (table.events == 0) | (table.events >= most * table.nobs)
        refuse(
            f"{place(table.name[i], None, None)}: it has {table.events[i]:g} events"
            + (f" in n = {table.nobs[i]:g} rows." if table.events[i] else ", so no ratio.")
            for i in np.flatnonzero(among & wrong)
        )


class TruthAt(NamedTuple):
    """The truth at some coefficients, and whether projections take the closed form."""

    truth: Truth
    full: FullModel
    closed_form: bool


class StudyDesign:
    """One way in which a study samples people and records their outcome."""

    sampling: ClassVar[Sampling]
    #: The links of the truths that it can observe.
    observes: ClassVar[tuple[Link, ...]]
    #: Whether its intercept, or its events and n, say what the baseline of its population is.
    shows_baseline: ClassVar[bool] = False
    #: Whether its model can be fitted to the reference's outcome as that stands.
    fits_reference: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name under which a `StudyModel` holds it, and is saved."""
        return self.sampling

    def faults(self, table: Table, chosen: Mask, links: Objects, link: Link) -> Iterator[str]:
        """Find the `chosen` regressions, with these `links`, that a truth under `link` refuses."""
        cause = f"a {self.sampling} study cannot join a {link.prose} regression."
        return each_named(table, chosen & (link not in self.observes), cause)

    def events(self, regressions: Regressions, notes: list[Note]) -> Array:
        """Return ``events / n``, (k,), where the projection needs it, and otherwise NaN."""
        raise NotImplementedError

    def as_study(self, target: StudyModel, models: Sequence[StudyModel]) -> StudyModel:
        """Complete the formula's model, so that it can be projected as the `models` are."""
        return target

    def project(self, at: TruthAt, model: StudyModel, start: Array | None) -> Projection:
        """Return what a study with this `model` would print."""
        raise NotImplementedError
