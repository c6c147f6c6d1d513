"""How well predictions match the outcomes of new rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted
from sm_synth.numerics.linalg import Array


def validate(observed: Array, predicted: Array) -> pd.Series[float]:
    """Compare the rows that have both values."""
    complete = np.isfinite(observed) & np.isfinite(predicted)
    observed, predicted = observed[complete], predicted[complete]
    if len(observed) < 2:
        raise InputError(f"data has {counted(len(observed), 'complete row')}, and needs 2.")
    error = predicted - observed
    varies = np.ptp(observed) > 0 and np.ptp(predicted) > 0
    return pd.Series(
        {
            "n": len(error),
            "mse": np.mean(error**2),
            "bias": error.mean(),
            "correlation": np.corrcoef(observed, predicted)[0, 1] if varies else np.nan,
        }
    )
