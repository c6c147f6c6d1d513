"""Turning each study's effect to one allele of its variant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index, Mask


class Alignment(NamedTuple):
    """Each row's `sign`, (m,), which is 0 if its alleles do not match, and the `pairs`, (2, n)."""

    sign: Array
    pairs: Array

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
    """Align the `used` rows to the pair that most of an outcome's have, as the first writes it."""
    named, whole = used & (alleles[0] >= 0), used & (alleles >= 0).all(axis=0)
    first = _first(whole, outcome, n)
    pairs = np.where(first >= 0, alleles[:, first], -1)
    if (first < 0).any():  # studies that give the effect allele alone
        lone = _first(named & (first < 0)[outcome], outcome, n)
        pairs[0, lone >= 0] = alleles[0, lone[lone >= 0]]
        other = _first(named & (lone >= 0)[outcome] & (alleles[0] != pairs[0, outcome]), outcome, n)
        pairs[1, other >= 0] = alleles[0, other[other >= 0]]
    sign = _signs(alleles, pairs[:, outcome])
    sign[(pairs[0] < 0)[outcome]] = 1

    untried = whole & (sign == 0)
    while untried.any():
        matched = np.bincount(outcome, used & (sign != 0), n)
        untried &= (np.bincount(outcome, untried, n) > matched)[outcome]
        first = _first(untried, outcome, n)
        rows = np.flatnonzero((first >= 0)[outcome] & used)
        rival = _signs(alleles[:, rows], alleles[:, first[outcome[rows]]])
        better = np.bincount(outcome[rows], rival != 0, n) > matched
        pairs[:, better] = alleles[:, first[better]]
        sign[rows] = np.where(better[outcome[rows]], rival, sign[rows])
        untried[rows[rival != 0]] = False
    return Alignment(sign, pairs)
