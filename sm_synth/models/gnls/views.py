"""Projecting the full model once for each distinct pair of a study's model and a baseline."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import InputError, place
from sm_synth.models.gnls.problem import COX, Problem, StudyModel
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.projection.case_control import CaseControlProjection, matched_on_controls
from sm_synth.numerics.projection.closed_form import ClosedFormProjection
from sm_synth.numerics.projection.cox import CoxProjection, EventProjection, FollowUp
from sm_synth.numerics.projection.glm import GLMProjection
from sm_synth.numerics.projection.interface import FullModel, Projection
from sm_synth.numerics.projection.own_scale import OwnScale
from sm_synth.numerics.projection.population import GLM, DivergedError


class Views:
    """The distinct pairs of a model and a baseline, and how the studies' rows read from them.

    Attributes
    ----------
    models : list of StudyModel
    study : ndarray
        A study that has each view.
    view : ndarray, (k, m)
    kept : list of ndarray
        The coefficients of each view that some study reports.
    sets : list of tuple of int
        The distinct sets of views that one study's regressions have.
    set_of : ndarray, (k,)
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, seen, k = problem, problem.seen, len(problem.studies)
        baseline = np.where(problem.own_baseline, np.arange(k), k)
        pair = (baseline[:, None] * len(problem.models) + problem.model)[seen]
        _, first, view = np.unique(pair, return_index=True, return_inverse=True)
        self.study = np.nonzero(seen)[0][first]
        self.models = [problem.models[j] for j in problem.model[seen][first]]
        self.view, self._stacked = np.zeros((2, *seen.shape), dtype=np.intp)
        self.view[seen], width = view, problem.slot.max() + 1
        cells, self._stacked[seen] = np.unique(
            view * width + problem.slot[seen], return_inverse=True
        )
        sizes = np.bincount(cells // width)
        self.kept: list[Index] = np.split(cells % width, sizes.cumsum()[:-1])
        within = self._stacked - (sizes.cumsum() - sizes)[self.view]
        self._in_view = _entries(sizes, self.view, within) * problem.together

        fitted, sets = problem.regression >= 0, dict[tuple[int, ...], int]()
        own = (tuple(sorted(set(v) - {-1})) for v in np.where(fitted, self.view, -1).tolist())
        self.set_of = np.array([sets.setdefault(views, len(sets)) for views in own])
        self.sets = list(sets)
        for i in np.flatnonzero(problem.several):
            views = np.array(self.sets[self.set_of[i]])
            within[i] += (views < self.view[i, :, None]) @ sizes[views]
        self._set_sizes = np.array([sizes[list(views)].sum() for views in sets])
        self._in_set = _entries(self._set_sizes, self.set_of[:, None], within * fitted)

    def spread(self, stacked: Array) -> Array:
        """Take values for the kept coefficients, end to end, to the studies' rows."""
        return stacked[self._stacked]

    def gather(self, values: Sequence[Array]) -> Array:
        """Take values for all the columns of each view to the studies' rows."""
        return self.spread(np.concatenate([*map(np.ndarray.__getitem__, values, self.kept)]))

    def within(self, matrices: dict[int, Array]) -> Array:
        """Take some views' matrices to the pairs of rows in one regression, (k, m, m)."""
        parts = [
            matrices[j][own[:, None], own].ravel() if j in matrices else np.eye(len(own)).ravel()
            for j, own in enumerate(self.kept)
        ]
        return np.concatenate(parts)[self._in_view] * self.problem.together

    def across(self, matrices: dict[int, Array]) -> Array:
        """Take some sets' matrices to all the pairs of a study's rows, (k, m, m)."""
        parts = [
            (matrices[j] if j in matrices else np.eye(size)).ravel()
            for j, size in enumerate(self._set_sizes)
        ]
        return np.concatenate(parts)[self._in_set]

    def betas(self, theta: Array) -> Array:
        """Return the full model's coefficients in each view, from offsets and coefficients."""
        offsets = self.problem.offsets[self.study]
        shift = offsets @ theta[: offsets.shape[1]]
        return theta[offsets.shape[1] :] + shift[:, None] * self.problem.constant

    def design(self, jacobian: Array) -> Array:
        """Put the offsets' columns before a Jacobian in the coefficients, (k, m, p)."""
        in_baseline = jacobian @ self.problem.constant
        return np.concatenate(
            [in_baseline[:, :, None] * self.problem.offsets[:, None], jacobian], 2
        )

    def project(self, betas: Array, starts: Sequence[Array | None]) -> list[Projection]:
        """Project the full model on every view, each at its own coefficients."""
        problem, found, projector = self.problem, [], None
        for model, study, beta, start in zip(self.models, self.study, betas, starts, strict=True):
            if projector is None or (beta != projector.beta).any():
                if projector is not None:
                    projector.full.release()
                projector = _Projector(problem, beta)
            try:
                own = projector.project(model, start)
            except DivergedError as error:
                where = place(
                    problem.studies[study], problem.names[model.index[error.column]], None
                )
                raise InputError(
                    f"{where}: its model has no finite fit to the full model's means on the "
                    "reference rows (separation)."
                ) from None
            per_sd = [(model.columns.index(j), j) for j in model.per_sd]
            found.append(
                OwnScale(own, per_sd, model.quantiles) if per_sd or model.quantiles else own
            )
        return found


def project_one(problem: Problem, model: StudyModel, beta: Array, start: Array) -> Projection:
    """Project the full model at `beta` on a model that no study need have."""
    return _Projector(problem, beta).project(model, start)


def _entries(sizes: Index, matrix: Index, position: Index) -> Index:
    """Index square matrices, flat and end to end, by each row's `matrix` and `position` in it."""
    start = (sizes**2).cumsum() - sizes**2
    return (start[matrix] + position * sizes[matrix])[:, :, None] + position[:, None, :]


class _Projector:
    """Chooses each model's kind of projection, and shares what they have in common at `beta`."""

    def __init__(self, problem: Problem, beta: Array) -> None:
        self.problem, self.beta, rows = problem, beta, problem.rows
        family = FAMILIES["log" if problem.link == COX else problem.link]
        self.full = FullModel(GLM(rows.populations[0], problem.full, family, rows.offset), beta)

    def project(self, model: StudyModel, start: Array | None) -> Projection:
        problem, full, events = self.problem, self.full, model.events or np.nan
        population = problem.rows.populations[model.population]
        if problem.link == COX:
            follow = FollowUp(population, problem.full, self.beta, events)
            if model.link == COX:
                return CoxProjection(follow, model.index, start)
            return EventProjection(follow, model.index, FAMILIES[model.link], start)
        if model.case_control:
            population = matched_on_controls(full, population)
            return CaseControlProjection(full, population, model.index, events, start)
        offset = problem.rows.offset if model.offset else None
        study = GLM(population, model.index, FAMILIES[model.link], offset)
        if problem.projection == "probit":
            return ClosedFormProjection(full, study)
        return GLMProjection(full, study, start, events)
