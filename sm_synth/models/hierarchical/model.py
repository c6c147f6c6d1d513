"""The HierarchicalBayes model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.model import SynthModel
from sm_synth.design.parsing import caller_names, formula_from_code, formula_from_terms
from sm_synth.errors import InputError, positive_integer
from sm_synth.evidence.moments import Moments
from sm_synth.models.hierarchical.estimate import estimate
from sm_synth.models.hierarchical.prepare import prepare
from sm_synth.models.hierarchical.prior import HierarchicalPrior
from sm_synth.models.hierarchical.problem import Problem
from sm_synth.models.hierarchical.results import HierarchicalBayesResults
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.plausibility import Bulk


class HierarchicalBayes(SynthModel):
    r"""Regression across studies that measured different variables (Dominici et al. 1997).

    In study :math:`s`, responses and predictors are jointly :math:`N(\mu^s, \Sigma^s)`, with

    .. math:: \mu^s \sim N(\mu^*, \Gamma^*), \qquad \Sigma^s \sim IW(w, \Sigma^*)

    The overall slopes are :math:`B^* = \Sigma^*_{yx} \Sigma^{*-1}_{xx}`. With several
    responses, the parameters are named ``response~term``.

    Parameters
    ----------
    data : DataFrame or dict of Moments
        Rows, in which a variable that a study lacks is missing throughout that study; or
        each study's `Moments`, with means and standard deviations.
    terms : list of str
        The predictors. `from_formula` takes a formula instead.
    outcome : str or list of str
    groups : str, optional
        The column that says which study a row is from.
    prior : HierarchicalPrior, optional
    """

    _problem: Problem

    def __init__(
        self,
        data: pd.DataFrame | Mapping[Any, Moments],
        terms: Sequence[str],
        *,
        outcome: str | Sequence[str],
        groups: str | None = None,
        prior: HierarchicalPrior | None = None,
    ) -> None:
        self._hold(prepare(None, formula_from_terms(outcome, terms), data, groups, prior))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[Any, Moments],
        *,
        groups: str | None = None,
        prior: HierarchicalPrior | None = None,
    ) -> HierarchicalBayes:
        """Make the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + np.log(x2)"``, or ``"y1 + y2 ~ x"`` for several responses.
        data, groups, prior
            As for `HierarchicalBayes`.

        Returns
        -------
        HierarchicalBayes
        """
        parsed = formula_from_code(formula, caller_names())
        return cls._of(prepare(formula, parsed, data, groups, prior))

    def _hold(self, problem: Problem) -> None:
        self._problem = problem
        responses, columns = problem.outcome.names, problem.design.columns
        prefixes = [f"{name}~" for name in responses] if len(responses) > 1 else [""]
        super().__init__(
            problem.mean[~np.isnan(problem.mean)],
            None,
            names=[prefix + column.name for prefix in prefixes for column in columns],
            terms=[prefix + column.term for prefix in prefixes for column in columns],
            keys=[None if prefix else column.key for prefix in prefixes for column in columns],
            outcome=" + ".join(responses),
            formula=problem.formula,
        )
        self.k_constant = len(responses)

    @property
    def _slopes(self) -> Mask:
        return np.arange(len(self._terms)) % len(self._problem.design.columns) > 0

    def _known_values(self) -> dict[str, Bulk]:
        problem = self._problem
        known = {}
        for j in range(len(problem.outcome.columns), len(problem.variables)):
            means = problem.mean[:, j]
            known[problem.variables[j]] = Bulk.of_moments(means[~np.isnan(means)], problem.unit[j])
        return known

    def _linear(self, X: Array, params: Array) -> Array:
        by_response = X @ params.reshape(-1, X.shape[1]).T
        return by_response[:, 0] if by_response.shape[1] == 1 else by_response

    def fit(
        self,
        draws: int = 2000,
        *,
        warmup: int = 1000,
        chains: int = 4,
        seed: int | np.random.Generator | None = None,
        progress: bool | None = None,
    ) -> HierarchicalBayesResults:
        """Sample the posterior.

        Parameters
        ----------
        draws, warmup : int
            The sweeps of each chain that are kept, and those before them that tune it.
        chains : int
        seed : int or Generator, optional
            The same seed gives the same draws.
        progress : bool, optional
            Whether to show a progress bar, which needs tqdm. By default a long run does.

        Returns
        -------
        HierarchicalBayesResults
        """
        if positive_integer("draws", draws) < 8:
            raise InputError(f"draws={draws} is too few to judge convergence. Take at least 8.")
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(
                f"seed={seed!r} must be a whole number from 0, or a Generator."
            ) from None
        warmup = warmup if warmup == 0 else positive_integer("warmup", warmup)
        kept = estimate(
            self._problem, draws, warmup, positive_integer("chains", chains), rng, progress
        )
        return HierarchicalBayesResults._of_draws(self, kept)
