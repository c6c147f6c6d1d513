"""How SlopeMeta results are saved."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from sm_synth.base.moderators import Parameters
from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    META_FIT,
    NOTE,
    OPTIONS,
    Layout,
    read_model,
    with_keys,
    write_meta_result,
)
from sm_synth.base.storage import CODECS, Codec, Record, encode, restore
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.models.slope_meta.by_term_results import ByTermResults, TermCounts
from sm_synth.models.slope_meta.hierarchy import Hierarchy
from sm_synth.models.slope_meta.model import SlopeMeta
from sm_synth.models.slope_meta.problem import Problem
from sm_synth.models.slope_meta.results import SlopeMetaResults
from sm_synth.models.slope_meta.study_columns import StudyColumns
from sm_synth.numerics.linalg import Mask


def _problem(link: str | None, **others: Any) -> Problem:
    return Problem(link=Link(link) if link else None, **others)


_PROBLEM = Layout(
    _problem,
    "formula studies y cov bounds nobs mse model_size intercept linear link ratios",
    notes=NOTE,
    covariance_notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
    hierarchy=Layout(Hierarchy, "names units cluster_level clusters model_corr loading"),
)
_PARAMETERS = Layout(Parameters, "names terms column feature values holds")


def _write(result: SlopeMetaResults) -> Record:
    parameters, columns = result._problem.parameters, result._problem.study_columns
    problem = {
        **_PROBLEM.write(result._problem),
        "parameters": _PARAMETERS.write(parameters),
        "moderators": [DESIGN.write(design) for design in parameters.designs],
        "measures": list(result._problem.measures.items()),
        "study_columns": columns and columns(),
    }
    return {**write_meta_result(result, problem), "omega_by_level": result._omega_by_level}


def _read(record: Record) -> SlopeMetaResults:
    problem = record["problem"]
    designs = [DESIGN.read(design) for design in problem["moderators"]]
    parameters = _PARAMETERS.read(problem["parameters"], designs=designs)
    saved = problem.get("study_columns")  # formats 1 and 2 have none
    columns: StudyColumns | None = None if saved is None else partial(list, saved)
    shape = problem["y"].shape

    def by_column(marks: Mask) -> Mask:  # earlier formats mark whole regressions
        return np.broadcast_to(marks.reshape(shape[0], -1), shape)

    measures = {Measure(value): by_column(given) for value, given in problem["measures"]}
    problem = {**problem, "ratios": by_column(problem["ratios"])}
    whole = _PROBLEM.read(problem, parameters=parameters, measures=measures, study_columns=columns)
    return SlopeMetaResults(
        read_model(SlopeMeta, whole, record),
        INFERENCE.read(record["inference"]),
        OPTIONS.read(record["options"]),
        META_FIT.read(record["fit"]),
        record["omega_by_level"],
    )


def _from_format_1(record: Record) -> Record:
    record = with_keys(record)
    problem = {**record["problem"], "link": None, "hierarchy": None}
    return {**record, "problem": problem, "omega_by_level": record["fit"]["omega"][None]}


def _from_format_3(record: Record) -> Record:
    """Take the measures from the description, where alone that format named them.

    It called every rate or prevalence ratio a risk ratio, so those stay ratios of no stated kind.
    """
    problem = record["problem"]
    unknown = [""] * len(problem["studies"])
    described = np.array((record.get("description") or {}).get("measure", unknown))
    ratios = np.array(["ratio" in text for text in described])
    words = {"odds ratio": "or", "hazard ratio": "hr"}
    measures = []
    if set(described[ratios]) <= words.keys():
        measures = [
            (value, described == name) for name, value in words.items() if name in described
        ]
    added = {"ratios": ratios, "measures": measures, "bounds": np.full(problem["y"].shape, np.nan)}
    return {**record, "problem": problem | added}


def _write_by_term(result: ByTermResults) -> Record:
    return {
        "design": DESIGN.write(result._design),
        # Each is a whole saved result, which its own upgrades take to later formats.
        "fits": [(name, encode("SlopeMeta", fit)) for name, fit in result.items()],
        "failures": list(result.failures.items()),
        "counts": result._counts,
        "options": OPTIONS.write(result._options),
        "notes": [NOTE.write(note) for note in result.notes],
        "description": result._description and result._description(),
    }


def _read_by_term(record: Record) -> ByTermResults:
    return ByTermResults(
        DESIGN.read(record["design"]),
        {name: restore(text) for name, text in record["fits"]},
        dict(record["failures"]),
        [TermCounts(*counts) for counts in record["counts"]],
        OPTIONS.read(record["options"]),
        [NOTE.read(note) for note in record["notes"]],
        record["description"] and partial(dict, record["description"]),
    )


CODECS["SlopeMetaByTerm"] = Codec(_write_by_term, _read_by_term)
CODECS["SlopeMeta"] = Codec(_write, _read, {1: _from_format_1, 3: _from_format_3})
