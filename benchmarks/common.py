"""What the benchmarks share: simulated tables, timing, and the verdict."""

import os
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import special

MEANS = {"logit": special.expit, "log": np.exp}


def coefficient_table(y, cov, names=None):
    """Write estimates (k, q), NaN where not reported, and covariances (k, q, q) as a table."""
    k, q = y.shape
    names = names or [f"x{j + 1}" for j in range(q)]
    study, term = np.nonzero(~np.isnan(y))
    columns = {
        "study": np.array([f"Study{i + 1}" for i in range(k)])[study],
        "term": np.array(names)[term],
        "coef": y[study, term],
    }
    for j, name in enumerate(names):
        columns[f"cov[{name}]"] = np.where(np.isnan(y[study, j]), np.nan, cov[study, term, j])
    return pd.DataFrame(columns)


def regressions(rng, k, q, tau=0.2):
    """Draw k regressions on q predictors, with true slopes of 1 that vary by tau."""
    X = rng.normal(size=(k, 40, q))
    cov = np.linalg.inv(X.transpose(0, 2, 1) @ X) * rng.uniform(0.5, 2, size=(k, 1, 1))
    omega = tau**2 * (0.7 * np.eye(q) + 0.3)
    return 1 + (np.linalg.cholesky(cov + omega) @ rng.normal(size=(k, q, 1)))[:, :, 0], cov, omega


def glm(X, y, link):
    """Fit a canonical GLM plainly. Return coefficients and covariance, or None if it fails."""
    if link == "identity":
        inverse = np.linalg.inv(X.T @ X)
        coef = inverse @ (X.T @ y)
        return coef, inverse * ((y - X @ coef) ** 2).sum() / (len(y) - len(coef))
    coef = np.zeros(X.shape[1])
    for _ in range(25):
        mean = MEANS[link](X @ coef)
        weight = mean * (1 - mean) if link == "logit" else mean
        try:
            cov = np.linalg.inv(X.T * weight @ X)
        except np.linalg.LinAlgError:
            break
        step = cov @ (X.T @ (y - mean))
        coef = coef + step
        if np.abs(step).max() < 1e-8:
            return coef, cov
    return None


def breslow(X, time, event):
    """Fit a Cox model plainly, with Breslow's rule for ties. Return coefficients and covariance."""
    order = np.argsort(-time)
    X, time, event = X[order] - X.mean(axis=0), -time[order], event[order] == 1
    first, last = np.searchsorted(time, time), np.searchsorted(time, time, side="right") - 1
    coef = np.zeros(X.shape[1])
    for _ in range(25):
        risk = np.exp(X @ coef)
        total = risk.cumsum()[last]
        mean = ((X * risk[:, None]).cumsum(axis=0)[last] / total[:, None])[event]
        expected = risk * (event / total)[::-1].cumsum()[::-1][first]
        cov = np.linalg.inv(X.T * expected @ X - mean.T @ mean)
        coef += (step := cov @ (X[event] - mean).sum(axis=0))
        if np.abs(step).max() < 1e-8:
            break
    return coef, cov


def outcome(rng, eta, link):
    """Draw outcomes with the linear predictor eta."""
    if link == "identity":
        return eta + rng.normal(size=len(eta))
    return rng.poisson(np.exp(eta)) if link == "log" else rng.binomial(1, special.expit(eta))


def timed(function, seconds=1.0):
    """Return the median time of calls that last about `seconds` in all, and the last value."""
    times = []
    while sum(times) < seconds:
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), value


def peak_megabytes():
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_parallel(function, items):
    """Map over all cores, with one BLAS thread in each."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, items, chunksize=5))


def finish(targets):
    """Print whether each target was met, and exit with 1 if any was not."""
    print(f"\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'} {name}")
    sys.exit(not all(targets.values()))
