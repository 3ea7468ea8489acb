"""New values as an archive stores its own: in its types, its packing and its units of time."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array
from xfrk.errors import InputError

# From coarse to fine. A float holds whole microseconds for centuries around 1970.
_EXACT_TIMES = (
    ("seconds", np.float64),
    ("milliseconds", np.float64),
    ("microseconds", np.float64),
    ("nanoseconds", np.int64),
)
_FILLS = ("_FillValue", "missing_value")


class Storage(NamedTuple):
    """How a variable is stored: its `dtype`, and the `attrs` that say what the numbers mean."""

    dtype: np.dtype[Any]
    attrs: dict[Any, Any]

    @classmethod
    def of(cls, raw: xr.Dataset, name: Hashable) -> Self:
        """Describe a variable of an undecoded archive. Bounds count as their times do."""
        attrs = dict(raw.variables[name].attrs)
        for owner in raw.variables.values():
            if owner.attrs.get("bounds") == name:
                attrs = {k: v for k, v in owner.attrs.items() if k in ("units", "calendar")} | attrs
        return cls(raw.variables[name].dtype, attrs)

    @property
    def counts_time(self) -> bool:
        """Whether the numbers count from a date."""
        return " since " in str(self.attrs.get("units"))

    def decoded(self, numbers: Array) -> Array:
        """Return stored times or durations as xarray reads them."""
        attrs = {k: v for k, v in self.attrs.items() if k != "bounds"}
        alone = xr.Dataset({"v": ([f"d{at}" for at in range(numbers.ndim)], numbers, attrs)})
        with warnings.catch_warnings(action="ignore"):
            return xr.decode_cf(alone, decode_timedelta=True)["v"].values

    def _counted(self, times: Array) -> Array:
        """Return dates or durations as numbers of the units, in whatever type holds them."""
        encoding = {key: self.attrs[key] for key in ("units", "calendar") if key in self.attrs}
        variable = xr.Variable("row", times.ravel(), encoding=encoding)
        is_float = self.dtype.kind == "f"
        variable.encoding["dtype"] = np.dtype(np.float64 if is_float else np.int64)
        with warnings.catch_warnings(action="ignore"):
            counted = xr.conventions.encode_cf_variable(variable)
        return np.asarray(counted.values).reshape(times.shape)

    def exactly(self, values: Array) -> Array | None:
        """Return times as they would be stored; None if that would change them."""
        is_timed = values.dtype.kind in "Mm" or datetimes.holds_dates(
            xr.Variable("row", values.ravel())
        )
        if not is_timed and values.dtype.kind not in "fiu":
            return values
        with np.errstate(invalid="ignore"):
            numbers = (self._counted(values) if is_timed else values).astype(self.dtype)
        try:
            back = self.decoded(numbers) if is_timed else numbers
        except (ValueError, OverflowError):  # xarray has counted them in finer units than these.
            return None
        if (
            back.dtype.kind != values.dtype.kind and is_timed
        ):  # Dates of two types, in one calendar.
            back, values = datetimes.spelt(back), datetimes.spelt(values)
        return numbers if np.all((back == values) | pd.isna(values) & pd.isna(back)) else None

    def widened(self, values: Array) -> "Storage":
        """Return the coarsest storage that holds some times exactly, and others like them."""
        attrs = {k: v for k, v in self.attrs.items() if k not in _FILLS}
        if values.dtype.kind in "fiu":
            return Storage(np.dtype(np.float64), attrs)
        epoch = "" if values.dtype.kind == "m" else " since 1970-01-01"
        for unit, dtype in _EXACT_TIMES:
            wider = Storage(np.dtype(dtype), attrs | {"units": unit + epoch})
            if wider.exactly(values) is not None:
                break
        return wider

    def packed(self, name: Hashable, values: Array) -> Array:
        """Return values as they are stored. Raise if they do not fit."""
        if values.dtype.kind not in "fiub":
            return values
        scale = self.attrs.get("scale_factor", 1)
        offset = self.attrs.get("add_offset", 0)
        is_plain = scale == 1 and offset == 0
        codes = values if is_plain else (values.astype(float) - offset) / scale
        fill = next((np.ravel(self.attrs[key])[0] for key in _FILLS if key in self.attrs), None)
        is_missing = pd.isna(codes)
        if self.dtype.kind not in "iu":
            return (codes if fill is None else np.where(is_missing, fill, codes)).astype(self.dtype)
        is_unsigned = str(self.attrs.get("_Unsigned")).lower() == "true"
        kind = np.dtype(f"u{self.dtype.itemsize}") if is_unsigned else self.dtype
        codes = np.where(is_missing, 0, np.round(codes)) if codes.dtype.kind == "f" else codes
        limits = np.iinfo(kind)
        stored = (
            codes.clip(limits.min, limits.max).astype(kind)
            if codes.dtype.kind == "f"
            else codes.astype(kind)
        )
        is_lost = (stored != codes) | (
            is_missing if fill is None else (stored.view(self.dtype) == fill) & ~is_missing
        )
        if is_lost.any():
            raise InputError(
                f"the archive packs {name!r} as {self.dtype}, which cannot hold its new value "
                f"{values[is_lost][0]:g}. Write it elsewhere, or repack the archive."
            )
        return np.where(is_missing, fill or 0, stored.view(self.dtype)).astype(self.dtype)
