"""The logistic model of an unmatched case-control study."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Index, inverse_scaled
from sm_synth.numerics.projection.interface import FullModel, Projection, Shares
from sm_synth.numerics.projection.population import GLM, DivergedError, Population, chunks
from sm_synth.numerics.projection.tilting import OutOfReachError, tilt


def matched_on_controls(full: FullModel, population: Population) -> Population:
    """Tilt the weights again, so that the people without the outcome have the features' means."""
    if population.features is None or population.weights is None:
        return population
    healthy, weights = np.maximum(1 - full.at()[0], 1e-12), np.zeros(population.size)
    rows = np.flatnonzero(population.weights)
    gaps = population.features.on(population.columns, rows)
    try:
        weights[rows] = tilt(gaps, (population.weights * healthy)[rows]) / healthy[rows]
    except OutOfReachError:
        raise DivergedError(0) from None
    return replace(population, weights=weights / weights.mean(), counted=healthy)


class CaseControlProjection(Projection):
    """Fits the study's model to cases and controls, sampled so that `cases` is the cases' share.

    With the mean risk ``r``, a case counts ``a = cases / r`` and a control
    ``c = (1 - cases) / (1 - r)``. The population is that of `matched_on_controls`.
    """

    samples_rows = False

    def __init__(
        self,
        full: FullModel,
        population: Population,
        model: Index,
        cases: float,
        start: Array | None = None,
    ) -> None:
        self.population, self._full, self._cases = population, full, cases
        mean = full.at()[0]
        risk = population.average(mean)
        self._a, self._c = a, c = cases / risk, (1 - cases) / (1 - risk)
        sampling = a * mean + c * (1 - mean)
        self._study = GLM(population, model, FAMILIES["logit"])
        self.coef, curvature = replace(self._study, sampling=sampling).fit(
            a * mean / sampling, start
        )
        self._inverse = inverse_scaled(curvature)

        # The mean score of the cases, which that of the controls cancels.
        fitted = self._study.family.mean(self._study.linear(self.coef))
        score = (population.columns @ population.weigh(a * mean * (1 - fitted)))[model]
        self._of_cases = self._inverse @ score[:, None] / population.size
        self.jacobian = np.zeros((len(model), len(full.beta)))
        for rows in chunks(population.size):
            case, control, _ = self._errors(rows)
            in_mean = a * case - c * control
            if population.features is not None:  # the weights follow the risks
                in_mean += self.explained @ population.features.on(population.columns, rows)
            self.jacobian += population.weigh(in_mean, rows) @ full.slopes(rows).T

    def _errors(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return each row's influence as a case and as a control, and its leverage as either."""
        Z, eta = self._study.at(self.coef, rows)
        fitted, pull = self._study.family.mean(eta), self._inverse @ Z
        return (
            pull * (1 - fitted) - self._of_cases / self._cases,
            self._of_cases / (1 - self._cases) - pull * fitted,
            fitted * (1 - fitted) * np.einsum("mn,mn->n", pull, Z),
        )

    @cached_property
    def classical(self) -> Array:
        """The inverse of the information, as if the study were a cohort."""
        return self._inverse

    def shares(self, rows: slice) -> Shares:
        """Return what these rows add."""
        (case, control, leverage), mean = self._errors(rows), self._full.at(rows)[0]
        as_case, as_control = self._a * mean, self._c * (1 - mean)
        return Shares(
            case * as_case + control * as_control,
            leverage * (as_case + as_control),
            np.array([case * np.sqrt(as_case), control * np.sqrt(as_control)]),
        )
