"""A `Table` as the coefficient table that reads back equal."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.evidence.columns import RATIO_COLUMNS
from sm_synth.evidence.headers import carried, is_reserved, meaningful
from sm_synth.evidence.measures import RATIO_MEASURES, Measure, read_measure
from sm_synth.evidence.table import Table
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import term_of
from sm_synth.text import cells
from sm_synth.text.cells import Objects, objects

#: What a reference row shares with the category beside it.
_SHARED = ("study", "formula", "regression_id", "link_function", "offset_type")


def frame_of(table: Table) -> pd.DataFrame:
    """Return one row for each coefficient, and for the reference of a range or a dose."""
    per = _per(table)
    table = table.relabelled(table.own_label)
    table, ratio_headers = _stating_measures(table)
    logs = np.where(np.abs(table.coef) < 700, table.coef, np.nan)  # exp must be finite
    se = np.sqrt(table.variance)
    # Only models of one sample need their rounding, which per and logs would otherwise hide.
    several = np.bincount(table.study)[table.study][table.owner] > 1
    several |= table.points
    optional: dict[str, Any] = {
        "se": se,
        "robust_se": np.where(table.robust, se, np.nan),
        "ratio_se": np.where(table.ratio_se, se * np.exp(logs), np.nan),
        # The ratio stands beside its logarithm to say which kind of ratio that is.
        **{name: np.exp(np.where(ratio_headers == name, logs, np.nan)) for name in RATIO_COLUMNS},
        "p": _bounds(table),
        "per": per,
        "points": np.where(table.points, table.coef, np.nan),
        "rounding": np.where(several & (table.rounding[several] > 0).any(), table.rounding, np.nan),
        "formula": table.formula[table.owner],
        "regression_id": _regression_ids(table)[table.owner],
        "keep_label": objects([label and "yes" for label in table.own_label]),
        "range": _of_category(table, "range", objects([None] * len(se))),
        "reference_level": table.reference_level,
        "n": _of_category(table, "n", table.nobs[table.owner]),
        "events": _of_category(table, "events", table.events[table.owner]),
        "mse": table.mse[table.owner],
        "link_function": objects([link and link.value for link in table.link])[table.owner],
        "offset_type": table.offset[table.owner],
    }
    columns = {
        "study": table.name[table.owner],
        "term": np.array(table.labels, dtype=object)[table.term],
        "coef": np.where(table.points, np.nan, table.coef),
        **{name: values for name, values in optional.items() if pd.notna(values).any()},
        **_covariance_columns(table),
        **_coding_columns(table),
        **moderator_columns(table),
    }
    return _with_rows_beside(pd.DataFrame(columns, copy=True), table, ratio_headers)


def _bounds(table: Table) -> Objects:
    """Return the column ``p``, which only the rows with no estimate need."""
    bounds = cells.no_texts(len(table.coef))
    bounds[table.unprinted] = [f">{level}" for level in table.p_above[table.unprinted]]
    return bounds


def _per(table: Table) -> Objects:
    """Return the column ``per``. A 1 keeps a product from taking its variable's amount again."""
    per = objects([None, "SD", "level"])[np.where(table.per_sd, 1, 2 * table.per_level)]
    in_label = table.own_label.astype(bool) & table.per_label.astype(bool)
    beside_one = (np.bincount(table.owner, in_label) > 0)[table.owner]
    per[beside_one & ~in_label & table.amount.astype(bool) & pd.isna(per)] = "1"
    return per


def _stating_measures(table: Table) -> tuple[Table, Objects]:
    """Return the table with the column ``measure`` that it needs, and each ratio's header.

    Ratios of one scale share a header, so that rate ratios stand under ``rr``.
    """
    shared = {measure.scale: measure.value for measure in reversed(RATIO_MEASURES)}
    usual = objects([measure and shared.get(measure.scale) for measure in table.measure])
    unsaid = np.flatnonzero(usual != table.measure)
    if not len(unsaid):
        return table, usual
    stated = table.column("measure")
    # A regression's first measure would otherwise hold for the rows below it.
    blank = pd.isna(stated) & np.isin(table.owner, table.owner[unsaid])
    stated[blank] = [measure and measure.upper() for measure in table.measure[blank]]
    for row in unsaid:
        measure: Measure = table.measure[row]
        if measure.is_ratio and read_measure(stated[row]) is None:  # a moderator of that name
            usual[row] = measure.value
    header = carried("measure", table.extras) or "measure"
    extras = {**table.extras, header: pd.Series(stated, dtype=object).array}
    return replace(table, extras=extras), usual


