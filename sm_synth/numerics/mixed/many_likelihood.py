"""ML and REML between-study covariances of several terms, for many outcomes at once.

This takes the steps of `likelihood` and `newton`, whose headers give the coordinates, on the
arrays of `many_blocks`. ``r`` of the ``q`` terms vary, and ``Omega = factor factor'`` with
``factor`` of shape (q, r, n). An outcome leaves the batch once it has converged.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.mixed.between import NEGLIGIBLE
from sm_synth.numerics.mixed.many_blocks import (
    Batch,
    BatchFit,
    diagonal,
    eigh,
    flip,
    gls_many,
    product,
    whitening,
)
from sm_synth.numerics.mixed.starts import is_swamped
from sm_synth.numerics.newton import ESCAPE_STEP, FLAT, LONGEST_STEP, STEP_LENGTHS

_MAXITER = 60
# Twice the fall that a full step promises. That step is still taken, and leaves about its square.
_GOAL = 1e-7
_SAME_OPTIMUM = 1e-4


@dataclass(frozen=True)
class _Objective:
    """The deviance of the terms `varies`, which are `apart` if they have no covariances."""

    varies: Index
    apart: bool
    reml: bool

    def fit(self, batch: Batch, factor: Array) -> BatchFit:
        return gls_many(batch, product(factor, flip(factor)))

    def axes(self, fit: BatchFit, factor: Array, k: Array) -> tuple[Array, Array]:
        """Return ``B``, (q, r, n), and the diagonal of ``S``, (r, n), for ``k`` studies."""
        information = fit.weight.sum(axis=2)[self.varies][:, self.varies] / k
        basis, r = np.zeros(factor.shape), len(self.varies)
        if self.apart:
            unit = diagonal(information) ** -0.5
            basis[self.varies, np.arange(r)] = unit
            return basis, np.abs(factor[self.varies, np.arange(r)]) / unit
        inverse = whitening(information)
        scaled = product(product(inverse, information), factor[self.varies])
        share, rotation = eigh(product(scaled, flip(scaled)))
        basis[self.varies] = product(flip(inverse), rotation[:, ::-1])
        return basis, np.sqrt(np.maximum(share[::-1], 0.0))

    @property
    def directions(self) -> tuple[Index, ...]:
        """The row and column of each entry of ``D``."""
        r = len(self.varies)
        return np.nonzero(np.eye(r) if self.apart else np.tri(r))

    def expand(self, fit: BatchFit, basis: Array, size: Array) -> tuple[Array, Array]:
        """Return the gradient, (d, n), and the Hessian, (d, d, n), in ``D``."""
        a, b = self.directions
        half = np.einsum("arn,abkn->rbkn", basis, fit.weight)
        G = np.einsum("rbkn,bsn->rskn", half, basis)
        F = np.einsum("rbkn,sbn->rskn", half, fit.root)
        u = np.einsum("arn,akn->rkn", basis, fit.scores)
        explained = u[:, None] * u
        if self.reml:
            explained += product(F, flip(F))
        score = (G - explained).sum(axis=2)

        def paired(left: Array, right: Array) -> Array:
            """``sum_i left_i' (E_ab + E_ba) right_i``, for each direction."""
            if self.apart:
                return 2 * np.einsum("arkn,askn->arsn", left, right)
            sums = np.einsum("arkn,bskn->abrsn", left, right)
            return sums[a, b] + sums[b, a]

        drift, rows = paired(u[:, None], F)[:, 0], paired(2 * explained - G, G)
        hessian = rows[:, a, b] + rows[:, b, a] - 2 * product(drift, flip(drift))
        if self.reml:
            leverage = paired(F, F)
            hessian -= np.einsum("irsn,jrsn->ijn", leverage, leverage)
        hessian *= size[b, None] * size[b]
        hessian += 2 * score[a[:, None], a] * (b[:, None] == b)[:, :, None]
        return 2 * size[b] * score[a, b], hessian

    def moved(self, basis: Array, size: Array, step: Array) -> Array:
        """Return the factor ``B (S + D)``."""
        inner = np.zeros((len(size), *size.shape))
        inner[self.directions] = step
        diagonal(inner)[:] += size
        return product(basis, inner)


