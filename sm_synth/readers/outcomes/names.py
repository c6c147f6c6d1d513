"""A number for each outcome, from the names that the studies give it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted, listing
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.readers.outcomes.keys import kinds_of
from sm_synth.readers.outcomes.labels import factorized, run_starts, trimmed

_CHROMOSOME = r"(?:[Cc]hr|CHR)?(?:\d\d?|[XY]|MT?)"
_SITE = re.compile(rf"{_CHROMOSOME}:\d{{3,}}")
_VARIANT = re.compile(
    rf"rs\d+|{_SITE.pattern}|{_CHROMOSOME}[:_]\d+[:_][ACGT]+[:_/][ACGT]+(?:_\w+)?"
)
_VERSIONED = re.compile(r"^(ENS[A-Z]+\d+|[NX][MRP]_\d+)\.\d+$")
#: PLINK's numbers for the human chromosomes that have letters.
_LETTERED = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
_NAMES_SEEN = 200


class OutcomeNames:
    """The outcomes of ``m`` rows, from each table's columns of ``by``.

    Attributes
    ----------
    levels, codes : list
        For each of `by`, its distinct values, and each outcome's position among them.
    run : ndarray of int
        The outcome of each run of equal labels.
    lengths : ndarray of int, or None
        The rows in each run; None if each is a row.
    notes : list of Note
    """

    def __init__(
        self,
        by: list[Any],
        tables: Sequence[list[pd.Series[Any]]],
        study: Array,
        term: Array,
        typed: bool,
    ) -> None:
        self._by = by
        self._study = study
        self._term = term
        self.notes: list[Note] = []
        self.lengths: Index | None = None
        if len(tables) == 1:
            heads = run_starts(tables[0])
            keys = [key.take(heads) for key in tables[0]]
            self.lengths = np.diff(heads, append=len(study))
        else:
            keys = [_stacked(columns) for columns in zip(*tables, strict=True)]
        factors = [factorized(key, repeated=len(tables) > 1) for key in keys]
        for j, key in enumerate(by):
            others = [codes for i, (codes, _) in enumerate(factors) if i != j]
            factors[j] = self._unpadded(*factors[j], others)
            factors[j] = self._without_synonyms(*factors[j], key)
        self.levels = [_as_integers(levels) if typed else levels for _, levels in factors]
        self.run = factors[0][0]
        self.codes = [np.arange(len(self.levels[0]))]
        for codes, levels in factors[1:]:
            pairs, self.run = np.unique(self.run * len(levels) + codes, return_inverse=True)
            self.codes = [earlier[pairs // len(levels)] for earlier in self.codes]
            self.codes.append(pairs % len(levels))

    def by_row(self, by_run: Array) -> Array:
        """Repeat each run's value for its rows."""
        return by_run if self.lengths is None else np.repeat(by_run, self.lengths)

    def outcome(self) -> Array:
        """Return each row's outcome."""
        return self.by_row(self.run.astype(np.int32))

    def split(self, rows: Index, part: Index) -> None:
        """Make an outcome of each `part`, counted from 0, of the outcomes of some rows."""
        outcome = self.outcome()
        parts = np.ones(len(self.codes[0]), dtype=np.intp)
        np.maximum.at(parts, outcome[rows], part + 1)
        self.run = (np.cumsum(parts) - parts)[outcome]
        self.run[rows] += part
        self.lengths = None
        self.codes = [np.repeat(codes, parts) for codes in self.codes]

    @property
    def are_sites(self) -> bool:
        """Whether the outcomes are places in the genome, which may hold several variants."""
        kinds = {kind for key in self._by for kind in kinds_of(key)}
        return kinds >= {"chromosome", "position"} or any(
            _mostly(_SITE, levels) for levels in self.levels
        )

    @property
    def are_variants(self) -> bool:
        """Whether the names are such as variants have."""
        return self.are_sites or any(_mostly(_VARIANT, levels) for levels in self.levels)

    def _unpadded(
        self, codes: Index, levels: pd.Index[Any], others: list[Index]
    ) -> tuple[Index, Any]:
        """Make ``APOE`` and ``APOE `` one outcome, unless a study has both."""
        if (plain := trimmed(levels)) is None:
            return codes, levels
        within = [*map(self.by_row, others), self._study, self._term]
        apart = self._held_together(codes, plain.factorize()[0], within)
        recoded, names = plain.where(~apart, levels).factorize()
        return recoded[codes], names

    def _without_synonyms(self, codes: Index, levels: pd.Index[Any], key: Any) -> tuple[Index, Any]:
        """Give ``23`` and ``X``, or a gene's versions, the first name, unless a study has both."""
        if (standard := _standardiser(key, levels)) is None:
            return codes, levels
        # A name that every study has needs no other, and most are such.
        complete = (int(self._study.max()) + 1) * (int(self._term.max()) + 1)
        rows = np.bincount(codes, self.lengths)
        some = np.flatnonzero((rows != complete) | (len(self._by) > 1))
        same = standard(levels[some]).factorize()[0]
        first = np.arange(len(levels))
        first[some] = some[np.unique(same, return_index=True)[1]][same]
        itself = first == np.arange(len(levels))
        if not itself.all():
            itself |= self._held_together(codes, first, [self._study])
        if itself.all():
            return codes, levels
        count = counted(int((~itself).sum()), "name")
        example = itself.argmin()
        self.notes.append(
            Note(
                f"Under {key!r}, {count} taken for another study's, "
                f"as {listing([levels[example]])} for {listing([levels[first[example]]])}.",
                code="names-joined",
            )
        )
        position = np.cumsum(itself) - 1
        return np.where(itself, position, position[first])[codes], levels[itself]

    def _held_together(self, codes: Index, merged: Index, within: list[Array]) -> Mask:
        """Mark the levels that would be `merged` with another, which is `within` the same group."""
        level = self.by_row(codes)
        shared = np.flatnonzero((np.bincount(merged) > 1)[merged][level])
        groups = {f"group {j}": column[shared] for j, column in enumerate(within)}
        rows = pd.DataFrame({"level": level[shared], "merged": merged[level[shared]], **groups})
        rows = rows.drop_duplicates().drop(columns="level")
        return np.isin(merged, rows["merged"][rows.duplicated()])


