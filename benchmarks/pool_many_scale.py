"""How pool_many grows to 1,000,000 outcomes of 10 studies, in time and memory, and with workers.

Memory is the peak of what the call allocates, its result included. `--serial` leaves out the
workers, which need two idle cores. They are timed once they have started.
"""

import sys
import tracemalloc

import numpy as np
import pyarrow
from common import finish, timed
from many_outcomes import long_table

import sm_synth as sy


def pooled(table, method="reml", n_jobs=1):
    return sy.pool_many(table, by="gene", method=method, n_jobs=n_jobs, progress=False)


def in_turns(*calls, turns=7):
    """Time the calls in turns, so that a change in the machine's load falls on all of them."""
    return np.array([[timed(call, 1e-9)[0] for call in calls] for _ in range(turns)])


def growth(q, method):
    """Return the ratio of the times, and the larger table's megabytes."""
    small, table = long_table(100_000, q), long_table(1_000_000, q)
    # Ten small calls are timed as one, and keep their results. A lone short call more often escapes
    # the machine's noise, and would be handed the last result's memory for nothing.
    times = in_turns(
        lambda: [pooled(small, method) for _ in range(10)], lambda: pooled(table, method), turns=21
    )
    seconds = dict(zip((100_000, 1_000_000), np.median(times, axis=0) / [10, 1], strict=True))
    # tracemalloc sees neither Arrow's memory, where pandas keeps text, nor the result's columns.
    pool = pyarrow.proxy_memory_pool(usual := pyarrow.default_memory_pool())
    pyarrow.set_memory_pool(pool)
    tracemalloc.start()
    mapped = pooled(table, method).drop(columns="note").memory_usage().sum()
    megabytes = (tracemalloc.get_traced_memory()[1] + pool.max_memory() + mapped) / 1e6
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
    pooled(table.head(400_000), "fixed", n_jobs=2)
    times = in_turns(lambda: pooled(table), lambda: pooled(table, n_jobs=2))
    one, two = np.median(times, axis=0)
    print(f"{n:,} of {q} term(s): one worker {one:.2f} s, two {two:.2f} s, ratio {one / two:.2f}")
    return one / two


if __name__ == "__main__":
    ratios, megabytes = zip(growth(1, "reml"), growth(3, "fixed"), strict=True)
    targets = {
        "10 times the outcomes cost at most 11 times as much": max(ratios) <= 11,
        "under 2 GB beyond the input": max(megabytes) < 2000,
    }
    if "--serial" not in sys.argv:
        targets["two workers are 1.4 times as fast, for three terms"] = workers(3, 50_000) >= 1.4
        targets["and for one term"] = workers(1, 1_000_000) >= 1.4
    finish(targets)
