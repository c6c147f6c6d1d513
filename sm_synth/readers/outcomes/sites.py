"""Names under which a study has several variants, told apart by their alleles."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.outcomes.alleles import DELETION, INSERTION


def variants_at_sites(
    outcome: Array, regression: Array, alleles: Array, used: Mask
) -> tuple[Index, Index]:
    """Tell apart the variants of each outcome that has two pairs of alleles in one regression.

    Parameters
    ----------
    outcome, regression : ndarray of int, (m,)
        The second is a code, from 0, for each row's study and term.
    alleles : ndarray of int, (3, m)
        As `AlleleCodes.read` gives them.
    used : ndarray of bool, (m,)
        The rows that have an estimate.

    Returns
    -------
    rows, variant : ndarray of int
        The rows of such outcomes, and each one's variant, counted from 0 within its outcome.
    """
    rows = _rows_of_repeated(outcome, regression)
    if not len(rows):
        return rows, rows
    effect, other, change = alleles[:, rows]
    low, high = np.sort([effect, other], axis=0)
    # A/G and T/C are one pair, and the one with the lower codes stands for both.
    other_strand = (low >= 0) & (high <= 3) & (3 - high < low)
    low, high = np.where(other_strand, [3 - high, 3 - low], [low, high])
    table = pd.DataFrame({"outcome": outcome[rows], "low": low, "high": high})
    pair = table.groupby(["outcome", "low", "high"], sort=False).ngroup().to_numpy()
    both_ways = np.intersect1d(pair[change == INSERTION], pair[change == DELETION])
    table["variant"] = 4 * pair + np.where(np.isin(pair, both_ways), change, 0)
    table["regression"] = regression[rows]

    known = table[used[rows] & (low >= 0)].drop_duplicates()
    several = known["outcome"][known.duplicated(["outcome", "regression"])]
    kept = table["outcome"].isin(several).to_numpy()
    variant = table[kept].groupby("outcome")["variant"].rank(method="dense") - 1
    return rows[kept], variant.to_numpy(dtype=np.intp)


def _rows_of_repeated(outcome: Array, regression: Array) -> Index:
    """Find the rows of the outcomes that some regression has twice."""
    width = int(regression.max()) + 1
    cells = outcome.astype(np.min_scalar_type(-(int(outcome.max()) + 1) * width - 1))
    cells *= width
    cells += regression
    cells.sort()
    repeated = np.zeros(int(outcome.max()) + 1, dtype=bool)
    repeated[cells[1:][cells[1:] == cells[:-1]] // width] = True
    return np.flatnonzero(repeated[outcome]) if repeated.any() else np.flatnonzero([])
