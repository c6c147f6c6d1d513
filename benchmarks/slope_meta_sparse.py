"""What the default REML fit costs on sparse tables, as a multiple of the fixed-effect fit.

Both times run from a DataFrame to the result. Usage: slope_meta_sparse.py [file.csv ...], where
each further file is a coefficient table, or a table of correlations.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy


def risk_factors(seed, studies, terms, share):
    """Draw log odds ratios, where each study reports about `share` of the terms."""
    rng = np.random.default_rng([seed, studies, terms])
    popular = rng.uniform(0.3, 1.7, terms)
    seen = rng.random((studies, terms)) < share * popular
    seen[rng.integers(studies, size=terms), np.arange(terms)] = True
    study, term = np.nonzero(seen)
    se = rng.uniform(0.05, 0.5, len(term))
    tau = rng.choice([0, 0.1, 0.3], terms)[term]
    coef = rng.normal(0.3, 0.3, terms)[term] + np.hypot(se, tau) * rng.normal(size=len(se))
    names = {"study": [f"S{i}" for i in study], "term": [f"factor{j}" for j in term]}
    return pd.DataFrame({**names, "coef": coef, "se": se})


def correlations(seed, studies, variables, share):
    """Draw correlation matrices, each of about `share` of the variables."""
    rng, rows = np.random.default_rng([seed, studies, variables]), []
    for i in range(studies):
        own = np.flatnonzero(rng.random(variables) < share)
        data = rng.normal(size=(200, len(own)))
        data += rng.normal(size=(200, 1)) * rng.uniform(0.4, 0.9, len(own))
        corr = np.atleast_2d(np.corrcoef(data.T)).round(2)
        pairs = zip(*np.tril_indices(len(own), -1), strict=True)
        rows += [(i, 200, f"v{own[a]}", f"v{own[b]}", corr[a, b]) for a, b in pairs]
    return pd.DataFrame(rows, columns=["study", "n", "var1", "var2", "r"])


def fit(table, method):
    if "var1" in table:
        return sy.pool_correlations(table, method=method).results
    return sy.SlopeMeta(table).fit(method)


def seconds(function, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        value = function()
        times.append(time.process_time() - start)
    return np.median(times), value


def tables():
    for path in map(Path, sys.argv[1:]):
        yield path.name, pd.read_csv(path)
    for terms in (3, 5, 8, 10, 14, 20, 30, 40):
        for studies, share in ((6, 0.6), (15, 0.25), (30, 0.4), (80, 0.15)):
            yield f"{studies} studies, {terms} terms", risk_factors(0, studies, terms, share)
    for variables in (4, 6, 8, 9, 13):
        for studies, share in ((12, 1.0), (25, 0.6)):
            table = correlations(0, studies, variables, share)
            yield f"{studies} studies, {variables} variables", table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    for name, table in tables():
        fixed, _ = seconds(partial(fit, table, "fixed"), 7)
        reml, res = seconds(partial(fit, table, "reml"), 1)
        cut = any("cut short" in note for note in res.notes)
        rows[name] = 1e3 * fixed, reml, reml / fixed, res.llf, res.converged, cut
    columns = ["fixed (ms)", "REML (s)", "ratio", "llf", "converged", "cut short"]
    found = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    print(found.round(3).to_string())
    finish(
        {
            "every fit within 100 times its fixed-effect fit": found["ratio"].max() <= 100,
            "every fit converges, or says that it was cut short": (
                found["converged"] | found["cut short"]
            ).all(),
        }
    )
