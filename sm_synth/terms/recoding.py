"""Expressing a regression's coefficients against other reference levels."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sm_synth.numerics.linalg import Array
from sm_synth.terms.term import Key, Part, term_of


def recode(
    keys: Sequence[Key], changes: Mapping[str, tuple[str, str]], model: Collection[frozenset[str]]
) -> tuple[list[Key], Array]:
    """Return the coefficients under other reference levels, as sums of the reported ones.

    Parameters
    ----------
    keys : sequence of Key, (m,)
    changes : mapping
        By variable, its reference level in the regression and the one that is wanted.
    model : collection of frozenset
        The regression's terms, printed or not.

    Returns
    -------
    keys : list of Key, (m,)
    weights : ndarray, (m, m)
        A row is NaN if it needs a coefficient that is not reported.
    """
    keys, total = list(keys), np.eye(len(keys))
    for factor, (old, new) in changes.items():
        keys, weights = _one_change(keys, factor, old, new, model)
        lost = (weights != 0) @ np.isnan(total).any(axis=1)
        total = weights @ np.nan_to_num(total)
        total[lost] = np.nan
    return keys, total


def _one_change(
    keys: list[Key], factor: str, old: str, new: str, model: Collection[frozenset[str]]
) -> tuple[list[Key], Array]:
    def at(rest: Key, level: str) -> Key:
        return tuple(sorted((*rest, Part(factor, "contrast", level))))

    # Cell means of another factor stand in for the intercept, and would have to move too.
    cell_means = any(part.kind == "level" and part.factor != factor for key in keys for part in key)
    weights, renamed = np.eye(len(keys)), list(keys)
    for j, key in enumerate(keys):
        rest = tuple(part for part in key if part[:2] != (factor, "contrast"))
        if rest == key and (factor in term_of(key) or term_of(key) | {factor} not in model):
            weights[j, j] = np.nan if cell_means else 1.0
        elif at(rest, new) not in keys or cell_means:
            weights[j, j] = np.nan
        elif key == at(rest, new):
            weights[j, j], renamed[j] = -1.0, at(rest, old)
        else:
            weights[j, keys.index(at(rest, new))] = 1.0 if rest == key else -1.0
    return renamed, weights


def recoded_cov(weights: Array, cov: Array) -> Array:
    """Return the covariance after `recode`, NaN where it needs an entry that is not known."""
    used, known = weights != 0, np.nan_to_num(weights)
    lost = np.isnan(weights).any(axis=1)
    unknown = (used @ np.isnan(cov) @ used.T) | np.logical_or.outer(lost, lost)
    return np.where(unknown, np.nan, known @ np.nan_to_num(cov) @ known.T)
