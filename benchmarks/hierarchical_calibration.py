"""Simulation-based calibration of the hierarchical sampler, with w fixed and learned.

Parameters are drawn from the prior and data from the model, for six studies with gaps. If
the sampler is right, the truth's rank among 99 thinned draws is uniform.
Usage: hierarchical_calibration.py [runs]
"""

import itertools
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from common import finish, in_parallel
from scipy import stats

from sm_synth.numerics.bayes.hierarchy import Prior, Summaries
from sm_synth.numerics.bayes.sampler import sample

N = np.array([40, 15, 8, 6, 4, 2])
SEEN = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1], [1, 1, 1]], dtype=bool)
FIXED = Prior(3.0, np.zeros(3), 4 * np.eye(3), 3.0, np.eye(3), 4.0, np.eye(3) / 2, relative=True)
PRIORS = {"w = 3": FIXED, "w learned": replace(FIXED, w=None)}


def coefficients(mu, sigma):
    slopes = np.linalg.solve(sigma[1:, 1:], sigma[1:, 0])
    return np.r_[mu[0] - slopes @ mu[1:], slopes]


def run(task):
    prior, rng = list(PRIORS.values())[task[0]], np.random.default_rng(task)
    w = prior.w or 1 + rng.lognormal(*prior.log_w)
    mu = rng.multivariate_normal(prior.m, prior.M)
    gamma = stats.invwishart(prior.g + 2, prior.G).rvs(random_state=rng)
    sigma = stats.wishart(prior.a, w * prior.D).rvs(random_state=rng)
    truth, means, scatters = [coefficients(mu, sigma)], [], []
    for n, seen in zip(N, SEEN, strict=True):
        own = (
            rng.multivariate_normal(mu, gamma),
            stats.invwishart(w + 2, sigma).rvs(random_state=rng),
        )
        rows = rng.multivariate_normal(*own, size=n) * seen
        truth.append(coefficients(*own))
        means.append(rows.mean(axis=0))
        scatters.append((n - 1) * np.cov(rows, rowvar=False))
    data = Summaries(N.astype(float), np.array(means), np.array(scatters), SEEN)
    kept = sample(data, prior, 1, draws=33 * 8, warmup=200, chains=3, rng=rng)
    draws = np.concatenate([kept["params"], kept["study_params"][:, :, :-1, 0]], axis=2)[:, ::8]
    return [*(draws < truth).sum(axis=(0, 1)).ravel(), (kept["w"][:, ::8] < w).sum()]


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    ranks = np.array(in_parallel(run, itertools.product(range(2), range(runs)))).reshape(
        2, runs, -1
    )
    owners = ["overall", *(f"study {i + 1}" for i in range(len(N)))]
    targets = {}
    for name, own in zip(PRIORS, ranks, strict=True):
        pvalues = [stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue for r in own.T]
        table = pd.DataFrame(np.reshape(pvalues[:-1], (-1, 3)), owners, ["Intercept", "x1", "x2"])
        covered = 100 * ((own[:, :-1] >= 5) & (own[:, :-1] < 95)).mean()
        print(f"{name}: p-values of uniform ranks; 90% intervals cover {covered:.1f}%")
        print(table.round(3).to_string())
        if "learned" in name:
            print(f"w: {pvalues[-1]:.3f}")
        else:
            pvalues.pop()
        targets[f"{name}: uniform at 5%, after Bonferroni"] = min(pvalues) * len(pvalues) > 0.05
    finish(targets)
