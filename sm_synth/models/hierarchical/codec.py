"""How HierarchicalBayes results are saved."""

from __future__ import annotations

from sm_synth.base.records import DESIGN, NOTE, Layout, read_model, with_keys, write_result
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.models.hierarchical.model import HierarchicalBayes
from sm_synth.models.hierarchical.problem import Problem
from sm_synth.models.hierarchical.results import HierarchicalBayesResults

_PROBLEM = Layout(
    Problem,
    "formula studies n mean scatter prior",
    notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
)


def _write(result: HierarchicalBayesResults) -> Record:
    return {
        **write_result(result, _PROBLEM.write(result.model._problem)),
        "draws": result._kept,
        "converged": result.converged,
        "notes": [*map(NOTE.write, result.notes)],
    }


def _read(record: Record) -> HierarchicalBayesResults:
    model = read_model(HierarchicalBayes, _PROBLEM.read(record["problem"]), record)
    return HierarchicalBayesResults(
        model, record["draws"], record["converged"], [*map(NOTE.read, record["notes"])]
    )


CODECS["HierarchicalBayes"] = Codec(_write, _read, {1: with_keys})
