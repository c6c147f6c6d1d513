"""Which rows of a coefficient table belong to one regression, and which are one term."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.errors import listing
from sm_synth.evidence.table import one_value
from sm_synth.numerics.linalg import Array, Index
from sm_synth.readers.printed.coefficient_rows import PrintedRows
from sm_synth.terms.dialects import respell
from sm_synth.terms.labels import INTERCEPT, Key, nearly_equal, parse_label, stated_levels
from sm_synth.text.cells import Objects, objects


def unify_terms(label: Objects) -> tuple[list[str], Index]:
    """Give the spellings of one coefficient one label: the first, or ``Intercept``.

    A row with no label gets -1.
    """
    codes, written = pd.factorize(label)
    labels: dict[object, str] = {}
    meanings = []
    for text in written:
        parsed = parse_label(text)
        # Two spellings that name different reference levels are different coefficients.
        stated = sorted(str(s) for s in map(stated_levels, parsed.codes) if s != ([], None))
        meanings.append((parsed.key, *stated))
        labels.setdefault(meanings[-1], text if parsed.key else INTERCEPT)
    position = {meaning: i for i, meaning in enumerate(labels)}
    return list(labels.values()), np.array([*(position[m] for m in meanings), -1])[codes]


def _folded(texts: Objects) -> tuple[Index, Index, Objects]:
    """Return codes as written, codes without regard to case and spaces, and the spellings."""
    codes, written = pd.factorize(texts)
    folded = pd.factorize(objects(["".join(text.lower().split()) for text in written]))[0]
    return codes, np.append(folded, -1)[codes], np.asarray(written)


def number_studies(rows: PrintedRows, term: Index) -> Index:
    """Give each study a number. Spellings of one name are one study, unless they repeat a term."""
    study, loose, written = _folded(rows.study)
    if loose.max() == study.max():
        return study
    pairs = pd.DataFrame({"study": study, "loose": loose, "term": term, "formula": rows.formula})
    pairs = pairs[term >= 0].drop_duplicates()
    apart = pairs["loose"][pairs.duplicated(["loose", "term", "formula"])]
    first, clashes = one_value(study, loose + 1, loose.max() + 2)
    merged = np.where(np.isin(loose, apart), study, study[first[loose + 1]])
    if len(changed := np.unique(study[clashes][merged[clashes] != study[clashes]])):
        rows.fields.notes.append(
            f"{listing(written[changed])}: read as another spelling of a study."
        )
    rows.study = objects([*written, None])[merged]
    return merged


def number_regressions(rows: PrintedRows, study: Index) -> tuple[Index, int]:
    """Return each row's regression, and how many there are: one for each formula of a study."""
    if "formula" not in rows.fields.columns:
        return study + 1, study.max() + 2
    _, formula, _ = _folded(rows.formula)
    every, blank = np.arange(len(study)), formula < 0
    source, clashes = one_value(np.where(blank, np.nan, formula), study + 1, study.max() + 2)
    # With several formulas in a study, a blank continues the one above it.
    several = np.isin(study, study[clashes])
    above = np.maximum.accumulate(np.where(blank, 0, every))
    fill = np.where(
        blank & (source[study + 1] >= 0), np.where(several, above, source[study + 1]), every
    )
    for row in np.flatnonzero(several & ((study[fill] != study) | blank[fill]) & ~rows.faulty):
        if rows.label[row] is not None:
            rows.fault(row, "the study has several formulas, and this row names none.")
        fill[row] = row
    rows.formula = rows.formula[fill]
    regression, found = pd.factorize((study + 1) * (formula.max() + 2) + formula[fill] + 1)
    return regression, len(found)


def covariance_columns(rows: PrintedRows, labels: list[str]) -> tuple[Array, Index]:
    """Return the ``cov[...]`` columns and an empty one, and which goes with each label."""
    keys = [parse_label(label).key for label in labels]
    written: dict[Key, str] = {}
    for term in rows.covariances:
        key = parse_label(respell(term)).key
        if written.setdefault(key, term) != term:
            rows.faults.append(f"The columns cov[{written[key]}] and cov[{term}] are for one term.")

    def fold(key: Key) -> str:
        return str(sorted(str(part).lower() for part in key))

    order = {key: i for i, key in enumerate(written)}
    loose = {
        fold(key): i for key, i in order.items() if sum(fold(k) == fold(key) for k in order) == 1
    }
    column_of = [order.get(key, loose.get(fold(key), len(order))) for key in keys]
    rows.faults += [
        f"The column 'cov[{term}]' names no term of the table. Did you mean {label!r}?"
        for i, term in enumerate(written.values())
        if i not in column_of
        for label, column in zip(labels, column_of, strict=True)
        if column == len(order) and nearly_equal(label, term)
    ]
    columns = [
        *(rows.covariances[term] for term in written.values()),
        np.full(len(rows.study), np.nan),
    ]
    return np.column_stack(columns), np.array([*column_of, len(order)], dtype=np.intp)


def reference_levels(
    rows: PrintedRows, regression: Index, labels: list[str], term: Index
) -> Objects:
    """Return each row's reference level, from its column or from the rows marked ``ref``."""
    levels = rows.fields.text("reference_level")
    parts = [
        [p for p in parse_label(label).parts if p.kind in ("contrast", "level")] for label in labels
    ]
    stated: dict[tuple[int, str], str] = {}
    for row in np.flatnonzero(rows.reference & (term >= 0)):
        if len(own := parts[term[row]]) == 1:
            factor, _, level = own[0]
            if stated.setdefault((regression[row], factor.lower()), level) != level:
                rows.fault(row, f"the regression has more than one reference level of {factor!r}.")
    for row in np.flatnonzero(term >= 0) if stated else ():
        if len(own := parts[term[row]]) == 1 and own[0].kind == "contrast":
            level = stated.get((regression[row], own[0].factor.lower()), levels[row])
            if levels[row] not in (None, level):
                rows.fault(
                    row, f"its reference level is {levels[row]!r}, but {level!r} is marked ref."
                )
            levels[row] = level
    return levels
