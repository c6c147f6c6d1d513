"""The results of Synthesis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference
from sm_synth.base.model import SynthModel
from sm_synth.base.results import SynthResults
from sm_synth.design.words import Words
from sm_synth.errors import counted
from sm_synth.models.synthesis.estimate import ORDER_STATISTICS
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.synthesis import SLOPE
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.works import Work

METHODS = {"zhou": "Zhou et al.", "shr": "Samsa, Hu, Root"}
_POOLS = {
    "nobs": "mean, weighted by sample size",
    "inverse_variance": "mean, weighted by inverse variance",
    "mean": "mean",
    "median": "median",
    "min": "minimum",
    "max": "maximum",
}


class SynthesisResults(SynthResults):
    """A fitted `Synthesis`.

    Attributes
    ----------
    params : Series
    method, pool : str
    k_studies : int
    nobs : int
        The number of regressions that were used.
    df_resid : float
        That of the smallest study.
    notes : list of str
    """

    _kind = "Synthesis"
    _title = "Synthesis of simple regressions"

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        options: dict[str, str],
        by_equation: dict[str, float],
        notes: list[Note],
    ) -> None:
        nobs = model._problem.regressions
        super().__init__(
            model, inference, nobs=nobs, df_resid=inference.df, converged=True, notes=notes
        )
        self._options, self._by_equation = options, by_equation
        self.method, self.pool = options["method"], options["pool"]
        self.k_studies = model._problem.studies

    @property
    def intercept_by_equation(self) -> pd.Series[float]:
        """The intercept that each predictor's equation gives, where it has all its inputs."""
        names = [name for name in self.model.exog_names if name in self._by_equation]
        return pd.Series(self._by_equation, dtype=float)[names]

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        if not self.model._problem.centred:
            warn(
                Caution(
                    "The standard errors of these predictions are unreliable: the predictors' "
                    "means are not known.",
                    code="unreliable-prediction-errors",
                    advice="Give the covariances, reference or moments.",
                )
            )
        return {}

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self.model._problem
        yield Sentence(
            f"We estimated the linear regression of {words.outcome} on "
            f"{joined(words.terms(self._names))} "
            f"from {counted(int(self.nobs), 'simple regression')} "
            f"of {counted(self.k_studies, 'study', 'studies')}, by synthesis analysis",
            Work.ZHOU_2009 if self.method == "zhou" else Work.SAMSA_2005,
            ".",
        )
        slopes = problem.cell[:, problem.cell[0] == SLOPE]
        if repeated := np.unique(slopes, axis=1).size < slopes.size:
            yield Sentence(f"Repeats of one regression were combined by their {_POOLS[self.pool]}.")
        drawn = repeated and self.pool in ORDER_STATISTICS
        source = "a parametric bootstrap" if drawn else "the delta method"
        if self.cov_type == "paper":
            source += ", with the outcome's coefficients taken as independent"
        distribution = "t" if self.use_t else "normal"
        yield Sentence(
            f"Standard errors are from {source}, and intervals use the {distribution} distribution."
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Method:", METHODS[self.method]),
            ("Covariance Type:", self.cov_type),
            ("No. Studies:", str(self.k_studies)),
            ("No. Regressions:", str(self.nobs)),
            ("Repeats Pooled by:", self.pool),
        ]
        if self.model.k_constant:
            source = self._options["intercept"] if self._by_equation else "from the means"
            facts.append(("Intercept:", source))
        return facts
