"""Each model's ``from_formula`` under a short name, as in ``statsmodels.formula.api``."""

from sm_synth.models.cox_gnls import CoxGNLS
from sm_synth.models.dose_response import DoseResponse
from sm_synth.models.gnls import GNLS, LogitGNLS
from sm_synth.models.hierarchical import HierarchicalBayes
from sm_synth.models.moment_ols import MomentOLS
from sm_synth.models.slope_meta import SlopeMeta
from sm_synth.models.synthesis import Synthesis

slope_meta = SlopeMeta.from_formula
gnls = GNLS.from_formula
logit_gnls = LogitGNLS.from_formula
cox_gnls = CoxGNLS.from_formula
synthesis = Synthesis.from_formula
moment_ols = MomentOLS.from_formula
hierarchical_bayes = HierarchicalBayes.from_formula
dose_response = DoseResponse.from_formula

__all__ = [
    "cox_gnls",
    "dose_response",
    "gnls",
    "hierarchical_bayes",
    "logit_gnls",
    "moment_ols",
    "slope_meta",
    "synthesis",
]
