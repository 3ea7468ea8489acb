"""Adding times to a NetCDF file.

A killed write can spoil a whole HDF5 file, so the times go into a copy, which then takes its place.
"""

import shutil
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xfrk.cf.library import opened
from xfrk.core.arrays import Array
from xfrk.io.archives.change import Change, Index, pieces
from xfrk.io.atomic import replacing

_COMPRESSIONS = ("zlib", "zstd", "bzip2")


def _below(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    for child in group.groups.values():
        yield child
        yield from _below(child)


def timed_in_groups(path: Path, time: Hashable) -> list[str]:
    """Return the variables in a file's groups that lie along the root's own time."""
    with opened(path) as file:
        return [
            f"{group.path}/{name}"
            for group in _below(file)
            for name, variable in group.variables.items()
            if any(dim.name == time and dim.group().path == "/" for dim in variable.get_dims())
        ]


def _layout(variable: netCDF4.Variable) -> dict[str, Any]:
    """Return the keywords that make a variable with another's chunks and compression."""
    if (filters := variable.filters()) is None:  # The classic formats have neither.
        return {}
    layout: dict[str, Any] = {key: filters[key] for key in ("shuffle", "complevel", "fletcher32")}
    layout["compression"] = next((name for name in _COMPRESSIONS if filters.get(name)), None)
    if szip := filters.get("szip"):
        layout |= {"compression": "szip", **{f"szip_{key}": value for key, value in szip.items()}}
    if blosc := filters.get("blosc"):
        layout |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if (chunks := variable.chunking()) != "contiguous":
        layout["chunksizes"] = chunks
    return layout | {"endian": variable.endian()}


def _copy_types(source: netCDF4.Dataset, target: netCDF4.Dataset) -> dict[str, Any]:
    """Define a group's own types in another, and return them by name."""
    made: dict[str, Any] = {}
    for name, compound in source.cmptypes.items():
        made[name] = target.createCompoundType(compound.dtype, name)
    for name, ragged in source.vltypes.items():
        made[name] = target.createVLType(ragged.dtype, name)
    for name, enum in source.enumtypes.items():
        made[name] = target.createEnumType(enum.dtype, name, enum.enum_dict)
    return made


def _copy_variable(
    variable: netCDF4.Variable, target: netCDF4.Dataset, types: dict[str, Any], change: Change
) -> None:
    attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
    kind: Any = types.get(getattr(variable.datatype, "name", ""), variable.dtype)
    is_rewritten = target.path == "/" and variable.name in change.rewritten
    if is_rewritten:
        storage = change.rewritten[variable.name][0]
        kind = storage.dtype
        attrs = storage.attrs
    fill = attrs.get("_FillValue")
    copy = target.createVariable(
        variable.name, kind, variable.dimensions, fill_value=fill, **_layout(variable)
    )
    copy.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    for one in (variable, copy):
        one.set_auto_maskandscale(False)
        one.set_auto_chartostring(False)
    if is_rewritten:
        return
    if not variable.shape:
        copy[...] = variable[...]
    for where in (
        pieces(variable.shape, getattr(variable.dtype, "itemsize", 8)) if variable.shape else ()
    ):
        copy[where] = variable[where]


def _copy_group(
    source: netCDF4.Dataset, target: netCDF4.Dataset, types: dict[str, Any], change: Change
) -> None:
    """Copy a group and all below it, with a longer time if it is the root."""
    target.setncatts({key: source.getncattr(key) for key in source.ncattrs()})
    types = types | _copy_types(source, target)
    for name, dim in source.dimensions.items():
        length = change.length if name == change.time and source.path == "/" else len(dim)
        target.createDimension(name, None if dim.isunlimited() else length)
    for variable in source.variables.values():
        _copy_variable(variable, target, types, change)
    for name, child in source.groups.items():
        _copy_group(child, target.createGroup(name), types, change)


def _copy(path: Path, draft: Path, change: Change) -> None:
    """Copy a file so that the change fits: byte for byte, if its time is unlimited."""
    with opened(path) as source:
        if change.rewritten or not source.dimensions[str(change.time)].isunlimited():
            with netCDF4.Dataset(draft, "w", format=source.data_model) as target:
                _copy_group(source, target, {}, change)
            return
    shutil.copyfile(path, draft)


def apply(path: Path, change: Change) -> None:
    """Make a change to a file."""
    with replacing(path) as draft:
        _copy(path, draft, change)
        with NETCDF4_PYTHON_LOCK:
            file = netCDF4.Dataset(draft, "a")
            file.set_auto_maskandscale(False)

        def put(name: str, where: Index, block: Array) -> None:
            with NETCDF4_PYTHON_LOCK:
                file[name][where] = np.asarray(block, object if block.dtype.kind in "UT" else None)

        try:
            change.write(put)
        finally:
            with NETCDF4_PYTHON_LOCK:
                file.close()
        change.raw.close()  # Windows cannot replace an open file.
