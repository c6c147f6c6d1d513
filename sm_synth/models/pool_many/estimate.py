"""Fitting the outcomes of one chunk. This is what a worker runs."""

from __future__ import annotations

import enum
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.base.meta_results import MAX_UNSTRUCTURED
from sm_synth.models.pool_many.prepare import Estimates, Prepared, as_batch
from sm_synth.numerics.linalg import Array, Index, Mask, outer
from sm_synth.numerics.mixed.between import fit_likelihood
from sm_synth.numerics.mixed.many_blocks import Batch, diagonal, gls_many, q_by_term
from sm_synth.numerics.mixed.many_likelihood import likelihood_many
from sm_synth.numerics.mixed.many_moments import moments_many
from sm_synth.numerics.mixed.many_one_term import fit_one_term, moments_one_term
from sm_synth.numerics.mixed.method_of_moments import fit_moments
from sm_synth.readers.outcomes.table import Chunk, Remark

FIGURES = ("coef", "se", "z", "pvalue", "tau2", "i2", "qe", "qe_df", "qe_pvalue", "k_studies")
# Beyond this many terms one problem fills the processor, and has more local maxima.
_MOST_TERMS_IN_A_BATCH = 8
_CELLS_AT_ONCE = 300_000
_MAXITER = 200


class Flag(enum.IntEnum):
    """The bits that say what the reader of one line should be told."""

    UNREPORTED = 1
    OVERFLOW = 2
    TOO_MANY_TERMS = 4
    NOT_CONVERGED = 8
    ONE_STUDY = 16
    APART = 32
    MULTIMODAL = 64
    ROTATED = 128
    ASSUMED = 256
    SKIPPED = 512
    PALINDROMIC = 1024
    MISMATCHED = 2048
    UNPAIRED = 4096
    OPEN_INDEL = 8192


class Pooled(NamedTuple):
    """A chunk's lines, one for each outcome and term. `figures` has a row for each of `FIGURES`.

    `alleles`, (3, lines), holds the codes of the two alleles and the count of rows that do not
    match them. `losses` and `compared` are as `Prepared` gives them.
    """

    outcome: Array
    term: Array
    figures: Array
    flags: Array
    faults: dict[int, Remark]
    doubts: dict[int, Remark]
    alleles: Array | None
    losses: Counter[tuple[str, int]]
    compared: Array


class _Fit(NamedTuple):
    """Arrays of (q, n), but for `qe`, which is (n,)."""

    coef: Array
    se: Array
    tau2: Array
    q_term: Array
    flags: Index
    qe: Array


def pool_chunk(chunk: Chunk, method: str, structure: str) -> Pooled:
    """Fit every outcome of `chunk`."""
    with np.errstate(all="ignore"):  # an outcome that overflows is found by its NaN
        prepared = Prepared(chunk)
        outcome = np.repeat(np.arange(len(prepared.failed)), np.diff(prepared.start))
        figures = np.full((len(FIGURES), len(outcome)), np.nan)
        flags = np.where(prepared.failed[outcome], 0, Flag.UNREPORTED)
        for batch in prepared.batches():
            for terms, some, estimates in _by_terms_reported(batch):
                lines = prepared.start[batch.outcomes[some]] + terms[:, None]
                fit = _fit(estimates, method, structure)
                figures[:, lines], flags[lines] = _figures(fit, estimates.seen.sum(axis=1))
        compared = prepared.compared()
    marked = {Flag.ASSUMED: prepared.assumed, Flag.SKIPPED: prepared.skipped}
    alleles = None
    if (alignment := prepared.alignment) is not None:
        mismatched = np.bincount(chunk.outcome[prepared.mismatched], minlength=len(chunk.sizes))
        alleles = np.array([*alignment.pairs, mismatched], dtype=np.int32)[:, outcome]
        marked[Flag.PALINDROMIC] = alignment.palindromic
        marked[Flag.MISMATCHED] = mismatched > 0
        marked[Flag.UNPAIRED] = prepared.unpaired
        marked[Flag.OPEN_INDEL] = alignment.open_indel
    for flag, outcomes in marked.items():
        flags[outcomes[outcome]] |= flag
    faults, doubts = (
        {chunk.first + i: remark for i, remark in remarks.items()}
        for remarks in (prepared.faults, prepared.doubts)
    )
    outcome, term, flags = np.array([chunk.first + outcome, prepared.term, flags], dtype=np.int32)
    return Pooled(
        outcome, term, figures, flags, faults, doubts, alleles, prepared.losses(), compared
    )


def _patterns(marked: Array) -> Iterator[tuple[Mask, Index]]:
    """Yield each distinct column of (q, n), with where it stands."""
    whole = marked.all(axis=0)
    if whole.any():
        yield marked[:, whole.argmax()], np.flatnonzero(whole)
    if len(rest := np.flatnonzero(~whole)):
        patterns, which = np.unique(marked[:, rest].T, axis=0, return_inverse=True)
        for j, pattern in enumerate(patterns):
            yield pattern, rest[which.ravel() == j]


def _by_terms_reported(batch: Estimates) -> Iterator[tuple[Index, Index, Estimates]]:
    """Split a batch, leaving out the terms whose every row is empty."""
    for reported, some in _patterns(batch.seen.sum(axis=1) > 0):
        terms = np.flatnonzero(reported)
        estimates = batch
        if len(some) < len(batch.outcomes) or not reported.all():
            outcomes, y, V, seen = (values.take(some, axis=-1) for values in batch)
            V = V[terms][:, terms] if V.ndim == 4 else V[terms]
            estimates = Estimates(outcomes, y[terms], V, seen[terms])
        if len(terms):
            yield terms, some, estimates


