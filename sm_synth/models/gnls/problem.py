"""Everything that a GNLS fit needs, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.errors import InputError
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.projection.glm import Population
from sm_synth.terms.labels import Key

EVENTS = "events / n"


@dataclass(frozen=True)
class Problem:
    """``k`` studies of at most ``m`` rows, and the ``p`` columns of the full model.

    Attributes
    ----------
    formula : str or None
    outcome, design : Design
    link, projection, intercepts : str
    columns : ndarray, (c, n), or None
        The reference rows under every column of any model; None once they are removed.
        Column 0 is the constant.
    names : list of str, (c,)
    reference_rows : int
    models : list of ndarray
        The columns of each distinct model. The first is the full model.
    studies : list of str, (k,)
    labels : list of list of str
        Each study's rows.
    model, column : ndarray, (k, m)
        The model that a row is a coefficient of, and its column; -1 on padding. The rows
        of a study have one model, except that `EVENTS` has that of the constant alone.
    shown_names, shown_keys : list
        The coefficients that summaries and figures show, the full model's first.
    shown, shown_weights : ndarray, (k, m) and (k, m, m)
        Which of them each row stands for, and what takes a study's rows to them.
    y : ndarray, (k, m)
    cov : ndarray, (k, m, m)
        NaN where it must be borrowed from the model's information.
    nobs, mse : ndarray, (k,)
    own_baseline : ndarray of bool, (k,)
    includes_reference : bool
        Whether the last study is the reference's own fit.
    residual_variance : float
        Of that fit in a Gaussian model; otherwise NaN.
    notes : list of str
    """

    formula: str | None
    outcome: Design
    design: Design
    link: str
    projection: str
    intercepts: str
    columns: Array | None
    names: list[str]
    reference_rows: int
    models: list[Index]
    studies: list[str]
    labels: list[list[str]]
    model: Index
    column: Index
    shown_names: list[str]
    shown_keys: list[Key]
    shown: Index
    shown_weights: Array
    y: Array
    cov: Array
    nobs: Array
    mse: Array
    own_baseline: Mask
    includes_reference: bool
    residual_variance: float
    notes: list[str]

    @cached_property
    def population(self) -> Population:
        """The reference rows, ready to project on."""
        if self.columns is None:
            raise InputError("This needs the reference rows, which remove_data() has dropped.")
        return Population.of(self.columns, self.models[0], FAMILIES[self.link])

    @property
    def seen(self) -> Mask:
        """Which rows are real, (k, m)."""
        return self.model >= 0

    @property
    def constant(self) -> Mask:
        """Which column of the full model is the intercept, (p,)."""
        return self.models[0] == 0

    @cached_property
    def slot(self) -> Index:
        """Each row's position among its model's columns, (k, m)."""
        positions = np.zeros((len(self.models), len(self.names)), dtype=np.intp)
        for row, model in zip(positions, self.models, strict=True):
            row[model] = np.arange(len(model))
        return positions[self.model, self.column]

    @cached_property
    def offsets(self) -> Array:
        """Each study's baseline less the model's, in terms of ``b`` free offsets: (k, b).

        The model's baseline is the reference's, or else the mean of the studies' own.
        """
        own = np.flatnonzero(self.own_baseline)
        offsets = (np.arange(len(self.studies))[:, None] == own).astype(float)
        return offsets if self.includes_reference else offsets[:, :-1] - offsets[:, -1:]

    def as_shown(self, values: Array) -> Array:
        """Convert each study's rows, (k, m, ...), to the full model's reference levels."""
        return np.einsum("kab,kb...->ka...", self.shown_weights, values)

    def shown_variance(self, cov: Array) -> Array:
        """Return the variances of `as_shown`, (k, m), from the rows' covariances."""
        return (self.as_shown(cov) * self.shown_weights).sum(axis=2)

    def without(self, study: int) -> Problem:
        """Leave one study out. The reference rows stay."""
        kept = np.arange(len(self.studies)) != study
        return replace(
            self,
            **{name: getattr(self, name)[kept] for name in _BY_STUDY},
            studies=[name for i, name in enumerate(self.studies) if kept[i]],
            labels=[labels for i, labels in enumerate(self.labels) if kept[i]],
            includes_reference=self.includes_reference and bool(kept[-1]),
        )


_BY_STUDY = ("model", "column", "shown", "shown_weights", "y", "cov", "nobs", "mse", "own_baseline")
