"""Two sampling errors of projections: that of the reference rows, and that of a study."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sm_synth.numerics.linalg import Array, Index, outer, transpose
from sm_synth.numerics.projection.interface import Projection
from sm_synth.numerics.projection.population import chunks

_MOST_LEVERAGE = 0.9
# Influences are kept for a second use while they take no more than 200 MB in single precision.
_MOST_KEPT = 50_000_000


class Sandwich(NamedTuple):
    """The covariance of one study's models, laid end to end, in parts. Each is (t, t).

    Attributes
    ----------
    noise : ndarray
        From the outcomes, given the covariates. In a linear model, for a residual variance of 1.
    omitted : ndarray
        From the effects that the models omit.
    unmatched : ndarray
        What is left of `omitted`, given the study's characteristics.
    """

    noise: Array
    omitted: Array
    unmatched: Array


class RowsPerPerson(NamedTuple):
    """How the rows stand for the people who were sampled, if not one each.

    Attributes
    ----------
    per_person : ndarray, (n,), or None
        The rows for each person, where they were drawn from moments.
    copies : int
        So many rows in turn are one person, whose influence is their sum. It is a power of 2.
    """

    per_person: Array | None = None
    copies: int = 1


_ONE_EACH = RowsPerPerson()


class SamplingErrors:
    """What one pass over the rows gives.

    The error of taking the rows for the population has the covariance ``U'U``, where each row of
    ``U`` is one reference row's influence.

    Parameters
    ----------
    projections : sequence of Projection
    kept : sequence of ndarray
        The coefficients of each that are wanted. They are laid end to end, ``t`` in all.
    studies : sequence of tuple of int
        The sets of projections whose sandwich is wanted.
    reference_error : bool
    sample : RowsPerPerson
    whole : bool
        Whether to form ``U'U``, which `root` and `overfitting` need, and `along` does not.

    Attributes
    ----------
    root : ndarray, (t, r)
        The reference's error is ``root @ v``, with ``v`` standard normal.
    sandwiches : list of Sandwich
    """

    def __init__(
        self,
        projections: Sequence[Projection],
        kept: Sequence[Index],
        studies: Sequence[tuple[int, ...]] = (),
        reference_error: bool = True,
        sample: RowsPerPerson = _ONE_EACH,
        whole: bool = True,
    ) -> None:
        self._projections = projections
        self._per_person, self._copies = sample
        self._kept = [
            slice(None) if len(printed) == len(each.coef) else printed
            for printed, each in zip(kept, projections, strict=True)
        ]
        varying = [reference_error and not each.exact for each in projections]
        sizes = [len(printed) for printed in kept]
        self._varying, active = np.flatnonzero(varying), np.repeat(varying, sizes)
        self._start = np.cumsum([0, *np.multiply(varying, sizes)])
        self.sandwiches = [
            Sandwich(*np.zeros((3, t, t)))
            for t in (sum(sizes[j] for j in models) for models in studies)
        ]
        cov, keep = np.zeros((active.sum() * whole,) * 2), active.sum() * self._size <= _MOST_KEPT
        self._stored: list[tuple[slice, Array]] | None = [] if keep else None
        for rows, U in self._influences(studies):
            if whole:
                cov += U @ U.T
            if self._stored is not None:
                self._stored.append((rows, U.astype(self._precision)))
        self._active = active
        if whole:
            self._factorise(cov)

    def _factorise(self, cov: Array) -> None:
        active = self._active
        unit = np.sqrt(np.maximum(cov.diagonal(), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(cov / outer(unit))
        size, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
        self.root = np.zeros((len(active), len(size)))
        self.root[active] = unit[:, None] * vectors * size
        self._to_v = (vectors / size).T / unit

    @property
    def _size(self) -> int:
        return self._projections[0].population.size

    @property
    def _precision(self) -> type[np.floating[Any]]:
        return np.float32 if self._projections[0].population.large else np.float64

    def _errors(self, j: int, rows: slice) -> tuple[Array, Array, Array]:
        """Return the noise, the influence, and what the matched features leave of it."""
        projection, kept = self._projections[j], self._kept[j]
        population, (influence, leverage, noise) = projection.population, projection.shares(rows)
        influence = left = influence[kept]
        if population.features is not None and not projection.exact:
            gaps = population.gaps(rows)
            left = influence - projection.explained[kept] @ gaps
            leverage = leverage + np.einsum("fn,fn->n", population.tilt_inverse @ gaps, gaps)
        leverage = population.weigh(leverage, rows)
        if self._per_person is not None:
            leverage = leverage * self._per_person[rows]
        if self._copies > 1:
            leverage = self._by_person(leverage).repeat(self._copies)
        # A row hides its own residual, so take the change from leaving it out. Without
        # this, 95% intervals for counts cover under 90% with a few hundred rows.
        left_out = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        if left is not influence:
            left *= left_out
        influence *= left_out
        return noise[:, kept], influence, left

    def _influences(self, studies: Sequence[tuple[int, ...]]) -> Iterator[tuple[slice, Array]]:
        """Yield ``U'`` a chunk of rows at a time, and add to the sandwiches on the way."""
        alone: list[tuple[int, ...]] = [
            (int(j),) for j in sorted(set(self._varying).difference(*studies))
        ]
        buffer = np.empty((self._start[-1], min(chunks(1)[0].stop, self._size)))
        for rows in chunks(self._size) if studies or alone else ():
            U = buffer[:, : self._size - rows.start]
            for at, models in enumerate(list(studies) + alone):
                errors = [self._errors(j, rows) for j in models]
                first = self._projections[models[0]]
                for j, (_, _, left) in zip(models, errors, strict=True):
                    if self._start[j + 1] > self._start[j]:
                        U[self._start[j] : self._start[j + 1]] = first.population.weigh(left, rows)
                if at < len(studies):
                    _add(self.sandwiches[at], first, errors, rows)
            if self._per_person is not None:
                U *= np.sqrt(self._per_person[rows])
            yield rows, self._by_person(U) if self._copies > 1 else U

    def _by_person(self, values: Array) -> Array:
        people = values.shape[-1] // self._copies
        return values.reshape(*values.shape[:-1], people, self._copies).sum(axis=-1)

    def _each_chunk(self) -> Iterable[tuple[slice, Array]]:
        return self._influences(()) if self._stored is None else self._stored

    def along(self, directions: Array, blocks: Index) -> tuple[Array, Array]:
        """Return the part of the reference's error that some combinations of the rows reveal.

        This is Nystrom's approximation, exact in the `directions`, (t, r).

        Returns
        -------
        root : ndarray, (t, at most r)
        within : ndarray, (k, m, m)
            The whole covariance within each of the `blocks`, (k, m), of rows.
        """
        cross, within = np.zeros(directions.shape), np.zeros((*blocks.shape, blocks.shape[1]))
        for _, active in self._each_chunk():
            U = np.zeros((len(directions), active.shape[1]), dtype=self._precision)
            U[self._active] = active
            cross += U @ (U.T @ directions.astype(U.dtype))
            by_block = U[blocks]
            within += by_block @ transpose(by_block)
        values, axes = np.linalg.eigh(directions.T @ cross)
        kept = values > 1e-9 * max(values[-1], 1.0)
        return cross @ axes[:, kept] / np.sqrt(values[kept]), within

    def overfitting(self, cov: Array) -> Array:
        """Return what to add to the covariance of ``v``, given its `cov`, (r, r), after a fit.

        Weights made from the same rows play down the very rows that matter most. So each
        row's influence is replaced by the change from leaving it out of the weights too.
        """
        learned, axes = np.linalg.eigh(np.eye(len(cov)) - cov)
        to_axes, extra = (axes.T @ self._to_v).astype(self._precision), np.zeros(cov.shape)
        for rows, U in self._each_chunk():
            v = to_axes @ U.astype(self._precision, copy=False)
            leverage = learned.astype(v.dtype) @ v**2
            if self._per_person is not None:
                leverage *= self._per_person[rows]
            v *= np.sqrt(np.maximum((1 - np.minimum(leverage, _MOST_LEVERAGE)) ** -2 - 1, 0.0))
            extra += v @ v.T
        return axes @ extra @ axes.T


def _add(
    sandwich: Sandwich, first: Projection, errors: list[tuple[Array, Array, Array]], rows: slice
) -> None:
    """Add some rows' errors under each of a study's models to its sandwich."""
    population = first.population

    def square(part: int) -> Array:
        by_model = [each[part] for each in errors]
        joined = by_model[0] if len(by_model) == 1 else np.concatenate(by_model, axis=-2)
        return population.weigh(joined, rows) @ joined.swapaxes(-1, -2)

    sandwich.noise[:] += square(0).sum(axis=0)
    if first.samples_rows:
        omitted = square(1)
        sandwich.omitted[:] += omitted
        sandwich.unmatched[:] += omitted if population.features is None else square(2)
