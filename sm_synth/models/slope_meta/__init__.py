"""Meta-analysis of regression slopes."""

from sm_synth.models.slope_meta import codec
from sm_synth.models.slope_meta.by_term_results import ByTermResults
from sm_synth.models.slope_meta.model import SlopeMeta
from sm_synth.models.slope_meta.results import SlopeMetaResults

__all__ = ["ByTermResults", "SlopeMeta", "SlopeMetaResults", "codec"]
