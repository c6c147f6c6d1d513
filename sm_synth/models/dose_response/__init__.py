"""Dose-response curves from ratios by category of exposure."""

from sm_synth.models.dose_response import codec
from sm_synth.models.dose_response.model import DoseResponse
from sm_synth.models.dose_response.results import DoseResponseResults

__all__ = ["DoseResponse", "DoseResponseResults", "codec"]
