"""How CoxGNLS results are saved."""

from __future__ import annotations

from sm_synth.base.records import Layout
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.models.cox_gnls.model import CoxGNLS
from sm_synth.models.cox_gnls.results import CoxGNLSResults
from sm_synth.models.gnls.codec import from_format_2, from_format_3, read_fit, write_fit
from sm_synth.numerics.survival import Baseline

_BASELINE = Layout(Baseline, "times log_hazard variance knots means end")


def _write(result: CoxGNLSResults) -> Record:
    return {**write_fit(result), "baseline": result._baseline and _BASELINE.write(result._baseline)}


def _read(record: Record) -> CoxGNLSResults:
    result = CoxGNLSResults(*read_fit(CoxGNLS, record))
    result._baseline = record["baseline"] and _BASELINE.read(record["baseline"])
    return result


CODECS["CoxGNLS"] = Codec(_write, _read, {2: from_format_2, 3: from_format_3})
