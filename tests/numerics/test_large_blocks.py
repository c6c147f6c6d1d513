"""The shortcuts that only large problems take, against NumPy's plain solvers."""

import numpy as np
from numpy.testing import assert_allclose

from sm_synth.numerics.linalg import forward_solve
from sm_synth.numerics.mixed import blocks


def covariances(rng, k, m):
    root = rng.normal(size=(k, m, m + 3))
    return root @ root.transpose(0, 2, 1)


def test_many_triangles_with_many_columns():
    rng = np.random.default_rng(0)
    lower, rhs = np.linalg.cholesky(covariances(rng, 2000, 4)), rng.normal(size=(2000, 4, 9))
    assert_allclose(forward_solve(lower, rhs), np.linalg.solve(lower, rhs), atol=1e-10)


def test_leaving_out_the_padding_changes_no_estimate(monkeypatch):
    monkeypatch.setattr(blocks, "_LARGE", 0)
    rng = np.random.default_rng(0)
    y, W, V = rng.normal(size=(9, 4)), rng.normal(size=(9, 4, 2)), covariances(rng, 9, 4)
    seen, loading = rng.random((9, 4)) < 0.6, rng.normal(size=(9, 4, 3))
    fit = blocks.gls(blocks.Blocks.padded(y, W, W, V, seen).sharing(loading))

    study, row = np.nonzero(seen)
    whole = V[study[:, None], row[:, None], row] * (study[:, None] == study)
    weighted = np.linalg.solve(whole + loading[seen] @ loading[seen].T, W[seen])
    cov = np.linalg.inv(W[seen].T @ weighted)
    assert_allclose(fit.cov[3:, 3:], cov)
    assert_allclose(fit.params[3:], cov @ weighted.T @ y[seen])
