"""Which rows of a coefficient table belong to one study, and to one regression."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sm_synth.evidence.table import one_value
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.terms.adjusters import is_crude
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import find_key
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import term_of
from sm_synth.text.cells import STARS, Objects, objects


def _loosely(text: str) -> str:
    return fold(text).strip(STARS)


def _codes(texts: Objects) -> tuple[Index, Index, Objects]:
    """Return codes as written, codes without regard to case and spaces, and the spellings."""
    codes, written = pd.factorize(texts)
    folded = pd.factorize(objects([_loosely(text) for text in written]))[0]
    return codes, np.append(folded, -1)[codes], np.asarray(written)


def one_name(
    name: Objects, term: Index, formula: Objects, model: Objects
) -> tuple[Objects, list[str]]:
    """Give the spellings of a study's name its first, unless they repeat a term.

    Returns each row's name, and the spellings that were replaced.
    """
    distinct = set(name[np.append(True, name[1:] != name[:-1])].tolist()) - {None}
    together = fold("\0".join(distinct))
    if (
        together.isascii()
        and "*" not in together
        and len(set(together.split("\0"))) == len(distinct)
    ):
        return name, []
    study, loose, written = _codes(name)
    if loose.max() == study.max():
        return name, []
    rows = pd.DataFrame(
        {"study": study, "loose": loose, "term": term, "formula": formula, "model": model}
    )
    rows = rows[term >= 0].drop_duplicates()
    apart = rows["loose"][rows.duplicated(["loose", "term", "formula", "model"])]
    first = one_value(study, loose + 1, loose.max() + 2)[0]
    merged = np.where(np.isin(loose, apart), study, study[first[loose + 1]])
    return objects([*written, None])[merged], list(written[np.unique(study[merged != study])])


def divide(group: Index, texts: Objects) -> tuple[Index, Objects, Index]:
    """Divide groups of rows by a column such as ``formula``.

    A group's only value holds for all its rows. Among several, a blank continues the one above.

    Returns
    -------
    group : ndarray
    texts : ndarray
        With the blanks filled in.
    unplaced : ndarray
        The blank rows that have none above them.
    """
    if not any(texts):
        return group, texts, group[:0]
    value = _codes(texts)[1]
    every = np.arange(len(group))
    blank = value < 0
    source, clashes = one_value(np.where(blank, np.nan, value), group, group.max() + 1)
    several = np.isin(group, group[clashes]) if len(clashes) else np.zeros(len(group), dtype=bool)
    above = np.maximum.accumulate(np.where(blank, 0, every))
    fill = np.where(blank & (source[group] >= 0), np.where(several, above, source[group]), every)
    unplaced = np.flatnonzero(several & ((group[fill] != group) | blank[fill]))
    fill[unplaced] = unplaced
    return pd.factorize(group * (value.max() + 2) + value[fill] + 1)[0], texts[fill], unplaced


def split_crude(
    regression: Index, model: Objects, formula: Objects, labels: list[str], term: Index
) -> Index:
    """Make each variable of a ``crude`` model that has no formula a regression of its own."""
    names = {name for name in set(model.tolist()) if is_crude(name)}
    if not names:
        return regression
    variables = objects([term_of(parse_label(text).key) for text in labels])
    variable = np.append(pd.factorize(variables)[0], -1)[term] + 1
    crude = np.array([name in names for name in model]) & pd.isna(formula)
    # An intercept shows that the rows are one regression after all.
    constant = np.append([not factors for factors in variables], False)[term]
    crude &= ~np.isin(regression, regression[constant])
    return pd.factorize(regression * (len(labels) + 1) + variable * crude)[0]


def repeats_a_term(study: Index, term: Index) -> Mask:
    """Mark the rows of the studies that have some term twice."""
    twice = pd.Index(study * (term.max() + 2) + term + 1).duplicated() & (term >= 0)
    return np.isin(study, study[twice])


def tied(
    study: Index,
    regression: Index,
    labels: list[str],
    term: Index,
    covariances: Mapping[str, Array],
) -> Mask:
    """Mark the studies with a covariance between two of their models, which are then one."""
    keys = [parse_label(text).key for text in labels]
    across = np.zeros(len(study), dtype=bool)
    for name, values in covariances.items():
        key = find_key(parse_label(name).key, keys)
        of_term = np.isin(term, [j for j, other in enumerate(keys) if other == key])
        across |= (
            ~np.isnan(values)
            & np.isin(study, study[of_term])
            & ~np.isin(regression, regression[of_term])
        )
    return np.isin(study, study[across]) & ~repeats_a_term(study, term)
