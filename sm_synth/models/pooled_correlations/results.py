"""A pooled correlation matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sm_synth.base.inference import QTest
from sm_synth.base.manuscript import manuscript, write_report
from sm_synth.base.meta_methods import ESTIMATORS
from sm_synth.base.storage import File
from sm_synth.design.words import Words
from sm_synth.errors import counted
from sm_synth.evidence.moments import Moments, Uncertainty
from sm_synth.models.slope_meta.results import SlopeMetaResults
from sm_synth.notes import introduced
from sm_synth.numerics.linalg import Index
from sm_synth.report.document import Block
from sm_synth.report.methods import Paragraph, Sentence, joined
from sm_synth.report.summary import Summary
from sm_synth.report.works import Work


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
        self._names = variables
        self._corr = corr
        self._nobs = int(nobs)
        self._mean = self._sd = None
        self._notes = tuple(introduced("In pooling: ", results.notes))
        df = (
            results.k_studies - 1 if results.method != "fixed" and results.k_studies > 1 else np.inf
        )
        self._uncertainty = Uncertainty(*pairs, results.cov_params().to_numpy(), df)

    @classmethod
    def from_data(cls, frame: pd.DataFrame) -> Moments:
        """Summarise rows of data, as `Moments.from_data` does. One sample needs no pooling."""
        return Moments.from_data(frame)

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

    def methods(
        self, *, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> str:
        """Write a paragraph on the methods, for a paper, as every result does.

        Parameters
        ----------
        labels, units : dict, optional
            Words and units by variable.

        Returns
        -------
        str
        """
        return str(self._paragraph(labels, units))

    def _paragraph(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Paragraph:
        words = Words({}, [], labels, units, self._names)
        variables = joined([*map(words.variable, self._names)])
        fit = self.results
        start = Sentence(
            f"We pooled {counted(int(fit.nobs), 'correlation')} among {variables} from "
            f"{counted(fit.k_studies, 'study', 'studies')}, untransformed and with their "
            "large-sample covariances under normality",
            Work.OLKIN_1976,
            ".",
        )
        # SlopeMeta's own estimator would cite the work on regression slopes.
        sentences = [start, *fit._fit_sentences(ESTIMATORS[fit.method])]
        return Paragraph.of(sentences, fit.notes, fit.converged, words)

    def report(self, path: File, *, labels: Mapping[str, str] | None = None) -> None:
        """Write the methods and the results, as HTML or for Word, as every result does.

        Parameters
        ----------
        path : path or open binary file
        labels : dict, optional
        """
        fit = self.results
        words = Words({}, [], labels, None, self._names)
        shown = fit._presentation(words.keywords["labels"], None, None)
        table = fit._estimates(shown)
        header = ["Pair", "Correlation (95% CI)", "p"]
        results: list[Block] = [
            replace(table, caption="Pooled correlations.", header=header),
            *fit._forests(shown, in_appendix=True),
        ]
        summary = fit._report("correlation", None, "Pooled correlations", 0.05)
        parts = (
            summary.title,
            self._paragraph(**shown.words.keywords),
            results,
            summary,
            None,
            shown.words,
        )
        write_report(path, partial(manuscript, *parts))
