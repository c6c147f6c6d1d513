"""How DoseResponse results are saved."""

from __future__ import annotations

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
from sm_synth.models.dose_response.model import DoseResponse
from sm_synth.models.dose_response.problem import Problem
from sm_synth.models.dose_response.results import DoseResponseResults

_PROBLEM = Layout(
    Problem,
    "formula variable studies dose y cov basis covariance differences",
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


CODECS["DoseResponse"] = Codec(_write, _read, {2: _from_format_2})
