"""Each model's ``from_formula`` under a short name, as in ``statsmodels.formula.api``."""

from sm_synth.models.slope_meta import SlopeMeta

slope_meta = SlopeMeta.from_formula

__all__ = ["slope_meta"]
