"""Missing data and packing, by the NetCDF conventions and as files really mark them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.core.arrays import Bools, Floats
from xfrk.errors import InputError, listing, warn

# NetCDF's default fill for floats is 9.97e36, and nothing measured comes near it.
_HUGE = 1e35
# Bytes have no default fill.
_DEFAULT_INTEGER_FILLS = {
    "int16": -32767, "int32": -2147483647, "int64": -9223372036854775806,
    "uint16": 65535, "uint32": 4294967295, "uint64": 18446744073709551614,
}  # fmt: skip
_SENTINELS = (
    99,
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    99999.9,
    999999,
    9999999,
    888,
    8888,
    7777,
    327.67,
    327.68,
    3276.7,
    3276.8,
    32767,
    32768,
    65535,
    2147483647,
    1e20,
    1e30,
)
_ENCODED = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
UNREAD = "xfrk_unread"
"""On a column that the reader left as text: why it could not be read as numbers or dates."""
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
# Among fewer distinct values, such as classes, a gap means nothing.
_FEWEST_DISTINCT = 20
_SAMPLED_VALUES = 200_000
_SAMPLED_BLOCKS = 8


class _Packing(NamedTuple):
    """How a file stored a variable: value = scale × code + offset."""

    stored: np.dtype[Any]
    scale: float
    offset: float
    unsigned: bool

    @property
    def codes(self) -> float:
        return 2.0 ** (8 * self.stored.itemsize)

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def gave(self, values: Floats) -> bool:
        """Say whether these values could have been read with this packing."""
        if self.stored.kind not in "iu" or not len(values):
            return True
        codes = (values.astype(float) - self.offset) / self.scale
        rounding = 1e-3 + 3e-7 * (abs(values).max() + abs(self.offset)) / abs(self.scale)
        least = 0 if self.unsigned or self.stored.kind == "u" else -self.codes / 2
        fits = least - 0.5 <= codes.min() and codes.max() <= least + self.codes - 0.5
        return bool(fits and abs(codes - np.round(codes)).max() < rounding)


def _declared_ends(variable: xr.Variable) -> list[Any]:
    """Return the declared least and greatest values, each a NumPy number or None."""
    attrs = variable.attrs
    both = attrs.get("valid_range", [None, None])
    both = np.ravel(both.replace(",", " ").split() or [""] if isinstance(both, str) else both)
    ends: list[Any] = []
    for end in (attrs.get("valid_min", both[0]), attrs.get("valid_max", both[-1])):
        end = np.ravel(end)[0]
        try:
            ends.append(end if end is None or isinstance(end, np.number) else np.float64(end))
        except (TypeError, ValueError):
            ends.append(None)
    return ends


class ValidRange(NamedTuple):
    """A valid range in the values' units, and how far rounding may have moved a value past it."""

    low: float = -np.inf
    high: float = np.inf
    slack: tuple[float, float] = (0.0, 0.0)

    def holds(self, values: Any) -> Any:
        """Mark the values that are valid."""
        return (values >= self.low - self.slack[0]) & (values <= self.high + self.slack[1])


def _unpacked_range(ends: list[Any], packing: _Packing) -> ValidRange:
    limits = np.array(
        [sign * np.inf if e is None else float(e) for e, sign in zip(ends, (-1, 1), strict=True)]
    )
    given = limits[np.isfinite(limits)]
    as_integers = any(isinstance(end, np.integer) for end in ends)
    slack = 1e-6 * abs(limits)
    if packing.unsigned and as_integers:
        limits[np.isfinite(limits) & (limits < 0) & (limits[1] < np.inf or limits[0] < -1)] += (
            packing.codes
        )
        limits[0] = limits[0] if limits[0] <= limits[1] else 0
    if packing.is_packed:
        # CF wants packed units. Some files give unpacked ones, as floats that the packing can hold.
        holdable = np.all(abs((given - packing.offset) / packing.scale) < packing.codes)
        if as_integers or (not holdable and not np.any(given % 1)):
            limits = np.sort(limits * packing.scale + packing.offset)
    if packing.stored.kind in "iu":
        slack = np.full(2, abs(packing.scale) / (2 if packing.is_packed else 1e3))
    low, high = limits
    is_empty = low - slack[0] > high + slack[1]
    return ValidRange() if is_empty else ValidRange(low, high, tuple(slack))


