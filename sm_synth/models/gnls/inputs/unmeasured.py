"""The variables that papers adjusted for and the reference lacks, and how strong each is."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sm_synth.evidence.links import Link
from sm_synth.evidence.resolve import Evidence
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.variances import tuning
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms import syntax
from sm_synth.terms.resolver import Regression
from sm_synth.terms.spelling import find
from sm_synth.terms.term import term_of
from sm_synth.terms.unread import variable_in


class Unmeasured(NamedTuple):
    """``w`` such variables, in a table of ``k`` regressions and ``n`` rows.

    Attributes
    ----------
    names : list of str
        One that a donor holds has its column's name.
    adjusted : ndarray of bool, (k, w)
    printed : ndarray of bool, (n, w)
        The rows that show a variable's effect. None do where it is in a product.
    """

    names: list[str]
    adjusted: Mask
    printed: Mask

    @classmethod
    def of(cls, evidence: Evidence, donated: Collection[str]) -> Unmeasured:
        """Find the phrases that are dropped, and the `donated` variables."""
        regressions = evidence.resolution.regressions
        by_factor = [_variables_by_factor(regression, donated) for regression in regressions]
        names = sorted(
            {name for factors in by_factor for each in factors.values() for name in each}
        )
        adjusted = np.zeros((len(regressions), len(names)), dtype=bool)
        printed = np.zeros((len(evidence.key), len(names)), dtype=bool)
        for j, name in enumerate(names):
            holding = [{key for key in factors if name in factors[key]} for factors in by_factor]
            adjusted[:, j] = [*map(bool, holding)]
            printed[:, j] = evidence.patterns.marking([*map(_rows_showing, regressions, holding)])
        return cls(names, adjusted[evidence.patterns.pattern], printed)

    def effects(self, table: Table, links: Collection[Link], mean_outcome: float) -> Array:
        """Guess each variable's effect for one SD in each regression, (k, w); 0 if it has none.

        The reference's `mean_outcome`, or share of events, serves where a study gives no events.
        """
        variance = table.cov[np.arange(len(table.coef)), table.position]
        squares = np.where(table.points, np.nan, table.coef**2 / variance)
        total = np.zeros(self.adjusted.shape)
        np.add.at(total, table.owner, np.where(self.printed, squares[:, None], 0.0))
        events = np.where(table.events > 0, table.events, table.nobs * mean_outcome)
        binary = [link in (Link.LOGIT, Link.PROBIT) for link in links]
        information = np.where(binary, events * (1 - events / table.nobs), events)
        information = np.where([link == Link.IDENTITY for link in links], table.nobs, information)
        known = (total > 0) & (information > 0)[:, None]
        effects = np.sqrt(total / np.where(known, information[:, None], 1.0))
        return np.where(known, effects, tuning.USUAL_EFFECT) * self.adjusted


def _variables_by_factor(regression: Regression, donated: Collection[str]) -> dict[str, set[str]]:
    variables = {}
    for factor in regression.formula.factors:
        if factor.key in regression.unread:
            variables[factor.key] = set(map(variable_in, regression.unread[factor.key]))
        elif donated:
            columns = (find(name, donated) for name in syntax.variables(factor.code))
            variables[factor.key] = set(filter(None, columns))
    return variables


def _rows_showing(regression: Regression, factors: set[str]) -> frozenset[int]:
    if any(len(term.key) > 1 and term.key & factors for term in regression.formula.terms):
        return frozenset()
    rows = {j for j, key in enumerate(regression.keys) if term_of(key) & factors}
    return frozenset(rows) - regression.skipped
