"""Buffers that one factor hands on to the next, because fresh pages are slow to map."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xfrk._runtime.heap import trim_heap
from xfrk.core.arrays import Floats

# A buffer of more numbers than this costs more in peak memory than its reuse saves in time.
LARGE = 2**22
# Spare buffers by their length, and the one work space.
_WORK = -1
_spare: ContextVar[dict[int, Floats] | None] = ContextVar("spare", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Reuse the calling thread's buffers within this block, and free them after it."""
    token = _spare.set({})
    try:
        yield
    finally:
        _spare.reset(token)


def _fresh(size: int) -> Floats:
    if size > LARGE:
        trim_heap()
    return np.empty(size)


def take(size: int) -> Floats:
    """Return a buffer with arbitrary contents."""
    spare = _spare.get() or {}
    if size in spare:
        return spare.pop(size)
    if size > LARGE:  # The smaller ones are left from coarser bases.
        for length in [length for length in list(spare) if _WORK < length < size]:
            del spare[length]
    return _fresh(size)


def give(buffer: Floats) -> None:
    """Hand back a buffer that nothing uses any more."""
    if (spare := _spare.get()) is not None:
        spare[len(buffer)] = buffer


@contextmanager
def borrow(size: int) -> Iterator[Floats]:
    """Lend a buffer of at least this size for the length of a block."""
    spare = _spare.get()
    buffer = None if spare is None else spare.pop(_WORK, None)
    if buffer is None or len(buffer) < size:
        del buffer  # Freed first, so that the two are never held together.
        buffer = _fresh(size)
    yield buffer
    # Not after an interrupt, when other threads may still be writing to it.
    if spare is not None and len(buffer) <= LARGE:
        spare[_WORK] = buffer
