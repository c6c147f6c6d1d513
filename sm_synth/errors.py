"""The package's error, and the wording that its messages share."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np


class InputError(ValueError):
    """The input is ambiguous or impossible. The message says where, and why."""

    #: The separate problems, where the message lists several.
    _problems: tuple[str, ...] = ()


def refuse(problems: Iterable[str]) -> None:
    """Raise one error that lists all of `problems`, if there are any."""
    lines = list(dict.fromkeys(problems))
    if len(lines) == 1:
        raise InputError(lines[0])
    if lines:
        error = InputError("\n- ".join([f"{len(lines)} problems in the input:", *lines]))
        error._problems = tuple(lines)
        raise error from None


@contextmanager
def noting(faults: list[str]) -> Iterator[None]:
    """Add the problems of any `InputError` to `faults`, so that later checks still run."""
    try:
        yield
    except InputError as error:
        faults += error._problems or [str(error)]


def outside_caller() -> tuple[FrameType | None, int]:
    """Return the nearest frame outside the package, and how many calls up from here it is."""
    frame, calls = inspect.currentframe(), 0
    inside = (__package__, "contextlib")  # which calls a decorated fit
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, calls = frame.f_back, calls + 1
    return frame, calls


def optional(module: str, feature: str) -> Any:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"{feature} needs {package}: pip install {package}") from None


def listing(names: Iterable[object], most: int | None = 6) -> str:
    """Quote and join names, counting those past the first `most`."""
    quoted = [repr(str(name)) for name in names]
    if most is not None and len(quoted) > most + 1:
        return f"{', '.join(quoted[:most])} and {len(quoted) - most} more"
    return ", ".join(quoted)


def counted(number: int, singular: str, plural: str | None = None) -> str:
    """Write ``1 row`` or ``2 rows``."""
    return f"{number} {singular if number == 1 else plural or singular + 's'}"


def studies_named(names: Collection[object]) -> str:
    """Write ``study 'a'`` or ``studies 'a', 'b'``."""
    names = dict.fromkeys(names)  # a study may have several models
    return f"{'study' if len(names) == 1 else 'studies'} {listing(names, 3)}"


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return the option that `value` names, in any letter case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"{name}={value!r} is not one of {listing(options, None)}.")


def positive_integer(name: str, value: object) -> int:
    """Return `value`, which must be a whole number above zero."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name}={value!r} must be a whole number above zero.")
    return int(value)


def flag(name: str, value: object, default: bool | None = None) -> bool:
    """Return `value`, which must be True or False; None takes the `default` if there is one."""
    if value is None and default is not None:
        return default
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} must be True or False.")
    return bool(value)


def significance(alpha: object) -> float:
    """Return `alpha`, which must lie strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives a 95% interval.")
    return float(alpha)


def place(study: object, term: object, row: object) -> str:
    """Say where a fault lies, as every error about a table begins."""
    named = [f"{kind} {str(n)[:80]!r}" for kind, n in (("study", study), ("term", term)) if n]
    text = ", ".join(named) + ("" if row is None else f" (row {row})" if named else f"row {row}")
    return text[:1].upper() + text[1:]
