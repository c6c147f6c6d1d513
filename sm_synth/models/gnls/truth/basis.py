"""The columns of a truth that need not be the formula: slopes, bends and products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from sm_synth.models.gnls.problem import Problem, Variable
from sm_synth.models.gnls.truth import formula_as_truth
from sm_synth.models.gnls.truth.interface import Truth
from sm_synth.models.gnls.variances import tuning
from sm_synth.numerics.linalg import Array, Index
from sm_synth.numerics.projection.population import Population, chunks
from sm_synth.numerics.projection.tilting import weighted_quantile, whitening

CONSTANT, SLOPE, BEND, PRODUCT = range(4)


@dataclass(frozen=True)
class Basis:
    """A truth in ``q`` columns, in the order of their kinds.

    But for the constant they are centred, and a variable's slopes are uncorrelated with an SD of 1.
    So independent effects of one size mean the same in any units, origin and coding.

    Attributes
    ----------
    truth : Truth
    kind : ndarray, (q,)
    multiplied : list of str, or None
        The variables that have products, if not all do.
    """

    truth: Truth
    kind: Index
    multiplied: list[str] | None = None

    @property
    def linear(self) -> int:
        """The number of columns up to the last slope."""
        return int((self.kind <= SLOPE).sum())


def basis_of(problem: Problem, variables: list[Variable]) -> Basis:
    """Build the basis from the formula's columns and the models' `variables`."""
    population = problem.rows.populations[0]
    columns = problem.rows.columns
    plain = {variable.name: _plain(problem, variable, variables) for variable in variables}
    slopes = np.vstack(list(_slopes(problem, variables, plain)))
    white = {name: _whitened(population, block) for name, block in plain.items()}
    multiplied = _multiplied(problem, white)
    bends = [_bends(population, plain[v.name][0]) for v in variables if not v.categorical]
    sizes = [len(white[a]) * len(white[b]) for a, b in combinations(multiplied, 2)]

    # With a million rows there is room for one copy, so the columns are made where they stay.
    # A constant of their own keeps them together, so that reading them needs no copy either.
    formula = formula_as_truth(problem)
    constant = formula.intercept_column()
    counts = [len(constant), len(slopes), sum(map(len, bends)), sum(sizes)]
    ends = len(columns) + np.cumsum(counts)
    stacked = np.empty((ends[-1], population.size))
    np.concatenate([columns, constant, slopes, *bends], out=stacked[: ends[2]])
    del slopes, bends
    clipped = [_clipped(white[name]) for name in multiplied]
    pairs = ((x, z) for a, b in combinations(clipped, 2) for x in a for z in b)
    for out, (x, z) in zip(stacked[ends[2] :], pairs, strict=True):
        np.multiply(x, z, out=out)
    _remove_fit(population, stacked[ends[1] :], stacked[ends[0] : ends[1]])

    truth = formula.on_more_columns(stacked, np.zeros(0, dtype=np.intp))
    if len(constant):
        truth = replace(truth, ones=len(columns))
    some = multiplied if len(multiplied) < len(variables) else None
    return Basis(truth, np.repeat([CONSTANT, SLOPE, BEND, PRODUCT], counts), some)


def _plain(problem: Problem, variable: Variable, variables: list[Variable]) -> Array:
    """Return a variable's indicators, or else its values on the formula's scale: (d, n)."""
    columns = problem.rows.columns
    x = columns[variable.column]
    if variable.categorical:
        return (x == np.unique(x)[1:, None]).astype(float)
    shared = {j for other in variables if other is not variable for j in other.read_by}
    alone = sorted(set(variable.read_by) - shared, key=problem.names.__getitem__)
    if alone and variable.column not in alone:
        order = np.argsort(x)
        for j in alone:
            steps = np.diff(columns[j, order])[np.diff(x[order]) > 0]
            if (steps > 0).all() or (steps < 0).all():
                return columns[j][None]
    return x[None]


def _slopes(
    problem: Problem, variables: list[Variable], plain: dict[str, Array]
) -> Iterator[Array]:
    """Yield the slopes of each variable, and of each set that a term of the formula joins."""
    population = problem.rows.populations[0]
    groups = dict[tuple[str, ...], list[Array]]()
    for name, block in plain.items():
        groups[name,] = list(block)
    for j in problem.full[~problem.constant]:
        names = tuple(variable.name for variable in variables if j in variable.read_by)
        groups.setdefault(names, []).append(problem.rows.columns[j])
    done: dict[tuple[str, ...], Array] = {}
    for names in sorted(groups, key=lambda names: (len(names), names)):
        block = np.array(groups[names]).reshape(-1, population.size)
        evened = _evened(population, plain[names[0]]) if len(names) == 1 else population
        block = _whitened(evened, block)
        block -= population.weigh(block).mean(axis=1)[:, None]
        if lower := [slopes for others, slopes in done.items() if set(others) < set(names)]:
            _remove_fit(population, block, np.vstack(lower))
            block = _whitened(population, block, was_white=True)
        done[names] = block
        yield block


def _evened(population: Population, plain: Array) -> Population:
    """Weigh a variable's rare levels up. One SD of a rare indicator is a small part of its step."""
    if not len(plain) or not ((plain == plain.min()) | (plain == plain.max())).all():
        return population
    level = np.arange(1, len(plain) + 1) @ (plain == plain.max())
    weights = population.weigh(np.ones(population.size))
    share = np.bincount(level, weights)[level] / population.size
    weights = weights * np.maximum(tuning.RARE_LEVEL / share, 1.0)
    return replace(population, weights=weights / weights.mean())


