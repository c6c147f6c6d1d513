"""One Cox model from published hazard ratios. The fit itself is that of `gnls`."""

from sm_synth.models.cox_gnls import codec
from sm_synth.models.cox_gnls.model import CoxGNLS
from sm_synth.models.cox_gnls.results import CoxGNLSResults

__all__ = ["CoxGNLS", "CoxGNLSResults", "codec"]
