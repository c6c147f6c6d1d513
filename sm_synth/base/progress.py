"""A progress bar for long runs, where tqdm is installed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from sm_synth.errors import warn

Item = TypeVar("Item")
_PATIENCE = 5.0  # seconds


def with_progress(
    items: Iterable[Item], total: int, what: str, progress: bool | None
) -> Iterable[Item]:
    """Show a bar at once (True), never (False), or once a run proves long (None)."""
    if progress is False:
        return items
    try:
        from tqdm import tqdm
    except ImportError:
        if progress:
            warn("A progress bar needs tqdm: pip install tqdm")
        return items
    return tqdm(items, what, total, leave=False, delay=0 if progress else _PATIENCE)
