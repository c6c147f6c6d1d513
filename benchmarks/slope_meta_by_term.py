"""fit_by_term on 50 factors, beside a loop of metafor's rma. Needs R with metafor.

Our time runs from the model to the finished table, and making the model from a DataFrame is timed
apart. The loop is timed inside R, on a data frame that is already split by factor. Each figure is
the least CPU time of five runs.
"""

import io
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy

FACTORS, RUNS = 50, 5
METAFOR = f"""
suppressMessages(library(metafor))
d <- read.csv(commandArgs(TRUE)[1]); parts <- split(d, d$term)
loop <- function(...) t(sapply(parts, function(part) {{
  fit <- rma(coef, sei = se, data = part, test = "knha", ...); p <- predict(fit, pi.type = "riley")
  c(coef = p$pred, se = p$se, pi_lower = p$pi.lb, tau2 = fit$tau2) }}))
seconds <- min(replicate({RUNS}, sum(system.time(loop(control = list(maxiter = 1000)))[1:2])))
write.csv(cbind(loop(control = list(threshold = 1e-10, stepadj = 0.5, maxiter = 1e4)), seconds))
"""


def review(studies, seed=0):
    """Draw odds ratios. A factor is in 4 studies at least, and in half of them at most."""
    rng = np.random.default_rng(seed)
    tables = []
    for factor in range(FACTORS):
        study = rng.choice(studies, rng.integers(4, studies // 2 + 1), replace=False)
        se = rng.uniform(0.1, 0.5, len(study))
        coef = rng.normal(rng.normal(0.2, 0.4), np.hypot(se, rng.choice([0, 0.15, 0.3])))
        columns = {"study": study, "term": f"factor{factor}", "coef": coef, "se": se}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True).assign(measure="log OR")


def cpu_timed(function, argument):
    times = []
    for _ in range(RUNS):
        start = time.process_time()
        value = function(argument)
        times.append(time.process_time() - start)
    return min(times), value


def metafor(table):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "loop.R"), Path(folder, "review.csv")
        script.write_text(METAFOR)
        table.to_csv(data, index=False)
        printed = subprocess.run(["Rscript", script, data], capture_output=True, check=True).stdout
    pooled = pd.read_csv(io.BytesIO(printed), index_col=0)
    return pooled.pop("seconds").iloc[0], pooled


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ratios, gaps = [], []
    for studies in (20, 60, 200):
        table = review(studies)
        reading, model = cpu_timed(sy.SlopeMeta, table)
        seconds, pooled = cpu_timed(lambda model: model.fit_by_term().table, model)
        their_seconds, theirs = metafor(table)
        ratios.append(their_seconds / seconds)
        gaps.append((pooled[theirs.columns] - theirs).abs().max(axis=None))
        print(
            f"{studies} studies, {len(table)} estimates: ours {seconds:.3f} s, metafor "
            f"{their_seconds:.3f} s, ratio {ratios[-1]:.1f}; answers within {gaps[-1]:.0e}; "
            f"making the model {reading:.3f} s"
        )
    finish({"faster than the loop": min(ratios) > 1, "answers within 1e-4": max(gaps) < 1e-4})
