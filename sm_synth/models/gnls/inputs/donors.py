"""Other people's rows, from which the reference takes the variables that it lacks."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.design.rows import CODED_ONE, Rows
from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence.slips import times
from sm_synth.models.gnls.inputs.reference import Reference, row_values
from sm_synth.models.gnls.variances import tuning
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.completion import Donors, Imputer, completed, even_points, imputers
from sm_synth.numerics.linalg import Array, with_values
from sm_synth.numerics.plausibility import Bulk, other_unit
from sm_synth.readers.rows import read_rows
from sm_synth.terms.levels import level_meant, level_name, level_order
from sm_synth.terms.spelling import find, suggestion

_FEWEST_DONORS = 30
_MOST_LEVELS = 30
# The donors do not cover the reference if this share of it lies beyond these percentiles of theirs.
_UNCOVERED, _ENDS = 0.15, (0.5, 99.5)
#: Why every other fit refuses a donor, and the adaptive fit's note on that.
ONLY_ADAPTIVE = (
    "This method cannot use donor=.",
    Note("With a donor there is no fixed fit, and so no QE.", code="no-fixed-fit"),
)


class DonorRows(NamedTuple):
    """The donors whose weight is above 0, and their survey weights, (m,), if they have any."""

    frame: pd.DataFrame
    weights: Array | None

    @classmethod
    def read(cls, donor: object, weights: object) -> DonorRows:
        """Read them. They have `weights` if that names one of their columns."""
        frame = read_rows(donor, "donor")
        if not isinstance(weights, str) or find(weights, list(frame.columns)) is None:
            return cls(frame, None)
        values = row_values("weights", weights, frame, "donor")
        return cls(frame[values > 0], values[values > 0])

    def offered(self, reference: pd.DataFrame, never: Collection[str]) -> list[str]:
        """List their columns in which `reference` has no value, but for those named in `never`."""
        measured = [name for name, any_value in reference.notna().any().items() if any_value]
        return [
            name
            for name, any_value in self.frame.notna().any().items()
            if isinstance(name, str) and any_value and find(name, [*measured, *never]) is None
        ]

    def beside(self, reference: pd.DataFrame, offered: list[str]) -> pd.DataFrame:
        """Set the `offered` columns beside the reference's, row by row, for reading terms."""
        size = max(len(reference), len(self.frame))
        measured = reference.loc[:, [find(name, offered) is None for name in reference.columns]]
        parts = [measured]
        for name in dict.fromkeys(offered):
            parts.append(self.frame.loc[:, self.frame.columns == name].dropna(how="all"))
        repeated = [part.iloc[np.resize(np.arange(len(part)), size)] for part in parts]
        joined = pd.concat([part.reset_index(drop=True) for part in repeated], axis=1)
        coded = self.frame.attrs.get(CODED_ONE, {}) | reference.attrs.get(CODED_ONE, {})
        joined.attrs = {**reference.attrs, CODED_ONE: coded}
        return joined


@dataclass(frozen=True)
class _Column:
    """A variable among the donors.

    Attributes
    ----------
    name : str
    cells : Series
        Its distinct values.
    numbers : ndarray
        What stands for each of those, in ascending order.
    levels : list of str, or None
        The names of the cells, if they are levels.
    """

    name: str
    cells: pd.Series[Any]
    numbers: Array
    levels: list[str] | None

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, categorical: bool) -> tuple[_Column, Array]:
        """Return the variable, and each donor's number or NaN."""
        rows = Rows(frame, [name], None, "donor")
        values = rows.column(name)
        if len(rows) < _FEWEST_DONORS:
            raise InputError(
                f"In donor, {name!r} has {counted(len(rows), 'value')}, and {_FEWEST_DONORS} or "
                "more are needed. Use more donors, or take the column out."
            )
        cells = values.drop_duplicates()
        if categorical or _is_text(values):
            cells = cells.iloc[_in_order([*map(level_name, cells)])]
            if len(cells) > _MOST_LEVELS:
                raise InputError(
                    f"In donor, {name!r} has {len(cells)} levels, such as {listing(cells, 3)}, and "
                    f"at most {_MOST_LEVELS} can be used. If it is a number, empty the cells that "
                    "hold text."
                )
            column = cls(name, cells, np.arange(len(cells), dtype=float), [*map(level_name, cells)])
        else:
            cells = cells.sort_values()
            column = cls(name, cells, cells.to_numpy(dtype=float), None)
            if not np.isfinite(column.numbers).all():
                raise InputError(f"In donor, {name!r} is infinite in some rows. Empty those cells.")
        gaps = np.full(len(frame), np.nan)
        return column, with_values(gaps, rows.complete, column.encode(values))

    def encode(self, values: pd.Series[Any]) -> Array:
        """Return the numbers of some `values`; NaN for a level that no donor has."""
        if self.levels is None:
            return values.to_numpy(dtype=float)
        position, distinct = pd.factorize(values)
        meant = [level_meant(self.name, level_name(cell), self.levels) for cell in distinct]
        numbers = [np.nan if level is None else self.levels.index(level) for level in meant]
        return np.array(numbers, dtype=float)[position]

    def decode(self, numbers: Array) -> pd.Series[Any]:
        """Return the cells that some of the donors' `numbers` stand for."""
        return self.cells.take(np.searchsorted(self.numbers, numbers)).reset_index(drop=True)


