"""What the graphs share: objects that travel once, tasks that keep to one thread, and progress."""

import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed

from xfrk._runtime.progress import tick
from xfrk._runtime.threads import after_fork, serial
from xfrk.core.linalg import scratch

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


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


def run_task(is_alone: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a task. Unless it is the only one, dask supplies the parallelism."""
    threads: AbstractContextManager[None] = nullcontext() if is_alone else serial()
    token = _in_task.set(True)
    try:
        with threads, scratch.recycling():
            return function(*arguments)
    finally:
        _in_task.reset(token)


def _count_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
    tick(sum(len(state[stage]) for stage in ("ready", "waiting", "running", "finished")))


def compute(*collections: Any) -> tuple[Any, ...]:
    """Compute on the user's scheduler, and count local tasks on the progress bar."""
    if _in_task.get():  # A tile's own graph runs where the tile does.
        return dask.compute(*collections, scheduler="synchronous", callbacks=[])
    callbacks = [*Callback.active, (None, None, None, _count_task, None)]
    is_local = not dask.config.get("scheduler", None)
    return dask.compute(*collections, **({"callbacks": callbacks} if is_local else {}))
