"""What the rest of GNLS may ask of the truth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sm_synth.models.gnls.problem import Individuals
from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import GLM

#: The links under which a study may model a binary outcome.
UNDER_BINARY = ("logit", "probit", "cloglog", "log", "identity")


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
    link : str
    rows : Individuals
    columns : ndarray, (q,)
    ones : int
        The rows' column that it takes for the constant.
    """

    #: Whether the outcome is a censored time, whose baseline is no coefficient.
    censored: ClassVar[bool]
    #: The design of a study that followed a cohort.
    usual_design: ClassVar[str]

    link: str
    rows: Individuals
    columns: Index
    ones: int = 0

    @classmethod
    def study_links(cls, link: str) -> tuple[str, ...]:
        """List the links that a study may have."""
        raise NotImplementedError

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
