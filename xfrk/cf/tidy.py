"""Datasets as other libraries leave them, brought to plain arrays. The input is never changed."""

import numbers
from collections.abc import Hashable, Iterable
from decimal import Decimal

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.files import check_whole, files_of, packing_in
from xfrk.cf.ragged import flatten
from xfrk.cf.roles import role_of
from xfrk.cf.time import datetimes
from xfrk.cf.time.recognition import with_valid_time
from xfrk.core.arrays import Array

_EXACT_IN_FLOAT = 2**53


def exact_numbers(column: pd.Series) -> Array:
    """Return a column of numbers as floats, unless it holds ids that floats would change."""
    if column.dtype.kind not in "iu" or not (column.dropna().abs() > _EXACT_IN_FLOAT).any():
        return column.to_numpy(float, na_value=np.nan)
    if column.hasnans:
        return column.astype("string").fillna("").to_numpy(object)
    return column.to_numpy(f"{column.dtype.kind}8")


def _plain(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    """Return a variable of pint's, of pandas' or of boxed numbers in NumPy's types, else None."""
    attrs, data = variable.attrs, variable._data  # `.data` would read a file's array.
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        values = data.magnitude
        attrs = attrs | {"units": str(data.units)}
    elif not isinstance(variable.dtype, np.dtype) and variable.ndim == 1:
        column = pd.Series(variable.data)
        if column.dtype.kind in "fiub":
            values = exact_numbers(column)
        elif column.dtype.kind == "M":
            values, zone = datetimes.without_zone(column)
            attrs = attrs | {datetimes.ZONE: zone}
        elif isinstance(column.dtype, pd.PeriodDtype):
            values = column.dt.to_timestamp().to_numpy()
        elif isinstance(column.dtype, pd.IntervalDtype) or isinstance(variable, xr.IndexVariable):
            return None
        else:
            values = column.to_numpy(object, na_value=np.nan)
    elif variable.dtype == object and variable.chunks is None and datetimes.holds_dates(variable):
        dates = datetimes.dates_of(variable)
        if dates is None or datetimes.ZONE not in dates.attrs:
            return None
        values = dates.values
        attrs = attrs | dates.attrs
    elif variable.dtype.kind in "OUS" and variable.ndim and variable.chunks is None:
        column = pd.Series(variable.values.ravel())
        role = role_of(name, xr.Variable((), 0.0, attrs))
        is_position = role is not None and role.doubt < 2 and role.kind != "plane"
        kinds = (numbers.Real, Decimal, *((str, bytes) if is_position else ()))
        known = column.dropna()
        if known.empty or not all(isinstance(item, kinds) for item in known):
            return None
        if any(isinstance(item, int) and abs(item) > _EXACT_IN_FLOAT for item in known):
            return None
        try:
            values = known.astype(float).reindex(column.index).to_numpy().reshape(variable.shape)
        except ValueError:
            return None
    else:
        return None
    return xr.Variable(variable.dims, values, attrs)


def tidied(ds: xr.Dataset, used: Iterable[Hashable] = ()) -> xr.Dataset:
    """Return a dataset in plain arrays, with the `used` variables each at its own positions."""
    sources = files_of(ds)
    used = [name for name in used if name in ds.variables]
    for path in sources:
        check_whole(path)
    stacked = {key for key in ds.xindexes if ds.xindexes.is_multi(key)}
    changed = {
        name: plain
        for name, variable in ds.variables.items()
        if name not in stacked and (plain := _plain(name, variable)) is not None
    }
    for name in used:
        variable = changed.get(name, ds.variables[name])
        if (
            len(sources) == 1
            and "dtype" not in variable.encoding
            and name not in ds.dims
            and (packing := packing_in(sources[0], name))
        ):
            changed[name] = variable.copy(deep=False)
            changed[name].encoding = packing
    if changed:
        coords = {name: changed.pop(name) for name in list(changed) if name in ds.coords}
        ds = ds.drop_vars(list(coords)).assign_coords(coords).assign(changed)
    for name in used:
        ds = flatten(ds, name)
    return with_valid_time(ds)
