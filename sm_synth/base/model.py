"""What every model shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model

from sm_synth.errors import InputError, listing
from sm_synth.evidence.description import Description
from sm_synth.evidence.reference_rows import check_new_rows
from sm_synth.notes import Caution, warn
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.numerics.plausibility import Bulk
from sm_synth.readers.rows import read_rows
from sm_synth.terms import syntax
from sm_synth.terms.matching import select
from sm_synth.terms.term import INTERCEPT, Key

NEW_ROWS = "the new rows"
Self = TypeVar("Self", bound="SynthModel")


class SynthModel(Model):  # type: ignore[misc]
    """A statsmodels model whose ``endog`` is the published estimates.

    Parameters
    ----------
    endog : ndarray, (n,)
    exog : ndarray, (n, p)
    names, terms : sequence of str
        Each parameter's name, and that of the formula term that it belongs to.
    keys : sequence of Key or None
        Each parameter's key, if it is a column of the formula.
    outcome, formula : str or None
    link : str
    """

    #: All that a fit needs, as plain data.
    _problem: Any
    #: `_known_values`, once new rows have needed them.
    _known: dict[str, Bulk] | None = None

    @classmethod
    def _of(cls: type[Self], problem: Any) -> Self:
        model = cls.__new__(cls)
        model._hold(problem)
        return model

    def _hold(self, problem: Any) -> None:
        """Keep `problem`, and initialise the statsmodels model from it."""
        raise NotImplementedError

    def _hold_design(
        self, problem: Any, endog: Array, exog: Array | None, link: str = "identity"
    ) -> None:
        """Hold a problem whose parameters are the columns of its design."""
        self._problem = problem
        SynthModel.__init__(
            self,
            endog,
            exog,
            names=problem.design.names,
            terms=[column.term for column in problem.design.columns],
            keys=problem.design.keys,
            outcome=" + ".join(problem.outcome.names) or None,
            formula=problem.formula,
            link=link,
        )

    def __init__(
        self,
        endog: Array,
        exog: Array | None,
        *,
        names: Sequence[str],
        terms: Sequence[str],
        keys: Sequence[Key | None],
        outcome: str | None,
        formula: str | None,
        link: str = "identity",
    ) -> None:
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames = list(names)
        self.data.ynames = outcome or "y"
        self.k_constant = int(INTERCEPT in terms)
        self.formula = formula
        self._terms = list(terms)
        self._keys = list(keys)
        self._family = FAMILIES[link]

    @property
    def _slopes(self) -> Mask:
        """Which parameters are neither the intercept nor a shift in it."""
        return np.array([term != INTERCEPT for term in self._terms])

    def _select(self, terms: object) -> list[int]:
        """Return the parameters that a user's terms stand for; all of them for None."""
        return select(terms, self.exog_names, self._terms, self._keys)

    def _matrices(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return what multiplies the parameters, and what the random effects, in new rows."""
        X = self._problem.design.matrix(frame, NEW_ROWS)
        return X, X

    def _known_values(self) -> dict[str, Bulk]:
        """Say where each numeric variable lay in the model's own rows, as far as it keeps them."""
        return {}

    def _observed(self, frame: pd.DataFrame) -> Array:
        """Return the outcome of new rows, on the scale of the predictions."""
        if len(self._problem.outcome.columns) != 1:
            raise InputError("This needs a model with one named outcome, as in 'y ~ x'.")
        return self._problem.outcome.matrix(frame, "data")[:, 0]

    def _new_rows(self, exog: object) -> tuple[pd.Index[Any], Array, Array]:
        """Return the index and `_matrices` of new rows. A row that has no value is NaN."""
        if exog is None:
            raise InputError("There are no rows to predict for. Pass a DataFrame of new rows.")
        frame = read_rows(exog, "The new rows")
        X, Z = self._matrices(frame)
        undefined = ~np.isfinite(X).all(axis=1)
        if (invalid := undefined & ~np.isnan(X).all(axis=1)).any():
            names = np.array(self.exog_names[: X.shape[1]])[~np.isfinite(X[invalid]).all(axis=0)]
            statement = (
                f"The term {listing(names)} is undefined or infinite in the row "
                f"{listing(frame.index.to_numpy()[invalid])}, so the prediction there is NaN."
            )
            warn(Caution(statement, code="prediction-undefined"))
        X[undefined] = Z[undefined] = np.nan
        if self._known is None:
            self._known = self._known_values()
        if self._known:
            unwarned = frame.take(np.flatnonzero(~invalid)) if invalid.any() else frame
            check_new_rows(unwarned, NEW_ROWS, self._known)
        return frame.index, X, Z

    def predict(self, params: ArrayLike, exog: Any = None) -> Array:
        """Return the mean of new rows at given parameter values.

        Parameters
        ----------
        params : Series or array
            A Series is matched by label.
        exog : DataFrame or dict
            The variables of the formula.

        Returns
        -------
        ndarray
        """
        if isinstance(params, pd.Series):
            params = params.reindex(self.exog_names)
        values = np.asarray(params, dtype=float)
        if values.shape != (len(self.exog_names),) or np.isnan(values).any():
            raise InputError(f"params must hold a value for each of {listing(self.exog_names)}.")
        return self._family.mean(self._linear(self._new_rows(exog)[1], values))

    def _linear(self, X: Array, params: Array) -> Array:
        return X @ params

    def _remove_data(self) -> None:
        """Forget the stacked data. A model that holds individuals' rows drops them too."""
        self.endog = self.exog = self.data.endog = self.data.exog = None
        self.data.orig_endog = self.data.orig_exog = None
        self._known = {}


class StudiesModel(SynthModel):
    """A model that is given a table of studies."""

    def describe(self) -> pd.DataFrame:
        """Show each regression as it was understood. Check this against the papers.

        Returns
        -------
        DataFrame
            A row for each regression: its ``study`` and ``model``, its whole ``formula`` but for
            the terms ``left_out`` of it, the ``measure`` and the ``units`` of its estimates, its
            ``design``, its ``population``, ``n`` and ``events``, and what was ``converted``.
        """
        if self._problem.description is None:
            raise InputError(
                "This result was saved by a release that kept no description of its studies. Make "
                "the model again from its table."
            )
        return described(self._problem.description)


def criteria_variables(description: Description | None) -> list[str]:
    """List the variables of those entry criteria that are written as code."""
    populations = dict.fromkeys(description()["population"] if description else ())
    # What follows a semicolon says how the reference was weighted.
    criteria = (text.partition("; ")[0] for text in populations if text)
    return [name for code in criteria if syntax.compares(code) for name in syntax.variables(code)]


def described(description: Description) -> pd.DataFrame:
    """Tabulate the regressions of a description."""
    columns = description()
    counts = {name: columns[name] for name in ("n", "events")}
    texts = {name: [text or "" for text in values] for name, values in columns.items()}
    return pd.DataFrame(texts | counts)
