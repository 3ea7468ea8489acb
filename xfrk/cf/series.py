"""The times of a series: finding them in data and targets, and cutting a period into steps."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf import times
from xfrk.core.arrays import Array, Floats
from xfrk.errors import InputError, listing

_STEPS = {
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
_MOST_STEPS, _MOST_BY_DEFAULT = 100_000, 100


def find_time(
    ds: xr.Dataset, wanted: Any, dims: Sequence[Hashable], extra: Sequence[Hashable]
) -> Hashable:
    """Return the name of the variable, or the bare dimension, that the option `time` means."""
    names = [k for k, v in ds.variables.items() if v.size > 1 and set(v.dims) <= set(dims)]
    names += [dim for dim in dims if dim not in ds.variables and ds.sizes[dim] > 1]
    if wanted is not True:
        if wanted not in names:
            raise InputError(
                f"time names {wanted!r}, but what varies with the data is: {listing(names)}."
            )
        return wanted
    found = [name for name in names if times.is_time(name, ds.variables.get(name))]

    def doubts(name: Hashable) -> tuple[bool, ...]:
        is_date = name in ds.variables and times.holds_dates(ds.variables[name])
        return (
            not set(ds[name].dims) <= set(extra),
            not is_date,
            name not in ds.variables,
            name not in ds.dims,
            name != "time",
        )

    best = [name for name in found if doubts(name) == min(map(doubts, found))]
    if len(best) != 1:
        cause = (
            f"{listing(best)} all look like times" if best else "the data have no times that vary"
        )
        raise InputError(
            f"time=True, but {cause}. Name one of {listing(best or names)}, as in time=NAME."
        )
    return best[0]


def _dates(values: Array) -> Array | None:
    return None if values.dtype.kind == "m" else times.as_dates(values)


def as_numbers(values: Array, name: Hashable) -> Floats:
    """Return dates and durations as days, and numbers as they are."""
    if (dates := _dates(values)) is not None or values.dtype.kind == "m":
        return times.days(values if dates is None else dates)
    if values.dtype.kind not in "fiu":
        raise InputError(
            f"{name!r} holds neither dates nor numbers. Convert it, as with pd.to_datetime."
        )
    return values.astype(float)


def check_axis(values: Array, name: Hashable) -> None:
    """Refuse slices whose times are missing or repeated."""
    found = as_numbers(values, name)
    if np.isnan(found).any():
        raise InputError(
            f"{np.isnan(found).sum():,} of the times in {name!r} are missing. Drop those slices."
        )
    if (again := pd.Index(found).duplicated()).any():
        raise InputError(
            f"{name!r} repeats {again.sum():,} times, such as {values[again][0]}. Drop the repeats "
            f"with ds.drop_duplicates({name!r}), or average them."
        )


def in_models_terms(mine: Array, theirs: Array, name: Hashable) -> Floats:
    """Return a target's times in the model's own numbers. Dates count as written."""
    a, b = _dates(mine), _dates(theirs)
    if (a is None) != (b is None):
        kinds = ("numbers", "dates") if a is None else ("dates", "numbers")
        raise InputError(
            f"the model's {name!r} holds {kinds[0]}, and the target's {kinds[1]}. Convert it."
        )
    if a is None or b is None or times.calendar_of(a) == times.calendar_of(b):
        return as_numbers(theirs, name)
    try:
        written = [
            xr.date_range(text, periods=1, calendar=times.calendar_of(a))[0]
            for text in times.spelt(b).flat
        ]
    except ValueError as error:
        raise InputError(f"a time of the target is not in the model's calendar: {error}.") from None
    return times.days(np.array(written).reshape(theirs.shape))


def _ends(values: Array) -> Array:
    dates = _dates(values)
    flat, found = (values if dates is None else dates).ravel(), as_numbers(values, "time").ravel()
    return flat[[np.nanargmin(found), np.nanargmax(found)]]


def default_step(values: Array, scale: float) -> str | float:
    """Return a round step under half a time scale, unless that would give very many maps."""
    span = float(np.ptp(as_numbers(_ends(values), "time")))
    wanted = max(min(scale / 2, span / 2), 2 * span / _MOST_BY_DEFAULT)
    if _dates(values) is None:
        return float(f"{wanted or 1:.1g}")
    return max(_STEPS, key=lambda step: (_STEPS[step] <= wanted) * _STEPS[step])


def step_edges(values: Array, step: Any) -> Array:
    """Return the edges of the steps that cover some times."""
    ends, wrong = _ends(values), f"time_step={step!r} does not suit these times"
    span = float(np.ptp(as_numbers(ends, "time")))
    if ends.dtype.kind in "fium":
        if not isinstance(step, numbers.Real) or not span / _MOST_STEPS < float(step) < np.inf:
            raise InputError(
                f"{wrong}. Give a number that cuts their span of {span:g} into at most "
                f"{_MOST_STEPS:,}."
            )
        first, last = np.floor(as_numbers(ends, "time") / float(step))
        edges = np.arange(first, last + 2) * float(step)
        return pd.to_timedelta(edges, "D").to_numpy() if ends.dtype.kind == "m" else edges
    try:
        calendar: dict[str, Any] = {
            "calendar": times.calendar_of(ends),
            "use_cftime": ends.dtype == object,
        }
        two = xr.date_range(ends[0], periods=2, freq=step, **calendar)
        if span > _MOST_STEPS * np.ptp(times.days(np.asarray(two))) or two[1] <= two[0]:
            raise ValueError(f"it gives over {_MOST_STEPS:,} steps")
        starts = (
            xr.DataArray([0, 0], {"t": ends})
            .resample(t=step, closed="left", label="left")
            .count()
            .t.values
        )
        return np.asarray(xr.date_range(starts[0], periods=len(starts) + 1, freq=step, **calendar))
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f'{wrong} ({error}). Give one such as "6h", "1D" or "MS".') from None


def with_steps(ds: xr.Dataset, name: Hashable, values: Array, step: Any) -> xr.Dataset:
    """Return a target with a time axis: the middle of each step, with the step as its bounds."""
    edges = step_edges(values, step)
    bounds = f"{name}_bounds"
    axis = xr.Variable(
        [name], edges[:-1] + (edges[1:] - edges[:-1]) / 2, {"long_name": "time", "bounds": bounds}
    )
    if edges.dtype.kind in "MO":
        axis.attrs["standard_name"], axis.encoding["units"] = "time", "days since 1970-01-01"
    ds = ds.assign_coords({name: axis})
    return ds.assign({bounds: ((name, "bounds"), np.column_stack([edges[:-1], edges[1:]]))})


def target_time(ds: xr.Dataset, name: Hashable) -> Hashable | None:
    """Return the name of a target's times: the model's, or else the one variable of dates."""
    if name in ds.variables:
        return name
    bounds = {v.attrs.get("bounds") for v in ds.variables.values()}
    found = [
        k
        for k, v in ds.variables.items()
        if k not in bounds and times.is_time(k, v) and times.holds_dates(v)
    ]
    if len(found) > 1:
        raise InputError(f"the target has the times {listing(found)}. Rename one to {name!r}.")
    return found[0] if found else None
