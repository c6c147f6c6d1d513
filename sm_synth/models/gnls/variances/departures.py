"""The priors of the adaptive fit: how far the truth bends, and how far the studies depart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sm_synth.models.gnls.variances import tuning
from sm_synth.numerics.linalg import Array


class PriorScales(NamedTuple):
    """The unknown standard deviations, each (s,) for ``s`` draws.

    Attributes
    ----------
    bend, product : ndarray
        Of the truth's coefficients of those kinds.
    shared : ndarray
        Of the departures of all studies, in each slope.
    confounding : ndarray
        Of the regression of each variable that the reference lacks, on the slopes' columns.
    own_slopes, own_stretch, baseline : ndarray
        Of each study's departures: in each slope, along the truth, and in its baseline.
    """

    bend: Array
    product: Array
    shared: Array
    confounding: Array
    own_slopes: Array
    own_stretch: Array
    baseline: Array


def scales_at(scores: Array) -> PriorScales:
    """Return the scales at some normal `scores`, (s, 7), of their priors."""
    share = np.minimum(special.ndtr(scores.T), 1 - 1e-12)
    share[2] = np.maximum(share[2] - tuning.NOTHING_SHARED, 0.0) / (1 - tuning.NOTHING_SHARED)
    normal = special.ndtri((1 + share) / 2)
    cauchy = np.tan(np.pi / 2 * np.minimum(share, tuning.LARGEST_DEPARTURE))
    return PriorScales(
        bend=tuning.BENDS * normal[0],
        product=tuning.PRODUCTS * normal[1],
        shared=tuning.SHARED_DEPARTURE * cauchy[2],
        confounding=tuning.CONFOUNDING * normal[3],
        own_slopes=tuning.OWN_DEPARTURE * cauchy[4],
        own_stretch=tuning.STRETCH * normal[5],
        baseline=tuning.BASELINES * normal[6],
    )
