"""Every input of a synthesis as an estimate of one cell, with its share of its sample's error."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sm_synth.design.from_labels import design_from_labels, outcome_design
from sm_synth.design.observed import ObservedRows
from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.comparability import check_units, common_coding
from sm_synth.evidence.description import description_of
from sm_synth.evidence.reference_rows import reference_notes
from sm_synth.evidence.resolve import resolve
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.unused import unused_notes
from sm_synth.models.synthesis.population import check_possible, shifts, working_correlations
from sm_synth.models.synthesis.problem import Problem
from sm_synth.models.synthesis.regressions import SimpleRegressions, printed_only, read_regressions
from sm_synth.models.synthesis.samples import (
    Sample,
    sample_of_moments,
    sample_of_rows,
    with_outcome,
)
from sm_synth.notes import Caution, Note
from sm_synth.numerics.correlations import clipped
from sm_synth.numerics.linalg import Array, Index, Mask, psd_root
from sm_synth.numerics.synthesis import (
    CORR,
    INTERCEPT,
    MEAN,
    RATIO,
    SLOPE,
    feature_root,
    influences,
)
from sm_synth.readers.glossary import read_glossary
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula
from sm_synth.terms.levels import UNNAMED
from sm_synth.terms.resolver import Resolution


class _Estimate(NamedTuple):
    kind: int
    i: int
    j: int
    value: float
    nobs: float
    se: float = np.nan
    shift: float = 0.0


def prepare(
    text: str | None,
    formula: Formula,
    studies: Studies,
    reference: object,
    moments: object,
    glossary: object,
) -> Problem:
    """Gather the estimates, refusing whatever is missing or impossible."""
    frame = None if reference is None else read_rows(reference, "reference")
    check_units(studies._table)
    observed = None if frame is None else ObservedRows(frame, formula)
    table, notes = printed_only(studies._table)
    evidence = resolve(table, formula, read_glossary(glossary), observed)
    notes += evidence.resolution.heed({factor.key for factor in formula.factors})
    notes += evidence.glossary_notes()
    predictors, simple, table_notes = read_regressions(evidence)
    formula, coding_notes = common_coding(evidence.resolution, frame is not None)
    notes += table_notes + coding_notes + reference_notes(frame, evidence.resolution)
    labelled = design_from_labels(
        formula, [(), *predictors], _references(evidence.resolution), frame
    )
    columns = [labelled.design.keys.index(key) for key in predictors]
    names = [str(formula.outcome), *(labelled.design.names[c] for c in columns)]
    outcome = outcome_design(formula)
    d = len(names)

    samples = []
    if frame is not None:
        samples.append(
            sample_of_rows(frame, [(outcome, 0), *((labelled.design, c) for c in columns)])
        )
    if moments is not None:
        samples.append(sample_of_moments(moments, formula, predictors))
    supplies = _supplies(simple, samples, names)
    corr, behind = working_correlations(simple, samples, d)
    notes = [*studies.notes, *notes, *labelled.notes, *(n for s in samples for n in s.notes)]
    notes += unused_notes(studies, (), [factor.key for factor in formula.factors])
    notes += check_possible(simple, corr, behind, names)
    shift, rough = shifts(simple, samples, d)
    centred = not (np.isnan(shift) & ~np.isnan(simple.intercept)).any()

    rows = samples[0] if frame is not None else None
    located = {j for s in samples for j in s.variables[~np.isnan(s.mean + s.sd)]}
    groups = [list(t) for _, t in itertools.groupby(range(len(simple.i)), simple.study.__getitem__)]
    parts = [
        _of_study(simple, group, corr, np.nan_to_num(shift), rows, located) for group in groups
    ]
    shaped = None if rows is None else with_outcome(rows, corr)
    corrected = [
        _corrected(part, loading, any(simple.robust[group]), shaped)
        for (part, loading), group in zip(parts, groups, strict=True)
    ]
    parts += [_of_sample(sample, pairs) for sample, pairs in zip(samples, supplies, strict=True)]
    estimates = [estimate for part, _ in parts for estimate in part]

    notes += _assumptions(simple, groups, samples, supplies, rough, centred)
    return Problem(
        formula=text,
        outcome=outcome,
        design=labelled.design,
        variables=names,
        cell=np.array([estimate[:3] for estimate in estimates]).T,
        value=np.array([estimate.value for estimate in estimates]),
        nobs=np.array([estimate.nobs for estimate in estimates], dtype=float),
        loadings=[loading for _, loading in parts],
        corrected=corrected + [loading for _, loading in parts[len(groups) :]],
        studies=len(groups),
        regressions=len(simple.i),
        centred=centred,
        description=description_of(evidence),
        notes=notes,
    )


def _references(resolution: Resolution) -> dict[str, str]:
    """Name the other level of each binary predictor, if anything does."""
    references = {}
    for factor in resolution.formula.factors:
        if (categories := resolution.categories.get(factor.key)) and categories.reported:
            if len(levels := set(categories.levels) - {UNNAMED}) > 2:
                raise InputError(
                    f"The term {factor.name!r} must be binary, but has the levels "
                    f"{listing(sorted(levels))}."
                )
            references[factor.key] = categories.references[min(categories.reported)]
    return references


def _supplies(simple: SimpleRegressions, samples: list[Sample], names: list[str]) -> list[Mask]:
    """Return the pairs that each sample supplies: those that nothing before it has."""
    d = len(names)
    forward = np.eye(d, dtype=bool)
    forward[simple.i, simple.j] = True
    sized = ~np.isnan(simple.nobs)
    forward[simple.j[sized], simple.i[sized]] = True
    have = forward & forward.T
    have[0] = have[:, 0] = forward[:, 0]
    supplies = []
    for sample in samples:
        pairs = np.zeros((d, d), dtype=bool)
        pairs[np.ix_(sample.variables, sample.variables)] = ~np.isnan(sample.corr)
        pairs[0] = pairs[:, 0] = False
        supplies.append(pairs & ~have)
        have = have | pairs
    if len(missing := np.argwhere(np.triu(~have))):
        wanted = [
            f"{names[a]} ~ {names[b]}"
            + (" (has one direction, but no n)" if forward[a, b] or forward[b, a] else "")
            for a, b in missing
        ]
        raise InputError(
            f"The synthesis lacks {counted(len(wanted), 'pair')}. Look for these regressions: "
            f"{listing(wanted, 60)}. Between predictors either direction will do, and so will "
            "reference or moments."
        )
    return supplies


def _of_study(
    simple: SimpleRegressions,
    group: list[int],
    corr: Array,
    shift: Array,
    rows: Sample | None,
    located: set[int],
) -> tuple[list[_Estimate], Array]:
    """Return one study's estimates, with those that its t values imply, and their errors.

    A reported covariance also gives the mean of a predictor that is not `located` already.
    """
    located = set(located)
    reported = {(simple.i[t], simple.j[t]) for t in group}
    estimates = []
    done = set()
    for t in group:
        i, j, n = int(simple.i[t]), int(simple.j[t]), simple.nobs[t]
        slope, se = simple.slope[t], simple.slope_se[t]
        estimates.append(_Estimate(SLOPE, i, j, slope, n, se))
        if not np.isnan(simple.intercept[t]):
            figures = (simple.intercept[t], n, simple.intercept_se[t], shift[t])
            estimates.append(_Estimate(INTERCEPT, i, j, *figures))
        if np.isnan(n) or (j, i) in done:
            continue
        done.add((i, j))
        if i not in located and not np.isnan(dependence := simple.dependence[t]):
            located.add(i)
            root = simple.intercept_se[t] / se  # of the predictor's mean square
            spread = root * np.sqrt((1 - dependence**2) / n)
            estimates.append(_Estimate(MEAN, i, i, -dependence * root, n, spread))
        ratio = simple.variance_ratio[t]
        left = 1 - slope**2 / ratio
        if (j, i) not in reported:
            estimates.append(_Estimate(SLOPE, j, i, slope / ratio, n, se / ratio))
        pair, spread = (min(i, j), max(i, j)), np.sqrt(left / (n - 2))
        estimates.append(_Estimate(CORR, *pair, slope / np.sqrt(ratio), n, np.sqrt(left) * spread))
        estimates.append(_Estimate(RATIO, *pair, np.sign(j - i) * np.log(ratio) / 2, n, spread))

    variables = np.unique(list(reported))
    among = corr[np.ix_(variables, variables)]
    root = None
    if len(group) > 1 and rows and rows.rows is not None and set(variables) <= set(rows.variables):
        among, root = feature_root(rows.rows[:, np.searchsorted(rows.variables, variables)])
    elif len(group) > 1 and np.isnan(among).any():
        raise InputError(
            f"{simple.where[group[0]]}: the regressions of one study are dependent, and allowing "
            "for that needs their n."
        )
    loading = _influences(estimates, variables, clipped(np.nan_to_num(among)), root)
    se = np.array([estimate.se for estimate in estimates])
    return estimates, loading * (se / np.linalg.norm(loading, axis=1))[:, None]


def _corrected(
    estimates: list[_Estimate], loading: Array, robust: bool, rows: Sample | None
) -> Array:
    """Multiply classical standard errors by the ratio of the sandwich to them, on the rows."""
    variables = np.unique([estimate[1:3] for estimate in estimates])
    if rows is None or rows.rows is None or not set(variables) <= set(rows.variables):
        return loading
    corr, root = feature_root(rows.rows[:, np.searchsorted(rows.variables, variables)])
    normal = _influences(estimates, variables, clipped(corr), None)
    printed = np.array([estimate.kind in (SLOPE, INTERCEPT) for estimate in estimates])
    believed = np.where((printed & robust)[:, None], normal @ root, normal)
    scale = np.linalg.norm(loading, axis=1) / np.linalg.norm(believed, axis=1)
    return normal @ root * scale[:, None]


def _influences(
    estimates: list[_Estimate], variables: Index, corr: Array, root: Array | None
) -> Array:
    kind, i, j = np.array([estimate[:3] for estimate in estimates], dtype=np.intp).reshape(-1, 3).T
    shift = np.array([estimate.shift for estimate in estimates])
    loading = influences(
        corr, kind, np.searchsorted(variables, i), np.searchsorted(variables, j), shift
    )
    return loading if root is None else loading @ root


def _of_sample(sample: Sample, pairs: Mask) -> tuple[list[_Estimate], Array]:
    """Return a sample's means and its estimates for `pairs`. Here `se` holds their unit."""
    n, mean, sd, ours = sample.nobs, sample.mean, sample.sd, sample.variables.tolist()
    estimates = [_Estimate(MEAN, j, j, mean[a], n, sd[a]) for a, j in enumerate(ours)]
    for a, b in np.argwhere(pairs[np.ix_(ours, ours)]):
        i, j, slope = ours[a], ours[b], sample.corr[a, b] * sd[b] / sd[a]
        estimates += [
            _Estimate(SLOPE, i, j, slope, n, sd[b] / sd[a]),
            _Estimate(INTERCEPT, i, j, mean[b] - slope * mean[a], n, sd[b], mean[a] / sd[a]),
        ]
        if i < j:
            estimates.append(_Estimate(CORR, i, j, sample.corr[a, b], n, 1.0))
            estimates.append(_Estimate(RATIO, i, j, np.log(sd[b] / sd[a]), n, 1.0))
    estimates = [e for e in estimates if not np.isnan(e.value + e.se)]
    if sample.pooled is not None and sample.index is not None:
        a, b = (sample.index[[ours.index(e[end]) for e in estimates]] for end in (1, 2))
        return estimates, psd_root(sample.pooled.of_pairs(a, b))
    root = None if sample.rows is None else feature_root(sample.rows)[1]
    loading = _influences(estimates, sample.variables, clipped(sample.corr), root)
    return estimates, loading * np.array([e.se for e in estimates])[:, None] / np.sqrt(n - 1)


