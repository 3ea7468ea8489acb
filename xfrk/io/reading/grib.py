"""GRIB files, through cfgrib, with checks for what that would drop or scramble in silence."""

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.errors import InputError, listing, require_extra, warn

# A message may follow the heading of a WMO bulletin. Its eighth byte is the edition.
_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
# What cfgrib tells messages apart by. Of several that agree in all these, it keeps one.
_PLACE = (
    "paramId typeOfLevel level stepType gridType numberOfPoints dataDate dataTime validityDate "
    "validityTime number directionNumber frequencyNumber"
).split()
# What most often tells apart the messages that it would drop.
_DETAILS = (
    "stepRange bottomLevel percentileValue probabilityType scaledValueOfUpperLimit "
    "scaledValueOfLowerLimit derivedForecast typeOfProcessedData constituentType centre "
    "generatingProcessIdentifier md5GridSection"
).split()
_SPLITTING = ("typeOfLevel", "stepType", "gridType", "numberOfPoints", "stepUnits")


def is_grib(start: bytes) -> bool:
    """Say whether a file's first bytes hold the start of a message."""
    found = _START.search(start)
    return found is not None and b"\0" not in start[: found.start()].lstrip(b"\0")[8:]


def _messages(cfgrib: Any, path: Path) -> pd.DataFrame:
    """Return the keys of each message that tell it from the others."""
    keys = [*_PLACE, *_DETAILS, "cfVarName", "md5DataSection"]
    rows = []
    for _, message in cfgrib.FileStream(str(path), errors="raise").items():
        row = {key: str(message.get(key)) for key in keys}
        for end in ("start", "end"):
            message["stepUnits"] = "s"
            row[end] = message.get(f"{end}Step:int")
        rows.append(row)
    return pd.DataFrame(rows)


def _check_all_kept(messages: pd.DataFrame, path: Path, needed: Sequence[str]) -> None:
    """Name the variables of which cfgrib keeps one of several different messages."""
    distinct = messages.drop_duplicates([*_PLACE, "md5DataSection"])
    clashing = distinct[distinct.duplicated(_PLACE, keep=False)]
    for name, own in clashing.groupby("cfVarName"):
        first = own[(own[_PLACE] == own[_PLACE].iloc[0]).all(axis=1)]
        key = next((key for key in _DETAILS if first[key].nunique() > 1), None)
        cause = f"{path} has several different messages of {name!r} for one time and level"
        cure = "Keep one, with grib_copy."
        if key is not None:
            cause += f", whose {key} is {listing(first[key].unique())}"
            cure = f"Keep one, as with grib_copy -w {key}={first[key].iloc[0]}."
        if name in needed:
            raise InputError(f"{cause}. {cure}")
        if not needed:
            warn(f"{cause}. Only the first is read. {cure}")


def _by_rows(array: xr.DataArray, path: Path) -> xr.DataArray:
    """Return a variable whose messages run down the columns, which cfgrib takes for rows."""
    if not array.attrs.get("GRIB_jPointsAreConsecutive") or "values" in array.dims:
        return array
    if array.dims[-2:] != ("latitude", "longitude"):
        raise InputError(
            f"{path} holds {array.name!r} by columns, on a grid on which that is not read. Convert "
            "it to NetCDF, as with cdo."
        )
    *others, rows, columns = array.shape
    return array.copy(data=array.data.reshape(*others, columns, rows).swapaxes(-1, -2))


def _main_part(parts: list[xr.Dataset], path: Path, needed: Sequence[str]) -> xr.Dataset:
    """Return the one of cfgrib's datasets that holds the main variable."""
    if not parts:
        raise InputError(f"{path} holds no GRIB message that can be read.")
    name = next((name for name in needed if any(name in part.data_vars for part in parts)), None)
    holders = [part for part in parts if name in part.data_vars]
    if len(holders) > 1:
        kinds = {
            key: [part[name].attrs.get(f"GRIB_{key}") for part in holders] for key in _SPLITTING
        }
        key = max(kinds, key=lambda key: len(set(kinds[key])))
        raise InputError(
            f"{path} has {name!r} with several kinds of {key} ({listing(kinds[key])}). Keep one, "
            f"as with grib_copy -w {key}={kinds[key][0]}."
        )
    return (holders or parts)[0]


