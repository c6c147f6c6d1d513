"""Rebuilding the covariance of coefficients from the predictors' correlations."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_synth.errors import InputError, listing, refuse
from sm_synth.evidence.matrices import correlation_matrix
from sm_synth.evidence.moments import Moments
from sm_synth.numerics.coefficients import coefficient_correlation
from sm_synth.numerics.linalg import Array, outer, positive_definite
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import find_key
from sm_synth.terms.term import Key, spell


@dataclass(frozen=True)
class Predictors:
    """Correlations among predictors, and their means in standard deviations if known."""

    keys: list[Key]
    corr: Array
    shift: Array | None
    what: str
    binary: Collection[str] = ()

    @classmethod
    def of(cls, source: object, what: str) -> Predictors:
        """Read `Moments` or a labelled matrix."""
        shift = None
        if isinstance(source, Moments):
            if source.mean is not None and source.sd is not None:
                shift = (source.mean / source.sd).to_numpy() / np.sqrt(1 - 1 / source.nobs)
            source = source.corr
        names, corr = correlation_matrix(source, what)
        keys = [parse_label(name).key for name in names]
        if twice := [name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1]:
            raise InputError(f"In {what}, {listing(twice)} are spellings of one term.")
        return cls(keys, corr, shift, what)

    def index(self, keys: Sequence[Key]) -> list[int]:
        """Return where each of `keys` stands."""
        matches = [find_key(key, self.keys, self.binary) for key in keys]
        if absent := [
            spell(key) for key, match in zip(keys, matches, strict=True) if match is None
        ]:
            raise InputError(
                f"{self.what} lacks the term {listing(absent)}; "
                f"it has {listing(map(spell, self.keys), 12)}."
            )
        return [self.keys.index(match) for match in matches if match is not None]

    def coefficient_correlation(
        self, model: Sequence[Key], wanted: Sequence[Key], intercept: bool = True
    ) -> Array:
        """Correlate the `wanted` coefficients of a regression on the predictors `model`."""
        index = self.index(model)
        corr = self.corr[np.ix_(index, index)]
        shift = None if self.shift is None else self.shift[index]
        moments = corr if intercept or shift is None else corr + outer(shift)
        if index and not positive_definite(moments):
            raise InputError(
                f"the correlation matrix of {listing(map(spell, model), 12)} in {self.what} is "
                "not positive definite: they are collinear, or no data could give these values."
            )
        rows = [1 + index.index(self.index([key])[0]) if key else 0 for key in wanted]
        return coefficient_correlation(corr, shift, intercept)[np.ix_(rows, rows)]


def coef_cov(
    bse: pd.Series[float] | Mapping[str, float] | ArrayLike,
    predictor_corr: pd.DataFrame | Moments | ArrayLike,
) -> Any:
    r"""Return the covariance of OLS slopes from their standard errors.

    .. math:: \operatorname{cov}(b_j, b_k) = -r_{jk \cdot \text{rest}} \, se_j \, se_k

    where :math:`r_{jk \cdot \text{rest}}` is the partial correlation of two predictors
    given the regression's others (Bagos and Adam 2015).

    Parameters
    ----------
    bse : Series, dict or array
        The standard errors of *all* the regression's slopes. It may include the intercept
        if `predictor_corr` is `Moments` with means and standard deviations.
    predictor_corr : DataFrame, Moments or array
        The predictors' correlations. Variables that `bse` lacks are not in the regression.
        An argument without labels follows the order of the other.

    Returns
    -------
    DataFrame or ndarray
        An array if neither argument has labels.
    """
    labels = None
    if isinstance(bse, pd.Series | Mapping):
        labels = list(map(str, bse.keys()))
        bse = [value for _, value in bse.items()]
    bare = not isinstance(predictor_corr, pd.DataFrame | Moments)
    try:
        se = np.array(bse, dtype=float)
        if bare:
            names = labels or [f"x{j + 1}" for j in range(se.size)]
            predictor_corr = pd.DataFrame(np.array(predictor_corr, dtype=float), names, names)
    except (TypeError, ValueError):
        raise InputError("coef_cov takes p standard errors and a p by p matrix.") from None
    predictors = Predictors.of(predictor_corr, "predictor_corr")
    names = labels or [spell(key) for key in predictors.keys]
    keys = [parse_label(name).key for name in names]
    if se.shape != (len(set(keys)),):
        raise InputError(f"bse must have one standard error for each of {listing(names, 12)}.")
    refuse(
        f"Term {names[j]!r}: the standard error {se[j]:g} must be finite and above zero."
        for j in np.flatnonzero(~(se > 0) | np.isinf(se))
    )
    if () in keys and predictors.shift is None:
        raise InputError(
            "The intercept's covariances need the predictors' means and standard deviations. "
            "Pass Moments that have them, or leave the intercept out of bse."
        )
    cov = predictors.coefficient_correlation([key for key in keys if key], keys) * outer(se)
    return cov if bare and labels is None else pd.DataFrame(cov, index=names, columns=names)
