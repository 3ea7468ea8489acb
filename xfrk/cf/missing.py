"""Missing data, as files really mark it."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk.core.arrays import Floats
from xfrk.errors import InputError, warn

# NetCDF's default fill for floats is 9.97e36, and nothing measured comes near it.
_HUGE = 1e35
_DEFAULT_INTEGER_FILLS = {
    "int16": -32767,
    "int32": -2147483647,
    "uint16": 65535,
    "uint32": 4294967295,
}
_SENTINELS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768, 1e20,
              1e30)  # fmt: skip
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def _valid_range(variable: xr.Variable, stored: np.dtype[Any]) -> tuple[float, float]:
    """Return the declared valid range in the variable's unpacked units."""
    attrs, encoding = variable.attrs, variable.encoding
    both = np.ravel(attrs.get("valid_range", [None, None]))
    ends = [attrs.get("valid_min", both[0]), attrs.get("valid_max", both[-1])]
    given = [np.ravel(end)[0] for end in ends if end is not None]
    if not given or any(not isinstance(end, np.number | int | float) for end in given):
        return -np.inf, np.inf
    low, high = (
        float(np.ravel(end)[0]) if end is not None else limit
        for end, limit in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true" and high < 0:
        high += 2.0 ** (8 * stored.itemsize)
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    slack = 1e-6 * max(abs(float(end)) for end in given)
    if stored.kind in "iu" and (scale, offset) != (1, 0):
        # CF wants packed units. Some files give unpacked ones, as floats that the packing can hold.
        holdable = all(abs((end - offset) / scale) < 2.0 ** (8 * stored.itemsize) for end in given)
        if isinstance(given[0], np.integer | int) or (
            not holdable and not np.any(np.mod(given, 1))
        ):
            low, high = sorted((low * scale + offset, high * scale + offset))
        slack = abs(scale) / 2
    return (low - slack, high + slack) if low <= high else (-np.inf, np.inf)


def numeric(variable: xr.Variable, name: Any, use_valid_range: bool = True) -> xr.Variable:
    """Return a copy in floating point, unpacked, with NaN for all that is missing."""
    if variable.dtype.kind not in "fiub":
        raise InputError(f"{name!r} holds {variable.dtype} values, and numbers are needed.")
    variable = variable.to_base_variable()
    if any(key in variable.attrs for key in _PACKING):
        alone = xr.Dataset({"v": variable.copy(deep=False)})
        variable = xr.decode_cf(
            alone, decode_times=False, decode_coords=False, decode_timedelta=False
        )["v"].variable
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    values = variable.data if variable.dtype.kind == "f" else variable.data.astype(float)
    if values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    valid = abs(values) < _HUGE
    if use_valid_range:
        low, high = _valid_range(variable, stored)
        if low > -np.inf or high < np.inf:
            valid &= (values >= low) & (values <= high)
    fill = _DEFAULT_INTEGER_FILLS.get(stored.name)
    if fill is not None and "source" in encoding and "_FillValue" not in encoding:
        scale = encoding.get("scale_factor", 1)
        valid &= abs(values - (fill * scale + encoding.get("add_offset", 0))) > abs(scale) / 2
    return xr.Variable(variable.dims, np.where(valid, values, np.nan), variable.attrs)


def warn_of_sentinels(name: str, values: Floats) -> None:
    """Warn if an extreme value looks like an undeclared marker of missing data."""
    marked = [
        end
        for end in {values.min(), values.max()}
        if np.isclose(abs(end), _SENTINELS, rtol=1e-6).any()
    ]
    rest = values[~np.isin(values, marked)]
    for end in marked:
        if len(rest) and abs(end - np.median(rest)) > 3 * np.ptp(rest):
            warn(
                f"{name!r} holds the value {end:g}, far from all the rest, and it is being fitted "
                f"as data. If it marks missing data, mask it: ds.where(ds[{name!r}] != {end:g})."
            )
