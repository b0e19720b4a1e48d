"""The groups and metadata of a store: creating them, opening them, and showing new draws to Zarr readers."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import cache
from importlib import metadata as installed
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import VLenUTF8

from fastgibbs.errors import InputError, StoreError
from fastgibbs.store import chunks
from fastgibbs.store.chunks import ChunkedArray
from fastgibbs.store.files import PRIVATE, Array, replacing, write_archive
from fastgibbs.store.settings import Settings

if TYPE_CHECKING:
    from fastgibbs.sampling.outputs import Variable

FORMAT_VERSION = 1
# Each group of draws, and the sampler's group of variables that fills it.
GROUPS = {
    "posterior": "posterior",
    "sample_stats": "sample_stats",
    "maps": "maps",
    "warmup_posterior": "posterior",
    "warmup_sample_stats": "sample_stats",
}
_DRAW_NUMBERS_PER_CHUNK = 16384


@cache
def versions() -> dict[str, str]:
    """The versions of the packages that decide a draw's bits."""
    found = {}
    for package in ("fastgibbs", "numpy", "scipy", "numba", "ducc0"):
        try:
            found[package] = installed.version(package)
        except installed.PackageNotFoundError:  # a source tree that was never installed
            found[package] = "unknown"
    return found


def store_path(store: Any) -> Path:
    """The absolute path of a store, which stays valid in workers with another working directory."""
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise InputError(f"store={store!r}: pass the path of a folder on a mounted file system, such as 'run.zarr'.")
    return Path(store).expanduser().resolve()


def require_vacant(path: Path) -> None:
    """Raise an InputError unless a new store can be made at `path` without touching anything."""
    if os.path.exists(path) and (path == Path.cwd() or not path.is_dir() or any(path.iterdir())):
        raise InputError(
            f"store {path} already exists, and is never overwritten. "
            "Go on with it by resume() or `fastgibbs resume`, read it with open_run(), or choose another path."
        )
    parent = existing_parent(path)
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"store {path}: {parent} is not a folder that you can write to. Choose another path.")


def existing_parent(path: Path) -> Path:
    """The nearest thing above `path` that exists."""
    return next(parent for parent in path.parents if os.path.exists(parent))


def expected_bytes(variables: Iterable["Variable"], settings: Settings, *, after: int = 0) -> int:
    """The size before compression of what one chain writes beyond its first `after` iterations."""
    total = 0
    for variable in variables:
        groups = [group for group, source in GROUPS.items() if source == variable.group]
        copies = sum(settings.rows(group, settings.iterations) - settings.rows(group, after) for group in groups)
        if after == 0:  # the checkpoint: two sums for each moment, and a state about as large as the maps
            copies += {"moments": 2, "maps": 1}.get(variable.group, 0)
        total += copies * math.prod(variable.shape) * np.dtype(variable.dtype).itemsize
    return total


class Layout:
    """The metadata of an existing store.

    The root's zarr.json repeats that of every node, so replacing this one file lengthens all arrays at once.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._root = json.loads((path / "zarr.json").read_bytes())
            self.attrs: dict[str, Any] = self._root["attributes"]
            if "format_version" not in self.attrs:
                raise InputError(f"store {path} is a Zarr store, but not one of fastgibbs: it has no format_version.")
            if (version := self.attrs["format_version"]) != FORMAT_VERSION:
                raise StoreError(
                    f"store {path} has format version {version}, newer than version {FORMAT_VERSION}, which this "
                    "fastgibbs reads. Upgrade fastgibbs."
                )
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"store {path}: no run is there. Check the path; sample() makes a new store.") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged("zarr.json", error) from error
        try:
            self._nodes: dict[str, dict[str, Any]] = self._root["consolidated_metadata"]["metadata"]
            self.settings = Settings(**self.attrs["settings"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged("zarr.json", error) from error
        self._shown: dict[str, int] = {}

    def _damaged(self, name: str, error: Exception) -> StoreError:
        return StoreError(f"{self.path / name} is damaged ({error!r}). Restore it from a copy.")

    def _members(self, group: str) -> dict[str, dict[str, Any]]:
        return {key.partition("/")[2]: node for key, node in self._nodes.items() if key.startswith(f"{group}/")}

    def arrays(self, group: str) -> dict[str, ChunkedArray]:
        """The variables of a group."""
        return {
            name: ChunkedArray.from_metadata(self.path / group / name, node)
            for name, node in self._members(group).items()
            if node["dimension_names"] != [name]
        }

    def coordinates(self, group: str) -> dict[str, Array]:
        """The coordinates of a group, other than chain and draw."""
        found = {}
        for name, node in self._members(group).items():
            if node["dimension_names"] == [name] and name not in ("chain", "draw"):
                try:
                    stored = (self.path / group / name / "c" / "0").read_bytes()
                    if node["data_type"] == "string":
                        found[name] = VLenUTF8().decode(chunks.verified(stored)).astype(str)
                    else:
                        found[name] = chunks.decode(stored, np.dtype(node["data_type"]), tuple(node["shape"]))
                except (FileNotFoundError, ValueError) as error:
                    raise self._damaged(f"{group}/{name}/c/0", error) from error
        return found

    def published_rows(self, group: str) -> int:
        """The length of a group's draw axis as Zarr readers see it."""
        return int(self._nodes[f"{group}/draw"]["shape"][0])

    def change_settings(self, settings: Settings) -> None:
        """Record other settings, such as more draws."""
        self.settings = settings
        self.attrs["settings"] = asdict(self.settings)
        _write_json(self.path, self._root, durable=True)

    def publish(self, iterations: int, *, durable: bool) -> None:
        """Show Zarr readers the first `iterations` of all chains, which must be checkpointed."""
        wanted = {group: self.settings.rows(group, iterations) for group in GROUPS}
        # The first call writes every node, which repairs what a killed writer left half done.
        changed = {group: rows for group, rows in wanted.items() if rows != self._shown.get(group)}
        for group, rows in changed.items():
            self._number_draws(group, rows, durable)
            for name, node in self._members(group).items():
                if "draw" in node["dimension_names"]:
                    node["shape"][node["dimension_names"].index("draw")] = rows
                    _write_json(self.path / group / name, node)
        if changed:
            _write_json(self.path, self._root, durable=durable)
        self._shown = wanted

    def _number_draws(self, group: str, rows: int, durable: bool) -> None:
        size = self._nodes[f"{group}/draw"]["chunk_grid"]["configuration"]["chunk_shape"][0]
        for block in range(math.ceil(self.published_rows(group) / size), math.ceil(rows / size)):
            numbers = np.arange(block * size, (block + 1) * size, dtype=np.int64) * self.settings.stride(group)
            with replacing(self.path / group / "draw" / "c" / str(block), durable=durable) as file:
                file.write(chunks.encode(numbers))


