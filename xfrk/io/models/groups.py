"""Datasets as the groups of a model file, each with a checksum.

Nothing here asks dask for a scheduler, so it works in any thread and on a cluster's event loop.
"""

import math
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xfrk._runtime.threads import blocks
from xfrk.cf.library import opened
from xfrk.lazy.graphs import compute

ROOT = "/"
_CHECKSUM = "xfrk_checksum"
# The values that are computed, written or checked at a time.
_SLAB = 8_000_000


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Cut an array into parts of limited size, in C order."""
    if math.prod(shape) <= _SLAB:
        yield tuple(slice(None) for _ in shape)
        return
    rows_at_once = max(_SLAB // math.prod(shape[1:]), 1)
    for rows in blocks(0, shape[0], rows_at_once):
        for rest in _slabs(shape[1:]):
            yield rows, *rest


def _group(file: netCDF4.Dataset, name: str) -> Any:
    return file if name == ROOT else file.groups[name]


def _attributes(holder: Any) -> bytes:
    names = sorted(set(holder.ncattrs()) - {_CHECKSUM})
    return ascii([(name, np.asarray(holder.getncattr(name)).tolist()) for name in names]).encode()


def _checksum(group: Any) -> str:
    """Return the CRC-32 of a group's names, attributes and stored values."""
    total = zlib.crc32(_attributes(group))
    for name, variable in sorted(group.variables.items()):
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        total = zlib.crc32(ascii([name, variable.dimensions]).encode(), total)
        total = zlib.crc32(_attributes(variable), total)
        for slab in _slabs(variable.shape):
            values = np.asarray(variable[slab or ...])
            if values.dtype.kind in "OU":
                total = zlib.crc32(ascii(values.tolist()).encode(), total)
            else:
                total = zlib.crc32(values.astype(values.dtype.newbyteorder("<")).tobytes(), total)
    return f"{total:08x}"


def _write_lazy(path: Path, group: str, name: str, variable: xr.Variable) -> None:
    """Write a chunked variable a slab at a time. Computing one may need the library's lock."""
    with opened(path, "a") as file:
        holder = _group(file, group)
        for dim, size in variable.sizes.items():
            if dim not in holder.dimensions:
                holder.createDimension(dim, size)
        if variable.dtype == object:
            holder.createVariable(name, str, variable.dims)
        else:
            holder.createVariable(name, variable.dtype, variable.dims, **variable.encoding)
    for slab in _slabs(variable.shape):
        (values,) = compute(variable.data[slab])
        with opened(path, "a") as file:
            _group(file, group)[name][slab] = values


def write_groups(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Make a file of datasets and their checksums. Each opening parses it all, so they are few."""
    lazy = {
        group: [name for name, variable in ds.variables.items() if variable.chunks is not None]
        for group, ds in groups.items()
    }
    with opened(path, "w") as file:
        for group, ds in groups.items():
            holder = file if group == ROOT else file.createGroup(group)
            store = xr.backends.NetCDF4DataStore(holder, lock=False)
            ds.drop_vars(lazy[group]).dump_to_store(store)
    for group, names in lazy.items():
        for name in names:
            _write_lazy(path, group, str(name), groups[group].variables[name])
    with opened(path, "a") as file:
        for holder in (file, *file.groups.values()):
            holder.setncattr(_CHECKSUM, _checksum(holder))


def read_group(file: netCDF4.Dataset, group: str, without: Collection[str] = ()) -> xr.Dataset:
    """Return a group in memory as it is stored, `without` some variables."""
    variables, attrs = xr.backends.NetCDF4DataStore(_group(file, group), lock=False).load()
    loaded = {name: v.load() for name, v in variables.items() if name not in without}
    return xr.Dataset(loaded, attrs={key: attrs[key] for key in attrs if key != _CHECKSUM})


def check_groups(file: netCDF4.Dataset, is_required: bool) -> None:
    """Raise ValueError if any group has changed since it was written."""
    for group in (file, *file.groups.values()):
        stored = getattr(group, _CHECKSUM, None)
        if (is_required or stored is not None) and stored != _checksum(group):
            raise ValueError(f"the checksum of its group {group.path!r} does not match")
