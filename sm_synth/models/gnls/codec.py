"""How GNLS results are saved."""

from __future__ import annotations

from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    META_FIT,
    OPTIONS,
    Q_TEST,
    Layout,
    read_model,
    write_meta_result,
)
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.models.gnls.diagnostics import Diagnostics
from sm_synth.models.gnls.estimate import Settings
from sm_synth.models.gnls.model import GNLS, LogitGNLS
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.results import GNLSResults

_PROBLEM = Layout(
    Problem,
    "formula link projection intercepts columns names reference_rows models studies labels model "
    "column y cov nobs mse own_baseline includes_reference residual_variance notes",
    outcome=DESIGN,
    design=DESIGN,
)
_DIAGNOSTICS = Layout(Diagnostics, "study_qe baselines fitted se", tests=Q_TEST)


def _write(result: GNLSResults) -> Record:
    return {
        **write_meta_result(result, _PROBLEM.write(result._problem)),
        "model": "LogitGNLS" if isinstance(result.model, LogitGNLS) else "GNLS",
        "reference_error": result.reference_error,
        "varies": result._settings.varies,
        "diagnostics": _DIAGNOSTICS.write(result._diagnostics),
    }


def _read(record: Record) -> GNLSResults:
    kind = LogitGNLS if record["model"] == "LogitGNLS" else GNLS
    return GNLSResults(
        read_model(kind, _PROBLEM.read(record["problem"]), record),
        INFERENCE.read(record["inference"]),
        Settings(OPTIONS.read(record["options"]), record["reference_error"], record["varies"]),
        META_FIT.read(record["fit"]),
        _DIAGNOSTICS.read(record["diagnostics"]),
    )


CODECS["GNLS"] = Codec(_write, _read)
