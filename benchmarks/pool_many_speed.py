"""pool_many beside a loop of SlopeMeta, a loop of metafor, and PyMARE, on one core.

Every outcome has 10 studies. Our time runs from a long DataFrame with text labels to the result.
The loops are timed on the first outcomes of the same table, and the peers get their arrays ready
made. PyMARE pools one term only. Needs R with metafor, and `pip install pymare`.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from common import finish
from many_outcomes import long_table
from pymare import estimators

import sm_synth as sy

METAFOR = """
suppressMessages(library(metafor))
d <- read.csv(commandArgs(TRUE)[1]); method <- commandArgs(TRUE)[2]
genes <- split(d, factor(d$gene, unique(d$gene)))
Vs <- lapply(genes, function(g) if (is.null(g$se))
  unname(bldiag(lapply(split(g[, -(1:4)], factor(g$study, unique(g$study))), as.matrix))))
fit <- function(g, V) {
  if (is.null(V)) rma(g$coef, sei = g$se, method = method)
  else if (method == "FE") rma.mv(coef, V, mods = ~ 0 + term, data = g, method = "FE")
  else rma.mv(coef, V, mods = ~ 0 + term, random = ~ term | study, struct = "UN", data = g)
}
seconds <- system.time(fits <- Map(fit, genes, Vs))[1]
cat(format(c(seconds / length(genes), sapply(fits, coef)), digits = 15))
"""
PYMARE = {
    "reml": lambda: estimators.VarianceBasedLikelihoodEstimator(method="reml"),
    "mm": estimators.DerSimonianLaird,
    "fixed": estimators.WeightedLeastSquares,
}


def seconds_of(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        value = function()
        times.append(time.process_time() - start)
    return np.median(times), value


def against_loop(table, ours, method):
    """Return a loop's seconds for each outcome, and how many of ours agree with it."""
    genes = list(table.groupby("gene", sort=False))
    seconds, fits = seconds_of(lambda: [sy.SlopeMeta(rows).fit(method) for _, rows in genes])
    agree = 0
    for (gene, _), fit in zip(genes, fits, strict=True):
        lines = ours.loc[gene].loc[fit.params.index]
        gap = (np.maximum(abs(lines.coef - fit.params), abs(lines.se - fit.bse)) / fit.bse).max(
            skipna=False
        )
        agree += gap < 0.01
        if not gap < 0.01:
            why = "several local maxima" if "local maxima" in str(fit.notes) else "unexplained"
            print(f"    {gene} is {gap:.2f} se away: {why}")
    return seconds / len(genes), agree / len(genes)


def metafor(table, method):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "table.csv")
        script.write_text(METAFOR)
        table.to_csv(data, index=False)
        command = ["Rscript", script, data, {"reml": "REML", "mm": "DL", "fixed": "FE"}[method]]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
    seconds, *coef = map(float, printed.split())
    return seconds, np.array(coef)


def pymare(table, method):
    y, se = (table[name].to_numpy().reshape(-1, 10).T.copy() for name in ("coef", "se"))
    v, X = se**2, np.ones((10, 1))
    seconds, fit = seconds_of(lambda: PYMARE[method]().fit(y=y, v=v, X=X), 3)
    return seconds / y.shape[1], fit.params_["fe_params"].ravel()


def compare(q, method, n, looped):
    table = long_table(n, q)
    seconds, ours = seconds_of(
        lambda: sy.pool_many(table, by="gene", method=method, progress=False), 3
    )
    each = seconds / n
    print(f"{q} term(s), {method}: {1e6 * each:.1f} microseconds an outcome", flush=True)
    loop, agree = against_loop(table.head(10 * q * looped), ours, method)
    print(f"  SlopeMeta: {loop / each:,.0f} times as long; {agree:.1%} of {looped} agree")
    peers = {"metafor": metafor(table.head(10 * q * 40), method)}
    if q == 1:
        peers["PyMARE"] = pymare(table.head(10 * (300 if method == "reml" else n)), method)
    for name, (theirs, coef) in peers.items():
        gap = np.abs(coef - ours.coef[: len(coef)]) / ours.se[: len(coef)]
        print(f"  {name}: {theirs / each:,.1f} times as long; {(gap < 0.01).mean():.1%} agree")
    return loop / each, agree, min(theirs for theirs, _ in peers.values()) / each


if __name__ == "__main__":
    one = compare(1, "reml", 100_000, 1000)
    fixed = compare(3, "fixed", 50_000, 300)
    three = compare(3, "reml", 10_000, 1000)
    print("\nFor the record, where PyMARE has a closed form:")
    compare(1, "mm", 100_000, 100)
    compare(1, "fixed", 100_000, 100)
    print("\nThree terms by REML in 6 very unequal studies, with a fifth of the rows missing:")
    sparse = long_table(500, 3, k=6, gaps=0.2, spread=1.0)
    _, agreement = against_loop(sparse, sy.pool_many(sparse, by="gene", progress=False), "reml")
    print(f"  {agreement:.1%} of 500 agree")
    finish(
        {
            "500 times a loop, for one term by REML": one[0] >= 500,
            "300 times, for three with fixed effects": fixed[0] >= 300,
            "50 times, for three by unstructured REML": three[0] >= 50,
            "99% within 0.01 se of SlopeMeta": min(one[1], fixed[1], three[1], agreement) >= 0.99,
            "faster than metafor and PyMARE on those": min(one[2], fixed[2], three[2]) > 1,
        }
    )
