"""Evaluating a factor on rows of data."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_synth.design import guard
from sm_synth.errors import InputError, listing
from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.spelling import find

FUNCTIONS: Mapping[str, Any] = {
    name: np
    if name in syntax.NUMPY
    else getattr(np if name in syntax.NUMPY_FUNCTIONS else patsy.builtins, name)
    for name in syntax.BUILT_IN
}


def as_frame(data: object, what: str) -> pd.DataFrame:
    """Return a DataFrame, a mapping of columns or one labelled row as a DataFrame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        if isinstance(data.name, str) and not any(isinstance(i, str) for i in data.index):
            return data.to_frame()
        return data.to_frame().T.infer_objects()
    if not isinstance(data, Mapping):
        raise InputError(
            f"{what} must be a DataFrame, a file or a dict with a column for each variable, "
            f"not {'None' if data is None else 'a ' + type(data).__name__}."
        )
    try:
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([data] if one_row else dict(data))
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} cannot be read as a table: {error}.") from None


class Rows:
    """The complete rows of some variables, copied out of a frame.

    Parameters
    ----------
    frame : DataFrame
    variables : iterable of str
    functions : mapping or None
        The caller's own functions. None means that code comes from a file, and is guarded.
    what : str
        How errors name the frame.

    Attributes
    ----------
    complete : ndarray of bool
        The rows of `frame` that have every variable.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        variables: Iterable[str],
        functions: Mapping[str, Any] | None,
        what: str,
    ) -> None:
        names, header = list(dict.fromkeys(variables)), list(frame.columns)
        found: dict[str, Any] = {name: find(name, header) for name in names}
        if absent := [name for name in names if found[name] is None]:
            raise InputError(
                f"The formula needs {listing(absent, None)}, which is not among the columns of "
                f"{what}: {listing(header, 20) or 'there are none'}."
            )
        if twice := [name for name in names if header.count(found[name]) > 1]:
            raise InputError(f"There is more than one column {listing(twice)} in {what}.")
        self.complete: Mask = np.asarray(
            frame[list(dict.fromkeys(found.values()))].notna().all(axis=1), dtype=bool
        )
        self.what, self.header = what, header
        self._values: dict[str, Any] = {}
        self._count = int(self.complete.sum())
        self.functions = {**FUNCTIONS, **(functions or {})}
        self._trusted = functions is not None
        self._columns = {name: _plain(frame[found[name]][self.complete]) for name in names}

    def __len__(self) -> int:
        return self._count

    def evaluate(self, code: str) -> Any:
        """Compute an expression. ``C(x, ...)`` gives the values of ``x``."""
        if code not in self._values:
            self._values[code] = self._compute(code)
        return self._values[code]

    def each(self, code: str, name: str) -> Any:
        """Compute the factor `name`, which must give one value, or several, for each row."""
        value = self.evaluate(code)
        if np.ndim(value) not in (1, 2) or len(value) != len(self):
            raise InputError(f"The term {name!r} does not give one value for each row.")
        return value

    def _compute(self, code: str) -> Any:
        if not self._trusted:
            try:
                guard.check_code(code)
            except InputError as error:
                raise InputError(f"The term {code[:80]!r} cannot be computed: {error}") from None
        tree = syntax.substitute(
            code, lambda name: syntax.expression(f"_columns[{name!r}]"), self.functions
        )
        while (coding := syntax.Categorical.of(tree)) is not None:
            tree = coding.data
        scope = {**self.functions, "_columns": self._columns}
        if not self._trusted:
            scope["__builtins__"] = {}
        try:
            with np.errstate(all="ignore"):
                return eval(ast.unparse(tree), scope)
        except Exception as error:  # anything can go wrong in a user's expression
            cause = getattr(error, "message", error)
            text = [
                name
                for name in syntax.variables(code, self.functions)
                if isinstance(self._columns[name].dtype, pd.CategoricalDtype)
            ]
            hint = f" The column {listing(text)} does not hold numbers." if text else ""
            raise InputError(
                f"The term {code!r} cannot be computed from {self.what}: {cause}.{hint}"
            ) from None


def _plain(column: pd.Series[Any]) -> pd.Series[Any]:
    """Copy a column without missing values as booleans, floats or categories."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.copy()
    values = pd.Series(column.to_numpy(copy=True)).infer_objects()
    if values.dtype.kind in "bifu" or not len(values):
        # Narrow integers would wrap around in I(x ** 2).
        return values.astype("int64") if values.dtype.kind in "iu" else values
    return values.astype(str).str.strip().astype(object).astype("category")
