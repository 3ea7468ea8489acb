"""The keyword `sel` of the reader: labels, periods and ranges, along dimensions or among points."""

import datetime
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.missing import numeric, refuse_unread
from xfrk.cf.roles import named_in, role_of
from xfrk.cf.time import datetimes
from xfrk.cf.time.recognition import is_time
from xfrk.cf.units import degrees_in
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.errors import InputError, listing

_TIME = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"


def _in_period(values: Array, text: str) -> Bools:
    """Compare ISO spellings, cut to the length that was asked for, so that any calendar works."""
    found = re.fullmatch(rf"({_TIME})|({_TIME})?:({_TIME})?", text)
    if not found:
        raise ValueError
    where, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    spelt = datetimes.spelt(np.asarray(distinct))
    keep = spelt != "NaT"
    for end, compare in (
        (found[1] or found[2], np.greater_equal),
        (found[1] or found[3], np.less_equal),
    ):
        if end:
            year, *rest = re.split(r"\D", end)
            end = year.zfill(4) + "".join(
                mark + part.zfill(2) for mark, part in zip("--T::", rest, strict=False)
            )
            keep &= compare(spelt.astype(f"U{len(end)}"), end)
    return keep[where].reshape(values.shape)


def _in_durations(values: Array, text: str) -> Bools:
    """Compare with durations such as 12h or 90min. A bare number is of hours, as leads are."""

    def duration(word: str) -> np.timedelta64:
        return pd.Timedelta(f"{word}h" if re.fullmatch(r"[\d.]+", word) else word).to_timedelta64()

    if text.count(":") != 1:
        return values == duration(text)
    first, last = text.split(":")
    keep = values >= duration(first) if first else ~np.isnat(values)
    return keep & (values <= duration(last)) if last else keep


def _is_longitude(name: str, variable: xr.Variable) -> bool:
    role = role_of(name, variable)
    in_degrees = degrees_in(variable.attrs.get("units")) in (None, 1, -1)
    return role is not None and role.axis == 0 and role.kind != "plane" and in_degrees


def _ends(text: str, is_longitude: bool) -> tuple[float, float]:
    """Return a range's ends. Longitudes in falling order take the shorter way round."""
    first, last = text.split(":")
    low = float(first or "-inf")
    high = float(last or "inf")
    if is_longitude and low - high > 180:
        return low, high + 360
    return min(low, high), max(low, high)


def _turned(longitudes: Floats, text: str) -> Floats:
    """Return longitudes in the convention of a range."""
    low, high = _ends(text, True) if ":" in text else (float(text) - 180, float(text) + 180)
    if not np.isfinite(high - low):
        return longitudes
    is_inside = (longitudes >= low) & (longitudes <= high)
    return np.where(is_inside, longitudes, longitudes - 360 * np.floor((longitudes - low) / 360))


def _matches(name: str, variable: xr.Variable, text: str) -> Bools:
    values = np.asarray(variable.values)
    if values.dtype.kind == "m":
        return _in_durations(values, text)
    is_dated = datetimes.holds_dates(variable)
    may_be_dates = not datetimes.has_epoch(variable) and re.match(r":?\d{4}(-\d|$|:)", text)
    if (is_dated or may_be_dates) and (dates := datetimes.dates_of(variable)) is not None:
        with suppress(ValueError):  # Text in another spelling may still match as it is.
            return _in_period(dates.values, re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text))
        if is_dated:
            raise ValueError
    if values.dtype.kind not in "fiu":
        return np.char.strip(values.astype(str)) == text
    if values.dtype.kind in "iu" and re.fullmatch(r"-?\d+", text):  # Exact, however long.
        return values == int(text)
    is_longitude = _is_longitude(name, variable)
    rounding = 1e-13
    if values.dtype == np.float32:
        rounding = 2e-7
    slack = 360 * rounding if is_longitude else 0.0
    values = _turned(values, text) if is_longitude else values
    if ":" not in text:
        return np.isclose(values, float(text), rtol=rounding, atol=slack)
    low, high = _ends(text, is_longitude)
    return (values >= low) & (values <= high)