def _fits(ds: xr.Dataset, part: xr.Dataset, name: Hashable) -> bool:
    """Say whether another dataset's variable lies on the main one's axes."""
    return all(
        ds.sizes.get(dim) == size
        and (dim not in part.indexes or part.indexes[dim].equals(ds.indexes.get(dim)))
        for dim, size in part[name].sizes.items()
    )


def _other_time(ds: xr.Dataset, part: xr.Dataset) -> str | None:
    """Return a time of some variables that the main ones are not valid at."""
    if "valid_time" not in ds.coords or "valid_time" not in part.coords:
        return None
    others = np.setdiff1d(part["valid_time"], ds["valid_time"])
    return np.datetime_as_string(others[0], "m") if len(others) else None


def _merged(parts: list[xr.Dataset], path: Path, needed: Sequence[str]) -> xr.Dataset:
    """Return the main dataset with the variables of the others that fit it."""
    ds = main = _main_part(parts, path, needed)
    left_out = defaultdict(list)
    for part in parts:
        for name in () if part is main else part.data_vars:
            is_heard = name in needed or not needed
            if name in ds or not _fits(main, part, name):
                left_out[is_heard].append(f"{name} ({part[name].attrs.get('GRIB_typeOfLevel')})")
                continue
            ds = ds.assign({name: part.variables[name]})
            if is_heard and (time := _other_time(main, part)):
                warn(
                    f"{name!r} in {path} is valid at {time}, and the other variables are not. It "
                    "is taken to hold at their times."
                )
    if left_out[True]:
        warn(
            f"{listing(left_out[True])} in {path} lie on other times, levels or grids than "
            f"{listing(main.data_vars, 3)}, and are left out. Open each by its name."
        )
    return ds


def _with_bounds(ds: xr.Dataset, messages: pd.DataFrame, name: Hashable) -> xr.Dataset:
    """Give the valid times of a sum, a mean or an extreme the bounds that its messages state."""
    own = messages[messages["cfVarName"] == name].dropna(subset=["start", "end"])
    own = own.drop_duplicates(["start", "end"])
    if "step" not in ds.coords or not own["end"].is_unique or not (own["start"] < own["end"]).any():
        return ds
    lengths = pd.Series((own["end"] - own["start"]).to_numpy(float), own["end"].to_numpy(float))
    steps = ds.variables["step"].to_base_variable()
    seconds = lengths.reindex(np.ravel(steps.values / np.timedelta64(1, "s"))).fillna(0)
    ends = ds.variables["valid_time"].to_base_variable()
    starts = ends - steps.copy(data=seconds.to_numpy().astype("m8[s]").reshape(steps.shape))
    bounds = xr.Variable.concat([starts, ends], "bounds").transpose(..., "bounds")
    ds = ds.assign_coords(
        valid_time=ds["valid_time"].assign_attrs(bounds="valid_time_bounds").variable
    )
    return ds.assign(valid_time_bounds=(bounds.dims, bounds.values))


def read_grib(path: Path, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Read the variables of a GRIB file that lie on the same axes as the main one."""
    cfgrib = require_extra("cfgrib", "grib", "A GRIB file")
    # Without indexpath, cfgrib would leave an index beside the user's file, and later unpickle it.
    # A control run is another type of data than its members, but belongs with them.
    settings = {"indexpath": "", "errors": "raise", "ignore_keys": ["dataType"]}
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            parts = cfgrib.open_datasets(str(path.absolute()), settings, decode_timedelta=True)
        messages = _messages(cfgrib, path.absolute())
    except Exception as error:  # ecCodes has errors of its own.
        raise InputError(f"{path} is a truncated or damaged GRIB file ({error}).") from None
    ds = _merged(parts, path, needed)
    _check_all_kept(messages[messages["cfVarName"].isin(list(ds.data_vars))], path, needed)
    ds = ds.assign_coords({name: ds.variables[name].compute() for name in ds.coords})
    for name, array in list(ds.data_vars.items()):
        if chunks is not None:
            sizes = (
                {dim: chunks[dim] for dim in array.dims if dim in chunks}
                if isinstance(chunks, dict)
                else chunks
            )
            array = array.copy(data=array.variable.chunk(sizes).data)
        ds[name] = _by_rows(array, path).variable
    for variable in ds.data_vars.values():
        if variable.attrs.get("standard_name") == "unknown":
            del variable.attrs["standard_name"]
    used = [name for name in ds.data_vars if name in needed[:1]] or list(ds.data_vars)
    return _with_bounds(ds, messages, used[0]) if len(used) == 1 else ds
