"""The reference: its complete rows, their weights, and their outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.freeze import depends_on_data
from sm_synth.design.from_labels import outcome_design
from sm_synth.design.from_rows import no_rows, variables_of
from sm_synth.design.parsing import own_functions
from sm_synth.design.rows import Rows
from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.links import Link
from sm_synth.evidence.moments import Moments
from sm_synth.models.gnls.inputs.drawn_rows import matching_weights
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Mask, with_values
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find, suggestion

_MANY_DROPPED = 0.1
_DRAWN = Note(
    "The reference is rows drawn to match its Moments, as normal or binary variables. That is "
    "exact for a linear model in linear terms. Otherwise the shapes are a guess, and the intervals "
    "do not allow for skewed variables.",
    code="rows-drawn",
    in_methods=True,
)
#: What each argument with a value for every row must be.
_RULES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "weights": ("finite and not negative", lambda v: (v >= 0) & (v < np.inf)),
    "exposure": ("finite and above 0", lambda v: (v > 0) & (v < np.inf)),
    "offset": ("finite", np.isfinite),
    "status": ("0 or 1", lambda v: (v == 0) | (v == 1)),
}


def row_values(name: str, given: Any, frame: pd.DataFrame, what: str) -> Array:
    """Return an argument such as ``exposure``: a column's name, a number, or one for each row."""
    called = name
    if isinstance(given, str):
        if (column := find(given, list(frame.columns))) is None:
            raise InputError(
                f"{name}={given!r} is not a column of {what}, which has "
                f"{listing(frame.columns, 20)}.{suggestion(given, frame.columns)}"
            )
        called, given = f"{name} {given!r}", frame[column]
    elif isinstance(given, pd.Series) and given.index.is_unique:
        given = given.reindex(frame.index) if frame.index.isin(given.index).all() else given
    try:
        if isinstance(given, pd.Series):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"In {what}, the {called} must be numbers, {_RULES[name][0]}.") from None
    if values.shape not in ((), (len(frame),)):
        raise InputError(
            f"{name} has {counted(values.size, 'value')}, and {what} {counted(len(frame), 'row')}."
        )
    values = np.broadcast_to(values, len(frame))
    rule, holds = _RULES[name]
    if (wrong := ~holds(values) & ~np.isnan(values)).any():
        raise InputError(
            f"In {what}, the {called} must be {rule}, but is {values[wrong][0]:g} in row "
            f"{frame.index[wrong.argmax()]}."
        )
    return values


def offset_of(given: Mapping[str, Any], frame: pd.DataFrame, what: str) -> Array | None:
    """Add ``offset`` to the logarithm of ``exposure``; None if `given` has neither."""
    parts = [
        scale(row_values(name, given[name], frame, what))
        for name, scale in (("exposure", np.log), ("offset", np.asarray))
        if given.get(name) is not None
    ]
    return np.sum(parts, axis=0) if parts else None


def check_outcome(outcome: Array, link: str, name: str | None, what: str) -> None:
    """Refuse values that an outcome under `link` cannot take."""
    wrong, rule = kind_of(link).invalid_outcomes(link, outcome)
    wrong = wrong | ~np.isfinite(outcome)
    if wrong.any():
        raise InputError(
            f"In {what}, the outcome {name!r} must be {rule}, but takes the value "
            f"{outcome[wrong][0]:g}."
        )


