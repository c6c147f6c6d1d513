"""One regression model out of many published ones, as a statsmodels extension."""

from sm_synth import datasets
from sm_synth.errors import InputError
from sm_synth.evidence.moments import Moments
from sm_synth.evidence.predictors import coef_cov
from sm_synth.evidence.studies import Studies
from sm_synth.evidence.study import Study
from sm_synth.models.cox_gnls import CoxGNLS, CoxGNLSResults
from sm_synth.models.dose_response import DoseResponse, DoseResponseResults
from sm_synth.models.gnls import GNLS, GNLSResults, LogitGNLS
from sm_synth.models.hierarchical import (
    HierarchicalBayes,
    HierarchicalBayesResults,
    HierarchicalPrior,
)
from sm_synth.models.moment_ols import MomentOLS, MomentOLSResults
from sm_synth.models.pool_many import pool_many
from sm_synth.models.pooled_correlations import PooledCorrelations, pool_correlations
from sm_synth.models.slope_meta import ByTermResults, SlopeMeta, SlopeMetaResults
from sm_synth.models.synthesis import Synthesis, SynthesisResults
from sm_synth.readers.coefficients import read_studies
from sm_synth.readers.moments import read_moments
from sm_synth.readers.template import write_template
from sm_synth.version import VERSION

__version__ = VERSION

__all__ = [
    "GNLS",
    "ByTermResults",
    "CoxGNLS",
    "CoxGNLSResults",
    "DoseResponse",
    "DoseResponseResults",
    "GNLSResults",
    "HierarchicalBayes",
    "HierarchicalBayesResults",
    "HierarchicalPrior",
    "InputError",
    "LogitGNLS",
    "MomentOLS",
    "MomentOLSResults",
    "Moments",
    "PooledCorrelations",
    "SlopeMeta",
    "SlopeMetaResults",
    "Studies",
    "Study",
    "Synthesis",
    "SynthesisResults",
    "coef_cov",
    "datasets",
    "pool_correlations",
    "pool_many",
    "read_moments",
    "read_studies",
    "write_template",
]
