"""Which columns hold the effect allele and the other one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence.columns import OUTCOMES, bare
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.spelling import find
from sm_synth.text import cells

#: How two alleles differ in length. Only a column ``REF`` tells an insertion from a deletion.
SAME_LENGTH, INDEL, INSERTION, DELETION = range(4)
#: By a pair of headers that programs use in either order, the headers that show each order.
_EITHER_WAY = {
    ("allele1", "allele2"): (
        {"markername", "direction", "freq1", "stderr"},  # METAL
        {"afallele2", "acallele2", "tstat"},  # SAIGE
    ),
    ("alt", "ref"): (set[str](), set[str]()),
}
#: PLINK 2 tests either of these.
_OF_SITE = ("ref", "alt", "alt1")
_ROLES = ("effect_allele", "other_allele")
_BASES = ("A", "C", "G", "T")
_OF_FREQUENCY = re.compile("fre?q|count")
_CELLS_SEEN = 200


class AlleleColumns(NamedTuple):
    """The header of the effect allele, and those of which the first to differ is the other."""

    effect: str
    others: tuple[str, ...]


def check_argument(alleles: object) -> None:
    """Refuse an ``alleles=`` that is no pair of headers, nor a dict of pairs by study."""
    if alleles is False:
        return
    for pair in alleles.values() if isinstance(alleles, Mapping) else [alleles]:
        names = pair if isinstance(pair, list | tuple) else ()
        if pair is not None and not (
            len(names) == 2 and isinstance(names[0], str) and names[0] != names[1]
        ):
            raise InputError(
                "alleles names the columns of the effect allele and the other, as in "
                "alleles=('ALT', 'REF'), or is a dict of such pairs by study."
            )


def is_allele_header(header: str) -> bool:
    """Say whether a header, or all but a word at one end of it, is one that alleles have."""
    if re.fullmatch(r"a[012x]|allele[012]|ref|alt1?|omitted", bare(header)):
        return True
    marked = [rest for mark, rest in _marks(header).items() if not _OF_FREQUENCY.search(mark)]
    return any(OUTCOMES.named_by(name, "carried") in _ROLES for name in (header, *marked))


def share_a_mark(first: str, second: str) -> bool:
    """Say whether two headers have one word at an end, as ``hm_beta`` and ``hm_ea`` have."""
    return not _marks(first).keys().isdisjoint(_marks(second))


def _marks(header: str) -> dict[str, str]:
    """Take the first word off a header such as ``hm_beta``, or the last: by each, what is left."""
    words = re.split(r"[\W_]+", header.lower())
    if len(words) < 2:
        return {}
    return {words[0]: "_".join(words[1:]), words[-1]: "_".join(words[:-1])}


def allele_columns(
    columns: Mapping[str, Any],
    given: Sequence[str | None] | None,
    estimate: str,
    study: str | None,
) -> tuple[AlleleColumns | None, list[Note]]:
    """Find the alleles of the estimates that the table heads `estimate`, and say what is in doubt.

    In a `study`'s own table, a pair whose order is open is refused.
    """
    known = _marked_like(estimate, columns) or _known(columns)
    named = [find(name, columns) for name in given or () if name is not None]
    if named and None not in named:
        chosen = AlleleColumns(str(named[0]), tuple(map(str, named[1:])))
        return chosen, _doubt_choice(chosen, known, estimate, study)
    spelled = {bare(name): name for name in columns}
    for pair in () if known else _EITHER_WAY:
        if spelled.keys() >= set(pair):
            effect, other = (spelled[name] for name in pair)
            doubt = f"Either of {listing([effect, other])} may be the effect allele"
            advice = f"Say which with alleles={(effect, other)!r}, or the other way round."
            if study is not None:
                raise InputError(f"{doubt}. {advice}")
            doubt += f", and {effect!r} is taken for it."
            caution = Caution(doubt, code="effect-allele-assumed", advice=advice)
            return AlleleColumns(effect, (other,)), [caution]
    return known, []


def _doubt_choice(
    chosen: AlleleColumns, known: AlleleColumns | None, estimate: str, study: str | None
) -> list[Note]:
    """Warn where ``alleles=`` is against what the headers say."""
    if known is None:
        return []
    if known.effect in chosen.others:
        doubt = (
            f"alleles makes {chosen.effect!r} the effect allele, but in a table with these headers "
            f"that is usually {known.effect!r}."
        )
        advice = "To choose by study, pass a dict."
    elif any(
        bare(first) in map(bare, _marks(second).values())
        for first, second in ((chosen.effect, known.effect), (known.effect, chosen.effect))
    ):
        doubt = (
            f"alleles makes {chosen.effect!r} the effect allele, but the estimates under "
            f"{estimate!r} seem to be for {known.effect!r}."
        )
        advice = "If they are, leave out alleles=."
    else:
        return []
    return [Caution(doubt, code="effect-allele-doubted", study=study, advice=advice)]


def _marked_like(estimate: str, columns: Mapping[str, Any]) -> AlleleColumns | None:
    """Find ``hm_effect_allele`` and ``hm_other_allele`` for ``hm_beta``, and the like."""
    for mark in _marks(estimate):
        written = {_marks(name)[mark]: name for name in columns if mark in _marks(name)}
        if plain := _known({short: columns[name] for short, name in written.items()}):
            return AlleleColumns(written[plain.effect], tuple(written[n] for n in plain.others))
    return None


def _known(columns: Mapping[str, Any]) -> AlleleColumns | None:
    spelled = {bare(name): name for name in columns}
    effect, other = (_headed(role, columns) for role in _ROLES)
    if effect:
        of_site = tuple(spelled[name] for name in _OF_SITE if name in spelled)
        return AlleleColumns(effect, (other,) if other else of_site)
    if spelled.keys() >= {"allele1", "allele0"}:  # regenie and BOLT-LMM
        return AlleleColumns(spelled["allele1"], (spelled["allele0"],))
    for pair, signs in _EITHER_WAY.items():
        forward, backward = (not telling.isdisjoint(spelled) for telling in signs)
        if spelled.keys() >= set(pair) and forward != backward:
            effect, other = (spelled[name] for name in (pair if forward else pair[::-1]))
            return AlleleColumns(effect, (other,))
    return None


def _headed(role: str, columns: Mapping[str, Any]) -> str | None:
    """Return the header of one allele. Under ``A1``, numbers are alleles if they code bases."""
    certain = [name for name in columns if OUTCOMES.named_by(name, "carried") == role]
    spelled = {bare(name): name for name in columns}
    weak = [spelled[text] for text in OUTCOMES[role].weak.split() if text in spelled]
    fitting = [
        name for name in weak if columns[name].dtype.kind not in "iufb" or _are_codes(columns[name])
    ]
    return find(role, columns) or next(iter([*certain, *fitting]), None)


def _are_codes(column: pd.Series[Any]) -> bool:
    values = set(column.dropna().unique().tolist())
    return bool(values - {0}) and values <= {0, 1, 2, 3, 4}


def may_hold_alleles(column: pd.Series[Any]) -> bool:
    """Say whether most of a column's cells are bases."""
    texts = [text.upper() for text in cells.texts(column.iloc[:_CELLS_SEEN]).tolist() if text]
    return len(set(texts)) > 1 and sum(text in _BASES for text in texts) > 0.7 * len(texts)