@dataclass(frozen=True)
class Reference:
    """The ``n`` complete rows. Each array is (n,), or None if there is no such thing.

    Attributes
    ----------
    rows : Rows
    people : int
        The size of the sample, which is not ``n`` if the rows were drawn.
    weights : ndarray
        They average 1.
    per_person : ndarray
        For drawn rows, how many stand for one person.
    copies : int
        So many rows in turn are one person, with different values from a donor.
    outcome, status, offset : ndarray
    kept : ndarray of bool
        Which rows of the frame these people are.
    unknown : dict
        For a variable that only describes populations, the rows in which its value is a filler.
    weightless : int or None
        How many rows of the frame have a weight of 0; None if there are no weights.
    notes : list of Note
    """

    rows: Rows
    people: int
    weights: Array | None
    per_person: Array | None
    copies: int
    outcome: Array | None
    status: Array | None
    offset: Array | None
    unknown: dict[str, Mask]
    kept: Mask
    weightless: int | None
    notes: list[Note]

    @property
    def events(self) -> float:
        """The share of rows with an event under a Cox model, or NaN."""
        known = self.status is not None and self.status.any()
        return float(np.average(self.status, weights=self.weights)) if known else np.nan  # type: ignore[arg-type]

    @property
    def mean_outcome(self) -> float:
        """The mean outcome, which under a Cox model is `events`; NaN if there is none."""
        if self.outcome is None or self.status is not None:
            return self.events
        return float(np.average(self.outcome, weights=self.weights))


def complete_rows(
    moments: Moments | None,
    frame: pd.DataFrame,
    formula: Formula,
    variables: Sequence[str],
    described: Sequence[str],
    link: str,
    by_row: Mapping[str, Any],
) -> Reference:
    """Keep the rows that have all of `variables`, the outcome, and the arguments in `by_row`.

    A row that lacks one of `described` is kept, for the studies that do not need it. `moments`
    are what the rows were drawn from, if they were.
    """
    header = list(frame.columns)
    if len(formula.outcome_only.terms) > 1:
        raise InputError(f"GNLS has one outcome, not {formula.outcome!r}.")
    outcomes = variables_of(formula.outcome_only, header)
    observed = bool(outcomes) and all(_has(frame, name) for name in outcomes)
    # Moments determine the score of an outcome only if it is linear, or can be drawn as 0 and 1.
    observed &= moments is None or link in (Link.IDENTITY, Link.LOGIT)
    values = _by_row(by_row, frame, moments is not None, observed)
    usable: Any = ~np.isnan([np.zeros(len(frame)), *values.values()]).any(axis=0)
    weightless = None
    if "weights" in values:
        usable &= values["weights"] > 0
        weightless = int((values["weights"] == 0).sum())
    variables = [*variables, *outcomes] if observed else [*variables]
    frame, unknown = with_fillers(frame, [name for name in described if not find(name, variables)])
    variables += described
    rows = Rows(
        frame if usable.all() else frame[usable], variables, own_functions(formula), "reference"
    )
    if not len(rows):
        raise no_rows(rows)
    kept = with_values(usable, usable, rows.complete)
    values = {name: column[kept] for name, column in values.items()}
    unknown = {name: gaps[kept] for name, gaps in unknown.items()}
    notes = list(_on_gaps(unknown))
    outcome = _outcome(formula, rows, link) if observed else None
    if outcome is None:
        what = f"no outcome {formula.outcome!r}" if outcomes else "no outcome in the formula"
        statement = f"The reference has {what}, so it supplies the covariates alone."
        notes.append(Note(statement, code="covariates-only"))
    elif kind_of(link).censored:
        values["status"] = _status(values.get("status"), by_row.get("status"), len(rows), notes)
    weights = values.get("weights")
    weights = weights / weights.mean() if weights is not None and np.ptp(weights) else None
    people = len(rows)
    per_person = None
    if moments is not None:
        weights = matching_weights(
            moments, frame, {find(name, header) or name for name in variables}
        )
        people = round(moments.nobs)
        per_person = len(rows) / (moments.nobs * weights)
        notes.append(_DRAWN)
    return Reference(
        rows=rows,
        people=people,
        weights=weights,
        per_person=per_person,
        copies=1,
        outcome=outcome,
        status=values.get("status"),
        offset=values.get("offset"),
        unknown=unknown,
        kept=kept,
        weightless=weightless,
        notes=notes,
    )