def create(
    path: Path,
    settings: Settings,
    variables: Iterable["Variable"],
    coords: Mapping[str, Array],
    attributes: Mapping[str, Any],
    inputs: Mapping[str, Array],
) -> None:
    """Make a store with no draws. It is built aside and renamed, so it appears whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    variables = tuple(variables)
    try:
        (draft / PRIVATE).mkdir(parents=True)
        write_archive(draft / PRIVATE / "inputs.npz", inputs, durable=False)
        nodes: dict[str, Any] = {}
        for group, source in GROUPS.items():
            members = [variable for variable in variables if variable.group == source]
            nodes |= _create_group(draft / group, members, coords, settings.chains)
        attrs = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "settings": asdict(settings),
            "moments": {variable.name: list(variable.shape) for variable in variables if variable.group == "moments"},
            **attributes,
        }
        consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
        _write_json(draft, {**_group_metadata(attrs), "consolidated_metadata": consolidated})
        os.rename(draft, path)  # fails if anything but an empty folder has appeared there meanwhile
    except OSError as error:
        require_vacant(path)
        raise StoreError(
            f"store {path} could not be made ({error}). Free some space or choose another path."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _create_group(
    folder: Path, variables: list["Variable"], coords: Mapping[str, Array], chains: int
) -> dict[str, dict[str, Any]]:
    members = {"draw": chunks.array_metadata(("draw",), (0,), np.int64, (_DRAW_NUMBERS_PER_CHUNK,))}
    (folder / "draw" / "c").mkdir(parents=True)
    labelled = {dim: np.asarray(coords[dim]) for variable in variables for dim in variable.dims if dim in coords}
    for dim, labels in {"chain": np.arange(chains), **labelled}.items():
        members[dim] = _create_coordinate(folder / dim, labels)
    for variable in variables:
        array = ChunkedArray.plan(folder / variable.name, variable.dims, variable.shape, variable.dtype)
        array.folder.mkdir()
        members[variable.name] = array.metadata(chains)
    for name, node in members.items():
        _write_json(folder / name, node)
    group = _group_metadata({"inference_library": "fastgibbs"})
    _write_json(folder, group)
    return {folder.name: group, **{f"{folder.name}/{name}": node for name, node in members.items()}}


def _create_coordinate(folder: Path, labels: Array) -> dict[str, Any]:
    is_text = labels.dtype.kind in "UOT"
    node = chunks.array_metadata((folder.name,), labels.shape, "u1" if is_text else labels.dtype, (labels.size or 1,))
    if is_text:
        codecs = [{"name": "vlen-utf8", "configuration": {}}, {"name": "crc32c"}]
        node |= {"data_type": "string", "fill_value": "", "codecs": codecs}
        stored = chunks.with_checksum(bytes(VLenUTF8().encode(labels.astype(object))))
    else:
        stored = chunks.encode(labels)
    (folder / "c").mkdir(parents=True)
    (folder / "c" / "0").write_bytes(stored)
    return node


def _group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _write_json(folder: Path, document: dict[str, Any], *, durable: bool = False) -> None:
    with replacing(folder / "zarr.json", durable=durable) as file:
        file.write(json.dumps(document, default=lambda numpy_value: numpy_value.tolist()).encode())
