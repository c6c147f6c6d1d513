"""Does REML reach the highest likelihood? Hard random problems against ten restarts each.

The restarts share no code with the package: SciPy minimises a plainly written likelihood
in a Cholesky factor, from random starts. Usage: slope_meta_convergence.py [count [first]]
"""

import sys

import numpy as np
from common import coefficient_table, finish, in_parallel
from scipy import optimize

import sm_synth as sy


def problem(rng):
    """Draw 3 to 30 studies of 1 to 8 terms, in units of about one standard error."""
    k, q = rng.integers(3, 31), rng.integers(1, 9)
    seen = rng.random((k, q)) >= rng.choice([0, 0.15, 0.35])
    seen[np.arange(k), rng.integers(q, size=k)] = True
    seen[rng.integers(k, size=q), np.arange(q)] = True

    X = rng.normal(size=(k, q + rng.choice([2, 10, 40]), q))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    X *= np.exp(rng.choice([0.2, 0.5, 1]) * rng.normal(size=(k, 1, 1)))
    X *= np.exp(0.2 * rng.normal(size=(k, 1, q)))
    cov = X.transpose(0, 2, 1) @ X

    factor = rng.normal(size=(q, q))
    if rng.random() < 0.4:
        factor[:, 1:] *= 0.02  # correlations near 1 and -1
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    factor *= rng.choice([0, 0.3, 1, 3, 10], size=(rng.choice([1, q]), 1))
    y = 1 + (np.linalg.cholesky(cov + factor @ factor.T) @ rng.normal(size=(k, q, 1)))[:, :, 0]
    return np.where(seen, y, np.nan), cov


def deviance(omega, y, cov):
    """Return minus twice the restricted log-likelihood, and its gradient in omega."""
    seen = ~np.isnan(y)
    pairs = seen[:, :, None] & seen[:, None, :]
    total = np.where(pairs, cov + omega, np.eye(y.shape[1]))
    weight = np.linalg.inv(total) * pairs
    y = np.nan_to_num(y)
    pooled_cov = np.linalg.inv(weight.sum(axis=0))
    resid = y - pooled_cov @ np.einsum("iab,ib->a", weight, y)
    u = np.einsum("iab,ib->ia", weight, resid)
    value = np.linalg.slogdet(total)[1].sum() - np.linalg.slogdet(pooled_cov)[1] + np.sum(u * resid)
    value += (seen.sum() - y.shape[1]) * np.log(2 * np.pi)
    return value, (weight - weight @ pooled_cov @ weight).sum(axis=0) - u.T @ u


def restart(rng, y, cov):
    """Return the log-likelihood that one random start reaches, under the same fixed zeros."""
    q, together = y.shape[1], (~np.isnan(y)).T.astype(int) @ ~np.isnan(y)
    varies = together.diagonal() > 1
    free = np.tril(np.outer(varies, varies))
    apart = free & (together == 0)
    if not free.any():
        return -deviance(np.zeros((q, q)), y, cov)[0] / 2
    unit = np.sqrt(np.nanvar(y, axis=0) + 0.1)[:, None]

    def factor(x):
        out = np.zeros((q, q))
        out[free] = x
        return unit * out

    def objective(x):
        L = factor(x)
        value, gradient = deviance(L @ L.T, y, cov)
        return value, (2 * unit * (gradient @ L))[free]

    def zeros(x):
        return ((factor(x) / unit) @ (factor(x) / unit).T)[apart]

    start = rng.normal(size=free.sum()) * 10 ** rng.uniform(-1.5, 0)
    try:
        if not apart.any():
            return -optimize.minimize(objective, start, jac=True, method="BFGS").fun / 2
        found = optimize.minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            constraints={"type": "eq", "fun": zeros},
            options={"maxiter": 500, "ftol": 1e-10},
        )
    except np.linalg.LinAlgError:
        return -np.inf
    return -found.fun / 2 if np.abs(zeros(found.x)).max() < 1e-8 else -np.inf


def run(seed):
    rng = np.random.default_rng(seed)
    y, cov = problem(rng)
    scale = 10 ** rng.uniform(-6, 4, size=y.shape[1])
    names = [f"x{j + 1}" for j in range(len(scale))]
    table = coefficient_table(y * scale, cov * np.outer(scale, scale))
    res = sy.SlopeMeta(table, names).fit()
    ours = -deviance(res.cov_re.to_numpy() / np.outer(scale, scale), y, cov)[0] / 2
    best = max(restart(rng, y, cov) for _ in range(10))
    notes = " ".join(res.notes)
    return res.converged, best - ours, "boundary" in notes, "local maxima" in notes


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *[1000, 0][len(sys.argv) - 1 :]]
    converged, gap, boundary, multimodal = np.array(in_parallel(run, range(first, first + count))).T
    print(f"{count} problems: {converged.sum():.0f} converged")
    print(f"{boundary.sum():.0f} on the boundary, {multimodal.sum():.0f} with several maxima")
    print(f"largest shortfall from the best of ten restarts: {gap.max():.2g}")
    print(f"higher than all ten restarts by over 1e-4: {(gap < -1e-4).sum()}")
    for i in np.flatnonzero((gap > 1e-4) | (converged == 0)):
        print(f"  problem {first + i}: converged {converged[i]:.0f}, short by {gap[i]:.3g}")
    finish({"all converge": converged.all(), "none is short by over 1e-4": gap.max() <= 1e-4})
