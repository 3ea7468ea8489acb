"""What the file behind a dataset still says: whether it is whole, and how it was packed."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xfrk.cf.library import opened
from xfrk.errors import InputError

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_PACKING = ("scale_factor", "add_offset", "_FillValue", "_Unsigned")
INPUTS = "xfrk_inputs"
"""In the encoding of a dataset that xfrk opened: the paths that it was given."""


def input_names(ds: xr.Dataset) -> tuple[str, ...]:
    """Return the names of the files behind a dataset, without their folders."""
    return tuple(Path(path).name for path in ds.encoding.get(INPUTS) or files_of(ds))


def files_of(ds: xr.Dataset) -> tuple[str, ...]:
    """Return the local files that a dataset, or any of its coordinates, was read from."""
    named = [ds.encoding.get("source"), *(v.encoding.get("source") for v in ds.variables.values())]
    return tuple(
        name for name in dict.fromkeys(map(str, filter(None, named))) if os.path.exists(name)
    )


def _classic_length(file: BinaryIO, version: int) -> int:
    """Return the bytes that a classic NetCDF header promises, by the format's specification."""
    wide = 8 if version == 5 else 4

    def number(size: int = wide) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def items() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in items():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    records = number()
    lengths = []
    ends = [0]
    rows = []
    for _ in items():
        skip(number())
        lengths.append(number())
    skip_attributes()
    for _ in items():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(length or 1 for length in shape)
        number()
        end = number(4 if version == 1 else 8) + size
        if shape[:1] == [0]:
            rows.append((end, size))
        else:
            ends.append(end)
    if 0 < records < 256**wide - 1:  # The greatest count marks a stream of unknown length.
        stride = sum(size + (-size % 4 if len(rows) > 1 else 0) for _, size in rows)
        ends += [end + (records - 1) * stride for end, _ in rows]
    return max(ends)


def check_whole(path: str | Path) -> None:
    """Refuse a classic NetCDF file that was cut short. The library would read zeros there."""
    if not os.path.isfile(path):
        return
    with open(path, "rb") as file:
        start = file.read(4)
        try:
            promised = _classic_length(file, start[3]) if start[:3] == b"CDF" else 0
        except (EOFError, LookupError, OSError, OverflowError):
            raise InputError(f"{path} is truncated or damaged. Copy it again.") from None
    if (size := os.path.getsize(path)) < promised:
        raise InputError(
            f"{path} is truncated: it has {size:,} of its {promised:,} bytes. Copy it again."
        )


def packing_in(path: str, name: Any) -> dict[str, Any]:
    """Return how a file stores a variable of integers; nothing if it has no such variable.

    xarray forgets this in `where` and in arithmetic, but keeps the valid range that depends on it.
    """
    with suppress(OSError), opened(path) as file:
        stored = file.variables.get(name)
        if stored is not None and np.dtype(stored.dtype).kind in "iu":
            packing = {key: stored.getncattr(key) for key in _PACKING if key in stored.ncattrs()}
            return packing | {"dtype": stored.dtype, "source": path, "recalled": True}
    return {}
