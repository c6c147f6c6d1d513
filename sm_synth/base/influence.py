"""Refitting a model without each study."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.progress import with_progress
from sm_synth.base.workers import on_workers
from sm_synth.errors import InputError, listing, studies_named
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array, correlation
from sm_synth.numerics.progress import fitting


class Refitted(NamedTuple):
    """A fit without one study. A parameter that is lost with it is NaN."""

    params: Array
    qe: float
    converged: bool


class Refit(NamedTuple):
    """A picklable function from a study's position to the fit without it, and the whole fit."""

    without: Callable[[int], Refitted]
    params: Array
    model_cov: Array


def leave_one_out(
    refit: Refit,
    studies: Sequence[str],
    names: list[str],
    n_jobs: int | None,
    progress: bool | None,
    unit: str = "study",
) -> pd.DataFrame:
    """Tabulate the parameters, QE and Cook's distance without each study, or other `unit`."""

    def named(labels: Collection[object]) -> str:
        return studies_named(labels) if unit == "study" else f"{unit} {listing(labels, 3)}"

    index = pd.Index(studies, name=unit)
    if len(index) < 2:
        raise InputError("leave_one_out needs at least two studies.")
    running = on_workers(partial(_quietly, refit.without), range(len(index)), n_jobs)
    fits = list(with_progress(running, len(index), "Leaving out studies", progress))
    params = np.array([fit.params for fit in fits])

    shifts = (params - refit.params) / np.sqrt(refit.model_cov.diagonal())
    corr = correlation(refit.model_cov)
    lost = np.isnan(params)
    distance = [
        shift[known] @ np.linalg.solve(corr[np.ix_(known, known)], shift[known])
        if known.any()
        else np.nan
        for shift, known in zip(shifts, ~lost, strict=True)
    ]
    if failed := [name for name, fit in zip(index, fits, strict=True) if not fit.converged]:
        statement = f"The fit without {named(failed)} did not converge."
        warn(Caution(statement, code="refit-not-converged"), ConvergenceWarning)
    if lost.any():
        statement = (
            f"{listing(np.array(names)[lost.any(axis=0)])} cannot be estimated without "
            f"{named(index.to_numpy()[lost.any(axis=1)])}, and is NaN there."
        )
        warn(Caution(statement, code="lost-without-study"))
    table = np.column_stack([params, [fit.qe for fit in fits], distance])
    return pd.DataFrame(table, index=index, columns=[*names, "qe", "cooks_distance"])


def _quietly(without: Callable[[int], Refitted], study: int) -> Refitted:
    with fitting(shown=False):  # the bar counts whole fits
        return without(study)
