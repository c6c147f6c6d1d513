"""A model's arguments, kept so that it can be made again on some of the reference's rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import variables_of
from sm_synth.errors import InputError, choice, counted, listing
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.studies import Studies
from sm_synth.models.gnls.inputs.imputation import imputed
from sm_synth.models.gnls.inputs.prepare import Inputs, prepare
from sm_synth.models.gnls.inputs.reference import row_values, with_fillers
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Mask
from sm_synth.readers.characteristics import read_characteristics
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find

# From pandas 3 on, a shallow copy is safe from the caller's later edits.
_DEEP = int(pd.__version__.partition(".")[0]) < 3


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings that the whole model gives too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Recipe:
    """The arguments, with every file read. `frames` are the reference's, or none for `Moments`."""

    text: str | None
    formula: Formula
    studies: Studies
    given: Inputs
    frames: list[pd.DataFrame]

    @classmethod
    def of(cls, text: str | None, formula: Formula, studies: Studies, given: Inputs) -> Recipe:
        """Read the files, and copy what the caller may change."""
        source, missing = given.reference, choice("missing", given.missing, ("drop", "impute"))
        several = isinstance(source, list | tuple)
        if missing == "impute" and (several or isinstance(source, Moments)):
            raise InputError("missing='impute' needs one frame of rows as the reference.")
        sources: Any = source if several else [] if isinstance(source, Moments) else [source]
        frames = [read_rows(own, "reference").copy(deep=_DEEP) for own in sources]
        if several:
            _check_alike(frames)
        sheet = (
            None if given.characteristics is None else read_characteristics(given.characteristics)
        )
        given = replace(
            given, reference=None if frames else source, characteristics=sheet, missing=missing
        )
        by_row = {
            name: row_values(name, value, frames[0], "reference").copy()
            if frames and np.ndim(value)
            else value
            for name, value in given.by_row.items()
        }
        return cls(text, formula, studies, replace(given, by_row=by_row), frames)

    def on(self, rows: Mask) -> Recipe:
        """Return the recipe for some of the reference's rows."""
        by_row = {name: v[rows] if np.ndim(v) else v for name, v in self.given.by_row.items()}
        frames = [frame[rows] for frame in self.frames]
        return replace(self, given=replace(self.given, by_row=by_row), frames=frames)

    def _prepare(self, frame: pd.DataFrame | None, formula: Formula) -> tuple[Problem, Mask]:
        given = self.given if frame is None else replace(self.given, reference=frame)
        return prepare(self.text, formula, self.studies, given)

    def problem(self) -> tuple[Problem, Mask]:
        """Make the problem, on every imputation of the reference, and mark the rows it uses."""
        frames, notes = self._imputed() if self.given.missing == "impute" else (self.frames, [])
        first, kept = self._prepare(frames[0] if frames else None, self.formula)
        # Centres and knots are learned once, or the coefficients would differ in meaning.
        codes = {source.name: source.code for source in first.design.sources}
        frozen, others = self.formula.with_factors(lambda f: f._replace(code=codes[f.name])), []
        for number, frame in enumerate(frames[1:], 2):
            with quietly():
                other, rows = self._prepare(frame, frozen)
            for what, differs in (
                ("the rows that are complete", (rows != kept).any()),
                ("the formula's columns or levels", other.design.names != first.design.names),
                ("the studies that can be used", other.studies != first.studies),
            ):
                if differs:
                    raise InputError(f"Imputed frame {number} differs from the first in {what}.")
            others.append(other)
        return replace(first, other_imputations=others).noting(notes), kept

    def _imputed(self) -> tuple[list[pd.DataFrame], list[str]]:
        frame, header = self.frames[0], list(self.frames[0].columns)
        never = variables_of(self.formula.outcome_only, header)
        never += [value for value in self.given.by_row.values() if isinstance(value, str)]
        filled, gaps = with_fillers(
            frame, [n for n in header if isinstance(n, str) and not find(n, never)]
        )
        with quietly():
            pilot, kept = self._prepare(filled, self.formula)
            frames = imputed(frame, kept, pilot)
        if len(frames) == 1:
            return frames, []
        counts = {v.name: gaps[v.name][kept].sum() for v in pilot.variables or () if v.name in gaps}
        filling = ", ".join(f"{name!r} in {counted(n, 'row')}" for name, n in counts.items() if n)
        outcome = " and the outcome" * (pilot.rows.outcome is not None)
        return frames, [
            f"Missing values are imputed, for {filling}. They are assumed to be missing at random, "
            f"and are drawn by predictive mean matching on the models' variables{outcome}, as "
            "linear terms."
        ]


def _check_alike(frames: list[pd.DataFrame]) -> None:
    if len(frames) < 2 or len(frames[0]) < 2:
        raise InputError("A list as the reference holds imputed frames, two or more, each whole.")
    for number, frame in enumerate(frames[1:], 2):
        start = f"Imputed frame {number} and the first must have one shape, but"
        if len(frame) != len(frames[0]):
            raise InputError(f"{start} have {len(frame)} and {len(frames[0])} rows.")
        if odd := set(frame.columns) ^ set(frames[0].columns):
            raise InputError(f"{start} only one has the column {listing(sorted(map(str, odd)))}.")