def _by_row(
    given: Mapping[str, Any], frame: pd.DataFrame, drawn: bool, observed: bool
) -> dict[str, Array]:
    """Return those of the ``offset``, the ``weights`` and the ``status`` that the rows have."""
    varying = [n for n, v in given.items() if n != "status" and (np.ndim(v) or isinstance(v, str))]
    if drawn and varying:
        raise InputError(f"{listing(varying)} needs individual rows in reference, and not Moments.")
    values = {}
    if (offset := offset_of(given, frame, "reference")) is not None:
        values["offset"] = offset
    if "weights" in given:
        values["weights"] = row_values("weights", given["weights"], frame, "reference")
    status = None if drawn else given.get("status")
    if status is not None and (observed or not isinstance(status, str) or _has(frame, status)):
        values["status"] = row_values("status", status, frame, "reference")
    return values


def dropped_rows(reference: Reference, imputed: bool) -> Note | None:
    """Say how many rows were dropped, and warn if they are many."""
    kept = reference.kept
    if kept.all():
        return None
    why = "a missing value" if reference.weightless is None else "a missing value or a weight of 0"
    statement = f"{counted(int((~kept).sum()), 'reference row')} with {why} dropped."
    share = 1 - kept.sum() / (len(kept) - (reference.weightless or 0))
    if share <= _MANY_DROPPED:
        return Note(statement, code="rows-dropped", in_methods=True)
    advice = "missing='impute' keeps the rows that lack only covariates."
    if imputed:
        advice = "They lack the outcome, a weight, an offset or a status, and none is imputed."
    statement += f" That is {share:.0%} of them, which loses precision and can bias the fit."
    return warn(Caution(statement, code="rows-dropped", advice=advice, in_methods=True))


def _on_gaps(unknown: Mapping[str, Mask]) -> Iterator[Note]:
    for name, gaps in unknown.items():
        if gaps.any():
            yield Note(
                f"{name!r} is missing in {counted(gaps.sum(), 'reference row')}. They count for "
                "every study but those whose criteria or characteristics use it.",
                code="criterion-missing",
                term=name,
            )


def with_fillers(frame: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Mask]]:
    """Fill some columns' gaps with their own values in turn, so that terms can be computed."""
    unknown = {}
    header = list(frame.columns)
    for column in dict.fromkeys(filter(None, (find(name, header) for name in names))):
        if header.count(column) == 1 and 0 < (gaps := frame[column].isna().to_numpy()).mean() < 1:
            rows = np.arange(len(frame))
            rows[gaps] = np.resize(rows[~gaps], gaps.sum())
            frame = frame.assign(**{column: frame[column].array.take(rows)})
            unknown[column] = gaps
    return frame, unknown


def _has(frame: pd.DataFrame, name: str) -> bool:
    column = find(name, list(frame.columns))
    return column is not None and bool(np.any(frame[column].notna()))


def _outcome(formula: Formula, rows: Rows, link: str) -> Array:
    if depends_on_data(formula.outcome_only.factors[0].code):
        raise InputError(f"The outcome {formula.outcome!r} has another scale in every study.")
    outcome = outcome_design(formula).on(rows)[:, 0]
    check_outcome(outcome, link, formula.outcome, "reference")
    if np.ptp(outcome) == 0 and not kind_of(link).censored:
        raise InputError(
            f"In reference, the outcome {formula.outcome!r} is {outcome[0]:g} in every row. Drop "
            "the column to use the covariates alone."
        )
    return outcome


def _status(values: Array | None, given: object, size: int, notes: list[Note]) -> Array:
    if values is None:
        statement = "With no status, every time in reference is taken to be that of an event."
        notes.append(warn(Caution(statement, code="no-status", in_methods=True)))
        return np.ones(size)
    if not values.any():
        called = f"status {given!r}" if isinstance(given, str) else "status"
        raise InputError(
            f"The reference has no events: its {called} is 0 in every row. Drop the times to use "
            "the covariates alone."
        )
    return values
