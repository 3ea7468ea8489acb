"""The one place where times of any type or spelling become dates.

Dates are datetime64 of any resolution, or cftime objects. They stay as their clock shows them,
since xarray cannot write a date that has a zone, and the attribute `ZONE` names that zone. Where
that would be ambiguous, as in the hour that summer time repeats, they are in UTC.
"""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xfrk.core.arrays import Array, Floats
from xfrk.errors import InputError

ZONE = "xfrk_time_zone"
STEP = "xfrk_step"
"""In the encoding of a single time: the days between the times that it was taken from."""
UTC = "UTC"
_PROLEPTIC = "proleptic_gregorian"
_DAY = np.timedelta64(1, "D")
_OFFSET = r"(?<=\d)(?:\s*(?:Z|UTC|GMT)|\s*(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)$"
_DAY_MONTH = r"^(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})\b"
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Digits that spell a year outside these are more likely a count, such as of seconds.
_PACKED_YEARS = (1700, 2199)


def _first(values: Array) -> Any:
    return next((item for item in values.flat if not pd.isna(item)), None)


def holds_dates(variable: xr.Variable) -> bool:
    """Say whether a variable's type is that of dates, in any calendar."""
    if variable.dtype.kind != "O" or not variable.size:
        return variable.dtype.kind == "M"
    first = _first(np.asarray(variable[(slice(50),) * variable.ndim].values))
    return isinstance(first, datetime.date | cftime.datetime)


def has_epoch(variable: xr.Variable) -> bool:
    """Say whether a variable holds numbers that count from a date."""
    return variable.dtype.kind in "fiu" and " since " in str(variable.attrs.get("units"))


def calendar_of(dates: Array) -> str:
    """Return the calendar of dates."""
    return getattr(_first(dates), "calendar", _PROLEPTIC) if dates.dtype == object else _PROLEPTIC


def is_gregorian(calendar: str) -> bool:
    """Say whether a calendar is today's, whatever it does before 1582."""
    return calendar in ("standard", "gregorian", _PROLEPTIC)


def days(values: Array) -> Floats:
    """Return dates as days since 1970 in their own calendar, and durations as days."""
    if values.dtype.kind == "m":
        return values / _DAY
    if not values.size:
        return np.empty(values.shape)
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / _DAY
    if not isinstance(_first(values), cftime.datetime):
        instants = pd.to_datetime(pd.Series(values.ravel()), utc=True).dt.tz_localize(None)
        return days(instants.to_numpy().reshape(values.shape))
    start = {"month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}
    epoch = _first(values).replace(year=1970, **start)
    seconds = [np.nan if pd.isna(date) else (date - epoch).total_seconds() for date in values.flat]
    return np.reshape(seconds, values.shape) / 86400


def spelt(dates: Array) -> Array:
    """Return dates of any calendar as ISO text, to the second."""
    if dates.dtype.kind == "M":
        return np.datetime_as_string(dates, "s")
    text = ["NaT" if pd.isna(date) else date.isoformat()[:19] for date in dates.flat]
    return np.reshape(text, dates.shape)


def in_calendar(dates: Array, calendar: str) -> Array:
    """Return the dates that are written the same in a calendar; None for those that it lacks."""

    def rewritten(date: Any) -> cftime.datetime | None:
        time_of_day = date.hour, date.minute, date.second, date.microsecond
        try:
            return cftime.datetime(date.year, date.month, date.day, *time_of_day, calendar=calendar)
        except ValueError:
            return None

    where, distinct = pd.factorize(dates.ravel())
    return np.array([*map(rewritten, pd.Index(distinct)), None])[where].reshape(dates.shape)


def without_zone(zoned: pd.Series) -> tuple[Array, str]:
    """Return times that have a zone as its clock shows them, and that zone; or else in UTC."""
    shown = zoned.dt.tz_localize(None)
    zone = str(zoned.dt.tz)
    try:
        is_clear = (shown.dt.tz_localize(zone, ambiguous="NaT") == zoned).sum() == zoned.count()
    except (KeyError, ValueError, TypeError):  # The zone has no name by which to find it again.
        is_clear = False
    if is_clear:
        return shown.to_numpy(), zone
    return zoned.dt.tz_convert(None).to_numpy(), UTC


def moved_to_zone(dates: Array, source: str, target: str) -> Array:
    """Return dates that one zone's clock shows as another's does."""
    try:
        zoned = pd.DatetimeIndex(dates.ravel()).tz_localize(
            source, ambiguous=np.ones(dates.size, bool), nonexistent="shift_forward"
        )
        return zoned.tz_convert(target).tz_localize(None).to_numpy().reshape(dates.shape)
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"times cannot be taken from the zone {source!r} to {target!r}. Correct the attribute "
            f"{ZONE}, or delete it."
        ) from None


