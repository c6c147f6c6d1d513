"""A model's inputs, kept so that it can be made again on some of the reference's rows."""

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
from sm_synth.models.gnls.inputs.bind import bind
from sm_synth.models.gnls.inputs.donors import DonorRows
from sm_synth.models.gnls.inputs.drawn_rows import draw_rows
from sm_synth.models.gnls.inputs.imputation import imputed
from sm_synth.models.gnls.inputs.reference import row_values, with_fillers
from sm_synth.models.gnls.inputs.resolved import Inputs, Resolved, resolve_inputs
from sm_synth.models.gnls.inputs.stacked import unstacked
from sm_synth.models.gnls.problem import Problem
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Mask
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
    """The resolved studies, and the rows to bind them to.

    Attributes
    ----------
    resolved : Resolved
    frames : list of DataFrame
        The reference, or its imputations. There are none for `moments`.
    moments : Moments or None
    by_row : dict
        Those of ``weights``, ``exposure``, ``offset`` and ``status`` that were given.
    impute : bool
    """

    resolved: Resolved
    frames: list[pd.DataFrame]
    moments: Moments | None
    by_row: dict[str, Any]
    impute: bool

    @classmethod
    def of(cls, text: str | None, formula: Formula, studies: Studies, given: Inputs) -> Recipe:
        """Read the files and resolve the studies, and copy what the caller may change."""
        source: Any = given.reference
        impute = choice("missing", given.missing, ("drop", "impute")) == "impute"
        several = isinstance(source, list | tuple)
        moments = source if isinstance(source, Moments) else None
        sources = source if several else [source] if moments is None else []
        frames = [read_rows(rows, "reference").copy(deep=_DEEP) for rows in sources]
        if several:
            _check_alike(frames)
        by_row = {name: value for name, value in given.by_row.items() if value is not None}
        for name, value in by_row.items():
            if frames and np.ndim(value):
                by_row[name] = row_values(name, value, frames[0], "reference").copy()
        parts, notes = unstacked(frames[0]) if len(frames) == 1 else ([], [])
        if parts:
            frames = [frames[0].iloc[rows] for rows in parts]
            by_row = {name: v[parts[0]] if np.ndim(v) else v for name, v in by_row.items()}
        if impute and len(frames) != 1:
            raise InputError("missing='impute' needs one frame of rows as the reference.")
        frame = frames[0] if moments is None else draw_rows(moments)
        donor = None
        if given.donor is not None:
            if moments is not None:
                raise InputError("donor= needs individual rows in reference, and not Moments.")
            donor = DonorRows.read(given.donor, by_row.get("weights"))
            if donor.weights is not None and find(by_row["weights"], list(frame.columns)) is None:
                del by_row["weights"]
        if impute:  # the rows with gaps will be used too
            frame = with_fillers(frame, _covariates(frame, formula, by_row))[0]
        resolved = resolve_inputs(text, formula, studies, given, frame, donor)
        resolved = replace(resolved, notes=[*notes, *resolved.notes])
        return cls(resolved, frames, moments, by_row, impute)

    def on(self, rows: Mask) -> Recipe:
        """Return the recipe for some of the reference's rows."""
        by_row = {name: v[rows] if np.ndim(v) else v for name, v in self.by_row.items()}
        return replace(self, by_row=by_row, frames=[frame[rows] for frame in self.frames])

    def _bind(self, frame: pd.DataFrame, formula: Formula | None = None) -> tuple[Problem, Mask]:
        return bind(self.resolved, frame, self.by_row, formula, self.moments, self.impute)

    def problem(self) -> tuple[Problem, Mask]:
        """Make the problem, on every imputation of the reference, and mark the rows it uses."""
        frames, notes = self._imputed() if self.impute else (self.frames, [])
        first, kept = self._bind(frames[0] if self.moments is None else draw_rows(self.moments))
        # Centres and knots are learned once, or the coefficients would differ in meaning.
        codes = {source.name: source.code for source in first.design.sources}
        frozen = self.resolved.formula.with_factors(lambda f: f._replace(code=codes[f.name]))
        others = []
        for number, frame in enumerate(frames[1:], 2):
            with quietly():
                other, rows = self._bind(frame, frozen)
            for what, differs in (
                ("the rows that are complete", (rows != kept).any()),
                ("the formula's columns or levels", other.design.names != first.design.names),
                ("the studies that can be used", other.studies != first.studies),
            ):
                if differs:
                    raise InputError(f"Imputed frame {number} differs from the first in {what}.")
            others.append(other)
        return replace(first, other_imputations=others).noting(notes), kept

    def _imputed(self) -> tuple[list[pd.DataFrame], list[Note]]:
        frame = self.frames[0]
        filled, gaps = with_fillers(frame, _covariates(frame, self.resolved.formula, self.by_row))
        with quietly():
            pilot, kept = self._bind(filled)
            frames = imputed(frame, kept, pilot.of_people)
        if len(frames) == 1:
            return frames, []
        counts = {v.name: gaps[v.name][kept].sum() for v in pilot.variables or () if v.name in gaps}
        filling = ", ".join(f"{name!r} in {counted(n, 'row')}" for name, n in counts.items() if n)
        outcome = "" if pilot.rows.outcome is None else " and the outcome"
        note = Note(
            f"Missing values are imputed, for {filling}. They are assumed to be missing at random, "
            f"and are drawn by predictive mean matching on the models' variables{outcome}, as "
            "linear terms.",
            code="imputed",
            in_methods=True,
        )
        return frames, [note]


def _covariates(frame: pd.DataFrame, formula: Formula, by_row: dict[str, Any]) -> list[str]:
    """List the columns that may be imputed."""
    never = variables_of(formula.outcome_only, list(frame.columns))
    never += [value for value in by_row.values() if isinstance(value, str)]
    return [name for name in frame.columns if isinstance(name, str) and not find(name, never)]


def _check_alike(frames: list[pd.DataFrame]) -> None:
    if len(frames) < 2 or len(frames[0]) < 2:
        raise InputError("A list as the reference holds imputed frames, two or more, each whole.")
    for number, frame in enumerate(frames[1:], 2):
        start = f"Imputed frame {number} and the first must have one shape, but"
        if len(frame) != len(frames[0]):
            raise InputError(f"{start} have {len(frame)} and {len(frames[0])} rows.")
        if odd := set(frame.columns) ^ set(frames[0].columns):
            raise InputError(f"{start} only one has the column {listing(sorted(map(str, odd)))}.")