def _sample(levels: pd.Index[Any]) -> list[str]:
    if levels.dtype.kind != "O":
        return []
    return [str(name) for name in levels[:: len(levels) // _NAMES_SEEN + 1]]


def _mostly(pattern: re.Pattern[str], levels: pd.Index[Any]) -> bool:
    names = _sample(levels)
    return 2 * sum(bool(pattern.fullmatch(name)) for name in names) > len(names)


def _standardiser(key: Any, levels: pd.Index[Any]) -> Any:
    """Return the function that writes such names in one way, if studies have several."""
    names = _sample(levels)
    if "chromosome" in kinds_of(key):
        return _chromosomes
    if any(_VERSIONED.match(name) for name in names):
        return _unversioned
    if any(_VARIANT.fullmatch(name) and not name.startswith("rs") for name in names):
        return _sites
    return None


def _as_text(names: pd.Index[Any]) -> pd.Index[Any]:
    return names if isinstance(names.dtype, pd.StringDtype) else names.astype(str)


def _chromosome(name: object) -> str:
    plain = str(name).upper().removeprefix("CHR").removesuffix(".0").lstrip("0")
    return _LETTERED.get(plain, plain)


def _chromosomes(names: pd.Index[Any]) -> pd.Index[Any]:
    return pd.Index([_chromosome(name) for name in names], dtype=object)


def _unversioned(names: pd.Index[Any]) -> pd.Index[Any]:
    return _as_text(names).str.replace(_VERSIONED.pattern, r"\1", regex=True)


def _sites(names: pd.Index[Any]) -> pd.Index[Any]:
    """Write ``chr23_8800_A_G`` as ``X:8800:A:G``."""
    names = _as_text(names).str.replace("_", ":", regex=False)
    for prefix in ("chr", "Chr", "CHR"):
        names = names.str.replace(prefix, "", regex=False)
    for number, letters in _LETTERED.items():
        if names.str.startswith(f"{number}:").any():
            names = names.str.replace(f"^{number}:", f"{letters}:", regex=True)
    return names


def _stacked(columns: tuple[pd.Series[Any], ...]) -> pd.Series[Any]:
    """Join the studies' labels. One may have as a number what another has as text."""
    kinds = {column.dtype for column in columns}
    if len(kinds) > 1 and not all(kind.kind in "iu" for kind in kinds):
        text: Any = next((kind for kind in kinds if isinstance(kind, pd.StringDtype)), "string")
        columns = tuple(_whole(column).astype(text) for column in columns)
    return pd.concat(columns, ignore_index=True)


def _whole(column: pd.Series[Any]) -> pd.Series[Any]:
    """Give back the integers that one missing cell turned into floats."""
    if column.dtype.kind == "f" and (column.to_numpy(dtype=float) % 1 == 0).all():
        return column.astype(np.int64)
    return column


def _as_integers(levels: pd.Index[Any]) -> pd.Index[Any]:
    """Give back positions and the like as the numbers that they are."""
    plain = r"(?:0|[1-9]\d{0,17})"  # pandas before 2.3.3 does not group the alternatives itself
    if levels[:100].str.fullmatch(plain).all() and levels.str.fullmatch(plain).all():
        return levels.astype(np.int64)
    return levels
