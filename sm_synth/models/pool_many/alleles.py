"""Turning each study's effect to one allele of its variant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.outcomes.alleles import INDEL, SAME_LENGTH


class Alignment(NamedTuple):
    """How ``m`` rows of ``n`` outcomes are turned.

    Attributes
    ----------
    sign : ndarray, (m,)
        0 for a row whose alleles do not match.
    pairs : ndarray, (2, n)
    unpaired : ndarray of bool, (n,)
        Whether no study gives both alleles.
    open_indel : ndarray of bool, (n,)
        Whether a row was turned that may be a deletion, where another is an insertion.
    """

    sign: Array
    pairs: Array
    unpaired: Mask
    open_indel: Mask

    @property
    def palindromic(self) -> Mask:
        """Which outcomes are A/T or C/G, whose strand the alleles do not show."""
        return (self.pairs[1] == _complement(self.pairs[0])) & (self.pairs[1] >= 0)


def _complement(alleles: Array) -> Array:
    """Return the other strand's base. A longer allele has none, and a missing one stays so."""
    return np.where(alleles > 3, -2, np.where(alleles < 0, -1, 3 - alleles))


def _signs(theirs: Array, ours: Array) -> Array:
    """Compare pairs of alleles, (2, m): as written, and failing that on the other strand."""

    def sign(pairs: Array) -> Array:
        same, swapped = (
            (pairs[0] == a) & ((pairs[1] == b) | (pairs[1] == -1)) & (pairs[0] >= 0)
            for a, b in (ours, ours[::-1])
        )
        return same.astype(np.int8) - (swapped & ~same)

    as_written = sign(theirs)
    return (
        as_written
        if as_written.all()
        else np.where(as_written == 0, sign(_complement(theirs)), as_written)
    )


def _first(rows: Mask, outcome: Index, n: int) -> Index:
    """Return each outcome's first marked row, or -1."""
    first, marked = np.full(n, -1), np.flatnonzero(rows)[::-1]
    first[outcome[marked]] = marked
    return first


def align(alleles: Array, outcome: Index, used: Mask, n: int) -> Alignment:
    """Align the `used` rows to the pair that most of an outcome's have, as the first writes it.

    `alleles`, (3, m), is as `AlleleCodes.read` gives it.
    """
    written, change = alleles[:2], alleles[2]
    whole = used & (written >= 0).all(axis=0)
    first = _first(whole, outcome, n)
    pairs = np.where(first >= 0, written[:, first], -1)
    unpaired = first < 0
    if unpaired.any():
        lone = used & (written[0] >= 0) & unpaired[outcome]
        pairs[:, unpaired] = _pieced_together(written[0], lone, outcome, n)[:, unpaired]
    sign = _signs(written, pairs[:, outcome])
    if unpaired.any():
        # With no second allele, T beside A may be the other strand or the other allele.
        sign[(pairs[1] < 0)[outcome] & (written[0] != pairs[0, outcome])] = 0
        sign[(pairs[0] < 0)[outcome]] = 1

    untried = whole & (sign == 0)
    while untried.any():
        matched = np.bincount(outcome, used & (sign != 0), n)
        untried &= (np.bincount(outcome, untried, n) > matched)[outcome]
        first = _first(untried, outcome, n)
        rows = np.flatnonzero((first >= 0)[outcome] & used)
        rival = _signs(written[:, rows], written[:, first[outcome[rows]]])
        better = np.bincount(outcome[rows], rival != 0, n) > matched
        pairs[:, better] = written[:, first[better]]
        sign[rows] = np.where(better[outcome[rows]], rival, sign[rows])
        untried[rows[rival != 0]] = False

    open_indel = np.zeros(n, dtype=bool)
    if change.any():
        rows = np.flatnonzero(used & (sign != 0) & (change != SAME_LENGTH))
        sign[_outvoted(rows[change[rows] != INDEL], change, outcome, n)] = 0
        turned = np.bincount(outcome[rows], sign[rows] < 0, n) > 0
        open_indel = turned & (np.bincount(outcome[rows], change[rows] == INDEL, n) > 0)
    return Alignment(sign, pairs, unpaired, open_indel)


def _outvoted(rows: Index, code: Array, outcome: Index, n: int) -> Index:
    """Return those of `rows` that have the rarer of an outcome's two codes, or else the later."""
    marked = np.zeros(len(code), dtype=bool)
    marked[rows] = True
    as_first = code[rows] == code[_first(marked, outcome, n)[outcome[rows]]]
    first_wins = np.bincount(outcome[rows], 2 * as_first - 1, n) >= 0
    return rows[as_first != first_wins[outcome[rows]]]


def _pieced_together(effect: Array, rows: Mask, outcome: Index, n: int) -> Array:
    """Return pairs, (2, n), from `rows` that give the effect allele alone."""

    def first_allele(among: Mask) -> Array:
        first = _first(among, outcome, n)
        return np.where(first >= 0, effect[first], -1)

    first = first_allele(rows)[outcome]
    other = first_allele(rows & (effect != first) & (effect != _complement(first)))
    kept = rows.copy()
    kept[_outvoted(np.flatnonzero(rows & (other < 0)[outcome]), effect, outcome, n)] = False
    return np.array([first_allele(kept), other])
