"""Adding times to a Zarr store, at a cost that does not grow with it.

A draft holds only the files that change. Moving its folder into the store commits the change. Its
files then take their places, the chunks before the metadata that make them visible. If a run is
killed during those moves, the next one finishes them.
"""

import itertools
import json
import os
import shutil
import signal
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xfrk.core.arrays import Array
from xfrk.errors import require_extra
from xfrk.io.archives.change import Change, Index
from xfrk.io.atomic import drafting, move_into_place

_COMMITTED = ".xfrk-committed"
_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}


def _write(path: Path, document: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document, indent=2), encoding="utf-8")


def _dims(folder: Path) -> list[str] | None:
    """Return the dimensions of the array in a folder; None if it holds no array."""
    if (folder / ".zarray").is_file():
        return list(_read(folder / ".zattrs").get("_ARRAY_DIMENSIONS", []))
    document = _read(folder / "zarr.json")
    return list(document.get("dimension_names") or []) if "shape" in document else None


def timed_in_groups(path: Path, time: Hashable) -> list[str]:
    """Return the arrays in a store's groups that lie along the root's own time."""

    def below(group: Path) -> Iterator[Path]:
        nodes = [
            one for one in group.iterdir() if any((one / name).is_file() for name in _METADATA)
        ]
        for node in nodes:
            dims = _dims(node)
            if dims is None and not (node / str(time)).is_dir():
                yield from below(node)
            elif group != path and time in (dims or ()):
                yield node

    return [node.relative_to(path).as_posix() for node in below(path)]


def _stage_longer(path: Path, draft: Path, name: str, change: Change) -> None:
    """Put an array's metadata in the draft with its new shape, and the chunks that will change."""
    key = "zarr.json" if (path / name / "zarr.json").is_file() else ".zarray"
    _write(draft / name / key, _read(path / name / key) | {"shape": list(change.shape(name))})
    array = require_extra("zarr", "zarr", "A Zarr store").open_array(draft / name, mode="r")
    sizes = array.shards or array.chunks
    numbers: list[Any] = [range(-(-n // size)) for n, size in zip(array.shape, sizes, strict=True)]
    axis = change.axis(name)
    numbers[axis] = np.unique(change.touched // sizes[axis]).tolist()
    for chunk in map(array.metadata.encode_chunk_key, itertools.product(*numbers)):
        if (path / name / chunk).is_file():
            (draft / name / chunk).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path / name / chunk, draft / name / chunk)


def _stage_rewritten(path: Path, draft: Path, name: str, change: Change) -> None:
    """Make an array afresh in the draft, in another type."""
    storage, values = change.rewritten[name]
    stored = change.raw.variables[name]
    encoding = {
        key: stored.encoding[key] for key in ("chunks", "compressors") if key in stored.encoding
    }
    attrs = {key: value for key, value in storage.attrs.items() if key != "_FillValue"}
    variable = xr.Variable(stored.dims, values, attrs, encoding | {"_FillValue": None})
    version = 3 if (path / "zarr.json").is_file() else 2
    alone = draft.with_name("alone")
    xr.Dataset({name: variable}).to_zarr(alone, mode="w", zarr_format=version, consolidated=False)
    draft.mkdir(exist_ok=True)
    (alone / name).rename(draft / name)


def _stage_consolidated(path: Path, draft: Path) -> None:
    """Put any consolidated metadata in the draft, with the entries of the draft's arrays."""
    names = [folder.name for folder in draft.iterdir()]
    if listed := _read(path / ".zmetadata"):
        keys = [f"{name}/{key}" for name in names for key in (".zarray", ".zattrs")]
        listed["metadata"] |= {key: _read(draft / key) for key in keys if (draft / key).is_file()}
        _write(draft / ".zmetadata", listed)
    root = _read(path / "zarr.json")
    if listed := root.get("consolidated_metadata") or {}:
        listed["metadata"] |= {name: _read(draft / name / "zarr.json") for name in names}
        _write(draft / "zarr.json", root)


def _files(folder: Path) -> list[Path]:
    """Return a draft's files: its chunks, then its arrays' metadata, and then its root's."""
    files = [one.relative_to(folder) for one in folder.rglob("*") if one.is_file()]
    return sorted(files, key=lambda one: (one.name in _METADATA, len(one.parts) == 1))


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off a request to stop until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = {one: signal.signal(one, lambda number, _: received.append(number)) for one in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for one in received:
            signal.raise_signal(one)


def finish_committed(path: Path) -> None:
    """Move the files of a committed change into their places, if one is waiting."""
    committed = path / _COMMITTED
    if not committed.is_dir():
        return
    files = _files(committed)
    for folder in {file.parent for file in files}:
        (path / folder).mkdir(parents=True, exist_ok=True)
    # A reader sees arrays of different lengths while the last few move, so nothing comes between.
    for source, target in [(str(committed / file), str(path / file)) for file in files]:
        os.replace(source, target)
    shutil.rmtree(committed)


def _commit(path: Path, draft: Path) -> None:
    for file in _files(draft):
        if (path / file).is_file():
            shutil.copymode(path / file, draft / file)
        with (draft / file).open("rb+") as written:
            os.fsync(written.fileno())
    with _uninterrupted():
        draft.rename(path / _COMMITTED)
        finish_committed(path)


def _swap(path: Path, draft: Path, change: Change) -> None:
    """Complete a draft with links to the files that stay, and exchange it for the store."""

    def link(source: str, target: str) -> None:
        if not os.path.lexists(target):
            try:
                os.link(source, target)
            except OSError:
                shutil.copy2(source, target)

    def left_out(folder: str, names: list[str]) -> list[str]:
        return list(change.rewritten) if Path(folder) == path else []

    shutil.copytree(path, draft, True, left_out, link, dirs_exist_ok=True)
    move_into_place(draft, path)


def apply(path: Path, change: Change) -> None:
    """Make a change to a store."""
    zarr = require_extra("zarr", "zarr", "A Zarr store")
    # An empty chunk must be written too, or the one that it replaces would stay.
    with drafting(path) as draft, zarr.config.set({"array.write_empty_chunks": True}):
        with warnings.catch_warnings(action="ignore"):  # Of the user's own choice of codecs.
            for name in change.new:
                _stage_longer(path, draft, name, change)
            for name in change.rewritten:
                _stage_rewritten(path, draft, name, change)
            arrays = {one.name: zarr.open_array(one, mode="r+") for one in draft.iterdir()}

        def put(name: str, where: Index, block: Array) -> None:
            arrays[name][where] = block

        change.write(put)
        _stage_consolidated(path, draft)
        if change.is_local:
            _commit(path, draft)
        else:  # Readers would see wrong values for as long as many chunks took to move.
            _swap(path, draft, change)
