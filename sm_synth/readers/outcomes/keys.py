"""Which of a table's columns name its outcomes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.evidence.columns import OUTCOMES, bare
from sm_synth.numerics.linalg import Mask
from sm_synth.readers.sheets.files import header_of
from sm_synth.terms.spelling import find

KINDS = ("variant", "gene", "chromosome", "position")
NO_NAME = ("", ".", "NA", "#NA")
_SPELLINGS = {kind: [kind, *OUTCOMES[kind].weak.split()] for kind in KINDS}
_NAMES_SEEN = 50


def kinds_of(key: object) -> list[str]:
    """Return those of `KINDS` that a header may stand for."""
    return [kind for kind in KINDS if bare(str(key)) in _SPELLINGS[kind]]


def unnamed(column: pd.Series[Any], marks: tuple[str, ...] = NO_NAME) -> Mask:
    """Mark the rows that have no name, or one of `marks` in its place."""
    missing = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return missing
    return missing | column.isin(marks).to_numpy(dtype=bool)


def _is_empty(column: pd.Series[Any]) -> bool:
    if len(column) and pd.notna(first := column.iat[0]) and str(first) not in NO_NAME:
        return False
    return bool(unnamed(column).all())


def _form(column: pd.Series[Any]) -> str:
    """Write the usual shape of some names, such as ``rs0`` or ``0:0:A:A``."""
    names = [str(name) for name in column.iloc[:_NAMES_SEEN].dropna().tolist()]
    shapes = [
        re.sub(r"\d+", "0", re.sub("[ACGT]+", "A", name)) for name in names if name not in NO_NAME
    ]
    return max(shapes, key=shapes.count, default="")


def _are_row_numbers(frame: pd.DataFrame, position: int) -> bool:
    """Tell the numbers that R and pandas give to rows from names, such as Entrez's for genes."""
    if _form(frame.iloc[:, position]) != "0":
        return False
    numbers = pd.to_numeric(frame.iloc[:, position].astype(object), errors="coerce")
    if numbers.max() <= len(frame):
        return True
    # Some rows of a table keep their numbers, and then another column tells them apart.
    forms = {j: _form(frame.iloc[:, j]) for j in range(frame.shape[1])}
    worded = [j for j, form in forms.items() if re.search("[A-DF-Za-df-z]", form)]
    return any(frame.iloc[:_NAMES_SEEN, j].is_unique for j in worded)


class KeyFinder:
    """Finds the columns of ``by`` in one table after another, so that their names are alike."""

    def __init__(self) -> None:
        self._forms: dict[Any, str] = {}

    def positions(
        self, frame: pd.DataFrame, by: list[Any], renames: Mapping[str, str], of_one_study: bool
    ) -> list[int]:
        """Return the column of each key: the likeliest that is not empty."""
        positions = []
        for candidates in self.candidates(frame, by, renames, of_one_study):
            all_empty = _is_empty(frame.iloc[:, candidates[-1]])
            positions.append(candidates[0] if all_empty else candidates[-1])
        if len(set(positions)) < len(by):
            raise _no_key(frame, by)
        for key, position in zip(by, positions, strict=True):
            self._forms.setdefault(key, _form(frame.iloc[:, position]))
        return positions

    def candidates(
        self, frame: pd.DataFrame, by: list[Any], renames: Mapping[str, str], of_one_study: bool
    ) -> list[list[int]]:
        """List each key's columns, likeliest first, up to the first that has names in `frame`."""
        header = header_of(frame.columns)
        names = [
            renames.get(name.lower(), label)
            for name, label in zip(header, frame.columns, strict=True)
        ]
        by_key = []
        for key in by:
            columns = [j for j, name in enumerate(names) if name == (find(key, names) or key)]
            if len(columns) > 1:
                raise _no_key(frame, by)
            if of_one_study and all(_is_empty(frame.iloc[:, j]) for j in columns):
                columns += self._by_another_name(key, frame, len(by) == 1)
            filled = [i for i, j in enumerate(columns) if not _is_empty(frame.iloc[:, j])]
            by_key.append(columns[: filled[0] + 1] if filled else columns)
        if not by or not all(by_key):
            raise _no_key(frame, by)
        return by_key

    def _by_another_name(self, key: Any, frame: pd.DataFrame, only: bool) -> list[int]:
        """Find a study's own headers for its variants or genes, as ``ID`` for ``SNP``."""
        kinds = kinds_of(key) or (["variant", "gene"] if only else [])
        wanted = [bare(str(key)), *(text for kind in kinds for text in _SPELLINGS[kind])]
        header = [bare(name) for name in header_of(frame.columns)]
        columns = [header.index(text) for text in wanted if text in header]
        if only and "" in header:  # R's row names
            position = header.index("")
            is_text = _form(frame.iloc[:, position]) != "0"
            if is_text or not (columns or _are_row_numbers(frame, position)):
                columns.append(position)
        return sorted(columns, key=lambda j: _form(frame.iloc[:, j]) != self._forms.get(key))


def _no_key(frame: pd.DataFrame, by: list[Any]) -> InputError:
    advice = "columns= renames one."
    if by and "" in header_of(frame.columns):
        advice += f" If the names of the rows are meant, pass columns={{'': {by[0]!r}}}."
    return InputError(
        f"by={by[0] if len(by) == 1 else by!r} must name the column, or columns, that tell "
        f"outcomes apart. The table has {listing(frame.columns, 20)}; {advice}"
    )


def with_index(frame: pd.DataFrame, by: list[Any], renames: Mapping[str, str]) -> pd.DataFrame:
    """Make a column of a study's index that has no name, if that may name its outcomes."""
    index = frame.index
    if index.nlevels > 1 or index.name is not None:
        return frame
    header = [renames.get(name.lower(), name) for name in header_of(frame.columns)]
    wanted = [str(key).lower() for key in by]
    has_key = any(kinds_of(name) or not name or name.lower() in wanted for name in header)
    numbered = index.dtype.kind in "iu" and len(index) > 0 and index.max() > len(index)
    if index.dtype.kind in "OU" or (numbered and not has_key):
        return frame.rename_axis("").reset_index()
    return frame
