"""Shim."""

from sm_synth.evidence.patterns import patterns_of  # noqa
from sm_synth.evidence.resolve import Evidence as Meaning  # noqa
