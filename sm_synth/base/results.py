"""What every result shares: labelled estimates, tests, predictions, summaries and saving."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeVar, overload

import numpy as np
import pandas as pd
from statsmodels.base.model import Results
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sm_synth.base import performance, storage, validation
from sm_synth.base.inference import Inference, QTest
from sm_synth.base.manuscript import Presentation, manuscript, write_report
from sm_synth.base.model import SynthModel, criteria_variables
from sm_synth.base.prediction import PredictionResults
from sm_synth.design.constraints import linear_constraint
from sm_synth.design.words import Meaning, Words, meanings_of
from sm_synth.errors import InputError, choice, flag, listing, positive_integer, significance
from sm_synth.notes import Note
from sm_synth.numerics.families import FAMILIES, Family
from sm_synth.numerics.linalg import Array
from sm_synth.readers.rows import read_rows
from sm_synth.report.calibration import plot_calibration
from sm_synth.report.document import Block, Document, Tabulation
from sm_synth.report.methods import Paragraph, Sentence
from sm_synth.report.summary import P_VALUE, Report, Section, Summary, Summary2, limit_names
from sm_synth.terms.prose import capital
from sm_synth.text.estimates import p_value

Self = TypeVar("Self", bound="SynthResults")
#: The most studies that a report draws a row for.
MOST_DRAWN = 300


class NotOfThisFitError(InputError, AttributeError):
    """A property belongs to another kind of fit. So ``hasattr`` says False, and does not raise."""


def tests_section(tests: Mapping[str, QTest]) -> Section:
    """Tabulate QE, QB and the like."""
    frame = pd.DataFrame(
        [(test.statistic, test.df, test.df_denom, test.pvalue) for test in tests.values()],
        index=list(tests),
        columns=["statistic", "df", "df denom", "p-value"],
        dtype=float,
    )
    if frame["df denom"].isna().all():
        return Section("Test", frame.drop(columns="df denom"), ["%.3f", "%d", P_VALUE])
    return Section("Test", frame, ["%.3f", "%d", "%.1f", P_VALUE])


class SynthResults(Results):  # type: ignore[misc]
    """A fitted model, labelled with pandas.

    Attributes
    ----------
    params : Series
    converged : bool
    notes : list of str
        Every doubt, assumption and conversion. The summary ranks them.
    nobs, df_resid, df_model : float
    """

    #: The name under which results of this class are saved. It can never change.
    _kind: ClassVar[str]
    _title: str
    #: What the summary says of the tests in its tables.
    #: What its intervals are called, in short and in full.
    _interval = ("CI", "confidence interval")
    _legend: tuple[str, ...] = ("QB tests whether the coefficients are all 0.",)

    def __init__(
        self,
        model: SynthModel,
        inference: Inference,
        *,
        nobs: float,
        df_resid: float,
        converged: bool,
        notes: Iterable[Note],
    ) -> None:
        self._inference = inference
        self._names: pd.Index[Any] = pd.Index(model.exog_names)
        super().__init__(model, self._labelled(inference.params))
        self._cache: dict[str, Any] = {}
        self.nobs, self.df_resid = nobs, df_resid
        self.df_model = len(self._names) - model.k_constant
        self.converged = bool(converged)
        self.notes = list(notes)

    def _labelled(self, values: Array) -> pd.Series[float]:
        return pd.Series(np.atleast_1d(values), index=self._names, copy=True)

    def _each(self) -> ContrastResults:
        p = len(self._names)
        return self._inference.t_test(np.eye(p), np.zeros(p))

    @property
    def cov_type(self) -> str:
        """How the covariance of `params` was estimated."""
        return self._inference.cov_type

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, or the normal and chi-squared."""
        return self._inference.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._inference = replace(self._inference, use_t=bool(value))

    @property
    def bse(self) -> pd.Series[float]:
        """The standard errors of `params`."""
        return self._labelled(np.sqrt(self._inference.cov.diagonal()))

    @property
    def tvalues(self) -> pd.Series[float]:
        """`params` over `bse`."""
        return self._labelled(self._each().statistic)

    @property
    def pvalues(self) -> pd.Series[float]:
        """The two-sided p-values of `params`."""
        return self._labelled(self._each().pvalue)

    @property
    def df_params(self) -> pd.Series[float]:
        """The degrees of freedom behind each p-value: Satterthwaite's under CR2, inf for z."""
        return self._labelled(self._inference.row_df(np.eye(len(self._names))))

    @property
    def qb(self) -> QTest:
        """The Wald test that every parameter is zero."""
        return self._all_zero(np.eye(len(self._names)))

    @property
    def qb_slopes(self) -> QTest:
        """The Wald test that every parameter is zero, the intercept aside."""
        return self._all_zero(np.eye(len(self._names))[self.model._slopes])

    def _all_zero(self, contrasts: Array) -> QTest:
        return self._inference.q_test(contrasts, np.zeros(len(contrasts)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        return pd.DataFrame(self._each().conf_int(significance(alpha)), index=self._names)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the parameters.

        Parameters
        ----------
        r_matrix : array, optional
            Gives the covariance of ``r_matrix @ params`` instead, as an array.
        column : name, position or a list of them, optional
            Gives that part of the matrix.

        Returns
        -------
        DataFrame
        """
        cov = self._inference.cov
        if r_matrix is not None:
            contrasts, _ = linear_constraint(r_matrix, self.model.exog_names)
            return contrasts @ cov @ contrasts.T
        frame = pd.DataFrame(cov, index=self._names, columns=self._names, copy=True)
        if column is None:
            return frame
        by_position = np.asarray(column).dtype.kind in "iu"
        return frame.iloc[column, column] if by_position else frame.loc[column, column]

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"ses = 2, minority = 0"``, a matrix ``R``, or ``(R, q)``.
        use_t : bool, optional
            Overrides the fit's `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._inference.t_test(*linear_constraint(r_matrix, self.model.exog_names), use_t)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        use_f : bool, optional
            Whether to use F or chi-squared; the default follows `use_t`. Under CR2, F is
            the small-sample HTZ test.
        scalar : bool
            Whether the statistic is a number or a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        constraint = linear_constraint(r_matrix, self.model.exog_names)
        return self._inference.wald_test(*constraint, use_f, scalar)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses jointly against the F distribution.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, with all of its columns jointly.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out terms of one column.
        extra_constraints : list of (name, hypothesis), optional
        combine_terms : list of str, optional
            Each adds a joint test of the terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = self.model._terms
        rows = np.eye(len(self._names))
        tests = [(term, rows[np.array(terms) == term]) for term in dict.fromkeys(terms)]
        tests = [test for test in tests if len(test[1]) > skip_single]
        for text in combine_terms or ():
            if not any(chosen := [text in term for term in terms]):
                raise InputError(f"No term contains {text!r}: {listing(dict.fromkeys(terms), 20)}.")
            tests.append((text, rows[chosen]))
        tests += extra_constraints or ()

        columns = ["statistic", "pvalue", "df_constraint"]
        if self.use_t:
            columns.append("df_denom")
        table = []
        for _, hypothesis in tests:
            test = self.wald_test(hypothesis, scalar=scalar)
            # statsmodels keeps a chi-squared test's degrees of freedom in df_denom.
            df = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            table.append([test.statistic, test.pvalue, *df])
        frame = pd.DataFrame(table, index=[name for name, _ in tests], columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    @overload
    def predict(
        self, exog: Any = ..., *, se: Literal[False] = ..., which: str = ..., alpha: float = ...
    ) -> pd.Series[float]: ...

    @overload
    def predict(
        self, exog: Any = ..., *, se: Literal[True], which: str = ..., alpha: float = ...
    ) -> pd.DataFrame: ...

    def predict(
        self, exog: Any = None, *, se: bool = False, which: str = "mean", alpha: float = 0.05
    ) -> pd.Series[float] | pd.DataFrame:
        """Predict the mean outcome of new rows.

        Parameters
        ----------
        exog : DataFrame or dict
            The variables of the formula, and any moderators. A row with a missing value
            predicts NaN.
        se : bool
            Whether to add standard errors and intervals.
        which : {"mean", "linear"}
            The response scale or the link scale.
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        Series or DataFrame
            With `se`, the table of ``get_prediction(exog).summary_frame()``.
        """
        if se:
            return self.get_prediction(exog, which=which).summary_frame(alpha)
        scale = self._scale(which)
        index, X, _ = self.model._new_rows(exog)
        return pd.Series(scale.mean(X @ self._inference.params), index=index)

    def _scale(self, which: str) -> Family:
        linear = choice("which", which, ("mean", "linear")) == "linear"
        return FAMILIES["identity"] if linear else self.model._family

    def get_prediction(self, exog: Any = None, *, which: str = "mean") -> PredictionResults:
        """Predict the mean outcome of new rows, with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict
            As in `predict`.
        which : {"mean", "linear"}
            The response scale or the link scale.

        Returns
        -------
        PredictionResults
        """
        return self._prediction(exog, which)

    def _prediction(self, exog: Any, which: str, offset: Array | None = None) -> PredictionResults:
        scale = self._scale(which)
        index, X, Z = self.model._new_rows(exog)
        variance = self._inference.variance(X)
        df = self._inference.row_df(np.nan_to_num(X))
        intervals = {"mean": (variance, df), **self._wider_intervals(Z, variance, df)}
        linear = X @ self._inference.params + (0.0 if offset is None else offset)
        return PredictionResults(linear, intervals, index, scale)

    def _wider_intervals(
        self, Z: Array, variance: Array, df: Array
    ) -> dict[str, tuple[Array, Array]]:
        """Return the variance and degrees of freedom of ``study`` or ``obs`` intervals."""
        return {}

    @overload
    def validate(
        self, data: Any, *, response: str | None = ..., intervals: Literal[False] = ...
    ) -> pd.Series[float]: ...

    @overload
    def validate(
        self, data: Any, *, response: str | None = ..., intervals: Literal[True]
    ) -> pd.DataFrame: ...

    def validate(
        self, data: Any, *, response: str | None = None, intervals: bool = False
    ) -> pd.Series[float] | pd.DataFrame:
        """Measure how well the model predicts rows whose outcome is known.

        Parameters
        ----------
        data : DataFrame
            The outcome and the variables of the formula. Incomplete rows are not counted.
        response : str, optional
            Which outcome, if the model has several.
        intervals : bool
            Whether to add 95% limits. They take the model as given, and the rows as a simple
            random sample that it was not fitted to.

        Returns
        -------
        Series or DataFrame
            ``n``, ``mse``, ``bias`` (predicted less observed) and ``correlation``. For a
            binary outcome, ``n``, ``auc``, ``brier``, ``hosmer_lemeshow`` (ten groups) with
            ``hosmer_lemeshow_pvalue``, ``calibration_slope`` and ``calibration_intercept``.
            With `intervals` these are the rows of ``estimate``, ``ci_lower`` and ``ci_upper``,
            and a binary outcome or a count adds ``observed_over_expected``. ``n`` and the test
            have no limits.
        """
        intervals = flag("intervals", intervals)
        frame = read_rows(data, "data")
        observed, predicted = self._pairs(frame, response)
        binary = self.model._family.binary
        measure = validation.risk_measures if binary else validation.mean_measures
        measures = measure(observed, predicted)
        if not intervals:
            return validation.estimates(measures)
        self._check_sample(frame)
        if binary:
            validation.check_auc(measures["auc"])
        if binary or self._predicts_counts:
            measures["observed_over_expected"] = performance.oe_ratio(observed, predicted)
        return validation.with_limits(measures)

    def _check_sample(self, frame: pd.DataFrame) -> None:
        """Warn of any sign that rows to validate on are not a new, simple random sample."""

    @property
    def _predicts_counts(self) -> bool:
        return False

    def plot_calibration(
        self,
        data: Any,
        *,
        groups: int = 10,
        response: str | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot observed against predicted outcomes, in groups by the prediction.

        Parameters
        ----------
        data, response
            As in `validate`.
        groups : int
        labels, units : dict, optional
            As in `methods`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = self._words(labels, units)
        outcome = words.variable(response) if response else words.outcome
        binary = self.model._family.binary
        groups = positive_integer("groups", groups)
        observed, predicted = self._pairs(data, response)
        figures = (validation.of_risks if binary else validation.of_means)(observed, predicted)
        group = validation.risk_groups(predicted, groups)
        return plot_calibration(observed, predicted, group, figures, outcome, binary, ax)

    def _pairs(self, data: Any, response: str | None) -> tuple[Array, Array]:
        """Return the outcomes and predictions of the complete rows."""
        return validation.complete(*self._observed_and_predicted(read_rows(data, "data"), response))

    def _observed_and_predicted(
        self, frame: pd.DataFrame, response: str | None
    ) -> tuple[Array, Array]:
        return self._observed(frame, response), self.predict(frame).to_numpy()

    def _observed(self, frame: pd.DataFrame, response: str | None) -> Array:
        if response is not None:
            choice("response", response, [self.model.endog_names])
        return self.model._observed(frame)

    def _facts(self) -> list[tuple[str, str]]:
        """Return the summary's heading, beyond the outcome and the model's name."""
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        """Return the tables that follow the coefficients."""
        return [tests_section(self._qb_tests())]

    def _qb_tests(self) -> dict[str, QTest]:
        tests = {"QB: all coefficients are 0": self.qb}
        if 0 < self.model._slopes.sum() < len(self._names):
            tests["QB: all slopes are 0"] = self.qb_slopes
        return tests

    def _report(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
    ) -> Report:
        if xname is not None and len(xname) != len(self._names):
            raise InputError(f"xname must have {len(self._names)} names, not {len(xname)}.")
        facts = [
            ("Dep. Variable:", yname or self.model.endog_names),
            ("Model:", type(self.model).__name__),
            *self._facts(),
        ]
        coefficients = self._coefficients(significance(alpha))
        if xname is not None:
            coefficients.frame.index = pd.Index(xname)
        more = "notes and model.describe()" if hasattr(self.model, "describe") else "notes"
        return Report(
            title or self._title,
            facts,
            coefficients,
            self._sections(),
            self.notes,
            self._legend,
            more,
        )

    def _coefficients(self, alpha: float) -> Section:
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        table = pd.concat(columns, axis=1)
        letter = "t" if self.use_t else "z"
        table.columns = pd.Index(["coef", "std err", letter, f"P>|{letter}|", *limit_names(alpha)])
        if self.use_t and self._inference.cr2 is not None:
            table["df"] = self.df_params
        return Section("", table, [None, None, "%.3f", P_VALUE, None, None, "%.1f"])

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, with its notes.

        Parameters
        ----------
        yname : str, optional
        xname : list of str, optional
            Names to print for the outcome and the parameters.
        title : str, optional
        alpha : float
            One less the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return Summary(self._report(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """Summarise the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str, optional
            For the coefficients, such as ``"%.2f"``. The default keeps small values visible.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return Summary2(self._report(yname, xname, title, alpha), float_format)

    def _words(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Words:
        """Return the coefficients' words, after checking the user's labels and units."""
        others = self._other_variables() if labels is not None or units is not None else ()
        return Words(self._meanings(), self.model._problem.outcome.names, labels, units, others)

    def _meanings(self) -> dict[str, Meaning]:
        """Say what each coefficient that a reader may see is of, by its name."""
        return meanings_of(self.model._problem.design)

    def _other_variables(self) -> list[str]:
        """List what a user may label beside the coefficients' variables."""
        return criteria_variables(getattr(self.model._problem, "description", None))

    def _method_sentences(self, words: Words) -> Iterable[Sentence]:
        """Say what was fitted to what, and how."""
        raise NotImplementedError

    @property
    def _shown_as(self) -> str | None:
        """The ratio that a report shows the slopes as, if they are logarithms of one."""
        return None

    def _estimates(self, shown: Presentation) -> Tabulation:
        """Tabulate the coefficients in words. Among ratios there is no intercept."""
        meanings = self._meanings()
        slopes = [name for name in self.model.exog_names if meanings[name].pieces]
        ratio = self._shown_as if slopes else None
        names = slopes if ratio else self.model.exog_names
        limits = self.conf_int()
        texts = [shown.estimate(n, [self.params[n], *limits.loc[n]], bool(ratio)) for n in names]
        measure = capital(ratio or "coefficient")
        figures = {f"{measure} (95% {self._interval[0]})": texts}
        if self._interval[0] == "CI":
            figures["p"] = [*map(p_value, self.pvalues[names])]
        caption = f"{measure}s of the model of {shown.words.outcome}."
        note = "{}, {}.".format(*self._interval)
        return Tabulation.of(caption, {"Term": [*map(shown.term, names)]}, figures, note)

    def _results(self, shown: Presentation) -> Iterable[Block]:
        """Return the tables and figures of a report."""
        return [self._estimates(shown)]

    def methods(
        self, *, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> str:
        """Write a paragraph on the methods of this fit, for a paper.

        It names the model, the estimator, what was assumed and the version. Read it before you use
        it, and add how the studies were found and any further analysis, such as subgroups.

        Parameters
        ----------
        labels : dict, optional
            Words for variables, the outcome and moderators, as they should read within a sentence:
            ``{"sbp": "systolic pressure"}``. A parameter's whole name may be a key too.
        units : dict, optional
            The units of variables, such as ``{"age": "years"}``.

        Returns
        -------
        str
            The paragraph, a blank line, and the references.
        """
        return str(self._paragraph(labels, units))

    def _paragraph(
        self, labels: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
    ) -> Paragraph:
        words = self._words(labels, units)
        return Paragraph.of(self._method_sentences(words), self.notes, self.converged, words)

    def report(
        self,
        path: storage.File,
        *,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        per: Mapping[str, float] | None = None,
    ) -> None:
        """Write the methods and the results as a journal has them, with an appendix for the rest.

        It holds no individual's row. Without matplotlib it has no figures, and says so.

        Parameters
        ----------
        path : path or open binary file
            ``name.html`` is one file that loads nothing from elsewhere, and ``name.docx`` is for
            Word, which needs python-docx. A write that fails leaves an existing file whole.
        labels, units : dict, optional
            By variable, such as ``{"sbp": "systolic pressure"}`` and ``{"sbp": "mmHg"}``.
        per : dict, optional
            The units that a term is shown for, such as ``{"age": 10}``.
        """
        shown = self._presentation(labels, units, per)
        write_report(path, lambda: self._document(shown, self._results(shown)))

    def _presentation(self, labels: Any, units: Any, per: object) -> Presentation:
        return Presentation.of(
            self._words(labels, units), self.model.exog_names, per, self.model._select
        )

    def _document(self, shown: Presentation, results: Iterable[Block]) -> Document:
        known = getattr(self.model._problem, "description", None)
        return manuscript(
            self._title,
            self._paragraph(**shown.words.keywords),
            results,
            self._report(None, None, None, 0.05),
            self.model.describe() if known else None,
            shown.words,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (storage.encode(self._kind, self),)

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Save the result as plain data, which any later release can open.

        Parameters
        ----------
        fname : path or open binary file
            A write that fails leaves an existing file whole.
        remove_data : bool
            Whether to call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        storage.write(self, fname)

    @classmethod
    def load(cls: type[Self], fname: storage.File) -> Self:
        """Open a saved result. Unlike ``pickle.load``, this runs no code from the file.

        Parameters
        ----------
        fname : path or open binary file

        Returns
        -------
        results
        """
        return storage.read_as(cls, fname)

    def remove_data(self) -> None:
        """Drop every individual's row, and the model's ``endog`` and ``exog``.

        The studies' published figures stay, so summaries, tests and predictions still work.
        """
        self.model._remove_data()
