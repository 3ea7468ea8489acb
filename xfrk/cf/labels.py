"""Matching a target's times, and its other labels, to a model's slices."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.positions import Positions
from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import Intervals
from xfrk.core.arrays import Ints
from xfrk.errors import InputError, listing, warn


class _Names(NamedTuple):
    """The model's labels along a dimension, and the target's variable that chooses among them."""

    mine: Hashable
    theirs: Hashable


def _warn_of_calendars(clock: Clock, theirs: xr.Variable, name: Hashable) -> None:
    calendar = Clock.of(theirs).calendar
    if calendar is None or clock.calendar in (None, calendar):
        return
    if not (datetimes.is_gregorian(calendar) and datetimes.is_gregorian(str(clock.calendar))):
        warn(
            f"the target's {name!r} is in the {calendar} calendar, and the model's in the "
            f"{clock.calendar} one. Dates are matched as they are written."
        )


def _are_comparable_times(name: Hashable, mine: xr.Variable, theirs: xr.Variable) -> bool:
    """Say whether two variables are both dates, or are both times in some unit."""
    if not (recognition.is_time(name, mine) or "m" in (mine.dtype.kind, theirs.dtype.kind)):
        return False
    own = Clock.of(mine)
    if own.calendar is not None:
        return Clock.of(theirs).calendar is not None
    return own.units is not None and mine.dtype.kind in "fium" and theirs.dtype.kind in "fium"


def _positions_of(field: Field, ds: xr.Dataset, names: _Names) -> Ints:
    """Return where each of a dataset's labels stands among the model's, or -1."""
    mine = field.slice_frame().variables[names.mine]
    theirs = ds.variables[names.theirs]
    if _are_comparable_times(names.theirs, mine, theirs):
        clock = Clock.of(mine)
        _warn_of_calendars(clock, theirs, names.theirs)
        wanted = Intervals.of(ds, names.theirs, clock, field.attrs, field.habits.step)
        return field.intervals(names.mine, clock).same_as(wanted).reshape(theirs.shape)
    index = pd.Index(np.ravel(mine.values))
    first = np.flatnonzero(~index.duplicated())
    places = np.append(first, -1)[index[first].get_indexer(pd.Index(np.ravel(theirs.values)))]
    return places.reshape(theirs.shape)


def _choosing(field: Field, ds: xr.Dataset, dim: Hashable) -> _Names | None:
    """Return the labels by which a target chooses slices along a dimension, if it has any."""
    labels = field.slice_frame()
    is_forecast = recognition.is_issue_time(ds, dim) and not recognition.is_issue_time(labels, dim)
    if dim in ds.variables and dim in labels.indexes:
        return _Names(dim, recognition.valid_time(ds) if is_forecast else dim)
    dated = [name for name in recognition.dated_variables(labels) if labels[name].ndim == 1]
    mine = [name for name in dated if labels[name].dims == (dim,)]
    if shared := [name for name in mine if name in ds.variables]:
        return _Names(shared[0], shared[0])
    theirs = [name for name in recognition.dated_variables(ds) if name not in field.frame.variables]
    if len(dated) == len(mine) == len(theirs) == 1:
        return _Names(mine[0], theirs[0])
    return None


def with_models_names(field: Field, ds: xr.Dataset) -> xr.Dataset:
    """Return a target whose one time axis has the name of the model's."""
    mine = [dim for dim in recognition.time_dims(field.frame) if dim in field.extra_dims]
    theirs = [
        dim for dim in recognition.time_dims(ds) if dim in ds.indexes and dim not in field.dims
    ]
    if len(theirs) != 1:
        return ds
    if len(mine) == 1 and mine[0] not in {*ds.variables, *ds.dims}:
        return ds.rename({theirs[0]: mine[0]})
    for dim in set(field.extra_dims) - {*ds.variables, *ds.dims}:
        names = _choosing(field, ds, dim)
        if names is not None and names.theirs == theirs[0]:
            return ds.drop_indexes(theirs).rename_dims({theirs[0]: dim})
    return ds


def _like(field: Field, ds: xr.Dataset) -> str:
    """Return advice for a target that holds observations, which a prediction does not use."""
    advice = f" To map the target's own {field.name!r}, fit it with like=model."
    return advice if field.name in ds.variables else ""


