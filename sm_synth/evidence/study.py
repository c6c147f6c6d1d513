"""One reported regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_synth.design.parsing import formula_from_study
from sm_synth.errors import InputError, listing, place, refuse, warn
from sm_synth.evidence import columns as headers
from sm_synth.evidence.builder import Figures, build
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.fitted_model import describe
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array
from sm_synth.terms.context import Vocabulary
from sm_synth.terms.formula import Factor
from sm_synth.terms.labels import factor_key, parse_label, with_level
from sm_synth.terms.levels import level_name
from sm_synth.terms.matching import find_key
from sm_synth.terms.spelling import find
from sm_synth.text import cells
from sm_synth.text.cells import Objects, objects

_NO_LABELS = "must be a Series or a dict, labelled by term"


class Study:
    """One reported regression. Everything is matched by label, and nothing can be changed.

    Parameters
    ----------
    name : str
    params : Series or dict
        The coefficients by term, with labels as in a table. Ratios must be logged first.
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
    level : dict, optional
        The category of a term whose label names none, such as ``{"sex": "male"}``.
    range : dict, optional
        The same for a continuous term, such as ``{"bmi": ">=30"}``. Several ranges of one term
        are labelled as levels: ``bmi[T.25-30]``.
    robust_se : Series or dict, optional
        Robust standard errors, in place of `bse`.
    model : str, optional
        Which of the study's regressions this is.
    adjusted_for : str, optional
        The adjusters as a footnote lists them, in place of `formula`.
    eligibility : str, optional
        Who could enter the study, such as ``"age >= 45 and male == 1"``.
    design : str, optional
        ``cohort`` or ``case-control``.
    link : str, optional
        ``identity``, ``logit``, ``probit``, ``cloglog``, ``log`` or ``cox``. Another family is
        written with its link, as in ``gamma-log``.
    offset : {"exposure", "offset"}, optional
        Whether the regression had one.
    coding : dict, optional
        The code of a factor whose name does not say it all, such as
        ``{"center(age)": "I(age - 51.2)"}``.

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
        level: Mapping[str, Any] | None = None,
        range: Mapping[str, str] | None = None,
        robust_se: pd.Series[float] | Mapping[str, float] | ArrayLike | None = None,
        model: str | None = None,
        adjusted_for: str | None = None,
        eligibility: str | None = None,
        design: str | None = None,
        link: str | None = None,
        offset: str | None = None,
        coding: Mapping[str, str] | None = None,
    ) -> None:
        if name is None or not str(name).strip():
            raise InputError("A study needs a name.")
        name = cells.tidy(str(name))
        where = place(name, None, None)
        if not isinstance(params, pd.Series | Mapping) or not len(params):
            raise InputError(f"{where}: params {_NO_LABELS}, with at least one coefficient.")
        if not all(isinstance(label, str) and label.strip() for label in params.keys()):  # noqa: SIM118
            raise InputError(f"{where}: params {_NO_LABELS}; its labels are not names.")
        labels, m = [cells.tidy(str(label)) for label in params.keys()], len(params)  # noqa: SIM118
        coef = _floats([value for _, value in params.items()], f"{where}: params", (m,))
        totals = _floats([nobs, events, mse], f"{where}: nobs, events and mse", (3,))
        if bse is not None and robust_se is not None:
            raise InputError(f"{where}: give bse or robust_se, not both.")
        matrix = _covariance(name, labels, robust_se if bse is None else bse, cov)
        robust = np.full(m, robust_se is not None)
        variance = matrix.diagonal()

        text = _text_columns(
            where, m, coding, formula=formula, link_function=link, offset_type=offset
        )
        text["reference_level"] = _levels_by_row(labels, reference_levels or {}, where)
        for categories in (level, range):
            if categories is not None:
                labels = _with_levels(labels, categories, where)
        draft = Draft(objects([name] * m), objects(labels), objects([None] * m))
        extras = _extras(
            moderators,
            {
                "model": model,
                "adjusted_for": adjusted_for,
                "eligibility": eligibility,
                "design": design,
            },
            m,
            where,
        )
        draft.arrange(text, extras, neutral=(np.nan_to_num(coef) == 0) & ~(variance > 0))
        for row in np.flatnonzero(np.isnan(coef) & ~draft.reference):
            draft.fault(row, "the estimate nan is not finite.")
        given = {
            role: np.full(m, total)
            for role, total in zip(("n", "events", "mse"), totals, strict=True)
            if not np.isnan(total)
        }
        nothing = objects([None] * m), objects([""] * m)
        self._table = build(
            draft, Figures(coef, variance, matrix, np.arange(m), given, *nothing, robust)
        )
        if len(self._table) > 1:
            draft.fault(
                0, f"each variable of the model {model!r} is a regression. Give a Study for each."
            )
        refuse(draft.faults)

    @classmethod
    def _of(cls, table: Table) -> Study:
        study = object.__new__(cls)
        study._table = table
        return study

    @classmethod
    def from_results(
        cls,
        results: Any,
        name: str,
        *,
        moderators: Mapping[str, Any] | None = None,
        event: object = None,
    ) -> Study:
        """Take a statsmodels fit: its coefficients, covariance, formula, coding, link and sizes.

        Parameters
        ----------
        results : statsmodels results
            A fitted regression with one outcome, such as ``smf.ols(...).fit()``.
        name : str
        moderators : dict, optional
            Features of the study.
        event : str or bool, optional
            The level of a binomial outcome that is the event. statsmodels models the first
            level of a true-or-false or text outcome; the study has the signs for the event.

        Returns
        -------
        Study

        Raises
        ------
        InputError
            For a fit that is not one regression with known precision: a time series, a
            zero-inflated, hurdle or multinomial model, or a penalised fit.
        """
        return cls(name, moderators=moderators, **describe(results, place(name, None, None), event))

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
        return {
            variable: level
            for label, level in zip(self._labels, self._table.reference_level, strict=True)
            if level is not None and (variable := _compared(label))
        }

    @property
    def link(self) -> str | None:
        """The link of the regression, if it is known."""
        return self._table.link[0]

    @property
    def offset(self) -> str | None:
        """``exposure`` or ``offset`` if the regression had one."""
        return self._table.offset[0]

    @property
    def coding(self) -> dict[str, str]:
        """The code of each factor that has a centre, knots or levels of the study's own."""
        return dict(self._table.coding[0] or ())

    def __eq__(self, other: object) -> bool:
        """Compare the evidence, to nine digits.

        A kind of ratio, a link or a reference level that only one states is no difference.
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
        table, keys = self._table, [parse_label(label).key for label in self._labels]
        rows = sorted(range(len(keys)), key=keys.__getitem__)
        cov, model = (
            table.cov[np.ix_(rows, rows)],
            self.formula and formula_from_study(self.formula),
        )
        # A file holds a date as text.
        moderators = {
            name: value if isinstance(value, Real) else str(value).removesuffix(" 00:00:00")
            for name, value in self.moderators.items()
        }
        return (
            (self.name, model, moderators, sorted(keys), self.offset, self.coding),
            [self.link, *table.measure[rows], *table.reference_level[rows]],
            np.concatenate([table.coef[rows], cov.ravel(), table.nobs, table.events, table.mse]),
        )

    def __repr__(self) -> str:
        return f"<Study {self.name!r}: {', '.join(self._labels)}>"


def _known(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value == int(value) else float(value)


def _floats(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    try:
        given = np.array(values, dtype=object)
        floats = np.where(pd.isna(given), np.nan, given).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers.") from None
    if floats.shape != shape:
        raise InputError(f"{what} must have the shape {shape}, not {floats.shape}.")
    return floats


def _order(found: Any, labels: Sequence[str], what: str) -> list[int]:
    """Return where each of `labels` stands among the labels `found`."""
    keys = [parse_label(cells.tidy(str(label))).key for label in found]
    own = [find_key(parse_label(label).key, keys) for label in labels]
    if absent := [label for label, key in zip(labels, own, strict=True) if keys.count(key) != 1]:  # type: ignore[arg-type]
        raise InputError(
            f"{what} must have the label {listing(absent)} once, but has {listing(found, 12)}."
        )
    return [keys.index(key) for key in own if key is not None]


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
        if not parse_label(labels[j]).omitted
    )
    se[se <= 0] = np.nan
    variance = matrix.diagonal().copy()
    for j in np.flatnonzero(np.abs(variance / se**2 - 1) > 0.1):
        warn(
            f"{place(name, labels[j], None)}: cov gives a variance of {variance[j]:.4g}, which is "
            f"used, but bse gives {se[j] ** 2:.4g}."
        )
    np.fill_diagonal(matrix, np.where(np.isnan(variance), se**2, variance))
    return matrix


def _compared(label: str) -> str | None:
    """Return the variable that a row's reference level is of, if there is just one."""
    parts = parse_label(label).parts
    found = [part for part in parts if part.kind == "contrast"]
    found = found or [part for part in parts if part.kind == "plain" and len(parts) == 1]
    return found[0].factor if len(found) == 1 else None