def _regression_ids(table: Table) -> Any:
    """Give numbers to the regressions, if a reader would otherwise take two of them for one."""
    names = [fold(name).strip(cells.STARS) for name in table.name]
    if len(set(names)) == len(names):
        return np.full(len(table), np.nan)
    model = table.column("model")[table.start]
    seen = set()
    stated: dict[object, object] = {}
    for i, (name, formula) in enumerate(zip(names, table.formula, strict=True)):
        alone = is_crude(model[i]) and not formula
        variable = alone and term_of(parse_label(table.labels[table.term[table.start[i]]]).key)
        key = (name, fold(model[i]), fold(formula), variable)
        # A blank model or formula would be filled in from the regression above.
        blanks = {name: (table.name[i], not model[i]), (name, fold(model[i])): not formula}
        if key in seen or any(stated.setdefault(k, blank) != blank for k, blank in blanks.items()):
            return np.arange(1, len(table) + 1)
        seen.add(key)
    return np.full(len(table), np.nan)


def _of_category(table: Table, name: str, values: Any) -> Any:
    """Put each category's own cell in place of its regression's."""
    for row in np.flatnonzero(table.category.astype(bool)):
        values[row] = table.category[row].cells.get(name, values[row])
    return values


def _with_rows_beside(frame: pd.DataFrame, table: Table, ratio_headers: Objects) -> pd.DataFrame:
    rows = [
        (row, beside)
        for row in np.flatnonzero(table.category.astype(bool)).tolist()
        for beside in table.category[row].beside
    ]
    if not rows:
        return frame
    added = np.arange(len(frame), len(frame) + len(rows))
    longer = frame.reindex(range(len(frame) + len(rows)))
    shared = [name for name in _SHARED if name in frame]
    for at, (row, beside) in zip(added, rows, strict=True):
        record = {**frame.loc[row, shared], "coef": 0.0 if beside.is_reference else np.nan}
        if ratio_headers[row] and beside.is_reference:
            record[ratio_headers[row]] = 1.0
        if header := carried("model", table.extras):
            record[header] = frame.loc[row, header]
        for name, value in beside.cells.items():
            record[_header(name) if name in table.extras else name] = value
        for name, value in record.items():
            if name in longer and pd.notna(value):
                if isinstance(longer[name].dtype, pd.CategoricalDtype):
                    longer[name] = longer[name].astype(object)
                longer.loc[at, name] = value
    place = [row + (0.25 if beside.after else -0.25) for row, beside in rows]
    return longer.iloc[np.argsort([*range(len(frame)), *place], kind="stable")].reset_index(
        drop=True
    )


def _header(name: str) -> str:
    return f"moderator[{name}]" if is_reserved(name) or fold(name) == "points" else name


def _covariance_columns(table: Table) -> dict[str, Any]:
    row, position = np.nonzero(~np.isnan(table.cov))
    if (position == table.position[row]).all():
        return {}
    keys = [parse_label(label).key for label in table.labels]
    headers = {key: f"cov[{label}]" for key, label in zip(keys, table.labels, strict=True)}
    column = np.array([list(headers).index(key) for key in keys])
    wide = np.full((len(table.term), len(headers)), np.nan)
    wide[row, column[table.term[table.start[table.owner[row]] + position]]] = table.cov[
        row, position
    ]
    return dict(zip(headers.values(), wide.T, strict=True))


def _coding_columns(table: Table) -> dict[str, Any]:
    names = dict.fromkeys(name for pairs in table.coding for name, _ in pairs or ())
    return {
        f"coding[{name}]": objects([dict(pairs or ()).get(name) for pairs in table.coding])[
            table.owner
        ]
        for name in names
    }


def moderator_columns(table: Table) -> dict[str, Any]:
    """Name and type the other columns so that a reader takes them for what they are."""
    spelled = {name for by_header in table.spellings if by_header for name in by_header}
    columns = {}
    for name, values in table.extras.items():
        if name in spelled:
            values = table.column(name)
        elif cells.looks_typed(values) and not _says_unknown(name, values):
            values = pd.Categorical(values)
        columns[_header(name)] = values
    return columns


def _says_unknown(header: str, values: Any) -> bool:
    """Say whether a column that models read holds only ``NR``, which is to stay as it is."""
    return bool(meaningful(header)) and all(map(cells.is_unknown, values[pd.notna(values)]))
