"""Filling in the within-study covariances that the papers did not print."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from sm_synth.design.from_rows import design_from_rows, rows_for, study_model
from sm_synth.errors import InputError, counted, listing, place, refuse
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.predictors import Predictors
from sm_synth.models.slope_meta.align import Aligned
from sm_synth.notes import Caution, Note, introduced
from sm_synth.numerics.linalg import Array, correlation, outer, positive_definite
from sm_synth.terms.formula import owners
from sm_synth.terms.matching import find_term
from sm_synth.terms.spelling import find
from sm_synth.terms.term import spell, term_of

#: Takes a study to the correlations of its pooled coefficients, NaN where unknown.
Rule = Callable[[int], Array]


@dataclass(frozen=True)
class Within:
    """Complete covariances, (k, q, q), NaN only in the rows that a study lacks.

    `intercept_guessed` says that some intercept was taken to be uncorrelated with slopes.
    """

    cov: Array
    intercept_guessed: bool
    notes: list[Note]


def fill_covariances(
    aligned: Aligned, within_corr: object, predictor_corr: object, reference: pd.DataFrame | None
) -> Within:
    """Give each unknown covariance the value ``se_j se_k rho_jk``."""
    options = {"within_corr": within_corr, "predictor_corr": predictor_corr, "reference": reference}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{listing(given)} each fill in the same correlations. Give only one.")
    dropped: list[int] = []
    left_out: set[str] = set()
    rule: Rule | None = None
    if within_corr is not None:
        rule = _from_within_corr(aligned, within_corr)
    elif predictor_corr is not None:
        predictors = _matrix(predictor_corr, "predictor_corr", aligned)
        rule = partial(_from_predictors, aligned, predictors=predictors, left_out=left_out)
    elif reference is not None:

        def rule(i: int) -> Array:
            return _from_predictors(aligned, i, _on_rows(aligned, i, reference, dropped), left_out)

    pairs = outer(aligned.seen)
    unknown = pairs & np.isnan(aligned.cov)
    lacking = np.flatnonzero(unknown.any(axis=(1, 2)))
    if not len(lacking):
        statements = (
            f"Every study reports its covariances, so none comes from {g}." for g in given
        )
        return Within(aligned.cov, False, [Note(s, code="covariances-printed") for s in statements])

    rho = np.full(aligned.cov.shape, np.nan) if rule is None else _apply(rule, aligned, lacking)
    guessed = unknown & np.isnan(rho)
    se = np.sqrt(aligned.cov.diagonal(axis1=1, axis2=2))
    cov = np.where(unknown, np.nan_to_num(rho) * outer(se), aligned.cov)
    source = f"within_corr={within_corr}" if isinstance(within_corr, Real) else "".join(given)
    whole = np.where(pairs, cov, np.eye(len(aligned.design.keys)))[lacking]
    refuse(
        f"{place(aligned.table.name[i], None, None)}: with its unknown correlations "
        f"{'taken from ' + source if given else 'set to zero'}, the covariance matrix of "
        f"{listing(np.array(aligned.design.names)[aligned.seen[i]])} is not positive definite."
        for i in lacking[~positive_definite(whole)]
    )

    among = counted(len(cov), "study", aligned.regressions)
    who = f"Covariances are missing in {len(lacking)} of {among}"
    notes: list[Note] = []
    if given:
        statement = f"{who}; their correlations are filled in from {source}."
        notes.append(Note(statement, code="covariances-filled", in_methods=True))
    else:
        statement = f"{who}; their correlations are assumed to be zero."
        advice = "To fill them in, pass within_corr, predictor_corr or reference."
        notes.append(Caution(statement, code="covariances-zero", advice=advice, in_methods=True))
    if given and guessed.any():
        need = "Intercept row" if within_corr is not None else "means and standard deviations"
        statement = (
            f"As {source} has no {need}, the intercept is assumed uncorrelated with the slopes."
        )
        notes.append(Note(statement, code="intercept-uncorrelated", in_methods=True))
    if left_out:
        statement = f"As {source} lacks {listing(sorted(left_out))}, they ignore those adjusters."
        notes.append(Note(statement, code="adjusters-ignored"))
    if any(dropped):
        statement = f"Up to {counted(max(dropped), 'reference row')} with a missing value dropped."
        notes.append(Note(statement, code="rows-dropped"))
    if isinstance(predictor_corr, Moments):
        notes += introduced("In predictor_corr: ", predictor_corr.notes)
    intercept = [not key for key in aligned.design.keys]
    return Within(cov, bool(guessed[:, intercept].any()), notes)


def _matrix(source: object, what: str, aligned: Aligned) -> Predictors:
    return replace(Predictors.of(source, what), binary=aligned.evidence.resolution.binary)


def _apply(rule: Rule, aligned: Aligned, studies: np.ndarray) -> Array:
    """Apply `rule` once for each distinct model, and name the studies where it fails."""
    rho = np.full(aligned.cov.shape, np.nan)
    seen, group = aligned.seen, aligned.evidence.patterns.pattern
    members: dict[object, list[int]] = {}
    for i in studies:
        members.setdefault((group[i], seen[i].tobytes()), []).append(i)
    faults = []
    for alike in members.values():
        try:
            rho[np.ix_(alike, seen[alike[0]], seen[alike[0]])] = rule(alike[0])
        except InputError as error:
            faults += [f"{place(aligned.table.name[i], None, None)}: {error}" for i in alike]
    refuse(faults)
    return rho


def _from_within_corr(aligned: Aligned, within_corr: object) -> Rule:
    seen = aligned.seen
    if isinstance(within_corr, Real):
        if not -1 < (rho := float(within_corr)) < 1:
            raise InputError(f"within_corr={within_corr} must lie strictly between -1 and 1.")
        return lambda i: np.full((seen[i].sum(),) * 2, rho)
    if not isinstance(within_corr, pd.DataFrame):
        raise InputError(
            "within_corr is a number, or a DataFrame labelled by term. Correlations among "
            "predictors, such as Moments, go to predictor_corr."
        )
    matrix = _matrix(within_corr, "within_corr", aligned)

    def rule(i: int) -> Array:
        keys = [key for key, has in zip(aligned.design.keys, seen[i], strict=True) if has]
        known = [j for j, key in enumerate(keys) if key or key in matrix.keys]
        index = matrix.index([keys[j] for j in known])
        rho = np.full((len(keys),) * 2, np.nan)
        rho[np.ix_(known, known)] = matrix.corr[np.ix_(index, index)]
        return rho

    return rule


def _from_predictors(aligned: Aligned, i: int, predictors: Predictors, left_out: set[str]) -> Array:
    """Invert the correlations of this study's own predictors, printed or not.

    An adjuster that only a footnote names, and that `predictors` lack, joins `left_out`.
    """
    terms = {term.key: term for term in aligned.evidence.regression(i).formula.terms}
    wanted = [key for key, has in zip(aligned.design.keys, aligned.seen[i], strict=True) if has]
    predictors.index([key for key in wanted if key])
    theirs = {find_term(key, set(map(term_of, predictors.keys))): key for key in terms}
    belongs = owners(predictors.keys, [key for key in theirs if key])
    model = [key for key, term in zip(predictors.keys, belongs, strict=True) if term]
    covered = {theirs[term] for term in belongs if term}
    lacking = [term for key, term in terms.items() if key and key not in covered]
    footnoted = aligned.evidence.regression(i).footnoted
    left_out.update(term.name for term in lacking if term.key & footnoted)
    if absent := [term.name for term in lacking if not term.key & footnoted]:
        raise InputError(
            f"its model holds {listing(absent)}, which {predictors.what} lacks. Every adjuster "
            "changes the correlations of the slopes: add it, or use within_corr."
        )
    return predictors.coefficient_correlation(model, wanted, intercept=frozenset() in terms)


def _on_rows(aligned: Aligned, i: int, reference: pd.DataFrame, dropped: list[int]) -> Predictors:
    """Compute a study's predictors on the reference rows, coded as in the pooled model."""
    evidence = aligned.evidence
    regression = evidence.regression(i)
    pattern = evidence.patterns.pattern[i]
    header = list(reference.columns)
    absent = {f.key for f in regression.formula.factors if find(f.name, header) is None}
    lacking = absent & regression.footnoted
    terms = tuple(term for term in regression.formula.terms if not term.key & lacking)
    model = study_model(replace(regression.formula, terms=terms), aligned.formula, own_coding=False)
    references = {
        **evidence.resolution.references(pattern),
        **{key: level or None for key, level in aligned.references.items()},
    }
    rows = rows_for(model, reference, "reference")
    design = design_from_rows(model, rows, references)
    dropped.append(len(reference) - len(rows))
    keys = design.keys
    X = design.on(rows)[:, [bool(key) for key in keys]]
    keys = [key for key in keys if key]
    for key, column in zip(keys, X.T, strict=True):
        if not np.isfinite(column).all():
            raise InputError(f"the term {spell(key)!r} is not finite in every row of reference.")
        if np.ptp(column) == 0:
            raise InputError(f"the term {spell(key)!r} is constant in reference.")
    centred = X - X.mean(axis=0)
    return Predictors(
        keys,
        correlation(centred.T @ centred),
        X.mean(axis=0) / X.std(axis=0),
        "reference",
        evidence.resolution.binary,
    )
