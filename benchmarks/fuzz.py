"""Mutated tables, and random formulas in a process with 1 GB and 5 s of CPU time for each.

No table may read differently without a warning that names the change, and no formula may end in
anything but a fit or an InputError.
"""

import resource
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.readers import mutations, registry_cases

TABLES, FORMULAS, SECONDS = 10_000, 2_000, 5
ATOMS = ["age", "bmi", "hdl", "sex", "smoker", "0", "2", "99", "10**99", "9" * 30, "1e308", "'a'"]
SIZES = ["0", "1", "3", "9", "10", "21", "400", "9999999"]
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "*", "*", "/", "//", "%", "**", ">", "==", "&")),
    *(f"np.{name}({{}})" for name in ("square", "exp", "log", "abs", "floor")),
    *(f"np.{name}({{}}, {{}})" for name in ("power", "round", "maximum")),
    "np.where({} > 30, {}, {})",
    "np.clip({}, {}, {})",
    "center({})",
]
FACTORS = [
    *["I({})"] * 4,
    "C({})",
    "C({}, Poly)",
    "C({}, Sum)",
    "C({}, levels=[{n}, {n}])",
    "bs({}, knots=[30], degree={n}, lower_bound=0, upper_bound=900)",
    "cr({}, df={n})",
    "cc({}, knots=[{n}, 30], lower_bound=0, upper_bound=900)",
    "te({}, cr(bmi, knots=[20, 30], lower_bound=0, upper_bound=99))",
]


def expression(rng, depth):
    if not depth or rng.random() < 0.3:
        return rng.choice(ATOMS[:5] if rng.random() < 0.7 else ATOMS)
    return rng.choice(FORMS).format(*(expression(rng, depth - 1) for _ in range(3)))


def formula(rng):
    factors = [
        rng.choice(FACTORS).format(expression(rng, rng.integers(4)), n=rng.choice(SIZES))
        for _ in range(rng.choice([1, 1, 1, 2, 2, 3, 8, 14]))
    ]
    return "sbp ~ age + " + rng.choice([":", "*", " + "]).join(factors)


def too_slow(*_):
    print("FAILED: too slow", flush=True)
    sys.exit(1)


def formulas(seed):
    rng, rows = np.random.default_rng(seed), sy.datasets.load("nhanes").head(600)
    signal.signal(signal.SIGPROF, too_slow)
    refused, slowest = 0, 0.0
    for _ in range(FORMULAS):
        print(text := formula(rng), flush=True)  # the last line shows what crashed
        table = pd.DataFrame([{"study": "A", "term": "age", "coef": 1, "se": 1, "formula": text}])
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                sy.GNLS.from_formula("sbp ~ age", table, reference=rows).fit()
        except sy.InputError as error:
            if "allocate" in str(error):
                raise
            refused += 1
        slowest = max(slowest, time.process_time() - start)
    print(f"{FORMULAS:,} formulas: {refused:,} refused, and the slowest took {slowest:.2f} s")


def changed(module, seed):
    found, tally = module.silent_changes(seed, TABLES)
    print(*found, f"{TABLES:,} tables: {tally}, and {len(found)} changed in silence", sep="\n")
    sys.exit(bool(found))


KINDS = {
    "sheets": partial(changed, mutations),
    "cells": partial(changed, registry_cases),
    "formulas": formulas,
}

if __name__ == "__main__":
    if len(sys.argv) > 1:
        if sys.argv[1] == "formulas":
            resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
        KINDS[sys.argv[1]](int(sys.argv[2]))
        sys.exit()
    targets = {}
    # Arrow's own allocator reserves 1 GB of addresses that it does not use, which the cap counts.
    settings = ["OPENBLAS_NUM_THREADS=1", "ARROW_DEFAULT_MEMORY_POOL=system"]
    for kind in KINDS:
        command = ["env", *settings, sys.executable, __file__, kind, "1"]
        run = subprocess.run(command, capture_output=True, text=True, timeout=1800)
        print(
            *run.stdout.splitlines()[-20 if run.returncode else -1 :], run.stderr[-2000:], sep="\n"
        )
        targets[f"{kind}: no silent change, crash or traceback"] = not run.returncode
    finish(targets)
