"""Refitting SlopeMeta without each study."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.errors import InputError, listing, studies_named, warn
from sm_synth.models.slope_meta.estimate import Options, estimate
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.numerics.blocks import gls
from sm_synth.numerics.linalg import Array, correlation, estimable


def leave_one_out(problem: Problem, options: Options) -> pd.DataFrame:
    """Tabulate the parameters, QE and Cook's distance without each study."""
    studies, names = pd.Index(problem.studies, name="study"), problem.parameters.names
    if len(studies) < 2:
        raise InputError("leave_one_out needs at least two studies.")
    whole = estimate(problem, options).between.fit
    refits = [_without(problem, options, i) for i in range(len(studies))]
    params = np.array([own for own, _, _ in refits])

    shifts = (params - whole.params) / np.sqrt(whole.cov.diagonal())
    corr, lost = correlation(whole.cov), np.isnan(params)
    distance = [
        shift[known] @ np.linalg.solve(corr[np.ix_(known, known)], shift[known])
        for shift, known in zip(shifts, ~lost, strict=True)
    ]
    if failed := [name for name, (*_, done) in zip(studies, refits, strict=True) if not done]:
        warn(f"The fit without {studies_named(failed)} did not converge.", ConvergenceWarning)
    if lost.any():
        warn(
            f"{listing(np.array(names)[lost.any(axis=0)])} cannot be estimated without "
            f"{studies_named(studies[lost.any(axis=1)])}, and is NaN there."
        )
    table = np.column_stack([params, [qe for _, qe, _ in refits], distance])
    return pd.DataFrame(table, index=studies, columns=[*names, "qe", "cooks_distance"])


def _without(problem: Problem, options: Options, study: int) -> tuple[Array, float, bool]:
    p = len(problem.parameters.names)
    others = np.arange(len(problem.studies)) != study
    rest = problem.subset(others, np.ones(p, dtype=bool))
    kept = ~np.isin(np.arange(p), rest.unidentified())
    fitted = estimate(problem.subset(others, kept), options)
    params = np.full(p, np.nan)
    params[kept] = fitted.between.fit.params
    if not kept.all():  # once a reference level is gone, the others stand for something else
        params[~estimable(rest.blocks.W.reshape(-1, p))] = np.nan
    return params, gls(fitted.blocks).rss, fitted.between.converged
