"""What the graphs share: objects that travel once, tasks that keep to one thread, and progress."""

import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed

from xfrk._runtime.heap import reuse_freed_arrays
from xfrk._runtime.progress import tick
from xfrk._runtime.threads import after_fork, core_count, one_core, serial
from xfrk.core.arrays import Array
from xfrk.core.linalg import scratch
from xfrk.errors import this_worker

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_IN_THIS_PROCESS = (None, "threads", "threading", "synchronous", "sync", "single-threaded")


@dataclass(frozen=True, eq=False)
class _Destination:
    """An array that dask writes into, and need not hash."""

    array: Array

    def __setitem__(self, where: Any, block: Array) -> None:
        self.array[where] = block

    def __dask_tokenize__(self) -> int:
        return id(self)


def _forget_pools() -> None:
    """Drop dask's pools of threads. A forked child has no such threads, and would wait for ever."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()


after_fork(_forget_pools)


def once(shared: Any, label: str) -> Delayed:
    """Put an object in a graph as one node, so that it reaches each worker once."""
    return dask.delayed(shared, name=fresh_name(label), traverse=False)


def fresh_name(label: str) -> str:
    """Name a layer without hashing its arguments, which may be a whole model."""
    return f"xfrk-{label}-{uuid.uuid4().hex}"


def run_task(is_only_task: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a task. Unless it is the only one, dask supplies the parallelism."""
    reuse_freed_arrays()
    with ExitStack() as stack:
        if not is_only_task:
            # A worker's own threads set its limit. It has OMP_NUM_THREADS=1 whatever they are.
            if not _in_task.get() and this_worker() is None:
                stack.enter_context(one_core())
            stack.enter_context(serial())
        stack.enter_context(scratch.recycling())
        stack.callback(_in_task.reset, _in_task.set(True))
        return function(*arguments)


def cluster_client() -> Any:
    """Return the cluster's client, if one is running."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, AttributeError, ValueError):
        return None


def worker_count() -> int:
    """Return how many tasks run at once, on the cluster or else on this machine."""
    if _in_task.get():
        return 1
    if (client := cluster_client()) is not None and not client.asynchronous:
        return max(sum(client.nthreads().values()), 1)
    return dask.config.get("num_workers", None) or core_count()


@contextmanager
def naming_lost_workers() -> Iterator[None]:
    """Turn the death of every worker that tried a task into one message."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, getattr(sys.modules.get("distributed"), "KilledWorker", ())):
            raise
        raise OSError(
            "the cluster's workers died on a task, most likely because they ran out of memory. "
            "Give each more memory, or use smaller chunks."
        ) from None


def _count_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
    tick(sum(len(state[stage]) for stage in ("ready", "waiting", "running", "finished")))


def _is_on_event_loop() -> bool:
    """Say whether this thread runs a client's event loop, which cannot wait for the cluster."""
    try:
        dask.base.get_scheduler()
    except RuntimeError:
        return True
    return False


def compute(*collections: Any) -> tuple[Any, ...]:
    """Compute on the user's scheduler, and count local tasks on the progress bar."""
    if _in_task.get() or _is_on_event_loop():  # A tile's own graph runs where the tile does.
        return dask.compute(*collections, scheduler="synchronous", callbacks=[])
    if dask.config.get("scheduler", None):
        with naming_lost_workers():
            return dask.compute(*collections)
    callbacks = [*Callback.active, (None, None, None, _count_task, None)]
    workers = dask.config.get("num_workers", None) or core_count()
    return dask.compute(*collections, callbacks=callbacks, num_workers=workers)


def gathered(array: da.Array) -> Array:
    """Compute an array. On local threads each block goes straight to its place, and is freed."""
    if array.npartitions == 1 or dask.config.get("scheduler", None) not in _IN_THIS_PROCESS:
        return compute(array)[0]
    out = np.empty(array.shape, array.dtype)
    destination: Any = _Destination(out)
    compute(da.store(array, destination, lock=False, compute=False))
    return out
