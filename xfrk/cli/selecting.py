"""The `--sel` flag: labels, periods and ranges, along dimensions or among points."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf import times
from xfrk.core.arrays import Array, Bools
from xfrk.errors import InputError, listing

_TIME = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d(?::\d\d(?!\d)){0,2})?)?)?"


def _in_period(values: Array, text: str) -> Bools:
    """Compare ISO spellings, cut to the length that was asked for, so that any calendar works."""
    found = re.fullmatch(rf"({_TIME})|({_TIME})?:({_TIME})?", text)
    if not found:
        raise ValueError
    where, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    spelt = times.spelt(np.asarray(distinct))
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


def _matches(values: Array, text: str) -> Bools:
    is_dated = times.holds_dates(xr.Variable("any", values.ravel()))
    if (is_dated or re.match(r":?\d{4}(-\d|$|:)", text)) and (
        dates := times.as_dates(values)
    ) is not None:
        with suppress(ValueError):  # Text in another spelling may still match as it is.
            return _in_period(dates, re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", text))
        if is_dated:
            raise ValueError
    if values.dtype.kind not in "fiu":
        return np.char.strip(values.astype(str)) == text
    if ":" not in text:
        return np.isclose(
            values, float(text), rtol=2e-7 if values.dtype == np.float32 else 1e-13, atol=0
        )
    low, high = text.split(":")
    ends = sorted([float(low or "-inf"), float(high or "inf")])
    return (values >= ends[0]) & (values <= ends[1])


def select(ds: xr.Dataset, wanted: Mapping[str, str]) -> xr.Dataset:
    """Select by each NAME=VALUE. A dimension without labels is selected by position."""
    for name, text in wanted.items():
        if name not in ds.variables and name not in ds.dims:
            raise InputError(
                f"--sel names {name!r}, but the data have: {listing({**ds.sizes, **ds.variables})}."
            )
        along, values = ds[name].dims, np.asarray(ds[name].values)
        try:
            keep = _matches(values, text)
        except ValueError:
            keep = np.zeros(values.shape, bool)
        if not keep.any():
            seen = pd.Series(values.ravel()).dropna().astype(str)
            span = f"from {seen.iloc[0]} to {seen.iloc[-1]}" if len(seen) else "empty"
            units = f" ({ds[name].attrs['units']})" if "units" in ds[name].attrs else ""
            raise InputError(
                f"--sel {name}={text} selects nothing; {name!r} runs {span}{units}. "
                "Give one value, or FIRST:LAST."
            )
        if len(along) == 1:
            kept = np.flatnonzero(keep)
            is_one_slice = (
                len(kept) == 1 and name in ds.dims and not re.search(r":(?!\d\d(:|$))", text)
            )
            ds = ds.isel({along[0]: kept[0] if is_one_slice else kept})
        elif along:
            on = [
                key
                for key, v in ds.data_vars.items()
                if set(along) <= set(v.dims) and v.dtype.kind == "f"
            ]
            ds = ds.assign(
                {
                    key: _masked(ds.variables[key], xr.Variable(along, keep))
                    for key in {*on, name}
                    if key in on or times.holds_dates(ds.variables[name])
                }
            )
    return ds


def _masked(variable: xr.Variable, keep: xr.Variable) -> xr.Variable:
    """Blank values but keep the encoding, which says how a valid range is packed."""
    return variable.copy(data=variable.where(keep).transpose(*variable.dims).data)
