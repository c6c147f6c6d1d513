"""Nested blocks against one dense matrix of all the rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.likelihood import Penalty
from sm_synth.numerics.mixed.nested_likelihood import NestedDeviance, gls_at, level_effects
from sm_synth.numerics.mixed.nesting import Nesting
from sm_synth.numerics.mixed.robust import CR2
from tests.numerics.test_engine import problem

OMEGAS = [[[0.5, 0.2], [0.2, 0.3]], [[1.0, -1.0], [-1.0, 1.0]], [[0.2, 0.0], [0.0, 0.7]]]


def nested(shared=2):
    """Draw 30 blocks in 12 studies in 5 groups, in no order."""
    rng, blocks = np.random.default_rng(1), problem(k=30, q=2)
    study = rng.permutation(np.r_[np.arange(12), rng.integers(12, size=18)])
    loading = rng.normal(size=(30, 4, shared)) * blocks.seen[:, :, None]
    return replace(blocks, nesting=Nesting(np.array([study % 5, study, np.arange(30)]), loading))


def dense(blocks):
    seen, units = blocks.seen, blocks.nesting.units[:, np.nonzero(blocks.seen)[0]]
    together, Z, L = units[:, :, None] == units[:, None, :], blocks.Z[seen], blocks.nesting.loading
    total = linalg.block_diag(
        *(V[np.ix_(kept, kept)] for V, kept in zip(blocks.V, seen, strict=True))
    )
    total += together[1] * (L[seen] @ L[seen].T) + (together * (Z @ OMEGAS @ Z.T)).sum(axis=0)
    return blocks.y[seen], blocks.W[seen], Z, total, units


@pytest.mark.parametrize("shared", [0, 2])
def test_the_fit_its_effects_and_cr2_equal_the_dense_ones(shared):
    blocks, omega = nested(shared), linalg.block_diag(*OMEGAS)
    fit, (y, W, Z, total, units) = gls_at(blocks, omega), dense(blocks)
    whole = gls(Blocks(y[None], W[None], Z[None], total[None], np.ones((1, len(y)), dtype=bool)))
    assert_allclose(fit.params, whole.params)
    assert_allclose(fit.cov, whole.cov)
    for reml in (False, True):
        assert_allclose(fit.deviance(reml), whole.deviance(reml))

    weighted = Z * np.linalg.solve(total, y - W @ fit.params)[:, None]
    wanted = (blocks.nesting.units[:, :, None] == units[:, None, :]) @ weighted @ OMEGAS
    assert_allclose(level_effects(blocks.nesting, fit, omega), wanted, atol=1e-12)

    copies = (np.array([values] * 5) for values in (y, W, Z, total))
    by_group = CR2.of(gls(Blocks.padded(*copies, units[0] == np.arange(5)[:, None])))
    ours = CR2.clustered(fit, blocks.nesting.blocks_in[0])
    assert_allclose(ours.cov, by_group.cov)
    assert_allclose(ours.satterthwaite_df(np.eye(3)), by_group.satterthwaite_df(np.eye(3)))
    assert_allclose(ours.hotelling_df(np.eye(3)), by_group.hotelling_df(np.eye(3)))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", ["unstructured", "diagonal", "penalised"])
@pytest.mark.parametrize("varies", [[0, 1, 2, 3, 4, 5], [0, 1, 5], [2, 3]])
def test_derivatives_equal_finite_differences(reml, kind, varies):
    held = Penalty(np.array([1]), np.array([0]), np.array([1.3]), np.array([0.7]), 5.0)
    deviance = NestedDeviance(
        nested(), reml, kind == "diagonal", held if kind == "penalised" else None,
        varies=np.array(varies),
    )  # fmt: skip
    factor = (np.diag(np.linspace(0.4, 1, len(varies))) + 0.2) * deviance.pattern
    point = deviance.at(factor)
    local = deviance.expand(point)
    origin = np.zeros(len(local.gradient))

    def value(step):
        return local.move(step).value

    assert_allclose(local.gradient, approx_fprime(origin, value, centered=True), atol=1e-6)
    if reml or len(origin) < 9:
        assert_allclose(local.hessian, approx_hess3(origin, value, epsilon=1e-4), atol=1e-4)
    up, down = (deviance.at(factor + h * deviance.pattern).value for h in (1e-6, -1e-6))
    slope = np.vdot(2 * deviance.score(point) @ factor, deviance.pattern)
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)
