"""The one builder of a `Table`, behind files, DataFrames and ``Study(...)``.

Each of them arranges its rows in a `Draft`, turns its figures into coefficients, and calls `build`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.errors import listing, refuse
from sm_synth.evidence.categories import categories_of
from sm_synth.evidence.checks import checked
from sm_synth.evidence.columns import DOSES
from sm_synth.evidence.cox_baselines import describing_equations
from sm_synth.evidence.draft import Draft
from sm_synth.evidence.headers import bracketed, carried, role
from sm_synth.evidence.links import OFFSETS, Link
from sm_synth.evidence.table import Table, one_value, text_column
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.rounding import rounding_error
from sm_synth.terms.levels import level_name
from sm_synth.terms.spelling import find
from sm_synth.text.cells import Objects, objects

#: The links of the usual families. A column ``link`` that holds other words is a moderator.
_USUAL_LINKS = tuple(link for link in Link if "-" not in link)


class Figures(NamedTuple):
    """Each row's numbers, NaN where there is none.

    Attributes
    ----------
    coef, variance : ndarray, (n,)
        For `Draft.per` units.
    covariances, column : ndarray, (n, c) and (n,)
        The covariance of two rows of one regression is ``covariances[row, column[other]]``.
    totals : mapping
        The columns ``n``, ``events`` and ``mse``, where they are given.
    measure, conversion, robust, ratio_se, logged : ndarray, (n,)
        As in `Table`.
    rounding, points : ndarray, (n,), optional
        As in `Table`, where they are stated.
    unknown : ndarray of bool, (n,), optional
        The rows that say ``NR`` or the like for their estimate.
    """

    coef: Array
    variance: Array
    covariances: Array
    column: Index
    totals: Mapping[str, Array]
    measure: Objects
    conversion: Objects
    robust: Mask
    ratio_se: Mask | None = None
    logged: Mask | None = None
    rounding: Array | None = None
    points: Mask | None = None
    unknown: Mask | None = None


@np.errstate(over="ignore")  # what overflows is infinite, and the checks refuse that
def build(draft: Draft, figures: Figures) -> Table:
    """Return the table of the rows that have an estimate, and add its faults to the draft's."""
    kept = draft.kept(figures.coef)
    if not len(kept):
        refuse(draft.faults or ["No row of the table has an estimate."])
    regressions, first, size = np.unique(
        draft.regression[kept], return_index=True, return_counts=True
    )
    present = np.bincount(draft.term[kept]) > 0
    used = np.flatnonzero(present)
    term = (present.cumsum() - 1)[draft.term[kept]]
    per = np.where(np.isnan(draft.per) | draft.faulty, 1.0, draft.per)

    def once(name: str, values: Any, empty: Any) -> Any:
        return (
            np.full(len(size), empty)
            if values is None
            else _once(draft, name, values, empty)[regressions]
        )

    link = once("link", _links(draft), None)
    measure = _measures(draft, figures.measure[kept], np.repeat(link, size), kept)
    codings = {
        factor: once(header, values, None)
        for header, values in draft.text.items()
        if (factor := bracketed("coding", header))
    }
    category, totals = categories_of(draft, figures.totals, kept)
    nowhere = np.zeros(len(per), dtype=bool)
    logged = (nowhere if figures.logged is None else figures.logged)[kept]
    ratios = logged.copy()
    stated = np.flatnonzero(measure.astype(bool) & ~logged)
    ratios[stated] = [kind.is_ratio for kind in measure[stated]]
    rounding = _rounding(figures.coef[kept], ratios, draft.regression[kept])
    if figures.rounding is not None:
        rounding = np.where(figures.rounding[kept] >= 0, figures.rounding[kept], rounding)
    on_ratio = nowhere if figures.ratio_se is None else figures.ratio_se
    table, faults = checked(
        Table(
            name=draft.study[kept[first]],
            formula=draft.text["formula"][kept[first]],
            nobs=once("n", totals.get("n"), np.nan),
            events=once("events", totals.get("events"), np.nan),
            mse=once("mse", totals.get("mse"), np.nan),
            size=size,
            link=link,
            offset=once(
                "offset_type",
                _named(draft, "offset_type", partial(find, among=OFFSETS), OFFSETS),
                None,
            ),
            coding=_codings(codings, len(size)),
            unestimated=_unestimated(draft, figures)[regressions],
            labels=tuple(draft.labels[i] for i in used),
            term=term,
            coef=figures.coef[kept] / per[kept],
            p_above=draft.p_above[kept],
            cov=_covariances(figures, per, kept, size),
            measure=measure,
            logged=logged,
            robust=figures.robust[kept],
            per_sd=draft.per_sd[kept],
            per_level=draft.per_level[kept],
            points=(nowhere if figures.points is None else figures.points)[kept],
            rounding=rounding / np.abs(per[kept]),
            ratio_se=on_ratio[kept],
            category=category,
            conversion=figures.conversion[kept],
            reference_level=_each(draft.levels[kept], level_name),
            per_label=draft.per_label[kept],
            amount=draft.amount[kept],
            spellings=draft.spellings[kept],
            own_label=draft.own_label[kept],
            origin=draft.origin[kept],
            extras={
                name: _extra(draft, name, values, kept) for name, values in draft.extras.items()
            },
        )
    )
    draft.faults += faults
    _check_baseline_rows(draft)
    draft.notes += _unlike_cells(draft)
    return table


