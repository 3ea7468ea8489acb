"""Handing freed memory back to the system."""

import ctypes
import functools
import sys
from collections.abc import Callable


@functools.cache
def _trimmer() -> Callable[[ctypes.c_size_t], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim_heap() -> None:
    """Release what glibc keeps of freed arrays, which a large buffer could not reuse."""
    if trim := _trimmer():
        trim(ctypes.c_size_t(0))
