"""Synthesis analysis: a multiple regression from simple ones."""

from sm_synth.models.synthesis import codec
from sm_synth.models.synthesis.model import Synthesis
from sm_synth.models.synthesis.results import SynthesisResults

__all__ = ["Synthesis", "SynthesisResults", "codec"]
