"""Multiple imputation of the reference's covariates, by statsmodels' chained equations."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import counted, refuse
from sm_synth.models.gnls.problem import Problem
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.survival import kaplan_meier

_IMPUTATIONS = 20
# Rounds before the first imputation and between two, and the donors that a value is drawn from.
_BURN_IN, _BETWEEN, _DONORS = 6, 2, 5


@contextmanager
def _seeded(maker: Any) -> Iterator[dict[str, Any]]:
    """Yield the arguments that make `maker` repeat. statsmodels 0.14 has only the global state."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        yield (
            {"rng": np.random.RandomState(0)}
            if "rng" in inspect.signature(maker).parameters
            else {}
        )
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _complete_predictors(problem: Problem) -> list[Array]:
    """List the outcome and the like. For a time they are the status and the cumulative hazard."""
    rows = problem.rows
    outcome = rows.outcome
    if outcome is not None and rows.status is not None:  # White and Royston (2009)
        times, survival, _ = kaplan_meier(outcome, rows.status)
        outcome = -np.log(np.maximum(survival, 1 / len(outcome)))[np.searchsorted(times, outcome)]
    predictors = (rows.status, outcome, rows.offset, rows.populations[0].weights)
    return [values for values in predictors if values is not None]


def imputed(frame: pd.DataFrame, kept: Mask, pilot: Problem) -> list[pd.DataFrame]:
    """Fill the models' variables in the `kept` rows, by predictive mean matching.

    `pilot` is the problem on those rows with any values in the gaps.
    """
    from statsmodels.imputation.mice import MICEData  # it takes long to import

    variables, predictors = pilot.variables or [], _complete_predictors(pilot)
    numbers, terms = (
        pd.DataFrame({f"y{j}": y for j, y in enumerate(predictors)}, range(kept.sum())),
        {},
    )
    for j, variable in enumerate(variables):
        values = pd.Series(pilot.rows.columns[variable.column]).mask(
            frame[variable.name].isna().to_numpy()[kept]
        )
        if variable.categorical:  # matching needs an order, and that of the outcome matters most
            means = pd.Series(predictors[0] if predictors else values).groupby(values).mean()
            values = values.map(means.rank(method="first"))
        numbers[f"x{j}"], terms[f"x{j}"] = values, f"C(x{j})" if variable.categorical else f"x{j}"
    gaps = {name: numbers[name].isna().to_numpy() for name in terms if numbers[name].isna().any()}
    if not gaps:
        return [frame]
    size = len(predictors) + sum(
        numbers[x].nunique() - 1 if t != x else 1 for x, t in terms.items()
    )
    refuse(
        f"In reference, {variables[int(name[1:])].name!r} has "
        f"{counted((~missing).sum(), 'value')}, too few to impute the rest from {size - 1} "
        "predictors. Take it out of the formula, or out of reference."
        for name, missing in gaps.items()
        if (~missing).sum() < size + _DONORS
    )
    # MICEData would drop a row with nothing in it, and its regressions suffer from large units.
    numbers = ((numbers - numbers.mean()) / numbers.std().replace(0, 1).fillna(1)).assign(one=1.0)
    frames, positions = [], np.flatnonzero(kept)
    with _seeded(MICEData) as seed:
        chain = MICEData(numbers, k_pmm=_DONORS, **seed)
        for name in gaps:
            others = [terms.get(other, other) for other in numbers.columns[:-1] if other != name]
            chain.set_imputer(name, " + ".join(others) or "1", k_pmm=_DONORS)
        chain.update_all(_BURN_IN)
        for _ in range(_IMPUTATIONS):
            chain.update_all(_BETWEEN)
            columns = {}
            for name, missing in gaps.items():
                # Each value is a donor's, so copying that row's cell keeps the column's type.
                seen, first = np.unique(numbers[name][~missing], return_index=True)
                donors = positions[~missing][
                    first[np.searchsorted(seen, chain.data[name][missing])]
                ]
                source, column = np.arange(len(frame)), variables[int(name[1:])].name
                source[positions[missing]] = donors
                columns[column] = frame[column].array.take(source)
            frames.append(frame.assign(**columns))
    return frames
