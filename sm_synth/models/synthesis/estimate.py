"""Pooling repeated regressions, solving, and the standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sm_synth.errors import InputError, listing
from sm_synth.models.synthesis.problem import Problem
from sm_synth.notes import Caution, Note
from sm_synth.numerics import synthesis
from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.synthesis import CORR, INTERCEPT, MEAN, RATIO, SLOPE, Plan, graph_solver

ORDER_STATISTICS: dict[str, Callable[..., Array]] = {
    "median": np.median,
    "min": np.min,
    "max": np.max,
}
POOLS = ("nobs", "inverse_variance", "mean", *ORDER_STATISTICS)
DRAWS = 1000


@dataclass(frozen=True)
class SynthesisEstimate:
    """The intercept, if there is one, and the slopes in the order of the problem's variables."""

    params: Array
    cov: Array
    by_equation: dict[str, float]
    notes: list[Note]


class _Cells:
    """From estimates to cells."""

    def __init__(self, problem: Problem) -> None:
        d = len(problem.variables)
        self.shape = (5, d, d)
        self.flat: Index = np.ravel_multi_index(tuple(problem.cell), self.shape)
        self.count = np.bincount(self.flat, minlength=5 * d * d)
        self.se = np.concatenate([np.linalg.norm(loading, axis=1) for loading in problem.loadings])

    def total(self, values: Array) -> Array:
        sums = np.bincount(self.flat, values, len(self.count))
        return np.where(self.count > 0, sums, np.nan).reshape(self.shape)

    def weights(self, problem: Problem, pool: str) -> Array:
        weight = {"nobs": problem.nobs, "mean": np.ones(len(self.se))}.get(pool, self.se**-2)
        weight = np.where(self.count[self.flat] > 1, weight, 1.0)
        if np.isnan(weight).any():
            _, i, j = problem.cell[:, np.isnan(weight).argmax()]
            raise InputError(
                f"pool='nobs' needs the n of every study of '{problem.variables[j]} ~ "
                f"{problem.variables[i]}'. Give it, or use pool='inverse_variance'."
            )
        return weight / self.total(weight).ravel()[self.flat]

    def order_statistic(self, values: Array, pool: str) -> Array:
        """Pool (draws, t) to (draws, 5, d, d)."""
        cells = np.full((len(values), len(self.count)), np.nan)
        cells[:, self.flat] = values
        for cell in np.flatnonzero(self.count > 1):
            cells[:, cell] = ORDER_STATISTICS[pool](values[:, self.flat == cell], axis=1)
        return cells.reshape(-1, *self.shape)


def _plan(problem: Problem, cells: Array, precision: Array, method: str) -> Plan:
    d = cells.shape[1]
    known = ~np.isnan(cells)
    apart = ~np.eye(d - 1, dtype=bool)
    direct = known[SLOPE, 1:, 1:] & apart & (method == "zhou")
    i, j = np.nonzero(np.triu(apart & ~(direct & direct.T)))
    among_predictors = known[RATIO] & (np.arange(d) > 0)[:, None]
    for edges in (among_predictors, known[RATIO]):
        a, b = np.nonzero(edges)
        # Two variables have a ratio if a path of edges joins them.
        open_directions = graph_solver(a, b, np.ones(len(a)), np.ones(len(a)), d)[1]
        joined = np.abs(open_directions.T @ open_directions)[i + 1, j + 1] > 1e-9
        if joined.all():
            break
    if (lacking := ~(joined & known[CORR, i + 1, j + 1])).any():
        pairs = [
            f"{problem.variables[a + 1]} with {problem.variables[b + 1]}"
            for a, b in zip(i[lacking], j[lacking], strict=True)
        ]
        raise InputError(
            f"The correlation and the ratio of standard deviations of {listing(pairs)} are not "
            "known. Give each regression's n, or moments with sd."
        )
    complete = (known[INTERCEPT] | np.eye(d, dtype=bool)).all(axis=1) & (np.arange(d) > 0)
    stars = np.flatnonzero(complete & (method == "zhou"))
    means = known[MEAN].diagonal() & ((np.arange(d) > 0) | (method == "shr"))
    return Plan(direct, edges, stars, means, precision)


def _solve(cells: Array, plan: Plan) -> tuple[Array, Array]:
    """Return the equations' intercepts and the slopes, with their Jacobian in the cells."""
    beta, in_beta = synthesis.slopes(cells, plan)
    intercepts, in_intercepts = synthesis.intercepts(cells, plan, beta, in_beta)
    jacobian = np.concatenate([in_intercepts, in_beta])
    return np.r_[intercepts, beta], jacobian.reshape(len(jacobian), -1)


