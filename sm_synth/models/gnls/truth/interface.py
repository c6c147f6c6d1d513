"""What the rest of GNLS may ask of the truth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.problem import Individuals
from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import GLM
from sm_synth.numerics.survival import Baseline


class Derivatives(NamedTuple):
    """The score, (q,), the information, (q, q), and the size of each row's first scores.

    The last is None where the information is the score's variance, as for a binary outcome.
    """

    score: Array
    information: Array
    by_row: Array | None


@dataclass(frozen=True)
class Truth:
    """A linear predictor in ``q`` of the reference rows' columns.

    Attributes
    ----------
    link : Link
    rows : Individuals
    columns : ndarray, (q,)
    ones : int
        The rows' column that it takes for the constant.
    """

    #: Whether the outcome is a censored time, whose baseline is no coefficient.
    censored: ClassVar[bool]
    #: The design of a study that followed a cohort.
    usual_design: ClassVar[str]

    link: Link
    rows: Individuals
    columns: Index
    ones: int = 0

    @classmethod
    def mean_link(cls, link: str) -> str:
        """Name the link between the linear predictor and what ``predict`` gives."""
        raise NotImplementedError

    @classmethod
    def invalid_outcomes(cls, link: str, outcome: Array) -> tuple[Mask, str]:
        """Mark the finite values that the outcome cannot take, and say what it must be."""
        raise NotImplementedError

    @property
    def family(self) -> Family:
        """The family of `mean_link`."""
        return FAMILIES[self.mean_link(self.link)]

    @property
    def constant(self) -> Mask:
        """Which column is the intercept, (q,)."""
        return self.columns == self.ones

    @property
    def glm(self) -> GLM:
        """The linear predictor on the reference's own population."""
        return GLM(self.rows.populations[0], self.columns, self.family, self.rows.offset)

    @property
    def uncensored_outcome(self) -> Array | None:
        """The outcome that predictions are the means of, (n,), if the reference has it."""
        raise NotImplementedError

    @property
    def events(self) -> Array | None:
        """Which of the reference's rows had an event, (n,), if the outcome is one."""
        raise NotImplementedError

    def counts(self) -> dict[str, int]:
        """Count the rows of each sort that a fit to the reference needs some of."""
        counts = {"rows": self.rows.populations[0].size}
        if self.events is not None:
            counts["events"] = int(self.events.sum())
        return counts

    def spanned(self, columns: Index) -> Index:
        """Return a model's `columns`, after the constant if a baseline stands for that."""
        return columns

    def intercept_column(self) -> Array:
        """Return the column of an intercept, (1, n), or (0, n) if the truth can have none."""
        raise NotImplementedError

    def gram(self, own_fit: Array | None) -> Array:
        """Return the products of the `spanned` columns, in which slopes are centred."""
        columns = self.spanned(self.columns)
        return self.rows.populations[0].gram(columns, columns)

    def baseline_hazard(self, theta: Array) -> Baseline | None:
        """Return Breslow's baseline at `theta`, or None if the reference has no times."""
        return None

    def fit(self, outcome: Array, people: int) -> tuple[Array, Array, float]:
        """Fit the reference's outcome: coefficients, covariance, and any residual variance."""
        raise NotImplementedError

    def derivatives(self, theta: Array, linear: int) -> Derivatives:
        """Differentiate the reference's log-likelihood at `theta`, for a scale of 1."""
        raise NotImplementedError

    def on_own_rows(self, theta: Array, model: Index, start: Array | None) -> Projection | None:
        """Project on `model` as the reference was followed, where that is not as a study is."""
        return None

    def on_more_columns(self, stacked: Array, kept: Index) -> Truth:
        """Return the truth in the columns `kept` and those that `stacked` adds to the rows'."""
        added = np.arange(len(self.rows.columns), len(stacked))
        populations = [replace(each, columns=stacked) for each in self.rows.populations]
        rows = replace(self.rows, populations=populations)
        return replace(self, rows=rows, columns=np.append(kept, added))
