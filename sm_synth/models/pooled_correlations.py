"""Pooling correlation matrices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sm_synth.base.inference import QTest
from sm_synth.base.meta import MAX_UNSTRUCTURED
from sm_synth.base.summary import Summary
from sm_synth.errors import InputError, choice, listing, studies_named
from sm_synth.evidence.files import Source
from sm_synth.evidence.moments import Moments, Uncertainty
from sm_synth.evidence.read_correlations import Correlations, read_correlations
from sm_synth.evidence.study import Study
from sm_synth.models.slope_meta import SlopeMeta, SlopeMetaResults
from sm_synth.numerics.correlations import clipped, olkin_siotani
from sm_synth.numerics.linalg import Array, Index


class PooledCorrelations(Moments):
    """A pooled correlation matrix, which serves wherever `Moments` does.

    `MomentOLS` and `Synthesis` carry its uncertainty forward. ``corr`` is NaN for a pair
    that no study reports, and ``nobs`` is the studies' total.

    Attributes
    ----------
    results : SlopeMetaResults
        The meta-analysis, with a parameter ``r(a, b)`` for each pair. It has the standard
        errors, ``cov_re``, ``i2``, the forest plot and the rest.
    """

    __slots__ = ("results",)

    def __init__(
        self,
        results: SlopeMetaResults,
        variables: list[str],
        pairs: tuple[Index, Index],
        nobs: float,
    ) -> None:
        self.results = results
        corr = np.where(np.eye(len(variables)), 1.0, np.nan)
        corr[pairs] = corr[pairs[::-1]] = results.params.to_numpy()
        self._names, self._corr, self._nobs = variables, corr, int(nobs)
        self._mean = self._sd = None
        self._notes = tuple(f"In pooling: {note}" for note in results.notes)
        df = (
            results.k_studies - 1 if results.method != "fixed" and results.k_studies > 1 else np.inf
        )
        self._uncertainty = Uncertainty(*pairs, results.cov_params().to_numpy(), df)

    @property
    def qe(self) -> QTest:
        """The test that the studies share one matrix."""
        return self.results.qe

    @property
    def converged(self) -> bool:
        """Whether the fit converged."""
        return self.results.converged

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the pooled correlations.

        Parameters
        ----------
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return self.results.summary("correlation", title="Pooled correlations", alpha=alpha)


def pool_correlations(
    data: Source | Mapping[str, Moments],
    *,
    method: str = "reml",
    cov_from: str = "pooled",
    structure: str | None = None,
    cov_type: str = "model",
    maxiter: int = 200,
    sheet: str | int | None = None,
) -> PooledCorrelations:
    """Pool correlation matrices, which may have gaps.

    The correlations of one study are dependent, with the covariance of Olkin and Siotani
    over ``n - 1``.

    Parameters
    ----------
    data : path, open file, DataFrame or dict of Moments
        A table has the columns ``study``, ``n``, ``var1``, ``var2`` and ``r``.
    method : {"reml", "fixed"}
    cov_from : {"pooled", "own"}
        Whether that covariance is evaluated at the mean correlations, weighted by n, or at
        each study's own. The second gives extra weight to large sample correlations.
    structure : {"unstructured", "diagonal"}, optional
        Of the between-study covariance. The default is unstructured, for up to 40 pairs.
    cov_type, maxiter
        As in `SlopeMeta.fit`.
    sheet : str or int, optional
        The sheet of a workbook that has several.

    Returns
    -------
    PooledCorrelations
    """
    method = choice("method", method, ("reml", "fixed"))
    found = read_correlations(data, sheet)
    a, b = np.nonzero(np.triu(~np.isnan(found.corr).all(axis=0), 1))
    if not len(a):
        raise InputError("There is no correlation to pool.")
    labels = np.array(
        [f"r({found.variables[i]}, {found.variables[j]})" for i, j in zip(a, b, strict=True)]
    )
    matrices, notes = _working_matrices(found, choice("cov_from", cov_from, ("pooled", "own")))
    cov = olkin_siotani(matrices, a, b) / (found.nobs - 1)[:, None, None]
    studies = [
        Study(
            name, dict(zip(labels[seen], r[seen], strict=True)), cov=own[np.ix_(seen, seen)], nobs=n
        )
        for name, r, own, n in zip(found.studies, found.corr[:, a, b], cov, found.nobs, strict=True)
        if (seen := ~np.isnan(r)).any()
    ]
    if structure is None:
        structure = "unstructured" if len(a) <= MAX_UNSTRUCTURED else "diagonal"
    # SlopeMeta's own notes speak of regressions that adjusted for different things.
    problem = replace(SlopeMeta(studies, labels.tolist())._problem, notes=found.notes + notes)
    model = SlopeMeta._of(problem)
    results = model.fit(method, structure=structure, cov_type=cov_type, maxiter=maxiter)
    return PooledCorrelations(results, found.variables, (a, b), problem.nobs.sum())


def _working_matrices(found: Correlations, cov_from: str) -> tuple[Array, list[str]]:
    """Return the complete matrices, (k, d, d), at which to evaluate the covariances."""
    seen = ~np.isnan(found.corr)
    weights = seen * found.nobs[:, None, None]
    total = weights.sum(axis=0)
    mean = (weights * np.nan_to_num(found.corr)).sum(axis=0) / np.where(total > 0, total, 1.0)
    notes = []
    if len(never := np.argwhere(np.triu(total == 0))):
        pairs = listing(f"{found.variables[i]} with {found.variables[j]}" for i, j in never)
        notes.append(
            f"No study correlates {pairs}. In the covariances of the others it counts as 0."
        )
    matrices = np.where(seen & (cov_from == "own"), found.corr, mean)
    present = seen.sum(axis=1) > 1
    gaps = (~seen & present[:, :, None] & present[:, None, :]).any(axis=(1, 2))
    names = np.array(found.studies, dtype=object)
    if cov_from == "own" and gaps.any():
        notes.append(
            f"Mean correlations fill the gaps in the covariances of {studies_named(names[gaps])}."
        )
    moved = np.zeros(len(names), dtype=bool)
    for i, own in enumerate(present):
        part = matrices[i][np.ix_(own, own)]
        if own.any() and np.linalg.eigvalsh(part)[0] <= 0:
            matrices[i][np.ix_(own, own)], moved[i] = clipped(part, 0.01), True
    if moved.any():
        notes.append(
            f"The correlations behind the covariances of {studies_named(names[moved])} were not "
            "positive definite, and their eigenvalues were raised to 0.01."
        )
    return matrices, notes
