"""The ways of observing the truth. To add one, give it a `Sampling` and a class listed here."""

from sm_synth.models.gnls.designs.case_control import CaseControl
from sm_synth.models.gnls.designs.cohort import Cohort
from sm_synth.models.gnls.designs.hazard_ratios import HazardRatios
from sm_synth.models.gnls.designs.interface import StudyDesign

#: By the name under which a `StudyModel` holds it, and is saved.
DESIGNS: dict[str, StudyDesign] = {
    design.name: design for design in (Cohort(), CaseControl(), HazardRatios())
}