def _marked(ds: xr.Dataset, name: str, text: str) -> Bools:
    """Mark what one NAME=VALUE selects, and refuse one that selects nothing."""
    variable = ds[name].variable
    if is_time(name):
        refuse_unread(variable)
    with suppress(ValueError):
        if (keep := _matches(name, variable, text)).any():
            return keep
    refuse_unread(variable)
    seen = pd.Series(variable.values.ravel()).dropna().astype(str)
    span = f"from {seen.iloc[0]} to {seen.iloc[-1]}" if len(seen) else "empty"
    units = f" ({variable.attrs['units']})" if "units" in variable.attrs else ""
    raise InputError(
        f"the selection {name}={text} selects nothing; {name!r} runs {span}{units}. "
        "Give one value, or FIRST:LAST."
    )


def _across_seam(ds: xr.Dataset, name: str, text: str) -> xr.Dataset:
    """Return a grid whose selected longitudes are in one piece, if they lay on two sides."""
    axis = ds.variables[name]
    turns = _turned(axis.values, text) - axis.values
    if not np.ptp(turns):
        return ds
    for key in set(named_in(axis, "bounds")) & set(ds.variables):
        ds = ds.assign({key: ds.variables[key] + xr.Variable(name, turns)})
    attrs = {k: v for k, v in axis.attrs.items() if not k.startswith(("valid_", "actual_"))}
    ds = ds.assign_coords({name: (name, axis.values + turns, attrs)})
    return ds.drop_duplicates(name).sortby(name)


def _masked(ds: xr.Dataset, name: str, keep: xr.Variable) -> xr.Dataset:
    """Blank the values that lie on the dimensions of `keep`, outside it."""
    masked = {}
    for key, variable in ds.variables.items():
        is_data = key in ds.data_vars and set(keep.dims) <= set(variable.dims)
        if is_data and variable.dtype.kind in "iub":
            variable = numeric(variable, key)
        if (is_data and variable.dtype.kind == "f") or (
            key == name and datetimes.holds_dates(variable)
        ):
            # A copy keeps the encoding, which says how a valid range is packed.
            masked[key] = variable.copy(data=variable.where(keep).transpose(*variable.dims).data)
    return ds.assign(masked)


def _with_step(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Note the days between a series' times, which one of them alone would no longer show."""
    variable = ds.variables.get(name)
    if variable is None or not datetimes.holds_dates(variable):
        return ds
    steps = np.diff(np.unique(datetimes.days(variable.values)))
    if not np.isfinite(steps).any() or datetimes.STEP in variable.encoding:
        return ds
    ds = ds.copy()
    ds.variables[name].encoding[datetimes.STEP] = float(np.nanmedian(steps))
    return ds


def select(ds: xr.Dataset, wanted: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Select what any of each name's values match. A dimension without labels goes by position."""
    for given, texts in wanted.items():
        known = {**ds.sizes, **ds.variables}
        spelt = {str(key).casefold(): str(key) for key in known}
        name = given if given in known else spelt.get(given.casefold())
        if name is None:
            raise InputError(f"the selection names {given!r}, but the data have: {listing(known)}.")
        along = ds[name].dims
        keep = np.any([_marked(ds, name, text) for text in texts], axis=0)
        is_range = any(re.search(r":(?!\d\d(:|$))", text) for text in texts)
        if len(along) > 1:
            ds = _masked(ds, name, xr.Variable(along, keep))
        elif along:
            kept = np.flatnonzero(keep)
            is_one_slice = len(kept) == 1 and name in ds.dims and not is_range
            ds = _with_step(ds, name).isel({along[0]: kept[0] if is_one_slice else kept})
            if name in ds.indexes and len(texts) == 1 and _is_longitude(name, ds.variables[name]):
                ds = _across_seam(ds, name, texts[0])
    return ds


def _as_text(value: Any) -> str:
    if isinstance(value, slice):
        return ":".join("" if end is None else _as_text(end) for end in (value.start, value.stop))
    if isinstance(value, np.datetime64):
        return str(value)[:19]
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return f"{pd.Timedelta(value).total_seconds()}s"
    return value.isoformat()[:19] if hasattr(value, "isoformat") else str(value).strip()


def selections(given: Any) -> dict[str, list[str]]:
    """Return the values for each name, from a mapping or from items such as "time=1990-04"."""
    if isinstance(given, Mapping):
        each = {k: v if isinstance(v, list | tuple | np.ndarray) else [v] for k, v in given.items()}
        return {str(name): list(map(_as_text, values)) for name, values in each.items()}
    wanted: dict[str, list[str]] = {}
    for item in [given] if isinstance(given, str) else given or ():
        name, equals, value = str(item).partition("=")
        if not equals:
            raise InputError(f"a selection is written NAME=VALUE, not {item!r}.")
        wanted.setdefault(name.strip(), []).append(value.strip())
    return wanted
