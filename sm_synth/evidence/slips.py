"""Warnings of printed figures that the other studies, or the reference, show to be slips."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from sm_synth.errors import listing, place, studies_named
from sm_synth.evidence.studies import Studies
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array, Index, Mask
from sm_synth.numerics.plausibility import Slopes, Suspects
from sm_synth.numerics.repeats import repeated

#: Takes a coefficient's position to its study and its term.
Names = Callable[[int], tuple[str, str]]

#: The reader gives this code too, where a header leaves the scale open.
_LIKE_RATIOS = "look-like-ratios"
_MOST_NOTES = 5
_CHECK_UNIT = (
    "Check its decimal point and its unit. If it is for another amount of the variable, give that "
    "amount under per."
)
_CHECK_COHORT = f"{_CHECK_UNIT} If the reference has another unit, convert its column."
_CHECK_ERROR = "Check the standard error, the n and the unit against the paper."
#: For each verdict: its code, what is said of the figure, and the advice.
_WORDS = {
    "effect_to_cohort": (
        "effect-in-another-unit",
        "the estimate {coef:.3g} is about {times} the reference's own, as another unit would "
        "make it.",
        _CHECK_COHORT,
    ),
    "effect_to_others": (
        "effect-in-another-unit",
        "the estimate {coef:.3g} is about {times} the other studies', as another unit would "
        "make it.",
        _CHECK_UNIT,
    ),
    "effect_alone": (
        "effect-in-another-unit",
        "the estimate {coef:.3g} comes to {factor:.3g} for one SD in the reference, which is too "
        "large unless its unit is another.",
        _CHECK_COHORT,
    ),
    "se_to_reference": (
        "implausible-standard-error",
        "the standard error {se:.3g} is {times} what the reference allows for a study of its size.",
        _CHECK_ERROR,
    ),
    "se_to_others": (
        "implausible-standard-error",
        "the standard error {se:.3g} is {times} the other studies'{for_n}.",
        _CHECK_ERROR,
    ),
}


def scale_settled(studies: Studies, names: list[str]) -> Mask:
    """Mark the studies that need no check for ratios: they name theirs, or have had the warning."""
    table = studies._table
    if any(note.code == _LIKE_RATIOS for note in studies.notes):
        return np.ones(len(names), dtype=bool)
    # A link gives a measure to plain coefficients too.
    named = pd.notna(table.measure) & pd.isna(table.link)[table.owner]
    if named.all() or not named.any():
        return np.full(len(names), named.all())
    return pd.Index(names).isin(table.name[table.owner[named]])


def slip_notes(slopes: Slopes, suspects: Suspects, names: Names) -> list[Note]:
    """Warn of each kind of slip, once for a study or once for a term."""
    notes = []
    if suspects.ratios.any():
        notes.append(_ratios_note(slopes, np.flatnonzero(suspects.ratios), names))
    for verdict, (code, words, advice) in _WORDS.items():
        factors = getattr(suspects, verdict)
        for rows in _groups(slopes, factors):
            worst = int(rows[0])
            study, term = names(worst)
            said = words.format(
                coef=slopes.coef[worst],
                se=slopes.se[worst],
                factor=factors[worst],
                times=times(factors[worst]),
                for_n=", for its n" if slopes.nobs[worst] > 0 else "",
            )
            statement = f"{place(study, term, None)}: {said}{_likewise(rows, names)}"
            notes.append(Caution(statement, code=code, study=study, term=term, advice=advice))
    return [warn(note) for note in notes]


def repeat_notes(studies: Studies, names: list[str]) -> list[Note]:
    """Warn of pairs among the studies `names` that look like one paper, entered twice."""
    table = studies._table
    se = np.sqrt(table.variance)
    pairs = repeated(table.coef, se, table.rounding, table.term, table.owner, table.nobs)
    if not len(pairs):
        return []
    used = set(names)
    twins = [(a, b) for a, b in table.name[pairs] if a != b and a in used and b in used]
    if not (twins := list(dict.fromkeys(twins))):
        return []
    first, second = twins[0]
    statement = (
        f"Studies {first!r} and {second!r} print the same figures, which is unlikely by chance. "
        "One paper that is entered twice has twice its weight."
    )
    if more := [f"{a} and {b}" for a, b in twins[1:]]:
        statement += f" The like holds for {listing(more)}."
    advice = "If they report one analysis, keep one of them."
    return [warn(Caution(statement, code="study-repeated", study=second, advice=advice))]


def times(factor: float) -> str:
    """Write ``12 times`` or ``1/12 of``."""
    rounded = float(f"{max(factor, 1 / factor):.2g}")
    return f"{rounded:,.10g} times" if factor > 1 else f"1/{rounded:,.10g} of"


def _groups(slopes: Slopes, factors: Array) -> Iterator[Index]:
    """Group the suspects by regression or by term, whichever gives fewer, with the worst first."""
    rows = np.flatnonzero(~np.isnan(factors))
    if not len(rows):
        return
    rows = rows[np.argsort(-np.abs(np.log(factors[rows])), kind="stable")]
    groups = min(slopes.regression[rows], slopes.term[rows], key=lambda keys: len(set(keys)))
    distinct = list(dict.fromkeys(groups.tolist()))
    for group in distinct[: _MOST_NOTES - 1]:
        yield rows[groups == group]
    if rest := distinct[_MOST_NOTES - 1 :]:
        yield rows[np.isin(groups, rest)]


def _likewise(rows: Index, names: Names) -> str:
    """Name the studies and the terms of a group beyond its first."""
    studies, terms = (list(dict.fromkeys(column)) for column in zip(*map(names, rows), strict=True))
    more = []
    if terms[1:]:
        more.append(f"for {listing(terms[1:])}")
    if studies[1:]:
        more.append(f"in {studies_named(studies[1:])}")
    return f" The like holds {', and '.join(more)}." if more else ""


def _ratios_note(slopes: Slopes, rows: Index, names: Names) -> Caution:
    studies = list(dict.fromkeys(names(row)[0] for row in rows))
    clearest = rows[np.abs(slopes.coef[rows] - 1).argmin()]
    coef = slopes.coef[clearest]
    study, term = names(clearest)
    advice = "If they are ratios, move them to a column OR, RR or HR."
    if not slopes.log_ratio[rows].all():
        advice += " If they are linear slopes, add a column link that says identity."
    return Caution(
        f"The coefficients of {studies_named(studies)} look like ratios, but are used as they are: "
        f"{term!r} has {coef:.4g}{f' in {study!r}' if studies[1:] else ''}, whose logarithm is "
        f"{np.log(coef):.3g}.",
        code=_LIKE_RATIOS,
        study=None if studies[1:] else study,
        advice=advice,
    )
