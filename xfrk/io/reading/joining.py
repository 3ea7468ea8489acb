"""Joining several input files into one dataset."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.crs import Conversion, conversion
from xfrk.cf.grid import axis_attrs, mapping_attrs
from xfrk.cf.ids import as_text, is_id
from xfrk.cf.limits import BELOW
from xfrk.cf.missing import UNREAD, numeric
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.roles import named_in, role_of
from xfrk.cf.tidy import tidied
from xfrk.cf.time import datetimes
from xfrk.cf.time.recognition import is_date_part, is_time
from xfrk.cf.units import degrees_in, is_difference, is_stated, rescaling
from xfrk.core.locations import index_along
from xfrk.errors import InputError, listing, warn
from xfrk.io.reading.cells import are_all_missing
from xfrk.io.reading.spreadsheet import ROWS


def _holds_ids(name: Hashable, array: xr.DataArray) -> bool:
    """Say whether a variable is of integers that name things. A table's others are floats."""
    is_long = array.dtype.itemsize == 8 and array.dims == (ROWS,)
    return array.dtype.kind in "iu" and (is_id(name) or is_long)


def value_names(ds: xr.Dataset) -> list[str]:
    """Return the variables that may be fitted or sampled, the largest first."""
    structure = _structure(ds)
    names = [
        str(name)
        for name, array in ds.data_vars.items()
        if array.ndim and array.dtype.kind in "fiu" and name not in structure
        if not (is_time(name, array.variable) or is_date_part(name) or _holds_ids(name, array))
    ]
    return sorted(names, key=lambda name: -ds[name].ndim)


