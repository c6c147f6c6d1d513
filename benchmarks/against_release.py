"""Time this checkout against an earlier commit, in turns. Usage: against_release.py [commit].

Each round starts a fresh process for each side. The figure is the least CPU time of all its calls.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import coefficient_table, finish, regressions

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "641f853"
ROUNDS = 4
# The same code differs by about this much between runs.
NOISE = 1.15
RISK = "diabetes ~ age + sex + bmi + waist + sbp + hdl + smoker"


def cases():
    """Return, by name, the calls to time. They use only what every release has."""
    import sm_synth as sy

    rng = np.random.default_rng(0)
    people = sy.datasets.load("nhanes")
    cohort = people.query("part == 0")
    gaps = cohort.assign(
        bmi=cohort.bmi.mask(rng.random(len(cohort)) < 0.15),
        hdl=cohort.hdl.mask(rng.random(len(cohort)) < 0.15),
    )
    large = people.sample(100_000, replace=True, random_state=0)
    papers = sy.datasets.load("diabetes_papers")
    models = sy.datasets.load("nhanes_logit_models")
    simple = sy.datasets.load("nhanes_simple_regressions")
    doses = sy.datasets.load("nhanes_bmi_categories")
    few, many = (coefficient_table(*regressions(rng, k, 3)[:2]) for k in (20, 10_000))
    text = many.to_csv(index=False)
    outcomes = pd.DataFrame(
        {
            "gene": np.repeat(np.arange(50_000), 6),
            "study": np.tile(list("ABCDEF"), 50_000),
            "coef": rng.normal(size=300_000),
            "se": rng.uniform(0.5, 1, 300_000),
        }
    )

    def fixed(rows, **options):
        formula = "diabetes ~ age + bmi + hdl + smoker"
        return sy.LogitGNLS.from_formula(formula, models, reference=rows, **options).fit()

    def adaptive(rows, **options):
        options |= {"reference": rows, "missing_adjusters": "ignore"}
        return sy.LogitGNLS.from_formula(RISK, papers, **options).fit("adaptive")

    return {
        "read 30,000 rows": lambda: sy.read_studies(io.StringIO(text)),
        "SlopeMeta, 20 studies": lambda: sy.SlopeMeta(few).fit(),
        "SlopeMeta, 10,000 studies": lambda: sy.SlopeMeta(many).fit(),
        "DoseResponse": lambda: sy.DoseResponse(doses).fit(),
        "Synthesis": lambda: sy.Synthesis.from_formula(
            "sbp ~ age + bmi + chol + hdl", simple
        ).fit(),
        "pool_many, 50,000 outcomes": lambda: sy.pool_many(outcomes, by="gene"),
        "GNLS": lambda: fixed(cohort),
        "GNLS, 100,000 rows": lambda: fixed(large),
        "GNLS, 20 imputations": lambda: fixed(gaps, missing="impute"),
        "adaptive": lambda: adaptive(cohort),
        "adaptive, 20 imputations": lambda: adaptive(gaps, missing="impute"),
    }


def least_time(call, seconds=0.6):
    times = []
    while sum(times) < seconds or len(times) < 2:
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def timed_in(folder):
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    environment = {**os.environ, **threads, "PYTHONPATH": str(folder)}
    run = [sys.executable, __file__, "--time"]
    return json.loads(
        subprocess.run(run, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def main(commit):
    archive = subprocess.check_output(["git", "archive", commit, "sm_synth"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        rounds = [(timed_in(earlier), timed_in(ROOT)) for _ in range(ROUNDS)]
    before, now = (pd.DataFrame(side).min() for side in zip(*rounds, strict=True))
    table = pd.DataFrame(
        {f"{commit} (ms)": 1e3 * before, "now (ms)": 1e3 * now, "ratio": now / before}
    )
    print(table.round(2).to_string())
    for fit in ("GNLS", "adaptive"):
        old, new = (times[f"{fit}, 20 imputations"] / times[fit] for times in (before, now))
        print(f"{fit}: 20 imputations cost {new:.1f} fits, and did cost {old:.1f}")
    finish({"nothing is slower beyond noise": table.ratio.max() < NOISE})


if __name__ == "__main__":
    if sys.argv[1:] == ["--time"]:
        warnings.simplefilter("ignore")
        print(json.dumps({name: least_time(call) for name, call in cases().items()}))
    else:
        main(sys.argv[1] if sys.argv[1:] else RELEASE)
