"""Dates in a target that are no times to predict at: a station's opening, a file's stamp."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.time import datetimes, recognition
from xfrk.errors import warn

# A date is of the data's period within their own span of it, or within so many days.
_LEAST_MARGIN = 366.0


def is_of_period(field: Field, times: xr.Variable) -> bool:
    """Say whether most of some dates lie within the data's period, or near it."""
    frame = field.slice_frame() if field.time_name is None else field.frame
    own = frame.variables.get(field.dated_by)
    fitted = None if own is None else datetimes.dates_of(own)
    dates = datetimes.dates_of(times)
    if fitted is None or dates is None:
        return True
    first, last = np.nanquantile(datetimes.days(fitted.values), [0, 1])
    margin = max(last - first, _LEAST_MARGIN)
    asked = datetimes.days(dates.values)
    is_outside = (asked < first - margin) | (asked > last + margin)
    return bool(2 * is_outside.sum() <= np.isfinite(asked).sum())


def _is_stamp(field: Field, ds: xr.Dataset, name: Hashable) -> bool:
    """Say whether a date is the only one of a file of things that do not change."""
    maps = {key for key, variable in ds.data_vars.items() if variable.size > 2}
    changing = {field.name, *field.habits.changing}
    return ds[name].size == 1 and bool(maps) and not maps & changing


def _other_dates(field: Field, ds: xr.Dataset) -> list[Hashable]:
    others = []
    for name in recognition.dated_variables(ds):
        is_models = name == field.dated_by
        if recognition.is_lifetime(name) and not is_models:
            others.append(name)
        elif is_of_period(field, ds.variables[name]):
            continue
        elif _is_stamp(field, ds, name):
            others.append(name)
            if is_models and field.time_name is not None:
                warn(
                    f"the target's only {name!r}, {ds[name].values.ravel()[0]}, is far from the "
                    "data's, so it is taken for the file's stamp. To predict for that date, give "
                    "the target's variables as covariates."
                )
        elif not (is_models or recognition.is_time(name)):
            others.append(name)
    return others


def without_other_dates(
    field: Field, ds: xr.Dataset
) -> tuple[xr.Dataset, dict[Hashable, xr.Variable]]:
    """Return a target without such dates, and those of them that label its places."""
    if field.dated_by is None:
        return ds, {}
    others = _other_dates(field, ds)
    labels = {name: ds.variables[name] for name in others if name in ds.coords}
    labels = {name: dates for name, dates in labels.items() if dates.size > 1}
    stamped = {dim for name in others if ds[name].size == 1 for dim in ds[name].dims}
    stamped &= set(recognition.time_dims(ds))
    issued = [key for key in ds.variables if recognition.is_issue_time(ds, key)]
    if recognition.valid_time(ds) not in others:
        issued = []
    return ds.drop_vars([*others, *issued]).squeeze(list(stamped), drop=True), labels
