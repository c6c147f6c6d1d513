"""Reading a long table of many outcomes' coefficients as codes and numbers, chunk by chunk."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, optional, warn
from sm_synth.evidence import columns as headers
from sm_synth.numerics.linalg import Array, Index
from sm_synth.terms.labels import INTERCEPT, parse_label, spell
from sm_synth.terms.spelling import find, unify
from sm_synth.text import cells

PRECISION = ("var", "se", "robust_se", "ci_lower", "ci_upper", "t", "z", "p")
_NUMBERS = ("coef", *headers.RATIOS, *PRECISION, "ci_level", "df", "per")
_ROLES = {role: headers.COEFFICIENT_TABLE.get(role, "") for role in ("study", "term", *_NUMBERS)}
_ALLELES = ("effect_allele", "ea", "a1", "allele1")
# They change what a row means, so they are not passed over in silence.
_UNUSED = ("measure", "level", "range", "reference_level", "ratio_se", *_ALLELES)
_ONLY_TERM = "effect"
_ROWS_AT_ONCE = 150_000
_LONGEST_HASHED = 64  # bytes


@dataclass(frozen=True)
class Chunk:
    """The rows of some whole outcomes.

    Attributes
    ----------
    first : int
        The first outcome's position in the table.
    sizes : ndarray of int, (n,)
        Each outcome's rows.
    study, term : ndarray of int, (m,)
        Codes, in the smallest type that holds them; -1 where the label is missing.
    numbers : dict of ndarray, (m,)
        By role.
    cov : dict of ndarray, (m,)
        By the code of the column's term.
    factor : ndarray of int
        By term, the categorical variable that it is a level of, or -1.
    """

    first: int
    sizes: Array
    study: Array
    term: Array
    numbers: Mapping[str, Array]
    cov: Mapping[int, Array]
    factor: Index

    @cached_property
    def outcome(self) -> Index:
        """Each row's outcome, counted from 0."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


