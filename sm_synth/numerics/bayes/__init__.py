"""The hierarchical normal model, its sampler, and the diagnostics of its chains."""
