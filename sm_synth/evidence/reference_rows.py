"""What the user should be told about their own rows."""

from __future__ import annotations

import pandas as pd

from sm_synth.terms.resolver import Resolution


def reference_notes(rows: pd.DataFrame | None, resolution: Resolution) -> list[str]:
    """Return the notes from reading the reference rows of a model."""
    return [] if rows is None else [f"In reference: {note}" for note in rows.attrs.get("notes", ())]