class Outcomes:
    """A long table, whose numeric columns are not copied.

    With `threaded`, the studies and terms are read in threads, as the workers wait for them.

    Attributes
    ----------
    by : list
    levels, codes : list
        For each of `by`, its distinct values, and each outcome's position among them.
    studies, terms : list of str
    unread : dict
        By outcome, the first of its cells that is no number.
    """

    def __init__(self, data: object, by: object, threaded: bool = False) -> None:
        self.by: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
        frame = _frame(data, self.by)
        named, covariances = _roles(list(frame.columns), self.by)
        if not len(frame):
            raise InputError("The table has a header and no rows.")
        others = [name for name in frame.columns if name not in self.by]
        if unused := [own for name in _UNUSED if (own := find(name, others)) is not None]:
            warn(
                f"pool_many does not read the column {listing(unused)}. It takes coef as a "
                "coefficient or log ratio, and rows with one term as one quantity. If that is "
                "right, drop the column."
            )
        labelled = [frame[named.pop(role)] for role in ("study", "term") if role in named]
        with ThreadPoolExecutor(2) as threads:
            labels = (threads.map if threaded else map)(_labels, labelled)
            self._run, self._lengths = self._runs(frame)
            (self._study, self.studies), *terms = labels
        self._order = None
        if (self._run[1:] < self._run[:-1]).any():
            self._order = np.argsort(self._outcome(), kind="stable")
        self._sizes = np.bincount(self._run, self._lengths).astype(np.intp)
        if terms:
            self._term, self.terms = terms[0]
            self._merge_spellings()
        else:
            self._term, self.terms = np.zeros(len(frame), dtype=np.int8), [_ONLY_TERM]

        self.unread: dict[int, str] = {}
        self._numbers = {role: self._read(frame[name]) for role, name in named.items()}
        level = headers.interval_level(str(named.get("ci_lower", "")))
        if level and "ci_level" not in named:
            self._numbers["ci_level"] = np.broadcast_to(level, len(frame))
        keys = [_key(term) for term in self.terms]
        self._cov: dict[int, list[Array]] = {}
        for term, name in covariances.items():
            if (key := find(_key(term), keys)) is not None:
                self._cov.setdefault(keys.index(key), []).append(self._read(frame[name]))
        if covariances and not self._cov:
            raise InputError(
                f"The columns {listing(covariances.values())} name no term of the table."
            )
        self._factor = pd.factorize(cells.objects([_categorical(term) for term in self.terms]))[0]
        ends = np.cumsum(self._sizes)
        cuts = np.searchsorted(ends, np.arange(_ROWS_AT_ONCE, len(frame), _ROWS_AT_ONCE), "right")
        self._cuts, self._starts = np.unique([0, *cuts, len(ends)]), np.append(0, ends)

    @property
    def most_lines(self) -> int:
        """A bound on the pairs of an outcome and a term."""
        return int(np.minimum(self._sizes, max(len(self.terms), 1)).sum())

    def __len__(self) -> int:
        """Count the chunks."""
        return len(self._cuts) - 1

    def __iter__(self) -> Iterator[Chunk]:
        for first, stop in pairwise(self._cuts):
            span = slice(self._starts[first], self._starts[stop])
            rows = span if self._order is None else self._order[span]
            yield Chunk(
                first=int(first),
                sizes=self._sizes[first:stop].astype(np.int32),
                study=self._study[rows],
                term=self._term[rows],
                numbers={role: values[rows] for role, values in self._numbers.items()},
                # Studies may spell one term in two ways, and each fill a column of its own.
                cov={j: np.fmax.reduce([c[rows] for c in own]) for j, own in self._cov.items()},
                factor=self._factor if (self._factor >= 0).any() else self._factor[:0],
            )

    def _outcome(self) -> Array:
        """Return each row's outcome."""
        return np.repeat(self._run.astype(np.int32), self._lengths)

    def _runs(self, frame: pd.DataFrame) -> tuple[Index, Index]:
        """Return the outcome and the length of each run of equal labels."""
        starts = range(0, len(frame), _ROWS_AT_ONCE)
        parts = ([frame[name].iloc[i : i + _ROWS_AT_ONCE + 1] for name in self.by] for i in starts)
        changes = [i + _changes(part) for i, part in zip(starts, parts, strict=True)]
        heads = np.concatenate([[0], *changes])
        found = [_factorized(frame[name].take(heads)) for name in self.by]
        self.levels, run = [levels for _, levels in found], found[0][0]
        self.codes = [np.arange(len(self.levels[0]))]
        for codes, levels in found[1:]:
            pairs, run = np.unique(run * len(levels) + codes, return_inverse=True)
            self.codes = [*(own[pairs // len(levels)] for own in self.codes), pairs % len(levels)]
        return run, np.diff(heads, append=len(frame))

    def _merge_spellings(self) -> None:
        """Give one code to the spellings of a term, unless a regression holds two of them."""
        keys = [_key(term) for term in self.terms]
        spelled = unify([key] for key in keys)
        merged = pd.factorize(cells.objects([spelled[key] for key in keys]))[0]
        if len(set(merged)) < len(keys):
            rows = np.flatnonzero(np.append(np.bincount(merged)[merged] > 1, False)[self._term])
            exact = pd.factorize(cells.objects(keys))[0][self._term[rows]]
            held = pd.DataFrame(
                {0: self._outcome()[rows], 1: self._study[rows], 2: merged[self._term[rows]]}
            )
            held = held.assign(exact=exact).drop_duplicates()
            apart = np.isin(merged, held[2][held.duplicated([0, 1, 2])])
            names = [key if own else spelled[key] for key, own in zip(keys, apart, strict=True)]
            merged = pd.factorize(cells.objects(names))[0]
            self._term = np.append(merged, -1).astype(np.int32)[self._term]
        first = np.unique(merged, return_index=True)[1]
        self.terms = [INTERCEPT if keys[j] == INTERCEPT else self.terms[j] for j in first]

    def _read(self, column: pd.Series[Any]) -> Array:
        if column.dtype == np.float64:
            return column.to_numpy()
        values, causes = cells.numbers(column)
        outcome = self._outcome() if causes else ()
        for row, cause in causes.items():
            text = f"Row {column.index[row]}: under {column.name!r}, {cause}."
            self.unread.setdefault(int(outcome[row]), text)
        return values


def _frame(data: object, by: Sequence[Any]) -> pd.DataFrame:
    """Return a DataFrame, or the columns that are needed of a Parquet file or folder."""
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data]
        return data.reset_index(levels) if levels else data
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data is a DataFrame or the path of Parquet, not a {type(data).__name__}."
        )
    parquet, arrow = (optional(name, "Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    path = os.path.abspath(os.path.expanduser(data))
    try:
        header = parquet.ParquetDataset(path).schema.names
        named, covariances = _roles(header, by)
        labels = [*by, *(named[role] for role in ("study", "term") if role in named)]
        unused = [own for name in _UNUSED if (own := find(name, header)) is not None]
        wanted = list(dict.fromkeys([*labels, *named.values(), *covariances.values(), *unused]))
        table = parquet.read_table(path, columns=wanted, read_dictionary=labels[len(by) :])
    except (OSError, arrow.ArrowException) as error:
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else error
        raise InputError(
            f"{os.fspath(data)!r} cannot be read as Parquet ({cause}). Read any other format with "
            "pandas, and pass the DataFrame."
        ) from None
    return table.to_pandas(split_blocks=True, self_destruct=True, ignore_metadata=True)


def _roles(header: Sequence[Any], by: Sequence[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header of each role, and of each term's covariances."""
    if (
        not by
        or len(set(map(str, by))) < len(by)
        or any(list(header).count(name) != 1 for name in by)
    ):
        raise InputError(
            f"by={by[0] if len(by) == 1 else by!r} must name the column, or columns, that tell "
            f"outcomes apart. The table has {listing(header, 20)}."
        )
    others = [name for name in header if name not in by]
    named: dict[str, Any] = {}
    for name in others:
        if (role := headers.role(str(name), _ROLES)) in named:
            raise InputError(
                f"The columns {named[role]!r} and {name!r} both stand for {role!r}. "
                "Remove or rename one."
            )
        if role:
            named[role] = name
    for name in others:
        if role := headers.role(str(name), headers.WEAK):
            named.setdefault(role, name)
    covariances = {term: name for name in others if (term := headers.bracketed("cov", str(name)))}
    needed = {
        "'study'": "study" in named,
        "estimate ('coef', 'or', 'rr' or 'hr')": named.keys() & {"coef", *headers.RATIOS},
        "precision ('se', 'var' or 'cov[<term>]')": named.keys() & PRECISION or covariances,
    }
    if absent := [what for what, there in needed.items() if not there]:
        raise InputError(
            f"The table has no column for {' or '.join(absent)}, only {listing(others, 20)}."
        )
    return named, covariances


def _changes(columns: Sequence[pd.Series[Any]]) -> Index:
    """Return the rows whose labels are not those of the row above."""
    differs = np.zeros(len(columns[0]), dtype=bool)
    for column in columns:
        if (missing := np.asarray(column.array.isna())).any():
            raise InputError(
                f"Row {column.index[missing][0]}: {column.name!r} is missing, so the row belongs "
                "to no outcome. If it is called NA, pandas has read that as missing."
            )
        values: Any = column.to_numpy() if column.dtype == object else column.array
        differs[1:] |= np.asarray(values[1:] != values[:-1], dtype=bool)
    return np.flatnonzero(differs)


def _factorized(labels: pd.Series[Any]) -> tuple[Any, Any]:
    """Return codes and distinct labels. Most tables have each outcome's rows together."""
    in_arrow = isinstance(labels.dtype, pd.StringDtype) and "arrow" in labels.dtype.storage
    if in_arrow and _plainly_distinct(labels):
        return np.arange(len(labels)), pd.Index(labels.array)
    return labels.factorize()


def _plainly_distinct(texts: pd.Series[Any]) -> bool:
    """Say whether the texts' hashes all differ.

    Sorting them stays in the processor's cache, where a hash table of a million texts does not.
    """
    arrow, compute = (optional(name, "Text in Arrow") for name in ("pyarrow", "pyarrow.compute"))
    held = arrow.array(texts.array)
    held = held.combine_chunks() if isinstance(held, arrow.ChunkedArray) else held
    width = 8 * (compute.max(compute.binary_length(held)).as_py() // 8 + 1)
    if width > _LONGEST_HASHED:
        return False
    padded = compute.ascii_rpad(held, width).buffers()[2]
    hashes = np.zeros(len(texts), dtype=np.uint64)
    for word in np.frombuffer(padded, np.uint64, len(texts) * width // 8).reshape(len(texts), -1).T:
        hashes = (hashes ^ word) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    hashes.sort()
    return bool((hashes[1:] != hashes[:-1]).all())


def _labels(column: pd.Series[Any]) -> tuple[Array, list[str]]:
    """Return codes and trimmed labels, in the order of their first rows."""
    codes: Array = np.empty(len(column), dtype=np.int8)
    labels: dict[str, int] = {}
    for start in range(0, len(column), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        own, found = pd.factorize(column.iloc[rows])
        texts = cells.texts(pd.Series(list(found), dtype=object), names=True)
        known = [labels.setdefault(text, len(labels)) if text else -1 for text in texts]
        if len(labels) > np.iinfo(codes.dtype).max:
            codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
        codes[rows] = np.array([*known, -1], dtype=codes.dtype)[own]
    return codes, list(labels)


def _key(term: str) -> str:
    """Write a term so that only letter case tells its spellings apart."""
    try:
        return spell(parse_label(term).key)
    except InputError:  # a name such as that of a variant need not be an expression
        return term


def _categorical(term: str) -> str | None:
    """Return the variable, if a term compares one of its levels with a reference level."""
    try:
        parts = parse_label(term).parts
    except InputError:
        return None
    return parts[0].factor if len(parts) == 1 and parts[0].kind == "contrast" else None
