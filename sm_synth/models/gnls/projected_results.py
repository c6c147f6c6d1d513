"""What the results of GNLS and CoxGNLS share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.influence import Refit
from sm_synth.base.meta_results import ByStudy, MetaFit, MetaResults
from sm_synth.base.model import SynthModel
from sm_synth.errors import InputError
from sm_synth.models.gnls.diagnostics import Diagnostics
from sm_synth.models.gnls.errors.omitted_effects import scaled
from sm_synth.models.gnls.notes import fit_notes
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.gauss_newton import Settings, estimate, without_study
from sm_synth.models.gnls.truth import kind_of
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.mixed.robust import CR2
from sm_synth.report.populations import plot_populations
from sm_synth.report.summary import Section
from sm_synth.terms.labels import parse_label
from sm_synth.terms.matching import select

_STUDIES_SHOWN = 10
Self = TypeVar("Self", bound="ProjectedResults")


class ProjectedResults(MetaResults):
    """A full model, fitted through its projections. `GNLSResults` lists the attributes."""

    _title = "Full model by generalised nonlinear least squares"

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        settings: Settings,
        fit: MetaFit,
        diagnostics: Diagnostics,
    ) -> None:
        problem = model._problem
        super().__init__(
            model,
            inference,
            settings.options,
            fit,
            studies=problem.studies,
            columns=problem.design.names,
            nobs=int(problem.reported.seen.sum()),
            df_resid=int(problem.reported.seen.sum())
            - len(problem.constant)
            - problem.offsets.shape[1],
        )
        self._settings, self._diagnostics = settings, diagnostics
        self.reference_error = settings.reference_error

    @property
    def _problem(self) -> Problem:
        return self.model._problem  # remove_data replaces it

    @classmethod
    def _of_fit(cls: type[Self], model: SynthModel, settings: Settings) -> Self:
        problem, options = model._problem, settings.options
        fitted = estimate(problem, settings)
        between, (k, p) = fitted.final.between, (len(problem.studies), len(problem.constant))
        cov, cr2, df = between.fit.cov[-p:, -p:], None, fitted.final.at.blocks.df_resid
        if options.cov_type in ("sandwich", "CR2"):
            sandwich = CR2.of(between.fit, k, p, adjust=options.cov_type == "CR2")
            cov, cr2 = sandwich.cov, sandwich if options.cov_type == "CR2" else None
        cov = cov + fitted.final.extra_cov[-p:, -p:]
        diagnostics, scaling = Diagnostics.of(problem, fitted), list[str]()
        if options.cov_type == "scaled":
            cov, scaling = scaled(problem, fitted.final, cov, diagnostics.tests[0])
        inference = options.inference(fitted.final.theta[-p:], cov, df, cr2)
        fit = MetaFit(
            omega=between.omega,
            effects=between.fit.random_effects(between.omega)[:k],
            llf=-between.fit.deviance(options.restricted) / 2,
            variance_parameters=int(np.tril(fitted.free).sum()),
            converged=fitted.final.converged,
            notes=list(
                fit_notes(problem, settings, fitted, inference, diagnostics.tests[0], scaling)
            ),
        )
        return cls(model, inference, settings, fit, diagnostics)

    @property
    def qe(self) -> QTest:
        """The test that one full model explains every study, from the fixed-effect fit."""
        return self._diagnostics.tests[0]

    @property
    def qe_slopes(self) -> QTest:
        """`qe` without the intercept rows, with the baselines held at their estimates."""
        return self._diagnostics.tests[1]

    @property
    def study_fit(self) -> pd.DataFrame:
        """Each study's reported coefficients beside those that the full model implies.

        Indexed by study and term, with ``reported``, its ``se``, ``fitted``, their
        difference in standard errors ``z``, and the study's ``qe_share``. The studies'
        shares add up to 1. As they share the reference's error, one can be below 0.
        """
        problem, own = self._problem, self._diagnostics
        seen = problem.reported.seen
        index = pd.MultiIndex.from_tuples(
            [
                (s, label)
                for s, labels in zip(self._studies, problem.reported.labels, strict=True)
                for label in labels
            ],
            names=["study", "term"],
        )
        frame = pd.DataFrame(
            {"reported": problem.reported.y[seen], "se": own.se[seen], "fitted": own.fitted[seen]},
            index,
        )
        frame["z"] = (frame["reported"] - frame["fitted"]) / frame["se"]
        frame["qe_share"] = self._qe_shares()[np.nonzero(seen)[0]]
        return frame

    @property
    def populations(self) -> pd.DataFrame:
        """How well the reference stands for each study's population.

        ``eligible_rows`` meet the study's criteria, and are worth ``effective_rows`` once weighted.
        ``largest_difference`` is the furthest that a mean of the study's population lies from the
        whole reference's, in standard deviations, and ``variable`` is the one that it is in.
        """
        own = self._problem.balance
        gaps = np.abs(own.after - own.before) / np.where(own.sd > 0, own.sd, np.inf)
        gaps = np.column_stack([np.zeros(len(gaps)), np.where(gaps > 1e-9, gaps, 0.0)])
        columns = {
            "eligible_rows": own.eligible.round().astype(int),
            "effective_rows": own.effective,
            "largest_difference": gaps.max(axis=1),
            "variable": np.array(["", *own.variables])[gaps.argmax(axis=1)],
        }
        return pd.DataFrame(columns, index=pd.Index(self._studies, name="study"), copy=True)

    def plot_populations(
        self, variables: str | Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Set each study's means beside the reference's, before and after it is weighted.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every variable of the characteristics and of the entry criteria.
        ax : matplotlib Axes or a list of them, optional
            One for each variable.

        Returns
        -------
        matplotlib.figure.Figure
        """
        own = self._problem.balance
        if not own.variables:
            raise InputError("No study has characteristics, or an eligibility in numbers, to show.")
        names, k = own.variables, self.k_studies - self._problem.includes_reference
        which = select(variables, names, names, [parse_label(name).key for name in names])
        figures = own.before[which], own.after[:k, which], own.printed[:k, which]
        return plot_populations(self._studies[:k], [names[j] for j in which], *figures, ax)

    def _qe_shares(self) -> Array:
        return self._diagnostics.study_qe / (self.qe.statistic or np.nan)

    def _qe_by_column(self) -> list[QTest]:
        return self._diagnostics.tests[2:]

    def _reporting(self) -> Array:
        return (self._problem.shown.coefficient[:, :, None] == np.arange(len(self._names))).sum(
            axis=(0, 1)
        )

    def _study_means(self) -> Array:
        return self._inference.params + np.outer(
            self._diagnostics.baselines, self._problem.constant
        )

    def _refit(self) -> Refit:
        params, p = self._inference.params, len(self._names)
        cov = estimate(self._problem, self._settings, params).final.between.fit.cov[-p:, -p:]
        return Refit(partial(without_study, self._problem, self._settings, params), params, cov)

    def _new_study(self, Z: Array, variance: Array, df: Array) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        if problem.intercepts == "study":
            # The baselines are fixed effects here, but a new study would have its own.
            baselines = self._diagnostics.baselines[problem.reported.own_baseline]
            baselines = np.append(baselines, [0.0] * problem.includes_reference)
            spread = (baselines**2).sum() / max(len(baselines) - 1, 1)
            variance = variance + spread * (Z @ problem.constant) ** 2
        return super()._new_study(Z, variance, df)

    def _ratios_refused(self) -> str | None:
        link = self._problem.link
        ratios = kind_of(link).mean_link(link) in ("logit", "log")
        return None if ratios else f"Under the {link} link there are no ratios."

    def _by_study(self) -> list[ByStudy]:
        problem, own, found = self._problem, self._diagnostics, []
        reported = (problem.shown.coefficient >= 0) & (
            problem.reported.regression >= 0
        )  # not events / n
        values = np.array(
            [
                problem.shown.convert(problem.reported.y),
                own.shown_se,
                problem.shown.convert(own.fitted),
            ]
        )
        for j in dict.fromkeys([*range(len(self._names)), *problem.shown.coefficient[reported]]):
            figures = np.full((3, self.k_studies), np.nan)
            study, row = np.nonzero(reported & (problem.shown.coefficient == j))
            figures[:, study] = values[:, study, row]
            found.append(ByStudy(problem.shown.names[j], problem.shown.keys[j], *figures))
        return found

    def _pooled_label(self) -> str:
        return "Full model"

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        if self._options.random or not (
            problem.includes_reference and problem.residual_variance > 0
        ):
            return self._new_study(Z, variance, df)
        spare = problem.reference_rows - len(self._names)
        return {"obs": (variance + problem.residual_variance, np.minimum(df, spare))}

    def _facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        return [
            *super()._facts(),
            ("Reference Rows:", str(problem.reference_rows)),
            ("Reference Error:", "Yes" if self.reference_error else "No"),
            *self._likelihood_facts(),
        ]

    def _sections(self) -> list[Section]:
        rows = self._problem.reported.seen.sum(axis=1)
        frame = pd.DataFrame(
            {
                "coefficients": rows,
                "QE": self._diagnostics.study_qe,
                "share (%)": 100 * self._qe_shares(),
            },
            index=self._studies,
        )
        heading = "Agreement by study"
        if len(frame) > _STUDIES_SHOWN:
            frame, heading = frame.nlargest(_STUDIES_SHOWN, "QE"), "Studies that agree least"
        sections = [*super()._sections(), Section(heading, frame, ["%d", "%.3f", "%.1f"])]
        if (own := self._problem.balance.own).any():
            frame, heading = self.populations[own].iloc[:, :3].rename_axis(None), "Populations"
            frame.columns = pd.Index(["eligible rows", "effective rows", "largest difference"])
            if len(frame) > _STUDIES_SHOWN:
                frame, heading = frame.nsmallest(_STUDIES_SHOWN, "effective rows"), "Fewest rows"
            sections.append(Section(heading, frame, ["%d", "%.0f", "%.2f"]))
        return sections
