"""Making a dataset fit to be written: names, attributes and objects that files cannot hold."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time.datetimes import holds_dates

_LINKS = ("ancillary_variables", "bounds", "grid_mapping")
_LONGEST = 200  # bytes; a file system allows 255 for a Zarr array's folder


def _legal(name: Hashable) -> str:
    text = unicodedata.normalize("NFC", str(name)).encode()[:_LONGEST].decode(errors="ignore")
    if text == name and re.fullmatch(r"(?!__)\w[^/\\\x00-\x1f\x7f]*(?<!\s)", text):
        return text
    return (
        re.sub(r"[\W_]+", "_", text.replace("/", "_per_").replace("%", "percent_")).strip("_")
        or "value"
    )


def _attribute(value: Any) -> Any:
    is_plain = isinstance(value, str | bytes) or (
        np.ndim(np.array(value, object)) <= 1 and np.asarray(value).dtype.kind in "fiuU"
    )
    return value if is_plain else str(value)


def _holdable(variable: xr.Variable) -> xr.Variable | None:
    """Return a variable of objects as text, or None if it holds other objects than text."""
    if variable.dtype != object or variable.chunks or holds_dates(variable):
        return variable
    missing = pd.isna(variable.values)
    if not all(isinstance(item, str | bytes | int | float) for item in variable.values[~missing]):
        return None
    words = [
        w.decode(errors="replace") if isinstance(w, bytes) else str(w)
        for w in np.where(missing, "", variable.values).flat
    ]
    return xr.Variable(
        variable.dims, np.array(words, object).reshape(variable.shape), variable.attrs
    )


def with_text_of_any_length(ds: xr.Dataset) -> xr.Dataset:
    """Return a dataset without text of a fixed length, for which Zarr 3 specifies no type."""
    ds = ds.copy()
    for name, variable in ds.variables.items():
        if variable.dtype.kind in "SUO" and not holds_dates(variable):
            text = _holdable(
                xr.Variable(variable.dims, variable.values.astype(object), variable.attrs)
            )
            ds = ds.assign_coords({name: text}) if name in ds.coords else ds.assign({name: text})
    return ds


def writable(ds: xr.Dataset) -> tuple[xr.Dataset, dict[str, str]]:
    """Return a dataset that NetCDF and Zarr can hold, and the first name of what was renamed."""
    stacked = [dim for dim in ds.dims if dim in ds.indexes and ds.indexes[dim].nlevels > 1]
    ds = (ds.reset_index(stacked) if stacked else ds).copy()
    for name, variable in list(ds.variables.items()):
        held = _holdable(variable)
        if held is None:
            ds = ds.drop_vars([name])
        elif held is not variable:
            ds = ds.assign_coords({name: held}) if name in ds.coords else ds.assign({name: held})
    names: dict[Hashable, str] = {}
    taken = dict.fromkeys([*ds.variables, *ds.dims])
    for name in list(taken):
        if (legal := _legal(name)) != name:
            while legal in taken:
                legal += "_"
            names[name] = legal
            taken[legal] = None
    for name, variable in ds.variables.items():
        attrs = {_legal(key): _attribute(value) for key, value in variable.attrs.items()}
        for link in set(_LINKS) & set(attrs):
            attrs[link] = " ".join(names.get(word, word) for word in str(attrs[link]).split())
        if name in names and str(name) not in (label := str(attrs.get("long_name", ""))):
            attrs["long_name"] = f"{label} ({name})" if label else str(name)
        variable.attrs = attrs
    return ds.rename(names), {legal: str(name) for name, legal in names.items()}
