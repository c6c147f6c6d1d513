"""How GNLS results are saved."""

from __future__ import annotations

from typing import Any

import numpy as np

from sm_synth.base.earlier_notes import note_record, with_note_records
from sm_synth.base.records import (
    DESIGN,
    INFERENCE,
    META_FIT,
    NOTE,
    OPTIONS,
    Q_TEST,
    Layout,
    read_key,
    read_model,
    with_keys,
    write_meta_result,
)
from sm_synth.base.storage import CODECS, Codec, Record
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.sampling import Sampling
from sm_synth.models.gnls.borrowing import Borrowing
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.diagnostics import Agreement, Diagnostics
from sm_synth.models.gnls.model import GNLS, LogitGNLS
from sm_synth.models.gnls.pooling import Fitted
from sm_synth.models.gnls.problem import (
    EVENTS,
    Balance,
    Individuals,
    Problem,
    Reported,
    Shown,
    StudyModel,
    Variable,
)
from sm_synth.models.gnls.projected_results import ProjectedResults
from sm_synth.models.gnls.results import GNLSResults
from sm_synth.models.gnls.solve.gauss_newton import Settings
from sm_synth.models.gnls.truth import kind_of
from sm_synth.numerics.linalg import Array
from sm_synth.numerics.projection.population import Population
from sm_synth.numerics.projection.tilting import Features
from sm_synth.terms.labels import parse_label


def _individuals(columns: Array, populations: list[Record], **others: Any) -> Individuals:
    return Individuals([Population(columns, **population) for population in populations], **others)


def _study_model(
    columns: list[int], design: str, per_sd: list[int], quantiles: list[list[int]], **others: Any
) -> StudyModel:
    cut = tuple((column, parts) for column, parts in quantiles)
    name = DESIGNS[design].name
    return StudyModel(tuple(columns), design=name, per_sd=tuple(per_sd), quantiles=cut, **others)


def _problem(stated_ratio: str | None, **others: Any) -> Problem:
    return Problem(stated_ratio=Measure(stated_ratio) if stated_ratio else None, **others)


_POPULATION = Layout(dict, "used weights", features=Layout(Features, "column kind value target"))
_MODEL = Layout(_study_model, "columns link population design events offset per_sd quantiles")
_REPORTED = Layout(
    Reported,
    "labels model column regression y critical cov nobs events mse robust rounding own_baseline "
    "effects_unmeasured=unmeasured few_events incomplete points",
)
_SHOWN = Layout(
    lambda keys, **others: Shown(keys=[*map(read_key, keys)], **others),
    "shown_names=names shown_keys=keys shown_against=against shown=coefficient "
    "shown_weights=weights",
)
_PROBLEM = Layout(
    _problem,
    "formula link projection intercepts by_row names reference_rows studies includes_reference "
    "residual_variance stated_ratio unmeasured",
    notes=NOTE,
    outcome=DESIGN,
    design=DESIGN,
    models=_MODEL,
    variables=Layout(Variable, "name column categorical read_by levels donated boolean"),
    individuals=Layout(
        _individuals, "columns offset per_person outcome status copies", populations=_POPULATION
    ),
    balance=Layout(
        Balance,
        "variables own=reweighted eligible effective before sd printed after spread_before "
        "spread_after weights statistics",
    ),
)
_DIAGNOSTICS = Layout(Diagnostics, "baselines fitted se shown_se")
_AGREEMENT = Layout(Agreement, "study_qe", tests=Q_TEST)
_BORROWING = Layout(
    Borrowing, "own_coef own_se papers_coef papers_se outlier pvalue row used", difference=Q_TEST
)


def _write_problem(problem: Problem) -> Record:
    rows = {**_REPORTED.write(problem.reported), **_SHOWN.write(problem.shown)}
    if problem.with_stand_ins:
        rows["with_stand_ins"] = _write_problem(problem.with_stand_ins)
    others = [*map(_write_problem, problem.other_imputations)]
    adaptive_only = [(refusal, NOTE.write(note)) for refusal, note in problem.adaptive_only]
    return {
        **_PROBLEM.write(problem),
        **rows,
        "adaptive_only": adaptive_only,
        "other_imputations": others,
    }


def _read_problem(record: Record) -> Problem:
    return _PROBLEM.read(
        {**record, "balance": {"statistics": None, **record["balance"]}},
        reported=_REPORTED.read(record),
        shown=_SHOWN.read(record),
        adaptive_only=[(refusal, NOTE.read(note)) for refusal, note in record["adaptive_only"]],
        other_imputations=[*map(_read_problem, record["other_imputations"])],
        with_stand_ins=record.get("with_stand_ins") and _read_problem(record["with_stand_ins"]),
    )


def write_fit(result: ProjectedResults) -> Record:
    """Return the keys that GNLS and CoxGNLS share."""
    return {
        **write_meta_result(result, _write_problem(result._problem)),
        "reference_error": result.reference_error,
        "varies": result._settings.varies,
        "diagnostics": {
            **_DIAGNOSTICS.write(result._diagnostics),
            **_AGREEMENT.write(result._agreement),
        },
        "borrowing": result._borrowing and _BORROWING.write(result._borrowing),
    }


