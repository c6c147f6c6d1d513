"""Ten files of a million variants: pool_many against GWAMA, each as a whole process on one core.

30% of each file's alleles are swapped, and 5% of its rows are absent. GWAMA is Debian's `gwama`.
Usage: pool_many_gwas.py [variants]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import finish
from pyarrow import csv

import sm_synth as sy

OURS = """
import sys, pyarrow as pa, pyarrow.csv, sm_synth as sy
pooled = sy.pool_many({path: path for path in sys.argv[1:]}, by="MARKERNAME", method="mm")
pyarrow.csv.write_csv(pa.table(pooled.reset_index()), "ours.csv")
"""
PAIRS = np.array([list(pair) for pair in ("AG", "AC", "TG", "TC", "AT", "CG")])


def write_studies(folder, variants, studies=10):
    rng = np.random.default_rng(0)
    names = np.char.add("rs", rng.permutation(50 * variants)[:variants].astype(str))
    pairs, truth = PAIRS[rng.integers(6, size=variants)], rng.normal(0, 0.02, variants)
    for study in range(studies):
        se, swapped = rng.uniform(0.01, 0.05, variants), rng.random(variants) < 0.3
        effect, other = np.where(swapped[:, None], pairs[:, ::-1], pairs).T
        beta = np.where(swapped, -1, 1) * rng.normal(truth, se)
        columns = {"MARKERNAME": names, "EA": effect, "NEA": other}
        table = pa.table(columns | {"BETA": beta.round(6), "SE": se.round(6)})
        with open(path := folder / f"study{study}.txt", "wb") as file:
            file.write("\t".join(table.column_names).encode() + b"\n")
            options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
            csv.write_csv(table.filter(rng.random(variants) > 0.05), file, options)
        yield str(path)


def run(command, folder):
    """Return the seconds and the peak megabytes of a process that is held to one core."""
    start, core = time.perf_counter(), {min(os.sched_getaffinity(0))}
    process = subprocess.Popen(
        command,
        cwd=folder,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, core),
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command[0]
    return time.perf_counter() - start, usage.ru_maxrss / 1024


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = list(write_studies(folder, int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
        (folder / "gwama.in").write_text("\n".join(paths) + "\n")
        theirs = run(["GWAMA", "-i", "gwama.in", "-qt", "--random", "-o", "random"], folder)
        ours = run([sys.executable, "-c", OURS, *paths], folder)
        run(["GWAMA", "-i", "gwama.in", "-qt", "-o", "fixed"], folder)
        wanted = pd.read_csv(folder / "fixed.out", sep="\t", index_col="rs_number")
        pooled = sy.pool_many({path: path for path in paths}, by="MARKERNAME", method="fixed")
    pooled = pooled.droplevel("term").loc[wanted.index]
    gap = np.abs(pooled[["coef", "se"]].to_numpy() - wanted[["beta", "se"]].to_numpy()).max()
    for who, (seconds, peak) in (("GWAMA", theirs), ("pool_many", ours)):
        print(f"{who}: {seconds:.1f} s, {peak:.0f} MB")
    print(f"{theirs[0] / ours[0]:.1f} times as fast; the fixed fits differ by at most {gap:.1e}")
    finish(
        {
            "at least twice as fast as GWAMA": theirs[0] >= 2 * ours[0],
            "under 2 GB": ours[1] < 2000,
            "the fixed fit equals GWAMA's, to its six decimals": gap < 1e-6,
            "it is for the same allele": pooled.effect_allele.tolist()
            == wanted.reference_allele.tolist(),
        }
    )
