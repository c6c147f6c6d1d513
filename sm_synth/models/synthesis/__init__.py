"""Synthesis analysis: a multiple regression from simple ones."""

from sm_synth.models.synthesis.model import Synthesis, SynthesisResults

__all__ = ["Synthesis", "SynthesisResults"]
