"""Buffers that one factor hands on to the next. Fresh pages cost as much as the arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from xfrk.core.arrays import Floats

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


def take(size: int) -> Floats:
    """Return a buffer with arbitrary contents."""
    buffer = (_spare.get() or {}).pop(size, None)
    return np.empty(size) if buffer is None else buffer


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
        buffer = np.empty(size)
    yield buffer
    if spare is not None:  # Not after an interrupt, when other threads may still be writing to it.
        spare[_WORK] = buffer