def read_fit(kind: type[Any], record: Record) -> tuple[Any, ...]:
    """Return the arguments of `ProjectedResults`, for a model of this `kind`."""
    return (
        read_model(kind, _read_problem(record["problem"]), record),
        Settings(OPTIONS.read(record["options"]), record["reference_error"], record["varies"]),
        Fitted(
            INFERENCE.read(record["inference"]),
            META_FIT.read(record["fit"]),
            _DIAGNOSTICS.read(record["diagnostics"]),
            _AGREEMENT.read(record["diagnostics"]),
            record["borrowing"] and _BORROWING.read(record["borrowing"]),
        ),
    )


def _write(result: GNLSResults) -> Record:
    name = "LogitGNLS" if isinstance(result.model, LogitGNLS) else "GNLS"
    return {**write_fit(result), "model": name}


def _read(record: Record) -> GNLSResults:
    return GNLSResults(*read_fit(LogitGNLS if record["model"] == "LogitGNLS" else GNLS, record))


def _one_model_each(problem: Record) -> Record:
    """Say what format 1 took for granted: one cohort model a study, in one population."""
    k, m = problem["column"].shape
    columns = problem["columns"]
    regression = np.where(problem["model"] >= 0, 0, -1)
    for of_study, labels in zip(regression, problem["labels"], strict=True):
        of_study[: len(labels)][np.array(labels) == EVENTS] = -1
    everyone = {"used": np.arange(len(problem["names"])), "weights": None, "features": None}
    rows = dict.fromkeys(("offset", "per_person", "time", "status"))
    cohort: dict[str, Any] = {
        "population": 0,
        "case_control": False,
        "events": None,
        "offset": False,
    }
    cohort |= {"per_sd": [], "quantiles": []}
    return {
        "by_row": {},
        "individuals": None
        if columns is None
        else rows | {"columns": columns, "populations": [everyone]},
        "models": [
            cohort | {"columns": model.tolist(), "link": problem["link"]}
            for model in problem["models"]
        ],
        "regression": regression,
        **{name: np.tile(problem[name][:, None], m) for name in ("nobs", "mse")},
        "robust": np.zeros((k, m), dtype=bool),
        "rounding": np.zeros((k, m)),
        **dict.fromkeys(("few_events", "incomplete"), np.zeros(k, dtype=bool)),
        "balance": {
            "variables": [],
            "own": np.zeros(k, dtype=bool),
            **dict.fromkeys(("eligible", "effective"), np.full(k, 1.0 * problem["reference_rows"])),
            **dict.fromkeys(("before", "sd"), np.zeros(0)),
            **dict.fromkeys(("printed", "after"), np.zeros((k, 0))),
        },
    }


def _from_format_1(record: Record) -> Record:
    """Show each row under the name of its column, as format 1 did."""
    record = with_keys(record)
    problem, diagnostics = record["problem"], record["diagnostics"]
    order = list(dict.fromkeys([*problem["models"][0], *range(len(problem["names"]))]))
    names = [problem["names"][j] for j in order]
    k, m = problem["column"].shape
    shown = {
        "shown_names": names,
        "shown_keys": [parse_label(name).key for name in names],
        "shown": np.append(np.argsort(order), -1)[problem["column"]],
        "shown_weights": np.tile(np.eye(m), (k, 1, 1)),
    }
    return {
        **record,
        "problem": problem | shown | _one_model_each(problem),
        "diagnostics": diagnostics | {"shown_se": diagnostics["se"]},
    }


def from_format_2(record: Record) -> Record:
    """Name each model's design, and leave empty what that format did not hold."""
    problem = record["problem"]
    rows = record["problem"]["individuals"]
    usual = kind_of(problem["link"]).usual_design
    k, v = problem["balance"]["after"].shape
    shapes = {"spread_before": (v, 4), "spread_after": (k, v, 4), "weights": (k, 5)}
    added = {
        "balance": problem["balance"]
        | {name: np.full(shape, np.nan) for name, shape in shapes.items()},
        "models": [
            model | {"design": Sampling.CASE_CONTROL if model["case_control"] else usual}
            for model in problem["models"]
        ],
        "individuals": rows and rows | {"outcome": rows["time"]},
        "variables": None,
        "adaptive_only": [],
        "other_imputations": [],
        "points": np.zeros(len(problem["y"]), dtype=bool),
        "events": np.full(problem["y"].shape, np.nan),
    }
    return {**record, "problem": problem | added, "borrowing": None}


def _problem_from_format_3(problem: Record) -> Record:
    others = map(with_note_records, problem["other_imputations"])
    variables = problem["variables"]
    undescribed = {"levels": None, "donated": False, "boolean": False}
    return {
        **problem,
        "variables": variables and [variable | undescribed for variable in variables],
        "individuals": problem["individuals"] and problem["individuals"] | {"copies": 1},
        "unmeasured": [],
        "effects_unmeasured": np.zeros((*problem["y"].shape, 0)),
        "critical": np.full(problem["y"].shape, np.nan),
        "stated_ratio": None,
        "shown_against": [name.partition("] vs ")[2] for name in problem["shown_names"]],
        "adaptive_only": [(why, note_record(text)) for why, text in problem["adaptive_only"]],
        "other_imputations": [*map(_problem_from_format_3, others)],
    }


def from_format_3(record: Record) -> Record:
    """Give a record to each of the notes that had no kind in that format."""
    return {**record, "problem": _problem_from_format_3(record["problem"])}


CODECS["GNLS"] = Codec(_write, _read, {1: _from_format_1, 2: from_format_2, 3: from_format_3})
