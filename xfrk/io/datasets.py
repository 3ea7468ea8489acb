"""Opening the command's inputs."""

import glob
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xfrk.errors import InputError, require_extra
from xfrk.io.spreadsheet import Dialect, read_csv

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".he5")


def _decodes(name: Any, variable: xr.Variable) -> bool:
    try:
        xr.decode_cf(xr.Dataset({name: variable}), decode_coords=False)
    except (ValueError, OverflowError, TypeError):
        return False
    return True


def _decodable_times(raw: xr.Dataset) -> bool | dict[str, bool]:
    """Return xarray's `decode_times`. A time's bounds go with it."""
    times = {
        str(name): _decodes(name, variable)
        for name, variable in raw.variables.items()
        if " since " in str(variable.attrs.get("units"))
    }
    times |= {raw[k].attrs["bounds"]: ok for k, ok in times.items() if "bounds" in raw[k].attrs}
    return all(times.values()) or times


def _open_arrays(path: Path, engine: str, chunks: Any) -> xr.Dataset:
    """Open NetCDF or Zarr. Times that cannot be decoded stay as numbers with their units."""
    opened = partial(xr.open_dataset, path, engine=engine, decode_timedelta=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            with opened(decode_times=False) as raw:
                decode = _decodable_times(raw)
            return opened(chunks=chunks, decode_times=decode)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be opened; it may be truncated or damaged ({error})."
        ) from None


def _open_one(path: Path, chunks: Any, dialect: Dialect, needed: Collection[str]) -> xr.Dataset:
    if path.is_dir():
        if path.suffix != ".zarr" and not any(
            (path / mark).exists() for mark in ("zarr.json", ".zgroup")
        ):
            raise InputError(f"{path} is a folder. Name the files in it, as in '{path}/*.nc'.")
        require_extra("zarr", "zarr", "A Zarr store")
        return _open_arrays(path, "zarr", chunks)
    with path.open("rb") as file:
        start = file.read(4)
    if start in _NETCDF_MARKS or path.suffix.lower() in _NETCDF_SUFFIXES:
        return _open_arrays(path, "netcdf4", chunks)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"GRIB") or start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is a workbook, an archive or GRIB. Save it as CSV or NetCDF.")
    return read_csv(path, dialect, needed)


def expand(patterns: Sequence[str]) -> list[Path]:
    """Return the files that names or wildcards stand for."""
    paths: list[Path] = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise InputError(f"there is no file {pattern}. Check the path.")
        paths += map(Path, found)
    return paths


def _combine(parts: list[xr.Dataset], name: str | None) -> xr.Dataset:
    """Join files along the labelled dimension in which they differ, or else as more points."""
    first = parts[0]
    common: dict[str, Any] = {"coords": "minimal", "combine_attrs": "drop_conflicts"}
    if any(
        not first.indexes[d].equals(part.indexes.get(d)) for d in first.indexes for part in parts
    ):
        combined = xr.combine_by_coords(
            parts, data_vars="minimal", join="outer", compat="no_conflicts", **common
        )
        assert isinstance(combined, xr.Dataset)
        return combined
    common |= {"compat": "equals", "join": "exact"}
    if "time" in first.coords and first["time"].ndim == 0:
        return xr.concat(parts, "time", data_vars=[name], **common)
    dims = first[name].dims if name in first else first.dims
    loose = [dim for dim in dims if dim not in first.indexes]
    if not loose:
        raise ValueError("they cover the same coordinates")
    return xr.concat(parts, loose[0], data_vars="minimal", **common)


def open_inputs(
    patterns: Sequence[str], chunks: Any, dialect: Dialect, needed: Sequence[str]
) -> xr.Dataset:
    """Open one or several files as one dataset. `needed` names variables, the main one first."""
    paths = expand(patterns)
    if len(paths) == 1:
        return _open_one(paths[0], chunks, dialect, needed)
    parts = [_open_one(path, chunks or {}, dialect, needed) for path in paths]
    if missing := [
        path for path, part in zip(paths, parts, strict=True) if needed and needed[0] not in part
    ]:
        raise InputError(f"{missing[0]} has no variable {needed[0]!r}. Leave that file out.")
    try:
        return _combine(parts, needed[0] if needed else None)
    except ValueError as error:
        raise InputError(
            f"the {len(paths)} input files cannot be joined ({str(error).splitlines()[0]}). "
            "Join them with xarray, and save one file."
        ) from None
