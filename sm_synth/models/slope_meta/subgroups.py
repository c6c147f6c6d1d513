"""One fit for each subgroup of studies, and the test between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.base.block_results import BlockResults
from sm_synth.base.inference import QTest
from sm_synth.base.results import tests_section
from sm_synth.errors import InputError, listing
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.study_columns import labels_of
from sm_synth.notes import Caution, Note, introduced, warn
from sm_synth.numerics.linalg import SINGULAR, Mask, correlation
from sm_synth.numerics.mixed.between_groups import equal_in_groups
from sm_synth.report.summary import Section

_COLUMNS = ["coef", "se", "ci_lower", "ci_upper", "tau2", "i2", "k_studies"]


@dataclass(frozen=True, repr=False)
class Subgroups:
    """What ``subgroups`` returns. Print it for the table and the tests.

    Attributes
    ----------
    table : DataFrame
        A row for each subgroup and term: ``coef``, ``se``, ``ci_lower``, ``ci_upper``, the
        between-study variance ``tau2``, ``i2`` from 0 to 1, and the ``k_studies`` that report it.
    test : QTest
        That the subgroups share every coefficient, any intercept included.
    term_tests : dict
        The same test for each term alone.
    fits : dict
        Each subgroup's whole result.
    notes : list of str
        What may make the comparison wrong.
    """

    table: pd.DataFrame
    test: QTest
    term_tests: dict[str, QTest]
    fits: dict[Any, Any]
    notes: list[Note]

    def __repr__(self) -> str:
        frame = self.table.set_axis([f"{group}: {term}" for group, term in self.table.index])
        tests = {"The subgroups agree": self.test}
        if len(self.term_tests) > 1:
            tests |= {f"They agree in {term}": test for term, test in self.term_tests.items()}
        sections = Section("", frame, [*[None] * 5, "%.3f", "%d"]), tests_section(tests)
        return "\n".join([*(section.table().as_text() for section in sections), *self.notes])


def members(problem: Problem, column: object) -> tuple[str, dict[Any, Mask]]:
    """Return the column's header, and each subgroup's regressions."""
    labels = labels_of(problem.study_columns, column, problem.studies)
    if problem.parameters.designs:
        raise InputError(
            f"Subgroups need a model without moderators. Leave them out, or add {labels.name} to "
            "them, which gives its subgroups one between-study covariance."
        )
    if labels.nunique() < 2:
        raise InputError(f"Every study has the {labels.name} {labels[0]!r}: there is one subgroup.")
    if (split := labels.groupby(problem.cluster).transform("nunique").to_numpy() > 1).any():
        raise InputError(
            f"{labels.name} differs within the {problem.levels[problem.cluster_level]} "
            f"{listing(dict.fromkeys(np.array(problem.clusters)[split]))}, so its subgroups are "
            f"not independent. Use moderators='~ C({labels.name})', which allows for that."
        )
    return str(labels.name), {name: (labels == name).to_numpy() for name in sorted(set(labels))}


def subgroups(
    problem: Problem, column: object, fit: Callable[[Problem], BlockResults], alpha: float
) -> Subgroups:
    """Fit each subgroup by `fit`, and compare them."""
    header, chosen = members(problem, column)
    names = problem.design.names
    fits = {}
    for name, regressions in chosen.items():
        reported = problem.whole.seen[regressions].sum(axis=0) > 0
        try:
            fits[name] = fit(problem.subset(regressions, reported[problem.parameters.column]))
        except InputError as error:
            raise InputError(f"In the subgroup {name!r}: {error}") from None
    notes: list[Note] = [*map(warn, _doubts(fits))]
    for name, subgroup_fit in fits.items():
        new = [note for note in subgroup_fit.notes if isinstance(note, Caution)]
        known = {*problem.notes, *problem.covariance_notes}
        notes += introduced(f"In {name!r}: ", [note for note in new if note not in known])
    table = pd.concat(
        {name: _rows(subgroup_fit, alpha).reindex(names) for name, subgroup_fit in fits.items()},
        names=[header, "term"],
    )
    table["k_studies"] = table["k_studies"].fillna(0).astype(int)
    by_term = {name: between(fits, [name]) for name in names}
    if np.isnan((test := between(fits, names)).pvalue):
        statement = "The subgroups have too few studies of the same terms to be compared."
        notes.append(warn(Caution(statement, code="subgroups-not-compared")))
    return Subgroups(table, test, by_term, fits, notes)


def _rows(fit: BlockResults, alpha: float) -> pd.DataFrame:
    figures = [*fit.conf_int(alpha).to_numpy().T, np.diag(fit.cov_re), fit.i2, fit._reporting()]
    return pd.DataFrame(np.column_stack([fit.params, fit.bse, *figures]), fit._names, _COLUMNS)


def _doubts(fits: Mapping[Any, BlockResults]) -> Iterator[Caution]:
    alone = [
        name
        for name, fit in fits.items()
        if fit._options.random and not fit._problem.free_entries(fit.structure).any()
    ]
    if alone:
        yield Caution(
            f"The subgroup {listing(alone)} has too few studies for a between-study variance, "
            "which is taken as 0. Its interval is too narrow, and the test rejects too often.",
            code="subgroup-without-variance",
        )


def between(fits: Mapping[Any, BlockResults], terms: list[str]) -> QTest:
    """Test that the subgroups agree in `terms`."""
    coef = np.array([fit.params.reindex(terms) for fit in fits.values()])
    cov = np.array([fit.cov_params().reindex(index=terms, columns=terms) for fit in fits.values()])
    df = np.array([fit.df_params.reindex(terms).fillna(np.inf).min() for fit in fits.values()])
    for seen, group_cov in zip(~np.isnan(coef), cov, strict=True):
        # A sandwich of few clusters is singular.
        if (
            np.linalg.eigvalsh(correlation(group_cov[np.ix_(seen, seen)])).min(initial=1.0)
            <= SINGULAR
        ):
            return QTest(np.nan, 0, np.nan)
    return QTest(*equal_in_groups(coef, cov, df))