def _whitened(population: Population, block: Array, was_white: bool = False) -> Array:
    """Return uncorrelated combinations of `block`, (d, n), with means of 0 and SDs of 1."""
    mean = population.weigh(block).mean(axis=1)
    block = block - mean[:, None]
    cov = population.weigh(block) @ block.T / population.size
    if was_white:  # what is left of a direction may be nothing
        values, axes = np.linalg.eigh(cov)
        return (axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ block
    return whitening(cov, mean**2) @ block


def _remove_fit(population: Population, block: Array, slopes: Array) -> None:
    """Take from `block`, in place, its least-squares fit on the constant and on `slopes`."""
    weighted = population.weigh(slopes)
    white = whitening(weighted @ slopes.T / population.size, np.zeros(len(slopes)))
    coef = block @ weighted.T @ white.T @ white / population.size
    mean = block @ population.weigh(np.ones(population.size)) / population.size
    for rows in chunks(population.size):
        block[:, rows] -= coef @ slopes[:, rows] + mean[:, None]


def _bends(population: Population, x: Array) -> Array:
    """Return what a natural cubic spline adds to a line, or else what a few levels add."""
    line = _whitened(population, x[None])
    if not len(line):
        return line
    z = line[0]
    weights = population.weigh(np.ones(len(x)))
    levels = np.unique(z)
    if len(levels) <= len(tuning.KNOTS):
        curves = (z == levels[2:, None]).astype(float)
    else:
        # From either end, so that reversing the variable gives the same knots.
        shares = np.array(tuning.KNOTS)
        knots = weighted_quantile(z, weights, shares) - weighted_quantile(-z, weights, 1 - shares)
        knots = np.unique(knots / 2)
        beyond = np.maximum(z - knots[:, None], 0.0)
        cubes = beyond * beyond * beyond
        cubes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
        curves = cubes[:-1] - cubes[-1:]
    curves = _whitened(population, curves)
    _remove_fit(population, curves, line)
    return _whitened(population, curves, was_white=True)


def _clipped(block: Array) -> Array:
    """Draw in the rows that lie far out, whose products would rule the fit."""
    distance = np.sqrt((block**2).mean(axis=0)) if len(block) else 0.0
    return block / np.maximum(distance / tuning.PRODUCTS_CLIPPED_AT, 1.0)


def _multiplied(problem: Problem, white: dict[str, Array]) -> list[str]:
    """Choose the variables whose products are kept: those most tied to the outcome first."""
    rows = problem.rows
    outcome = rows.outcome if rows.status is None else rows.status

    def strength(name: str) -> float:
        if outcome is None or not problem.includes_reference:
            return float(name in problem.balance.variables)
        return float(np.linalg.norm(white[name] @ rows.populations[0].weigh(outcome)))

    chosen = []
    columns = 0
    products = 0
    for name in sorted(white, key=strength, reverse=True):
        if (more := products + columns * len(white[name])) <= tuning.MOST_PRODUCTS:
            chosen.append(name)
            columns = columns + len(white[name])
            products = more
    return sorted(chosen)
