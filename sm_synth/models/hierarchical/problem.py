"""The studies' summaries and the prior, and their standard units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.notes import Note
from sm_synth.numerics.bayes.hierarchy import Prior, Summaries
from sm_synth.numerics.bayes.spreads import conditioned, unlike_spreads
from sm_synth.numerics.bayes.study_slopes import SlopeCheck, check_slopes
from sm_synth.numerics.linalg import Array, Mask, outer


def _rounded(values: Array) -> Array:
    """Drop rounding error, so that rows, moments and any units give a seed the same draws."""
    return np.round(np.nan_to_num(values), 10)


@dataclass(frozen=True)
class StudyMoments:
    """``s`` studies of ``d`` variables, responses first. A variable that a study lacks is NaN."""

    outcome: Design
    design: Design
    studies: list[str]
    n: Array
    mean: Array
    scatter: Array
    notes: list[Note]

    @property
    def variables(self) -> list[str]:
        """The responses, and then the predictors."""
        return self.outcome.names + self.design.names[1:]


@dataclass(frozen=True)
class Problem(StudyMoments):
    """The inputs, and the hyperparameters that the user gave."""

    formula: str | None
    prior: dict[str, Any]

    @cached_property
    def centre(self) -> Array:
        """The mean of the studies' means, (d,)."""
        return np.nanmean(self.mean, axis=0)

    @cached_property
    def unit(self) -> Array:
        """The pooled standard deviations within studies, (d,)."""
        squares = np.nansum(self.scatter.diagonal(axis1=1, axis2=2), axis=0)
        return np.sqrt(squares / ((self.n - 1) @ ~np.isnan(self.mean)))

    @cached_property
    def _summaries(self) -> Summaries:
        n = self.n[:, None, None]
        mean = _rounded((self.mean - self.centre) / self.unit)
        scatter = n * _rounded(self.scatter / outer(self.unit) / n)
        return Summaries(self.n, mean, scatter, ~np.isnan(self.mean))

    @cached_property
    def slope_check(self) -> SlopeCheck:
        """What the studies' own slopes show, in standard units."""
        return check_slopes(self._summaries, len(self.outcome.columns))

    @cached_property
    def spreads(self) -> tuple[Mask, Mask]:
        """The predictors, (d,), whose variance differs between studies, and those of them at 0."""
        return unlike_spreads(self._summaries, len(self.outcome.columns))

    @property
    def conditioned_on(self) -> Mask:
        """The predictors, (d,), whose spread is left out of the likelihood.

        A `w` that was given cannot be misled. Where slopes differ, a small one is the safer error.
        """
        unlike, constant = self.spreads
        return constant if "w" in self.prior or self.slope_check.heterogeneous.any() else unlike

    def standard(self) -> tuple[Summaries, Prior]:
        """Return the data and the whole prior, about `centre` and in `unit`."""
        data = conditioned(self._summaries, self.conditioned_on)
        seen, mean = data.seen, data.mean
        square = outer(self.unit)

        # The means' spread between studies; one study alone borrows the others'.
        count = seen.sum(axis=0)
        d = len(self.unit)
        spread = (mean**2).sum(axis=0) / np.maximum(count - 1, 1)
        spread = np.where(count > 1, spread, spread.max() if count.max() > 1 else 1.0)
        spread = np.maximum(spread, 1 / self.n @ seen / count)
        given = dict(self.prior)
        if "m" in given:
            given["m"] = _rounded((given["m"] - self.centre) / self.unit)
        given |= {name: given[name] / square for name in "MGD" if name in given}
        g, a = given.get("g", 2.0), given.get("a", d + 1.0)
        weak = {"w": None, "m": np.zeros(d), "M": 100 * np.diag(1 + spread), "g": g, "a": a}
        weak |= {"G": g * np.diag(spread), "D": 2 * np.eye(d) / a, "relative": "D" not in given}
        return data, Prior(**(weak | given))

    def coefficients(self, standard: Array) -> Array:
        """Take intercepts and slopes, (..., l, 1 + r), to the units of the data, in place."""
        responses = standard.shape[-2]
        standard *= self.unit[:responses, None] / np.r_[1.0, self.unit[responses:]]
        standard[..., 0] += self.centre[:responses] - standard[..., 1:] @ self.centre[responses:]
        return standard
