"""What a target asks of a model's times."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.labels import places_own_slices
from xfrk.cf.output import split_methods
from xfrk.cf.positions import Positions
from xfrk.cf.roles import named_in
from xfrk.cf.time import recognition, steps
from xfrk.cf.time.intervals import Intervals, bounds_of, nearest_of, rounding_of
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.errors import InputError, listing, warn


class Timing(NamedTuple):
    """The `slices` that a target asks for along one `axis` of the model, and its further columns.

    A series' slices are times. If each place has its own, the column `rows.SLICE` says which.
    With `is_own`, the result takes its labels along that axis from the target.
    """

    axis: int | None = None
    slices: Array | None = None
    columns: dict[str, xr.Variable] | None = None
    is_own: bool = False

    @property
    def is_by_place(self) -> bool:
        """Whether each place is wanted in one slice alone."""
        return rows.SLICE in (self.columns or {})


def _fitted_among(field: Field, ds: xr.Dataset, name: Hashable, wanted: Floats) -> Floats:
    """Return wanted times, with each that is a fitted one exactly as it was fitted."""
    assert field.clock is not None
    solved = field.solved_times
    same = nearest_of(solved, wanted, rounding_of(solved))
    wanted = np.where(same >= 0, solved[same], wanted)
    if field.time_name not in field.slice_frame().variables:
        return wanted
    asked = Intervals.of(ds, name, field.clock, field.attrs)
    dims = set(ds[name].dims)
    has_values = bool(dims) and any(dims < set(v.dims) for v in ds.data_vars.values())
    if not (asked.is_declared or has_values or asked.widths.max() > 2 * asked.day):
        return wanted  # A bare list of hours asks for those instants.
    same = field.intervals(field.time_name, field.clock).same_as(asked).reshape(wanted.shape)
    return np.where(same >= 0, field.times[same], wanted)


def _counted(field: Field, ds: xr.Dataset, name: Hashable) -> Floats:
    """Return a target's times on the model's clock."""
    assert field.clock is not None
    given = ds.variables[name]
    wanted = field.clock.count(given, field.time_name)
    is_blank = pd.isna(given.values) | (given.values.astype(object) == "")
    if np.any(lacking := np.isnan(wanted) & ~is_blank):
        raise InputError(
            f"the target's {name!r} has {listing(given.values[lacking], 3)}, which is not in the "
            "model's calendar. Drop those times."
        )
    return wanted if field.time_axis is None else _fitted_among(field, ds, name, wanted)


def _slot(fitted: Floats, wanted: xr.Variable) -> xr.Variable:
    """Return 2k + 1 for the k-th of some rising times, and 2k for a time in the gap before it."""
    margin = rounding_of(fitted)
    edges = np.column_stack([fitted - margin, fitted + margin]).ravel()
    return xr.Variable(wanted.dims, np.searchsorted(edges, wanted.values))


def _by_place(field: Field, wanted: xr.Variable) -> Timing:
    """Give each place the fitted slice at its time, or else the gap between two that holds it."""
    fitted = field.solved_times
    padded = np.pad(fitted, 1, "reflect", reflect_type="odd")
    choices = np.empty(2 * len(fitted) + 1)
    choices[0::2] = (padded[1:] + padded[:-1]) / 2
    choices[1::2] = fitted
    columns = {rows.TIME: wanted, rows.SLICE: _slot(fitted, wanted).where(wanted.notnull(), -1)}
    return Timing(field.time_axis, choices, columns, is_own=True)


def _widths(field: Field, ds: xr.Dataset, name: Hashable) -> Floats | None:
    """Return the lengths of the bounds of some times, on the model's clock."""
    assert field.clock is not None
    bounds = bounds_of(ds, name) if name in ds.variables else None
    return None if bounds is None else np.ptp(field.clock.count(bounds, name), axis=-1)