def _check_baseline_rows(draft: Draft) -> None:
    """Refuse a second row such as ``S0(10)``. With no term it is not kept, and would go unseen."""
    for name in describing_equations(draft.extras):
        values = draft.extras[name]
        source, clashes = one_value(values, draft.regression, draft.regression.max() + 1)
        for row in clashes:
            first = source[draft.regression[row]]
            if min(draft.term[row], draft.term[first]) < 0:
                draft.fault(
                    row,
                    f"{name} is {values[row]} here, and {values[first]} elsewhere in one "
                    "regression. Keep one, or tell the equations apart in a model column.",
                )


def _unestimated(draft: Draft, figures: Figures) -> Objects:
    """Return, for each of the draft's regressions, the labels whose estimate is not known."""
    labels = np.full(draft.regression.max() + 1, None, dtype=object)
    if figures.unknown is not None:
        skipped = figures.unknown & np.isnan(figures.coef) & (draft.term >= 0) & ~draft.reference
        for row in np.flatnonzero(skipped):
            i = draft.regression[row]
            labels[i] = (*(labels[i] or ()), draft.labels[draft.term[row]])
    return labels


def _unlike_cells(draft: Draft) -> Iterator[Note]:
    """Note the words that describe a whole regression, and differ among its rows."""
    for name in ("adjusted_for", "eligibility", "design", "link"):
        if (header := carried(name, draft.extras)) is None:
            continue
        texts = text_column(draft.extras, name, len(draft.study))
        source, clashes = one_value(texts, draft.regression, draft.regression.max() + 1)
        for row in clashes[:1]:
            first = texts[source[draft.regression[row]]]
            yield Note(
                f"{draft.where(row)}: {header} is {texts[row][:60]!r} here, and {first[:60]!r} "
                "elsewhere in one regression.",
                code="unlike-cells",
                **draft.about(row),
            )


def _measures(draft: Draft, measure: Objects, links: Objects, kept: Index) -> Objects:
    """Give each row that states no measure the one that its link implies."""
    for row in np.flatnonzero(links.astype(bool)):
        link, stated = links[row], measure[row]
        if stated and stated.is_ratio and not link.gives_ratios:
            draft.fault(kept[row], f"it gives a ratio, but under the {link} link there are none.")
        measure[row] = stated or link.measure
    return measure


def _codings(by_factor: Mapping[str, Objects], regressions: int) -> Objects:
    """Return each regression's pairs of a factor and its code, or None."""
    codings = np.full(regressions, None, dtype=object)
    for factor, codes in by_factor.items():
        for i in np.flatnonzero(codes.astype(bool)):
            codings[i] = (*(codings[i] or ()), (factor, codes[i]))
    return codings


