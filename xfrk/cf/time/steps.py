"""The times to map when a target gives none: even steps, or the stamps that the data share."""

import datetime
from collections.abc import Hashable
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array, Floats
from xfrk.errors import InputError

Side: TypeAlias = Literal["left", "right"]

_DAYS_IN_STEP = {
    "1min": 1 / 1440,
    "10min": 1 / 144,
    "1h": 1 / 24,
    "3h": 1 / 8,
    "6h": 1 / 4,
    "12h": 1 / 2,
    "1D": 1,
    "2D": 2,
    "5D": 5,
    "10D": 10,
    "MS": 30,
    "YS": 365,
}
_MOST_STEPS = 100_000
_MOST_BY_DEFAULT = 100
# Nanoseconds, to which xarray's ranges of dates default, reach about this far from 1970.
_NANOSECOND_DAYS = 106_000


def shown(times: xr.Variable, step: Any = None) -> xr.Variable:
    """Return times as dates, unless they are numbers that are to be stepped through as such."""
    if datetimes.has_epoch(times) and not isinstance(step, str):
        return times
    dates = datetimes.dates_of(times)
    return times if dates is None else dates


def numbers(values: Array) -> Floats:
    """Return times as numbers: dates and durations in days."""
    return values.astype(float) if values.dtype.kind in "fiu" else datetimes.days(values)


def _ends(values: Array) -> Array:
    counted = numbers(values).ravel()
    return values.ravel()[[np.nanargmin(counted), np.nanargmax(counted)]]


def default_step(times: xr.Variable, scale: float) -> str | float:
    """Return a round step under half a time scale, unless that would give very many maps."""
    ends = _ends(shown(times).values)
    span = float(np.ptp(numbers(ends)))
    wanted = max(min(scale / 2, span / 2), 2 * span / _MOST_BY_DEFAULT)
    if ends.dtype.kind in "fium":
        return float(f"{wanted or 1:.1g}")
    fitting = [step for step, length in _DAYS_IN_STEP.items() if length <= wanted]
    return fitting[-1] if fitting else "1min"


def _date_edges(ends: Array, step: Any, side: Side) -> Array:
    if ends.dtype.kind == "M" and abs(datetimes.days(ends)).max() > _NANOSECOND_DAYS:
        edges = _date_edges(datetimes.in_calendar(ends, datetimes.calendar_of(ends)), step, side)
        return datetimes.spelt(edges).astype("M8[s]")
    settings: dict[str, Any] = {
        "calendar": datetimes.calendar_of(ends),
        "use_cftime": ends.dtype == object,
    }
    two = xr.date_range(ends[0], periods=2, freq=step, **settings)
    length = np.diff(datetimes.days(np.asarray(two))).item()
    if np.ptp(datetimes.days(ends)) > _MOST_STEPS * length or length <= 0:
        raise ValueError(f"it gives over {_MOST_STEPS:,} steps")
    counts = xr.DataArray([0, 0], {"t": ends}).resample(t=step, closed=side, label="left").count()
    starts = counts.t.values
    edges = xr.date_range(starts[0], periods=len(starts) + 1, freq=step, **settings)
    # A step that is named by its last day holds all of that day.
    return np.asarray(edges + datetime.timedelta(1) if side == "right" else edges)


def step_edges(times: xr.Variable, step: Any, side: Side = "left") -> Array:
    """Return the edges of the steps that cover some times. The frequency names their `side`."""
    ends = _ends(shown(times, step).values)
    wrong = f"time_step={step!r} does not suit these times"
    if ends.dtype.kind not in "fium":
        try:
            return _date_edges(ends, step, side)
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f'{wrong} ({error}). Give one such as "6h", "1D" or "MS".') from None
    span = float(np.ptp(numbers(ends)))
    if not isinstance(step, Real) or not span / _MOST_STEPS < float(step) < np.inf:
        raise InputError(
            f"{wrong}. Give a number that cuts their span of {span:g} into at most {_MOST_STEPS:,}."
        )
    first, last = np.floor(numbers(ends) / float(step))
    edges = np.arange(first, last + 2) * float(step)
    return pd.to_timedelta(edges, "D").to_numpy() if ends.dtype.kind == "m" else edges


def time_axis(name: Hashable, values: Array, like: xr.Variable) -> xr.Variable:
    """Return times on a dimension, with the attributes that say what others `like` them mean."""
    kept = {
        key: like.attrs[key] for key in (datetimes.ZONE, "units", "calendar") if key in like.attrs
    }
    axis = xr.Variable([name], values, {"long_name": "time"} | kept)
    if values.dtype.kind in "MO":
        axis.attrs["standard_name"] = "time"
        # CF 1.8 has no 64-bit integers, and a float holds thirds of a day only roughly.
        unit = "seconds" if np.any(8 * datetimes.days(values) % 1 > 0) else "days"
        axis.encoding = {
            "units": f"{unit} since 1970-01-01",
            "dtype": "float64",
            "_FillValue": None,
        }
    return axis


def with_bounds(ds: xr.Dataset, name: Hashable, axis: xr.Variable, ends: Array) -> xr.Dataset:
    """Return a dataset with a `time_axis` as a coordinate, and its `ends` as CF bounds."""
    key = axis.attrs["bounds"] = f"{name}_bounds"
    encoding = {"dtype": "float64", "_FillValue": None} if axis.encoding else {}
    bounds = xr.Variable((*axis.dims, "bounds"), ends, encoding=encoding)
    return ds.assign_coords({name: axis}).assign({key: bounds})


def with_steps(ds: xr.Dataset, name: Hashable, times: xr.Variable, step: Any) -> xr.Dataset:
    """Return a target with a time axis: the middle of each step, with the step as its bounds."""
    edges = step_edges(times, step)
    axis = time_axis(name, edges[:-1] + (edges[1:] - edges[:-1]) / 2, shown(times, step))
    return with_bounds(ds, name, axis, np.column_stack([edges[:-1], edges[1:]]))


def with_stamps(ds: xr.Dataset, name: Hashable, times: xr.Variable, step: Any) -> xr.Dataset:
    """Return a target with the data's own time stamps as an axis.

    Given a `step`, each has the stamp nearest to its middle, or its own start if it holds none.
    """
    dates = shown(times, step)
    stamps = np.sort(pd.unique(dates.values[~pd.isna(dates.values)]))
    if step is not None:
        edges = step_edges(times, step)
        limits = numbers(edges)
        counted = numbers(stamps)
        owner = np.searchsorted(limits, counted, "right") - 1
        off_centre = abs(counted - (limits[owner] + limits[owner + 1]) / 2)
        nearest = pd.Series(off_centre).groupby(owner).idxmin()
        chosen = edges[:-1].astype(np.result_type(edges, stamps))
        chosen[nearest.index] = stamps[nearest]
        stamps = chosen
    return ds.assign_coords({name: time_axis(name, stamps, dates)})
