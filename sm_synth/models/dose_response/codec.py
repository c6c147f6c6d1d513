"""How DoseResponse results are saved."""

from __future__ import annotations

from typing import Any

from sm_synth.base.moderators import Parameters
from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    META_FIT,
    NOTE,
    OPTIONS,
    Layout,
    read_model,
    write_meta_result,
)
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.evidence.measures import Measure
from sm_synth.models.dose_response.model import DoseResponse
from sm_synth.models.dose_response.problem import Problem
from sm_synth.models.dose_response.results import DoseResponseResults


def _problem(measures: list[str], **others: Any) -> Problem:
    return Problem(measures=[*map(Measure, measures)], **others)


_PROBLEM = Layout(
    _problem,
    "formula variable studies dose y cov basis covariance from_counts measures differences",
    notes=NOTE,
    covariance_notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
    parameters=Layout(Parameters, "names terms column feature values holds", designs=DESIGN),
)


def _write(result: DoseResponseResults) -> Record:
    return write_meta_result(result, _PROBLEM.write(result._problem))


def _read(record: Record) -> DoseResponseResults:
    model = read_model(DoseResponse, _PROBLEM.read(record["problem"]), record)
    parts = {"inference": INFERENCE, "options": OPTIONS, "fit": META_FIT}
    return DoseResponseResults(model, *(layout.read(record[key]) for key, layout in parts.items()))


def _from_format_2(record: Record) -> Record:
    """Say that the estimates are log ratios, as all were."""
    return {**record, "problem": record["problem"] | {"differences": False}}


def _from_format_3(record: Record) -> Record:
    """Say whether counts gave any correlations, which only a note of that format recorded."""
    problem = record["problem"]
    counted = any("follow the method of" in n["statement"] for n in problem["covariance_notes"])
    return {**record, "problem": problem | {"from_counts": counted, "measures": []}}


CODECS["DoseResponse"] = Codec(_write, _read, {2: _from_format_2, 3: _from_format_3})
