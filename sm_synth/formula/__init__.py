"""The formula interface; see `sm_synth.formula.api`."""
