"""How pool_many grows to 1,000,000 outcomes of 10 studies, in time and memory, and with workers.

Memory is the peak of what the call allocates, its result included. `--serial` leaves out the
workers, which need two idle cores. They are timed once they have started.
"""

import statistics
import sys
import time
import tracemalloc

import pyarrow
from common import finish, timed
from many_outcomes import long_table

import sm_synth as sy


def growth(q, method):
    """Return the ratio of the times, and the larger table's megabytes."""
    small, table = long_table(100_000, q), long_table(1_000_000, q)
    times = {100_000: [], 1_000_000: []}
    # The sizes take turns, so that a change in the machine's load falls on both.
    for own in (small, small, small, table) * 3:
        start = time.process_time()
        sy.pool_many(own, by="gene", method=method, progress=False)
        times[len(own) // (10 * q)].append(time.process_time() - start)
    seconds = {n: statistics.median(own) for n, own in times.items()}
    # pandas keeps text in Arrow's memory, which tracemalloc does not see.
    pool = pyarrow.proxy_memory_pool(usual := pyarrow.default_memory_pool())
    pyarrow.set_memory_pool(pool)
    tracemalloc.start()
    sy.pool_many(table, by="gene", method=method, progress=False)
    megabytes = (tracemalloc.get_traced_memory()[1] + pool.max_memory()) / 1e6
    tracemalloc.stop()
    pyarrow.set_memory_pool(usual)
    ratio = seconds[1_000_000] / seconds[100_000]
    print(
        f"{q} term(s), {method}: 100,000 outcomes {seconds[100_000]:.2f} s, 1,000,000 "
        f"{seconds[1_000_000]:.2f} s, ratio {ratio:.1f}; {megabytes:.0f} MB beyond the input",
        flush=True,
    )
    return ratio, megabytes


def workers(q, n):
    """Return how many times as fast two workers are as one, by REML."""
    table = long_table(n, q)
    sy.pool_many(table.head(400_000), by="gene", method="fixed", n_jobs=2, progress=False)
    one, two = (
        timed(lambda jobs=jobs: sy.pool_many(table, by="gene", n_jobs=jobs, progress=False), 6)[0]
        for jobs in (1, 2)
    )
    print(f"{n:,} of {q} term(s): one worker {one:.2f} s, two {two:.2f} s, ratio {one / two:.2f}")
    return one / two


if __name__ == "__main__":
    ratios, megabytes = zip(growth(1, "reml"), growth(3, "fixed"), strict=True)
    targets = {
        "10 times the outcomes cost at most 11 times as much": max(ratios) <= 11,
        "under 2 GB beyond the input": max(megabytes) < 2000,
    }
    if "--serial" not in sys.argv:
        targets["two workers are 1.4 times as fast, for three terms"] = workers(3, 100_000) >= 1.4
        targets["and for one term"] = workers(1, 1_000_000) >= 1.4
    finish(targets)
