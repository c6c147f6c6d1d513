"""The moments of a truncated normal, and the scores of censored rows."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from sm_synth.numerics.mixed.between import BetweenFit
from sm_synth.numerics.mixed.blocks import Blocks
from sm_synth.numerics.mixed.censoring import row_scores, truncated_normal
from sm_synth.numerics.mixed.nested_likelihood import gls_at
from sm_synth.numerics.mixed.nesting import Nesting


def test_truncated_moments_are_scipys_even_in_the_tails():
    lower, upper = np.array([[-2.0, -0.1, 8, -44], [2.0, 3, 12, -40]])
    _, *moments = truncated_normal(lower, upper)
    assert_allclose(moments, stats.truncnorm.stats(lower, upper), rtol=1e-6, atol=1e-12)


def test_the_scores_of_nested_rows_are_those_of_the_dense_matrix():
    rng = np.random.default_rng(0)
    study = np.array([1, 0, 1, 2, 0, 1])
    y, loading = rng.normal(size=(6, 2)), rng.normal(size=(6, 2, 1))
    Z = np.tile(np.eye(2), (6, 1, 1))
    V = Z + 0.3
    nesting = Nesting(np.array([study, np.arange(6)]), loading)
    blocks = Blocks(y, Z, Z, V, np.ones((6, 2), dtype=bool), nesting=nesting)
    of_study, of_model = np.array([[0.5, 0.2], [0.2, 0.4]]), np.diag([0.1, 0.3])
    omega = block_diag(of_study, of_model)
    rows = rng.random((6, 2)) < 0.6
    scores = row_scores(blocks, BetweenFit(omega, gls_at(blocks, omega)), rows)

    # Generalised least squares, written out.
    together = np.kron(study[:, None] == study, np.ones((2, 2)))
    shared = np.tile(of_study, (6, 6)) + np.outer(loading, loading)
    weights = np.linalg.inv(block_diag(*(V + of_model)) + together * shared)
    W = Z.reshape(12, 2)
    P = weights - weights @ W @ np.linalg.solve(W.T @ weights @ W, W.T @ weights)
    assert_allclose(scores.pull, (P @ y.ravel())[rows.ravel()])
    assert_allclose(scores.precision, weights.diagonal()[rows.ravel()])
