"""Linear hypotheses about named parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import patsy

from sm_synth.errors import InputError, listing
from sm_synth.numerics.linalg import Array


def _respaced(text: str, names: Sequence[str]) -> str:
    """Space each call as patsy does, so that ``I(x**2)`` names ``I(x ** 2)``."""
    for name in names:
        if "(" in name and " " in name and name not in text:
            pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
            for spelling in set(re.findall(rf"(?<!\w){pattern}", text)) - set(names):
                text = text.replace(spelling, name)
    return text


def linear_constraint(hypothesis: object, names: Sequence[str]) -> tuple[Array, Array]:
    """Return ``R``, (r, p), and ``q``, (r,), of the hypothesis ``R params = q``."""
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and set(hypothesis.columns) <= set(names):
        hypothesis = hypothesis.reindex(columns=list(names), fill_value=0.0).to_numpy()
    written = _respaced(hypothesis, names) if isinstance(hypothesis, str) else hypothesis
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(written)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        shown = f" {hypothesis!r}" if isinstance(hypothesis, str) else ""
        raise InputError(
            f"The hypothesis{shown} cannot be read ({getattr(error, 'message', error)}). "
            f"The parameters are {listing(names, 20)}."
        ) from None
    matrix, values = constraint.coefs, constraint.constants[:, 0]
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("The hypothesis has a missing or infinite number.")
    return matrix, values
