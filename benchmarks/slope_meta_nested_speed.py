"""Several estimates a study: SlopeMeta beside metafor's sparse rma.mv, and how it grows.

Our time runs from a DataFrame to a REML fit with its CR2 covariance. metafor gets its covariance
matrix ready made, computes no CR2, and is timed inside R. Needs R with metafor.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy

METAFOR = """
suppressMessages(library(metafor))
d <- read.csv(commandArgs(TRUE)[1])
V <- bldiag(lapply(split(sqrt(d$var), d$study), function(s) outer(s, s) * (.6 + diag(.4, length(s)))))
t <- system.time(f <- rma.mv(coef, V, mods = ~ x, random = ~ 1 | study/model, data = d, sparse = TRUE))
cat(format(c(t[1] + t[2], coef(f), f$se), digits = 15))
"""  # noqa: E501


def estimates(rng, studies):
    """Draw 20 estimates a study on average, with 150 in one study of each hundred."""
    sizes = []
    for _ in range(studies // 100):
        shares = np.minimum(rng.lognormal(0, 1, 99), 8)
        sizes += [150, *(1 + rng.multinomial(1850 - 99, shares / shares.sum()))]
    study = np.repeat(np.arange(studies), sizes)
    n = len(study)
    se, x = rng.uniform(0.1, 0.4, n), rng.normal(size=n)
    error = se * (0.6**0.5 * rng.normal(size=studies)[study] + 0.4**0.5 * rng.normal(size=n))
    coef = 0.3 + 0.1 * x + rng.normal(0, 0.25, studies)[study] + rng.normal(0, 0.15, n) + error
    columns = {"study": study, "model": np.arange(n), "term": "d", "coef": coef, "var": se**2}
    return pd.DataFrame({**columns, "x": x})


def ours(table, runs):
    times = []
    for _ in range(runs):
        start = time.process_time()
        model = sy.SlopeMeta(table, moderators="~ x")
        model.fit()
        times.append(time.process_time() - start)
    return np.median(times), model.fit(cov_type="model")


def metafor(table):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "table.csv")
        script.write_text(METAFOR)
        table.to_csv(data, index=False)
        printed = subprocess.run(["Rscript", script, data], capture_output=True, check=True).stdout
    seconds, *values = map(float, printed.split())
    return seconds, np.reshape(values, (2, 2))


if __name__ == "__main__":
    small, large = (estimates(np.random.default_rng(0), studies) for studies in (100, 1000))
    (seconds, res), (longer, _) = ours(small, 15), ours(large, 5)
    theirs, answer = metafor(small)
    gap = np.abs((answer - [res.params, res.bse]) / res.bse.to_numpy()).max()
    print(f"{len(small):,} estimates: ours {1e3 * seconds:.0f} ms, metafor {theirs:.1f} s")
    print(f"ratio {theirs / seconds:.0f}; the answers agree within {gap:.0e} se")
    print(f"{len(large):,} estimates: {1e3 * longer:.0f} ms, {longer / seconds:.1f} times as long")
    finish(
        {
            "50 times as fast as metafor": theirs / seconds >= 50,
            "answers within 0.001 se": gap < 1e-3,
            "10 times the estimates cost at most 12 times as much": longer / seconds <= 12,
        }
    )
