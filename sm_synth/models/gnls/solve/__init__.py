"""The fits: fixed, with random effects, and adaptive."""
