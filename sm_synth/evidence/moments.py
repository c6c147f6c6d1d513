"""One sample's summary statistics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.rows import as_frame
from sm_synth.errors import InputError, counted, listing, refuse
from sm_synth.evidence.matrices import correlation_matrix, symmetric_matrix
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, correlation, outer


# Pickles of pooled correlations name this class, its fields and the slots of Moments.
@dataclass(frozen=True)
class Uncertainty:
    """The covariance of the pooled correlations ``corr[a, b]``, and its degrees of freedom."""

    a: Index
    b: Index
    cov: Array
    df: float

    def of_pairs(self, a: Index, b: Index) -> Array:
        """Return the covariance of some pairs, each in either order."""
        position = {frozenset(pair): t for t, pair in enumerate(zip(self.a, self.b, strict=True))}
        index = [position[frozenset(pair)] for pair in zip(a, b, strict=True)]
        return self.cov[np.ix_(index, index)]


class Moments:
    """One sample's size, correlations, means and standard deviations.

    Parameters
    ----------
    corr : DataFrame, optional
        Correlations, labelled by variable on both axes. One triangle may be NaN.
    cov : DataFrame, optional
        Covariances with divisor ``nobs - 1``, in place of `corr` and `sd`.
    nobs : int
    mean, sd : Series or dict, optional
        By variable. A plain array follows the order of the matrix.

    Notes
    -----
    The matrix need not be positive definite here. A model that needs it to be says so.
    """

    __slots__ = ("_corr", "_mean", "_names", "_nobs", "_notes", "_sd", "_uncertainty")
    _names: list[str]
    _nobs: float
    _corr: Array
    _mean: Array | None
    _sd: Array | None

    def __init__(
        self,
        corr: pd.DataFrame | None = None,
        *,
        cov: pd.DataFrame | None = None,
        nobs: float,
        mean: Any = None,
        sd: Any = None,
    ) -> None:
        if (corr is None) == (cov is None):
            raise InputError("Moments takes either corr or cov.")
        if cov is not None and sd is not None:
            raise InputError("cov holds the standard deviations already. Leave out sd.")
        if not isinstance(nobs, Real) or not 2 <= float(nobs) < np.inf:
            raise InputError(f"nobs={nobs!r} must be a number of at least 2.")
        if cov is None:
            names, matrix = correlation_matrix(corr, "corr")
            spread = _by_variable(sd, names, "sd")
        else:
            names, matrix = symmetric_matrix(cov, "cov")
            spread = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
        if spread is not None:
            refuse(
                f"Variable {names[j]!r}: its standard deviation must be above zero."
                for j in np.flatnonzero(spread <= 0)
            )
        if cov is not None:
            scaled = pd.DataFrame(correlation(matrix), index=names, columns=names)
            names, matrix = correlation_matrix(scaled, "cov")
        self._names, self._corr, self._sd = names, matrix, spread
        self._mean = _by_variable(mean, names, "mean")
        self._nobs = int(nobs) if nobs == int(nobs) else float(nobs)
        self._notes: tuple[Note, ...] = ()
        self._uncertainty: Uncertainty | None = None

    @classmethod
    def from_data(cls, frame: pd.DataFrame) -> Moments:
        """Summarise rows of data.

        Parameters
        ----------
        frame : DataFrame
            Numeric or boolean columns. A row with a missing value is dropped, with a note.

        Returns
        -------
        Moments
        """
        frame = as_frame(frame, "frame")
        complete = frame.dropna().infer_objects()
        if len(complete) < 2:
            raise InputError(f"frame has {counted(len(complete), 'complete row')}, and needs 2.")
        if text := [name for name, kind in complete.dtypes.items() if kind.kind not in "bifu"]:
            raise InputError(
                f"The column {listing(text)} does not hold numbers. Leave it out, or code it "
                "first with pandas.get_dummies."
            )
        values = complete.to_numpy(dtype=float)
        if (infinite := np.isinf(values).any(axis=0)).any():
            raise InputError(f"The column {listing(frame.columns[infinite])} has infinite values.")
        # Subtracting a row first makes a constant column exactly zero.
        cov = np.atleast_2d(np.cov(values - values[0], rowvar=False))
        moments = cls(
            cov=pd.DataFrame(cov, index=frame.columns, columns=frame.columns),
            nobs=len(values),
            mean=values.mean(axis=0),
        )
        if dropped := len(frame) - len(values):
            statement = f"{counted(dropped, 'row')} with a missing value dropped."
            moments._notes = (Note(statement, code="rows-dropped", in_methods=True),)
        return moments

    @property
    def nobs(self) -> float:
        """The sample's size."""
        return self._nobs

    @property
    def corr(self) -> pd.DataFrame:
        """The correlation matrix."""
        return pd.DataFrame(self._corr, index=self._names, columns=self._names, copy=True)

    @property
    def cov(self) -> pd.DataFrame | None:
        """The covariance matrix, or None without standard deviations."""
        return None if self._sd is None else self.corr.mul(outer(self._sd))

    @property
    def mean(self) -> pd.Series[float] | None:
        """The means, if they were given."""
        return None if self._mean is None else pd.Series(self._mean, self._names, copy=True)

    @property
    def sd(self) -> pd.Series[float] | None:
        """The standard deviations, if they were given."""
        return None if self._sd is None else pd.Series(self._sd, self._names, copy=True)

    @property
    def notes(self) -> list[Note]:
        """What was dropped or assumed in making these moments."""
        return list(self._notes)

    def __repr__(self) -> str:
        return f"<Moments of {listing(self._names, 12)}; nobs={self._nobs}>"


def _by_variable(values: Any, names: list[str], what: str) -> Array | None:
    if values is None:
        return None
    if isinstance(values, pd.Series | Mapping):
        by_name = {str(name).strip(): value for name, value in values.items()}
        if absent := [name for name in names if name not in by_name]:
            raise InputError(f"{what} has no value for {listing(absent)}.")
        values = [by_name[name] for name in names]
    try:
        array = np.array(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold one number for each of {listing(names)}.") from None
    refuse(
        f"Variable {names[j]!r}: its {what} is missing or infinite."
        for j in np.flatnonzero(~np.isfinite(array))
    )
    return array
