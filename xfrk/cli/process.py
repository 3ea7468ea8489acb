"""What a process that runs nothing but the command can spare. A small job is mostly start-up."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# A command closes its files as it ends. NetCDF's library can crash on opening a file with strings
# if the garbage collector has closed one of several handles to it.
OPEN_FILES = ExitStack()
# Imports make many objects and little garbage, so the collector's usual 700 wastes a tenth of them.
_NEW_OBJECTS = 50_000
_CLUSTER_FLAGS = ("--workers", "--scheduler")


def _may_use_cluster() -> bool:
    import dask.config

    is_asked = any(word.startswith(_CLUSTER_FLAGS) for word in sys.argv)
    return is_asked or any(dask.config.get(key, None) for key in ("scheduler", "scheduler-address"))


@contextmanager
def lean_process() -> Iterator[None]:
    """Collect garbage seldom, and hide the packages that xarray and dask import just to look."""
    gc.set_threshold(_NEW_OBJECTS)
    for name in ("pint", *([] if _may_use_cluster() else ["distributed"])):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        gc.freeze()  # The last collection would visit every object.
