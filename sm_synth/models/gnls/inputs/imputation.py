"""Multiple imputation of the reference's covariates, by statsmodels' chained equations."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator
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


def _chain(numbers: pd.DataFrame, categorical: Collection[str], **seed: Any) -> Any:
    """Return statsmodels' chain, with model matrices built here, as formulas are slow."""
    from statsmodels.imputation.mice import MICEData  # it takes long to import

    class Chain(MICEData):  # type: ignore[misc]
        def _matrices(self, name: str) -> tuple[Array, Array]:
            values = dict(zip(self.data.columns, self.data.to_numpy().T, strict=True))
            columns = [values.pop("one")]
            outcome = values.pop(name)
            for factor in (other for other in values if other in categorical):
                columns += [values[factor] == level for level in np.unique(values[factor])[1:]]
            columns += [values[other] for other in values if other not in categorical]
            return outcome, np.column_stack(columns)

        def get_fitting_data(self, vname: str) -> tuple[Any, ...]:
            outcome, X = self._matrices(vname)
            return outcome[self.ix_obs[vname]], X[self.ix_obs[vname]], {}, {}

        def get_split_data(self, vname: str) -> tuple[Any, ...]:
            outcome, X = self._matrices(vname)
            seen = self.ix_obs[vname]
            return outcome[seen], X[seen], X[self.ix_miss[vname]], {}, {}

    return Chain(numbers, k_pmm=_DONORS, **seed)


def imputed(frame: pd.DataFrame, kept: Mask, pilot: Problem) -> list[pd.DataFrame]:
    """Fill the models' variables in the `kept` rows, by predictive mean matching.

    `pilot` is the problem on those rows with any values in the gaps.
    """
    from statsmodels.imputation.mice import MICEData

    variables = {f"x{j}": variable for j, variable in enumerate(pilot.variables or [])}
    predictors = _complete_predictors(pilot)
    numbers = pd.DataFrame({f"y{j}": y for j, y in enumerate(predictors)}, range(kept.sum()))
    for name, variable in variables.items():
        missing = frame[variable.name].isna().to_numpy()[kept]
        values = pd.Series(pilot.rows.columns[variable.column]).mask(missing)
        if variable.categorical:  # matching needs an order, and that of the outcome matters most
            means = pd.Series(predictors[0] if predictors else values).groupby(values).mean()
            values = values.map(means.rank(method="first"))
        numbers[name] = values
    gaps = {name: numbers[name].isna().to_numpy() for name in variables if numbers[name].hasnans}
    if not gaps:
        return [frame]
    categorical = [name for name, variable in variables.items() if variable.categorical]
    size = numbers.shape[1] + sum(numbers[name].nunique() - 2 for name in categorical)
    refuse(
        f"In reference, {variables[name].name!r} has {counted((~missing).sum(), 'value')}, too few "
        f"to impute the rest from {size - 1} predictors. Take it out of the formula, or out of "
        "reference."
        for name, missing in gaps.items()
        if (~missing).sum() < size + _DONORS
    )
    # MICEData would drop a row with nothing in it, and its regressions suffer from large units.
    numbers = ((numbers - numbers.mean()) / numbers.std().replace(0, 1).fillna(1)).assign(one=1.0)
    positions = np.flatnonzero(kept)
    frames = []
    with _seeded(MICEData) as seed:
        chain = _chain(numbers, categorical, **seed)
        chain.update_all(_BURN_IN)
        for _ in range(_IMPUTATIONS):
            chain.update_all(_BETWEEN)
            columns = {}
            for name, missing in gaps.items():
                # Each value is a donor's, so copying that row's cell keeps the column's type.
                seen, first = np.unique(numbers[name][~missing], return_index=True)
                donors = first[np.searchsorted(seen, chain.data[name][missing])]
                source = np.arange(len(frame))
                source[positions[missing]] = positions[~missing][donors]
                column = variables[name].name
                columns[column] = frame[column].array.take(source)
            frames.append(frame.assign(**columns))
    return frames
