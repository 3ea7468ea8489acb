"""Matching a target's times, and its other labels, to a model's slices."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf import times
from xfrk.cf.field import Field
from xfrk.core.arrays import Array, Ints
from xfrk.errors import InputError, listing, warn


def _positions_of(mine: Array, theirs: Array, dim: Hashable) -> Ints:
    """Return where each of their labels stands among mine, or -1. Dates match as written."""
    a, b = (times.as_dates(labels) for labels in (mine, theirs))
    if a is not None and b is not None:
        if times.calendar_of(a) != times.calendar_of(b):
            warn(
                f"the target's {dim!r} is in the {times.calendar_of(b)} calendar, and the model's "
                f"in the {times.calendar_of(a)} one. Dates are matched as they are written."
            )
        if a.dtype.kind != "M" or b.dtype.kind != "M":
            a, b = times.spelt(a), times.spelt(b)
        mine, theirs = a, b
    index = pd.Index(mine)
    first = np.flatnonzero(~index.duplicated())
    return np.append(first, -1)[index[first].get_indexer(pd.Index(theirs))]


def with_models_names(field: Field, ds: xr.Dataset) -> xr.Dataset:
    """Return a target whose one time axis has the name of the model's."""
    mine = [dim for dim in times.time_dims(field.frame) if dim in field.extra_dims]
    theirs = [dim for dim in times.time_dims(ds) if dim in ds.indexes and dim not in field.dims]
    is_clear = len(mine) == len(theirs) == 1 and mine[0] not in {*ds.variables, *ds.dims}
    return ds.rename({theirs[0]: mine[0]}) if is_clear else ds


def matched_slices(field: Field, ds: xr.Dataset, dim: Hashable, size: int, needed: bool) -> Ints:
    """Return the slices that a target asks for along `dim`; `needed` if covariates lie on it."""
    every = np.arange(size)
    if dim in ds.variables and dim in field.frame.indexes:
        given, mine = ds.variables[dim], np.asarray(field.frame.indexes[dim])
        if given.ndim and given.dims != (dim,):
            raise InputError(
                f"the target has a {dim!r} at each place, and this model one map for each {dim!r}. "
                f"Drop {dim!r} from the target to get them all, or fit with time=True."
            )
        if given.shape == mine.shape and pd.Index(mine).equals(pd.Index(given.values)):
            return every
        theirs = np.atleast_1d(given.values)
        found = _positions_of(mine, theirs, dim)
        # Data that serve only as a grid bring their labels along, and do not ask for them.
        is_template = (
            field.name in ds if not given.ndim else any(dim in v.dims for v in ds.values())
        )
        if (found >= 0).all() and (given.ndim or not is_template):
            return found
        absent = listing(theirs[found < 0], 3)
        if needed or (given.ndim and not is_template):
            raise InputError(
                f"the target asks for {dim} = {absent}, where the model was not fitted. Select the "
                f"model's labels in the target, or drop {dim!r} from it to get them all."
            )
        warn(
            f"the result has all the model's {dim!r}, not the target's {listing(theirs, 3)}. To "
            f"choose, give the target a dimension {dim!r} with labels that were fitted; or drop it."
        )
    if needed and ds.sizes[dim] != size:
        raise InputError(f"the target has {ds.sizes[dim]} steps of {dim!r}, and the model {size}.")
    return every


def stale_times(field: Field, ds: xr.Dataset, used: list[Hashable]) -> list[Hashable]:
    """Return the target's times that differ from the one time of the data, with a warning."""
    stale: list[Hashable] = []
    for key, mine in field.frame.variables.items():
        theirs = ds.variables.get(key)
        if mine.ndim or theirs is None or not times.is_time(key, mine) or key in used:
            continue
        if theirs.dims in ((), (key,)) and np.any(
            _positions_of(np.atleast_1d(mine.values), np.atleast_1d(theirs.values), key) < 0
        ):
            warn(
                f"the model was fitted at {key} = {mine.values}, and the result is for then, not "
                f"for the target's {listing(np.ravel(theirs.values), 3)}. Drop {key!r} from the "
                "target."
            )
            stale.append(key)
    return stale
