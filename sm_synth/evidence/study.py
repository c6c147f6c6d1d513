"""One reported regression."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sm_synth.design.parsing import formula_from_study
from sm_synth.errors import InputError, place, refuse
from sm_synth.evidence import arguments
from sm_synth.evidence.builder import Figures, build
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.fitted_model import describe
from sm_synth.evidence.measures import SHORT_NAMES, read_measure
from sm_synth.evidence.table import Table
from sm_synth.notes import Note, introduced, warn
from sm_synth.numerics.linalg import Array
from sm_synth.terms.labels import parse_label
from sm_synth.terms.levels import level_name
from sm_synth.terms.spelling import find
from sm_synth.text import cells
from sm_synth.text.cells import objects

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
    ratio_se : Series or dict, optional
        Standard errors of the ratios themselves, as Stata prints them, in place of `bse`.
    measure : str, optional
        A ratio such as ``OR`` or ``HR`` if `params` are its logarithms; ``MD``, ``SMD``, ``beta``.
    dose, person_time : dict or float, optional
        By label, those of each category. `nobs` and `events` may then be such dicts too. The
        reference category has a 0 in `params`, and no standard error.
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
    baseline_survival, horizon, mean_lp : float, optional
        Those of a Cox equation, whose risk by `horizon` is
        ``1 - baseline_survival ** exp(lp - mean_lp)``.

    Examples
    --------
    >>> Study("Lee 2019", {"age": 0.05, "bmi": 0.07}, bse={"age": 0.01, "bmi": 0.02})
    <Study 'Lee 2019': age, bmi>
    """

    __slots__ = ("_notes", "_table")
    _table: Table
    _notes: tuple[Note, ...]

    def __init__(
        self,
        name: str,
        params: pd.Series[float] | Mapping[str, float],
        *,
        bse: pd.Series[float] | Mapping[str, float] | ArrayLike | None = None,
        cov: pd.DataFrame | ArrayLike | None = None,
        formula: str | None = None,
        nobs: float | Mapping[str, float] | None = None,
        mse: float | None = None,
        moderators: Mapping[str, Any] | None = None,
        events: float | Mapping[str, float] | None = None,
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
        measure: str | None = None,
        ratio_se: pd.Series[float] | Mapping[str, float] | ArrayLike | None = None,
        dose: pd.Series[float] | Mapping[str, float] | float | None = None,
        person_time: pd.Series[float] | Mapping[str, float] | float | None = None,
        baseline_survival: float | None = None,
        horizon: float | None = None,
        mean_lp: float | None = None,
    ) -> None:
        if name is None or not str(name).strip():
            raise InputError("A study needs a name.")
        name = cells.tidy(str(name))
        where = place(name, None, None)
        if not isinstance(params, pd.Series | Mapping) or not len(params):
            raise InputError(f"{where}: params {_NO_LABELS}, with at least one coefficient.")
        if not all(isinstance(label, str) and label.strip() for label in params.keys()):  # noqa: SIM118
            raise InputError(f"{where}: params {_NO_LABELS}; its labels are not names.")
        labels = [cells.tidy(str(label)) for label in params.keys()]  # noqa: SIM118
        m = len(labels)
        coef = arguments.floats([value for _, value in params.items()], f"{where}: params", (m,))
        totals = arguments.by_label(where, labels, n=nobs, events=events, mse=mse)
        errors = [given for given in (bse, robust_se, ratio_se) if given is not None]
        if len(errors) > 1:
            raise InputError(f"{where}: give one of bse, robust_se and ratio_se, not both.")
        se = arguments.standard_errors(name, labels, errors[0]) if errors else None
        if se is not None and ratio_se is not None:
            se /= np.exp(np.clip(coef, -700, 700))
        doubts: list[Note] = []
        matrix = arguments.covariance(name, labels, se, cov, doubts)
        stated = read_measure("beta" if measure is None else str(measure))
        if stated is None:
            raise InputError(f"{where}: measure={measure!r} is not one of {SHORT_NAMES} and beta.")
        amounts = arguments.by_label(where, labels, dose=dose, person_time=person_time)
        variance = matrix.diagonal()

        text = arguments.text_columns(
            where, m, coding, formula=formula, link_function=link, offset_type=offset
        )
        text["reference_level"] = arguments.levels_by_row(labels, reference_levels or {}, where)
        text["keep_label"] = objects(["yes"] * m)
        for categories in (level, range):
            if categories is not None:
                labels = arguments.with_levels(labels, categories, where)
        draft = Draft(objects([name] * m), objects(labels), objects([None] * m))
        for text_of_range in (range or {}).values():
            for row, label in enumerate(labels):
                if label.endswith(f"[T.{level_name(text_of_range)}]"):
                    draft.graded[row], draft.ranges[row] = True, level_name(text_of_range)
        if any(isinstance(count, pd.Series | Mapping) for count in (nobs, events)):
            draft.graded[:] = [any(p.categorical for p in parse_label(t).parts) for t in labels]
        extras = arguments.other_columns(
            moderators,
            {
                "model": model,
                "adjusted_for": adjusted_for,
                "eligibility": eligibility,
                "design": design,
                "measure": measure,
                "baseline_survival": baseline_survival,
                "horizon": horizon,
                "mean_lp": mean_lp,
            },
            m,
            where,
        )
        extras |= {role: pd.Series(values).array for role, values in amounts.items()}
        neutral = (np.nan_to_num(coef) == 0) & ~(variance > 0)
        draft.arrange(
            text, extras, neutral=neutral, bare=neutral & (coef == 0) & (variance > 0).any()
        )
        for row in np.flatnonzero(np.isnan(coef) & ~draft.reference).tolist():
            draft.fault(row, "the estimate nan is not finite.")
        figures = Figures(
            coef,
            variance,
            matrix,
            np.arange(m),
            totals,
            measure=objects([stated.measure] * m),
            conversion=objects([None] * m),
            robust=np.full(m, robust_se is not None),
            ratio_se=np.full(m, ratio_se is not None),
        )
        self._table = build(draft, figures)
        if len(self._table) > 1:
            draft.fault(
                0, f"each variable of the model {model!r} is a regression. Give a Study for each."
            )
        refuse(draft.faults)
        notes = introduced(f"{where}: ", draft.notes)
        self._notes = _about(name, [*notes, *map(warn, doubts + draft.doubts)])

    @classmethod
    def _of(cls, table: Table, notes: tuple[Note, ...]) -> Study:
        study = object.__new__(cls)
        study._table, study._notes = table, notes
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

        Notes
        -----
        The study also keeps any exposure or offset, and the fit's centres, knots and contrasts.
        With frequency weights or counts of trials, ``nobs`` and ``events`` count people. With other
        weights, or a robust covariance, there is no ``mse``. Splines and contrasts that formulaic
        builds in another way than patsy are refused.
        """
        keywords, doubts = describe(results, place(name, None, None), event)
        study = cls(name, moderators=moderators, **keywords)
        study._notes = (*_about(study.name, doubts), *study._notes)
        return study

    @property
    def name(self) -> str:
        """The study's name."""
        return str(self._table.name[0])

    @property
    def _labels(self) -> list[str]:
        return [self._table.labels[term] for term in self._table.term]

    @property
    def _given(self) -> tuple[Table, list[str]]:
        """The figures and labels as the program gave them, even as ``age per 10 years``."""
        table = self._table.relabelled(self._table.own_label)
        return table, [table.labels[term] for term in table.term]

    @property
    def params(self) -> pd.Series[float]:
        """The coefficients by term. One that was printed only as ``NS`` is NaN."""
        table, labels = self._given
        return pd.Series(table.coef, index=labels, copy=True)

    @property
    def bse(self) -> pd.Series[float] | None:
        """The standard errors by term, or None if the study gave none."""
        table, labels = self._given
        return None if np.isnan(table.variance).all() else pd.Series(table.variance**0.5, labels)

    @property
    def cov(self) -> pd.DataFrame | None:
        """The covariance matrix, or None if the study gave standard errors at most."""
        table, labels = self._given
        known = ~np.isnan(table.cov)
        if not known.all() and known.sum() == known.trace():
            return None
        return pd.DataFrame(table.cov, index=labels, columns=labels, copy=True)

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
        distinct = {
            name: set(pd.Series(c).dropna().tolist()) for name, c in self._table.extras.items()
        }
        return {name: values.pop() for name, values in distinct.items() if len(values) == 1}

    @property
    def reference_levels(self) -> dict[str, str]:
        """The reference level of each categorical variable for which one was given."""
        return {
            variable: level
            for label, level in zip(self._labels, self._table.reference_level, strict=True)
            if level is not None and (variable := arguments.compared(label))
        }

    @property
    def link(self) -> str | None:
        """The link of the regression, if it is known."""
        link = self._table.link[0]
        return None if link is None else link.value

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
        facts, stated, numbers = self._content()
        other_facts, other_stated, other_numbers = other._content()
        return (
            facts == other_facts
            and all(a == b or None in (a, b) for a, b in zip(stated, other_stated, strict=True))
            and np.allclose(numbers, other_numbers, rtol=2e-9, atol=0, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash(self.name)

    def _content(self) -> tuple[Any, list[Any], Array]:
        table = self._table
        keys = [parse_label(label).key for label in self._labels]
        rows = sorted(range(len(keys)), key=keys.__getitem__)
        cov = table.cov[np.ix_(rows, rows)]
        estimates = np.append(table.coef[rows], table.p_above[rows])
        model = self.formula and formula_from_study(self.formula)
        units = [marks[rows].tolist() for marks in (table.per_sd, table.per_level, table.points)]
        # A file holds a date as text.
        moderators = {
            name: value if isinstance(value, Real) else str(value).removesuffix(" 00:00:00")
            for name, value in self.moderators.items()
            if not (find(name, ["measure"]) and read_measure(str(value)))
        }
        return (
            (self.name, model, moderators, sorted(keys), self.offset, self.coding, units),
            [self.link, *table.measure[rows], *table.reference_level[rows]],
            np.concatenate([estimates, cov.ravel(), table.nobs, table.events, table.mse]),
        )

    def __repr__(self) -> str:
        return f"<Study {self.name!r}: {', '.join(self._given[1])}>"


def _about(study: str, notes: Iterable[Note]) -> tuple[Note, ...]:
    """Mark notes as one study's, so that they go wherever it does."""
    about: dict[str, Any] = {"study": study}
    return tuple(type(note)(note.statement, **note.details | about) for note in notes)


def _known(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value == int(value) else float(value)
