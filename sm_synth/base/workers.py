"""Running independent fits through joblib."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from sm_synth.errors import InputError, optional

Item = TypeVar("Item")
Result = TypeVar("Result")


def check_jobs(n_jobs: object) -> None:
    """Refuse an `n_jobs` that joblib would not take."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs={n_jobs!r} must be a whole number other than 0.")


def on_workers(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None, **options: Any
) -> Iterable[Result]:
    """Return the results in order, each as it comes. `options` are for ``joblib.Parallel``."""
    check_jobs(n_jobs)
    # Only a program that imported joblib can have configured a backend.
    if n_jobs in (1, None) and "joblib" not in sys.modules:
        return map(function, items)
    joblib = optional("joblib", "n_jobs")
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", **options)
    except ValueError:  # this backend returns everything at the end
        parallel = joblib.Parallel(n_jobs, **options)
    return parallel(map(joblib.delayed(function), items))
