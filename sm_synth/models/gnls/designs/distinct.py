"""Projecting the truth once for each distinct pair of a study's model and a baseline."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import InputError, place
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import TruthAt
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.projection.interface import FullModel, Projection
from sm_synth.numerics.projection.own_scale import OwnScale
from sm_synth.numerics.projection.population import DivergedError


class DistinctModels:
    """The distinct pairs of a model and a baseline, and how the studies' rows read from them.

    Attributes
    ----------
    models : list of StudyModel
    study : ndarray
        A study that has each pair.
    of_row : ndarray, (k, m)
        The pair of each row.
    kept : list of ndarray
        The coefficients of each pair that some study reports.
    sets : list of tuple of int
        The distinct sets of pairs that one study's regressions have.
    set_of : ndarray, (k,)
    """

    def __init__(self, problem: Problem, truth: Truth) -> None:
        self.truth = truth
        self.problem = problem
        seen = problem.reported.seen
        k = len(problem.studies)
        baseline = np.where(problem.reported.own_baseline, np.arange(k), k)
        pair = (baseline[:, None] * len(problem.models) + problem.reported.model)[seen]
        _, first, of_row = np.unique(pair, return_index=True, return_inverse=True)
        self.study = np.nonzero(seen)[0][first]
        self.models = [problem.models[j] for j in problem.reported.model[seen][first]]
        self.of_row, self._stacked = np.zeros((2, *seen.shape), dtype=np.intp)
        self.of_row[seen] = of_row
        width = problem.slot.max() + 1
        cells, self._stacked[seen] = np.unique(
            of_row * width + problem.slot[seen], return_inverse=True
        )
        sizes = np.bincount(cells // width)
        self.kept: list[Index] = np.split(cells % width, sizes.cumsum()[:-1])
        within = self._stacked - (sizes.cumsum() - sizes)[self.of_row]
        self._in_pair = _entries(sizes, self.of_row, within) * problem.reported.together

        fitted = problem.reported.regression >= 0
        sets = dict[tuple[int, ...], int]()
        by_study = np.where(fitted, self.of_row, -1).tolist()
        members = (tuple(sorted(set(pairs) - {-1})) for pairs in by_study)
        self.set_of = np.array([sets.setdefault(pairs, len(sets)) for pairs in members])
        self.sets = list(sets)
        for i in np.flatnonzero(problem.reported.several):
            pairs = np.array(self.sets[self.set_of[i]])
            within[i] += (pairs < self.of_row[i, :, None]) @ sizes[pairs]
        self._set_sizes = np.array([sizes[list(pairs)].sum() for pairs in sets])
        self._in_set = _entries(self._set_sizes, self.set_of[:, None], within * fitted)

    def spread(self, stacked: Array) -> Array:
        """Take values for the kept coefficients, end to end, to the studies' rows."""
        return stacked[self._stacked]

    def gather(self, values: Sequence[Array]) -> Array:
        """Take values for all the columns of each pair to the studies' rows."""
        return self.spread(np.concatenate([*map(np.ndarray.__getitem__, values, self.kept)]))

    def within(self, matrices: dict[int, Array]) -> Array:
        """Take some pairs' matrices to the pairs of rows in one regression, (k, m, m)."""
        parts = [
            matrices[j][kept[:, None], kept].ravel() if j in matrices else np.eye(len(kept)).ravel()
            for j, kept in enumerate(self.kept)
        ]
        return np.concatenate(parts)[self._in_pair] * self.problem.reported.together

    def across(self, matrices: dict[int, Array]) -> Array:
        """Take some sets' matrices to all the pairs of a study's rows, (k, m, m)."""
        parts = [
            (matrices[j] if j in matrices else np.eye(size)).ravel()
            for j, size in enumerate(self._set_sizes)
        ]
        return np.concatenate(parts)[self._in_set]

    def betas(self, theta: Array) -> Array:
        """Return the truth's coefficients in each pair, from offsets and coefficients."""
        offsets = self.problem.offsets[self.study]
        shift = offsets @ theta[: offsets.shape[1]]
        return theta[offsets.shape[1] :] + shift[:, None] * self.truth.constant

    def design(self, jacobian: Array) -> Array:
        """Put the offsets' columns before a Jacobian in the coefficients, (k, m, q)."""
        in_baseline = jacobian @ self.truth.constant
        return np.concatenate(
            [in_baseline[:, :, None] * self.problem.offsets[:, None], jacobian], 2
        )

    def project(self, betas: Array, starts: Sequence[Array | None]) -> list[Projection]:
        """Project the truth on every pair's model. The `betas` differ in their intercepts alone."""
        problem = self.problem
        projected = []
        at = None
        eta = self.truth.glm.linear(betas[0])
        for model, study, beta, start in zip(self.models, self.study, betas, starts, strict=True):
            if at is None or (beta != at.full.beta).any():
                if at is not None:
                    at.full.release()
                full = FullModel(
                    self.truth.glm, beta, (eta, (beta - betas[0]) @ self.truth.constant)
                )
                at = TruthAt(self.truth, full, problem.projection == "probit")
            try:
                projection = DESIGNS[model.design].project(at, model, start)
            except DivergedError as error:
                where = place(
                    problem.studies[study], problem.names[model.index[error.column]], None
                )
                raise InputError(
                    f"{where}: its model has no finite fit to the full model's means on the "
                    "reference rows (separation)."
                ) from None
            per_sd = [(model.columns.index(j), j) for j in model.per_sd]
            if per_sd or model.quantiles:
                projection = OwnScale(projection, per_sd, model.quantiles)
            projected.append(projection)
        return projected


def _entries(sizes: Index, matrix: Index, position: Index) -> Index:
    """Index square matrices, flat and end to end, by each row's `matrix` and `position` in it."""
    start = (sizes**2).cumsum() - sizes**2
    return (start[matrix] + position * sizes[matrix])[:, :, None] + position[:, None, :]
