"""What a reader should be told where one ``w`` cannot describe how the studies differ."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.errors import listing, studies_named
from sm_synth.models.hierarchical.problem import Problem
from sm_synth.notes import Caution, Note, only_one, warn
from sm_synth.numerics.linalg import Array

# The posterior SD over the random-effects standard error. With few studies it is rightly above 1.
_NARROW, _WIDE = 0.9, 2.0
_ADVICE = "SlopeMeta, on each study's own regression, gives each slope its own variance."


def alikeness_notes(problem: Problem, params: Array) -> Iterator[Note]:
    """Note what was conditioned on, and warn of intervals that the studies' own slopes belie.

    `params` holds the draws, (chains, draws, l, 1 + r).
    """
    names = np.array(problem.variables)
    if len(given := names[problem.conditioned_on]):
        yield Note(
            f"The variance of {listing(given)} differs between studies, so the regression is "
            "conditional on the observed values. The pooled variance stands in for them elsewhere.",
            code="conditioned-on",
            term=only_one(given),
            in_methods=True,
        )

    responses = len(problem.outcome.columns)
    for j, response in enumerate(problem.outcome.names):
        constant = (problem.scatter[:, j, j] == 0) & (problem.n > 1)
        # So many equal rows outweigh the other studies, and the posterior is improper.
        if (problem.n[constant] - 1).sum() > len(problem.studies):
            studies = studies_named(np.array(problem.studies)[constant])
            caution = Caution(
                f"The response {response!r} is constant in {studies}, which draws every slope and "
                "its interval to zero.",
                code="constant-response",
                term=response,
                advice="Check those rows, or leave them out.",
            )
            yield warn(caution)

    check = problem.slope_check
    se = check.se * problem.unit[:responses, None] / problem.unit[responses:]
    ratio = params[..., 1:].std(axis=(0, 1)) / se
    if (narrow := check.heterogeneous & (ratio < _NARROW)).any():
        terms = names[responses:][narrow.any(axis=0)]
        caution = Caution(
            f"The slope of {listing(terms)} differs between studies by more than this model "
            f"allows, so its interval is too narrow: as little as {ratio[narrow].min():.0%} of "
            "that from the studies' own slopes with random effects.",
            code="slopes-unlike",
            term=only_one(terms),
            advice=_ADVICE,
        )
        yield warn(caution)
    modelled = names[problem.spreads[0] & ~problem.conditioned_on]
    if "w" not in problem.prior and len(modelled) and (wide := ratio > _WIDE).any():
        terms = names[responses:][wide.any(axis=0)]
        caution = Caution(
            f"The variance of {listing(modelled)} differs between studies, which this model takes "
            f"as a sign that all slopes differ. The interval of {listing(terms)} is up to "
            f"{ratio[wide].max():.1f} times that from the studies' own slopes with random effects.",
            code="spreads-unlike",
            term=only_one(terms),
            advice=_ADVICE,
        )
        yield warn(caution)
