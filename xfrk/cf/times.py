"""Recognising times under any usual name, type or spelling, and turning them into numbers."""

import datetime
import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.core.arrays import Array, Floats

# Tried on the whole name in lower case, with its words joined by "_".
_NAMES = re.compile(
    r"((obs\w*|valid|sampl\w*|meas\w*|acq\w*|scan|record|event|utc|local|x|unix|julian|decimal)_?)?"
    r"(times?|dates?|date_?time|time_?stamp|years?|yr|months?|day|hour|week|season|doy|day_of_year"
    r"|epoch|m?jd|juld|yyyy(mm(dd(hh)?)?)?|year_?month|(mess_)?datum|zeit|jahr|monat|fecha|annee)"
    r"(_?(utc|gmt|local|obs\w*|counter|step|\d))?"
)
_LAYERS = re.compile(r"lev(el)?s?|plev|depth|height|bottom_top|member|realization|ens\w*|number")
_DAY = np.timedelta64(1, "D")


def _first(values: Array) -> Any:
    return next((item for item in values.flat if not pd.isna(item)), None)


def holds_dates(variable: xr.Variable) -> bool:
    """Say whether a variable's type is that of dates, in any calendar."""
    if variable.dtype.kind != "O" or not variable.size:
        return variable.dtype.kind == "M"
    first = _first(np.asarray(variable[(slice(50),) * variable.ndim].values))
    return isinstance(first, datetime.date) or hasattr(first, "calendar")


def is_time(name: Hashable, variable: xr.Variable | None = None) -> bool:
    """Say whether a variable, or a bare dimension, is a time."""
    words = "_".join(re.findall(r"[a-z\d]+", str(name).lower()))
    if _NAMES.fullmatch(words) or variable is None:
        return bool(_NAMES.fullmatch(words))
    attrs = variable.attrs
    marked = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
    return marked or " since " in str(attrs.get("units")) or holds_dates(variable)


def time_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions that are times, by their own name or by their index."""
    return [dim for dim in ds.dims if is_time(dim, ds.variables.get(dim))]


def layer_dims(ds: xr.Dataset) -> list[Hashable]:
    """Return the dimensions along which slices are other fields: times, heights and members."""
    timed = {v.dims[0] for k, v in ds.variables.items() if v.ndim == 1 and is_time(k, v)}
    named = [dim for dim in ds.dims if _LAYERS.fullmatch(str(dim).lower()) or dim in timed]
    return list(dict.fromkeys([*time_dims(ds), *named]))


def as_dates(values: Array) -> Array | None:
    """Return dates from dates, from text or from eight digits; None if these are none of those."""
    first = _first(values)
    if values.dtype.kind == "M" or hasattr(first, "calendar"):
        return values
    where, distinct = pd.factorize(values.ravel())
    if values.dtype.kind in "fiu":
        if not np.all((distinct > 1e7) & (distinct < 3e7) & (distinct % 1 == 0)):
            return None
        distinct = distinct.astype(int)
    elif not isinstance(first, str | bytes | datetime.date):
        return None
    text = pd.Series(
        [
            item.decode(errors="replace") if isinstance(item, bytes) else str(item)
            for item in distinct
        ]
    )
    if not text[text != ""].str.contains(r"\d{4}").all():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(
            as_shown(text.str.replace("_", " ")), format="mixed", errors="coerce", utc=True
        )
    if (dates.isna() & (text != "")).any():
        return None
    known = np.append(dates.dt.tz_localize(None).to_numpy("M8[us]"), np.datetime64("NaT"))
    return known[where].reshape(values.shape)


def as_shown(text: pd.Series) -> pd.Series:
    """Return dates as text without their offset from UTC, so that they read as the file shows."""
    return text.str.replace(r"(?<=:\d\d)(\.\d+)?\s*(UTC|GMT)?[-+]\d\d(:?\d\d)?$", r"\1", regex=True)


def calendar_of(values: Array) -> str:
    """Return the calendar of dates. Those that agree since 1582 are all "standard"."""
    name = getattr(_first(values), "calendar", "standard") if values.dtype == object else "standard"
    return "standard" if "gregorian" in name else name


def days(values: Array) -> Floats:
    """Return dates as days since 1970 in their own calendar, and durations as days."""
    if values.dtype.kind in "Mm":
        return (values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values) / _DAY
    first = _first(values)
    if not hasattr(first, "calendar"):
        plain = pd.Series(values.ravel())
        plain = pd.to_datetime(plain, utc=True).dt.tz_localize(None)
        return days(plain.to_numpy().reshape(values.shape))
    epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    flat = [np.nan if pd.isna(t) else (t - epoch).total_seconds() / 86400 for t in values.flat]
    return np.reshape(flat, values.shape)


def spelt(values: Array) -> Array:
    """Return dates of any calendar as ISO text, to the second."""
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "s")
    flat = ["NaT" if pd.isna(t) else t.isoformat()[:19] for t in values.flat]
    return np.reshape(flat, values.shape)
