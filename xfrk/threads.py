"""One pool of threads for the kernels, kept from competing with BLAS and with dask."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_local = threading.local()


def core_count() -> int:
    """Return the cores that this process may use; OMP_NUM_THREADS lowers the number."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) else cores


def thread_count() -> int:
    """Return the threads that the calling code may use."""
    return 1 if getattr(_local, "serial", False) else core_count()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(core_count(), thread_name_prefix="xfrk")


class _BlasLimit:
    """Holds BLAS to one thread. The setting is process-wide, so its users are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_blas = _BlasLimit()


@contextmanager
def serial() -> Iterator[None]:
    """Keep the enclosed work on the calling thread, as a task among many must."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        with single_blas:
            yield
    finally:
        _local.serial = before


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply `function` to each item, on all the threads that the caller may use."""
    items = list(items)
    if len(items) < 2 or thread_count() == 1:
        return [function(item) for item in items]

    def task(item: _Item) -> _Result:
        with serial():
            return function(item)

    with single_blas:
        return list(_pool(os.getpid()).map(task, items))


def blocks(start: int, stop: int, size: int) -> list[slice]:
    """Cut a range into slices of at most `size`."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def shares(count: int, least: int = 10_000) -> list[slice]:
    """Cut a range into one slice a thread, where each gets at least `least` items."""
    parts = max(1, min(thread_count(), count // least))
    return blocks(0, count, max(1, -(-count // parts))) or [slice(0, 0)]
