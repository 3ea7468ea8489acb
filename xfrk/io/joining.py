"""Joining several input files into one dataset."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import Conversion, conversion
from xfrk.cf.grid import axis_attrs, mapping_attrs
from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.tidy import tidied
from xfrk.cf.times import is_time
from xfrk.cf.units import degrees_in, is_stated
from xfrk.errors import InputError, listing, warn


def _decoded(part: xr.Dataset, needed: Sequence[str]) -> xr.Dataset:
    """Apply a file's own packing and valid ranges, which a join would forget."""
    part = tidied(part, needed[:1])
    names = [n for n in needed if n in part.data_vars and part[n].dtype.kind in "fiu"]
    return part.assign({name: numeric(part.variables[name], name) for name in names})


def _check_units(parts: list[xr.Dataset], name: str) -> None:
    units = [part[name].attrs.get("units") for part in parts if name in part.data_vars]
    stated = list(dict.fromkeys(map(str, filter(is_stated, units))))
    if len(stated) > 1:
        warn(
            f"the files give {name!r} in different units ({listing(stated)}). They are not "
            "converted."
        )


def _as_points(
    part: xr.Dataset, own: Positions, first: Positions, convert: Conversion
) -> xr.Dataset:
    """Return a file's data as loose points in the first file's system."""
    x, y = (v.set_dims({d: part.sizes[d] for d in own.dims}).values.ravel() for v in (own.x, own.y))
    xy = convert(np.column_stack([x, y]))
    kept = [
        name
        for name, v in part.variables.items()
        if set(own.dims) <= set(v.dims) and name not in own.names
    ]
    stacked = {
        k: part.variables[k].stack(point=own.dims) if own.dims != ("point",) else part.variables[k]
        for k in kept
    }
    out = part.drop_dims(own.dims).drop_vars([own.mapping], errors="ignore").assign(stacked)
    for axis, name in enumerate(first.names):
        out.coords[name] = xr.Variable("point", xy[:, axis], axis_attrs(first.system, axis))
    return out


def _in_one_system(parts: list[xr.Dataset], name: str, coords: Any) -> xr.Dataset | None:
    """Return the files as one set of points if their systems differ, else None."""
    found = []
    with suppress(InputError):  # The fit will say what is wrong, or has been given a CRS.
        found = [find_positions(part, name, coords) for part in parts]
    converts = [conversion(own.system, found[0].system) for own in found]
    signs = {
        tuple(degrees_in(part[key].attrs.get("units")) or 1 for key in own.names)
        for part, own in zip(parts, found, strict=False)
    }
    if all(convert == Conversion() for convert in converts) and len(signs) < 2:
        return None
    moved = []
    for part, own, convert in zip(parts, found, converts, strict=True):
        if convert is None:
            raise InputError(
                f"the files are in different systems, ({found[0].system}) and ({own.system}), and "
                "no CRS relates them. Give each a grid mapping."
            )
        moved.append(_as_points(part, own, found[0], convert))
    out = xr.concat(
        moved,
        "point",
        "minimal",
        "different",
        "equals",
        join="outer",
        combine_attrs="drop_conflicts",
    )
    if (mapping := found[0].mapping) is not None and found[0].system.crs is not None:
        out.coords[mapping] = xr.Variable((), np.int32(0), mapping_attrs(found[0].system))
    return out


def join(parts: list[xr.Dataset], needed: Sequence[str], coords: Any) -> xr.Dataset:
    """Join files along the labelled dimension in which they differ, or else as more points."""
    parts, name = [_decoded(part, needed) for part in parts], needed[0] if needed else None
    for wanted in needed:
        _check_units(parts, wanted)
    if name is not None and (points := _in_one_system(parts, name, coords)) is not None:
        return points
    first = parts[0]
    common: dict[str, Any] = {"coords": "minimal", "combine_attrs": "drop_conflicts"}
    if any(
        not first.indexes[d].equals(part.indexes.get(d)) for d in first.indexes for part in parts
    ):
        combined = xr.combine_by_coords(
            parts, data_vars="minimal", join="outer", compat="no_conflicts", **common
        )
        assert isinstance(combined, xr.Dataset)
        return combined
    common |= {"compat": "equals", "join": "exact"}
    for key, variable in first.coords.items():
        if (
            variable.ndim == 0
            and is_time(key, variable.variable)
            and (key == "time" or not variable.equals(parts[1].get(key)))
        ):
            return xr.concat(parts, key, data_vars=[name], **common)
    dims = first[name].dims if name in first else first.dims
    loose = [dim for dim in dims if dim not in first.indexes]
    if not loose:
        raise ValueError("they cover the same coordinates")
    return xr.concat(parts, loose[0], data_vars="minimal", **common)
