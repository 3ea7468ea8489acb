"""Telling a damaged input from other failures. Its values are read long after it is opened."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xfrk.errors import InputError

# The folders of the code through which a file's values are read: xarray's, and this one.
_READERS = {"backends", "io"}


def _is_from_reading(error: BaseException) -> bool:
    return any(
        frame.name in ("__getitem__", "_getitem") and Path(frame.filename).parent.name in _READERS
        for frame in traceback.extract_tb(error.__traceback__)
    )


@contextmanager
def reading_inputs() -> Iterator[None]:
    """Turn a failure to read an input's values into one message."""
    try:
        yield
    except Exception as error:  # Each library, and each compressor, has errors of its own.
        if isinstance(error, InputError | MemoryError) or not _is_from_reading(error):
            raise
        raise InputError(
            f"the values of an input cannot be read ({error}). It is damaged; copy it again."
        ) from None