def _levels_by_row(labels: list[str], levels: Mapping[str, Any], where: str) -> Objects:
    if not isinstance(levels, Mapping):
        raise InputError(f"{where}: reference_levels must be a dict, such as {{'smoke': 'never'}}.")
    if not levels:
        return objects([None] * len(labels))
    given = {factor_key(str(name)): level_name(level) for name, level in levels.items()}
    parsed = [parse_label(label) for label in labels]
    names = Vocabulary(
        (Factor.of(f"C({name})") if name.isidentifier() else Factor.of(name) for name in given),
        parsed,
    )
    read = [names.read(label, None)[0] for label in parsed]
    known = {part.factor for label in read for part in label.parts}
    if unknown := [name for name in given if find(name, known) is None]:
        raise InputError(
            f"{where}: reference_levels names {listing(sorted(unknown))}, but no term such as "
            f"'{min(unknown)}[T.level]' is reported."
        )
    return objects([given.get(find(_compared(label.text) or "", given) or "") for label in read])


def _with_levels(labels: list[str], levels: Mapping[str, Any], where: str) -> list[str]:
    if not isinstance(levels, Mapping):
        raise InputError(f"{where}: level must be a dict, such as {{'sex': 'male'}}.")
    found = list(labels)
    for j, level in zip(
        _order(labels, list(map(str, levels)), f"{where}: params"), levels.values(), strict=True
    ):
        found[j] = with_level(labels[j], level_name(level))
    return found