def _is_text(values: pd.Series[Any]) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _in_order(levels: list[str]) -> list[int]:
    return sorted(range(len(levels)), key=lambda j: level_order(levels[j]))


@dataclass(frozen=True)
class Donation:
    """How the `lacking` variables are drawn, given those that are `shared` with the reference."""

    shared: list[_Column]
    lacking: list[_Column]
    steps: list[Imputer]
    notes: list[Note]

    @classmethod
    def of(
        cls,
        donor: DonorRows,
        reference: pd.DataFrame,
        measured: list[str],
        lacking: list[str],
        categorical: Collection[str],
    ) -> Donation:
        """Fit the donors, and warn where they are unlike the reference.

        `measured` are the models' variables that the reference has, and `categorical` names the
        variables whose numbers are levels.
        """
        header = [name for name, any_value in donor.frame.notna().any().items() if any_value]
        doubts: list[Caution] = []
        shared = []
        values = []
        for name in sorted(measured):
            if find(name, header) is None:
                continue
            ours = Rows(reference, [name], None, "reference").column(name)
            levelled = _is_text(ours) or find(name, categorical) is not None
            column, numbers = _Column.of(donor.frame, name, levelled)
            doubts += _unlike(column, numbers[~np.isnan(numbers)], ours)
            shared.append(column)
            values.append(numbers)
        if absent := [name for name in measured if find(name, header) is None]:
            doubts.append(_unshared(absent, lacking, header, refused=not shared))
        drawn = []
        for name in sorted(lacking):
            column, numbers = _Column.of(donor.frame, name, find(name, categorical) is not None)
            drawn.append(column)
            values.append(numbers)

        has_levels = np.array([column.levels is not None for column in (*shared, *drawn)])
        weights = np.ones(len(donor.frame)) if donor.weights is None else donor.weights
        donors = Donors(np.array(values), has_levels, weights)
        steps = imputers(donors, np.arange(len(shared), len(values)))
        doubts += _given_up(steps, [column.name for column in (*shared, *drawn)], len(shared))
        notes = [*map(warn, doubts), _assumption(donor, shared, drawn)]
        return cls(shared, drawn, steps, notes)

    @property
    def names(self) -> list[str]:
        """Those of the lacking variables."""
        return [column.name for column in self.lacking]

    def doubt(self, name: str) -> float:
        """Return the share of a dropped variable's confounding prior that the donors leave."""
        steps = {self.names[step.variable - len(self.shared)]: step for step in self.steps}
        if name not in steps:
            return 1.0
        # A regression on standardised variables has an error of about 1 over the root of its n.
        chance = steps[name].people ** -0.5 / tuning.CONFOUNDING
        return min(float(np.hypot(tuning.DOUBT_OF_DONORS, chance)), 1.0)

    def filling(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give `frame` each lacking variable's values in turn, so that terms can be laid out."""
        frame = frame.loc[:, [find(name, self.names) is None for name in frame.columns]]
        columns = {c.name: c.decode(np.resize(c.numbers, len(frame))).array for c in self.lacking}
        return frame.assign(**columns)

    def complete(self, reference: Reference, variables: Collection[str]) -> Reference:
        """Copy each row, and give the copies the lacking variables. `variables` are the others."""
        rows = reference.rows
        n = len(rows)
        copies = next(count for most, count in tuning.COPIES if n <= most)
        columns = {str(find(name, rows.header)): rows.column(name) for name in variables}
        known = [column.encode(columns[column.name]) for column in self.shared]
        people = np.array([*known, *np.zeros((len(self.lacking), n))])
        # Points go to people by rank, so that the order of the rows changes nothing.
        rank = np.argsort(np.lexsort(people))
        drawn = completed(self.steps, people, even_points(n, copies, len(self.steps))[rank])

        each = np.arange(n).repeat(copies)
        columns = {name: cells.take(each).reset_index(drop=True) for name, cells in columns.items()}
        for column, numbers in zip(self.lacking, drawn[len(self.shared) :], strict=True):
            columns[column.name] = column.decode(numbers.ravel())
        by_row: dict[str, Any] = {
            name: values[each]
            for name in ("weights", "outcome", "status", "offset")
            if (values := getattr(reference, name)) is not None
        }
        return replace(
            reference,
            rows=rows.of_other(pd.DataFrame(columns), [*variables, *self.names]),
            copies=copies,
            unknown={name: gaps[each] for name, gaps in reference.unknown.items()},
            notes=[*reference.notes, *self.notes],
            **by_row,
        )


def _unlike(column: _Column, theirs: Array, cells: pd.Series[Any]) -> Iterator[Caution]:
    """Find another unit or coding among the donors, or people whom they do not cover."""
    name = column.name
    ours = column.encode(cells)
    if column.levels is not None:
        beyond = np.isnan(ours)
        if beyond.all():
            raise InputError(
                f"{name!r} is {listing(map(level_name, cells.unique()), 6)} in reference, and "
                f"{listing(column.levels, 6)} in donor. Code it alike in both."
            )
        unmatched = listing(map(level_name, cells[beyond].unique()), 6)
        where = f"is {unmatched}, as it is in no donor"
    elif factor := other_unit(theirs, Bulk.of(ours[np.isfinite(ours)])):
        yield Caution(
            f"In donor, the values of {name!r} are about {times(factor)} those in reference.",
            code="donor-in-another-unit",
            term=name,
            advice="If their unit is another, convert them: what is drawn is wrong until then.",
        )
        return
    else:
        low, high = np.percentile(theirs, _ENDS, method="nearest")
        beyond = (ours < low) | (ours > high)
        where = f"lies outside {low:.4g} to {high:.4g}, where nearly all the donors are"
    if beyond.mean() > _UNCOVERED or (column.levels is not None and beyond.any()):
        yield Caution(
            f"In {counted(int(beyond.sum()), 'row')} of reference ({beyond.mean():.0%}), {name!r} "
            f"{where}. What is drawn for them is extrapolated.",
            code="donors-do-not-cover",
            term=name,
            advice="Check that the unit and the coding are the same, or find donors like them.",
        )


def _unshared(absent: list[str], lacking: list[str], header: list[Any], refused: bool) -> Caution:
    doubt = Caution(
        f"The donor lacks {listing(absent, None)}, so any confounding of that by "
        f"{listing(lacking, None)} is missed.{suggestion(absent[0], header)}",
        code="donor-lacks-variable",
        advice="Give the donor those columns, under the names that reference has.",
        in_methods=True,
    )
    if refused:
        raise InputError(doubt)
    return doubt


def _given_up(steps: list[Imputer], names: list[str], shared: int) -> Iterator[Caution]:
    """Name the predictors that too few donors have together with a lacking variable."""
    wanted = list(range(shared))
    for step in steps:
        if unused := [names[j] for j in wanted if j not in step.given]:
            yield Caution(
                f"Too few donors have {names[step.variable]!r} together with "
                f"{listing(unused, None)}, so it is drawn as if unrelated to that, given the rest.",
                code="donor-gaps",
                term=names[step.variable],
                in_methods=True,
            )
        wanted.append(step.variable)


def _assumption(donor: DonorRows, shared: list[_Column], lacking: list[_Column]) -> Note:
    weighted = "unweighted" if donor.weights is None else "survey-weighted"
    given = listing([column.name for column in shared], None) or "nothing else"
    return Note(
        f"The reference lacks {listing([column.name for column in lacking], None)}. Several values "
        f"are drawn for each of its rows from {len(donor.frame):,} other people (the donor, "
        f"{weighted}), given {given} and never the outcome. Those variables are assumed to be "
        "related in the reference's population much as they are among the donors.",
        code="donor-used",
        in_methods=True,
    )