def _loadings(problem: Problem, cov_type: str) -> list[Array]:
    """Under ``paper``, give each estimate that involves the outcome an error of its own."""
    if cov_type == "model":
        return problem.corrected
    ends = np.cumsum([len(loading) for loading in problem.loadings])[:-1]
    alone = np.split((problem.cell[1:] == 0).any(axis=0), ends)
    return [
        np.hstack([loading * ~rows[:, None], np.diag(np.linalg.norm(loading, axis=1))[:, rows]])
        for loading, rows in zip(problem.loadings, alone, strict=True)
    ]


def _delta(jacobian: Array, loadings: list[Array]) -> Array:
    parts = np.split(jacobian, np.cumsum([len(loading) for loading in loadings])[:-1], axis=1)
    spread = np.hstack([part @ loading for part, loading in zip(parts, loadings, strict=True)])
    return spread @ spread.T


def has_intercept(problem: Problem) -> bool:
    """Say whether the inputs determine an intercept."""
    layout = _Cells(problem)
    cells = layout.total(layout.weights(problem, "mean") * problem.value)
    values, _ = _solve(cells, _plan(problem, cells, layout.total(layout.se**-2), "zhou"))
    return len(values) >= len(problem.variables)


def estimate(
    problem: Problem, method: str, pool: str, intercept: str, cov_type: str
) -> SynthesisEstimate:
    """Fit the model."""
    layout = _Cells(problem)
    p = len(problem.variables) - 1
    weights = layout.weights(problem, pool)
    cells = layout.total(weights * problem.value)
    plan = _plan(problem, cells, layout.total(layout.se**-2), method)
    notes = []
    if intercept == "first" and len(plan.stars):
        ranks = [problem.design.names.index(problem.variables[j]) for j in plan.stars]
        chosen = np.argmin(ranks)
        variable = problem.variables[plan.stars[chosen]]
        statement = f"The intercept is that of the equation for {variable!r}."
        notes.append(Note(statement, code="intercept-of-one-equation"))
    values, in_cells = _solve(cells, plan)
    jacobian = in_cells[:, layout.flat] * weights
    equations = len(values) - p

    share = 1 / _delta(jacobian[:equations], problem.loadings).diagonal()
    if intercept == "first" and len(plan.stars):
        share = (np.arange(equations) == chosen).astype(float)
    combine = np.eye(len(values))[equations:]
    if equations:
        combine = np.vstack([np.r_[share / share.sum(), np.zeros(p)], combine])
    loadings = _loadings(problem, cov_type)
    cov = _delta(combine @ jacobian, loadings)

    repeated = layout.count.reshape(cells.shape)[SLOPE].max() > 1
    if repeated:
        statement = f"Repeats of a regression are pooled by {pool!r}, as estimates of one value."
        notes.append(Note(statement, code="repeats-pooled"))
    if repeated and pool in ORDER_STATISTICS:
        # Only the pooling lacks a derivative, so only that is simulated. The draws are
        # around the weighted mean, so that the error includes this rule's bias.
        rng = np.random.default_rng(0)
        noise = np.hstack([rng.normal(size=(DRAWS, part.shape[1])) @ part.T for part in loadings])
        draws = layout.order_statistic(cells.ravel()[layout.flat] + noise, pool)
        errors = np.nan_to_num(draws - cells).reshape(DRAWS, -1) @ (combine @ in_cells).T
        cov = errors.T @ errors / DRAWS
        values = _solve(layout.order_statistic(problem.value[None], pool)[0], plan)[0]
        statement = (
            f"Standard errors are root mean square errors in {DRAWS} seeded bootstrap draws."
        )
        notes.append(Note(statement, code="bootstrap-errors", in_methods=True))
        if pool != "median":
            statement = f"pool={pool!r} is biased by design, and its intervals may undercover."
            notes.append(Caution(statement, code="biased-pooling"))
    names = [problem.variables[j] for j in plan.stars]
    return SynthesisEstimate(
        combine @ values, cov, dict(zip(names, values.tolist(), strict=False)), notes
    )


def without_intercept(problem: Problem) -> Problem:
    """Take the intercept out of the design, with a note."""
    note = Note(
        "The inputs give no intercept, so only the slopes are estimated.", code="no-intercept"
    )
    columns = tuple(column for column in problem.design.columns if column.shares)
    design = replace(problem.design, columns=columns)
    return replace(problem, design=design, notes=[*problem.notes, note])
