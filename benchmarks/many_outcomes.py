"""Simulated long tables for the benchmarks of pool_many."""

import numpy as np
import pandas as pd


def long_table(n, q, k=10, seed=0, tau=0.2, gaps=0.0, spread=0.0):
    """Draw n genes' regressions on q predictors in k studies, with labels as text.

    True slopes vary between studies by `tau`, about the size of a standard error. A share `gaps`
    of the rows is missing, and `spread` is the further log-normal spread of the variances.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1000, 40, q))
    cov = np.linalg.inv(X.transpose(0, 2, 1) @ X) * rng.uniform(0.5, 2, size=(1000, 1, 1))
    cov *= np.exp(spread * rng.normal(size=(1000, 1, 1)))
    root = np.linalg.cholesky(cov + tau**2 * (0.7 * np.eye(q) + 0.3))
    which = rng.integers(1000, size=n * k)
    coef = np.einsum("iab,ib->ia", root[which], rng.normal(size=(n * k, q))) + 0.1

    def labels(prefix, count, codes):
        return pd.Series([f"{prefix}{i + 1}" for i in range(count)]).array.take(codes)

    columns = {
        "gene": labels("gene", n, np.repeat(np.arange(n), k * q)),
        "study": labels("Study", k, np.tile(np.repeat(np.arange(k), q), n)),
        "term": labels("x", q, np.tile(np.arange(q), n * k)),
        "coef": coef.ravel(),
    }
    if q == 1:
        columns["se"] = np.sqrt(cov[which, 0, 0])
    else:
        columns |= {f"cov[x{j + 1}]": cov[which, :, j].ravel() for j in range(q)}
    table = pd.DataFrame(columns, copy=False)
    return table[rng.random(len(table)) >= gaps] if gaps else table
