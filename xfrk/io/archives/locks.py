"""One run at a time adds to an archive."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from xfrk.errors import InputError
from xfrk.io.atomic import drafts_of

_SETTING = "XFRK_LOCK_SECONDS"
_QUIET_SECONDS = 3.0
# A draft shows that the holder is another run at work, which is worth a long wait.
_SECONDS = 60.0
_SECONDS_BEHIND_A_RUN = 3600.0


def _patience(path: Path) -> float:
    if (text := os.environ.get(_SETTING)) is None:
        return _SECONDS_BEHIND_A_RUN if drafts_of(path) else _SECONDS
    with suppress(ValueError):
        return float(text)
    raise InputError(f"{_SETTING} must be a number of seconds, not {text!r}.")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold an archive's lock. If another has it, say so, and wait for a time."""
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    waited = 0.0
    while not lock.is_locked:
        turn = min(_QUIET_SECONDS, max(_patience(path) - waited, 0))
        with suppress(Timeout):
            lock.acquire(turn)
            break
        if not waited:
            print(f"xfrk: waiting for another run that holds the lock of {path}", file=sys.stderr)
        waited += turn
        if waited >= _patience(path):
            raise TimeoutError(
                f"another run has held the lock of {path} for {waited:.0f} seconds, so nothing was "
                f"added. End that run, or set {_SETTING} to wait longer."
            )
    try:
        yield
    finally:
        lock.release()