def _text_columns(where: str, m: int, coding: object, **given: object) -> dict[str, Objects]:
    if not isinstance(coding, Mapping | None):
        raise InputError(f"{where}: coding must be a dict, such as {{'center(x)': 'I(x - 5)'}}.")
    given |= {f"coding[{name}]": code for name, code in (coding or {}).items()}
    columns = {}
    for name, text in given.items():
        if not isinstance(text, str | None):
            raise InputError(f"{where}: {name} must be text, not {text!r}.")
        if text and text.strip():
            columns[name] = objects([cells.tidy(text)] * m)
    return columns


def _extras(
    moderators: Mapping[str, Any] | None, columns: Mapping[str, Any], m: int, where: str
) -> dict[str, Any]:
    """Return the moderators, and the given `columns` that also serve as such, for every row."""
    if not isinstance(moderators, Mapping | pd.Series | None):
        raise InputError(f"{where}: moderators must be a dict, such as {{'year': 2019}}.")
    given = {} if moderators is None else {cells.tidy(str(k)): v for k, v in moderators.items()}
    extras = {}
    for name, value in (given | {k: v for k, v in columns.items() if v is not None}).items():
        if name in headers.COEFFICIENT_TABLE or headers.bracketed("cov", name):
            raise InputError(
                f"{where}: a moderator cannot be called {name!r}, which is a column of the "
                "coefficient table. Rename it."
            )
        if not pd.api.types.is_scalar(value):
            raise InputError(f"{where}: the moderator {name!r} must be a single value.")
        value = cells.tidy(value) or None if isinstance(value, str) else value
        extras[name] = pd.Series([value] * m).array
    return extras