def _assumptions(
    simple: SimpleRegressions,
    groups: list[list[int]],
    samples: list[Sample],
    supplies: list[Mask],
    rough: bool,
    centred: bool,
) -> Iterator[Note]:
    yield Note(
        "Every input is assumed to describe one population, in which the relations are linear.",
        code="one-population",
        in_methods=True,
    )
    if any(sample.rows is not None for sample in samples):
        yield Note(
            "Classical standard errors are too small if the predictors are skewed, so they are "
            "corrected by a sandwich on the reference rows.",
            code="errors-corrected",
            advice="Give robust ones as robust_se.",
        )
    else:
        yield Caution(
            "The reported standard errors are taken as right.",
            code="errors-as-printed",
            advice="Classical ones are too small if the predictors are skewed, and so are these. "
            "Rows in reference would correct them.",
            in_methods=True,
        )
    for sample, pairs in zip(samples, supplies, strict=True):
        yield Note(
            f"{sample.name} supplies {counted(pairs.sum() // 2, 'pair')} of predictors that the "
            "table lacks, and counts as a sample apart from the studies.",
            code="pairs-supplied",
        )
        if np.isnan(sample.sd).any() and pairs.any():
            statement = "With no standard deviations in moments, their ratios come from t and n."
            yield Note(statement, code="spread-from-t")
    reported = set(zip(simple.study, simple.i, simple.j, strict=True))
    if single := sum(bool(j) and (study, j, i) not in reported for study, i, j in reported):
        yield Note(
            f"The reverse of {counted(single, 'regression')} follows from t and n, "
            "which takes classical standard errors, not robust ones.",
            code="reverse-from-t",
        )
    if any(len(group) > 1 for group in groups):
        yield Note(
            "Regressions of one study are taken to share their rows. Their dependence follows "
            "normal theory, unless reference has all their variables.",
            code="rows-shared",
            in_methods=True,
        )
    advice = "Give mse, the covariances, reference or moments."
    if not centred:
        yield Note(
            "Some predictor's mean or spread is not known, so intercepts are assumed uncorrelated "
            "with slopes.",
            code="intercept-uncorrelated",
            advice=f"Intervals of the intercept and of predictions are unreliable. {advice}",
            in_methods=True,
        )
    elif rough:
        yield Note(
            "The predictors' spread is only roughly known, and so are the standard errors of "
            "predictions near their means.",
            code="spread-rough",
            advice=advice,
        )
