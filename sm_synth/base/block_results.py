"""The results that SlopeMeta and DoseResponse share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from sm_synth.base.block_fit import (
    BlockEstimate,
    BlockProblem,
    estimate,
    fit_notes,
    inference_for,
    without_cluster,
)
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refit
from sm_synth.base.meta_results import MetaFit, MetaResults, Options
from sm_synth.base.model import SynthModel
from sm_synth.design.matrix import Design
from sm_synth.design.words import Meaning, Words
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.nested_likelihood import by_level, gls_at
from sm_synth.report.methods import Sentence, joined


def findings(
    problem: BlockProblem,
    options: Options,
    fitted: BlockEstimate,
    effects: Array,
    *notes: Iterable[Note],
) -> tuple[Inference, MetaFit]:
    """Gather what a result holds. `notes` are the model's own, as `fit_notes` takes them."""
    inference = inference_for(problem, options, fitted)
    between = fitted.between
    return inference, MetaFit(
        omega=by_level(between.omega, len(problem.design.columns)).sum(axis=0),
        effects=effects,
        llf=np.nan if options.method == "mm" else -between.fit.deviance(options.restricted) / 2,
        variance_parameters=int(np.tril(fitted.free).sum()),
        converged=between.converged,
        notes=list(fit_notes(problem, options, fitted, inference, *notes)),
    )


class BlockResults(MetaResults):
    """A fitted `BlockProblem`."""

    #: In a fit of one term by itself, the design of all the terms. It shows the reference levels.
    _whole_design: Design | None = None

    def __init__(
        self, model: SynthModel, inference: Inference, options: Options, fit: MetaFit
    ) -> None:
        self._problem: Any = model._problem
        super().__init__(
            model,
            inference,
            options,
            fit,
            studies=list(dict.fromkeys(self._problem.studies)),
            columns=self._problem.design.names,
            nobs=int(self._problem.whole.seen.sum()),
            df_resid=self._problem.whole.df_resid,
        )

    @cached_property
    def qe(self) -> QTest:
        """The test of homogeneity: the weighted residual sum of squares of the fixed fit."""
        return self._problem.qe(self.method)

    @property
    def _omega(self) -> Array:
        """The between-study covariance, with a diagonal block for each level."""
        return self._fit.omega

    def _reporting(self) -> Array:
        return self._problem.reported_by[self._problem.levels.index("study")].sum(axis=0)

    def _model_means(self) -> Array:
        """Return each regression's coefficients under the model, (k, q)."""
        parameters = self._problem.parameters
        belongs = parameters.column[:, None] == np.arange(len(self._columns))
        # A moderator that only unreported terms use may be unknown.
        values = parameters.values * self._inference.params
        return np.where(np.isnan(values) @ belongs, np.nan, np.nan_to_num(values) @ belongs)

    def _study_means(self) -> Array:
        return self._model_means()

    def _refit(self) -> Refit:
        whole = estimate(self._problem, self._options, self._omega).between
        without = partial(without_cluster, self._problem, self._options, whole.omega)
        return Refit(without, whole.fit.params, whole.fit.cov)

    def _weights(self) -> dict[str, Array]:
        # Riley and others (2018): C I_i C over C, for a unit's information I_i and covariance C.
        problem = self._problem
        if self.method == "riley" or problem.censored(self.method):
            fit = estimate(problem, self._options).between.fit
        else:
            fit = gls_at(problem.blocks_for(self.method), self._omega)
        # Moderators are left out, or the weights would follow their origin. They come last, and
        # the root is triangular, so its leading block is that of the fit without them.
        pooled = np.count_nonzero(problem.parameters.feature < 0)
        root = fit.root[:pooled, :pooled]
        shares = (
            100 * ((fit.basis[:, :, :pooled] @ root.T) ** 2).sum(axis=1) / (root**2).sum(axis=1)
        )
        pairs = zip(self.model.exog_names[:pooled], shares.T, strict=True)
        return {name: np.bincount(problem.cluster, share) for name, share in pairs}

    def _meanings(self) -> dict[str, Meaning]:
        problem: BlockProblem = self._problem
        return problem.parameters.meanings(problem.design, self._whole_design)

    def _moderator_sentences(self, words: Words) -> Iterator[Sentence]:
        if names := words.moderators(self._names):
            yield Sentence(f"The coefficients could depend on {joined(names)} (meta-regression).")

    def _pooled_label(self) -> str:
        return "Pooled, moderators at 0" if self._problem.parameters.designs else "Pooled"
