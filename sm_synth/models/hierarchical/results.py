"""The results of HierarchicalBayes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sm_synth.base.inference import Inference
from sm_synth.base.manuscript import Presentation
from sm_synth.base.model import SynthModel
from sm_synth.base.prediction import PredictionResults
from sm_synth.base.results import MOST_DRAWN, SynthResults
from sm_synth.design.words import Meaning, Words
from sm_synth.errors import InputError, choice, counted, listing, optional, significance
from sm_synth.models.hierarchical.notes import alikeness_notes
from sm_synth.models.hierarchical.prediction import PosteriorPredictionResults
from sm_synth.notes import Caution, Note, warn
from sm_synth.numerics.bayes import mcmc
from sm_synth.numerics.linalg import Array
from sm_synth.report.document import Block, Plot
from sm_synth.report.forest import Coefficient, Forest, plot_forest
from sm_synth.report.methods import Sentence, joined
from sm_synth.report.summary import Section, limit_names
from sm_synth.report.trace import plot_trace
from sm_synth.report.works import Work
from sm_synth.terms.levels import level_name
from sm_synth.terms.matching import select

_WORST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400


def _quantiles(draws: Array, alpha: float) -> Array:
    """Return the limits, (..., 2), over the two leading axes of `draws`."""
    tail = significance(alpha) / 2
    return np.moveaxis(np.quantile(draws, [tail, 1 - tail], axis=(0, 1)), 0, -1)


class HierarchicalBayesResults(SynthResults):
    """The posterior of a `HierarchicalBayes`.

    `params`, `bse` and `cov_params` are the posterior mean, standard deviation and covariance
    of the overall coefficients. `pvalues` and the Wald tests approximate that posterior by a
    normal distribution; `conf_int` and the predictions do not.

    Attributes
    ----------
    params : Series
    k_studies : int
    nobs : int
        The rows of all studies.
    converged : bool
        Whether every R-hat is below 1.01 and every bulk effective size above 400.
    notes : list of str
    """

    _kind = "HierarchicalBayes"
    _title = "Hierarchical Bayes regression"
    _interval = ("CrI", "credible interval")
    _legend = ()

    def __init__(
        self, model: SynthModel, kept: dict[str, Array], converged: bool, notes: list[Note]
    ) -> None:
        self._problem = model._problem
        self._kept = kept
        flat = kept["params"].reshape(-1, len(model.exog_names))
        n = int(self._problem.n.sum())
        df = max(n - len(self._problem.design.columns), 1)
        inference = Inference(flat.mean(axis=0), np.cov(flat, rowvar=False), "posterior", False, df)
        super().__init__(model, inference, nobs=n, df_resid=df, converged=converged, notes=notes)
        self.k_studies = len(self._problem.studies)

    @classmethod
    def _of_draws(cls, model: SynthModel, kept: dict[str, Array]) -> HierarchicalBayesResults:
        problem = model._problem
        normality = Note(
            "The variables are assumed to be jointly normal within each study.",
            code="joint-normality",
            in_methods=True,
        )
        notes = [normality, *problem.notes, *alikeness_notes(problem, kept["params"])]
        if weak := [name for name in "mMgGaD" if name not in problem.prior]:
            statement = f"The prior's {', '.join(weak)}: weak defaults on the data's own scale."
            notes.append(Note(statement, code="default-prior"))
        res = cls(model, kept, True, notes)
        table = res.diagnostics
        poor = ~((table["r_hat"] < _WORST_R_HAT) & (table["ess_bulk"] > _FEWEST_EFFECTIVE))
        if poor.any():
            caution = Caution(
                f"The chains have not converged for {listing(table.index[poor])}: R-hat reaches "
                f"{table['r_hat'].max():.3f}, and the effective sample size falls to "
                f"{table['ess_bulk'].min():.0f}.",
                code="not-converged",
                advice="Raise draws and warmup.",
            )
            res.converged = False
            res.notes = [warn(caution, ConvergenceWarning), *notes]
        return res

    @property
    def draws(self) -> dict[str, Array]:
        """The draws, as read-only arrays whose leading axes are chain and draw.

        ``params`` follows `params`, and ``study_params`` is by study and parameter. ``B`` is
        the overall slopes by response and predictor. ``mu``, ``Sigma`` and ``Gamma`` are the
        paper's starred quantities, by variable with the responses first; ``w`` is its ``w``.
        """
        kept = self._kept
        lead = self._kept["w"].shape
        views = {name: kept[name].view() for name in ("mu", "Sigma", "Gamma", "w")}
        views["params"] = kept["params"].reshape(*lead, -1)
        views["B"] = kept["params"][..., 1:]
        views["study_params"] = kept["study_params"].reshape(*lead, self.k_studies + 1, -1)[
            :, :, :-1
        ]
        for view in views.values():
            view.flags.writeable = False
        return views

    def _meanings(self) -> dict[str, Meaning]:
        columns = super()._meanings()
        responses = self._problem.outcome.names
        if len(responses) == 1:
            return columns
        meanings = (Meaning(m.pieces, outcome=name) for name in responses for m in columns.values())
        return dict(zip(self.model.exog_names, meanings, strict=True))

    def _traces(self) -> dict[str, Array]:
        """Return the chains of each parameter, and of ``w`` if it is learned."""
        traces = dict(
            zip(self.model.exog_names, np.moveaxis(self.draws["params"], 2, 0), strict=True)
        )
        return traces if "w" in self._problem.prior else {**traces, "alikeness w": self._kept["w"]}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        measures = {"r_hat": mcmc.r_hat, "ess_bulk": mcmc.bulk_size, "ess_tail": mcmc.tail_size}
        rows = {
            name: [f(trace) for f in measures.values()] for name, trace in self._traces().items()
        }
        return pd.DataFrame(rows, index=list(measures)).T

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``r_hat``, ``ess_bulk`` and ``ess_tail`` of each parameter, and of a learned ``w``."""
        return self._diagnostics.copy()

    @property
    def study_params(self) -> pd.DataFrame:
        """The posterior mean of each study's own coefficients in the full model."""
        index = pd.Index(self._problem.studies, name="study")
        return pd.DataFrame(self.draws["study_params"].mean(axis=(0, 1)), index, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return posterior intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The probability outside, half in each tail.

        Returns
        -------
        DataFrame
            The lower quantile in column 0 and the upper in column 1.
        """
        return pd.DataFrame(_quantiles(self.draws["params"], alpha), index=self._names)

    def study_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return posterior intervals for each study's own coefficients.

        Parameters
        ----------
        alpha : float
            As in `conf_int`.

        Returns
        -------
        DataFrame
            Indexed by study and term, with the columns of `conf_int`.
        """
        index = pd.MultiIndex.from_product(
            [self._problem.studies, self._names], names=["study", "term"]
        )
        return pd.DataFrame(_quantiles(self.draws["study_params"], alpha).reshape(-1, 2), index)

    def predict(  # type: ignore[override]
        self,
        exog: Any = None,
        *,
        se: bool = False,
        which: str = "mean",
        alpha: float = 0.05,
        study: object = None,
        response: str | None = None,
    ) -> Any:
        """Predict the mean response of new rows.

        Parameters
        ----------
        exog, se, which, alpha
            As for every result.
        study, response
            As in `get_prediction`.

        Returns
        -------
        Series or DataFrame
            With several responses and none chosen, they stand side by side.
        """
        responses = self._problem.outcome.names
        if response is None and len(responses) > 1:
            options: dict[str, Any] = {"se": se, "which": which, "alpha": alpha, "study": study}
            return pd.concat(
                {y: self.predict(exog, response=y, **options) for y in responses}, axis=1
            )
        prediction = self.get_prediction(exog, which=which, study=study, response=response)
        return (
            prediction.summary_frame(alpha)
            if se
            else pd.Series(prediction.predicted_mean, prediction.row_labels)
        )

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        study: object = None,
        response: str | None = None,
    ) -> PredictionResults:
        """Return the posterior of the mean response of new rows.

        Parameters
        ----------
        exog : DataFrame or dict
        which : {"mean", "linear"}
            These are the same here.
        study : str, optional
            Predict for this study, with ``obs_ci`` for a new observation in it. The default
            is the population, with ``study_ci`` for the mean in a new study and ``obs_ci``
            for an observation in that new study.
        response : str, optional
            Needed if there are several.

        Returns
        -------
        PredictionResults
        """
        self._scale(which)
        studies = self._problem.studies
        y = self._response(response)
        if study is not None and level_name(study) not in studies:
            raise InputError(f"There is no study {study!r}, only {listing(studies, 20)}.")
        s = -1 if study is None else studies.index(level_name(study))
        index, X, _ = self.model._new_rows(exog)
        of_study = self._kept["study_params"][:, :, s, y].reshape(-1, X.shape[1])
        observation = of_study.copy()
        noise = np.random.default_rng(0).standard_normal(len(of_study))
        observation[:, 0] += noise * np.sqrt(self._kept["study_scale"][:, :, s, y].ravel())
        draws = {"mean": of_study, "obs": observation}
        if study is None:
            overall = self._kept["params"][:, :, y].reshape(of_study.shape)
            draws = {"mean": overall, "study": of_study, "obs": observation}
        return PosteriorPredictionResults(X, draws, index)

    def _response(self, response: str | None) -> int:
        responses = self._problem.outcome.names
        if response is None and len(responses) == 1:
            return 0
        return responses.index(choice("response", response, responses))

    def _observed_and_predicted(
        self, frame: pd.DataFrame, response: str | None
    ) -> tuple[Array, Array]:
        observed = self._problem.outcome.only(self._response(response)).matrix(frame, "data")
        return observed[:, 0], self.get_prediction(frame, response=response).predicted_mean

    def plot_posterior(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot each study's coefficients above the overall ones, a new study's and the prior's.

        Parameters
        ----------
        terms : str or list of str, optional
            The default is every parameter.
        alpha : float
            The probability outside the intervals.
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes or a list of them, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """

        def figures(draws: Array) -> Array:
            draws = draws.reshape(*draws.shape[:-2], -1)
            return np.concatenate(
                [draws.mean(axis=(0, 1))[..., None], _quantiles(draws, alpha)], -1
            )

        names = [*map(self._words(labels, units).coefficient, self._names)]
        kept = self._kept
        studies = figures(kept["study_params"])
        rows = {"Overall": figures(kept["params"]), "New study": studies[-1]}
        rows["Prior"] = figures(kept["prior_params"][None])
        panels = [
            Coefficient(
                names[j], studies[:-1, j], {name: limits[j] for name, limits in rows.items()}
            )
            for j in self.model._select(terms)
        ]
        interval = f"{100 * (1 - alpha):g}% posterior"
        return plot_forest(Forest(self._problem.studies, panels, interval), ax, ratio=None)

    def plot_trace(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot the chains of each parameter, and of ``w`` if it is learned.

        Parameters
        ----------
        terms, ax
            As in `plot_posterior`.
        labels, units : dict, optional
            As in `methods`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        traces = list(self._traces().items())
        names = [name for name, _ in traces]
        groups = [*self.model._terms, names[-1]]
        keys = [*self.model._keys, None][: len(names)]
        titles = [*map(self._words(labels, units).coefficient, self._names), "Alikeness w"]
        picked = {titles[j]: traces[j][1] for j in select(terms, names, groups, keys)}
        return plot_trace(picked, self._diagnostics.set_axis(titles[: len(names)]), ax)

    def to_arviz(self) -> Any:
        """Return `draws` as the posterior of an ArviZ object, with named dimensions.

        Returns
        -------
        arviz.InferenceData, or the DataTree that replaces it from ArviZ 1.0
        """
        arviz = optional("arviz", "to_arviz")
        problem = self._problem
        variables = problem.variables
        coords = {"term": self.model.exog_names, "study": problem.studies}
        coords |= {"response": problem.outcome.names, "predictor": problem.design.names[1:]}
        coords |= {"variable": variables, "other_variable": variables}
        dims = {"params": ["term"], "study_params": ["study", "term"], "mu": ["variable"]}
        dims |= {name: ["variable", "other_variable"] for name in ("Sigma", "Gamma")}
        dims["B"] = ["response", "predictor"]
        posterior = {name: values.copy() for name, values in self.draws.items()}
        if "w" in problem.prior:
            del posterior["w"]
        given = posterior if arviz.__version__.startswith("0.") else {"posterior": posterior}
        return arviz.from_dict(given, coords=coords, dims=dims)

    def _method_sentences(self, words: Words) -> Iterator[Sentence]:
        problem = self._problem
        chains, draws = self._kept["w"].shape
        yield Sentence(
            f"We estimated the regression of {words.outcome} on "
            f"{joined(words.terms(self._names))} from {self.nobs:,} observations in "
            f"{counted(self.k_studies, 'study', 'studies')}, by a hierarchical Bayesian model in "
            "which a study may lack some variables",
            Work.DOMINICI_1997,
            ".",
        )
        given = [name for name in "mMgGaDw" if name in problem.prior]
        yield Sentence(
            f"The hyperparameters {joined(given)} were specified, and any others had weak defaults "
            "on the scale of the data."
            if given
            else "The priors were weak, on the scale of the data."
        )
        yield Sentence(
            f"Estimates are posterior means and intervals are posterior quantiles, from "
            f"{counted(chains, 'Markov chain')} of {draws:,} draws; the largest R-hat was "
            f"{self._diagnostics['r_hat'].max():.3f}."
        )

    def _results(self, shown: Presentation) -> Iterator[Block]:
        yield self._estimates(shown)
        draw = partial(self.plot_posterior, **shown.words.keywords)
        fits = self.k_studies <= MOST_DRAWN
        yield Plot("Each study's coefficients, and the overall ones.", draw if fits else None)
        yield Plot(
            "The chains.", partial(self.plot_trace, **shown.words.keywords), in_appendix=True
        )

    def _facts(self) -> list[tuple[str, str]]:
        chains, draws = self._kept["w"].shape
        w = self._problem.prior.get("w")
        return [
            ("Method:", "MCMC"),
            ("Converged:", "Yes" if self.converged else "No"),
            ("No. Studies:", str(self.k_studies)),
            ("No. Observations:", str(self.nobs)),
            ("Chains x Draws:", f"{chains} x {draws}"),
            ("Alikeness w:", "learned" if w is None else f"{w:g}"),
        ]

    def _coefficients(self, alpha: float) -> Section:
        mixing = self._diagnostics.iloc[: len(self._names), :2]
        table = pd.concat([self.params, self.bse, self.conf_int(alpha), mixing], axis=1)
        table.columns = pd.Index(["post. mean", "post. sd", *limit_names(alpha), "R-hat", "ESS"])
        return Section("", table, [*[None] * 4, "%.3f", "%.0f"])

    def _sections(self) -> list[Section]:
        problem = self._problem
        seen = ~np.isnan(self._problem.mean)
        between = np.sqrt(np.median(self._kept["Gamma"].diagonal(axis1=2, axis2=3), axis=(0, 1)))
        frame = pd.DataFrame(
            {
                "studies": seen.sum(axis=0),
                "rows": problem.n @ seen,
                "post. mean": self._kept["mu"].mean(axis=(0, 1)),
                "sd of study means": between,
            },
            index=problem.variables,
        )
        sections = [Section("Variables", frame, ["%d", "%d", None, None])]
        if "w" not in problem.prior:
            w = self._kept["w"]
            row = [np.median(w), *_quantiles(w, 0.05), *self._diagnostics.iloc[-1, :2]]
            names = ["post. median", *limit_names(0.05), "R-hat", "ESS"]
            frame = pd.DataFrame([row], ["w"], names)
            sections.append(Section("Alikeness", frame, [*["%.1f"] * 3, "%.3f", "%.0f"]))
        return sections