def _not_fitted(name: Hashable, absent: xr.Variable) -> InputError:
    return InputError(
        f"the target asks for {name} = {listing(pd.unique(absent.values.ravel()), 3)}, where the "
        f"model was not fitted. Select the model's labels in the target, or drop {name!r} from it "
        "to get them all."
    )


def places_own_slices(
    field: Field, ds: xr.Dataset, positions: Positions
) -> tuple[xr.Dataset, int, xr.Variable] | None:
    """If each of a target's places names a slice: return the target, that axis, and the slices."""
    for axis, dim in enumerate(field.extra_dims):
        names = _choosing(field, ds, dim)
        if names is None or not set(ds[names.theirs].dims) & set(positions.dims):
            continue
        given = ds.variables[names.theirs].to_base_variable()
        places = _positions_of(field, ds, names)
        is_absent = (places < 0) & ~pd.isna(given.values)
        if names.theirs not in ds.coords and names.theirs != names.mine and is_absent.any():
            continue  # Some other date of each place, such as when a station opened.
        if is_absent.any():
            raise _not_fitted(names.theirs, xr.Variable("row", given.values[is_absent]))
        return ds.set_coords([names.theirs]), axis, xr.Variable(given.dims, places)
    return None


def matched_slices(field: Field, ds: xr.Dataset, dim: Hashable, size: int, needed: bool) -> Ints:
    """Return the slices that a target asks for along `dim`; `needed` if covariates lie on it."""
    every = np.arange(size)
    names = _choosing(field, ds, dim)
    if names is not None and ds[names.theirs].dims in ((), (dim,), (names.theirs,)):
        given = ds.variables[names.theirs]
        mine = field.frame.variables[names.mine]
        places = np.atleast_1d(_positions_of(field, ds, names))
        own = _positions_of(field, field.slice_frame(), _Names(names.mine, names.mine))
        if given.shape == mine.shape and np.array_equal(places, own):
            return every
        # Data that serve only as a grid bring their labels along, and do not ask for them.
        is_template = any(dim in v.dims for v in ds.values()) if given.ndim else field.name in ds
        if (places >= 0).all() and (given.ndim or not is_template):
            return places
        if needed or (given.ndim and not is_template):
            raise _not_fitted(names.theirs, given[places < 0] if given.ndim else given)
        warn(
            f"the result has all the model's {dim!r}, not the target's "
            f"{listing(np.atleast_1d(given.values), 3)}. To choose, give the target a dimension "
            f"{dim!r} with labels that were fitted; or drop its {names.theirs!r}.{_like(field, ds)}"
        )
    if needed and ds.sizes[dim] != size:
        raise InputError(f"the target has {ds.sizes[dim]} steps of {dim!r}, and the model {size}.")
    return every


def slices_among(model: Field, field: Field) -> list[Ints]:
    """Return, for each of a model's extra dimensions, where each slice of a field lies along it.

    That is -1 for a label that the model lacks.
    """
    labels = field.slice_frame()
    sizes = dict(zip(field.extra_dims, field.extra_shape, strict=True))
    matches = []
    for dim, size in zip(model.extra_dims, model.extra_shape, strict=True):
        places = xr.Variable((), -1)
        if (names := _choosing(model, labels, dim)) is not None:
            given = labels.variables[names.theirs]
            places = xr.Variable(given.dims, _positions_of(model, labels, names))
        elif sizes.get(dim) == size and dim not in model.frame.variables:
            places = xr.Variable([dim], np.arange(size))
        matches.append(places.set_dims(sizes).values)
    return matches


def stale_times(field: Field, ds: xr.Dataset, used: list[Hashable]) -> list[Hashable]:
    """Return the target's times that differ from the one time of the data, with a warning."""
    stale: list[Hashable] = []
    for key, mine in field.slice_frame().variables.items():
        theirs = ds.variables.get(key)
        if mine.ndim or theirs is None or not recognition.is_time(key, mine) or key in used:
            continue
        if theirs.dims in ((), (key,)) and np.any(_positions_of(field, ds, _Names(key, key)) < 0):
            warn(
                f"the model was fitted at {key} = {mine.values}, and the result is for then, not "
                f"for the target's {listing(np.ravel(theirs.values), 3)}. Drop {key!r} from the "
                f"target.{_like(field, ds)}"
            )
            stale.append(key)
    return stale
