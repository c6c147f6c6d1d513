"""The reference: its complete rows, their weights, and their outcome."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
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
from sm_synth.evidence.moments import Moments
from sm_synth.models.gnls.inputs.drawn_rows import draw_rows, matching_weights
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array, Mask, with_values
from sm_synth.readers.rows import read_rows
from sm_synth.terms.formula import Formula
from sm_synth.terms.spelling import find, suggestion

_MANY_DROPPED = 0.1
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
    values, (rule, holds) = np.broadcast_to(values, len(frame)), _RULES[name]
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


def reference_frame(reference: object) -> pd.DataFrame:
    """Return the reference as rows, which are drawn if it is `Moments`."""
    if isinstance(reference, Moments):
        return draw_rows(reference)
    return read_rows(reference, "reference")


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
    outcome, status, offset : ndarray
    kept : ndarray of bool
        Which rows of the frame these are.
    unknown : dict
        For a variable that only describes populations, the rows in which its value is a filler.
    notes : list of str
    """

    rows: Rows
    people: int
    weights: Array | None
    per_person: Array | None
    outcome: Array | None
    status: Array | None
    offset: Array | None
    unknown: dict[str, Mask]
    kept: Mask
    notes: list[str]

    @property
    def events(self) -> float:
        """The share of rows with an event under a Cox model, or NaN."""
        known = self.status is not None and self.status.any()
        return float(np.average(self.status, weights=self.weights)) if known else np.nan  # type: ignore[arg-type]


def complete_rows(
    source: object,
    frame: pd.DataFrame,
    formula: Formula,
    variables: Sequence[str],
    described: Sequence[str],
    link: str,
    by_row: Mapping[str, Any],
) -> Reference:
    """Keep the rows that have all of `variables`, the outcome, and the arguments in `by_row`.

    A row that lacks one of `described` is kept, for the studies that do not need it.
    """
    header, drawn = list(frame.columns), isinstance(source, Moments)
    if len(formula.outcome_only.terms) > 1:
        raise InputError(f"GNLS has one outcome, not {formula.outcome!r}.")
    if drawn and (
        given := [n for n, v in by_row.items() if n != "status" and np.ndim(v) + isinstance(v, str)]
    ):
        raise InputError(f"{listing(given)} needs individual rows in reference, and not Moments.")
    needed = variables_of(formula.outcome_only, header)
    observed = bool(needed) and all(_has(frame, name) for name in needed)
    # Moments determine the score of an outcome only if it is linear, or can be drawn as 0 and 1.
    observed &= not drawn or link in ("identity", "logit")
    values = {"offset": offset_of(by_row, frame, "reference")}
    if "weights" in by_row:
        values["weights"] = row_values("weights", by_row["weights"], frame, "reference")
    status = by_row.get("status")
    if (
        status is not None
        and not drawn
        and (observed or not isinstance(status, str) or _has(frame, status))
    ):
        values["status"] = row_values("status", status, frame, "reference")

    usable: Any = ~np.isnan(
        [own for own in (np.zeros(len(frame)), *values.values()) if own is not None]
    ).any(axis=0)
    if (weights := values.get("weights")) is not None:
        usable &= weights > 0
    variables = [*variables, *needed * observed]
    frame, unknown = with_fillers(frame, [name for name in described if not find(name, variables)])
    variables += described
    rows = Rows(
        frame if usable.all() else frame[usable], variables, own_functions(formula), "reference"
    )
    if not len(rows):
        raise no_rows(rows)
    kept = {name: own[usable][rows.complete] for name, own in values.items() if own is not None}
    notes = []
    if dropped := len(frame) - len(rows):
        why = "a missing value" if weights is None else "a missing value or a weight of 0"
        notes.append(f"{counted(dropped, 'reference row')} with {why} dropped.")
        weightless = 0 if weights is None else int((weights == 0).sum())
        if (share := 1 - len(rows) / (len(frame) - weightless)) > _MANY_DROPPED:
            notes[-1] += (
                f" That is {share:.0%} of them, which loses precision and can bias the fit. "
                "missing='impute' keeps the rows that lack only covariates."
            )
            notes[-1] = warn(notes[-1])
    unknown = {name: mask[usable][rows.complete] for name, mask in unknown.items()}
    notes += [
        f"{name!r} is missing in {counted(mask.sum(), 'reference row')}. They count for every "
        "study but those whose criteria or characteristics use it."
        for name, mask in unknown.items()
        if mask.any()
    ]
    if not observed:
        what = f"no outcome {formula.outcome!r}" if needed else "no outcome in the formula"
        notes.append(f"The reference has {what}, so it supplies the covariates alone.")
    outcome = _outcome(formula, rows, link) if observed else None
    if kind_of(link).censored and outcome is not None:
        kept["status"] = _status(kept.get("status"), status, len(rows), notes)

    weights, people, per_person = kept.get("weights"), len(rows), None
    weights = weights / weights.mean() if weights is not None and np.ptp(weights) else None
    if isinstance(source, Moments):
        weights = matching_weights(
            source, frame, {find(name, header) or name for name in variables}
        )
        people, per_person = round(source.nobs), len(rows) / (source.nobs * weights)
        notes.append(
            "The reference is rows drawn to match its Moments, as normal or binary variables. That "
            "is exact for a linear model in linear terms. Otherwise the shapes are a guess, and "
            "the intervals do not allow for skewed variables."
        )
    return Reference(
        rows,
        people,
        weights,
        per_person,
        outcome,
        kept.get("status"),
        kept.get("offset"),
        unknown,
        with_values(usable, usable, rows.complete),
        notes,
    )


def with_fillers(frame: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, Mask]]:
    """Fill some columns' gaps with their own values in turn, so that terms can be computed."""
    unknown, header = {}, list(frame.columns)
    for column in dict.fromkeys(filter(None, (find(name, header) for name in names))):
        if header.count(column) == 1 and 0 < (gaps := frame[column].isna().to_numpy()).mean() < 1:
            rows = np.arange(len(frame))
            rows[gaps] = np.resize(rows[~gaps], gaps.sum())
            frame, unknown[column] = frame.assign(**{column: frame[column].array.take(rows)}), gaps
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


def _status(values: Array | None, given: object, size: int, notes: list[str]) -> Array:
    if values is None:
        notes.append(
            warn("With no status, every time in reference is taken to be that of an event.")
        )
        return np.ones(size)
    if not values.any():
        called = f"status {given!r}" if isinstance(given, str) else "status"
        raise InputError(
            f"The reference has no events: its {called} is 0 in every row. Drop the times to use "
            "the covariates alone."
        )
    return values
