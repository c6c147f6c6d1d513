"""Each regression's adjusters, from the column ``adjusted_for``, and what is doubtful in them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

from sm_synth.design.guard import MAX_CHARACTERS
from sm_synth.design.parsing import formula_from_study
from sm_synth.errors import InputError, listing, place
from sm_synth.evidence.table import Table
from sm_synth.notes import Caution
from sm_synth.terms.adjusters import (
    claims_adjustment,
    is_crude,
    model_key,
    named_adjusters,
    read_footnote,
)
from sm_synth.terms.labels import parse_label
from sm_synth.terms.spelling import find, fold

# A study's models that build on each other are few, and this bounds the depth of a chain of them.
_MOST_MODELS = 100


class Footnotes:
    """The footnotes of a table's regressions that have no formula."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._cells = table.column("adjusted_for")
        self._names = table.column("model")[table.start]
        self._read = cache(lambda text: read_footnote(text[:MAX_CHARACTERS]))
        self._bare = np.flatnonzero(pd.isna(table.formula)).tolist()
        self._collected: dict[int, frozenset[str]] = {}
        self._unresolved: dict[int, str] = {}
        self._of_study: dict[str, list[int]] = {}
        for i, study in enumerate(table.name if any(self._cells) else ()):
            self._of_study.setdefault(study, []).append(i)

    def adjusters(self) -> list[tuple[str, ...]]:
        """Return each regression's adjusters, with those of any model that it builds on."""
        adjusters = [tuple[str, ...]()] * len(self._table)
        for i in self._bare if self._of_study else ():
            adjusters[i] = tuple(sorted(self._adjusters(i, ())))
        return adjusters

    def _texts(self, i: int) -> list[str]:
        return [text for text in dict.fromkeys(self._cells[self._table.rows_of(i)]) if text]

    def _reported(self, i: int) -> set[str]:
        """Return a regression's terms, without their levels."""
        table = self._table
        labels = (parse_label(table.labels[term]) for term in table.term[table.rows_of(i)])
        return {":".join(label.codes) for label in labels} - {""}

    def _adjusters(self, i: int, chain: tuple[int, ...]) -> frozenset[str]:
        if i not in self._collected:
            names: set[str] = set()
            for footnote in map(self._read, self._texts(i)):
                names.update(footnote.variables)
                for name in [*footnote.models, None] if footnote.adds else footnote.models:
                    earlier = [j for j in self._earlier(i, name) if j not in (i, *chain)]
                    if not earlier or len(chain) > _MOST_MODELS:
                        self._unresolved[i] = "an earlier model" if name is None else repr(name)
                        continue
                    names.update(*(self._inherited(i, j, (*chain, i)) for j in earlier))
            self._collected[i] = frozenset(names)
        return self._collected[i]

    def _earlier(self, i: int, name: str | None) -> list[int]:
        """Find the regressions of the model `name`, or else of the one before regression `i`."""
        keys = {j: model_key(self._names[j] or "") for j in self._of_study[self._table.name[i]]}
        others = {key for j, key in keys.items() if key != keys[i]}
        if name is not None:
            wanted = {model_key(name)}
        elif keys[i].isdecimal():
            wanted = {str(int(keys[i]) - 1)}
        else:
            wanted = others - {key for j, key in keys.items() if is_crude(self._names[j])} or others
        return [j for j, key in keys.items() if {key} == wanted]

    def _inherited(self, i: int, j: int, chain: tuple[int, ...]) -> set[str]:
        """Return what regression `i` takes over from `j`."""
        if is_crude(self._names[j]):
            return set()
        ours, theirs = self._reported(i), self._reported(j)
        # Beside another exposure, "Model 1" stands for its adjusters alone.
        alike = all(find(term, theirs) for term in ours)
        if self._table.formula[j] is None:
            return set(self._adjusters(j, chain)) | (theirs if alike else set())
        terms: set[str] = set()
        with suppress(InputError):  # whoever reads that regression's formula says why
            model = formula_from_study(self._table.formula[j])
            terms = {term.name for term in model.terms if term.factors}
        return terms if alike else {term for term in terms if not find(term, theirs)}

    def _where(self, i: int) -> str:
        return place(self._table.name[i], None, self._table.origin[self._table.start[i]])

    def faults(self) -> Iterator[str]:
        """Find the footnotes that contradict their model, each other, or name no known model."""
        adjusters = self.adjusters()
        for i in self._bare if self._of_study else ():
            if any(len(text) > MAX_CHARACTERS for text in self._texts(i)):
                yield (
                    f"{self._where(i)}: its adjusted_for is longer than the limit of "
                    f"{MAX_CHARACTERS:,} characters."
                )
        for i, what in self._unresolved.items():
            yield (
                f"{self._where(i)}: its adjusted_for builds on {what}, which the study's rows do "
                "not single out. List all its adjusters."
            )
        for i in self._bare if self._of_study else ():
            if is_crude(name := self._names[i]) and adjusters[i]:
                named = listing(adjusters[i])
                yield f"{self._where(i)}: its model is {name!r}, but is adjusted for {named}."
            printed = {fold(variable) for term in self._reported(i) for variable in term.split(":")}
            lists = ((*f.variables, *f.models) for f in map(self._read, self._texts(i)))
            if len({frozenset(map(fold, names)) - printed for names in lists}) > 1:
                yield (
                    f"{self._where(i)}: its rows are adjusted for different things, so they are "
                    "not one regression. Tell the regressions apart in a model column."
                )

    def doubts(self) -> Iterator[Caution]:
        """Find the models whose name or footnote says something else than their rows do."""
        return (doubt for _, doubt in self._doubts())

    def doubted(self) -> set[int]:
        """Return the regressions that `doubts` is about."""
        return {i for i, _ in self._doubts()}

    def _doubts(self) -> Iterator[tuple[int, Caution]]:
        adjusters = self.adjusters()
        unknown = self._table.unknown("adjusted_for")
        for i in self._bare if self._of_study or any(self._names) or unknown.any() else ():
            name = self._names[i]
            terms = sorted(self._reported(i))
            unlisted = [word for text in self._texts(i) for word in self._read(text).unlisted]
            if (unlisted or unknown[i]) and not is_crude(name):
                what = f"has {listing(unlisted)}" if unlisted else "is not known"
                yield self._doubt(
                    i,
                    f"its adjusted_for {what}, so the model is taken to hold only "
                    f"{listing([*terms, *adjusters[i]], 12)}.",
                    "List its adjusters, or write 'none'.",
                )
                continue
            named = named_adjusters(name)
            if not adjusters[i] and (
                (len(terms) == 1 and claims_adjustment(name))
                or not all(find(variable, terms) for variable in named)
            ):
                yield self._doubt(
                    i,
                    f"its model is {name!r}, but is taken to hold only {listing(terms)}.",
                    "List its adjusters under adjusted_for.",
                )
            exposures = [term for term in terms if not find(term, [*named, *adjusters[i]])]
            # Papers often print one such model for each exposure, under one heading.
            apart = named and all(find(variable, adjusters[i] or named) for variable in named)
            if len(exposures) > 1 and (apart or any(self._read(t).crude for t in self._texts(i))):
                yield self._doubt(
                    i,
                    f"{listing(exposures)} are taken as one regression, adjusted for each other.",
                    "If each was fitted apart, give each a model of its own, or call the model "
                    "crude.",
                )

    def _doubt(self, i: int, assumption: str, advice: str) -> tuple[int, Caution]:
        return i, Caution(
            f"{self._where(i)}: {assumption}",
            code="adjusters-assumed",
            study=self._table.name[i],
            advice=advice,
            in_methods=True,
        )
