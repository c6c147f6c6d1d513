"""How GNLS results are saved."""

from __future__ import annotations

import numpy as np

from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    META_FIT,
    OPTIONS,
    Q_TEST,
    Layout,
    read_key,
    read_model,
    with_keys,
    write_meta_result,
)
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.models.gnls.diagnostics import Diagnostics
from sm_synth.models.gnls.estimate import Settings
from sm_synth.models.gnls.model import GNLS, LogitGNLS
from sm_synth.models.gnls.problem import Problem
from sm_synth.models.gnls.results import GNLSResults
from sm_synth.terms.labels import parse_label

_PROBLEM = Layout(
    lambda shown_keys, **own: Problem(shown_keys=[*map(read_key, shown_keys)], **own),
    "formula link projection intercepts columns names reference_rows models studies labels model "
    "column shown_names shown_keys shown shown_weights y cov nobs mse own_baseline "
    "includes_reference residual_variance notes",
    outcome=DESIGN,
    design=DESIGN,
)
_DIAGNOSTICS = Layout(Diagnostics, "study_qe baselines fitted se shown_se", tests=Q_TEST)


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


def _from_format_1(record: Record) -> Record:
    """Show each row under the name of its column, as format 1 did."""
    record = with_keys(record)
    problem, diagnostics = record["problem"], record["diagnostics"]
    order = list(dict.fromkeys([*problem["models"][0], *range(len(problem["names"]))]))
    names, (k, m) = [problem["names"][j] for j in order], problem["column"].shape
    shown = {
        "shown_names": names,
        "shown_keys": [parse_label(name).key for name in names],
        "shown": np.append(np.argsort(order), -1)[problem["column"]],
        "shown_weights": np.tile(np.eye(m), (k, 1, 1)),
    }
    return {
        **record,
        "problem": problem | shown,
        "diagnostics": diagnostics | {"shown_se": diagnostics["se"]},
    }


CODECS["GNLS"] = Codec(_write, _read, {1: _from_format_1})
