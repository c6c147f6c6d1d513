"""Whether one study's estimates are on a much smaller scale than another's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sm_synth.errors import studies_named
from sm_synth.notes import Caution
from sm_synth.numerics.linalg import Array, Index

#: An estimate this many standard errors from 0 is near enough to its effect to regress on.
_STRONG = 4.0
_ROWS_SAMPLED = 50
_FEWEST_SHARED = 10
_FEWEST_STRONG = 5
#: Effects that differ between platforms or populations do so by less than this factor.
_UNLIKE = 3.0
#: With no effects to go by, standard errors this far apart take 400 times the people.
_FAR_APART = 20.0


def telling_rows(outcome: Index, coef: Array, variance: Array) -> Index:
    """Choose the rows of some outcomes with a strong effect, and of some from throughout."""
    strong = outcome[coef * coef > _STRONG**2 * variance]
    chosen = np.zeros(outcome[-1] + 1, dtype=bool)
    for among in (strong, outcome):
        chosen[among[:: len(among) // _ROWS_SAMPLED + 1]] = True
    return np.flatnonzero(chosen[outcome])


def paired(line: Index, figures: Array) -> Array:
    """Pair each row with the most precise one on its `line` of the result.

    `figures`, (3, m), is each row's study, estimate and variance. Returns (6, pairs): those of the
    precise row, and then the other's.
    """
    order = np.lexsort((figures[2], line))
    leads = np.diff(line[order], prepend=-1) != 0
    precise = order[leads][np.cumsum(leads) - 1]
    return np.vstack([figures[:, precise[~leads]], figures[:, order[~leads]]])


def unlike_scales(pairs: Array, studies: Sequence[str]) -> list[Caution]:
    """Describe each study that takes the weight because all its figures are smaller."""
    precise, other = pairs[[0, 3]].astype(np.intp)
    both = precise * len(studies) + other
    candidates, counts = np.unique(both[pairs[5] > _UNLIKE**2 * pairs[2]], return_counts=True)
    larger: dict[str, dict[str, float]] = {}
    for code in candidates[counts >= _FEWEST_SHARED].tolist():
        if factor := _factor(*pairs[:, both == code][[1, 2, 4, 5]]):
            small, large = divmod(code, len(studies))
            larger.setdefault(studies[small], {})[studies[large]] = factor
    return [
        Caution(
            f"Study {study!r} seems to be on another scale than {studies_named(factors)}: its "
            f"standard errors are about {np.median([*factors.values()]):.0f} times smaller, so it "
            "takes nearly all the weight.",
            code="unlike-scales",
            study=study,
            advice="If it has other units, or a linear model of a binary outcome, give it a column "
            "per, by which its figures are divided.",
        )
        for study, factors in larger.items()
    ]


def _factor(x: Array, x_variance: Array, y: Array, y_variance: Array) -> float | None:
    """Return how much larger the standard errors of `y` are, if size is not the likely reason.

    A larger study has smaller standard errors and the same effects, so the slope of `y` on `x`
    is near 1. On another scale, that slope is the factor between the scales.
    """
    factor = float(np.median(np.sqrt(y_variance / x_variance)))
    strong = x * x > _STRONG**2 * x_variance
    if strong.sum() >= _FEWEST_STRONG:
        x, y = np.array([x, y])[:, strong] / np.sqrt(y_variance[strong])
        slope = x @ y / (x @ x)
        dispersion = max(1.0, ((y - slope * x) ** 2).sum() / (len(x) - 1))
        se = np.sqrt(dispersion / (x @ x))
        if abs(slope) - 4 * se > _UNLIKE:
            return factor
        if abs(slope) + 2 * se < factor:
            return None
    return factor if factor > _FAR_APART else None