def likelihood_many(batch: Batch, free: Mask, *, reml: bool) -> tuple[Array, Mask]:
    """Maximise each outcome's likelihood over positive semidefinite ``Omega``.

    Parameters
    ----------
    batch : Batch
    free : ndarray of bool, (q, q)
        The entries to estimate: some variances, alone or with all of their covariances.
    reml : bool

    Returns
    -------
    omega : ndarray, (q, q, n)
    settled : ndarray of bool, (n,)
        False where the search did not converge, or met a second maximum. Those outcomes need
        the longer search of `fit_likelihood`.
    """
    varies = np.flatnonzero(free.diagonal())
    objective = _Objective(varies, free.sum() == len(varies), reml)
    (q, _, n), r, k = batch.y.shape, len(varies), batch.seen.any(axis=0).sum(axis=0)
    fixed = gls_many(batch)
    basis, _ = objective.axes(fixed, np.zeros((q, r, n)), k)
    # Start above the optimum, at the spread of the studies' own estimates.
    resid = ((batch.y - fixed.params[:, None]) * batch.seen)[varies]
    spread = np.einsum("akn,bkn->abn", resid, resid) / k
    spread += 0.1 * product(basis, flip(basis))[varies][:, varies]
    if objective.apart:
        spread *= np.eye(r)[:, :, None]
    wide = np.zeros(basis.shape)
    wide[varies] = product(spread, flip(whitening(spread)))
    factor, value, settled = _descend(objective, batch, k, wide)

    wanted = _restarts_wanted(objective, batch, factor, k)
    if not reml:
        swamped = is_swamped(diagonal(fixed.weight).swapaxes(0, 1), batch.seen.swapaxes(0, 1))
        wanted = np.maximum(wanted, swamped[varies].any(axis=0))
    wanted *= settled
    rng = np.random.default_rng(0)  # the same starts for every outcome, whatever its company
    for attempt in range(wanted.max()):
        some = np.flatnonzero(wanted > attempt)
        noise = np.eye(r) if objective.apart else rng.normal(size=(r, r))
        sizes = 10 ** rng.uniform(-1.5, 0.5, size=(q, 1, 1))
        start = (
            sizes * product(wide[..., some], noise[:, :, None])
            if attempt
            else 0.1 * basis[..., some]
        )
        _, lower, converged = _descend(objective, batch.take(some), k[some], start, value[some])
        rival = some[converged & (np.abs(lower - value[some]) > _SAME_OPTIMUM)]
        settled[rival], wanted[rival] = False, 0

    omega = product(factor, flip(factor))
    visible = (
        diagonal(omega) * diagonal(objective.fit(batch, factor).weight).sum(axis=1) / k > NEGLIGIBLE
    )
    return omega * (visible[:, None] & visible), settled


def _restarts_wanted(objective: _Objective, batch: Batch, factor: Array, k: Array) -> Array:
    """Look again where rival optima occur: on the boundary, with few studies for each term."""
    seen = batch.seen[objective.varies]
    fewest = (seen[:, None] & seen).sum(axis=2).min(axis=(0, 1)) / len(seen)
    boundary = objective.axes(objective.fit(batch, factor), factor, k)[1].min(axis=0) < 0.3
    return np.select([fewest >= 12, ~boundary, fewest >= 3, fewest >= 2], [0, fewest < 3, 1, 3], 6)


def _descend(
    objective: _Objective, batch: Batch, k: Array, factor: Array, known: Array | None = None
) -> tuple[Array, Array, Mask]:
    """Return the factors at local minima, the deviances there, and which converged.

    A descent that is about to reach its `known` deviance again is given up.
    """
    fit = objective.fit(batch, factor)
    value = fit.deviance(objective.reml)
    factors, values, converged = factor.copy(), value.copy(), np.zeros(len(k), dtype=bool)
    active = np.arange(len(k))
    for _ in range(_MAXITER):
        basis, size = objective.axes(fit, factor, k)
        gradient, hessian = objective.expand(fit, basis, size)
        step, promise = _newton_step(gradient, hessian)
        factor = objective.moved(basis, size, step)
        factors[:, :, active], values[active] = factor, value - promise / 2
        converged[active] = promise < _GOAL
        going = promise >= _GOAL  # NaN leaves too, and has not converged
        if known is not None:
            going &= (promise > 0.02) | (np.abs(values - known)[active] > promise / 4)
        left = np.flatnonzero(going)
        if not len(left):
            break
        fall = 1e-4 * (gradient * step).sum(axis=0)
        if len(left) < len(active):
            batch = batch.take(left)
            active, k, value, fall, basis, size, step, factor = (
                array.take(left, axis=-1)
                for array in (active, k, value, fall, basis, size, step, factor)
            )
        fit = objective.fit(batch, factor)
        reached = fit.deviance(objective.reml)
        short = np.flatnonzero(~(reached < value + fall))
        for length in STEP_LENGTHS[1:20]:  # `halving`, for the outcomes that need it
            if not len(short):
                break
            trial = objective.moved(basis[..., short], size[:, short], length * step[:, short])
            again = objective.fit(batch.take(short), trial)
            factor[..., short], reached[short] = trial, again.deviance(objective.reml)
            for name, refitted in vars(again).items():
                getattr(fit, name)[..., short] = refitted
            short = short[~(reached[short] < (value + length * fall)[short])]
        value = reached
    return factors, values, converged


def _newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Return downhill steps, and twice the fall that the quadratic model promises."""
    root = whitening(hessian)
    white = np.einsum("abn,bn->an", root, gradient)
    step, promise = -np.einsum("ban,bn->an", root, white), (white**2).sum(axis=0)
    # Only where the Hessian is not plainly positive definite are its eigenvalues worth their cost.
    hard = np.flatnonzero(~(diagonal(root) < FLAT**-0.5).all(axis=0))
    if len(hard):
        curvature, axes = eigh(hessian[..., hard])
        slope = np.einsum("an,abn->bn", gradient[:, hard], axes)
        size = np.minimum(np.abs(slope) / np.maximum(np.abs(curvature), FLAT), LONGEST_STEP)
        saddle = curvature[0] < -FLAT
        promise[hard] = (np.abs(slope) * size).sum(axis=0) - saddle * curvature[0] * ESCAPE_STEP**2
        size[0] = np.maximum(size[0], saddle * ESCAPE_STEP)
        step[:, hard] = np.einsum("abn,bn->an", axes, np.where(slope > 0, -size, size))
    length = np.sqrt((step**2).sum(axis=0))
    return step * (LONGEST_STEP / np.maximum(length, LONGEST_STEP)), promise
