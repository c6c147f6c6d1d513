"""Regression from means, standard deviations and correlations."""

from sm_synth.models.moment_ols import codec
from sm_synth.models.moment_ols.model import MomentOLS
from sm_synth.models.moment_ols.results import MomentOLSResults

__all__ = ["MomentOLS", "MomentOLSResults", "codec"]
