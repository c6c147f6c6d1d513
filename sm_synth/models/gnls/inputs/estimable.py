"""Which of a model's columns the reference rows can tell apart.

A small cohort may have nobody, or one person, in a cell of a study's model. The model then keeps
enough columns to fit those rows, but what it printed for them means something else there: with
one smoker, the coefficient of smoking takes in that of its product with age. So every estimate
in such a dependence is skipped, as are those of a product that fits its few rows exactly. Any other
dependence is a slip in the table, and is refused.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sm_synth.errors import listing, place, studies_named
from sm_synth.models.gnls.inputs.columns import Pool
from sm_synth.notes import Note
from sm_synth.numerics.linalg import dependent_columns
from sm_synth.numerics.projection.population import Population

DEPENDENT = 1e-7
# Chance can empty a category that has under this share of the reference's rows, or that would have
# so few of a study's eligible ones.
_RARE, _FEW = 0.05, 8
_EMPTY = Note(
    "no row that stands for the study is in this category, so its estimate is skipped.",
    code="empty-category",
)


class Estimable(NamedTuple):
    """The columns that a model keeps, and why the estimate of each `skipped` one is not used."""

    columns: tuple[int, ...]
    skipped: dict[int, Note]


class Dependences:
    """Finds the columns that are constant in a population, or combinations of others."""

    def __init__(self, populations: list[Population], pool: Pool) -> None:
        self._populations = populations
        self._pool = pool
        self._known: dict[object, dict[int, list[int]]] = {}
        self._exact: dict[object, list[list[int]]] = {}
        self._dropped: dict[tuple[str, ...], dict[str, None]] = {}
        self.faults: list[str] = []

    def check_formula(self, columns: tuple[int, ...]) -> None:
        """Refuse a column of the full model that has no coefficient of its own."""
        self._refuse(None, 0, list(self._redundant(0, columns, columns)))

    def of_study(
        self, study: str, population: int, columns: tuple[int, ...], printed: tuple[int, ...]
    ) -> Estimable:
        """Settle a study's model, of whose `columns` it `printed` some."""
        redundant = self._redundant(population, columns, printed)
        skipped: dict[int, Note] = {}
        slips = []
        unprinted = []
        for j, partners in redundant.items():
            product = j in self._pool.products
            rare = any(self._is_rare(each, population) for each in (j, *partners))
            if (product or rare) if j in printed else (product and rare):
                group = [*partners, j]
                skipped |= dict.fromkeys(group, self._too_few(group) if partners else _EMPTY)
            elif j in printed:
                slips.append(j)
            else:  # the study's own software dropped it too
                unprinted.append(self._pool.names[j])
        self._refuse(study, population, slips)
        if unprinted:
            self._dropped.setdefault(tuple(unprinted), {})[study] = None
        kept = tuple(j for j in columns if j not in redundant)
        for group in self._interpolating(population, kept):
            skipped = dict.fromkeys(group, self._too_few(group)) | skipped
        return Estimable(kept, skipped)

    def notes(self) -> list[Note]:
        """Say which unprinted columns were dropped."""
        return [
            Note(
                f"{listing(names)} does not vary among the people of {studies_named(studies)}, and "
                "drops from the model there.",
                code="constant-dropped",
            )
            for names, studies in self._dropped.items()
        ]

    def _redundant(
        self, population: int, columns: tuple[int, ...], printed: tuple[int, ...]
    ) -> dict[int, list[int]]:
        """Map each column that the model can spare to the others that it is a combination of."""
        if (key := (population, columns, printed)) not in self._known:
            products = self._pool.products
            order = np.array(
                sorted(columns, key=lambda j: (j != 0, j not in printed, j in products))
            )
            triangle = self._populations[population].triangle
            spare = order[dependent_columns(triangle[:, order], DEPENDENT)]
            kept = np.setdiff1d(order, spare)
            size = np.linalg.norm(triangle, axis=0)
            self._known[key] = {}
            for j in spare.tolist():
                shares = np.linalg.lstsq(triangle[:, kept] / size[kept], triangle[:, j], None)[0]
                self._known[key][j] = kept[np.abs(shares) > 10 * DEPENDENT * size[j]].tolist()
        return self._known[key]

    def _interpolating(self, population: int, columns: tuple[int, ...]) -> list[list[int]]:
        """List the groups of columns, each with a product, that together fit one row exactly.

        Such a row shows nothing of its own error, so those estimates would seem far too precise.
        """
        products = self._pool.products
        if products.isdisjoint(columns):
            return []
        if (key := (population, columns)) not in self._exact:
            people = self._populations[population]
            model = np.array(columns)
            size = np.linalg.norm(people.triangle[:, model], axis=0)
            inverse = np.linalg.pinv(people.triangle[:, model] / size)
            white = inverse.T / size @ people.columns[model]
            leverage = people.weigh((white**2).sum(axis=0))
            pulls = np.abs(inverse @ white[:, leverage > 1 - DEPENDENT]).T
            groups = [model[pull > 10 * DEPENDENT * pull.max()].tolist() for pull in pulls]
            self._exact[key] = [group for group in groups if not products.isdisjoint(group)]
        return self._exact[key]

    def _is_rare(self, column: int, population: int) -> bool:
        """Say whether a column is 0 in nearly all the reference's rows, or 1."""
        x = self._pool.values[column]
        share = min(np.count_nonzero(x), np.count_nonzero(x != 1)) / len(x)
        weights = self._populations[population].weights
        eligible = len(x) if weights is None else np.count_nonzero(weights)
        return column != 0 and bool(share < _RARE or share * eligible <= _FEW)

    def _too_few(self, columns: list[int]) -> Note:
        names = listing(self._pool.names[j] for j in columns)
        return Note(
            f"too few rows stand for the study to compute its coefficients of {names}, so this "
            "estimate is skipped.",
            code="empty-category",
            in_methods=True,
        )

    def _refuse(self, study: str | None, population: int, columns: list[int]) -> None:
        if columns:
            among = "the reference rows that are eligible" if population else "reference"
            self.faults.append(
                f"{place(study, None, None) or 'The full model'}: the term "
                f"{listing(self._pool.names[j] for j in columns)} is constant in {among}, or a "
                "combination of the model's other terms there."
            )
