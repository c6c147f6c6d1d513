"""SlopeMeta beside metafor, pimeta and mixmetapy, and how it grows with the studies.

Our time runs from a DataFrame through from_formula to an unstructured REML fit. The peers
get their arrays ready made, and metafor is timed inside R, dense or sparse, whichever is
faster. Needs R with metafor, and `pip install pimeta mixmetapy`.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import coefficient_table, finish, peak_megabytes, regressions, timed
from scipy.linalg import block_diag

import sm_synth as sy

METAFOR = """
suppressMessages(library(metafor))
d <- read.csv(commandArgs(TRUE)[1]); d$study <- factor(d$study, unique(d$study))
V <- unname(bldiag(lapply(split(d[, -(1:3)], d$study), as.matrix)))
fit <- function(sparse) rma.mv(coef, V, mods = ~ 0 + term, random = ~ term | study,
                               struct = "UN", data = d, sparse = sparse)
runs <- if (nrow(d) < 200) 5 else 1
times <- sapply(c(FALSE, TRUE), function(s) median(replicate(runs, system.time(f <<- fit(s))[3])))
cat(format(c(min(times), coef(f), f$se), digits = 15))
"""


def ours(table, q):
    formula = "y ~ 0 + " + " + ".join(f"x{j + 1}" for j in range(q))
    res = sy.SlopeMeta.from_formula(formula, table).fit()
    return res.params.to_numpy(), res.bse.to_numpy()


def metafor(table, y, cov):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "table.csv")
        script.write_text(METAFOR)
        table.to_csv(data, index=False)
        printed = subprocess.run(["Rscript", script, data], capture_output=True, check=True).stdout
    seconds, *values = map(float, printed.split())
    return seconds, np.split(np.array(values), 2)


def pimeta(table, y, cov):
    from pimeta import rma_mv

    design, V = np.tile(np.eye(y.shape[1]), (len(y), 1)), block_diag(*cov)
    options = {"random": "~ term | study", "struct": "UN", "intercept": False}
    seconds, fit = timed(lambda: rma_mv(y.ravel(), V=V, mods=design, data=table, **options))
    return seconds, (np.ravel(fit.beta), np.ravel(fit.se))


def mixmetapy(table, y, cov):
    from mixmetapy import mixmeta

    seconds, fit = timed(lambda: mixmeta(y, cov, method="reml"))
    return seconds, (np.ravel(fit.coef), np.sqrt(fit.vcov.diagonal()))


def compare(k, q, seed):
    """Return our speed over the fastest peer's, and the largest difference in an answer."""
    y, cov, _ = regressions(np.random.default_rng(seed), k, q)
    table = coefficient_table(y, cov)
    seconds, (params, bse) = timed(lambda: ours(table, q))
    line, fastest, worst = f"{k:>4} x {q}, seed {seed}: ours {1e3 * seconds:.1f} ms", np.inf, 0
    for peer in (metafor, pimeta, mixmetapy):
        their_seconds, answer = peer(table, y, cov)
        gap = np.abs((np.array(answer) - [params, bse]) / bse).max()
        line += f"; {peer.__name__} {their_seconds:.3g} s (within {gap:.0e} se)"
        fastest = min(fastest, their_seconds)
        # pimeta stops short of an optimum on the boundary, where the other three agree.
        worst = worst if peer is pimeta else max(worst, gap)
    print(f"{line}; ratio {fastest / seconds:.0f}", flush=True)
    return fastest / seconds, worst


def growth():
    """Time 1,000 and 10,000 studies of 8 terms, before any peer adds to the peak memory."""
    seconds = {}
    for k in (1_000, 10_000):
        table = coefficient_table(*regressions(np.random.default_rng(0), k, 8)[:2])
        seconds[k], _ = timed(lambda table=table: ours(table, 8), 5)
    megabytes = peak_megabytes()
    ratio = seconds[10_000] / seconds[1_000]
    print(
        f"8 terms: 1,000 studies {seconds[1_000]:.3f} s, 10,000 studies {seconds[10_000]:.3f} s, "
        f"ratio {ratio:.1f}; the whole process peaks at {megabytes:.0f} MB"
    )
    return ratio, megabytes


if __name__ == "__main__":
    ratio, megabytes = growth()
    small = np.array([compare(20, 3, seed) for seed in range(3)])
    large = np.array([compare(100, 5, seed) for seed in range(3)])
    finish(
        {
            "3 times the fastest peer at 20 by 3": small[:, 0].min() >= 3,
            "300 times the fastest peer at 100 by 5": large[:, 0].min() >= 300,
            "answers within 0.001 se of metafor and mixmetapy": max(*small[:, 1], *large[:, 1])
            < 1e-3,
            "10 times the studies cost at most 12 times as much": ratio <= 12,
            "under 500 MB": megabytes < 500,
        }
    )
