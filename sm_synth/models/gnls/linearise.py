"""What every study would report at given parameters, and how that moves with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.errors import InputError, listing
from sm_synth.models.gnls.covariances import Covariances
from sm_synth.models.gnls.problem import COX, Problem
from sm_synth.models.gnls.small_studies import small_sample_bias
from sm_synth.models.gnls.views import Views
from sm_synth.numerics.linalg import Array, Mask, estimable
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.projection.interface import Projection

_DEPENDENT = 1e-7
_BARELY = 0.005


@dataclass(frozen=True)
class Linearised:
    """The model at `theta`: the baseline offsets, and then the coefficients.

    `held` are covariances from nearby that still serve, and the `theta` that they were made at.
    """

    views: Views
    theta: Array
    projected: list[Projection]
    reference_error: bool
    held: tuple[Covariances, Array] | None = None

    @classmethod
    def at(
        cls, views: Views, theta: Array, reference_error: bool, near: Linearised | None = None
    ) -> Linearised:
        """Project the full model on every view, starting from `near` if given."""
        betas = views.betas(theta)
        starts: list[Array | None] = [None] * len(betas)
        if near is not None:
            moves = zip(near.projected, betas - views.betas(near.theta), strict=True)
            starts = [each.coef + each.jacobian @ move for each, move in moves]
        held = near._serving(theta) if near is not None and reference_error else None
        return cls(views, theta, views.project(betas, starts), reference_error, held)

    def _serving(self, theta: Array) -> tuple[Covariances, Array] | None:
        """Return these covariances if the rows are many, and the linear predictor barely moves."""
        problem, made_at = self.views.problem, self.held[1] if self.held else self.theta
        population = problem.rows.populations[0]
        if not population.large or problem.link == "identity":
            return None
        moves = self.views.betas(theta - made_at) @ population.triangle[:, problem.full].T
        near = (moves**2).sum(axis=1).max() < _BARELY**2 * population.size
        return (self.covariances, made_at) if near else None

    @cached_property
    def fitted(self) -> Array:
        """``g_i(beta)``, (k, m)."""
        return self.views.gather([each.coef for each in self.projected])

    @cached_property
    def bias(self) -> Array | float:
        """What small studies would report beyond that. Like the weights, it is fixed in a step."""
        if not (self.reference_error and self.views.problem.few_events.any()):
            return 0.0
        return small_sample_bias(self.views, self.projected)

    def resid_beside(self, bias: Array | float) -> Array:
        """Return what is reported, less `fitted` and `bias`: (k, m), and 0 on padding."""
        return (self.views.problem.y - self.fitted - bias) * self.views.problem.seen

    @property
    def resid(self) -> Array:
        """Reported less expected."""
        return self.resid_beside(self.bias)

    @cached_property
    def covariances(self) -> Covariances:
        """The errors of the studies and of the reference."""
        if self.held is not None:
            return self.held[0]
        return Covariances(self.views, self.projected, self.reference_error)

    @cached_property
    def apart(self) -> Blocks:
        """The blocks for a step in `theta`, without the error of the reference sample."""
        views, cov = self.views, self.covariances.joint
        jacobian = views.gather([each.jacobian for each in self.projected])
        return Blocks.padded(self.resid, views.design(jacobian), jacobian, cov, views.problem.seen)

    @cached_property
    def tested(self) -> Blocks:
        """The same blocks, with the covariances that QE takes."""
        own = self.apart
        return Blocks.padded(own.y, own.W, own.Z, self.covariances.for_tests, own.seen)

    @cached_property
    def loading(self) -> Array:
        """Each row's share in the error of the reference sample, (k, m, r)."""
        return self.views.spread(self.covariances.errors.root)

    @cached_property
    def blocks(self) -> Blocks:
        """The studies' blocks, with the reference sample's error as shared random effects."""
        return self.apart.sharing(self.loading)


def first_order_design(problem: Problem) -> Array:
    """Return the design, (rows, b + p), at slopes of zero, where every projection is OLS.

    Away from there, curvature alone can make a Jacobian regular. That is no ground on which
    to report a coefficient that no study informs.
    """
    views, populations, found = Views(problem), problem.rows.populations, []
    ours = np.linalg.norm(populations[0].triangle[:, problem.full], axis=0)
    for model in views.models:
        population, cox = populations[model.population], model.link == COX
        coef = population.regress(np.r_[0, model.index] if cox else model.index, problem.full)
        size = np.linalg.norm(population.triangle[:, model.index], axis=0)
        coef = coef[int(cox) :] * size[:, None] / ours
        found.append(np.where(np.abs(coef) < 1e-9, 0.0, coef))
    return views.design(views.gather(found))[problem.seen]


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
            "No cohort reports one. Put the outcome in reference, or give a cohort's events and n "
            "with intercepts='study'."
        )
    names = np.array(problem.design.names)[~known]
    raise InputError(f"The studies do not identify the parameter {listing(names, None)}. {advice}")
