"""The rows of many outcomes, from one table or from each study's, chunk by chunk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing, place, studies_named
from sm_synth.evidence import headers
from sm_synth.evidence.columns import bare
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.outcomes.alleles import INDEL, check_argument
from sm_synth.readers.outcomes.exclusions import totals
from sm_synth.readers.outcomes.keys import kinds_of
from sm_synth.readers.outcomes.names import OutcomeNames
from sm_synth.readers.outcomes.parts import ONLY_TERM, OutcomeRows, PartReader, Request
from sm_synth.readers.outcomes.sites import variants_at_sites
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import find, unify
from sm_synth.terms.term import INTERCEPT, spell
from sm_synth.text import cells

_ROWS_AT_ONCE = 150_000
_WARNINGS_SHOWN = 10


class Remark(NamedTuple):
    """What is wrong or doubtful in a row, by the codes of its study and term; -1 for none."""

    study: int
    term: int
    text: str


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
        ``coef``, and any of ``se``, ``var`` and ``per``.
    cov : dict of ndarray, (m,)
        By the code of the column's term.
    factor : ndarray of int
        By term, the categorical variable that it is a level of, or -1.
    alleles : ndarray of int, (3, m), or None
        As `AlleleCodes.read` gives them. The codes of A, C, G and T are 0 to 3.
    faults, doubts : dict of Remark
        By outcome, counted from 0.
    """

    first: int
    sizes: Array
    study: Array
    term: Array
    numbers: Mapping[str, Array]
    cov: Mapping[int, Array]
    factor: Index
    alleles: Array | None
    faults: dict[int, Remark]
    doubts: dict[int, Remark]

    @cached_property
    def outcome(self) -> Index:
        """Each row's outcome, counted from 0."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def _of_study(argument: Any, study: Any, studies: Mapping[Any, Any]) -> Any:
    """Return what an argument says of one study, if it is a dict by study."""
    nested = isinstance(argument, Mapping) and any(
        isinstance(entry, Mapping | list | tuple) for entry in argument.values()
    )
    if nested and (strangers := [name for name in argument if name not in studies]):
        raise InputError(
            f"columns or alleles is by study, and data has no {studies_named(strangers)}."
        )
    return argument.get(study) if nested else argument


def _parts(
    reader: PartReader, data: object, by: list[Any], columns: Any, alleles: Any, threaded: bool
) -> list[OutcomeRows]:
    check_argument(alleles)
    sources = data if isinstance(data, Mapping) else {None: data}
    if not sources or len({str(name).strip() for name in sources}) < len(sources):
        raise InputError("A dict as data needs a table for each study, under a name of its own.")
    parts = []
    sought: set[str] = set()
    present: set[str] = set()
    for name, source in sources.items():
        study = str(name).strip() if sources is data else None
        renames = headers.renames(_of_study(columns, name, sources))
        pair = _of_study(alleles, name, sources)
        try:
            parts.append(reader.read(source, Request(by, study, renames, pair, threaded)))
        except InputError as error:
            raise InputError(f"{place(study, None, None)}: {error}" if study else error) from None
        sought |= {*renames, *(header.lower() for header in pair or () if header)}
        present |= {header.lower() for header in (*parts[-1].header, *renames.values())}
    if absent := sorted(sought - present):
        raise InputError(f"columns or alleles names {listing(absent)}, which no table has.")
    lacking = [part.studies[0] for part in parts if part.alleles is None]
    if 0 < len(lacking) < len(parts):
        raise InputError(
            f"No alleles are found in {studies_named(lacking)}, so its effects cannot be aligned "
            "with the others'. Name its columns with alleles=."
        )
    return parts


def _joined_codes(codes: list[Array], labels: list[list[str]]) -> tuple[Array, list[str]]:
    if len(codes) == 1:
        return codes[0], labels[0]
    known = {
        name: code for code, name in enumerate(dict.fromkeys(n for names in labels for n in names))
    }
    kind = np.min_scalar_type(-len(known) - 1)
    recoded = (np.array([*map(known.get, names), -1], dtype=kind) for names in labels)
    return np.concatenate([new[old] for new, old in zip(recoded, codes, strict=True)]), list(known)


def _joined_numbers(parts: list[Mapping[str, Array]], sizes: list[int]) -> dict[str, Array]:
    if len(parts) == 1:
        return dict(parts[0])
    return {
        name: np.concatenate(
            [
                numbers[name] if name in numbers else np.full(n, np.nan)
                for numbers, n in zip(parts, sizes, strict=True)
            ]
        )
        for name in dict.fromkeys(name for numbers in parts for name in numbers)
    }


class Outcomes:
    """Every study's rows. The numeric columns of one long table are not copied.

    Attributes
    ----------
    by : list
    levels, codes : list
        For each of `by`, its distinct values, and each outcome's position among them.
    studies, terms : list of str
    allele_names : list of str, or None
    notes, assumed : list of Note
        What was found in reading, and those of its assumptions that change the figures.
    """

    def __init__(
        self, data: object, by: object, columns: object, alleles: object, threaded: bool
    ) -> None:
        self.by: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
        reader = PartReader()
        parts = _parts(reader, data, self.by, columns, alleles, threaded)
        sizes = [len(part.study) for part in parts]
        readings = [part.figures for part in parts]
        self.notes: list[Note] = []
        self._tell(
            [doubt for figures in readings for doubt in figures.warnings],
            [note for figures in readings for note in figures.notes],
        )
        self.assumed = [note for figures in readings for note in figures.assumed]
        self._study, self.studies = _joined_codes(
            [part.study for part in parts], [part.studies for part in parts]
        )
        self._term, self.terms = _joined_codes(
            [part.term for part in parts], [part.terms for part in parts]
        )
        self._tell(totals(self.studies))
        self._numbers = _joined_numbers([figures.numbers for figures in readings], sizes)

        keys = [part.keys for part in parts]
        typed = all(part.typed for part in parts)
        self._names = OutcomeNames(self.by, keys, self._study, self._term, typed)
        self._tell([], self._names.notes)
        self._alleles: Array | None = None
        self.allele_names: list[str] | None = None
        if parts[0].alleles is not None:
            self.allele_names = reader.alleles.names
            self._take_alleles([part.alleles for part in parts if part.alleles is not None])
        elif alleles is not False and len(self.studies) > 1:
            self._doubt_direction(by_study=len(parts) > 1)
        self.levels = self._names.levels
        self.codes = self._names.codes

        run = self._names.run
        self._order = None
        if (run[1:] < run[:-1]).any():
            self._order = np.argsort(self._names.outcome(), kind="stable")
        self._sizes = np.bincount(run, self._names.lengths).astype(np.intp)
        if any(part.guessed_term for part in parts) and self._one_term_each():
            self._term, self.terms = np.zeros(sum(sizes), dtype=np.int8), [ONLY_TERM]
        if not self.terms:
            raise InputError("The column of terms is empty. If there is one term, remove it.")
        self._merge_spellings()

        first = np.cumsum([0, *sizes])
        self._faults = self._remarks([figures.faults for figures in readings], first)
        self._doubts = self._remarks([figures.doubts for figures in readings], first)
        self._cov = self._by_term(_joined_numbers([part.cov for part in parts], sizes))
        self._factor = pd.factorize(cells.objects([_categorical(term) for term in self.terms]))[0]
        ends = np.cumsum(self._sizes)
        cuts = np.searchsorted(ends, np.arange(_ROWS_AT_ONCE, ends[-1], _ROWS_AT_ONCE), "right")
        self._cuts = np.unique([0, *cuts, len(ends)])
        self._starts = np.append(0, ends)

    def _tell(self, doubts: Sequence[Note], notes: Sequence[Note] = ()) -> None:
        """Warn of the first few `doubts`, and keep them all with the `notes`."""
        for doubt in list(dict.fromkeys(doubts))[:_WARNINGS_SHOWN]:
            warn(doubt)
        self.notes += dict.fromkeys([*doubts, *notes])

    def _take_alleles(self, by_table: list[Array]) -> None:
        """Keep the alleles, and give each variant an outcome where several have one name."""
        self._alleles = alleles = np.hstack(by_table)
        regression = self._study.astype(np.int32) + 1
        if len(self.terms) > 1:
            regression = regression * (len(self.terms) + 1) + self._term + 1
        used = ~np.isnan(self._numbers["coef"])
        rows, variant = variants_at_sites(self._names.outcome(), regression, alleles, used)
        if len(rows):
            sites = counted(len(np.unique(self._names.outcome()[rows])), "name")
            statement = (
                f"Under {sites} a study has several pairs of alleles. Each pair is pooled by "
                "itself, and has its own row."
            )
            self._tell([], [Note(statement, code="several-variants")])
            self._names.split(rows, variant)
        if not self._names.are_sites:  # the name says which variant it is, whatever REF is
            np.minimum(alleles[2], INDEL, out=alleles[2])

    def _doubt_direction(self, by_study: bool) -> None:
        """Say that variants with no alleles are not aligned."""
        of_genes = all(kinds_of(key) == ["gene"] for key in self.by)
        if of_genes or any(
            isinstance(note, Caution) and note.code == "alleles-unused" for note in self.notes
        ):
            return
        # ID and marker are also the headers of genes and of biomarkers.
        headed = any(kinds_of(key) == ["variant"] and bare(str(key)) != "marker" for key in self.by)
        statement = (
            "The outcomes seem to be variants, and no alleles are given, so every study's effect "
            "is taken to be for the same allele."
        )
        advice = "Add the columns effect_allele and other_allele or, if it is, pass alleles=False."
        if self._names.are_variants or (headed and by_study):
            self._tell([Caution(statement, code="no-alleles", advice=advice, in_methods=True)])
        elif headed:
            self._tell([], [Note(statement, code="no-alleles", advice=advice, in_methods=True)])

    def _by_term(self, covariances: Mapping[str, Array]) -> dict[int, list[Array]]:
        """Put the columns ``cov[<term>]`` under the codes of their terms."""
        keys = [_key(term) for term in self.terms]
        by_term: dict[int, list[Array]] = {}
        for term, values in covariances.items():
            if (key := find(_key(term), keys)) is not None:
                by_term.setdefault(keys.index(key), []).append(values)
        if covariances and not by_term:
            named = listing(f"cov[{term}]" for term in covariances)
            raise InputError(f"The columns {named} name no term of the table.")
        return by_term

    @property
    def most_lines(self) -> int:
        """A bound on the pairs of an outcome and a term."""
        return int(np.minimum(self._sizes, max(len(self.terms), 1)).sum())

    @property
    def rows_by_study(self) -> Index:
        """Each study's count of rows."""
        return np.bincount(self._study[self._study >= 0], minlength=len(self.studies))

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
                cov={
                    j: np.fmax.reduce([c[rows] for c in spellings])
                    for j, spellings in self._cov.items()
                },
                factor=self._factor if (self._factor >= 0).any() else self._factor[:0],
                alleles=None if self._alleles is None else self._alleles[:, rows],
                faults=_between(self._faults, first, stop),
                doubts=_between(self._doubts, first, stop),
            )

    def _one_term_each(self) -> bool:
        term = self._term if self._order is None else self._term[self._order]
        return bool(
            (term == np.repeat(term[np.cumsum(self._sizes) - self._sizes], self._sizes)).all()
        )

    def _remarks(self, by_row: list[dict[int, str]], first: Index) -> pd.Series[Any]:
        """Keep the first remark on each outcome, in the order of the outcomes."""
        outcome = self._names.outcome() if any(by_row) else ()
        remarks: dict[int, Remark] = {}
        for start, texts in zip(first, by_row, strict=False):
            for position, text in texts.items():
                row = start + position
                remark = Remark(int(self._study[row]), int(self._term[row]), text)
                remarks.setdefault(int(outcome[row]), remark)
        index = pd.Index(sorted(remarks), dtype=np.intp)
        return pd.Series(cells.objects([remarks[i] for i in index]), index, dtype=object)

    def _merge_spellings(self) -> None:
        """Give one code to the spellings of a term, unless a regression holds two of them."""
        keys = [_key(term) for term in self.terms]
        spelled = unify([key] for key in keys)
        merged = pd.factorize(cells.objects([spelled[key] for key in keys]))[0]
        if len(set(merged)) < len(keys):
            rows = np.flatnonzero(np.append(np.bincount(merged)[merged] > 1, False)[self._term])
            exact = pd.factorize(cells.objects(keys))[0][self._term[rows]]
            held = pd.DataFrame(
                {0: self._names.outcome()[rows], 1: self._study[rows], 2: merged[self._term[rows]]}
            )
            held = held.assign(exact=exact).drop_duplicates()
            apart = np.isin(merged, held[2][held.duplicated([0, 1, 2])])
            names = [
                key if distinct else spelled[key] for key, distinct in zip(keys, apart, strict=True)
            ]
            merged = pd.factorize(cells.objects(names))[0]
            self._term = np.append(merged, -1).astype(np.int32)[self._term]
        first = np.unique(merged, return_index=True)[1]
        self.terms = [INTERCEPT if keys[j] == INTERCEPT else self.terms[j] for j in first]


def _between(remarks: pd.Series[Any], first: int, stop: int) -> dict[int, Remark]:
    within = remarks.loc[first : stop - 1] if len(remarks) else remarks
    return dict(zip((within.index - first).tolist(), within, strict=True))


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
