"""One term's estimate under several assumptions about the studies that were published."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.base.block_fit import estimate, inference_for
from sm_synth.base.block_results import BlockResults
from sm_synth.base.inference import critical_value
from sm_synth.base.meta_results import METHODS, Options
from sm_synth.errors import InputError, counted
from sm_synth.models.slope_meta.funnel import FEWEST_STUDIES, printed_rows, with_moderator
from sm_synth.models.slope_meta.meta_regression import Fitter
from sm_synth.models.slope_meta.one_term import one_column, one_term
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.term_means import COLUMNS, at_zero
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.between import fit_fixed, fit_likelihood
from sm_synth.numerics.mixed.blocks import Blocks, GLSFit
from sm_synth.numerics.mixed.method_of_moments import fit_moments
from sm_synth.numerics.selective_publication import fit_selection, significant, trim_and_fill

_FIGURES = COLUMNS[:4]
_NOT_CONVERGED = "The fit did not converge."


def sensitivity(fit: BlockResults, term: object, fitter: Fitter, alpha: float) -> pd.DataFrame:
    """Tabulate the rows. Each step returns its figures and a note, or refuses with its reason."""
    problem: Problem = fit._problem
    column = one_column(problem, term)
    printed = printed_rows(problem, column)
    alone = one_term(problem, column, printed)
    if alone.parameters.feature[0] >= 0:
        raise InputError(
            f"The moderators of {alone.design.names[0]!r} have no intercept, so it has no one "
            "estimate to adjust. Take the '0 +' out of their formula."
        )
    direction = -1.0 if fit._model_means()[printed, column].sum() < 0 else 1.0
    steps = {
        "main": partial(_main, fit, column),
        "fixed": partial(_fixed, fit, column, fitter),
        "PET": partial(_small_studies, alone, 1),
        "PEESE": partial(_small_studies, alone, 2),
        "selection": partial(_selection, alone, direction),
        "trim and fill": partial(_trimmed_and_filled, alone, fit._options),
    }
    count = len(set(alone.cluster))
    unprinted = int(problem.unprinted[:, column].sum())
    rows = {}
    for name, step in steps.items():
        of_funnel = name not in ("main", "fixed")
        lacking = ""
        if of_funnel and unprinted:
            lacking = f" It leaves out {counted(unprinted, 'NS row')}."
        try:
            figures, note = step(alpha)
        except InputError as reason:
            rows[name] = [*[np.nan] * len(_FIGURES), f"{reason}{lacking}"]
            continue
        if alone.parameters.designs:
            note += " With the moderators at 0."
        if count < FEWEST_STUDIES and of_funnel:
            note += f" Unreliable with only {count} independent studies."
        rows[name] = [*figures, note + lacking]
    return pd.DataFrame.from_dict(rows, orient="index", columns=[*_FIGURES, "note"])


def _main(fit: BlockResults, column: int, alpha: float) -> tuple[Array, str]:
    if not fit.converged:
        raise InputError(_NOT_CONVERGED)
    note = f"Method {METHODS[fit.method]}, with covariance type {fit.cov_type}."
    return at_zero(fit, column, alpha)[: len(_FIGURES)], note


def _fixed(fit: BlockResults, column: int, fitter: Fitter, alpha: float) -> tuple[Array, str]:
    nested = fit._problem.hierarchy is not None
    cov_type = "CR2" if nested else "model"
    options = replace(fit._options, method="fixed", cov_type=cov_type, use_t=nested)
    return _main(fitter(fit._problem, options), column, alpha)


def _figures(coef: float, variance: float, df: float, alpha: float) -> Array:
    se = np.sqrt(variance)
    half = critical_value(alpha, df) * se
    return np.array([coef, se, coef - half, coef + half])


def _require_studies(alone: Problem, extra: int) -> None:
    """Refuse unless the independent studies outnumber the parameters, with `extra` more."""
    needed = len(alone.parameters.names) + extra + 1
    if (count := len(set(alone.cluster))) < needed:
        raise InputError(f"It needs {needed} independent studies, and has {count}.")
    if alone.unidentified():
        raise InputError("The printed estimates cannot tell the moderators apart.")


def _require_independence(alone: Problem) -> None:
    if alone.hierarchy is not None:
        raise InputError("It needs independent estimates, and these are nested.")


def _small_studies(alone: Problem, power: int, alpha: float) -> tuple[Array, str]:
    """Regress the estimates on a power of their standard errors, and go to where that is 0."""
    _require_studies(alone, 1)
    widened = with_moderator(alone, np.sqrt(alone.cov[:, 0]) ** power)
    if widened.unidentified():
        raise InputError("The standard errors are all equal, or follow from the moderators.")
    nested = alone.hierarchy is not None
    options = Options("wls", "diagonal", "CR2" if nested else "KH", use_t=True, maxiter=1)
    inference = inference_for(widened, options, estimate(widened, options))
    df = inference.row_df(np.eye(len(inference.params))[:1])[0]
    note = f"Weighted least squares, with t on {df:.3g} df."
    if nested:
        note += f" CR2 errors, clustered by {alone.levels[alone.cluster_level]}."
    return _figures(inference.params[0], inference.cov[0, 0], df, alpha), note


def _selection(alone: Problem, direction: float, alpha: float) -> tuple[Array, str]:
    _require_independence(alone)
    _require_studies(alone, 2)
    y = direction * alone.y[:, 0]
    se = np.sqrt(alone.cov[:, 0, 0])
    favoured = f"significantly {'positive' if direction > 0 else 'negative'}"
    count = significant(y, se).sum()
    if count in (0, len(y)):
        raise InputError(
            f"{'Every' if count else 'No'} estimate is {favoured}: it needs both kinds."
        )
    selection = fit_selection(y, se, alone.parameters.values)
    if selection is None:
        raise InputError("The likelihood has no clear maximum.")
    note = (
        f"{count} of {len(y)} estimates are {favoured}. Others are {selection.weight:.2g} times "
        "as likely to be published."
    )
    return _figures(direction * selection.params[0], selection.cov[0, 0], np.inf, alpha), note


def _trimmed_and_filled(alone: Problem, options: Options, alpha: float) -> tuple[Array, str]:
    _require_independence(alone)
    if alone.parameters.designs:
        raise InputError("It takes no moderators.")
    _require_studies(alone, 1)
    y = alone.y[:, 0]
    se = np.sqrt(alone.cov[:, 0, 0])
    with_se = with_moderator(alone, se[:, None])
    if with_se.unidentified():
        raise InputError("The standard errors are all equal, so there is no funnel.")
    # Studies are taken to be missing on the side that the small ones lean away from.
    lean = -1.0 if _pooled(y, se, options, with_se.parameters.values).params[1] < 0 else 1.0
    filled = trim_and_fill(lean * y, se, lambda y, se: _pooled(y, se, options).params[0])
    if filled is None:
        raise InputError("The number of missing studies does not settle.")
    pooled = _pooled(*filled, options)
    added = counted(len(filled[0]) - len(y), "study", "studies")
    note = f"{added} added on the {'left' if lean > 0 else 'right'}. A normal interval."
    return _figures(lean * pooled.params[0], pooled.cov[0, 0], np.inf, alpha), note


def _pooled(y: Array, se: Array, options: Options, X: Array | None = None) -> GLSFit:
    """Pool independent estimates, (k,), with the estimator of `options`."""
    ones = np.ones((len(y), 1, 1))
    W = ones if X is None else X[:, None]
    blocks = Blocks(y[:, None], W, ones, se[:, None, None] ** 2, ones[:, 0] > 0)
    free = np.ones((1, 1), dtype=bool)
    if not options.random or blocks.df_resid < 1:
        return fit_fixed(blocks).fit
    if options.method == "mm":
        return fit_moments(blocks, free)[0].fit
    between = fit_likelihood(blocks, free, reml=options.restricted, maxiter=options.maxiter)
    if not between.converged:
        raise InputError(_NOT_CONVERGED)
    return between.fit