class AlleleCodes:
    """A number for each allele of every study, whatever its letter case; -1 for none."""

    def __init__(self) -> None:
        self._codes = {base: code for code, base in enumerate(_BASES)}

    @property
    def names(self) -> list[str]:
        """The alleles. The first four are A, C, G and T, so that complements add up to 3."""
        return list(self._codes)

    def _of(self, column: pd.Series[Any]) -> Array:
        codes, distinct = pd.factorize(column)
        decoded = [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in distinct]
        texts = cells.texts(pd.Series(decoded, dtype=object), names=True)
        # PLINK writes 0 for an allele that it has not seen.
        absent = [not text or text in (".", "0") or cells.is_unknown(text) for text in texts]
        known = [
            -1 if none else self._codes.setdefault(text.upper(), len(self._codes))
            for text, none in zip(texts, absent, strict=True)
        ]
        return np.array([*known, -1], dtype=np.int32)[codes]

    def read(self, columns: Mapping[str, Any], named: AlleleColumns) -> tuple[Array, Mask]:
        """Read a table's alleles.

        Returns
        -------
        alleles : ndarray of int, (3, n)
            Each row's effect allele, its other allele, and how they differ in length.
        several : ndarray of bool, (n,)
            The rows that list several alleles, any of which may be the other.
        """
        effect = self._of(columns[named.effect])
        candidates = [self._of(columns[name]) for name in named.others]
        other = np.full_like(effect, -1)
        for codes in candidates[::-1]:
            other = np.where(codes != effect, codes, other)
        several = np.zeros(len(effect), dtype=bool)
        is_list = np.array([*("," in name for name in self._codes), False])
        for codes in candidates if is_list.any() else ():
            several |= is_list[codes]
        return np.array([effect, other, self._changes(columns, effect, other)]), several

    def _changes(self, columns: Mapping[str, Any], effect: Array, other: Array) -> Array:
        change = np.full_like(effect, SAME_LENGTH)
        length = np.array([*map(len, self._codes), 0])
        if length.max() == 1:
            return change
        rows = np.flatnonzero((np.maximum(effect, other) > 3) & (np.minimum(effect, other) >= 0))
        rows = rows[length[effect[rows]] != length[other[rows]]]
        change[rows] = INDEL
        if header := next((name for name in columns if bare(name) == "ref"), None):
            effect, other = effect[rows], other[rows]
            longer = length[effect] > length[other]
            reference = self._of(columns[header].iloc[rows])
            change[rows[reference == np.where(longer, other, effect)]] = INSERTION
            change[rows[reference == np.where(longer, effect, other)]] = DELETION
        return change
