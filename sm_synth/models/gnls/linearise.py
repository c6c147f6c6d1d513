"""What every study would report at given parameters, and how that moves with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.errors import InputError, listing, place
from sm_synth.models.gnls.borrowed_covariances import borrow
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array, Index, Mask, estimable, transpose
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.projection import glm as projection
from sm_synth.numerics.projection.glm import DivergedError, ExactProjector, Projected, SampleError

_DEPENDENT = 1e-7


class Views:
    """The distinct pairs of a model and a baseline: each is projected once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        k = len(problem.studies)
        baseline = np.where(problem.own_baseline, np.arange(k), k)
        pair = (problem.model * (k + 1) + baseline[:, None])[problem.seen]
        _, first, view = np.unique(pair, return_index=True, return_inverse=True)
        self.study = np.nonzero(problem.seen)[0][first]
        self.models = [problem.models[j] for j in problem.model[problem.seen][first]]
        self.view: Index = np.zeros(problem.seen.shape, dtype=np.intp)
        self.view[problem.seen] = view
        sizes = np.array([len(model) for model in self.models])
        self._stacked = np.where(
            problem.seen, (np.cumsum(sizes) - sizes)[self.view] + problem.slot, 0
        )

    def gather(self, stacked: Array) -> Array:
        """Take values for every view's columns, end to end, to the studies' rows."""
        return stacked[self._stacked]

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


@dataclass(frozen=True)
class Linearised:
    """The model at `theta`: the baseline offsets, and then the coefficients."""

    views: Views
    theta: Array
    projected: list[Projected]
    reference_error: bool

    @classmethod
    def at(
        cls, views: Views, theta: Array, reference_error: bool, near: Linearised | None = None
    ) -> Linearised:
        """Project the full model on every view, starting from `near` if given."""
        problem, betas, projected = views.problem, views.betas(theta), []
        moves = betas if near is None else betas - views.betas(near.theta)
        c = projection.LOGIT_TO_PROBIT if problem.link == "logit" else 1.0
        exact = ExactProjector(problem.population, betas[0], many=not problem.own_baseline.any())
        for j, (model, beta) in enumerate(zip(views.models, betas, strict=True)):
            if problem.projection == "probit":
                projected.append(projection.project_by_probit(problem.population, model, beta, c))
                continue
            start = near.projected[j].coef + near.projected[j].jacobian @ moves[j] if near else None
            if (beta != exact.beta).any():
                exact = ExactProjector(problem.population, beta)
            try:
                projected.append(exact.project(model, start))
            except DivergedError as error:
                where = place(
                    problem.studies[views.study[j]], problem.names[model[error.column]], None
                )
                raise InputError(
                    f"{where}: its model has no finite fit to the full model's means on the "
                    "reference rows (separation)."
                ) from None
        return cls(views, theta, projected, reference_error)

    @cached_property
    def fitted(self) -> Array:
        """``g_i(beta)``, (k, m)."""
        return self.views.gather(np.concatenate([each.coef for each in self.projected]))

    @property
    def resid(self) -> Array:
        """Reported less fitted, (k, m), and 0 on padding."""
        return (self.views.problem.y - self.fitted) * self.views.problem.seen

    def _information(self, view: int) -> Array:
        population = self.views.problem.population
        return population.information(self.views.models[view], self.projected[view].coef)

    @cached_property
    def cov(self) -> Array:
        """The studies' covariances as reported or borrowed, (k, m, m)."""
        view = self.views.view[:, 0]
        return borrow(self.views.problem, view, lambda i: (self._information(view[i]), 1.0))

    def _overdispersion(self) -> Array:
        """Return what Poisson standard errors miss when a model omits something, (k, m, m).

        The same residuals ``m - h(Z g)`` that give the reference its error add to a study's,
        in proportion to the size that its standard errors imply.
        """
        model_based = [
            np.linalg.inv(self._information(j)).diagonal() for j in range(len(self.projected))
        ]
        size = self.cov.diagonal(axis1=1, axis2=2) / self.views.gather(np.concatenate(model_based))
        spread = np.sqrt(size)[:, :, None] * self.loading
        return spread @ transpose(spread)

    @cached_property
    def apart(self) -> Blocks:
        """The blocks for a step in `theta`, without the error of the reference sample."""
        views, problem, cov = self.views, self.views.problem, self.cov
        if problem.link == "log" and self.loading.size:
            cov = cov + self._overdispersion()
        jacobian = views.gather(np.concatenate([each.jacobian for each in self.projected]))
        return Blocks.padded(self.resid, views.design(jacobian), jacobian, cov, problem.seen)

    @cached_property
    def sample_error(self) -> SampleError:
        """The error of the reference sample; none unless it is asked for."""
        n = self.views.problem.reference_rows
        return SampleError(self.projected, n if self.reference_error else 0)

    @cached_property
    def loading(self) -> Array:
        """Each row's share in the error of the reference sample, (k, m, r)."""
        return self.views.gather(self.sample_error.root)

    @cached_property
    def blocks(self) -> Blocks:
        """The studies' blocks, with the reference sample's error as shared random effects."""
        return self.apart.sharing(self.loading)


def first_order_design(problem: Problem) -> Array:
    """Return the design, (rows, b + p), at slopes of zero, where every projection is OLS.

    Away from there, curvature alone can make a Jacobian regular. That is no ground on which
    to report a coefficient that no study informs.
    """
    views, population = Views(problem), problem.population
    size = np.sqrt(population.gram.diagonal())
    stacked = np.concatenate(
        [
            population.regress(model) * size[model, None] / size[population.full]
            for model in views.models
        ]
    )
    stacked[np.abs(stacked) < 1e-9] = 0.0
    return views.design(views.gather(stacked))[problem.seen]


def identified(problem: Problem) -> Mask:
    """Say which of the full model's coefficients the studies identify, (p,)."""
    return estimable(first_order_design(problem), _DEPENDENT)[problem.offsets.shape[1] :]


def check_identified(problem: Problem) -> None:
    """Refuse, by name, the coefficients that the studies do not identify."""
    known = identified(problem)
    if known.all():
        return
    advice = (
        "Add a study that reports it, put the outcome in reference, or take it out of the formula."
    )
    if (~known == problem.constant).all():
        advice = (
            "No study reports one. Put the outcome in reference, or give events and n with "
            "intercepts='study'."
        )
    names = np.array(problem.design.names)[~known]
    raise InputError(f"The studies do not identify the parameter {listing(names, None)}. {advice}")
