"""Pooling correlation matrices."""

from sm_synth.models.pooled_correlations.model import pool_correlations

# A pickled PooledCorrelations may name its class by this module.
from sm_synth.models.pooled_correlations.results import PooledCorrelations

__all__ = ["PooledCorrelations", "pool_correlations"]
