"""The hierarchical sampler beside the paper's, which imputes rows, and how it grows."""

import time
import warnings

import numpy as np
import pandas as pd
from common import finish, timed
from scipy import stats

import sm_synth as sy
from sm_synth.numerics.bayes.mcmc import bulk_size

SIZES = [16, 8, 4, 7, 4, 4, 4, 10, 6, 6, 3, 2]
COV = np.array([[0.5, 0.3, -0.1], [0.3, 0.3, -0.15], [-0.1, -0.15, 0.3]])
G = np.array([[6, 3.6, 0.6], [3.6, 6, 0], [0.6, 0, 6]])
PRIOR = {"w": 3, "m": np.array([4.6, 5.5, -1.94]), "M": np.diag([5.28, 7.28, 6.25])}
PRIOR |= {"g": 3, "G": G, "a": 2.5, "D": G / 3.75}


def lakes(rng, sizes):
    parts = [rng.multivariate_normal(rng.normal([3, 4, 2.7], 0.7), COV, n) for n in sizes]
    rows = pd.DataFrame(np.vstack(parts), columns=["c", "tp", "tn"])
    rows["lake"] = np.repeat(range(len(sizes)), sizes)
    return rows.assign(tn=rows.tn.mask(np.isin(rows.lake % 12, [1, 2])))


def row_imputing_chain(rows, rng, draws, warmup, *, w, m, M, g, G, a, D):
    """Run section 2.3 of Dominici et al. (1997), with its two conditionals corrected."""
    inv, studies = (
        np.linalg.inv,
        [own.iloc[:, :3].to_numpy(copy=True) for _, own in rows.groupby("lake")],
    )
    gaps = [np.isnan(z[0, 2]) for z in studies]
    studies, S = [np.nan_to_num(z, nan=2.7) for z in studies], len(studies)
    mu, gamma, sigma, means, kept = m, G, a * D, [z.mean(axis=0) for z in studies], []
    for _ in range(warmup + draws):
        total = inv(D)
        for s, z in enumerate(studies):
            own = stats.invwishart.rvs(
                w + len(z) + 2, sigma + (z - means[s]).T @ (z - means[s]), random_state=rng
            )
            total = total + (psi := inv(own))
            cov = inv(len(z) * psi + inv(gamma))
            means[s] = rng.multivariate_normal(cov @ (psi @ z.sum(axis=0) + inv(gamma) @ mu), cov)
            if gaps[s]:
                expected = means[s][2] - (z[:, :2] - means[s][:2]) @ psi[:2, 2] / psi[2, 2]
                z[:, 2] = rng.normal(expected, psi[2, 2] ** -0.5)
        sigma = stats.wishart.rvs(a + S * (w + 2), inv(total), random_state=rng)
        cov = inv(S * inv(gamma) + inv(M))
        mu = rng.multivariate_normal(cov @ (inv(gamma) @ np.sum(means, axis=0) + inv(M) @ m), cov)
        gamma = stats.invwishart.rvs(g + S + 2, G + (means - mu).T @ (means - mu), random_state=rng)
        slopes = np.linalg.solve(sigma[1:, 1:], sigma[1:, 0])
        kept.append([mu[0] - slopes @ mu[1:], *slopes])
    return kept[warmup:]


def rate(sampler):
    """Return the worst parameter's effective draws a second, the means, and their errors."""
    start = time.perf_counter()
    draws = sampler()
    seconds, sizes = time.perf_counter() - start, np.array([bulk_size(own.T) for own in draws.T])
    return sizes.min() / seconds, draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(sizes)


def sweep_seconds(rows):
    """Time a sweep under the default prior, once the rows are summarised."""
    model = sy.HierarchicalBayes(rows, ["tp", "tn"], outcome="c", groups="lake")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(lambda: model.fit(300, warmup=300, seed=0, progress=False), 3)[0] / 600


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    rows, prior = lakes(rng, SIZES), sy.HierarchicalPrior(**PRIOR)
    model = sy.HierarchicalBayes(rows, ["tp", "tn"], outcome="c", groups="lake", prior=prior)
    ours = rate(lambda: model.fit(seed=0, progress=False).draws["params"])
    theirs = rate(
        lambda: np.array([row_imputing_chain(rows, rng, 2000, 1000, **PRIOR) for _ in range(4)])
    )
    apart = (np.abs(ours[1] - theirs[1]) / np.hypot(ours[2], theirs[2])).max()
    print(f"Effective draws a second: ours {ours[0]:.0f}, row-imputing {theirs[0]:.0f}")
    print(f"  ratio {ours[0] / theirs[0]:.0f}; means within {apart:.1f} Monte Carlo errors")

    small, large = (sweep_seconds(lakes(rng, [n] * 4)) for n in (100, 1_000_000))
    print(f"A sweep at 100 and 1,000,000 rows a study: {1e3 * small:.2f} and {1e3 * large:.2f} ms")
    times = {k: sweep_seconds(lakes(rng, [20] * k)) for k in (10, 100, 1000)}
    print("A sweep by studies: " + ", ".join(f"{k}: {1e3 * t:.1f} ms" for k, t in times.items()))
    finish(
        {
            "10 times the effective draws a second": ours[0] >= 10 * theirs[0],
            "the same posterior means": apart < 3.5,
            "1,000,000 rows cost at most 1.5 times 100": large <= 1.5 * small,
            "10 times the studies cost at most 12 times as much": times[1000] <= 12 * times[100],
        }
    )