def _sample(values: Any) -> Floats:
    """Return some of the finite values, from a few blocks if they are chunked."""
    if not isinstance(values, np.ndarray):
        blocks = values.to_delayed().ravel()
        blocks = blocks[np.unique(np.linspace(0, len(blocks) - 1, _SAMPLED_BLOCKS).astype(int))]
        return np.concatenate([_sample(np.asarray(block.compute())) for block in blocks])
    values = values[np.isfinite(values)]
    return values[:: max(1, len(values) // _SAMPLED_VALUES)]


def _are_markers(outside: Floats, inside: Floats) -> bool:
    """Say whether values outside a range are flags, and not the tail of those inside it."""
    distinct = np.unique(outside)
    if not len(inside):
        return len(distinct) == 1
    gap = np.maximum(inside.min() - distinct, distinct - inside.max()).min()
    are_repeated = len(distinct) <= 10 and len(outside) >= 3 * len(distinct)
    return bool(gap > 0.25 * np.ptp(inside) or (are_repeated and len(np.unique(inside)) > 30))


def _valid_range(variable: xr.Variable, name: Any, values: Any, packing: _Packing) -> ValidRange:
    """Return the range to enforce. Derived data inherit a range that may not suit them."""
    ends = _declared_ends(variable)
    encoding = variable.encoding
    if ends == [None, None]:
        return ValidRange()
    sample = _sample(values)
    is_own = "dtype" in encoding and packing.gave(sample)
    if not is_own and packing.is_packed and encoding.get("recalled"):
        packing = _Packing(sample.dtype, 1, 0, False)
    low, high, _ = valid = _unpacked_range(ends, packing)
    beyond = ~valid.holds(sample)
    if not beyond.any() or _are_markers(sample[beyond], sample[~beyond]):
        return valid
    share = f"{beyond.mean():.1%} of {name!r} lie outside its valid_range ({low:.6g} to {high:.6g})"
    if not is_own and (beyond.mean() > 0.2 or packing.is_packed):
        warn(
            f"{share}, which seems to be inherited from other data. It is ignored; mask invalid "
            "values with where()."
        )
        return ValidRange()
    if not is_own or beyond.mean() > 0.05:
        warn(
            f"{share}, and count as missing. If they are good values, delete the attributes "
            f"{listing(key for key in RANGE_ATTRIBUTES if key in variable.attrs)}."
        )
    return valid


def refuse_unread(variable: xr.Variable) -> None:
    """Raise the reader's complaint about a column, now that its values are wanted."""
    if UNREAD in variable.attrs:
        raise InputError(variable.attrs[UNREAD])


def _described(variable: xr.Variable) -> str:
    """Say what a variable holds in place of numbers."""
    if variable.dtype.kind in "OU" and variable.chunks is None:
        text = pd.Series(variable.values.ravel()[:_SAMPLED_VALUES], dtype=object).dropna()
        words = text[(text != "") & pd.to_numeric(text, errors="coerce").isna()]
        if len(words) and isinstance(words.iloc[0], str):
            return f"text such as {words.iloc[0]!r}"
    return f"{variable.dtype} values"


def numeric(variable: xr.Variable, name: Any, use_valid_range: bool = True) -> xr.Variable:
    """Return a copy in floating point, unpacked, with NaN for all that is missing."""
    return numeric_in_range(variable, name, use_valid_range)[0]


def numeric_in_range(
    variable: xr.Variable, name: Any, use_valid_range: bool = True
) -> tuple[xr.Variable, ValidRange]:
    """Return that, and the valid range that it was held to."""
    if variable.dtype.kind not in "fiub":
        refuse_unread(variable)
        raise InputError(f"{name!r} holds {_described(variable)}, and numbers are needed.")
    variable = variable.to_base_variable()
    if any(key in variable.attrs for key in _ENCODED):
        alone = xr.Dataset({"v": variable.copy(deep=False)})
        alone["v"].encoding = {k: v for k, v in variable.encoding.items() if k == "source"}
        variable = xr.decode_cf(
            alone, decode_times=False, decode_coords=False, decode_timedelta=False
        )["v"].variable
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(np.ravel(encoding.get(k, v))[0]) for k, v in (("scale_factor", 1), ("add_offset", 0))
    )
    unsigned = stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true"
    values = variable.data if variable.dtype.kind == "f" else variable.data.astype(float)
    if values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    greatest = _declared_ends(variable)[1]
    if stored == np.int8 and not unsigned and isinstance(greatest, np.integer) and greatest > 127:
        # A range past 127 is the older way to say that bytes are unsigned.
        values = np.where((values - offset) / scale < -0.5, values + 256 * scale, values)
        unsigned = True
    valid = abs(values - offset) < _HUGE * min(abs(scale) or 1, 1)
    fill = _DEFAULT_INTEGER_FILLS.get(stored.name)
    if fill is not None and "source" in encoding and "_FillValue" not in encoding:
        marker = fill * scale + offset
        valid &= abs(values - marker) > max(abs(scale) / 2, 1e-7 * abs(marker))
    values = np.where(valid, values, np.nan)
    declared = ValidRange()
    if use_valid_range:
        declared = _valid_range(variable, name, values, _Packing(stored, scale, offset, unsigned))
        if declared.low > -np.inf or declared.high < np.inf:
            values = np.where(declared.holds(values), values, np.nan)
    attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRIBUTES}
    return xr.Variable(variable.dims, values, attrs), declared


def _far_off(distinct: Floats, marked: Bools) -> Bools:
    """Mark those of the `marked` values that lie farther from the others than those span."""
    low, high = distinct[~marked][[0, -1]]
    return marked & (np.maximum(low - distinct, distinct - high) > high - low)


def warn_of_sentinels(name: str, values: Floats, owner: str = "") -> None:
    """Warn if extreme values look like undeclared markers of missing data.

    They do if they are usual markers, or if one exact value is repeated far from all the rest.
    """
    distinct, counts = np.unique(values, return_counts=True)
    is_extreme = np.zeros(len(distinct), bool)
    is_extreme[:3] = is_extreme[-3:] = True
    marked = is_extreme.copy()
    marked[is_extreme] = np.isclose(abs(distinct[is_extreme, None]), _SENTINELS, rtol=1e-6).any(
        axis=1
    )
    if len(distinct) > _FEWEST_DISTINCT:
        marked |= _far_off(distinct, marked | (is_extreme & (counts > 2)))
    if marked.all():
        return
    low, high = distinct[~marked][[0, -1]]
    for value, count in zip(distinct[marked], counts[marked], strict=True):
        gap = max(low - value, value - high)
        if gap > (0.1 if count > 2 else 0.5) * (high - low) or value < 0 <= low:
            warn(
                f"{name!r}{owner} holds the value {value:g}, far from all the rest, and it is "
                "being fitted as data. If it marks missing data, mask it: "
                f"ds.where(ds[{name!r}] != {value:g})."
            )
