"""What results hand to the figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sm_synth.numerics.linalg import Array


@dataclass(frozen=True)
class Panel:
    """One term of a forest plot.

    Attributes
    ----------
    term : str
    studies : ndarray, (k, 3)
        Each study's estimate and limits; NaN if it lacks the term.
    summaries : dict
        The rows below the studies, each an estimate and limits. The first is the diamond.
    fitted : ndarray, (k,) or (0,)
        What the model implies for each study, where that differs among them.
    """

    term: str
    studies: Array
    summaries: dict[str, Array]
    fitted: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Forest:
    """The studies, the panels, and the name of their intervals."""

    studies: Sequence[str]
    panels: Sequence[Panel]
    interval: str
