"""Each model's ``from_formula`` under a short name, as in ``statsmodels.formula.api``."""

from sm_synth.models.gnls import GNLS, LogitGNLS
from sm_synth.models.slope_meta import SlopeMeta

slope_meta = SlopeMeta.from_formula
gnls = GNLS.from_formula
logit_gnls = LogitGNLS.from_formula

__all__ = ["gnls", "logit_gnls", "slope_meta"]
