"""A line that counts the steps of a slow fit, in a terminal or a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The seconds that a run may take before it shows progress.
PATIENCE = 2.0
_REFRESH = 0.25


class Line:
    """The steps of one fit, and what has been printed of them."""

    def __init__(self, shown: bool = True, what: str = "Fitting") -> None:
        self.what, self.start, self.steps, self.width = what, time.monotonic(), 0, 0
        self.due = self.start + PATIENCE if shown else float("inf")

    def step(self) -> None:
        """Count a step, and print the count if that is due."""
        self.steps += 1
        if (now := time.monotonic()) >= self.due:
            self.due = now + _REFRESH
            if watched():
                text = f"{self.what}: step {self.steps:,}, {now - self.start:.0f} s"
                self.width = len(text)
                print(f"\r{text}", end="", file=sys.stderr, flush=True)

    def erase(self) -> None:
        """Remove whatever was printed."""
        if self.width:
            print(f"\r{' ' * self.width}\r", end="", file=sys.stderr, flush=True)


_LINE: ContextVar[Line | None] = ContextVar("line", default=None)


def watched() -> bool:
    """Say whether standard error goes to a terminal or a notebook, and not to a log."""
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def fitting(shown: bool = True) -> Iterator[None]:
    """Count what runs inside as one fit, unless it is part of a larger one. Also a decorator."""
    if _LINE.get() is not None:
        yield
        return
    token = _LINE.set(line := Line(shown))
    try:
        yield
    finally:
        _LINE.reset(token)
        line.erase()


def step() -> None:
    """Count a step of the present fit, if there is one."""
    if (line := _LINE.get()) is not None:
        line.step()
