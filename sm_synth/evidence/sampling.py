"""How a study sampled its people, from the words under ``design``."""

from __future__ import annotations

import re

from sm_synth.evidence.columns import bare

_COHORT = re.compile(r"cohort|crosssection|survey|trial|rct|longitudinal|panel|randomi[sz]ed")
_MATCHED = re.compile(r"(?<!un)(?<!non)(?<!not)match|nested|casecohort|crossover|conditional")


def is_case_control(design: str) -> bool:
    """Say whether the study sampled cases and controls, matched or not."""
    return "casecontrol" in bare(design) or bare(design) in ("cc", "casereferent")


def is_cohort(design: str) -> bool:
    """Say whether the words name a cohort, a survey or a trial."""
    return bool(_COHORT.search(bare(design)))


def is_matched(design: str) -> bool:
    """Say whether the study matched its people, or sampled within a cohort."""
    word = bare(design)
    exempt = "(un|non|not)matched" if is_case_control(design) else "trial|rct"
    return bool(_MATCHED.search(word)) and not re.search(exempt, word)
