"""read_studies beside pandas.read_csv, and its refusals under a cap of 1 GB of memory."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import coefficient_table, finish, regressions, timed

import sm_synth as sy

# Words of a refusal that is about a limit.
WORDS = ("limit", "expands to more", "at most")
HEADER = "study,term,coef,se,formula\n"
CAPPED = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
import sm_synth as sy
start = time.perf_counter()
try:
    sy.SlopeMeta(sys.argv[1]).fit()
except sy.InputError as error:
    print(f"{time.perf_counter() - start:.2f}", str(error)[:130])
"""


def clean_file(path, rows, covariances):
    table = coefficient_table(*regressions(np.random.default_rng(0), rows // 4, 4)[:2])
    if not covariances:
        table = table.iloc[:, :3].assign(se=np.sqrt(table["cov[x1]"].abs()) + 0.01, n=120)
    table.to_csv(path, index=False, float_format="%.6g")
    return path


def workbook(path, rows, padding):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<row></row>" * rows + b" " * padding)


def past_limits(folder):
    """Write one file past each limit."""
    texts = {
        "200 MB": HEADER + "A,x,1,1," + " " * 200_000_000,
        "1,000,000 rows": HEADER + f"A,x,1,1,{' ' * 180}\n" * 1_000_001,
        "2,000 characters": HEADER + "A,x,1,1,y ~ " + "x" * 2001,
        "500 columns": HEADER + "A,x,1,1,y ~ x*" + "*".join(f"z{j}" for j in range(40)),
        "an exponent of 100": HEADER + "A,I(9**9**9),1,1,",
        "40 terms": HEADER + "".join(f"{s},x{j},1,1,\n" for s in "ABC" for j in range(41)),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    workbook(folder / "200 MB unpacked", 1, 200_000_001)
    workbook(folder / "1,000,000 rows of xlsx", 1_000_002, 0)
    return [*texts, "200 MB unpacked", "1,000,000 rows of xlsx"]


if __name__ == "__main__":
    targets = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in ("standard errors", "covariances"):
            small, large = (
                clean_file(folder / f"{n}.csv", n, kind == "covariances") for n in (10_000, 100_000)
            )
            few, many = (
                timed(lambda path=path: sy.read_studies(path), 2)[0] for path in (small, large)
            )
            plain, _ = timed(lambda path=large: pd.read_csv(path), 2)
            print(
                f"With {kind}, 100,000 rows take {many:.2f} s: {many / few:.1f} times 10,000, "
                f"and {many / plain:.1f} times pandas.read_csv"
            )
            targets[f"{kind}: at most 12 times 10,000 rows"] = many <= 12 * few
            targets[f"{kind}: at most 10 times pandas.read_csv"] = many <= 10 * plain
        for limit in past_limits(folder):
            command, env = (
                [sys.executable, "-c", CAPPED, folder / limit],
                os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
            printed = subprocess.run(
                command, capture_output=True, text=True, env=env
            ).stdout.strip()
            print(f"Past {limit}: {printed or 'not refused'}")
            targets[f"{limit} refused within 5 s"] = (
                any(w in printed for w in WORDS) and float(printed.split()[0]) < 5
            )
    finish(targets)
