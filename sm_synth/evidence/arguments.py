"""The arguments of ``Study(...)``, as the columns of a coefficient table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence import headers
from sm_synth.evidence.measures import Measure
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Array
from sm_synth.terms.formula import ModelFactor
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.labels import factor_key, parse_label, with_level
from sm_synth.terms.levels import level_name
from sm_synth.terms.matching import find_key
from sm_synth.terms.spelling import find
from sm_synth.terms.variables import Variables
from sm_synth.text import cells
from sm_synth.text.cells import Objects, objects


def floats(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    """Return an argument as numbers of one shape."""
    try:
        given = np.array(values, dtype=object)
        floats = np.where(pd.isna(given), np.nan, given).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None
    if floats.shape != shape:
        raise InputError(f"{what} must have the shape {shape}, not {floats.shape}.")
    return floats


def _order(given: Any, labels: Sequence[str], what: str) -> list[int]:
    """Return where each of `labels` stands among the labels `found`."""
    keys = [parse_label(cells.tidy(str(label))).key for label in given]
    matched = [find_key(parse_label(label).key, keys) for label in labels]
    pairs = zip(labels, matched, strict=True)
    if absent := [label for label, key in pairs if key is None or keys.count(key) != 1]:
        raise InputError(
            f"{what} must have the label {listing(absent)} once, but has {listing(given, 12)}."
        )
    return [keys.index(key) for key in matched if key is not None]


def by_label(where: str, labels: list[str], **given: Any) -> dict[str, Array]:
    """Return the columns that are given, each as one number or as numbers by label."""
    columns = {}
    for role, values in given.items():
        what = f"{where}: {'nobs' if role == 'n' else role}"
        if isinstance(values, pd.Series | Mapping):
            labelled = dict(values.items())
            columns[role] = np.full(len(labels), np.nan)
            rows = _order(labels, list(map(str, labelled)), f"{where}: params")
            columns[role][rows] = floats(list(labelled.values()), what, (len(labelled),))
        elif values is not None and not np.isnan(value := floats([values], what, (1,))[0]):
            columns[role] = np.full(len(labels), value)
    return columns


def standard_errors(name: str, labels: list[str], bse: Any) -> Array:
    """Return the standard errors in the order of `labels`."""
    where = place(name, None, None)
    if isinstance(bse, pd.Series | Mapping):
        values = [value for _, value in bse.items()]
        bse = [values[i] for i in _order(list(bse.keys()), labels, f"{where}: bse")]
    se = floats(bse, f"{where}: bse", (len(labels),))
    refuse(
        f"{place(name, labels[j], None)}: the standard error {se[j]:g} must be above zero."
        for j in np.flatnonzero(se <= 0)
        if not parse_label(labels[j]).omitted
    )
    return np.where(se <= 0, np.nan, se)


def covariance(
    name: str, labels: list[str], se: Array | None, cov: Any, doubts: list[Note]
) -> Array:
    """Return the covariance matrix in the order of `labels`, with NaN where it is not known."""
    where = place(name, None, None)
    m = len(labels)
    if isinstance(cov, pd.DataFrame):
        rows, columns = (_order(axis, labels, f"{where}: cov") for axis in cov.axes)
        cov = cov.iloc[rows, columns]
    matrix = np.full((m, m), np.nan) if cov is None else floats(cov, f"{where}: cov", (m, m))
    if se is None:
        return matrix
    variance = matrix.diagonal().copy()
    for j in np.flatnonzero(np.abs(variance / se**2 - 1) > 0.1):
        doubts.append(
            Caution(
                f"{place(name, labels[j], None)}: cov gives a variance of {variance[j]:.4g}, which "
                f"is used, but bse gives {se[j] ** 2:.4g}.",
                code="precisions-clash",
                study=name,
                term=labels[j],
            )
        )
    np.fill_diagonal(matrix, np.where(np.isnan(variance), se**2, variance))
    return matrix


def compared(label: str) -> str | None:
    """Return the variable that a row's reference level is of, if there is just one."""
    parts = parse_label(label).parts
    candidates = [part for part in parts if part.kind == "contrast"]
    candidates = candidates or [part for part in parts if part.kind == "plain" and len(parts) == 1]
    return candidates[0].factor if len(candidates) == 1 else None


def levels_by_row(labels: list[str], levels: Mapping[str, Any], where: str) -> Objects:
    """Return the reference level of each label's variable."""
    if not isinstance(levels, Mapping):
        raise InputError(f"{where}: reference_levels must be a dict, such as {{'smoke': 'never'}}.")
    if not levels:
        return objects([None] * len(labels))
    given = {factor_key(str(name)): level_name(level) for name, level in levels.items()}
    parsed = [parse_label(label) for label in labels]
    factors = [ModelFactor.of(f"C({name})" if name.isidentifier() else name) for name in given]
    grammar = Grammar(Variables(factors, parsed))
    read = [grammar.read(label)[0] for label in parsed]
    known = {part.factor for label in read for part in label.parts}
    if unknown := [name for name in given if find(name, known) is None]:
        raise InputError(
            f"{where}: reference_levels names {listing(sorted(unknown))}, but no term such as "
            f"'{min(unknown)}[T.level]' is reported."
        )
    return objects([given.get(find(compared(label.text) or "", given) or "") for label in read])


def with_levels(labels: list[str], levels: Mapping[str, Any], where: str) -> list[str]:
    """Write each term's category into its label."""
    if not isinstance(levels, Mapping):
        raise InputError(f"{where}: level must be a dict, such as {{'sex': 'male'}}.")
    joined = list(labels)
    for j, level in zip(
        _order(labels, list(map(str, levels)), f"{where}: params"), levels.values(), strict=True
    ):
        joined[j] = with_level(labels[j], level_name(level))
    return joined


def text_columns(where: str, m: int, coding: object, **given: object) -> dict[str, Objects]:
    """Return the arguments that are text, for each of `m` rows."""
    if not isinstance(coding, Mapping | None):
        raise InputError(f"{where}: coding must be a dict, such as {{'center(x)': 'I(x - 5)'}}.")
    given |= {f"coding[{name}]": code for name, code in (coding or {}).items()}
    columns = {}
    for name, text in given.items():
        if not isinstance(text, str | None):
            raise InputError(f"{where}: {name} must be text, not {text!r}.")
        if text and text.strip():
            columns[name] = objects([cells.tidy(text)] * m)
    return columns


def other_columns(
    moderators: Mapping[str, Any] | None, columns: Mapping[str, Any], m: int, where: str
) -> dict[str, Any]:
    """Return the moderators, and the given `columns` that also serve as such, for every row."""
    if not isinstance(moderators, Mapping | pd.Series | None):
        raise InputError(f"{where}: moderators must be a dict, such as {{'year': 2019}}.")
    given = {} if moderators is None else {cells.tidy(str(k)): v for k, v in moderators.items()}
    extras = {}
    for name, value in (given | {k: v for k, v in columns.items() if v is not None}).items():
        # Programs may have a moderator called irr, which is written under another header.
        reserved = headers.role(name) == name and name != Measure.RATE_RATIO
        if reserved or headers.bracketed("cov", name):
            raise InputError(
                f"{where}: a moderator cannot be called {name!r}, which is a column of the "
                "coefficient table. Rename it."
            )
        if not pd.api.types.is_scalar(value):
            raise InputError(f"{where}: the moderator {name!r} must be a single value.")
        value = cells.tidy(value) or None if isinstance(value, str) else value
        extras[name] = pd.Series([value] * m).array
    return extras
