"""How often a clean, rounded table is said to repeat a paper, and how often a repeat is caught.

A table has 4 to 40 studies of 1 to 4 terms, and half of the tables give n.
Usage: repeated_papers.py [tables of each kind]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy

KINDS = ("Two decimals", "Three decimals", "Odds ratios", "Logged odds ratios")


def literature(rng, kind):
    """Draw a table, rounded as papers print it."""
    k, q = rng.choice([4, 8, 15, 40]), rng.choice([1, 1, 2, 4])
    n = np.repeat(np.exp(rng.normal(6.5, rng.choice([0.1, 0.5, 1]), k)).round() + 20, q)
    unit = np.tile(rng.choice([0.3, 1, 4], q), k)
    se = unit / np.sqrt(n) * np.exp(rng.normal(0, 0.15, k * q))
    coef = rng.normal(unit / 10, se * rng.choice([1, 1, 2]))
    table = pd.DataFrame({"study": np.repeat(range(k), q), "term": list("abcd")[:q] * k})
    if rng.random() < 0.5:
        table["n"] = n
    if kind in KINDS[:2]:
        decimals = 2 + KINDS.index(kind)
        return table.assign(coef=coef.round(decimals), se=se.round(decimals).clip(10**-decimals))
    lower, ratio, upper = (np.exp(coef + z * se).round(2) for z in (-1.96, 0, 1.96))
    upper = np.maximum(upper, ratio + 0.01).round(2)
    if kind == "Odds ratios":
        return table.assign(OR=ratio, ci_lower=lower, ci_upper=upper)
    return table.assign(coef=np.log(ratio), se=np.log(upper / lower) / 3.92)


def alarm(table):
    """Say whether a paper is said to be repeated."""
    return any(note.code == "study-repeated" for note in sy.SlopeMeta(table).fit("fixed").notes)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    targets = {}
    for kind in KINDS:
        rng = np.random.default_rng(100_000)
        tables = [literature(rng, kind) for _ in range(count)]
        false = sum(map(alarm, tables))
        caught = {True: [], False: []}
        for table in tables[: count // 4]:
            again = table[table.study == 0].assign(study=99)
            caught[len(again) > 1].append(alarm(pd.concat([table, again], ignore_index=True)))
        print(
            f"{kind}: {false} false alarms in {count}; caught {np.mean(caught[False]):.0%} with "
            f"one term, and {np.mean(caught[True]):.0%} with several"
        )
        targets[f"{kind}: false alarms under 1%"] = false < count / 100
    finish(targets)
