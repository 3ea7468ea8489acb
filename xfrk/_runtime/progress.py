"""A progress bar that appears once work has lasted two seconds."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY, _BEAT = 2.0, 1.0
_bar: ContextVar[Any] = ContextVar("bar", default=None)


def is_wanted(progress: bool | None) -> bool:
    """Resolve the `progress` option: by default, only a terminal or a notebook gets a bar."""
    if progress is None:
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return progress


@contextmanager
def showing(description: str, progress: bool | None, unit: str = " steps") -> Iterator[None]:
    """Show a bar that `tick` advances, unless one is showing already."""
    if _bar.get() is not None or not is_wanted(progress):
        yield
        return
    from tqdm import tqdm

    delay = 0 if progress else _DELAY
    with tqdm(desc=description, unit=unit, delay=delay, leave=False, miniters=0) as bar:
        token = _bar.set(bar)
        is_over = threading.Event()
        clock = threading.Thread(target=_keep_time, args=(bar, is_over), daemon=True)
        clock.start()
        try:
            yield
        finally:
            is_over.set()
            clock.join()
            _bar.reset(token)


def _keep_time(bar: Any, is_over: threading.Event) -> None:
    """Show the time that has passed, also during a long task that counts no steps."""
    while not is_over.wait(_BEAT):
        bar.update(0)


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Say on any bar what the work is doing now."""
    if (bar := _bar.get()) is None or bar.disable:
        yield
        return
    earlier = bar.desc
    bar.set_description_str(f"{earlier}, {description}", refresh=not bar.delay)
    try:
        yield
    finally:
        bar.set_description_str(earlier, refresh=False)


def tick(total: int | None = None) -> None:
    """Count a step on the calling thread's bar, if it has one; `total` says how many will come."""
    if (bar := _bar.get()) is not None:
        if total is not None and bar.total != total:
            bar.total = total
            bar.n = 0
        bar.update()
