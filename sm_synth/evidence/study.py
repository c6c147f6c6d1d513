"""One reported regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_synth.design.statsmodels_fit import link_name_of, reference_levels_of
from sm_synth.errors import InputError, listing, place, refuse, warn
from sm_synth.evidence import columns as headers
from sm_synth.evidence.checks import checked
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array, dependent_columns
from sm_synth.terms.labels import INTERCEPT, Key, factor_key, level_name, parse_label
from sm_synth.text.cells import objects

_NO_LABELS = "must be a Series or a dict, labelled by term"


class Study:
    """One reported regression. Everything is matched by label, and nothing can be changed.

    Parameters
    ----------
    name : str
    params : Series or dict
        The coefficients by term. Ratios must be logged first.
    bse : Series or dict, optional
        Their standard errors. A plain array follows the order of `params`.
    cov : DataFrame, optional
        Their covariance matrix, with NaN for an entry that is not known.
    formula : str, optional
        The study's whole model, with the adjusters that it did not print. The default is
        the reported terms and an intercept.
    nobs, events, mse : float, optional
        The regression's rows, events and residual mean square.
    moderators : dict, optional
        Features of the study, such as ``{"year": 2019}``.
    reference_levels : dict, optional
        The level that each categorical variable is compared with, such as
        ``{"smoke": "never"}``.

    Examples
    --------
    >>> Study("Lee 2019", {"age": 0.05, "bmi": 0.07}, bse={"age": 0.01, "bmi": 0.02})
    <Study 'Lee 2019': age, bmi>
    """

    __slots__ = ("_table",)
    _table: Table

    def __init__(
        self,
        name: str,
        params: pd.Series[float] | Mapping[str, float],
        *,
        bse: pd.Series[float] | Mapping[str, float] | ArrayLike | None = None,
        cov: pd.DataFrame | ArrayLike | None = None,
        formula: str | None = None,
        nobs: float | None = None,
        mse: float | None = None,
        moderators: Mapping[str, Any] | None = None,
        events: float | None = None,
        reference_levels: Mapping[str, Any] | None = None,
    ) -> None:
        if name is None or not str(name).strip():
            raise InputError("A study needs a name.")
        name = str(name).strip()
        where = place(name, None, None)
        if not isinstance(params, pd.Series | Mapping) or not len(params):
            raise InputError(f"{where}: params {_NO_LABELS}, with at least one coefficient.")
        if not all(isinstance(label, str) and label.strip() for label in params.keys()):  # noqa: SIM118
            raise InputError(f"{where}: params {_NO_LABELS}; its labels are not names.")
        if formula is not None and not isinstance(formula, str):
            raise InputError(f"{where}: formula must be text such as 'y ~ x1 + x2'.")
        labels = [
            label.strip() if parse_label(label).key else INTERCEPT
            for label in map(str, params.keys())
        ]
        keys, m = [parse_label(label).key for label in labels], len(labels)
        totals = _floats([nobs, events, mse], f"{where}: nobs, events and mse", (3,))
        table, faults = checked(
            Table(
                name=objects([name]),
                formula=objects([(formula and formula.strip()) or None]),
                nobs=totals[:1],
                events=totals[1:2],
                mse=totals[2:],
                size=np.array([m]),
                labels=tuple(labels),
                term=np.arange(m),
                coef=_floats([value for _, value in params.items()], f"{where}: params", (m,)),
                cov=_covariance(name, labels, bse, cov),
                measure=objects([None] * m),
                conversion=objects([""] * m),
                reference_level=objects(_levels_by_row(keys, reference_levels or {}, where)),
                origin=objects([None] * m),
                extras=_extras(moderators, m, where),
            )
        )
        refuse(faults)
        self._table = table

    @classmethod
    def _of(cls, table: Table) -> Study:
        study = object.__new__(cls)
        study._table = table
        return study

    @classmethod
    def from_results(
        cls, results: Any, name: str, *, moderators: Mapping[str, Any] | None = None
    ) -> Study:
        """Take the coefficients, covariance, formula and sizes of a statsmodels fit.

        Parameters
        ----------
        results : statsmodels results
            A fitted regression with one outcome, such as ``smf.ols(...).fit()``.
        name : str
        moderators : dict, optional
            Features of the study.

        Returns
        -------
        Study
        """
        where = place(name, None, None)
        if not all(hasattr(results, needed) for needed in ("params", "cov_params", "model")):
            raise InputError(f"{where}: results must be a fitted statsmodels model. Call fit().")
        if np.ndim(results.params) != 1:
            raise InputError(f"{where}: a model with several equations is not one regression.")
        model = results.model
        # Variances and dispersions follow the coefficients in params.
        p = len(results.params) if model.exog is None else model.exog.shape[1]
        labels = list(model.exog_names)[:p]
        if model.exog is not None and dependent_columns(model.exog):
            raise InputError(
                f"{where}: its columns {listing(labels)} are collinear or constant, so their "
                "coefficients are not identified. Fit it again without the redundant terms."
            )
        family, link = type(getattr(model, "family", None)).__name__, link_name_of(model)
        binary = link in ("logit", "probit") or family == "Binomial"
        linear = hasattr(results, "mse_resid") or (family, link) == ("Gaussian", "identity")
        formula = getattr(model, "formula", None)
        study = cls(
            name,
            pd.Series(np.asarray(results.params)[:p], index=labels),
            cov=np.asarray(results.cov_params())[:p, :p],
            formula=formula if isinstance(formula, str) else None,
            nobs=getattr(results, "nobs", None),
            mse=results.scale if linear else None,
            events=model.endog.sum() if binary and np.isin(model.endog, (0, 1)).all() else None,
            moderators=moderators,
            reference_levels=reference_levels_of(model, labels),
        )
        # So that a model on another scale refuses it, as it would a table of these ratios.
        ratio = {"logit": "or", "log": "rr", "hazard": "hr"}.get(str(link))
        if family in ("Gaussian", "Gamma", "InverseGaussian", "Tweedie"):
            ratio = None
        return cls._of(replace(study._table, measure=objects([ratio] * p)))

    @property
    def name(self) -> str:
        """The study's name."""
        return str(self._table.name[0])

    @property
    def _labels(self) -> list[str]:
        return [self._table.labels[term] for term in self._table.term]

    @property
    def params(self) -> pd.Series[float]:
        """The coefficients by term."""
        return pd.Series(self._table.coef, index=self._labels, copy=True)

    @property
    def bse(self) -> pd.Series[float] | None:
        """The standard errors by term, or None if the study gave none."""
        variance = self._table.variance
        return None if np.isnan(variance).all() else pd.Series(np.sqrt(variance), self._labels)

    @property
    def cov(self) -> pd.DataFrame | None:
        """The covariance matrix, or None if the study gave standard errors at most."""
        cov = self._table.cov
        known = ~np.isnan(cov)
        if not known.all() and known.sum() == known.trace():
            return None
        return pd.DataFrame(cov, index=self._labels, columns=self._labels, copy=True)

    @property
    def formula(self) -> str | None:
        """The study's whole model, if it was given."""
        return self._table.formula[0]

    @property
    def nobs(self) -> float | None:
        """The regression's number of rows."""
        return _known(self._table.nobs[0])

    @property
    def events(self) -> float | None:
        """The regression's number of events."""
        return _known(self._table.events[0])

    @property
    def mse(self) -> float | None:
        """The regression's residual mean square."""
        return _known(self._table.mse[0])

    @property
    def moderators(self) -> dict[str, Any]:
        """The other columns that have one value in this study."""
        found = {
            name: set(pd.Series(c).dropna().tolist()) for name, c in self._table.extras.items()
        }
        return {name: values.pop() for name, values in found.items() if len(values) == 1}

    @property
    def reference_levels(self) -> dict[str, str]:
        """The reference level of each categorical variable for which one was given."""
        table = self._table
        return {
            part.factor: level
            for term, level in zip(table.term, table.reference_level, strict=True)
            if level is not None and len(compared := _compared(table.keys[term])) == 1
            for part in compared
        }

    def __eq__(self, other: object) -> bool:
        """Compare the evidence, to nine digits.

        A kind of ratio or a reference level that only one of the two states is no difference.
        """
        if not isinstance(other, Study):
            return NotImplemented
        (facts, stated, numbers), theirs = self._content(), other._content()
        return (
            facts == theirs[0]
            and all(a == b or None in (a, b) for a, b in zip(stated, theirs[1], strict=True))
            and np.allclose(numbers, theirs[2], rtol=2e-9, atol=0, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def _content(self) -> tuple[Any, list[Any], Array]:
        table = self._table
        rows = sorted(range(len(table.term)), key=lambda row: table.keys[table.term[row]])
        keys, cov = [table.keys[term] for term in table.term[rows]], table.cov[np.ix_(rows, rows)]
        return (
            (self.name, self.formula, self.moderators, keys),
            [*table.measure[rows], *table.reference_level[rows]],
            np.concatenate([table.coef[rows], cov.ravel(), table.nobs, table.events, table.mse]),
        )

    def __repr__(self) -> str:
        return f"<Study {self.name!r}: {', '.join(self._labels)}>"


def _known(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value == int(value) else float(value)


def _floats(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    try:
        cells = np.array(values, dtype=object)
        floats = np.where(pd.isna(cells), np.nan, cells).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None
    if floats.shape != shape:
        raise InputError(f"{what} must have the shape {shape}, not {floats.shape}.")
    return floats


def _order(found: Any, labels: Sequence[str], what: str) -> list[int]:
    """Return where each of `labels` stands among the labels `found`."""
    keys = [parse_label(str(label)).key for label in found]
    if absent := [label for label in labels if keys.count(parse_label(label).key) != 1]:
        raise InputError(
            f"{what} must have the label {listing(absent)} once, but has {listing(found, 12)}."
        )
    return [keys.index(parse_label(label).key) for label in labels]


def _covariance(name: str, labels: list[str], bse: Any, cov: Any) -> Array:
    where, m = place(name, None, None), len(labels)
    if isinstance(cov, pd.DataFrame):
        rows, columns = (_order(axis, labels, f"{where}: cov") for axis in cov.axes)
        cov = cov.iloc[rows, columns]
    matrix = np.full((m, m), np.nan) if cov is None else _floats(cov, f"{where}: cov", (m, m))
    if bse is None:
        return matrix
    if isinstance(bse, pd.Series | Mapping):
        values = [value for _, value in bse.items()]
        bse = [values[i] for i in _order(list(bse.keys()), labels, f"{where}: bse")]
    se = _floats(bse, f"{where}: bse", (m,))
    refuse(
        f"{place(name, labels[j], None)}: the standard error {se[j]:g} must be above zero."
        for j in np.flatnonzero(se <= 0)
    )
    variance = matrix.diagonal().copy()
    for j in np.flatnonzero(np.abs(variance / se**2 - 1) > 0.1):
        warn(
            f"{place(name, labels[j], None)}: cov gives a variance of {variance[j]:.4g}, which is "
            f"used, but bse gives {se[j] ** 2:.4g}."
        )
    np.fill_diagonal(matrix, np.where(np.isnan(variance), se**2, variance))
    return matrix


def _compared(key: Key) -> list[Any]:
    return [part for part in key if part.kind == "contrast"]


def _levels_by_row(keys: list[Key], levels: Mapping[str, Any], where: str) -> list[str | None]:
    by_key = {factor_key(str(name)): level_name(level) for name, level in levels.items()}
    if unknown := by_key.keys() - {part.factor for key in keys for part in _compared(key)}:
        raise InputError(
            f"{where}: reference_levels names {listing(sorted(unknown))}, but no term such as "
            f"'{min(unknown)}[T.level]' is reported."
        )
    return [
        by_key.get(parts[0].factor) if len(parts) == 1 else None for parts in map(_compared, keys)
    ]


def _extras(moderators: Mapping[str, Any] | None, m: int, where: str) -> dict[str, Any]:
    if not isinstance(moderators, Mapping | pd.Series | None):
        raise InputError(f"{where}: moderators must be a dict, such as {{'year': 2019}}.")
    extras = {}
    for name, value in ({} if moderators is None else moderators).items():
        if headers.role(str(name), headers.COEFFICIENT_TABLE) or headers.covariance_term(str(name)):
            raise InputError(
                f"{where}: a moderator cannot be called {name!r}, which is a column of the "
                "coefficient table. Rename it."
            )
        if not pd.api.types.is_scalar(value):
            raise InputError(f"{where}: the moderator {name!r} must be a single value.")
        extras[str(name)] = pd.Series([value] * m).array
    return extras
