"""Handing the blocks of lazy arrays to one writer, in this process, as they are finished."""

import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import dask.array as da

from xfrk._runtime.progress import tick
from xfrk.core.arrays import Array
from xfrk.lazy.graphs import cluster_client, compute, naming_lost_workers

Put: TypeAlias = Callable[[str, tuple[slice, ...], Array], None]
"""Takes an array's name, where a block lies in it, and the block."""


@dataclass(frozen=True)
class _Sink:
    """One array of a writer, as `dask.array.store` sees it."""

    put: Put
    name: str
    lock: Any

    def __setitem__(self, where: tuple[slice, ...], block: Array) -> None:
        with self.lock:
            self.put(self.name, where, block)


def _from_cluster(arrays: Mapping[str, da.Array], put: Put, client: Any) -> None:
    places = [
        (name, where)
        for name, array in arrays.items()
        for where in da.core.slices_from_chunks(array.chunks)
    ]
    blocks = [
        one for array in arrays.values() for one in array.to_delayed(optimize_graph=False).flat
    ]
    waiting = dict(zip(client.compute(blocks), places, strict=True))
    with naming_lost_workers():
        for future in sys.modules["distributed"].as_completed(list(waiting)):
            name, where = waiting.pop(future)
            put(name, where, future.result())
            future.release()
            tick(len(places))


def deliver_blocks(arrays: Mapping[str, da.Array], put: Put) -> None:
    """Compute some arrays together, and call `put` with one block at a time."""
    if (client := cluster_client()) is not None:
        _from_cluster(arrays, put, client)
        return
    lock = threading.Lock()
    sinks: Any = [_Sink(put, name, lock) for name in arrays]
    stored = da.store(list(arrays.values()), sinks, lock=False, compute=False)
    # Other processes could not reach the writer.
    has_processes = dask.config.get("scheduler", None) in ("processes", "multiprocessing")
    with dask.config.set({"scheduler": "threads"} if has_processes else {}):
        compute(stored)
