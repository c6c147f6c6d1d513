"""The ordinary REML fit, from a DataFrame to the result, beside the first release.

Usage: slope_meta_release.py FOLDER, where FOLDER is a checkout of commit 5713d5c. Each version
runs in a process of its own, and they take turns.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import coefficient_table, finish, regressions

SIZES = {(20, 3): 15, (100, 5): 11, (500, 8): 3}  # and the fits of each table in a turn
SEEDS, TURNS = 5, 3


def measure():
    """Return, for each size and seed, the seconds to read and in all, and the estimates."""
    import sm_synth as sy

    found = []
    for (k, q), runs in SIZES.items():
        formula = "y ~ 0 + " + " + ".join(f"x{j + 1}" for j in range(q))
        for seed in range(SEEDS):
            table = coefficient_table(*regressions(np.random.default_rng(seed), k, q)[:2])
            times = []
            for _ in range(runs):
                start = time.process_time()
                studies = sy.read_studies(table)
                read = time.process_time()
                res = sy.SlopeMeta.from_formula(formula, studies).fit()
                times.append([read - start, time.process_time() - start])
            found.append([*np.median(times, axis=0), *res.tvalues[:3]])
    return found


def turn(folder):
    settings = {**os.environ, "PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, __file__, "-"], env=settings, capture_output=True)
    done.check_returncode()
    return np.reshape(json.loads(done.stdout), (len(SIZES), SEEDS, -1))


if __name__ == "__main__" and sys.argv[1:] == ["-"]:
    print(json.dumps(measure()))
elif __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1], "sm_synth").is_dir():
        sys.exit(__doc__)
    folders = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]
    then, now = np.median([[turn(folder) for folder in folders] for _ in range(TURNS)], axis=0)
    targets = {"the same estimates, to 1e-5 se": np.abs(now - then)[..., 2:].max() < 1e-5}
    for (k, q), old, new in zip(SIZES, then, now, strict=True):
        (old_read, old_all), (read, whole) = (1e3 * own[:, :2].mean(axis=0) for own in (old, new))
        each = new[:, 1] / old[:, 1]
        print(
            f"{k:>3} x {q}: {old_all:.1f} ms then ({old_read:.1f} reading), {whole:.1f} ms now "
            f"({read:.1f} reading); ratio {whole / old_all:.2f}, {each.min():.2f} to "
            f"{each.max():.2f} by table"
        )
        targets[f"at most 0.6 of the time at {k} by {q}"] = whole / old_all <= 0.6
    finish(targets)
