"""What the user's rows show of their variables, for reading terms."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import levels_in, variables_of
from sm_synth.design.rows import CODED_ONE, Rows
from sm_synth.errors import InputError
from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.levels import level_name, level_order
from sm_synth.terms.spelling import find
from sm_synth.terms.variables import FEW_NUMBERS, Scale

_MOST_LEVELS = 200


class ObservedRows:
    """A frame as `sm_synth.terms.variables.ReferenceRows`. Each answer is worked out once.

    No group of people is defined by one of the `outcomes`.
    """

    def __init__(
        self, frame: pd.DataFrame, formula: Formula | None = None, outcomes: Collection[str] = ()
    ) -> None:
        self._frame = frame
        self._formula = formula or Formula((), ())
        self._outcomes = outcomes
        self.header = [name for name in frame.columns if isinstance(name, str)]
        self._scales: dict[str, Scale] = {}
        self._values: dict[ModelFactor, list[str] | None] = {}
        self._people: dict[str, Mask] = {}

    @cached_property
    def columns(self) -> list[str]:
        """The columns that can define a group of people."""
        twice = set(self._frame.columns[self._frame.columns.duplicated()])
        return [n for n in self.header if n not in twice and find(n, self._outcomes) is None]

    def scale(self, variable: str) -> Scale:
        """Say what a column, or an expression in the columns, holds."""
        if variable not in self._scales:
            try:
                self._scales[variable] = self._scale(self._column(variable), variable)
            except InputError:  # whatever needs it says why
                self._scales[variable] = Scale(None, numeric=True)
            except TypeError:  # its cells are lists, or the like
                self._scales[variable] = Scale(None, numeric=False)
        return self._scales[variable]

    def _column(self, variable: str) -> pd.Series[Any]:
        if variable in self.columns:
            return self._frame[variable]
        code = syntax.code_for(variable)
        values = Rows(self._frame, syntax.variables(code), None, "reference").each(code, code)
        return pd.Series(
            values if np.ndim(values) == 1 else [], dtype=getattr(values, "dtype", None)
        )

    def _scale(self, column: pd.Series[Any], name: str) -> Scale:
        if isinstance(column.dtype, pd.CategoricalDtype):
            values = list(column.cat.categories)
            numeric = False
        else:
            distinct = pd.Series(column.dropna().unique()).infer_objects()
            values = list(distinct[: _MOST_LEVELS + 1])
            numeric = distinct.dtype.kind in "bifu"
        span = (distinct.min(), distinct.max()) if numeric else (np.nan, np.nan)
        if len(values) > (FEW_NUMBERS if numeric else _MOST_LEVELS):
            return Scale(None, numeric, span=span)
        levels = [*dict.fromkeys(map(level_name, values))]
        ordered = getattr(column.dtype, "ordered", False)
        return Scale(
            levels if ordered else sorted(levels, key=level_order),
            numeric,
            ordered,
            coded=pd.Index(values).dtype.kind in "bifu",
            span=span,
            one=self._frame.attrs.get(CODED_ONE, {}).get(name),
        )

    def values(self, factor: ModelFactor) -> list[str] | None:
        """List a factor's distinct values, or return None if it cannot be computed."""
        if factor not in self._values:
            self._values[factor] = levels_in(factor, self._formula, self._frame)
        return self._values[factor]

    @cached_property
    def _complete(self) -> pd.DataFrame:
        """The rows that have the formula's variables. A level of the others is never used."""
        frame = self._frame
        sides = (self._formula, self._formula.outcome_only)
        needed = [name for side in sides for name in variables_of(side, self.header)]
        known = frame.loc[:, [find(name, needed) is not None for name in frame.columns]].notna()
        complete = known.loc[:, known.any()].all(axis=1).to_numpy()
        return frame[complete] if 0 < complete.mean() < 1 else frame

    def people(self, condition: str) -> Mask:
        """Mark the rows that meet a condition, among those that have its variables."""
        if condition not in self._people:
            rows = Rows(self._complete, syntax.variables(condition), None, "reference")
            people = np.zeros(len(self._complete), dtype=bool)
            people[rows.complete] = rows.each(condition, condition)
            self._people[condition] = people
        return self._people[condition]