def _without_false_bounds(field: Field, ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Drop a target's time bounds if they would call a sum or a mean one over a longer period."""
    methods = split_methods(field.attrs.get("cell_methods", ""))
    over_time = [
        m for m in methods if {"time", field.time_name} & set(m.names) and m.method != "point"
    ]
    theirs = _widths(field, ds, name) if over_time and field.time_axis is not None else None
    if theirs is None:
        return ds
    mine = _widths(field, field.frame, field.time_name)
    mine = np.diff(field.solved_times) if mine is None else mine
    if np.all((theirs > 0.85 * mine.min()) & (theirs < 1.15 * np.median(mine))):
        return ds
    warn(
        f"the bounds of the target's {name!r} are not as long as the periods of the data, whose "
        f"cell_methods say {over_time[0]}. The result is for periods like the data's, and has no "
        "bounds. Predict each period, and combine them."
    )
    ds = ds.drop_vars(named_in(ds.variables[name], "bounds")).copy()
    ds.variables[name].attrs.pop("bounds", None)
    ds.variables[name].encoding.pop("bounds", None)
    return ds


def _warn_of_new_observations(field: Field, ds: xr.Dataset, wanted: xr.Variable) -> None:
    """Warn if a target holds observations at times that the model has not seen."""
    values = ds.variables.get(field.name)
    if values is None or values.dtype.kind not in "fiu" or not set(wanted.dims) <= set(values.dims):
        return
    if field.time_axis is None:
        seen = field.times[np.isfinite(field.times)]
        margin = 0.05 * np.ptp(seen)  # Points that were held out reach a little past the rest.
        is_new = (wanted < seen.min() - margin) | (wanted > seen.max() + margin)
    else:
        is_new = wanted.notnull() & (_slot(field.solved_times, wanted) % 2 == 0)
    if is_new.any() and (count := int((values.notnull() & is_new).sum())):
        warn(
            f"the target holds {count:,} values of {field.name!r} at times that the model has not "
            "seen, and a prediction does not use them. To map them, fit them with like=model."
        )


def timed(
    field: Field, ds: xr.Dataset, positions: Positions, step: Any
) -> tuple[xr.Dataset, Timing]:
    """Return a target whose times have the model's names, and what they ask for."""
    name = field.time_name
    axis = field.time_axis
    if name is None:
        if field.dated_by is not None and field.dated_by not in ds.variables:
            ds = recognition.with_joined_dates(ds)[0]
        if (own := places_own_slices(field, ds, positions)) is None:
            return ds, Timing()
        ds, axis, choice = own
        return ds, Timing(axis, np.arange(field.extra_shape[axis]), {rows.SLICE: choice}, True)
    theirs = None
    if field.clock is not None and field.clock.calendar is not None:
        ds, theirs = recognition.with_joined_dates(ds)
    keeps_issue_time = recognition.is_issue_time(field.frame, name)
    theirs = theirs or recognition.time_among(ds, name, keeps_issue_time)
    if theirs is None:
        if axis is not None and step is None:
            return ds, Timing(axis, field.times)
        if name in ds.dims and name in positions.dims:
            ds = ds.assign_coords({name: ds[name]})
        elif field.has_stamps:
            ds = steps.with_stamps(ds, name, field.time_variable, step)
        else:
            ds = steps.with_steps(ds, name, field.time_variable, step)
        theirs = name
    ds = _without_false_bounds(field, ds.set_coords([theirs]), theirs)
    given = ds.variables[theirs]
    wanted = xr.Variable(given.dims, _counted(field, ds, theirs))
    _warn_of_new_observations(field, ds, wanted)
    if axis is None:
        return ds, Timing(columns={rows.TIME: wanted})
    if given.ndim > 1 or set(given.dims) & set(positions.dims):
        return ds, _by_place(field, wanted)
    if wanted.isnull().any():
        raise InputError(f"the target's {theirs!r} has missing times. Drop them.")
    dim = field.extra_dims[axis]
    if not given.ndim:
        ds = ds.assign_coords({theirs: given.set_dims([dim])})
    elif given.dims[0] != dim:
        ds = ds.rename({given.dims[0]: dim})
    return ds, Timing(axis, np.atleast_1d(wanted.values), is_own=True)
