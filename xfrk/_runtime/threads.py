"""One pool of threads for the kernels, kept from competing with BLAS and with dask."""

import functools
import itertools
import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from typing import Any, TypeVar

import psutil
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from xfrk._runtime import cgroups

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_local = threading.local()


@functools.cache
def _quota() -> float:
    return cgroups.cpu_quota()


@functools.cache
def _threads_at_start() -> str:
    """Return OMP_NUM_THREADS as this process was started with it."""
    try:
        return psutil.Process().environ().get("OMP_NUM_THREADS", "")
    except psutil.Error:
        return ""


def _asked_threads() -> str:
    """Return the user's OMP_NUM_THREADS.

    dask's nanny sets it to 1 in its own process, for its workers, and never puts it back.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "")
    has_run_nanny = "MALLOC_TRIM_THRESHOLD_" in os.environ and "distributed.nanny" in sys.modules
    if asked == "1" and has_run_nanny and multiprocessing.parent_process() is None:
        return _threads_at_start()
    return asked


def core_count() -> int:
    """Return the cores that this process may use, within any CPU quota and OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    cores = math.ceil(min(cores, _quota()))
    asked = _asked_threads().partition(",")[0].strip()
    return min(cores, int(asked)) if asked.isdigit() and int(asked) else cores


def thread_count() -> int:
    """Return the threads that the calling code may use."""
    return 1 if getattr(_local, "serial", False) else core_count()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(core_count(), thread_name_prefix="xfrk")


def _is_limited_by_thread(library: Any) -> bool:
    """Say whether threadpoolctl's limit on a library holds for the calling thread alone."""
    if library.internal_api == "mkl":  # Older releases of threadpoolctl set it for the process.
        return "MKL_Set_Num_Threads_Local" in library.check_symbols
    return library.internal_api == "openblas" and library.threading_layer == "openmp"


@functools.cache
def _blas_libraries() -> tuple[list[Any], list[Any]]:
    """Return the BLAS libraries whose limit is process-wide, and those where it is per thread."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    by_thread = list(filter(_is_limited_by_thread, libraries))
    return [library for library in libraries if library not in by_thread], by_thread


def _set_threads(libraries: list[Any], counts: Iterable[int]) -> list[int]:
    """Set each library's threads, and return what they were."""
    before = [library.get_num_threads() for library in libraries]
    for library, count in zip(libraries, counts, strict=False):
        library.set_num_threads(count)
        # Otherwise threadpoolctl 3.8 ignores the next setting if another thread makes it.
        getattr(library, "clear_controlling_thread", lambda: None)()
    return before


class _SharedLimit:
    """A process-wide limit, which lasts from its first user's start to its last user's end."""

    lock = threading.Lock()
    users = 0
    before: Sequence[int] = ()


def after_fork(reset: Callable[[], None]) -> None:
    """Have a forked child call `reset`, on systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset)


after_fork(lambda: setattr(_SharedLimit, "lock", threading.Lock()))


@contextmanager
def single_blas() -> Iterator[None]:
    """Hold BLAS to one thread, because the kernels' own threads call it."""
    shared, own = _blas_libraries()
    with _SharedLimit.lock:
        if _SharedLimit.users == 0:
            _SharedLimit.before = _set_threads(shared, itertools.repeat(1))
        _SharedLimit.users += 1
    before = _set_threads(own, itertools.repeat(1))
    try:
        yield
    finally:
        _set_threads(own, before)
        with _SharedLimit.lock:
            _SharedLimit.users -= 1
            if _SharedLimit.users == 0:
                _set_threads(shared, _SharedLimit.before)


def blas_within_cores() -> AbstractContextManager[None]:
    """Hold BLAS to one thread if its own count, which ignores a CPU quota, passes `core_count`."""
    counts = [library.get_num_threads() for library in itertools.chain(*_blas_libraries())]
    return single_blas() if max(counts, default=1) > core_count() else nullcontext()


@functools.cache
def _free_cores(process: int, cores: int) -> threading.Semaphore:
    return threading.Semaphore(cores)


def one_core() -> threading.Semaphore:
    """Return what a serial task holds while it runs, so that no pool runs more than the cores."""
    return _free_cores(os.getpid(), core_count())


@contextmanager
def serial() -> Iterator[None]:
    """Keep the enclosed work on the calling thread, as a task among many must."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        with single_blas():
            yield
    finally:
        _local.serial = before


def _serially(function: Callable[..., _Result], *arguments: Any) -> _Result:
    with serial():
        return function(*arguments)


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply `function` to each item, on all the threads that the caller may use."""
    items = list(items)
    beside = getattr(_local, "beside", None)  # See `meanwhile`.
    if len(items) < 2 or thread_count() - bool(beside and not beside.done()) <= 1:
        return [function(item) for item in items]
    with single_blas():
        return list(_pool(os.getpid()).map(functools.partial(_serially, function), items))


@contextmanager
def meanwhile(task: Callable[[], object]) -> Iterator[None]:
    """Give a task one of the cores while the enclosed work runs. With one core, skip the task."""
    if thread_count() == 1:
        yield
        return
    # A thread of its own would keep, to no use, the memory that the task frees.
    _local.beside = future = _pool(os.getpid()).submit(copy_context().run, _serially, task)
    try:
        yield
    finally:
        wait([future])
    future.result()


def blocks(start: int, stop: int, size: int) -> list[slice]:
    """Cut a range into slices of at most `size`."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def shares(count: int, least: int = 10_000) -> list[slice]:
    """Cut a range into one slice a thread, where each gets at least `least` items."""
    parts = max(1, min(thread_count(), count // least))
    return blocks(0, count, max(1, -(-count // parts))) or [slice(0, 0)]


def even_block_size(count: int, at_most: int) -> int:
    """Return the size that cuts a count into the fewest blocks, as evenly as it can."""
    return math.ceil(count / math.ceil(count / at_most))
