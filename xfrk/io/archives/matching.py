"""Giving a result the shape of an archive, and saying what keeps it from being added to one."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xfrk.cf.crs import parse_crs
from xfrk.cf.ids import as_text
from xfrk.cf.regions import COVERED
from xfrk.cf.roles import named_in, role_of
from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.units import are_same, is_difference
from xfrk.core.locations import is_same_axis, is_within_rounding
from xfrk.errors import InputError, listing


def time_of(ds: xr.Dataset) -> Hashable | None:
    """Return the name of a result's time, which is an axis or a single value."""
    names = [name for name in recognition.dated_variables(ds) if ds[name].dims in ((), (name,))]
    names += [dim for dim in recognition.time_dims(ds) if dim in ds.variables]
    issued = [
        name for name in ds.coords if not ds[name].ndim and recognition.is_issue_time(ds, name)
    ]
    return max(names or issued, key=lambda name: ds[name].ndim, default=None)


def _changing(result: xr.Dataset, time: Hashable) -> list[Hashable]:
    """Return what another time of a result with a single one would have other values of."""
    main = result[next(iter(result))]
    timed = [
        name
        for name, variable in result.variables.items()
        if variable.dtype.kind == "m" or datetimes.holds_dates(variable)
        if name not in result.dims and not recognition.is_lifetime(name)
    ]
    values = [
        name
        for name, array in result.data_vars.items()
        if (array.ndim and set(main.dims) <= set(array.dims)) or name == f"{main.name}_status"
    ]
    bounds = [key for name in timed for key in named_in(result.variables[name], "bounds")]
    return [
        name for name in result.variables if name in (*timed, *values, *bounds, f"{time}_count")
    ]


def along_time(result: xr.Dataset, archive: xr.Dataset | None) -> tuple[xr.Dataset, Hashable]:
    """Return a result whose values lie along its time, in rising order, and the name of that."""
    name = time_of(result)
    if name is None:
        raise InputError("--append adds times, and this result has none. Give the data a time.")
    if archive is not None and name not in archive.dims:
        theirs = time_of(archive)
        name = theirs if theirs in result.variables and not result[theirs].ndim else name
    if not result[name].ndim:
        changing = dict.fromkeys(
            [name, *_changing(result, name), *named_in(result.variables[name], "bounds")]
        )
        if archive is not None:  # It knows what changes.
            timed = [key for key, v in archive.variables.items() if name in v.dims]
            kept = {
                key for key in archive.variables if key not in timed and key not in result.data_vars
            }
            changing = dict.fromkeys(key for key in (*changing, *timed) if key not in kept)
        along = {}
        for key in filter(result.variables.__contains__, changing):
            along[key] = result.variables[key].set_dims([name, *result[key].dims])
            along[key].encoding = dict(result[key].encoding)
        coords = {key: along.pop(key) for key in list(along) if key in result.coords}
        result = result.drop_vars(list(coords)).assign_coords(coords).assign(along)
    if not result.indexes[name].is_unique:
        raise InputError(f"the result has a {name} twice, so cannot be appended. Drop one.")
    return result if result.indexes[name].is_monotonic_increasing else result.sortby(name), name


def _are_same_places(name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
    """Say whether two variables differ by no more than a position's rounding."""
    role = role_of(name, new)
    if role is None:
        return False
    in_degrees = role.kind != "plane"
    if old.dims == (name,):
        return is_same_axis(old.values, new.values, in_degrees)
    return is_within_rounding(old.values, new.values, in_degrees)


def _are_same(name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
    if old.dtype.kind in "fiu" and new.dtype.kind in "fiu":
        if "f" not in (old.dtype.kind, new.dtype.kind):
            return old.equals(new)
        is_close = np.allclose(old.values, new.values, rtol=1e-7, atol=0, equal_nan=True)
        return bool(is_close) or _are_same_places(name, old, new)
    return old.equals(new) or as_text(old) == as_text(new)


def _is_same_system(old: xr.Variable, new: xr.Variable) -> bool:
    theirs, own = (variable.attrs.get("crs_wkt") for variable in (old, new))
    return bool(theirs == own or (theirs and own and parse_crs(theirs) == parse_crs(own)))


def _is_label(result: xr.Dataset, name: Hashable) -> bool:
    """Say whether a variable only describes a result, so that an archive can do without it."""
    bounds = {
        word for variable in result.variables.values() for word in named_in(variable, "bounds")
    }
    is_structure = name in result.dims or role_of(name, result.variables[name]) is not None
    is_status = name == f"{next(iter(result))}_status"
    return (name in result.coords and not is_structure) or name in bounds or is_status


def _is_same_clock(old: xr.Variable, new: xr.Variable) -> bool:
    theirs = Clock.of(old)
    own = Clock.of(new)
    if theirs.calendar is None or own.calendar is None:
        return theirs.calendar == own.calendar and are_same(theirs.units, own.units)
    are_gregorian = datetimes.is_gregorian(theirs.calendar) and datetimes.is_gregorian(own.calendar)
    return (theirs.calendar == own.calendar or are_gregorian) and theirs.zone == own.zone


def differences(archive: xr.Dataset, result: xr.Dataset, time: Hashable) -> Iterator[str]:
    """Yield what keeps a result from being added to an archive, of which one time is enough."""
    if time not in archive.dims or time not in archive.variables:
        yield f"it has no axis {time!r}"
        return
    if not _is_same_clock(archive.variables[time], result.variables[time]):
        yield "its times are in another calendar, zone or unit"
    timed = [{key for key, v in ds.variables.items() if time in v.dims} for ds in (archive, result)]
    if timed[0] - timed[1] or not all(_is_label(result, key) for key in timed[1] - timed[0]):
        names = [listing(sorted(map(str, keys - {time}))) for keys in timed]
        yield f"it has the variables {names[0]}, and the result {names[1]}"
    for name, new in result.variables.items():
        old = archive.variables.get(name)
        if old is None and new.ndim and not _is_label(result, name):
            yield f"it lacks {name!r}"
        if old is None or name in (time, COVERED) or name in timed[1] - timed[0]:
            continue
        units = old.attrs.get("units"), new.attrs.get("units")
        has_values = time in new.dims and name in result.data_vars and not datetimes.has_epoch(new)
        if {**old.sizes, time: 0} != {**new.sizes, time: 0}:
            yield f"its {name!r} lies on {dict(old.sizes)}, and the result's on {dict(new.sizes)}"
        elif has_values and not are_same(*units, is_difference(old.attrs, new.attrs)):
            yield f"its {name!r} is in {units[0]}, not {units[1]}"
        elif not _is_same_system(old, new):
            yield "it is in another coordinate system"
        elif time not in new.dims and not _are_same(name, old.transpose(*new.dims), new):
            yield f"its {name!r} has other values, so it is on another grid"
