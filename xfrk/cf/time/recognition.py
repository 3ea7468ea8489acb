"""Recognising which variables are times, under any usual name, and which are parts of one."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.missing import UNREAD
from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes
from xfrk.cf.units import rescaling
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
# Words that mark a date in the life of a station or a file, and not that of a value.
_LIFETIME = re.compile(
    r"(^|_)(start\w*|begin\w*|end|end_?date|open\w*|clos\w*|install\w*|establish\w*|found\w*"
    r"|(de)?commission\w*|since|until|first|last|from|to|updated?|modified|created|download\w*"
    r"|m(in|ax)_?date|von|bis|debut|fin)(_|$)"
)
_VALID_TIME = "valid_time"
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


def is_lifetime(name: Hashable) -> bool:
    """Say whether a name is that of a date such as a station's opening."""
    return bool(_LIFETIME.search(_words(name)))


def _marked(ds: xr.Dataset, standard_name: str) -> list[Hashable]:
    return [k for k, v in ds.variables.items() if v.attrs.get("standard_name") == standard_name]


def valid_time(ds: xr.Dataset) -> Hashable | None:
    """Return the name of the times that a forecast is for, if the dataset has them."""
    named = [name for name in ds.variables if _words(name) == _VALID_TIME]
    marked = _marked(ds, "time") if _marked(ds, "forecast_reference_time") else []
    return next(iter(named or marked), None)


def is_issue_time(ds: xr.Dataset, name: Hashable) -> bool:
    """Say whether a variable is when a forecast was made, beside the time that it is for."""
    valid = valid_time(ds)
    if valid is None or valid == name or name not in ds.variables:
        return False
    is_beside = set(ds.variables[name].dims) <= set(ds.variables[valid].dims)
    return is_beside and datetimes.holds_dates(ds.variables[name])


def with_valid_time(ds: xr.Dataset) -> xr.Dataset:
    """Return a forecast with its valid times, if it has only their start and their lead."""
    starts = _marked(ds, "forecast_reference_time")
    leads = _marked(ds, "forecast_period")
    if len(starts) != 1 or len(leads) != 1 or valid_time(ds) is not None:
        return ds
    start = datetimes.dates_of(ds.variables[starts[0]])
    lead = ds.variables[leads[0]].to_base_variable()
    if lead.dtype.kind in "fiu" and (to_seconds := rescaling(lead.attrs.get("units"), "s")):
        lead = lead.copy(data=np.round(1e3 * to_seconds(lead.values)).astype("m8[ms]"))
    if start is None or start.dtype.kind != "M" or lead.dtype.kind != "m":
        return ds
    valid = start + lead
    attrs = start.attrs | {"standard_name": "time"}
    return ds.assign_coords({_VALID_TIME: (valid.dims, valid.values, attrs)})


def time_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that are times, by their own name or by their index."""
    return [dim for dim in ds.dims if is_time(dim, ds.variables.get(dim))]


def layer_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which slices are other fields: times, heights and members."""
    timed = {v.dims[0] for k, v in ds.variables.items() if v.ndim == 1 and is_time(k, v)}
    named = [dim for dim in ds.dims if _LAYERS.fullmatch(str(dim).lower()) or dim in timed]
    return list(dict.fromkeys([*time_dims(ds), *named]))


def dated_variables(ds: xr.Dataset) -> list[Hashable]:
    """Return the variables that give whole dates in any spelling.

    Their bounds are not among them, and nor is when a forecast was made.
    """
    links = ("bounds", "climatology")
    bounds = {word for v in ds.variables.values() for link in links for word in named_in(v, link)}
    return [
        name
        for name, variable in ds.variables.items()
        if name not in bounds
        and is_time(name, variable)
        and datetimes.dates_of(variable[(slice(50),) * variable.ndim]) is not None
        and not (is_issue_time(ds, name) and ds[valid_time(ds)].ndim < 2)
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
            return xr.Variable(dates.dims, datetimes.from_parts(parts, dates.values), dates.attrs)
    taken = {ds.variables[name].dims for name in dated}
    for dims in dict.fromkeys(v.dims for k, v in ds.variables.items() if is_date_part(k)):
        parts = _date_parts(ds, dims) if dims and dims not in taken else {}
        if "year" in parts and ("month" in parts or "day_of_year" in parts):
            step = 1.0 if {"day", "day_of_year"} & set(parts) else 30.0
            encoding = {} if "hour" in parts else {datetimes.STEP: step}
            return xr.Variable(dims, datetimes.from_parts(parts), encoding=encoding)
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
            is_lifetime(name),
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


def time_among(ds: xr.Dataset, name: Hashable, keeps_issue_time: bool = False) -> Hashable | None:
    """Return the name of a dataset's times: a model's `name`, or else the one variable of dates.

    A forecast's time is its valid time, unless the model itself `keeps_issue_time`.
    """
    if name in ds.variables and (keeps_issue_time or not is_issue_time(ds, name)):
        return name
    dated = dated_variables(ds)
    for is_likely in (
        lambda key: key == valid_time(ds),
        lambda key: ds[key].attrs.get("standard_name") == "time",
        lambda key: not is_lifetime(key),
    ):
        dated = list(filter(is_likely, dated)) or dated
    if len(dated) > 1:
        raise InputError(f"{listing(dated)} all look like its times. Rename one to {name!r}.")
    return dated[0] if dated else None


def beside(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return the other variables that lie on the dimensions of one, or on some of them."""
    dims = set(ds.variables[name].dims)
    apart = [key for key, v in ds.variables.items() if key == name or not set(v.dims) <= dims]
    return ds.drop_vars(apart)


def times_of(
    ds: xr.Dataset, name: Hashable, usual: Hashable = "time", joins_parts: bool = True
) -> tuple[xr.Dataset, Hashable | None]:
    """Return a dataset with a variable's times as a coordinate, and that coordinate's name.

    This is how a source, a covariate and a model's new data find theirs. `usual` is the name that
    the model knows.
    """
    others = beside(ds, name)
    if joins_parts:
        others, joined = with_joined_dates(others)
        if joined is not None:
            return ds.assign_coords({joined: others.variables[joined]}), joined
    time = time_among(others, usual)
    return (ds, None) if time is None else (ds.set_coords([time]), time)


def with_single_time(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return a table whose rows all have one date with that date as a coordinate."""
    others, joined = with_joined_dates(beside(ds, name))
    dated = [joined] if joined else dated_variables(others)
    dated = [key for key in dated if not is_lifetime(key) and UNREAD not in others[key].attrs]
    if len(dated) != 1 or single_time(others.variables[dated[0]]) is None:
        return ds
    return ds.assign_coords({dated[0]: others.variables[dated[0]]})


def single_time(times: xr.Variable) -> xr.Variable | None:
    """Return the one date that all of some rows have; None if they have several, or none."""
    if not times.ndim or times.chunks is not None:
        return None
    rows = times.values.ravel()
    distinct = pd.unique(rows[~pd.isna(rows)])
    if len(distinct) != 1:
        return None
    if (date := datetimes.dates_of(xr.Variable("row", distinct, times.attrs))) is None:
        return None
    step = {key: value for key, value in times.encoding.items() if key == datetimes.STEP}
    attrs = date.attrs | {"standard_name": "time"}
    return xr.Variable("row", date.values, attrs, step | {"dtype": "float64"})[0]
