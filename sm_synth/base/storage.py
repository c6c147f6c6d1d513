"""Saved results: JSON under a format number, inside a pickle that calls one function.

The pickle lets ``pickle.load`` and ``statsmodels.api.load`` open a saved result. It names
`restore` in this module, so neither may ever move or be renamed.
"""

from __future__ import annotations

import base64
import json
import os
import pickle
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import IO, Any, TypeAlias, cast

import numpy as np

from sm_synth.design.matrix import Design
from sm_synth.errors import InputError

FORMAT_VERSION = 1
_TYPES = {"bool": "u1", "float": "<f8", "int": "<i8"}

Record: TypeAlias = Mapping[str, Any]
File: TypeAlias = str | os.PathLike[str] | IO[bytes]

#: How to rebuild each kind of result. A model's results class adds itself.
BUILDERS: dict[str, Callable[[Record], Any]] = {}


class PlainProblem:
    """A dataclass of plain data and designs. Its field names are keys of the saved format."""

    def to_record(self) -> Record:
        """Return the fields as plain data."""
        values = {field.name: getattr(self, field.name) for field in fields(cast(Any, self))}
        return {k: v.to_record() if isinstance(v, Design) else v for k, v in values.items()}

    @classmethod
    def from_record(cls, record: Record) -> Any:
        """Rebuild the fields from `to_record`."""
        designs = {name: Design.from_record(record[name]) for name in ("outcome", "design")}
        return cls(**{**record, **designs})


def encode(kind: str, record: Record) -> str:
    """Write a result's record as the text that `restore` takes."""
    return json.dumps({"format": FORMAT_VERSION, "kind": kind, **record}, default=_plain)


def restore(text: str) -> Any:
    """Rebuild a result from the text of `encode`."""
    try:
        record = json.loads(text, object_hook=_array)
        if record["format"] > FORMAT_VERSION or record["kind"] not in BUILDERS:
            raise InputError(
                f"This result ({record['kind']}, format {record['format']}) was saved by a later "
                "release of sm_synth. Upgrade to open it."
            )
        return BUILDERS[record["kind"]](record)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The saved result is damaged ({error!r}).") from None


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray):
        kind = {"b": "bool", "f": "float"}.get(value.dtype.kind, "int")
        text = base64.b64encode(value.astype(_TYPES[kind]).tobytes()).decode()
        return {"array": kind, "shape": value.shape, "base64": text}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _array(mapping: dict[str, Any]) -> Any:
    if mapping.keys() != {"array", "shape", "base64"}:
        return mapping
    values = np.frombuffer(base64.b64decode(mapping["base64"]), _TYPES[mapping["array"]])
    return values.astype(mapping["array"]).reshape(mapping["shape"])


def write(result: object, file: File) -> None:
    """Pickle `result`. A write that fails leaves an existing file whole."""
    content = pickle.dumps(result, protocol=4)
    if not isinstance(file, str | os.PathLike):
        file.write(content)
        return
    path = Path(file).expanduser().resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as handle:
            handle.write(content)
            handle.flush()
            os.fsync(handle.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(file)) from None
    finally:
        draft.unlink(missing_ok=True)


class _OnlyResults(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != (__name__, restore.__name__):
            raise InputError(f"The file is not a saved sm_synth result: it calls {module}.{name}.")
        return restore


def read(file: File) -> Any:
    """Open a saved result, without running anything else that the file may name."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as handle:
            return read(handle)
    try:
        return _OnlyResults(file).load()
    except InputError:
        raise
    except Exception as error:  # a damaged pickle can raise almost anything
        raise InputError(
            f"The file is damaged, or not a saved sm_synth result ({error})."
        ) from None
