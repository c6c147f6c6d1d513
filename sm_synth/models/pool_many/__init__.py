"""The same small meta-analysis for each of many outcomes."""

from sm_synth.models.pool_many.model import pool_many

__all__ = ["pool_many"]
