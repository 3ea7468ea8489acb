"""Limits on the size of a problem, checked before anything is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from xfrk.errors import InputError

MAX_KNOTS = 20_000_000
MAX_DENSE_KNOTS = 10_000
MAX_GRID_CELLS = 1_000_000_000

# The factor, its work space and the pattern, measured on the default model of a large grid.
BYTES_PER_KNOT = 7_500
# K, its square root, the posterior covariance and their products are alive together.
_DENSE_COPIES = 10


def memory_budget() -> float:
    """Return the bytes that one fit may plan to use: most of the machine or its container."""
    total = float(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):  # Not in a container, or in one without a limit.
        total = min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return 0.75 * total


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