def in_utc(dates: xr.Variable) -> xr.Variable:
    """Return dates in UTC. Those without a zone are taken to be so already."""
    values = moved_to_zone(dates.values, dates.attrs.get(ZONE, UTC), UTC)
    return xr.Variable(dates.dims, values, dates.attrs | {ZONE: UTC})


def _day_and_month(text: pd.Series) -> pd.DataFrame:
    """Return the first number, the mark and the second number of dates that end in their year."""
    parts = text.dropna().drop_duplicates().str.extract(_DAY_MONTH).dropna()
    return parts.set_axis(["first", "mark", "second"], axis=1).astype({"first": int, "second": int})


def _shows_day_first(parts: pd.DataFrame) -> bool:
    return len(parts) > 0 and bool(parts["first"].max() > 12 or (parts["mark"] == ".").all())


def swappable(text: pd.Series) -> str | None:
    """Return a date whose day and month could be swapped, unless some other shows their order."""
    parts = _day_and_month(text)
    is_unlike = parts["first"] != parts["second"]
    if _shows_day_first(parts) or not is_unlike.any() or parts["second"].max() > 12:
        return None
    return str(text[is_unlike.idxmax()])


def parse_text(text: pd.Series, day_first: bool | None = None) -> xr.Variable | None:
    """Return text as dates, with NaT for what is missing; None if any of it is no date.

    Without `day_first` the month comes first, unless the dates show otherwise.
    One offset from UTC becomes the zone. Times with several offsets are put in UTC.
    """
    where, distinct = pd.factorize(text.where(text != ""))
    words = pd.Series(distinct, dtype=object)
    parts = _day_and_month(words)
    day_first = _shows_day_first(parts) if day_first is None else day_first and len(parts) > 0
    with warnings.catch_warnings(action="ignore"):  # pandas warns of the order that it was given.
        settings: dict[str, Any] = {"format": "mixed", "dayfirst": day_first, "errors": "coerce"}
        has_offset = words.str.contains(rf"(?:T|\d:)\d[\d:.]*{_OFFSET}").astype(bool)
        bare = words.mask(has_offset, words.str.replace(_OFFSET, "", regex=True))
        dates = pd.to_datetime(bare, utc=True, **settings).dt.tz_localize(None)
        attrs = {}
        if has_offset.any():
            # pandas reads "UTC+2" as POSIX does, with the sign turned.
            iso = words.str.replace(r"(UTC|GMT)(?=[-+])", "", regex=True)
            instants = pd.to_datetime(iso, utc=True, **settings).dt.tz_localize(None)
            offsets = (dates - instants).dropna().unique()
            if len(offsets) == 1:
                attrs[ZONE] = str(datetime.timezone(offsets[0]))
            else:
                dates = instants
                attrs[ZONE] = UTC
    if dates.isna().any() or dates.empty:
        return None
    known = np.append(dates.to_numpy("M8[us]"), np.datetime64("NaT"))
    are_plain_dates = not words.str.contains(r":|\dT\d").any()
    return xr.Variable("row", known[where], attrs, {STEP: 1.0} if are_plain_dates else {})


def has_several_offsets(text: pd.Series, dates: xr.Variable) -> bool:
    """Say whether `parse_text` has put times in UTC that the text shows otherwise."""
    return dates.attrs.get(ZONE) == UTC and bool(
        text.dropna().str.contains(r"[-+](?!00:?00$)\d\d:?\d\d$").any()
    )


