from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from sm_synth.numerics.bayes import hierarchy, mcmc
from sm_synth.numerics.bayes.collapsed import Collapsed, Hamiltonian
from sm_synth.numerics.bayes.hierarchy import Margin, Prior, Summaries, from_prior
from sm_synth.numerics.bayes.sampler import sweep

SEEN = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1], [0, 1, 0]], dtype=bool)
N = np.array([4.0, 2.0, 3.0, 1.0])
FIXED = Prior(
    3.0, np.array([1.0, 0, -1]), np.eye(3), 5.0, 4 * np.eye(3), 6.0, 0.4 + 0.6 * np.eye(3), False
)
LEARNED = replace(FIXED, w=None, relative=True, log_w=(2.0, 0.7))


def simulate(state, rng, conditional=False):
    """Draw each study's rows, and keep the summaries of the variables that it has.

    If `conditional`, the last variable has its spread set by design, and a stand-in of two rows.
    """
    noise = rng.standard_normal((*state.study_mu.shape, 4))
    rows = state.study_mu[..., None] + np.linalg.solve(state.study_root, noise)
    real = (np.arange(4) < N[:, None, None]) * SEEN[:, :, None]
    mean = (rows * real).sum(axis=3) / N[:, None]
    centred = (rows - mean[..., None]) * real
    margin = None
    if conditional:
        cov = np.linalg.inv(state.study_root.swapaxes(2, 3) @ state.study_root)
        slopes = cov[..., 2:] / cov[..., 2:, 2:] * SEEN[:, :, None]
        centred += slopes * centred[:, :, 2:] * np.array([-1, 2, 0, 0])[:, None, None]
        seen, n = SEEN & [False, False, True], np.minimum(N, 2)
        stand_in = cov * rng.chisquare(1, (*cov.shape[:2], 1, 1))
        margin = Margin(seen, n, stand_in * seen[:, :, None] * seen[:, None])
    return Summaries(N, mean, centred @ centred.swapaxes(2, 3), SEEN, margin)


def features(state):
    covariances = np.linalg.inv(state.study_root.swapaxes(2, 3) @ state.study_root)
    parts = (state.mu, state.gamma, state.sigma, state.w, state.study_mu, covariances)
    return np.column_stack([part.reshape(len(state.w), -1) for part in parts])


def bonferroni_p(ours, theirs):
    pairs = zip(ours.T, theirs.T, strict=True)
    return min(stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs) * ours.shape[1]


def geweke(prior, conditional=False):
    """Return the smallest p-value, times their number, of the sampler against the prior.

    Alternating a sweep with fresh data leaves the prior as it is (Geweke 2004).
    """
    rng = np.random.default_rng(0)
    state = from_prior(prior, 1500, len(N), rng)
    for _ in range(12):
        data = simulate(state, rng, conditional)
        moves = (
            Hamiltonian(Collapsed(data, prior), np.full(7, 0.25), 0.5) if prior.w is None else None
        )
        state = sweep(state, data, prior, rng, moves)
    ours, theirs = features(state), features(from_prior(prior, 20_000, len(N), rng))
    return bonferroni_p(ours, theirs)


@pytest.mark.parametrize("prior", [FIXED, LEARNED, replace(LEARNED, relative=False)])
def test_the_joint_distribution(prior):
    assert geweke(prior) > 0.01


def test_the_joint_distribution_given_a_predictor():
    assert geweke(LEARNED, conditional=True) > 0.01


def test_the_printed_degrees_of_freedom_fail_that_test(monkeypatch):
    monkeypatch.setattr(hierarchy, "scale_df", lambda a, studies, w, d: a + studies * w)
    assert geweke(FIXED) < 1e-10


def test_the_prior_is_scipys():
    state = from_prior(FIXED, 5000, 1, np.random.default_rng(0))
    sigma = stats.wishart(FIXED.a, FIXED.D).rvs(5000, random_state=1)
    gamma = stats.invwishart(FIXED.g + 2, FIXED.G).rvs(5000, random_state=2)
    # Given Sigma*, a study's precision is Wishart on w + d - 1 degrees of freedom.
    white = state.study_root[:, 0] @ np.linalg.cholesky(state.sigma)
    precision = stats.wishart(FIXED.w + 2, np.eye(3)).rvs(5000, random_state=3)
    ours = np.hstack([state.sigma, state.gamma, white.swapaxes(1, 2) @ white]).reshape(5000, -1)
    theirs = np.hstack([sigma, gamma, precision]).reshape(5000, -1)
    assert bonferroni_p(ours, theirs) > 0.01


@pytest.mark.parametrize("prior", [FIXED, LEARNED, replace(LEARNED, relative=False)])
def test_the_collapsed_gradient_equals_finite_differences(prior):
    rng = np.random.default_rng(0)
    state = from_prior(prior, 1, len(N), rng)
    target = Collapsed(simulate(state, rng), prior)
    x, offsets = target.position(state), target.offsets(state)
    numeric = approx_fprime(x[0], lambda x: target.evaluate(x[None], offsets)[0][0], centered=True)
    assert_allclose(target.evaluate(x, offsets)[1][0], numeric, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("rho", "shift"), [(0.0, 0.0), (0.8, 0.0), (0.5, 0.4)])
def test_diagnostics_equal_arviz(rho, shift):
    import arviz

    draws = np.random.default_rng(0).standard_t(5, size=(4, 1000))
    for t in range(1, 1000):
        draws[:, t] += rho * draws[:, t - 1]
    draws[0] += shift
    assert_allclose(mcmc.r_hat(draws), arviz.rhat(draws), rtol=1e-6)
    assert_allclose(mcmc.bulk_size(draws), arviz.ess(draws, method="bulk"), rtol=0.02)
    assert_allclose(
        mcmc.tail_size(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=0.02
    )