def _fit(estimates: Estimates, method: str, structure: str) -> _Fit:
    _, y, V, seen = estimates
    q, k, n = y.shape
    if V.ndim == 3 and (q == 1 or method == "fixed" or structure == "diagonal"):
        # Nothing joins the terms, so each is an outcome of its own.
        y, v = (a.swapaxes(0, 1).reshape(k, q * n) for a in (y, np.where(seen, V, np.inf)))
        coef, se, tau2, q_term, flags = (a.reshape(q, n) for a in _one_term(y, v, method))
        if method != "fixed":
            flags |= Flag.ONE_STUDY * (seen.sum(axis=1) == 1)
        return _Fit(coef, se, tau2, q_term, flags, q_term.sum(axis=0))
    if q > MAX_UNSTRUCTURED and method != "fixed" and structure == "unstructured":
        nothing = np.full((q, n), np.nan)
        return _Fit(
            nothing, nothing, nothing, nothing, np.full((q, n), Flag.TOO_MANY_TERMS), nothing[0]
        )

    batch = as_batch(y, V, seen)
    fit = fixed = gls_many(batch)
    omega = np.zeros((q, q, n))
    flags = np.zeros((q, n), dtype=np.intp)
    if method != "fixed":
        for varies, some in _patterns(seen.sum(axis=1) > 1):
            flags[np.ix_(~varies, some)] |= Flag.ONE_STUDY
            free = outer(varies) if structure == "unstructured" else np.diag(varies)
            some = some[np.isfinite(fixed.rss[some]) & varies.any()]
            at_once = max(1, _CELLS_AT_ONCE // (q * q * max(k, q * q)))
            for part in (some[i : i + at_once] for i in range(0, len(some), at_once)):
                omega[..., part], raised = _between(batch.take(part), free, method)
                flags[:, part] |= raised
        fit = gls_many(batch, omega)
    return _Fit(fit.params, fit.bse, diagonal(omega), q_by_term(batch), flags, fixed.rss)


def _one_term(y: Array, v: Array, method: str) -> tuple[Array, ...]:
    """Return the first five parts of a `_Fit`, for estimates (k, n)."""
    unit = v.min(axis=0)
    v = v / unit
    w = 1 / v
    coef = (w * y).sum(axis=0) / w.sum(axis=0)
    y = (y - coef) / np.sqrt(unit)
    q_term = (w * y * y).sum(axis=0)
    tau2 = np.zeros(len(unit))
    converged = np.ones(len(unit), bool)
    if method != "fixed":
        if method == "mm":
            tau2 = moments_one_term(q_term, w)
        else:
            tau2, converged = fit_one_term(y, v, reml=method == "reml")
        tau2[np.count_nonzero(w, axis=0) == 1] = 0.0
        w = 1 / (v + tau2)
        coef += np.sqrt(unit) * (w * y).sum(axis=0) / w.sum(axis=0)
    return coef, np.sqrt(unit / w.sum(axis=0)), tau2 * unit, q_term, Flag.NOT_CONVERGED * ~converged


def _between(batch: Batch, free: Mask, method: str) -> tuple[Array, Index]:
    """Return the between-study covariances and flags. The few hard outcomes are fitted singly."""
    q, _, n = batch.y.shape
    allowed = free[:, :, None] & (batch.seen[:, None] & batch.seen).any(axis=2)
    apart = (allowed != free[:, :, None]).any(axis=(0, 1))
    omega = np.zeros((q, q, n))
    flags = Flag.APART * apart
    settled = np.zeros(n, dtype=bool)
    if q <= _MOST_TERMS_IN_A_BATCH and len(easy := np.flatnonzero(~apart)):
        if method == "mm":
            omega[..., easy], rotated = moments_many(batch.take(easy), free)
            flags[easy] = Flag.ROTATED * rotated
            settled[easy] = True
        else:
            omega[..., easy], settled[easy] = likelihood_many(
                batch.take(easy), free, reml=method == "reml"
            )
    for i in np.flatnonzero(~settled):
        blocks = batch.blocks(int(i))
        entries = allowed[..., i]
        try:
            if method == "mm":
                between, rotation = fit_moments(blocks, entries)
                flags[i] |= Flag.ROTATED * rotation
            else:
                between = fit_likelihood(blocks, entries, reml=method == "reml", maxiter=_MAXITER)
        except np.linalg.LinAlgError:
            omega[..., i] = np.nan
            continue
        omega[..., i] = between.omega
        flags[i] |= (
            Flag.NOT_CONVERGED * (not between.converged) | Flag.MULTIMODAL * between.multimodal
        )
    return omega, flags


def _figures(fit: _Fit, reporting: Array) -> tuple[Array, Index]:
    """Return `FIGURES`, each (q, n), and the flags."""
    z = fit.coef / fit.se
    df = reporting.sum(axis=0) - len(reporting)
    term_df = reporting - 1
    i2 = np.where(term_df > 0, 1 - term_df / np.maximum(fit.q_term, term_df), np.nan)
    qe = np.where(df > 0, fit.qe, 0.0)
    tests = qe, df, np.where(df > 0, special.chdtrc(df, qe), np.nan)
    figures = np.array(
        np.broadcast_arrays(
            fit.coef, fit.se, z, 2 * special.ndtr(-np.abs(z)), fit.tau2, i2, *tests, reporting
        )
    )
    lost = ~np.isfinite(z + fit.se + fit.tau2 + fit.qe).all(axis=0)
    figures[:, :, lost] = np.nan
    return figures, np.where(lost & (fit.flags != Flag.TOO_MANY_TERMS), Flag.OVERFLOW, fit.flags)
