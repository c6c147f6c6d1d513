"""Each regression as it was understood, for ``describe()``."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.meaning import Meaning
from sm_synth.evidence.table import Table
from sm_synth.terms.formula import Formula
from sm_synth.terms.labels import parse_label
from sm_synth.text.cells import Objects, objects

#: Gives the columns of the table, as plain lists. Most fits never ask.
Description: TypeAlias = Callable[[], dict[str, list[Any]]]


def written(formula: Formula, outcome: str | None) -> str:
    """Write a whole model, with `outcome` if it names none."""
    terms = [term.name for term in formula.terms if term.factors]
    constant = ["0"] * (len(terms) == len(formula.terms) and bool(formula.response))
    return f"{formula.outcome or outcome or 'y'} ~ {' + '.join([*constant, *terms]) or '1'}"


def description_of(
    meaning: Meaning,
    *,
    table: Table | None = None,
    formulas: Sequence[Formula] | None = None,
    **understood: Objects,
) -> Description:
    """Describe a table's regressions.

    A model that changed the `table` or the `formulas` passes its own, and any of ``link``,
    ``design`` and ``population`` that it has `understood`.
    """
    resolution = meaning.resolution
    stated = [own.formula for own in resolution.regressions]
    texts, lost = [], []
    for whole, used in zip(stated, formulas or stated, strict=True):
        texts.append(written(used, resolution.formula.outcome))
        kept = {term.key for term in used.terms}
        gone = len(whole.terms) - len(used.terms)
        lost.append([term.name for term in whole.terms if gone and term.key not in kept])
    each = meaning.patterns.pattern
    understood |= {"formula": objects(texts)[each], "left_out": objects(lost)[each]}
    return partial(_columns, table or meaning.table, understood)


def some_described(description: Description, regressions: Iterable[bool]) -> dict[str, list[Any]]:
    """Return the description of the regressions that are marked."""
    return {name: list(compress(values, regressions)) for name, values in description().items()}


def _columns(table: Table, understood: dict[str, Objects]) -> dict[str, list[Any]]:
    table = table.repeating()
    stated = {name: table.column(name)[table.start] for name in ("model", "design", "eligibility")}
    links, each = understood.get("link", table.link), range(len(table))
    return {
        "study": table.name.tolist(),
        "model": stated["model"].tolist(),
        "formula": understood["formula"].tolist(),
        "left_out": [", ".join(names) for names in understood["left_out"]],
        "measure": [_measure(table, i, links[i]) for i in each],
        "units": [_units(table, i, understood["left_out"][i]) for i in each],
        "design": understood.get("design", stated["design"]).tolist(),
        "population": understood.get("population", stated["eligibility"]).tolist(),
        "n": table.nobs.tolist(),
        "events": table.events.tolist(),
        "converted": [_conversions(table.conversion[table.rows_of(i)]) for i in each],
    }


def _measure(table: Table, i: int, link: str | None) -> str:
    rows = table.rows_of(i)
    if table.points[rows].any():
        return "points"
    kinds = [RATIOS[own] for own in dict.fromkeys(table.measure[rows]) if own]
    if not kinds and any("log of" in text for text in table.conversion[rows]):
        return "ratio"
    return ", ".join(kinds) or (f"coefficient ({link})" if link else "coefficient")


def _units(table: Table, i: int, left_out: list[str]) -> str:
    """Say what each term's estimate was per, or compared with."""
    amounts, levels = [], dict[tuple[str, str], list[str]]()
    for row in np.arange(len(table.term))[table.rows_of(i)]:
        label = parse_label(table.labels[table.term[row]])
        name, level = ":".join(label.codes), ":".join(part.level for part in label.parts)
        if name in left_out or not name:
            continue
        if table.reference_level[row] is not None:
            levels.setdefault((name, table.reference_level[row]), []).append(level or name)
        elif not level.strip(":") and " per " not in name and not re.search("[<>=]", name):
            amounts.append(f"{name} per {(table.amount[row] or 'unit').removeprefix('per ')}")
    compared = [f"{name} {', '.join(own)} against {base}" for (name, base), own in levels.items()]
    return "; ".join([*amounts, *compared])


def _conversions(texts: Objects) -> str:
    steps = (step for text in texts if text for step in text.split(", "))
    return ", ".join(dict.fromkeys(step for step in steps if not step.startswith("divided")))
