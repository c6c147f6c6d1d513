import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from sm_synth.numerics.completion import Donors, completed, even_points, imputers


def draw(donors, lacking, people, copies=256):
    steps = imputers(donors, np.array(lacking))
    return completed(steps, np.array(people), even_points(1, copies, len(steps))[0])


def test_normal_variables_with_gaps_get_their_conditional_distribution():
    rng = np.random.default_rng(0)
    cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    values = rng.multivariate_normal(np.zeros(3), cov, 6000).T
    values[rng.random(values.shape) < 0.1] = np.nan
    x = np.array([-1.0, 0.0, 1.5])
    drawn = draw(Donors(values, np.zeros(3, bool), np.ones(6000)), [1, 2], [x, 0 * x, 0 * x])
    assert_allclose(drawn[1:].mean(axis=2), np.outer(cov[0, 1:], x), atol=0.08)
    assert_allclose(np.cov(drawn[1:, 1]), cov[1:, 1:] - np.outer(cov[0, 1:], cov[0, 1:]), atol=0.07)
    assert np.isin(drawn[1], values[1]).all()


def test_weights_undo_a_selection_on_the_levels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    slopes = np.array([0.0, 0.8, -0.5])
    level = (np.outer(x, slopes) + rng.gumbel(size=(len(x), 3))).argmax(axis=1)
    chance = np.array([0.2, 1.0, 0.5])[level]
    kept = rng.random(len(x)) < chance
    donors = Donors(np.array([x, level])[:, kept], np.array([False, True]), 1 / chance[kept])
    drawn = draw(donors, [1], [[1.0], [0.0]])[1, 0]
    assert_allclose(np.bincount(drawn.astype(int)) / 256, special.softmax(slopes), atol=0.025)
