"""How MomentOLS results are saved."""

from __future__ import annotations

from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    NOTE,
    Layout,
    read_model,
    with_keys,
    write_result,
)
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.models.moment_ols.model import MomentOLS
from sm_synth.models.moment_ols.problem import Problem
from sm_synth.models.moment_ols.results import MomentOLSResults

_PROBLEM = Layout(
    Problem,
    "formula variables corr mean sd nobs corr_cov pooled_df centred",
    notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
)


def _write(result: MomentOLSResults) -> Record:
    return {
        **write_result(result, _PROBLEM.write(result.model._problem)),
        "corr": result._corr,
        "notes": [*map(NOTE.write, result.notes)],
    }


def _read(record: Record) -> MomentOLSResults:
    model = read_model(MomentOLS, _PROBLEM.read(record["problem"]), record)
    return MomentOLSResults(
        model,
        INFERENCE.read(record["inference"]),
        record["corr"],
        [*map(NOTE.read, record["notes"])],
    )


CODECS["MomentOLS"] = Codec(_write, _read, {1: with_keys})
