"""What must hold of any reported regression, wherever it came from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sm_synth.errors import InputError, place
from sm_synth.evidence.patterns import patterns_of
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import correlation, outer, positive_definite, transpose
from sm_synth.numerics.rounding import rounding_error
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import outside_formula
from sm_synth.terms.term import term_of

CHECK_PAPER = "Check the row against the paper."


def checked(table: Table) -> tuple[Table, list[str]]:
    """Return the table with symmetric covariances, and its faults."""
    if (~np.isnan(table.cov)).sum() == (~np.isnan(table.variance)).sum():  # no covariances
        return table, [*_numbers(table), *_repeats(table), *_against_formula(table)]
    table, asymmetries = _symmetric(table)
    faults = [*_numbers(table), *_repeats(table), *_against_formula(table), *asymmetries]
    return table, faults + list(_indefinite(table))


def _numbers(table: Table) -> Iterator[str]:
    for row in np.flatnonzero(~np.isfinite(table.coef) & ~table.unprinted):
        yield f"{table.where(row)}: the estimate {table.coef[row]} is not finite. {CHECK_PAPER}"
    variance = table.variance
    for row in np.flatnonzero((variance <= 0) | np.isinf(table.cov).any(axis=1)):
        yield (
            f"{table.where(row)}: the variance {variance[row]:g} must be above zero, and its "
            f"covariances finite. {CHECK_PAPER}"
        )
    n, events, mse = table.nobs, table.events, table.mse
    for wrong, name, values, rule in (
        ((n <= 0) | np.isinf(n), "n", n, "finite and above zero"),
        ((mse <= 0) | np.isinf(mse), "mse", mse, "finite and above zero"),
        ((events < 0) | np.isinf(events), "events", events, "finite and not negative"),
    ):
        for i in np.flatnonzero(wrong):
            where = place(table.name[i], None, table.origin[table.start[i]])
            yield f"{where}: {name} is {values[i]:g}, but must be {rule}."


def _repeats(table: Table) -> Iterator[str]:
    codes: dict[object, int] = {}
    labels = [parse_label(text) for text in table.labels]
    key = np.array([codes.setdefault(label.key, len(codes)) for label in labels])
    cell = table.owner * len(codes) + key[table.term]
    _, first, group = np.unique(cell, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[group] != np.arange(len(cell))):
        other = table.origin[first[group[row]]]
        yield (
            f"{table.where(row)}: the term appears twice in one regression"
            f"{'' if other is None else f' (also in row {other})'}, and these estimates are not "
            "independent. If they come from several models of one sample, tell those apart in a "
            "model column; if from separate samples, name the studies apart."
        )
    for code, label in enumerate(labels):
        if len(term_of(label.key)) < len(label.parts):
            for row in np.flatnonzero(table.term == code):
                yield f"{table.where(row)}: a factor appears twice. Write a square as I(x ** 2)."


def _against_formula(table: Table) -> list[str]:
    if not any(table.formula):
        return []
    try:
        patterns = patterns_of(table)
    except InputError as error:
        return [str(error)]
    return [
        f"{where}: the term is not in the study's formula {table.formula[members[0]]!r}, which "
        "must hold its whole model."
        for reported, members in zip(patterns.reported, patterns.members, strict=True)
        for j in (outside_formula(reported.labels, reported.formula) if reported.formula else ())
        for where in reported.places(j)
    ]


def _symmetric(table: Table) -> tuple[Table, list[str]]:
    """Mirror a triangle, and average two halves that agree to within rounding."""
    blocks, real = table.blocks()
    mirror = transpose(blocks)
    sd = np.sqrt(np.abs(blocks.diagonal(axis1=1, axis2=2)))
    with np.errstate(invalid="ignore"):
        gap = np.abs(blocks - mirror)
        suspects = np.argwhere(np.tril(gap > 1e-6 * outer(sd)))
        merged = np.where(np.isnan(gap), np.fmin(blocks, mirror), blocks / 2 + mirror / 2)
    faults = []
    for i, a, b in suspects:
        pair = np.array([blocks[i, a, b], blocks[i, b, a]])
        if gap[i, a, b] > min(1.001 * rounding_error(pair).sum(), 0.05 * sd[i, a] * sd[i, b]):
            other = table.labels[table.term[table.start[i] + b]]
            faults.append(
                f"{table.where(table.start[i] + a)}: its covariance with {other!r} is "
                f"{pair[0]:g} here and {pair[1]:g} in that term's row, so the matrix is not "
                f"symmetric. {CHECK_PAPER}"
            )
    return replace(table, cov=merged[real]), faults


def _indefinite(table: Table) -> Iterator[str]:
    blocks, real = table.blocks()
    blocks = np.where(outer(real), blocks, np.eye(real.shape[1]))
    variances = blocks.diagonal(axis1=1, axis2=2)
    usable: Any = ((variances > 0) & ~np.isinf(blocks).any(axis=2)).all(axis=1)
    with np.errstate(over="ignore"):
        corr = correlation(np.where(usable[:, None, None], blocks, np.eye(real.shape[1])))
    size = np.abs(corr - np.eye(real.shape[1]))
    whole = ~np.isnan(corr).any(axis=(1, 2))
    wrong: Any = (size >= 1).any(axis=(1, 2))
    wrong[whole] = ~positive_definite(corr[whole])
    for i in np.flatnonzero(wrong):
        a, b = np.unravel_index(np.nanargmax(size[i]), size[i].shape)
        terms = [table.labels[table.term[table.start[i] + j]] for j in (a, b)]
        yield (
            f"{place(table.name[i], None, table.origin[table.start[i] + a])}: its covariance "
            f"matrix is not positive definite, so no regression can have produced it. The largest "
            f"correlation is {corr[i, a, b]:.3g}, between {terms[0]!r} and {terms[1]!r}. Check the "
            "matrix against the paper, or give standard errors alone."
        )