def _unpacked(numbers: Array, units: Any) -> Array | None:
    """Return dates from digits such as 20200131 or 2020013123, or None if these are not such."""
    where, distinct = pd.factorize(numbers.ravel())
    is_described = bool(re.search("%Y|yyyy", str(units), re.IGNORECASE))
    whole = np.floor(distinct)
    if not len(distinct) or not 1e5 < distinct.min() <= distinct.max() < 1e14:
        return None
    text = pd.Series(whole.astype(np.int64).astype(str))
    length = len(text[0])
    years = text.str[:4].astype(int)
    if length not in _PACKED or (text.str.len() != length).any():
        return None
    is_likely = years.between(*((1000, 2999) if length == 8 else _PACKED_YEARS)).all()
    if not is_described and not (is_likely and (whole == distinct).all()):
        return None
    if units and not is_described and length != 8:
        return None
    is_midnight = text.str[8:10] == "24"  # The end of the day, which some services write so.
    text = text.mask(is_midnight, text.str[:8] + "00" + text.str[10:])
    dates = pd.to_datetime(text, format=_PACKED[length], errors="coerce")
    if dates.isna().any():
        return None
    seconds = np.round(86400 * (distinct - whole + is_midnight.to_numpy())).astype("m8[s]")
    known = np.append(dates.to_numpy("M8[us]") + seconds, np.datetime64("NaT"))
    return known[where].reshape(numbers.shape)


def decoded(numbers: Array, attrs: Mapping[Any, Any]) -> Array | None:
    """Return dates from numbers with an epoch; None if their unit has no fixed length."""
    kept = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    try:
        with warnings.catch_warnings(action="ignore"):
            coder = xr.coders.CFDatetimeCoder(time_unit="us")
            dates = coder.decode(xr.Variable("row", numbers.ravel(), kept)).values
    except (ValueError, OverflowError, TypeError):
        return None
    dates[pd.isna(numbers.ravel())] = None
    return dates


def dates_of(variable: xr.Variable) -> xr.Variable | None:
    """Return a variable as dates, with their `ZONE` if they have one; None if it holds none."""
    values = np.asarray(variable.values)
    attrs = {key: value for key, value in variable.attrs.items() if key == ZONE}
    first = _first(values)
    dates = None
    if values.dtype.kind == "M" or isinstance(first, cftime.datetime):
        dates = values
    elif has_epoch(variable):
        dates = decoded(values, variable.attrs)
    elif values.dtype.kind in "fiu":
        dates = _unpacked(values, variable.attrs.get("units"))
    elif isinstance(first, str | bytes | datetime.date):
        where, distinct = pd.factorize(values.ravel())
        words = [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in distinct]
        text = pd.Series([*words, ""], dtype=object).str.strip().str.replace("_", " ")
        if text[text != ""].str.fullmatch(r"\d{6,14}").all():
            dates = _unpacked(pd.to_numeric(text).to_numpy()[where], None)
        elif text[text != ""].str.contains(r"\d{4}").all():
            parsed = parse_text(text)
            if parsed is not None:
                dates = parsed.values[where]
                attrs = attrs | parsed.attrs
    return None if dates is None else xr.Variable(variable.dims, dates.reshape(values.shape), attrs)


def from_parts(parts: Mapping[str, Array], start: Array | None = None) -> Array:
    """Return dates from a year and a month or day_of_year, or a `start`, and any finer parts."""
    is_possible: Any = True
    if start is None:
        months = 12 * (parts["year"] - 1970.0) + parts.get("month", 1) - 1
        first = pd.to_timedelta(np.ravel(months), "s").to_numpy("m8[s]").astype(np.int64)
        start = (np.datetime64("1970-01") + first.astype("m8[M]")).astype("M8[us]")
        start = start.reshape(months.shape)
        month_lengths = (start.astype("M8[M]") + 1 - start) / _DAY
        is_possible = parts.get("day", 1) <= month_lengths  # Tables pad each month to 31 days.
    seconds = sum(
        (np.asarray(parts[name], float) - first_value) * length
        for name, first_value, length in (
            ("day", 1, 86400),
            ("day_of_year", 1, 86400),
            ("hour", 0, 3600),
            ("minute", 0, 60),
            ("second", 0, 1),
        )
        if name in parts
    )
    later = pd.to_timedelta(np.broadcast_to(seconds, start.shape).ravel(), "s").to_numpy("m8[us]")
    return np.where(is_possible, start + later.reshape(start.shape), np.datetime64("NaT"))
