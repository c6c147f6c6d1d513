"""The net benefit of treating those whose risk reaches a threshold (Vickers and Elkin 2006)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sm_synth.base.performance import observed_risk
from sm_synth.errors import InputError
from sm_synth.numerics.linalg import Array, Mask


class FollowedRisks(NamedTuple):
    """Complete rows, (n,), with the predicted `risk` of an event by `horizon`."""

    time: Array
    status: Array
    risk: Array
    horizon: float

    @classmethod
    def binary(cls, observed: Array, risk: Array) -> FollowedRisks:
        """Follow everyone for one time, so that Kaplan-Meier gives the share with an event."""
        return cls(np.ones(len(risk)), observed, risk, 1.0)


def checked_thresholds(thresholds: Any) -> Array:
    """Return the user's thresholds, or else 1% to 99%."""
    if thresholds is None:
        return np.arange(1, 100) / 100
    cells = np.atleast_1d(np.asarray(thresholds, dtype=object))
    kind = pd.api.types.infer_dtype(cells, skipna=False)
    if cells.ndim > 1 or kind not in ("floating", "integer", "mixed-integer-float"):
        raise InputError(f"thresholds={thresholds!r} must be a risk, or a list such as [0.1, 0.2].")
    values = cells.astype(float)
    for value in values[~((values >= 0) & (values < 1))]:
        raise InputError(
            f"thresholds holds {value:g}, and each must be a risk of at least 0 and below 1. "
            "Write 10% as 0.1."
        )
    return values


def decision_curve(outcomes: FollowedRisks, thresholds: Array) -> pd.DataFrame:
    """Return the net benefit, at each threshold, of treating by the risks and of treating all."""
    odds = thresholds / (1 - thresholds)
    positives = np.array([_positives(outcomes, outcomes.risk >= cut) for cut in thresholds])
    events, others = _positives(outcomes, np.ones(len(outcomes.risk), dtype=bool))
    columns = {
        "model": positives[:, 0] - odds * positives[:, 1],
        "treat_all": events - odds * others,
    }
    return pd.DataFrame(columns, index=pd.Index(thresholds, name="threshold"))


def while_treating(curve: pd.DataFrame) -> pd.DataFrame:
    """Cut a decision curve off once the model treats no one."""
    treating = np.flatnonzero(curve["model"].fillna(0))
    return curve.iloc[: treating.max(initial=0) + 2]


def _positives(outcomes: FollowedRisks, treated: Mask) -> tuple[float, float]:
    """Return the true and the false positives, as shares of all the rows."""
    if not treated.any():
        return 0.0, 0.0
    time = outcomes.time[treated]
    risk = observed_risk(time, outcomes.status[treated], outcomes.horizon).estimate
    if time.max() < outcomes.horizon and risk < 1:  # their curve stops short of the horizon
        return np.nan, np.nan
    return treated.mean() * risk, treated.mean() * (1 - risk)