def _named(
    draft: Draft, name: str, read: Callable[[str], str | None], options: Sequence[str]
) -> Objects | None:
    """Read a column whose cells each name one of `options`."""
    if name not in draft.text:
        return None
    named = _each(draft.text[name], read)
    for row in np.flatnonzero(pd.isna(named) & pd.notna(draft.text[name])):
        draft.fault(row, f"{name} is {draft.text[name][row]!r}, not one of {listing(options)}.")
    return named


def _links(draft: Draft) -> Objects | None:
    """Read ``link_function``, or else a column ``link`` if it holds nothing but links."""
    if "link_function" in draft.text or carried("link", draft.extras) is None:
        return _named(draft, "link_function", Link.named, _USUAL_LINKS)
    written = text_column(draft.extras, "link", len(draft.study))
    links = _each(written, Link.named)
    return links if set(links[pd.notna(written)]) <= set(_USUAL_LINKS) else None


def _once(draft: Draft, name: str, values: Any, empty: Any) -> Any:
    """Return each regression's one value of a column such as ``n``."""
    source, clashes = one_value(values, draft.regression, draft.regression.max() + 1)
    for row in clashes:
        other = source[draft.regression[row]]
        here, there = (f"{v:g}" if isinstance(v, float) else repr(v) for v in values[[row, other]])
        draft.fault(
            row,
            f"{name} is {here} here and {there} in row {draft.origin[other]}, but one "
            f"regression has one {name}.",
        )
    return np.append(values, empty)[source]


def _extra(draft: Draft, name: str, values: Any, kept: Index) -> Any:
    """Keep some rows of a column. A value on another row goes to its regression."""
    by_category = role(name, DOSES) in ("dose", "person_time") and draft.graded.any()
    if len(kept) < len(draft.study) and not (by_category or draft.of_doses):
        source = one_value(values, draft.regression, draft.regression.max() + 1)[0]
        given = source[draft.regression[kept]]
        kept = np.where(pd.isna(values)[kept] & (given >= 0) & ~np.isin(given, kept), given, kept)
    return values.take(kept)


def _each(texts: Objects, read: Callable[[str], Any]) -> Objects:
    """Apply `read` once to each distinct text."""
    if not any(texts):
        return texts
    codes, distinct = pd.factorize(texts)
    return objects([*map(read, distinct), None])[codes]


def _covariances(figures: Figures, per: Array, kept: Index, size: Index) -> Array:
    """Return each kept row's covariance with the rows of its regression, per one unit."""
    start = np.repeat(np.cumsum(size) - size, size)
    if figures.covariances.shape[1] == 1:  # variances alone
        cov = np.full((len(kept), size.max()), np.nan)
        with np.errstate(all="ignore"):
            variance = figures.variance[kept] / per[kept] / per[kept]
        cov[np.arange(len(kept)), np.arange(len(kept)) - start] = variance
        return cov
    real = np.arange(size.max()) < np.repeat(size, size)[:, None]
    partner = kept[np.where(real, start[:, None] + np.arange(size.max()), 0)]
    cov = np.where(real, figures.covariances[kept[:, None], figures.column[partner]], np.nan)
    cov[np.arange(len(kept)), np.arange(len(kept)) - start] = figures.variance[kept]
    with np.errstate(all="ignore"):
        return cov / per[kept, None] / per[partner]


def _rounding(coef: Array, ratio: Mask, regression: Index) -> Array:
    """Return half the last printed digit of each estimate, on the coefficient's scale."""
    with np.errstate(all="ignore"):
        printed = np.round(np.exp(coef), 10)
        as_ratio = ratio & (rounding_error(printed) > 1e-8) if ratio.any() else ratio
        as_ratio = as_ratio & (printed > 0)  # no paper prints a ratio of 0
        error = rounding_error(np.where(as_ratio, printed, coef))
    # A number does not show the zero that 1.50 ends in, but its neighbours may.
    finest = np.full(regression.max() + 1, np.inf)
    np.minimum.at(finest, regression, np.where(np.isnan(coef), np.inf, error))
    error = np.where(error > 1e-8, np.clip(finest[regression], error / 100, None), 0.0)
    error[np.isnan(coef)] = 0.0
    return np.where(as_ratio, error / np.where(as_ratio, printed, 1.0), error)
