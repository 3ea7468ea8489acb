"""Which of a covariate's times give its value at each time of the data."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xfrk.cf.missing import UNREAD
from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import Intervals
from xfrk.core.arrays import Array
from xfrk.errors import InputError, warn

STEPS = "_time"
"""The dimension of a covariate's own times, which may not clash with any of the data's."""

# The dimensions of normals, as xarray's groupby names them, and their other spellings.
_CYCLES = {
    "month": "months?|mon|monat|mois|mes",
    "dayofyear": "day_?of_?year|doy",
    "season": "season",
}
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])
# A covariate's only date that misses the data's by fewer days may have been meant as theirs.
_NEAR_DAYS = 31


class When(NamedTuple):
    """What is known of the times at which covariates are wanted.

    `name` is their variable, `attrs` are those of the values, and `step` is their series', in days.
    """

    name: Hashable | None = None
    attrs: Mapping[Any, Any] = {}
    step: float | None = None


class Blend(NamedTuple):
    """A covariate on `STEPS`, and their `weights` at the wanted times, which lie on `sizes`."""

    values: xr.Variable
    weights: sparse.csr_array
    sizes: Mapping[Hashable, int]


def _cycle_labels(dates: Array, cycle: str) -> Array:
    """Return the month, the day of the year or the season of each date."""
    where, distinct = pd.factorize(dates.ravel())
    times = [date.timetuple() for date in pd.Index(distinct)]
    months = np.array([time.tm_mon for time in times], int)
    labels = {
        "month": months,
        "dayofyear": np.array([time.tm_yday for time in times], int),
        "season": _SEASONS[months % 12 // 3],
    }
    return np.array([*labels[cycle], None], object)[where]


def _normals(grid: xr.Dataset, name: str) -> tuple[Hashable, str, Array] | None:
    """Return the dimension, the cycle and the labels of a grid that repeats each year."""
    for dim in grid[name].dims:
        labels = grid[dim].variable
        if named_in(labels, "climatology") and (dates := datetimes.dates_of(labels)) is not None:
            cycle = "dayofyear" if labels.size > 12 else "season" if labels.size == 4 else "month"
            return dim, cycle, _cycle_labels(dates.values, cycle)
        for cycle, names in _CYCLES.items():
            if re.fullmatch(names, str(dim).lower()) and datetimes.dates_of(labels) is None:
                counts_from_zero = cycle != "season" and labels.values.min() == 0
                return dim, cycle, labels.values + 1 if counts_from_zero else labels.values
    return None


def _own_times(grid: xr.Dataset, name: str) -> tuple[xr.Dataset, Hashable | None]:
    """Return a grid with the times of one of its variables, dates or not, and their name."""
    try:
        grid, time = recognition.times_of(grid, name)
    except InputError as error:
        raise InputError(f"in the covariate {name!r}: {error}") from None
    dims = [dim for dim in recognition.time_dims(grid) if dim in grid.variables]
    changing = [dim for dim in dims if grid[name].sizes.get(dim, 0) > 1]
    if changing and (time is None or grid[time].size == 1):
        return grid, changing[0]
    return grid, time


def has_times(grid: xr.Dataset, name: str) -> bool:
    """Say whether a grid's variable has any time, even a single one."""
    return _normals(grid, name) is not None or _own_times(grid, name)[1] is not None


def _wanted_times(
    ds: xr.Dataset, when: When, usual: Hashable
) -> tuple[xr.Dataset, Hashable | None]:
    if when.name in ds.variables:
        return ds, when.name
    if not recognition.is_date_part(usual):
        ds, joined = recognition.with_joined_dates(ds)
        if joined is not None:
            return ds, joined
    return ds, recognition.time_among(ds, usual)


def _lacks_times(name: str, time: Hashable) -> InputError:
    return InputError(
        f"{name!r} in covariates changes in time, and the places have no times. Give them "
        f"their times, or select one {time!r} of it."
    )


def _of_normals(
    values: xr.Variable, normals: tuple[Hashable, str, Array], ds: xr.Dataset, when: When
) -> Blend | None:
    """Return each date's month, day or season of some normals; None if the data have no dates."""
    dim, cycle, labels = normals
    ds, time = _wanted_times(ds, when, "time")
    dates = None if time is None else datetimes.dates_of(ds.variables[time])
    if dates is None or dates.dtype.kind not in "MO":
        return None
    if cycle == "dayofyear" and labels.max() == 365:  # The last day of a leap year.
        labels = np.append(labels, 366)
    steps = pd.Index(labels.astype(object)).get_indexer(_cycle_labels(dates.values, cycle))
    covered = np.flatnonzero(steps >= 0)
    steps = steps[covered].clip(max=values.sizes[dim] - 1)
    shape = dates.size, values.sizes[dim]
    weights = sparse.csr_array((np.ones(len(covered)), (covered, steps)), shape)
    return Blend(values.stack({STEPS: [dim]}), weights, dates.sizes)


def _warn_of_near_miss(name: str, own: Intervals, wanted: Intervals, stamp: xr.Variable) -> None:
    apart = np.nanmin(abs(wanted.stamps - own.stamps[0])) / own.day
    if wanted.is_single and 1 <= apart < _NEAR_DAYS and datetimes.holds_dates(stamp):
        warn(
            f"{name!r} in covariates is of {datetimes.spelt(stamp.values.ravel())[0]}, which is "
            "not the data's time. It is taken to hold at all times; if it does, drop its date."
        )


def blend_of(
    grid: xr.Dataset, name: str, values: xr.Variable, ds: xr.Dataset, when: When, changes: bool
) -> Blend | None:
    """Return how a covariate's times give a dataset's; None if it is the same at all times.

    A single date is only a file's stamp, unless the model knows that the covariate `changes`.
    """
    normals = _normals(grid, name)
    if normals and (blend := _of_normals(values, normals, ds, when)):
        return blend
    grid, time = _own_times(grid, name)
    if time is None:
        return None
    stamps = grid.variables[time]
    if stamps.size == 1 and not changes and datetimes.dates_of(stamps) is None:
        return None
    ds, wanted_time = _wanted_times(ds, When() if normals else when, time)
    if wanted_time is None:
        if stamps.size > 1:
            raise _lacks_times(name, time)
        return None
    times = ds.variables[wanted_time]
    is_stamp = stamps.size == 1 and not changes
    if is_stamp and (UNREAD in times.attrs or datetimes.dates_of(times) is None):
        return None

    clock = Clock.of(stamps)
    own = Intervals.of(grid, time, clock, grid[name].attrs, when.step if stamps.size == 1 else None)
    if len(np.unique(own.stamps)) < len(own):
        raise InputError(
            f"{name!r} in covariates has some {time!r} more than once, as the runs of a forecast "
            "do. Select one run, or one lead."
        )
    wanted = Intervals.of(ds, wanted_time, clock, when.attrs, when.step)
    weights = own.weights(wanted)
    if is_stamp:
        if not weights.nnz:
            _warn_of_near_miss(name, own, wanted, stamps)
        return None
    steps = (
        values.stack({STEPS: stamps.dims})
        if stamps.ndim
        else values.set_dims([STEPS, *values.dims])
    )
    return Blend(steps, weights, times.sizes)
