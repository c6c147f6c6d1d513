"""Which level each regression compares a categorical variable's others with.

In order: the level that the regression states; the only known level that it does not report;
or else, as an assumption, the one that the other studies use.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from sm_synth.terms.formula import Formula, ModelFactor
from sm_synth.terms.levels import (
    UNNAMED,
    binary_levels,
    find_levels,
    level_name,
    level_order,
    may_be_one,
    zero_and_one,
)
from sm_synth.terms.spelling import nearly_equal
from sm_synth.terms.term import Key

HOW_TO_SAY = "Say which in a reference_level column."


@dataclass(frozen=True)
class Categories:
    """One categorical variable across the regressions, which are numbered.

    Attributes
    ----------
    levels : list of str
        Every level that is known, in order. `UNNAMED` stands for one that has no name.
    listed : bool
        Whether the formula or the reference rows list the levels, so that there are no others.
    observed : list of str
        The levels in the reference rows.
    reference : str
        The reference level for pooling: the formula's, or else the commonest.
    reported : dict of set
        The levels that each regression has a coefficient for.
    references : dict of str
        Each regression's reference level.
    inferred, assumed : list of int
        The regressions whose reference is the only level left, and those that leave several.
    doubtful : list of int
        Those of `assumed` for which the other studies are no guide.
    """

    levels: list[str]
    listed: bool
    observed: list[str]
    reference: str
    reported: dict[int, set[str]]
    references: dict[int, str]
    inferred: list[int]
    assumed: list[int]
    doubtful: list[int]


def written_reference(
    factor: ModelFactor, reported: Collection[str], known: Sequence[str]
) -> str | None:
    """Return the reference level that ``C(...)`` names, read as patsy would.

    patsy takes a whole number that is not a level for a position among the levels. `known`
    are the levels, in order, as far as anything has named them.
    """
    listed = factor.listed
    reference = factor.coding.reference if factor.coding else None
    if reference is None:
        return listed[0] if listed and factor.coding and factor.coding.treatment else None
    name, levels = level_name(reference), listed or known
    if type(reference) is not int or find_levels([name], levels)[0] is not None:
        return name
    if listed or set(levels) - set(reported):
        at = levels[reference] if -len(levels) <= reference < len(levels) else None
        if listed or (at is not None and at not in reported):
            return at
    if not all(level.lstrip("-").isdigit() for level in reported):
        return None
    # Beside the levels 2 and 3, a 0 may be a level, or the position of the level 1.
    numbers = sorted(map(int, reported))
    for gap in (n + step for n in numbers for step in (-1, 1)):
        run = sorted({*numbers, gap})
        whole = len(run) == len(numbers) + 1 == run[-1] - run[0] + 1
        if (
            whole
            and gap != reference
            and -len(run) <= reference < len(run)
            and run[reference] == gap
        ):
            return None
    return name


def settle(
    reported: dict[int, set[str]],
    stated: dict[int, str],
    weights: Sequence[int],
    *,
    listed: Sequence[str],
    observed: Sequence[str] = (),
    others: Collection[str] = (),
    wanted: str | None,
) -> Categories:
    """Work out every regression's reference level, and choose the one to pool against.

    Parameters
    ----------
    reported, stated : dict
        By regression, the levels with a coefficient, and the reference if it names one.
    weights : sequence of int
        How many studies each regression stands for.
    listed, observed : sequence of str
        The levels in the formula, or else in the reference rows; and those in the rows.
    others : collection of str
        Any levels that are named in another way.
    wanted : str or None
        The reference level that the formula names.
    """
    estimated = set().union(*reported.values())
    known = {*estimated, *listed, *others, *stated.values(), *([wanted] if wanted else [])}
    if known in reported.values():
        known.add(UNNAMED)
    levels = list(dict.fromkeys([*listed, *sorted(known, key=level_order)]))

    left = {
        i: [level for level in levels if level not in printed] for i, printed in reported.items()
    }
    inferred = [i for i in reported if i not in stated and len(left[i]) == 1]
    references = stated | {i: left[i][0] for i in inferred}
    uses: Counter[str] = Counter()
    for i, level in references.items():
        uses[level] += weights[i]
    reference = wanted or min(levels, key=lambda level: (-uses[level], level in estimated))

    usual = next(iter(uses), reference)
    assumed = [i for i in reported if i not in references]
    doubtful = [i for i in assumed if len(uses) > 1 or usual in reported[i]]
    references |= {i: left[i][0] if i in doubtful else usual for i in assumed}
    return Categories(
        levels,
        bool(listed),
        list(observed),
        reference,
        reported,
        references,
        inferred,
        assumed,
        doubtful,
    )


def misspelt(variable: str, categories: Categories) -> Iterator[tuple[int, str]]:
    """Find a level that may be another spelling of one, and would pass for its opposite."""
    guessed = {*categories.inferred, *categories.assumed}
    sets = {
        i: levels if i in guessed else levels | {categories.references[i]}
        for i, levels in categories.reported.items()
    }
    estimated = sorted(set().union(*categories.reported.values()))
    for i in sorted(guessed):
        for a, b in itertools.product(sorted(categories.reported[i]), estimated):
            opposed = (
                not categories.listed
                and categories.references[i] == b
                and may_be_one(variable, a, b)
            )
            slip = a < b and nearly_equal(a, b)
            if (opposed or slip) and not any({a, b} <= levels for levels in sets.values()):
                yield (
                    i,
                    (
                        f"it has the level {a!r} where other studies have {b!r}. If these are one "
                        "level, spell them alike; if not, give each study's reference level in a "
                        "reference_level column."
                    ),
                )


def formula_references(formula: Formula, keys: Sequence[Key]) -> dict[str, str]:
    """Return the reference levels of one sample's variables, such as those of `Moments`."""
    references = {}
    for factor in formula.factors:
        if levels := {p.level for key in keys for p in key if p[:2] == (factor.key, "contrast")}:
            wanted = written_reference(factor, levels, sorted(levels, key=level_order))
            listed = binary_levels(levels) if zero_and_one(levels) else factor.listed
            categories = settle({0: levels}, {}, [1], listed=listed, others=(), wanted=wanted)
            references[factor.key] = categories.references[0]
    return references
