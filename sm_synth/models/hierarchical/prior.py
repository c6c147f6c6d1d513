"""The prior of the hierarchical model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing
from sm_synth.numerics.linalg import Array, positive_definite


@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchicalPrior:
    r"""The hyperparameters of Dominici et al. (1997), in the units of the data.

    .. math:: \Sigma^s \sim IW(w, \Sigma^*), \quad \mu^* \sim N(m, M), \quad
              \Gamma^* \sim IW(g, G), \quad \Sigma^* \sim W(a, D)

    In :math:`d` dimensions, :math:`IW(g, G)` has :math:`g + d - 1` degrees of freedom in the
    usual sense. Whatever is left out gets a weak default on the data's own scale. Vectors
    and matrices have the responses first, unless they are labelled. A number or a vector
    in place of a matrix is its diagonal.

    Parameters
    ----------
    w : float, optional
        How alike the studies' covariances are: roughly, the rows that the other studies are
        worth to one. The paper fixes it at 3. The default learns it.
    m : vector, optional
    M : matrix, optional
    g : float, optional
    G : matrix, optional
    a : float, optional
        Above ``d - 1``.
    D : matrix, optional
        A study's covariance is about ``a D / w``, so give `w` with it.
    """

    w: float | None = None
    m: Any = None
    M: Any = None
    g: float | None = None
    G: Any = None
    a: float | None = None
    D: Any = None

    def __post_init__(self) -> None:
        for name in "wga":
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise InputError(
                    f"The prior is improper: {name}={value!r} must be finite and above zero."
                )

    def _given(self, variables: list[str]) -> dict[str, Any]:
        """Return the hyperparameters that were given, as floats and arrays."""
        d = len(variables)
        if self.a is not None and self.a <= d - 1:
            raise InputError(
                f"The prior is improper: with {d} variables, a={self.a} must be above {d - 1}."
            )
        given: dict[str, Any] = {}
        for name in "wmMgGaD":
            if (value := getattr(self, name)) is not None:
                given[name] = float(value) if name in "wga" else _array(name, value, variables)
        return given


def _array(name: str, value: Any, variables: list[str]) -> Array:
    d = len(variables)
    try:
        if isinstance(value, pd.DataFrame):
            value = value.loc[variables, variables]
        elif isinstance(value, pd.Series | Mapping):
            value = [value[variable] for variable in variables]
        array = np.array(value, dtype=float)
        if array.ndim < 2:
            array = array * np.ones(d) if name == "m" else np.diag(array * np.ones(d))
        array = array.reshape((d,) if name == "m" else (d, d))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"In the prior, {name} must have numbers for {listing(variables, None)}, in that order "
            "or by name."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"The prior is improper: {name} must be finite.")
    if name != "m" and not (np.allclose(array, array.T, atol=0) and positive_definite(array)):
        raise InputError(f"The prior is improper: {name} must be symmetric and positive definite.")
    return array
