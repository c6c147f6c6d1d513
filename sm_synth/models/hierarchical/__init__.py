"""Hierarchical Bayes for studies that measured different variables."""

from sm_synth.models.hierarchical import codec
from sm_synth.models.hierarchical.model import HierarchicalBayes
from sm_synth.models.hierarchical.prior import HierarchicalPrior
from sm_synth.models.hierarchical.results import HierarchicalBayesResults

__all__ = ["HierarchicalBayes", "HierarchicalBayesResults", "HierarchicalPrior", "codec"]
