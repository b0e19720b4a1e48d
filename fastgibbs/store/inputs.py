"""The data and the model as JSON plus arrays. Reading them back can call no class but fastgibbs' own."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

import fastgibbs.data
import fastgibbs.model
from fastgibbs.errors import InputError, StoreError
from fastgibbs.store.files import PRIVATE, Array, read_archive

_COLLECTIONS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


@cache
def _classes() -> dict[str, type]:
    exported = [*vars(fastgibbs.data).values(), *vars(fastgibbs.model).values()]
    classes = [value for value in exported if isinstance(value, type)]
    return {cls.__name__: cls for cls in classes if dataclasses.is_dataclass(cls) or hasattr(cls, "arguments")}


def pack_inputs(**inputs: Any) -> dict[str, Array]:
    """The members of inputs.npz: for each input its `<name>/json` and the arrays to which that refers."""
    members = {}
    for name, value in inputs.items():
        arrays: dict[int, Array] = {}
        members[f"{name}/json"] = np.frombuffer(json.dumps(describe(value, arrays)).encode(), np.uint8)
        members |= {f"{name}/{number}": array for number, array in enumerate(arrays.values())}
    return members


def read_input(store: Path, name: str) -> Any:
    """Rebuild one input of a run."""
    file, remedy = store / PRIVATE / "inputs.npz", "Restore it from a copy."
    try:
        members = read_archive(file, f"{name}/", remedy=remedy)
        arrays = {key.partition("/")[2]: array for key, array in members.items()}
        return _rebuild(json.loads(arrays["json"].tobytes()), arrays)
    except (FileNotFoundError, KeyError) as error:
        raise StoreError(f"{file} is missing or incomplete ({error}). {remedy}") from error


def as_read_back(value: Any) -> Any:
    """What `read_input` will return for a value.

    Sums round differently over a strided array than over its stored copy, so a run starts from this too.
    """
    arrays: dict[int, Array] = {}
    tree = describe(value, arrays)
    copies = (array if array.flags.forc else np.ascontiguousarray(array) for array in arrays.values())
    return _rebuild(tree, {str(number): array for number, array in enumerate(copies)})


def describe(value: Any, arrays: dict[int, Array]) -> Any:
    """Turn a value into JSON. Its arrays are numbered and collected in `arrays`, a shared one only once."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject and not np.ma.is_masked(value):
        arrays.setdefault(id(value), value)
        return {"array": list(arrays).index(id(value))}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, Mapping):
        return {"dict": [[describe(key, arrays), describe(item, arrays)] for key, item in value.items()]}
    for kind, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return {kind: [describe(item, arrays) for item in value]}  # type: ignore[attr-defined]
    name = type(value).__name__
    if _classes().get(name) is not type(value):
        raise InputError(
            f"the data or the model holds a {name}, which a store cannot record for resume(). Use fastgibbs' own "
            "classes, numbers and plain arrays; a spectrum of your own goes in CustomSED."
        )
    if dataclasses.is_dataclass(value):
        arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    else:
        arguments = cast(Any, value).arguments()
    return {"class": name, "arguments": {key: describe(item, arrays) for key, item in arguments.items()}}


def _rebuild(node: Any, arrays: Mapping[str, Array]) -> Any:
    match node:
        case {"class": name, "arguments": arguments} if name in _classes():
            return _classes()[name](**{key: _rebuild(item, arrays) for key, item in arguments.items()})
        case {"array": number}:
            return arrays[str(number)]
        case {"float": text}:
            return float(text)
        case {"range": limits}:
            return range(*limits)
        case {"dict": pairs}:
            return {_rebuild(key, arrays): _rebuild(item, arrays) for key, item in pairs}
        case dict():
            for kind, collection in _COLLECTIONS.items():
                if kind in node:
                    return collection(_rebuild(item, arrays) for item in node[kind])
            raise StoreError(f"the store's inputs hold a {node.get('class', node)!r}, unknown to this fastgibbs.")
    return node
