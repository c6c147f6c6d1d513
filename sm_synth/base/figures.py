"""What results hand to the figures."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sm_synth.design.names import parse_label, selects
from sm_synth.errors import InputError, listing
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


def chosen(terms: str | Sequence[str] | None, names: Sequence[str]) -> list[int]:
    """Return the positions in `names` that `terms` stand for; all of them for None."""
    if terms is None:
        return list(range(len(names)))
    keys, found = [parse_label(name).key for name in names], []
    for term in terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]:
        if not any(marks := selects(parse_label(str(term)).key, keys)):
            raise InputError(f"There is no term {term!r}, only {listing(names, 20)}.")
        found += np.flatnonzero(marks).tolist()
    if not found:
        raise InputError(f"No term is named. Choose among {listing(names, 20)}.")
    return list(dict.fromkeys(found))
