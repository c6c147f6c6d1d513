"""Which columns hold the effect allele and the other one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import OUTCOMES, bare
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array
from sm_synth.terms.spelling import find
from sm_synth.text import cells

#: By a pair of headers that programs use in either order, the headers that show each order.
_EITHER_WAY = {
    ("allele1", "allele2"): (
        {"markername", "direction", "freq1", "stderr"},  # METAL
        {"afallele2", "acallele2", "tstat"},  # SAIGE
    ),
    ("alt", "ref"): (set[str](), set[str]()),
}
_COMPLEMENT = dict(zip("ACGT", "TGCA", strict=True))


class AlleleColumns(NamedTuple):
    """The header of the effect allele, and those of which the first to differ is the other."""

    effect: str
    others: tuple[str, ...]


def check_argument(alleles: object) -> None:
    """Refuse an ``alleles=`` that is no pair of headers, nor a dict of pairs by study."""
    for pair in alleles.values() if isinstance(alleles, Mapping) else [alleles]:
        names = pair if isinstance(pair, list | tuple) else ()
        if pair is not None and not (
            len(names) == 2 and isinstance(names[0], str) and names[0] != names[1]
        ):
            raise InputError(
                "alleles names the columns of the effect allele and the other, as in "
                "alleles=('ALT', 'REF'), or is a dict of such pairs by study."
            )


def allele_columns(
    columns: Mapping[str, Any], given: Sequence[str | None] | None, *, strict: bool
) -> AlleleColumns | None:
    """Find a table's alleles. Unless `strict`, a pair whose order is open gets only a warning."""
    known, spelled = _known(columns), {bare(name): name for name in columns}
    named = [find(name, columns) for name in given or () if name is not None]
    if named and None not in named:
        if known and known.effect in named[1:]:
            warn(
                f"alleles makes {named[0]!r} the effect allele, but in a table with these headers "
                f"that is usually {known.effect!r}. To choose by study, pass a dict."
            )
        return AlleleColumns(str(named[0]), tuple(map(str, named[1:])))
    for pair in () if known else _EITHER_WAY:
        if spelled.keys() >= set(pair):
            effect, other = (spelled[name] for name in pair)
            doubt = f"Either of {listing([effect, other])} may be the effect allele"
            advice = f"Say which with alleles={(effect, other)!r}, or the other way round."
            if strict:
                raise InputError(f"{doubt}. {advice}")
            warn(f"{doubt}, and {effect!r} is taken for it. {advice}")
            return AlleleColumns(effect, (other,))
    return known


def _known(columns: Mapping[str, Any]) -> AlleleColumns | None:
    spelled = {bare(name): name for name in columns}
    if effect := headers.carried("effect_allele", columns, OUTCOMES):
        other = headers.carried("other_allele", columns, OUTCOMES)
        # PLINK 2 tests either of REF and ALT.
        either = [spelled[name] for name in ("ref", "alt", "alt1") if name in spelled]
        return AlleleColumns(effect, (other,) if other else tuple(either))
    if spelled.keys() >= {"allele1", "allele0"}:  # regenie and BOLT-LMM
        return AlleleColumns(spelled["allele1"], (spelled["allele0"],))
    for pair, signs in _EITHER_WAY.items():
        forward, backward = (not telling.isdisjoint(spelled) for telling in signs)
        if spelled.keys() >= set(pair) and forward != backward:
            effect, other = (spelled[name] for name in (pair if forward else pair[::-1]))
            return AlleleColumns(effect, (other,))
    return None


def may_hold_alleles(column: pd.Series[Any]) -> bool:
    """Say whether most of a column's cells are bases."""
    texts = [text.upper() for text in cells.texts(column.iloc[:200]).tolist() if text]
    return len(set(texts)) > 1 and sum(text in _COMPLEMENT for text in texts) > 0.7 * len(texts)


class AlleleCodes:
    """A number for each allele of every study, whatever its letter case; -1 for none."""

    def __init__(self) -> None:
        self._codes = {base: code for code, base in enumerate(_COMPLEMENT)}

    @property
    def names(self) -> list[str]:
        """The alleles. The first four are A, C, G and T, so that complements add up to 3."""
        return list(self._codes)

    def _of(self, column: pd.Series[Any]) -> Array:
        codes, distinct = pd.factorize(column)
        texts = cells.texts(pd.Series(list(distinct), dtype=object), names=True)
        # PLINK writes 0 for an allele that it has not seen.
        absent = [not text or text in (".", "0") or cells.is_unknown(text) for text in texts]
        known = [
            -1 if none else self._codes.setdefault(text.upper(), len(self._codes))
            for text, none in zip(texts, absent, strict=True)
        ]
        return np.array([*known, -1], dtype=np.int32)[codes]

    def pairs(self, columns: Mapping[str, Any], named: AlleleColumns) -> Array:
        """Return each row's effect allele and other allele, (2, n)."""
        effect = self._of(columns[named.effect])
        other = np.full_like(effect, -1)
        for name in named.others[::-1]:
            codes = self._of(columns[name])
            other = np.where(codes != effect, codes, other)
        return np.array([effect, other])
