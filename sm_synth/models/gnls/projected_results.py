"""What the results of GNLS and CoxGNLS share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_synth.base.inference import QTest, critical_value
from sm_synth.base.influence import Refit
from sm_synth.base.manuscript import write_report
from sm_synth.base.meta_results import ByStudy, MetaResults
from sm_synth.base.model import SynthModel
from sm_synth.base.net_benefit import (
    FollowedRisks,
    checked_thresholds,
    decision_curve,
    while_treating,
)
from sm_synth.base.ratios import units_of
from sm_synth.base.results import NotOfThisFitError, tests_section
from sm_synth.base.storage import File
from sm_synth.design.words import Meaning, Words
from sm_synth.errors import InputError, flag, listing
from sm_synth.evidence.measures import Measure
from sm_synth.models.gnls import methods
from sm_synth.models.gnls.borrowing import Borrowing
from sm_synth.models.gnls.cross_validation import HeldOut, check_folds, fold_of, held_out
from sm_synth.models.gnls.diagnostics import Agreement
from sm_synth.models.gnls.fitting import fit
from sm_synth.models.gnls.inputs.recipe import quietly
from sm_synth.models.gnls.leaving_out import refit
from sm_synth.models.gnls.manuscript import prediction_model
from sm_synth.models.gnls.meanings import balance_titles, balanced_variables, shown_meanings
from sm_synth.models.gnls.performance_report import Assessment
from sm_synth.models.gnls.pooling import Fitted
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.solve.gauss_newton import Settings
from sm_synth.models.gnls.validation_rows import sample_doubts
from sm_synth.notes import Caution, warn
from sm_synth.numerics.linalg import Array
from sm_synth.readers.rows import read_rows
from sm_synth.report.borrowing import plot_borrowing
from sm_synth.report.decision_curve import plot_decision_curve
from sm_synth.report.document import Document
from sm_synth.report.methods import Sentence
from sm_synth.report.populations import Overlap, Weights, plot_populations
from sm_synth.report.summary import P_VALUE, Section, unprinted_section
from sm_synth.terms import syntax

_STUDIES_SHOWN = 10
_ALONE = "Reference alone"
Self = TypeVar("Self", bound="ProjectedResults")


class ProjectedResults(MetaResults):
    """A full model, fitted through its projections. `GNLSResults` lists the attributes."""

    _title = "Full model by generalised nonlinear least squares"

    def __init__(self, model: SynthModel, settings: Settings, fitted: Fitted) -> None:
        problem = model._problem
        borrowing = fitted.borrowing
        nobs = borrowing.used if borrowing else int(problem.reported.seen.sum())
        super().__init__(
            model,
            fitted.inference,
            settings.options,
            fitted.fit,
            studies=problem.studies[: problem.papers if borrowing else None],
            columns=problem.design.names,
            nobs=nobs,
            df_resid=int(fitted.inference.df),
        )
        self._settings = settings
        self._diagnostics = fitted.diagnostics
        self._borrowing = borrowing
        self._tests = fitted.agreement
        if borrowing:
            self._title = "Full model by adaptive borrowing from published models"
        self.reference_error = settings.reference_error

    @property
    def _problem(self) -> Problem:
        return self.model._problem  # remove_data replaces it

    @property
    def _of_studies(self) -> Problem:
        """The problem, less the reference's own fit where that is not one of the studies."""
        return self._problem.of_papers if self._borrowing else self._problem

    @classmethod
    def _of_fit(cls: type[Self], model: SynthModel, settings: Settings) -> Self:
        return cls(model, settings, fit(model._problem, settings))

    @property
    def _agreement(self) -> Agreement:
        if callable(self._tests):
            self._tests = self._tests()
        return self._tests

    def remove_data(self) -> None:
        """Drop every individual's row, and the model's ``endog`` and ``exog``.

        The studies' published figures stay, so summaries, tests and predictions still work.
        """
        self._tests = self._agreement  # QE needs the rows
        super().remove_data()

    def _borrowed(self, name: str) -> Borrowing:
        if self._borrowing is None:
            raise NotOfThisFitError(
                f'{name} belongs to fit("adaptive"), not method={self.method!r}.'
            )
        return self._borrowing

    @property
    def borrowing(self) -> pd.DataFrame:
        """What the papers added to each coefficient of an adaptive fit.

        ``own_coef`` and ``own_se`` are from the reference without the papers, under the same
        priors, and ``coef`` and ``se`` from both. ``rows_gained`` is the further rows that would
        give the reference that precision. It is below 0 where the papers raise more doubt than
        they settle. Without the reference's outcome, only ``coef`` and ``se`` are known.
        """
        borrowing = self._borrowed("borrowing")
        se = self.bse.to_numpy()
        columns = {
            "own_coef": borrowing.own_coef,
            "own_se": borrowing.own_se,
            "coef": self._inference.params,
            "se": se,
            "rows_gained": borrowing.rows_gained(se, self._problem.reference_rows),
        }
        return pd.DataFrame(columns, index=self._names, copy=True)

    @property
    def conflict(self) -> pd.DataFrame:
        """How far each study of an adaptive fit disagrees with the reference and the others.

        ``outlier`` is the probability that it has a gross error, such as a reversed coding.
        ``pvalue`` tests its coefficients against what all the rest predicts for an ordinary
        study. ``term`` is the one that disagrees most, once its others are allowed for.
        """
        borrowing = self._borrowed("conflict")
        labels = self._problem.reported.labels
        columns = {
            "outlier": borrowing.outlier,
            "pvalue": borrowing.pvalue,
            "term": [[*labels[i], ""][row] for i, row in enumerate(borrowing.row)],
        }
        return pd.DataFrame(columns, index=pd.Index(self._studies, name="study"), copy=True)

    def plot_borrowing(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ratios: bool = False,
        per: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Show each coefficient of an adaptive fit from the reference, the papers, and both.

        Parameters
        ----------
        terms : str or list of str, optional
            The default is all but the intercept.
        alpha : float
            One less the intervals' coverage.
        ratios : bool
            Whether to show odds, rate or hazard ratios, on logarithmic axes.
        per : dict, optional
            The units that a term is shown for, such as ``{"age": 10}``.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes or a list of them, optional
            One for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        borrowing = self._borrowed("plot_borrowing")
        measure = self._checked_ratio_name() if ratios else self._scale_name
        words = self._words(labels, units)
        steps = units_of(per, len(self._names), self.model._select)
        z = critical_value(alpha, np.inf)
        which = np.flatnonzero(~self._problem.constant | (len(self._names) == 1))
        which = which if terms is None else np.array(self.model._select(terms))
        sources = {
            _ALONE: (borrowing.own_coef, borrowing.own_se),
            "Papers alone": (borrowing.papers_coef, borrowing.papers_se),
            "Both": (self._inference.params, self.bse.to_numpy()),
        }
        limits = {
            name: (steps[:, None] * (coef[:, None] + z * np.outer(se, [0, -1, 1])))[which]
            for name, (coef, se) in sources.items()
        }
        if self._problem.constant[which].any():
            measure = "exponent of the coefficient" if ratios else "coefficient"
        label = f"{measure.capitalize()} ({100 * (1 - alpha):g}% CI)"
        titles = [words.coefficient(self._columns[j], steps[j]) for j in which]
        return plot_borrowing(titles, limits, label, ratios, ax)

    @property
    def qe(self) -> QTest:
        """The test that one full model explains every study, from the fixed-effect fit."""
        return self._agreement.tests[0]

    @property
    def qe_slopes(self) -> QTest:
        """`qe` without the intercept rows, with the baselines held at their estimates."""
        return self._agreement.tests[1]

    @property
    def study_fit(self) -> pd.DataFrame:
        """Each study's reported coefficients beside those that the full model implies.

        Indexed by study and term, with ``reported``, its ``se``, ``fitted``, their
        difference in standard errors ``z``, and the study's ``qe_share``. The studies'
        shares add up to 1. As they share the reference's error, one can be below 0.
        They are always the fixed fit's, in which the reference's own fit has a share too.
        """
        problem, diagnostics = self._of_studies, self._diagnostics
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
            {
                "reported": problem.reported.y[seen],
                "se": diagnostics.se[seen],
                "fitted": diagnostics.fitted[seen],
            },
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
        balance = self._of_studies.balance
        gaps = np.abs(balance.after - balance.before) / np.where(balance.sd > 0, balance.sd, np.inf)
        gaps = np.column_stack([np.zeros(len(gaps)), np.where(gaps > 1e-9, gaps, 0.0)])
        columns = {
            "eligible_rows": balance.eligible.round().astype(int),
            "effective_rows": balance.effective,
            "largest_difference": gaps.max(axis=1),
            "variable": np.array(["", *balance.variables])[gaps.argmax(axis=1)],
        }
        return pd.DataFrame(columns, index=pd.Index(self._studies, name="study"), copy=True)

    def plot_populations(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Show how far the reference overlaps each study's population, and how it is weighted.

        Grey bands are the whole reference, and bars the reference as weighted for each study. The
        last panel shows the weights. A few large ones mean that the overlap is poor.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every variable of the characteristics and of the entry criteria.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes or a list of them, optional
            One for each variable, and one more for the weights if they are wanted.

        Returns
        -------
        matplotlib.figure.Figure
        """
        balance = self._problem.balance.take(np.arange(k := self._problem.papers))
        if not balance.variables:
            raise InputError("No study has characteristics, or an eligibility in numbers, to show.")
        titles = balance_titles(balance, self._words(labels, units))
        variables_shown = [
            Overlap(
                titles[j],
                balance.before[j],
                balance.spread_before[j],
                balance.printed[:, j],
                balance.after[:, j],
                balance.spread_after[:, j],
            )
            for j in balanced_variables(balance, variables)
        ]
        weights = Weights(balance.weights, balance.eligible, balance.effective)
        return plot_populations(self._studies[:k], variables_shown, weights, ax)

    def net_benefit(
        self, data: Any, thresholds: Any = None, times: Any = None, *, status: Any = None
    ) -> pd.DataFrame:
        """Weigh the events that treating by predicted risk would find against its false alarms.

        At a threshold ``t``, the net benefit is ``(TP - FP * t / (1 - t)) / n``, where those with a
        risk of ``t`` or more are positive. For censored times, ``TP`` comes from their
        Kaplan-Meier risk. Treating no one has a net benefit of 0.

        Parameters
        ----------
        data : DataFrame
            As in `validate`: each complete row counts once. On rows that the model was fitted to,
            the figures are apparent, and too high.
        thresholds : float or list of float, optional
            Risks of at least 0 and below 1. The default is 0.01, 0.02, ..., 0.99.
        times : float, optional
            The time by which the event is counted. A Cox model needs it, and no other takes it.
        status : str or array, optional
            For a Cox model. The default is the column that the model was given.

        Returns
        -------
        DataFrame
            A row for each threshold, with ``model`` and ``treat_all``. ``model`` is NaN where the
            follow-up of the positives ends in censoring before `times`.
        """
        cuts = checked_thresholds(thresholds)
        frame = read_rows(data, "data")
        outcomes = self._followed_risks(frame, times, status)
        self._check_sample(frame)
        return decision_curve(outcomes, cuts)

    def plot_net_benefit(
        self,
        data: Any,
        thresholds: Any = None,
        times: Any = None,
        *,
        status: Any = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the decision curve: the net benefit of the model, of treating all, and of none.

        Parameters
        ----------
        data, thresholds, times, status
            As in `net_benefit`. The default thresholds stop once the model treats no one.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.net_benefit(data, thresholds, times, status=status)
        if thresholds is None:
            table = while_treating(table)
        words = self._words(labels, units)
        event = f"of {words.outcome}" if times is None else f"by {words.time(times)}"
        return plot_decision_curve(table, event, ax)

    def _followed_risks(self, frame: pd.DataFrame, times: Any, status: Any) -> FollowedRisks:
        """Return the outcomes and risks of the complete rows, or refuse a model without risks."""
        raise NotImplementedError

    def _check_sample(self, frame: pd.DataFrame) -> None:
        for doubt in self._doubts_of(frame):
            warn(doubt)

    def _doubts_of(self, frame: pd.DataFrame) -> list[Caution]:
        with quietly():  # the predictions have warned of these rows already
            observed = self._observed(frame, None)
            linear = self.predict(frame, which="linear").to_numpy()
        return list(sample_doubts(self._problem, self._inference.params, frame, observed, linear))

    def _held_out(
        self,
        folds: int,
        seed: int,
        times: list[float],
        rivals: bool,
        n_jobs: int | None,
        progress: bool | None,
    ) -> HeldOut:
        problem = self._problem
        recipe = self.model._recipe
        if problem.rows.per_person is not None or not problem.includes_reference:
            raise InputError(
                "cross_validate needs rows with the outcome in reference, and that their own fit "
                "is included."
            )
        if donated := problem.donated_in_formula:
            raise InputError(
                f"cross_validate predicts the reference's rows, which lack {listing(donated)}: "
                "that comes from the donor. Validate on rows that have it, or take it out of the "
                "formula."
            )
        if recipe is None:
            raise InputError(
                "cross_validate makes the model again from its tables, which a saved result lacks."
            )
        problem = problem.of_people
        fold = fold_of(problem, folds, seed)
        rivals = flag("rivals", rivals)
        return held_out(problem, recipe(), self._settings, fold, times, rivals, n_jobs, progress)

    def _qe_shares(self) -> Array:
        return self._agreement.study_qe / (self.qe.statistic or np.nan)

    @property
    def _qe_by_column(self) -> list[QTest]:
        return self._agreement.tests[2:]

    def _reporting(self) -> Array:
        return (self._problem.shown.coefficient[:, :, None] == np.arange(len(self._names))).sum(
            axis=(0, 1)
        )

    def _study_means(self) -> Array:
        return self._inference.params + np.outer(
            self._diagnostics.baselines, self._problem.constant
        )

    def _refit(self) -> Refit:
        return refit(self._problem, self._settings, self._inference)

    def _new_study(self, Z: Array, variance: Array, df: Array) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        if problem.intercepts == "study" and self._options.random:
            # The baselines are fixed effects here, but a new study would have its own.
            baselines = self._diagnostics.baselines[problem.reported.own_baseline]
            if problem.includes_reference:
                baselines = np.append(baselines, 0.0)
            spread = (baselines**2).sum() / max(len(baselines) - 1, 1)
            variance = variance + spread * (Z @ problem.constant) ** 2
        return super()._new_study(Z, variance, df)

    def _ratios_refused(self) -> str | None:
        link = self._problem.link
        return None if link.gives_ratios else f"Under the {link} link there are no ratios."

    @property
    def _measures(self) -> list[Measure]:
        measure = self._problem.measure
        return [measure] if measure else []

    def _by_study(self) -> list[ByStudy]:
        problem = self._of_studies
        diagnostics = self._diagnostics
        coefficients = []
        reported = (problem.shown.coefficient >= 0) & (
            problem.reported.regression >= 0
        )  # not events / n
        unknown = problem.shown.touched(problem.reported.unprinted)
        # A bound survives a change of sign, and no sum.
        single = (problem.shown.weights != 0).sum(axis=2) == 1
        values = np.array(
            [
                np.where(unknown, np.nan, problem.shown.convert(problem.reported.centres)),
                diagnostics.shown_se,
                problem.shown.convert(diagnostics.fitted),
                np.where(single, problem.reported.critical * diagnostics.shown_se, np.nan),
            ]
        )
        for j in dict.fromkeys([*range(len(self._names)), *problem.shown.coefficient[reported]]):
            figures = np.full((4, self.k_studies), np.nan)
            study, row = np.nonzero(reported & (problem.shown.coefficient == j))
            figures[:, study] = values[:, study, row]
            estimate, se, fitted, bound = figures
            shown = problem.shown
            coefficients.append(
                ByStudy(
                    shown.names[j], shown.keys[j], estimate, se, fitted, shown.against[j], bound
                )
            )
        return coefficients

    def _meanings(self) -> dict[str, Meaning]:
        return shown_meanings(self._problem)

    def _other_variables(self) -> list[str]:
        read = [variable.name for variable in self._problem.variables or ()]
        for code, _ in self._problem.balance.statistics or ():
            read += syntax.variables(code)
        return [*read, *self._problem.unmeasured, *super()._other_variables()]

    def _pooled_label(self) -> str:
        return "Adaptive fit" if self._borrowing else "Full model"

    def _summaries(self, term: str, alpha: float) -> dict[str, Array]:
        summaries = super()._summaries(term, alpha)
        borrowing = self._borrowing
        if not (summaries and borrowing) or np.isnan(borrowing.own_coef).all():
            return summaries
        j = self._names.get_loc(term)
        z = critical_value(alpha, np.inf) * np.array([0, -1, 1])
        return summaries | {_ALONE: borrowing.own_coef[j] + borrowing.own_se[j] * z}

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        problem = self._problem
        # The reference cannot show what is left beside a variable that it lacks.
        measured = problem.includes_reference and not problem.donated_in_formula
        if self._options.random or not (measured and problem.residual_variance > 0):
            return self._new_study(Z, variance, df)
        spare = problem.reference_rows - len(self._names)
        return {"obs": (variance + problem.residual_variance, np.minimum(df, spare))}

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        yield from methods.evidence(problem, words)
        if self._borrowing:
            yield from methods.adaptive(problem, self._borrowing)
        else:
            yield methods.formula_holds(problem)
            yield from self._fit_sentences(methods.ESTIMATORS[self.method])
        yield from methods.allowances(problem, self.reference_error)

    def report(
        self,
        path: File,
        *,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        per: Mapping[str, float] | None = None,
        data: Any = None,
        times: float | None = None,
        thresholds: Any = None,
        folds: int = 10,
    ) -> None:
        """Write the model up as a journal has it, with an appendix for the rest.

        It has the cohort, the published models as validated, the model and its equation, what each
        paper added, discrimination, calibration and net benefit. It holds no individual's row.
        After `remove_data`, what needs the rows is left out.

        Parameters
        ----------
        path, labels, units, per
            As in `SlopeMetaResults.report`.
        data : DataFrame, optional
            Rows that were held out, on which the model and the published ones are measured.
        times : float, optional
            For a Cox model, the time of the risks. The default is a round one near the median.
        thresholds : list of float, optional
            For the table of net benefit. The default is a few that span the predictions.
        folds : int
            For `cross_validate`, with its rivals. With 0, the report makes no further fit.
        """
        shown = self._presentation(labels, units, per)
        frame = None if data is None else read_rows(data, "data")
        if folds:
            check_folds(folds, 0)
        checked_thresholds(thresholds)
        asked = Assessment(frame, self._horizon(times), folds, thresholds)

        def document() -> Document:
            if frame is not None:  # whatever is wrong with these rows is said once
                self.validate(frame)
            with quietly():
                return self._document(shown, prediction_model(self, shown, asked))

        write_report(path, document)

    def _horizon(self, times: Any) -> float | None:
        """Check the time that a report's risks are for, or choose it."""
        if times is not None:
            raise InputError("times is for a Cox model only.")
        return None

    def _facts(self) -> list[tuple[str, str]]:
        problem = self._problem
        return [
            *super()._facts(),
            ("Reference Rows:", str(problem.reference_rows)),
            ("Reference Error:", "Yes" if self.reference_error else "No"),
            *self._likelihood_facts(),
        ]

    def _sections(self) -> list[Section]:
        if self._borrowing is None:
            rows = self._problem.reported.seen.sum(axis=1)
            shares = {"QE": self._agreement.study_qe, "share (%)": 100 * self._qe_shares()}
            frame = pd.DataFrame({"coefficients": rows, **shares}, index=self._studies)
            sections = [
                *super()._sections(),
                _agreement_section(frame, "QE", ["%d", "%.3f", "%.1f"]),
            ]
        else:
            sections = self._borrowing_sections()
        reported = self._problem.reported
        rows = reported.seen.copy()
        rows[self._problem.papers :] = False
        terms = [self._problem.names[j] for j in reported.column[rows]]
        sections += unprinted_section(terms, reported.unprinted[rows])
        if (weighted := self._problem.balance.reweighted[: self.k_studies]).any():
            frame = self.populations[weighted].iloc[:, :3].rename_axis(None)
            heading = "Populations"
            frame.columns = pd.Index(["eligible rows", "effective rows", "largest difference"])
            if len(frame) > _STUDIES_SHOWN:
                frame = frame.nsmallest(_STUDIES_SHOWN, "effective rows")
                heading = "Fewest rows"
            sections.append(Section(heading, frame, ["%d", "%.0f", "%.2f"]))
        return sections

    def _borrowing_sections(self) -> list[Section]:
        sections = []
        if self._problem.includes_reference and not self._problem.donated_in_formula:
            frame = self.borrowing.drop(columns=["coef", "se"])
            frame.columns = pd.Index(["coef alone", "std err alone", "rows gained"])
            sections.append(Section("Without the papers", frame, [None, None, "%.0f"]))
        frame = self.conflict.drop(columns="term").rename_axis(None)
        frame.columns = pd.Index(["P(outlier)", "p-value"])
        sections.append(_agreement_section(frame, "P(outlier)", ["%.2f", P_VALUE]))
        qe = {"QE: one fixed model fits all": self.qe} if self.qe.df else {}
        return [*sections, tests_section(qe | self._qb_tests())]


def _agreement_section(frame: pd.DataFrame, worst: str, formats: list[str]) -> Section:
    if len(frame) > _STUDIES_SHOWN:
        return Section("Studies that agree least", frame.nlargest(_STUDIES_SHOWN, worst), formats)
    return Section("Agreement by study", frame, formats)
