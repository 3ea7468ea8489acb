"""What a container's control groups allow this process, in version 1 or 2."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_SYSTEM = Path("/")


def _folders(system: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups for a controller, and those of their parents."""
    membership = system / "proc/self/cgroup"
    lines = membership.read_text().splitlines() if membership.exists() else []
    for line in [*lines, "0::/", f"0:{controller}:/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount = system / "sys/fs/cgroup" / (controller if controllers else "")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield mount / folder


def memory_limit(system: Path = _SYSTEM) -> float:
    """Return the bytes that may be used; infinity without a limit."""
    limit = math.inf
    for folder in _folders(system, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # No such group, or no limit on it.
                limit = min(limit, float((folder / name).read_text()))
    return limit


def cpu_quota(system: Path = _SYSTEM) -> float:
    """Return how many cores' worth of time may be used; infinity without a quota."""
    cores = math.inf
    for folder in _folders(system, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(float, text.split())
                if quota > 0:
                    cores = min(cores, quota / period)
    return cores
