"""Recognising which variables are times, under any usual name, and which are parts of one."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array
from xfrk.errors import InputError, listing

# Tried on the whole name in lower case, with its words joined by "_".
_NAMES = re.compile(
    r"((obs\w*|valid|sampl\w*|meas\w*|acq\w*|scan|record|event|utc|local|x|unix|julian|decimal)_?)?"
    r"(times?|dates?|date_?time|time_?stamp|years?|yr|months?|day|hour|week|season|doy|day_of_year"
    r"|epoch|m?jd|juld|yyyy(mm(dd(hh)?)?)?|year_?month|(mess_)?datum|zeit|jahr|monat|fecha|annee)"
    r"(_?(utc|gmt|local|obs\w*|counter|step|\d))?"
)
_LAYERS = re.compile(r"lev(el)?s?|plev|depth|height|bottom_top|member|realization|ens\w*|number")
# The parts of a date: their names, and their least and greatest values.
_PARTS = {
    "year": ("years?|yr|yyyy|jahr|annee|an[io]+", 1, 9999),
    "month": ("months?|mon?|mm|monat|mois|mes", 1, 12),
    "day": ("days?|dy|dd|tag|jour|dia", 1, 31),
    "day_of_year": ("doy|day_of_year|j(ulian)?_?day|yday|day", 1, 366),
    "hour": ("hours?|hr|hh|stunde|heure|hora", 0, 24),
    "minute": ("minutes?|mn|mi", 0, 59),
    "second": ("seconds?|ss", 0, 60),
}
_TIME_OF_DAY = re.compile(r"(obs_?|local_?|utc_?)?(time|hhmm|uhrzeit|zeit|heure|hora|hour)(_\w+)?")


def _words(name: Hashable) -> str:
    return "_".join(re.findall(r"[a-z\d]+", str(name).lower()))


def is_time(name: Hashable, variable: xr.Variable | None = None) -> bool:
    """Say whether a variable, or a bare dimension, is a time."""
    if _NAMES.fullmatch(_words(name)):
        return True
    if variable is None:
        return False
    is_marked = variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
    return is_marked or datetimes.has_epoch(variable) or datetimes.holds_dates(variable)


def is_date_part(name: Hashable) -> bool:
    """Say whether a name is that of a part of a date, such as a month."""
    return any(re.fullmatch(names, _words(name)) for names, _, _ in _PARTS.values())


def time_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that are times, by their own name or by their index."""
    return [dim for dim in ds.dims if is_time(dim, ds.variables.get(dim))]


