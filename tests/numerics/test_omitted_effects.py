"""The bias from omitted effects, against the dense definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.omitted_effects import at_least, omitted_effects


@pytest.mark.parametrize(("noise", "r"), [(2.0, 4), (0.5, 4), (2.0, 40)])
def test_it_equals_dense_reml_and_the_posterior_of_the_effects(noise, r):
    rng, n = np.random.default_rng(r), 30
    W, B, A = rng.normal(size=(n, 2)), rng.normal(size=(n, r)), rng.normal(size=(2, r))
    v = rng.uniform(0.5, 2, n)
    y = B @ rng.normal(size=r) + noise * np.sqrt(v) * rng.normal(size=n)
    blocks = Blocks(y[:, None], W[:, None], W[:, None], v[:, None, None], np.ones((n, 1), bool))
    omitted = omitted_effects(gls(blocks), B[:, None], A)

    def projector(S):
        inverse = np.linalg.inv(S)
        return inverse - inverse @ W @ np.linalg.solve(W.T @ inverse @ W, W.T @ inverse)

    def deviance(x):
        S = x[0] * np.diag(v) + x[1] * B @ B.T
        logs = np.linalg.slogdet(S)[1] + np.linalg.slogdet(W.T @ np.linalg.solve(S, W))[1]
        return logs + y @ projector(S) @ y

    best, none = (
        optimize.minimize(deviance, [2, 0], bounds=[(1, None), (0, top)], tol=1e-14)
        for top in (None, 0)
    )
    s, tau2 = best.x
    P, D = projector(s * np.diag(v) + tau2 * B @ B.T), np.linalg.solve(W.T / v @ W, W.T / v @ B) - A
    mean, cov = tau2 * B.T @ P @ y, tau2 * np.eye(r) - tau2**2 * B.T @ P @ B
    assert omitted.scale == pytest.approx(s, rel=1e-3)
    assert omitted.pvalue == pytest.approx(stats.chi2.sf(none.fun - best.fun, 1) / 2, rel=1e-3)
    assert_allclose(omitted.squared_bias, D @ (cov + np.outer(mean, mean)) @ D.T, rtol=2e-3)


def test_a_covariance_is_widened_only_where_it_is_below_the_floor():
    turn = np.array([[1e3, 2e3], [-1e-3, 3e-3]])
    cov, floor, wanted = (turn @ np.diag(d) @ turn.T for d in ([1, 4], [9, 1], [9, 4]))
    assert_allclose(at_least(cov, floor), wanted)
