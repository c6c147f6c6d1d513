"""The saved keys of what every model shares, and the means to list a model's own.

Nothing is saved because it happens to be a field: each key is written out in a `Layout`. So a
field can be renamed or added freely, and only a change to a layout is a change of format.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sm_synth.base.inference import Inference, QTest
from sm_synth.base.meta_results import MetaFit, MetaResults, Options
from sm_synth.base.model import StudiesModel, SynthModel
from sm_synth.base.results import SynthResults
from sm_synth.base.storage import Record
from sm_synth.design.matrix import Design, DesignColumn, Source
from sm_synth.notes import Caution, Finding, Kind, Note, Routine
from sm_synth.numerics.mixed.robust import CR2
from sm_synth.terms.labels import factor_key, parse_label
from sm_synth.terms.term import Key, Part


class Layout:
    """The keys under which an object is saved.

    Parameters
    ----------
    build : callable
        Makes the object from its attributes, as keywords.
    plain : str
        The keys, separated by spaces, whose values are plain data. ``key=attribute`` saves an
        attribute under another name.
    **nested : Layout
        The keys whose values have a layout of their own. Each may be None, or a list.
    """

    def __init__(self, build: Callable[..., Any], plain: str, **nested: Layout) -> None:
        self._build, self._nested = build, nested
        pairs = (word.partition("=") for word in (*plain.split(), *nested))
        self._attributes = {key: attribute or key for key, _, attribute in pairs}

    def write(self, value: Any) -> Record:
        """Return the record of `value`."""
        record = {key: getattr(value, attribute) for key, attribute in self._attributes.items()}
        for key, layout in self._nested.items():
            record[key] = _each(layout.write, record[key])
        return record

    def read(self, record: Record, **others: Any) -> Any:
        """Build the object from its record, and from attributes that are saved elsewhere."""
        values = {attribute: record[key] for key, attribute in self._attributes.items()}
        for key, layout in self._nested.items():
            values[key] = _each(layout.read, values[key])
        return self._build(**values, **others)


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [function(item) for item in value]
    return None if value is None else function(value)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _frozen(build: Callable[..., Any]) -> Callable[..., Any]:
    """Build with tuples, which JSON has turned into lists."""
    return lambda **values: build(**{name: _tuples(value) for name, value in values.items()})


def read_key(parts: Sequence[Sequence[Any]]) -> Key:
    """Rebuild a coefficient's key from the lists that JSON has made of it."""
    return tuple(Part(*part) for part in parts)


def _column(name: str, term: str, shares: Any, key: Any) -> DesignColumn:
    return DesignColumn(name, term, _tuples(shares), read_key(key))


class _DesignLayout(Layout):
    """A design is saved with no function in it, and its code is guarded once it is read."""

    def __init__(self) -> None:
        self._source = Layout(_frozen(Source), "name code key levels unnamed_reference obstacle")
        self._column = Layout(_column, "name term shares key")

    def write(self, value: Design) -> Record:
        return {
            "factors": [self._source.write(s) for s in value.without_functions().sources],
            "columns": [self._column.write(column) for column in value.columns],
        }

    def read(self, record: Record, **others: Any) -> Design:
        sources = tuple(map(self._source.read, record["factors"]))
        return Design(sources, tuple(map(self._column.read, record["columns"])))


_NOTE_CLASSES = {of_kind.kind: of_kind for of_kind in (Caution, Finding, Note, Routine)}


def _note(kind: str, statement: str, **details: Any) -> Note:
    return _NOTE_CLASSES[Kind(kind)](statement, **details)


class _NoteLayout(Layout):
    """Plain text, which a user may add to a result's notes, is saved as a `Note`."""

    def write(self, value: str) -> Record:
        return super().write(value if isinstance(value, Note) else Note(value, code="added"))


DESIGN = _DesignLayout()
NOTE = _NoteLayout(_note, "kind statement code study term advice in_methods")
Q_TEST = Layout(QTest, "statistic df pvalue df_denom")
INFERENCE = Layout(
    Inference, "params cov cov_type use_t df", cr2=Layout(CR2, "cov root cross square unchecked")
)
OPTIONS = Layout(Options, "method structure cov_type use_t maxiter")
META_FIT = Layout(MetaFit, "omega effects llf variance_parameters converged", notes=NOTE)


def write_result(result: SynthResults, problem: Record) -> Record:
    """Return the keys that every result has."""
    described = {}
    if isinstance(result.model, StudiesModel):
        description = result.model._problem.description
        described["description"] = description and description()
    return {
        "problem": problem,
        **described,
        "inference": INFERENCE.write(result._inference),
        "data_removed": result.model.endog is None,
    }


def write_meta_result(result: MetaResults, problem: Record) -> Record:
    """Return the keys that every fit across studies has."""
    return {
        **write_result(result, problem),
        "options": OPTIONS.write(result._options),
        "fit": META_FIT.write(replace(result._fit, notes=result.notes)),
    }


def read_model(kind: type[SynthModel], problem: Any, record: Record) -> Any:
    """Rebuild the model of a saved result."""
    if columns := record.get("description"):  # formats 1 and 2 have none
        problem = replace(problem, description=partial(dict, columns))
    model = kind._of(problem)
    if record["data_removed"]:
        model._remove_data()
    return model


def with_keys(record: Any) -> Any:
    """Take every design in a record from format 1 to 2, in which factors and columns have keys."""
    if isinstance(record, list):
        return [with_keys(item) for item in record]
    if not isinstance(record, dict):
        return record
    if record.keys() == {"factors", "columns"}:
        columns = [
            {**column, "key": parse_label(column["name"]).key} for column in record["columns"]
        ]
        factors = [{**factor, "key": factor_key(factor["name"])} for factor in record["factors"]]
        return {"factors": factors, "columns": columns}
    return {name: with_keys(value) for name, value in record.items()}
