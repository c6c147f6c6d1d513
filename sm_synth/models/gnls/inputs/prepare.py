"""Shim."""

from sm_synth.models.gnls.inputs.resolved import Inputs  # noqa
