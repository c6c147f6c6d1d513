"""One full model from studies that adjusted for different things."""

from sm_synth.models.gnls import codec
from sm_synth.models.gnls.model import GNLS, LogitGNLS
from sm_synth.models.gnls.results import GNLSResults

__all__ = ["GNLS", "GNLSResults", "LogitGNLS", "codec"]
