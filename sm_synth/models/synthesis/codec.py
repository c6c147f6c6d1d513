"""How Synthesis results are saved."""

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
from sm_synth.models.synthesis.model import Synthesis
from sm_synth.models.synthesis.problem import Problem
from sm_synth.models.synthesis.results import SynthesisResults

_PROBLEM = Layout(
    Problem,
    "formula variables cell value nobs loadings corrected studies regressions centred",
    notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
)


def _write(result: SynthesisResults) -> Record:
    return {
        **write_result(result, _PROBLEM.write(result.model._problem)),
        "options": result._options,
        "by_equation": result._by_equation,
        "notes": [*map(NOTE.write, result.notes)],
    }


def _read(record: Record) -> SynthesisResults:
    model = read_model(Synthesis, _PROBLEM.read(record["problem"]), record)
    return SynthesisResults(
        model,
        INFERENCE.read(record["inference"]),
        record["options"],
        record["by_equation"],
        [*map(NOTE.read, record["notes"])],
    )


def _from_format_1(record: Record) -> Record:
    """Take the standard errors as printed, as format 1 did."""
    record = with_keys(record)
    return {**record, "problem": record["problem"] | {"corrected": record["problem"]["loadings"]}}


CODECS["Synthesis"] = Codec(_write, _read, {1: _from_format_1})
