"""A progress bar for long runs: that of tqdm, or without it a count of steps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeVar

from sm_synth.notes import Caution, warn
from sm_synth.numerics.progress import PATIENCE, Line, watched

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], total: int, what: str, progress: bool | None
) -> Iterable[Item]:
    """Show a bar at once (True), never (False), or once a run on a screen proves long (None)."""
    if progress is False or (progress is None and not watched()):
        return items
    try:
        from tqdm import tqdm
    except ImportError:
        if progress:
            warn(Caution("A progress bar needs tqdm: pip install tqdm", code="no-progress-bar"))
        return _counted(items, Line(what=what))
    return tqdm(items, what, total, leave=False, delay=0 if progress else PATIENCE)


def _counted(items: Iterable[Item], line: Line) -> Iterator[Item]:
    try:
        for item in items:
            line.step()
            yield item
    finally:
        line.erase()
