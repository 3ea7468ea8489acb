"""The scheduler that a command runs on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from xfrk._runtime.progress import showing
from xfrk.cli.flags import ScaleFlags
from xfrk.errors import InputError, check_count, require_extra

_CONNECT_SECONDS = 20


@contextmanager
def running(scale: ScaleFlags) -> Iterator[None]:
    """Run the block on threads, on a new local cluster, or on a cluster that is given."""
    if scale.workers is not None and scale.scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    with showing("xfrk", False if scale.quiet else None):
        if scale.workers is None and scale.scheduler is None:
            yield
            return
        distributed = require_extra("distributed", "cluster", "A cluster")
        if scale.scheduler is None:
            client = distributed.Client(
                n_workers=check_count("--workers", scale.workers),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.ERROR,
            )
        else:
            try:
                client = distributed.Client(scale.scheduler, timeout=_CONNECT_SECONDS)
            except (OSError, ValueError):
                raise InputError(
                    f"no dask scheduler answers at {scale.scheduler}. Check the address."
                ) from None
        with client:
            yield
