"""What the C library keeps of freed arrays. Fresh pages cost as much as arithmetic on them."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable

# glibc's numbers for three settings, and their values here: the free memory that a heap may keep,
# what it grows by, and the size from which an array gets fresh pages of its own.
_KEEPING = {-1: 128 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}
# dask starts its workers with this threshold, under which every array over 128 kB is fresh.
_DASKS_THRESHOLD = "65536"


@functools.cache
def _of_glibc(name: str) -> Callable[..., int] | None:
    is_glibc = sys.platform == "linux" and hasattr(ctypes.CDLL(None), "malloc_trim")
    return getattr(ctypes.CDLL(None), name) if is_glibc else None


def trim_heap() -> None:
    """Release what glibc keeps of freed arrays, which a large buffer could not reuse."""
    if trim := _of_glibc("malloc_trim"):
        trim(ctypes.c_size_t(0))


@functools.cache
def reuse_freed_arrays() -> None:
    """Let this process's arrays take the place of freed ones, unless its user has tuned that."""
    tuned = {name: value for name, value in os.environ.items() if name.startswith("MALLOC_")}
    is_untuned = tuned in ({}, {"MALLOC_TRIM_THRESHOLD_": _DASKS_THRESHOLD})
    if is_untuned and (configure := _of_glibc("mallopt")):
        for setting, value in _KEEPING.items():
            configure(setting, value)
