"""Evaluating a factor on rows of data."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_synth.design import guard
from sm_synth.errors import InputError, listing, refuse
from sm_synth.numerics.linalg import Mask
from sm_synth.terms import syntax
from sm_synth.terms.levels import find_levels, level_name
from sm_synth.terms.spelling import find

FUNCTIONS: Mapping[str, Any] = {
    name: np
    if name in syntax.NUMPY
    else getattr(np if name in syntax.NUMPY_FUNCTIONS else patsy.builtins, name)
    for name in syntax.BUILT_IN
}
#: Keys of a frame's ``attrs``: by column, why it cannot be used, and how it was read.
COLUMN_FAULTS, COLUMN_NOTES = "sm_synth_faults", "sm_synth_notes"
#: Another: by column, the label that a file gave to the 1 of a variable of 0 and 1.
CODED_ONE = "sm_synth_coded_one"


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


class BeyondKnotsError(InputError):
    """Some values lie where a B-spline is not defined."""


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
    empty : list of str
        The variables that no row has.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        variables: Iterable[str],
        functions: Mapping[str, Any] | None,
        what: str,
    ) -> None:
        names = list(dict.fromkeys(variables))
        header = list(frame.columns)
        column: dict[str, Any] = {name: find(name, header) for name in names}
        if absent := [name for name in names if column[name] is None]:
            raise InputError(
                f"The formula needs {listing(absent, None)}, which is not among the columns of "
                f"{what}: {listing(header, 20) or 'there are none'}."
            )
        if twice := [name for name in names if header.count(column[name]) > 1]:
            raise InputError(f"There is more than one column {listing(twice)} in {what}.")
        faults = frame.attrs.get(COLUMN_FAULTS, {})
        refuse(f"In {what}, {faults[name]}" for name in column.values() if name in faults)
        columns = {name: frame[column[name]] for name in names}
        self.complete: Mask = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            self.complete &= pd.notna(values.array)
        self.what = what
        self.header = header
        self._values: dict[str, Any] = {}
        self._count = int(self.complete.sum())
        self.empty = [] if self._count else [n for n in names if columns[n].isna().all()]
        self.functions = {**FUNCTIONS, **(functions or {})}
        self._trusted = functions is not None
        self._columns = {name: _plain(columns[name][self.complete]) for name in names}

    def __len__(self) -> int:
        return self._count

    def of_other(self, frame: pd.DataFrame, variables: Iterable[str]) -> Rows:
        """Return the rows of another frame, with the same functions and the same care."""
        return Rows(frame, variables, self.functions if self._trusted else None, self.what)

    def column(self, name: str) -> pd.Series[Any]:
        """Return a variable as booleans, numbers or categories."""
        return self._columns[name]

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

    def numbers(self, code: str, name: str) -> Any:
        """Compute a factor that must be numeric. ``Yes`` is 1 there, and ``No`` is 0."""
        value = self.each(code, name)
        text = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        if text and (answers := yes_or_no(value)):
            return np.asarray(value.map(level_name).astype(object) == answers[1])
        return np.asarray(value)

    def _compute(self, code: str) -> Any:
        if code in self._columns and code.isidentifier() and code[0] != "_":
            return self._columns[code]
        # A study's formula may stand beside the caller's functions, so any that could be
        # from a file is computed with a file's care.
        guarded = True
        try:
            guard.check_code(code)
        except InputError as error:
            if not self._trusted:
                raise InputError(f"The term {code[:80]!r} cannot be computed: {error}") from None
            guarded = False
        tree = syntax.substitute(
            code, lambda name: syntax.expression(f"_columns[{name!r}]"), self.functions
        )
        while (coding := syntax.Categorical.of(tree)) is not None:
            tree = coding.data
        tree = _OnNumbers().visit(tree) if guarded else tree
        scope = {**self.functions, "_columns": self._columns, "_number": _number}
        if not self._trusted:
            scope["__builtins__"] = {}
        try:
            with np.errstate(all="ignore"):
                value = eval(ast.unparse(tree), scope)
        except Exception as error:  # anything can go wrong in a user's expression
            cause = getattr(error, "message", error)
            if isinstance(error, NotImplementedError) and "bs" in syntax.names_in(code):
                raise BeyondKnotsError(
                    f"In {self.what}, some values lie outside the knots of {code!r}. Give bs() a "
                    "wider lower_bound and upper_bound, or use cr()."
                ) from None
            text = [
                name
                for name in syntax.variables(code, self.functions)
                if isinstance(self._columns[name].dtype, pd.CategoricalDtype)
            ]
            hint = f" The column {listing(text)} does not hold numbers." if text else ""
            raise InputError(
                f"The term {code!r} cannot be computed from {self.what}: {cause}.{hint}"
            ) from None
        # NumPy gives a function of true and false in half precision, which pandas cannot index.
        return value.astype(float) if getattr(value, "dtype", None) == "float16" else value


class _OnNumbers(ast.NodeTransformer):
    """Pass whatever is computed with through `_number`."""

    def _checked(self, node: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("_number"), [self.visit(node)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._checked(node.left), node.op, self._checked(node.right))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if syntax.called(node) not in syntax.NUMPY_FUNCTIONS - {"where"}:
            return self.generic_visit(node)
        keywords = [ast.keyword(word.arg, self._checked(word.value)) for word in node.keywords]
        return ast.Call(node.func, list(map(self._checked, node.args)), keywords)


def _number(value: Any) -> Any:
    """Refuse text, and make a float of a huge integer: either grows without bound as Python's."""
    if isinstance(value, int):
        return value if abs(value) < 2**31 else float(value)
    if np.asarray(value).dtype.kind in "OSU":
        raise TypeError(
            "arithmetic needs numbers, and this gives text or integers that are too large"
        )
    return value


def yes_or_no(column: pd.Series[Any]) -> tuple[str | None, str | None] | None:
    """Return how a column spells no and yes, if those are all that it holds."""
    levels = list(dict.fromkeys(level_name(level) for level in column.dropna().unique()[:10]))
    initials = {level.lower() for level in levels} == {"n", "y"}
    no, yes = find_levels(["n", "y"] if initials else ["no", "yes"], levels)
    return (no, yes) if levels and set(levels) <= {no, yes} else None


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