def layer_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which slices are other fields: times, heights and members."""
    timed = {v.dims[0] for k, v in ds.variables.items() if v.ndim == 1 and is_time(k, v)}
    named = [dim for dim in ds.dims if _LAYERS.fullmatch(str(dim).lower()) or dim in timed]
    return list(dict.fromkeys([*time_dims(ds), *named]))


def dated_variables(ds: xr.Dataset) -> list[Hashable]:
    """Return the variables that give whole dates in any spelling, but not their bounds."""
    links = ("bounds", "climatology")
    bounds = {word for v in ds.variables.values() for link in links for word in named_in(v, link)}
    return [
        name
        for name, variable in ds.variables.items()
        if name not in bounds
        and is_time(name, variable)
        and datetimes.dates_of(variable[(slice(50),) * variable.ndim]) is not None
    ]


def _date_parts(ds: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, Array]:
    """Return the parts of a date among the variables on some dimensions."""
    parts: dict[str, Array] = {}
    for name, variable in ds.variables.items():
        if variable.dims != dims or variable.dtype.kind not in "fiu" or not is_date_part(name):
            continue
        values = variable.values
        for part, (names, least, greatest) in _PARTS.items():
            fits = not np.any((values < least) | (values > greatest))
            if fits and part not in parts and re.fullmatch(names, _words(name)):
                parts[part] = values
    if "month" in parts:
        parts.pop("day_of_year", None)
    else:
        parts.pop("day", None)
    return parts


def _time_of_day(ds: xr.Dataset, date: Hashable) -> dict[str, Array]:
    """Return the parts of a time of day that stands beside a variable of dates."""
    dims = ds.variables[date].dims
    for name, variable in ds.variables.items():
        if name == date or variable.dims != dims or not _TIME_OF_DAY.fullmatch(_words(name)):
            continue
        values = variable.values
        if values.dtype.kind == "m":
            return {"second": 86400 * datetimes.days(values)}
        if values.dtype.kind in "fiu" and not np.any((values < 0) | (values > 2400)):
            if np.any(values > 24):
                return {"hour": values // 100, "minute": values % 100}
            if not is_date_part(name):
                return {"hour": values}
        if values.dtype.kind in "OUS":
            text = pd.Series(values.ravel()).astype(str).str.lower()
            parts = text.str.extract(r"^(?:b')?(\d\d?):(\d\d)(?::(\d\d\.?\d*))?\s*([ap])?\.?m?")
            if parts[0].notna().mean() > 0.5:
                hour, minute, second = (parts[at].astype(float) for at in range(3))
                hour = hour.mask(parts[3].notna(), hour % 12 + 12 * (parts[3] == "p"))
                seconds = 3600 * hour + 60 * minute + second.fillna(0)
                return {"second": seconds.to_numpy().reshape(values.shape)}
    parts_of_date = _date_parts(ds, dims)
    if "hour" not in parts_of_date:
        return {}
    return {key: parts_of_date[key] for key in ("hour", "minute", "second") if key in parts_of_date}


def joined_dates(ds: xr.Dataset) -> xr.Variable | None:
    """Return the dates that a dataset splits over several variables, if it does."""
    dated = [name for name in dated_variables(ds) if ds.variables[name].ndim]
    for name in dated:
        parts = _time_of_day(ds, name)
        dates = datetimes.dates_of(ds.variables[name]) if parts else None
        if (
            dates is not None
            and dates.dtype.kind == "M"
            and not np.any(datetimes.days(dates.data) % 1 > 0)
        ):
            return dates.copy(data=datetimes.from_parts(parts, dates.values))
    taken = {ds.variables[name].dims for name in dated}
    for dims in dict.fromkeys(v.dims for k, v in ds.variables.items() if is_date_part(k)):
        parts = _date_parts(ds, dims) if dims and dims not in taken else {}
        if "year" in parts and ("month" in parts or "day_of_year" in parts):
            return xr.Variable(dims, datetimes.from_parts(parts))
    return None


def with_joined_dates(ds: xr.Dataset) -> tuple[xr.Dataset, Hashable | None]:
    """Return a dataset with `joined_dates` as a coordinate, and that coordinate's name."""
    dates = joined_dates(ds)
    if dates is None:
        return ds, None
    name = "date_time" if "time" in ds.variables else "time"
    return ds.assign_coords({name: dates}), name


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
    candidates = [name for name in names if is_time(name, ds.variables.get(name))]
    dated = dated_variables(ds)

    def doubts(name: Hashable) -> tuple[bool, ...]:
        return (
            not set(ds[name].dims) <= set(extra),
            name not in dated,
            name not in ds.variables,
            name not in ds.dims,
            name != "time",
        )

    best = [name for name in candidates if doubts(name) == min(map(doubts, candidates))]
    if len(best) != 1:
        cause = (
            f"{listing(best)} all look like times" if best else "the data have no times that vary"
        )
        raise InputError(
            f"time=True, but {cause}. Name one of {listing(best or names)}, as in time=NAME."
        )
    return best[0]


def target_time(ds: xr.Dataset, name: Hashable) -> Hashable | None:
    """Return the name of a target's times: the model's, or else the one variable of dates."""
    if name in ds.variables:
        return name
    dated = dated_variables(ds)
    if len(dated) > 1:  # A forecast also says when it was made.
        marked = [key for key in dated if ds[key].attrs.get("standard_name") == "time"]
        dated = marked or [key for key in dated if key == "valid_time"] or dated
    if len(dated) > 1:
        raise InputError(f"the target has the times {listing(dated)}. Rename one to {name!r}.")
    return dated[0] if dated else None
