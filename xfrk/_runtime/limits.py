"""Limits on the size of a problem, checked before anything is allocated."""

import functools
import math
import os
from pathlib import Path

import psutil

from xfrk._runtime import cgroups
from xfrk.errors import InputError, this_worker

MAX_KNOTS = 20_000_000
MAX_DENSE_KNOTS = 10_000
MAX_GRID_CELLS = 1_000_000_000
MAX_TREND_COLUMNS = 2_000
MAX_CATEGORIES = 200

# Measured on the default model of a million knots. The analysis of a factor gives a closer figure.
BYTES_PER_KNOT = 6_000
BYTES_PER_GLOBAL_KNOT = 7_000
# K, its square root, the posterior covariance and their products are alive together.
_DENSE_COPIES = 10


def _job_limit() -> float:
    """Return the memory of a SLURM job on this node, which SLURM states in MiB; 0 if none."""
    node, each, cpus = (
        float(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (node or each * cpus) * 2**20


@functools.cache
def _machine_limit(system: Path = Path("/")) -> float:
    return min(float(psutil.virtual_memory().total), cgroups.memory_limit(system))


def _worker_limit() -> float:
    """Return the memory limit of the cluster's worker that runs this thread; 0 if none."""
    worker = this_worker()
    return 0 if worker is None else worker.memory_manager.memory_limit or 0


def memory_budget() -> float:
    """Return the bytes that a fit may use: most of the machine, container, job or worker."""
    return 0.75 * min(_machine_limit(), _job_limit() or math.inf, _worker_limit() or math.inf)


def check_memory(needed: float, what: str, cure: str) -> None:
    """Refuse work that needs more bytes than the budget."""
    budget = memory_budget()
    if needed > budget:
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and "
            f"{budget / 2**30:,.1f} GiB can be used here. {cure}"
        )


def check_knots(count: float, cure: str) -> None:
    """Refuse a basis that could not be factored."""
    what = f"a basis of {count:,.0f} knots"
    check_memory(count * BYTES_PER_KNOT, what, cure)
    if count > MAX_KNOTS:
        raise InputError(f"{what} passes the limit of {MAX_KNOTS:,}. {cure}")


def check_dense(count: int, what: str = "a dense K") -> None:
    """Refuse dense algebra on too many knots."""
    what = f"{what} on {count:,} knots"
    cure = (
        'Lower knots, or use covariance="sar" or "identity" with method="reml", which are sparse.'
    )
    check_memory(_DENSE_COPIES * 8.0 * count**2, what, cure)
    if count > MAX_DENSE_KNOTS:
        raise InputError(f"{what} passes the limit of {MAX_DENSE_KNOTS:,} knots. {cure}")
