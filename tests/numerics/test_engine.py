"""The batched engine against dense matrices, finite differences and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from sm_synth.numerics.mixed.between import fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, gls
from sm_synth.numerics.mixed.likelihood import Deviance, Penalty
from sm_synth.numerics.mixed.method_of_moments import _solve
from sm_synth.numerics.mixed.robust import CR2


def problem(seed=0, k=14, m=4, p=3, q=3):
    """Draw blocks with gaps, and with a W and Z that are not selections."""
    rng = np.random.default_rng(seed)
    root, Z = rng.normal(size=(k, m, m + 3)), rng.normal(size=(k, m, q))
    V = root @ root.transpose(0, 2, 1) / m
    y = (Z @ rng.normal(size=(k, q, 1)))[:, :, 0] + rng.normal(size=(k, m))
    return Blocks.padded(y, rng.normal(size=(k, m, p)), Z, V, rng.random((k, m)) > 0.2)


def dense(blocks, omega):
    total = [s[np.ix_(m, m)] for s, m in zip(blocks.total(omega), blocks.seen, strict=True)]
    return blocks.y[blocks.seen], blocks.W[blocks.seen], linalg.block_diag(*total)


def dense_deviance(blocks, omega, reml, params=None):
    y, W, total = dense(blocks, omega)
    information = W.T @ np.linalg.solve(total, W)
    if params is None:
        params = np.linalg.solve(information, W.T @ np.linalg.solve(total, y))
    value = -2 * stats.multivariate_normal(W @ params, total).logpdf(y)
    return value + reml * (np.linalg.slogdet(information)[1] - len(params) * np.log(2 * np.pi))


def test_gls_equals_the_dense_formulas():
    blocks, omega = problem(), np.diag([0.5, 0.1, 2.0])
    fit, (y, W, total) = gls(blocks, blocks.total(omega)), dense(blocks, omega)
    cov = np.linalg.inv(W.T @ np.linalg.solve(total, W))
    assert_allclose(fit.cov, cov)
    assert_allclose(fit.params, cov @ W.T @ np.linalg.solve(total, y))
    for reml in (False, True):
        assert_allclose(fit.deviance(reml), dense_deviance(blocks, omega, reml))


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", ["unstructured", "diagonal", "penalised"])
def test_derivatives_equal_finite_differences(reml, kind):
    penalty = Penalty(np.array([2]), np.array([0]), np.array([1.3]), np.array([0.7]), 5.0)
    deviance = Deviance(
        problem(), reml, kind == "diagonal", penalty if kind == "penalised" else None
    )
    factor = np.diag([0.4, 1.0, 0.7]) + 0.2 * (kind != "diagonal")
    local = deviance.expand(deviance.at(factor))
    origin = np.zeros(len(local.gradient))

    def value(step):
        return local.move(step).value

    assert_allclose(local.gradient, approx_fprime(origin, value, centered=True), atol=1e-6)
    assert_allclose(local.hessian, approx_hess3(origin, value, epsilon=1e-4), atol=1e-4)


def lower(values, free):
    factor = np.zeros(free.shape)
    factor[np.tril(free)] = values
    return factor @ factor.T


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("zero", [None, (1, 0)])
def test_the_optimum_and_observed_information_equal_scipys(reml, zero):
    blocks, free = problem(1, k=25), np.ones((3, 3), dtype=bool)
    if zero:  # in the first column, a zero in the factor is a zero in the covariance
        free[zero] = free[zero[::-1]] = False

    def joint(x):
        return dense_deviance(blocks, lower(x[3:], free), reml, x[:3]) / 2

    ours = fit_likelihood(blocks, free, reml=reml, maxiter=100)
    # One of these problems has two maxima, so SciPy also starts near ours.
    factors = (np.eye(3), np.linalg.cholesky(ours.omega + 0.01 * np.eye(3)))
    minima = [
        optimize.minimize(joint, np.r_[ours.fit.params, L[np.tril(free)]], jac="3-point")
        for L in factors
    ]
    best = min(minima, key=lambda result: result.fun)
    assert ours.converged
    assert_allclose(ours.omega, lower(best.x[3:], free), atol=1e-4)
    assert_allclose(
        ours.observed_cov(),
        np.linalg.inv(approx_hess3(best.x, joint, epsilon=5e-4))[:3, :3],
        atol=1e-6,
    )


def test_the_higher_of_two_maxima_is_found():
    # Precise studies agree and vague ones do not, which gives one maximum at zero.
    y = np.array([0.0, 0.0, 0.0, 3.9, -3.9, 3.9, -3.9])[:, None]
    ones = np.ones((7, 1, 1))
    grid = np.r_[0, np.geomspace(1e-7, 100, 200)]
    winners = set()
    for small in (1e-2, 1e-12):
        V = np.array([small] * 3 + [1.0] * 4)[:, None, None]
        blocks = Blocks(y, ones, ones, V, np.ones((7, 1), dtype=bool))
        between = fit_likelihood(blocks, np.ones((1, 1), dtype=bool), reml=True, maxiter=100)
        lowest = min(gls(blocks, V + value).deviance(True) for value in grid)
        assert between.fit.deviance(True) <= lowest + 1e-9
        winners.add(bool(between.omega[0, 0] > 0))
    assert winners == {True, False}


def test_the_moment_equations_are_unbiased_with_gaps_and_moderators():
    # The estimate is quadratic in y, so its mean is a sum over a square root of cov(y).
    general, omega = problem(2, m=3), np.array([[1.0, 0.3, -0.2], [0.3, 0.5, 0], [-0.2, 0, 2]])
    Z = np.broadcast_to(np.eye(3), general.Z.shape)

    def estimate(values):
        y = np.zeros(general.y.shape)
        y[general.seen] = values
        blocks = Blocks.padded(y, general.W, Z, general.V, general.seen)
        return blocks, _solve(blocks, gls(blocks), np.ones((3, 3), dtype=bool), np.ones(3))

    blocks, at_zero = estimate(0.0)
    root = np.linalg.cholesky(dense(blocks, omega)[2])
    assert_allclose(at_zero + sum(estimate(c)[1] - at_zero for c in root.T), omega, atol=1e-10)


def test_cr2_and_its_degrees_of_freedom_equal_the_dense_definitions():
    fit = gls(problem(3))
    k, m, p = fit.basis.shape
    X = fit.basis.reshape(-1, p)
    residual_maker = np.eye(k * m) - X @ X.T
    parts = []  # what each study's share of the estimate takes from the errors
    for i in range(k):
        rows = slice(i * m, (i + 1) * m)
        adjustment = np.linalg.inv(linalg.sqrtm(residual_maker[rows, rows]))
        parts.append(fit.root @ X[rows].T @ adjustment @ residual_maker[rows])
    parts, cr2 = np.array(parts), CR2.of(fit)
    scores = parts @ fit.resid.ravel()
    assert_allclose(cr2.cov, scores.T @ scores)
    assert_allclose(np.einsum("ian,ibn->ab", parts, parts), fit.cov)  # unbiased

    contrasts = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0]])
    gram = np.einsum("isn,jtn->stij", contrasts @ parts, contrasts @ parts)
    wanted = [np.trace(gram[s, s]) ** 2 / (gram[s, s] ** 2).sum() for s in range(2)]
    assert_allclose(cr2.satterthwaite_df(contrasts), wanted)
    unit = np.linalg.inv(linalg.sqrtm(contrasts @ fit.cov @ contrasts.T)) @ contrasts @ parts
    gram = np.einsum("isn,jtn->stij", unit, unit)
    spread = np.einsum("stij,tsij->", gram, gram) + np.einsum("ssij,ttij->", gram, gram)
    assert_allclose(cr2.hotelling_df(contrasts), 2 * 3 / spread)


@pytest.mark.parametrize("reml", [False, True])
def test_a_shared_error_equals_a_dense_covariance(reml):
    blocks, omega = problem(4), np.diag([0.5, 0.1, 2.0])
    loading = np.random.default_rng(0).normal(size=(*blocks.y.shape, 6))
    coupled = blocks.sharing(loading)
    fit, (y, W, total) = gls(coupled, coupled.total(omega)), dense(blocks, omega)
    total += loading[blocks.seen] @ loading[blocks.seen].T
    information = W.T @ np.linalg.solve(total, W)
    params = np.linalg.solve(information, W.T @ np.linalg.solve(total, y))
    assert_allclose(fit.params[6:], params)
    assert_allclose(fit.cov[6:, 6:], np.linalg.inv(information))
    assert_allclose(fit.weighted_resid()[:14][blocks.seen], np.linalg.solve(total, y - W @ params))
    value = -2 * stats.multivariate_normal(W @ params, total).logpdf(y)
    value += reml * (np.linalg.slogdet(information)[1] - 3 * np.log(2 * np.pi))
    assert_allclose(fit.deviance(reml), value)
    assert coupled.df_resid == blocks.df_resid

    deviance = Deviance(coupled, reml, False)
    local = deviance.expand(deviance.at(np.sqrt(omega)))
    numeric = approx_hess3(np.zeros(6), lambda step: local.move(step).value, epsilon=1e-4)
    assert_allclose(local.hessian, numeric, atol=1e-4)
