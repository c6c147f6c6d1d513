"""Saved results: JSON under a format number, inside a pickle that calls one function.

The pickle lets ``pickle.load`` and ``statsmodels.api.load`` open a saved result. It names
`restore` in this module, so neither may ever move or be renamed. Each model's ``codec.py``
says what is written, and how a record of each earlier format becomes one of the next.
"""

from __future__ import annotations

import base64
import io
import json
import os
import pickle
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from sm_synth.base.earlier_notes import with_note_records
from sm_synth.errors import InputError

FORMAT_VERSION = 4
_TYPES = {"bool": "u1", "float": "<f8", "int": "<i8"}

Record: TypeAlias = Mapping[str, Any]
File: TypeAlias = str | os.PathLike[str] | IO[bytes]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Codec:
    """How one kind of result is saved.

    Attributes
    ----------
    write : callable
        Takes a result to a record of the present format.
    read : callable
        Takes such a record back to a result.
    upgrades : mapping
        By format, the function that takes a record to the next format. A format that has
        none differs from the next in nothing that this kind of result holds.
    """

    write: Callable[[Any], Record]
    read: Callable[[Record], Any]
    upgrades: Mapping[int, Callable[[Record], Record]] = field(default_factory=dict)


#: By the name under which a kind of result is saved. Each model adds its own.
CODECS: dict[str, Codec] = {}


def encode(kind: str, result: object) -> str:
    """Write a result as the text that `restore` takes."""
    record = {"format": FORMAT_VERSION, "kind": kind, **CODECS[kind].write(result)}
    return json.dumps(record, default=_plain)


def restore(text: str) -> Any:
    """Rebuild a result from the text that this release, or an earlier one, wrote."""
    try:
        record = json.loads(text, object_hook=_array)
        if record["format"] > FORMAT_VERSION or record["kind"] not in CODECS:
            raise InputError(
                f"This result ({record['kind']}, format {record['format']}) was saved by a later "
                "release of sm_synth. Upgrade to open it."
            )
        codec = CODECS[record["kind"]]
        if record["format"] < 4:
            record = with_note_records(record)
        for version in sorted(codec.upgrades):
            if version >= record["format"]:
                record = codec.upgrades[version](record)
        return codec.read(record)
    except InputError:
        raise
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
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
    """Pickle `result`."""
    write_bytes(pickle.dumps(result, protocol=4), file)


def write_bytes(content: bytes, file: File) -> None:
    """Write a file whole or not at all."""
    if not isinstance(file, str | os.PathLike):
        if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
            raise InputError(f"{file!r} is not a path, or a file that is open to write bytes.")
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


def read_as(kind: type[Result], file: File) -> Result:
    """Open a saved result, which must be of one class."""
    result = read(file)
    if not isinstance(result, kind):
        raise InputError(f"The file holds a {type(result).__name__}, not a {kind.__name__}.")
    return result
