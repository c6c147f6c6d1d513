"""What every study would report at given parameters, and how that moves with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.models.gnls.designs.distinct import DistinctModels
from sm_synth.models.gnls.variances.sampling import Covariances
from sm_synth.models.gnls.variances.small_studies import small_sample_bias
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.mixed.censoring import Censored
from sm_synth.numerics.projection.interface import Projection

_BARELY = 0.005
# A row with so many times its variance adds nothing to QE, yet leaves every parameter identified.
_WEIGHTLESS = 1e10


@dataclass(frozen=True)
class Linearised:
    """The model at `theta`: the baseline offsets, and then the coefficients.

    `held` are covariances from nearby that still serve, and the `theta` that they were made at.
    """

    distinct: DistinctModels
    theta: Array
    projected: list[Projection]
    reference_error: bool
    held: tuple[Covariances, Array] | None = None

    @classmethod
    def at(
        cls,
        distinct: DistinctModels,
        theta: Array,
        reference_error: bool,
        near: Linearised | None = None,
    ) -> Linearised:
        """Project the full model on every model, starting from `near` if given."""
        betas = distinct.betas(theta)
        starts: list[Array | None] = [None] * len(betas)
        if near is not None:
            moves = zip(near.projected, betas - distinct.betas(near.theta), strict=True)
            starts = [each.coef + each.jacobian @ move for each, move in moves]
        held = near._serving(theta) if near is not None and reference_error else None
        return cls(distinct, theta, distinct.project(betas, starts), reference_error, held)

    def _serving(self, theta: Array) -> tuple[Covariances, Array] | None:
        """Return these covariances if the rows are many, and the linear predictor barely moves."""
        problem = self.distinct.problem
        made_at = self.held[1] if self.held else self.theta
        population = problem.rows.populations[0]
        if not population.large or problem.link == Link.IDENTITY:
            return None
        moves = self.distinct.betas(theta - made_at) @ population.triangle[:, problem.full].T
        near = (moves**2).sum(axis=1).max() < _BARELY**2 * population.size
        return (self.covariances, made_at) if near else None

    @cached_property
    def fitted(self) -> Array:
        """``g_i(beta)``, (k, m)."""
        return self.distinct.gather([each.coef for each in self.projected])

    @cached_property
    def bias(self) -> Array | float:
        """What small studies would report beyond that. Like the weights, it is fixed in a step."""
        if not (self.reference_error and self.distinct.problem.reported.few_events.any()):
            return 0.0
        return small_sample_bias(self.distinct, self.projected)

    def resid_beside(self, bias: Array | float) -> Array:
        """Return what is reported, less `fitted` and `bias`: (k, m), and 0 on padding.

        An NS row counts as the centre of its interval, which `censored` completes.
        """
        reported = self.distinct.problem.reported
        return (reported.centres - self.fitted - bias) * reported.seen

    @property
    def resid(self) -> Array:
        """Reported less expected."""
        return self.resid_beside(self.bias)

    @cached_property
    def covariances(self) -> Covariances:
        """The errors of the studies and of the reference."""
        if self.held is not None:
            return self.held[0]
        return Covariances(self.distinct, self.projected, self.reference_error)

    @cached_property
    def apart(self) -> Blocks:
        """The blocks for a step in `theta`, without the error of the reference sample."""
        distinct = self.distinct
        cov = self.covariances.joint
        jacobian = distinct.gather([each.jacobian for each in self.projected])
        return Blocks.padded(
            self.resid, distinct.design(jacobian), jacobian, cov, distinct.problem.reported.seen
        )

    @cached_property
    def tested(self) -> Blocks:
        """The same blocks, with the covariances that QE takes, and no weight on an NS row."""
        apart = self.apart
        V = self.covariances.for_tests
        unprinted = self.distinct.problem.reported.unprinted
        V = V * (1 + _WEIGHTLESS * unprinted[:, :, None] * np.eye(V.shape[1]))
        return Blocks.padded(apart.y, apart.W, apart.Z, V, apart.seen)

    @cached_property
    def loading(self) -> Array:
        """Each row's share in the error of the reference sample, (k, m, r)."""
        return self.distinct.spread(self.covariances.errors.root)

    @cached_property
    def blocks(self) -> Blocks:
        """The studies' blocks, with the reference sample's error as shared random effects."""
        return self.apart.sharing(self.loading)

    @property
    def censored(self) -> Censored | None:
        """Those blocks with the bounds of their NS rows, if they have any."""
        reported = self.distinct.problem.reported
        if not (rows := reported.unprinted).any():
            return None
        return Censored(self.blocks, rows, reported.bounds(self.covariances.printed)[rows])