def _of_one_type(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return tables whose columns agree in type, though each file's cells decided its own."""
    parts = [part.copy() for part in parts]
    for name in {name for part in parts for name in part.variables if name not in part.dims}:
        holders = [part for part in parts if name in part.variables and part[name].ndim == 1]
        texts = [
            part
            for part in holders
            if part[name].dtype == object and not datetimes.holds_dates(part.variables[name])
        ]
        others = [part for part in holders if part[name].dtype.kind in "fiuM"]
        has_long_ids = {part[name].dtype.kind for part in others} == {"f", "i"} and any(
            abs(part[name]).max() > 2**53 for part in others if part[name].dtype.kind == "i"
        )
        if not others or not (texts or has_long_ids):
            continue
        if not has_long_ids and all(are_all_missing(part[name].values) for part in texts):
            kind = others[0][name].dtype
            for part in texts:
                part[name] = (
                    part[name].dims,
                    np.full(part[name].shape, None, kind if kind.kind == "M" else float),
                )
            continue
        for part in others:
            variable = part.variables[name]
            is_dated = variable.dtype.kind == "M"
            text = datetimes.spelt(variable.values) if is_dated else as_text(variable)
            part[name] = variable.dims, np.array(text, object)
    return parts


def _on_first_axes(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return grids with the first one's coordinates where only rounding has changed theirs."""
    for dim, axis in parts[0].indexes.items():
        role = role_of(dim, parts[0].variables[dim])
        if role is None or axis.dtype.kind != "f" or len(axis) < 2:
            continue
        snapped = []
        for part in parts:
            if dim in part.indexes and not axis.equals(part.indexes[dim]):
                own = part.variables[dim].to_base_variable()
                cells = index_along(axis.to_numpy(), own.values, role.kind != "plane")
                values = np.where(cells >= 0, axis.to_numpy()[cells], own.values)
                part = part.assign_coords({dim: (dim, values, own.attrs)})
            snapped.append(part)
        parts = snapped
    return parts


def _with_readers_marks(ds: xr.Dataset, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Restore the attributes that a join drops unless all the files have the same."""
    ds = ds.copy()
    for name, variable in ds.variables.items():
        each = [part.variables[name].attrs for part in parts if name in part.variables]
        if limits := [limit for attrs in each for limit in np.ravel(attrs.get(BELOW, []))]:
            variable.attrs[BELOW] = np.unique(limits)
        if complaints := [attrs[UNREAD] for attrs in each if UNREAD in attrs]:
            variable.attrs[UNREAD] = complaints[0]
    return ds


def _decoded(part: xr.Dataset, needed: Sequence[str]) -> xr.Dataset:
    """Apply a file's own packing and valid ranges, which a join would forget."""
    part = tidied(part, needed[:1])
    names = [n for n in needed if n in part.data_vars and part[n].dtype.kind in "fiu"]
    return part.assign({name: numeric(part.variables[name], name) for name in names})


def _in_first_units(parts: list[xr.Dataset], name: Hashable) -> list[xr.Dataset]:
    """Return the files with a variable in the first one's units, or name those that differ."""
    units = [part[name].attrs.get("units") if name in part.variables else None for part in parts]
    stated = list(dict.fromkeys(map(str, filter(is_stated, units))))
    if len(stated) < 2:
        return parts
    if any(rescaling(other, stated[0]) is None for other in stated):
        warn(
            f"the files give {name!r} in different units ({listing(stated)}). They are not "
            "converted."
        )
        return parts
    has_no_offset = is_difference(*(part[name].attrs for part in parts if name in part.variables))
    alike = []
    for part, own in zip(parts, units, strict=True):
        if is_stated(own) and own != stated[0]:
            variable = numeric(part.variables[name], name)
            rescale = rescaling(own, stated[0], has_no_offset)
            assert rescale is not None
            attrs = variable.attrs | {"units": stated[0]}
            if BELOW in attrs:
                attrs[BELOW] = rescale(np.ravel(attrs[BELOW]))
            same = {name: (variable.dims, rescale(variable.data), attrs)}
            part = part.assign_coords(same) if name in part.coords else part.assign(same)
        alike.append(part)
    return alike


def _in_one_zone(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return the files with their times in UTC, if their zones differ."""
    for name in parts[0].variables:
        zones = {part[name].attrs.get(datetimes.ZONE) for part in parts if name in part.variables}
        if len(zones - {None}) > 1:
            warn(f"the files give {name!r} in several time zones, so it is read in UTC.")
            parts = [part.assign({name: datetimes.in_utc(part.variables[name])}) for part in parts]
    return parts


def _with_labels_as_dims(
    parts: list[xr.Dataset], name: str | None, needed: Sequence[str]
) -> list[xr.Dataset]:
    """Give files of one time, step, level or member each a dimension for what tells them apart."""
    scalars = [
        key
        for key in parts[0].coords
        if all(key in part.coords and not part[key].ndim for part in parts)
        and not role_of(key, parts[0].variables[key])
    ]
    labels = pd.DataFrame({key: [part[key].values[()] for part in parts] for key in scalars})
    # A forecast's valid time follows from its start and its step.
    varying = sorted(
        (key for key in scalars if labels[key].nunique() > 1),
        key=lambda key: (key == "valid_time", not is_time(key, parts[0].variables[key])),
    )
    dims: list[Hashable] = []
    for key in varying:
        if labels.groupby([*dims, key]).ngroups > (labels.groupby(dims).ngroups if dims else 1):
            dims.append(key)
    if not dims or name is None:
        return parts
    # Other values that are the same in every file, such as heights, stay as they are.
    own = [key for key in parts[0].data_vars if key == name or _differs(parts, key, needed)]
    expanded = []
    for part in parts:
        sizes = dict.fromkeys(dims, 1)
        coords = {key: part.variables[key].set_dims([key]) for key in dims}
        coords |= {key: part.variables[key].set_dims(sizes) for key in varying if key not in dims}
        values = {key: part.variables[key].set_dims(sizes | dict(part[key].sizes)) for key in own}
        expanded.append(part.drop_vars([*varying, *own]).assign_coords(coords).assign(values))
    return expanded


def _differs(parts: list[xr.Dataset], key: Hashable, needed: Sequence[str]) -> bool:
    """Say whether a variable is each file's own. A large one that is not needed is left unread."""
    first = parts[0].variables[key]
    if not all(key in part.variables for part in parts):
        return False
    if key not in needed and first.ndim > 1 and key not in _structure(parts[0]):
        return True
    return not all(first.equals(part.variables[key]) for part in parts[1:])


def _structure(ds: xr.Dataset) -> set[Hashable]:
    """Return the variables that are positions or bounds."""
    bounds = {word for variable in ds.variables.values() for word in named_in(variable, "bounds")}
    return {
        key for key, variable in ds.variables.items() if key in bounds or role_of(key, variable)
    }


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
    """Join several files' datasets. If the main variable is in none, all are kept."""
    if not any(name in part.variables for part in parts for name in needed[:1]):
        names = [name for part in parts for name in value_names(part)]
        needed = list(dict.fromkeys([*(name for name in names if name not in needed), *needed]))
    try:
        return _joined(parts, needed, coords)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(
            f"the {len(parts)} input files cannot be joined ({str(error).splitlines()[0]}). "
            "Join them with xarray, and save one file."
        ) from None


def _joined(parts: list[xr.Dataset], needed: Sequence[str], coords: Any) -> xr.Dataset:
    """Join the files that hold the same variables, and then set those variables side by side."""
    parts = _in_one_zone([_decoded(part, needed) for part in _of_one_type(parts)])
    parts = _on_first_axes(parts)
    labels = [key for key, v in parts[0].coords.items() if not role_of(key, v.variable)]
    for key in dict.fromkeys([*needed, *labels]):
        parts = _in_first_units(parts, key)
    by_variable: dict[str | None, list[xr.Dataset]] = {}
    for part in parts:
        main = next((name for name in needed if name in part.data_vars), None)
        by_variable.setdefault(needed[0] if needed and needed[0] in part else main, []).append(part)
    order = sorted(by_variable, key=lambda name: needed.index(name) if name else 0)
    first, *others = (_concatenated(by_variable[name], name, needed, coords) for name in order)
    for other in others:
        other = other[[name for name in needed if name in other and name not in first.variables]]
        first = first.merge(_on_labels_of(first, other), compat="override", join="left")
    return _with_readers_marks(first, parts)


def _on_labels_of(first: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Return a further variable's file at the main one's labels, which it must have."""
    for dim in set(first.indexes) & set(other.indexes):
        mine = first.indexes[dim]
        theirs = other.indexes[dim]
        settings: dict[str, Any] = {}
        if mine.dtype.kind == "f":  # One file may have its axes in single precision.
            settings = {"method": "nearest", "tolerance": 1e-6 * abs(mine).max()}
        if (theirs.get_indexer(mine, **settings) < 0).any():
            raise ValueError(f"{listing(other.data_vars)} has other {dim!r} labels than the data")
        other = other.reindex({dim: mine}, **settings)
    for key in set(first.variables) & set(other.coords) - set(first.indexes):
        if role_of(key, other.variables[key]) and not np.allclose(
            first[key], other[key], equal_nan=True
        ):
            raise ValueError(f"{listing(other.data_vars)} has other positions than the data")
    return other


def _concatenated(
    parts: list[xr.Dataset], name: str | None, needed: Sequence[str], coords: Any
) -> xr.Dataset:
    """Join files along the labelled dimensions in which they differ, or else as more points."""
    if len(parts) == 1:
        return parts[0]
    if name is not None and (points := _in_one_system(parts, name, coords)) is not None:
        return points
    parts = _with_labels_as_dims(parts, name, needed)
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
    dims = first[name].dims if name in first else first.dims
    loose = [dim for dim in dims if dim not in first.indexes]
    if not loose:
        raise ValueError("they cover the same coordinates")
    return xr.concat(parts, loose[0], data_vars="minimal", **common)
