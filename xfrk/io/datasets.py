"""Opening the command's inputs."""

import glob
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from xfrk.cf.source import check_whole
from xfrk.errors import InputError, listing, require_extra
from xfrk.io import rasters
from xfrk.io.joining import join
from xfrk.io.spreadsheet import Dialect, read_csv
from xfrk.io.stations import read_wide

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".he5")
# A command closes its files as it ends. NetCDF's library can crash on opening a file with strings
# if the garbage collector has closed one of several handles to it.
OPEN_FILES = ExitStack()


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


def _flattened(groups: dict[str, xr.Dataset], needed: Sequence[str], path: Path) -> xr.Dataset:
    """Return a file's groups as one dataset, around the group that holds the main variable."""
    wanted = [name.strip("/").rpartition("/") for name in needed]
    holders = [
        group
        for group, ds in groups.items()
        if wanted and wanted[0][2] in ds and wanted[0][0] in ("", group.strip("/"))
    ]
    if len(holders) > 1 and "/" not in holders:
        names = [f"{group.strip('/')}/{wanted[0][2]}" for group in sorted(holders)]
        raise InputError(
            f"several groups of {path} hold {needed[0]!r}. Name one of: {listing(names)}."
        )
    home = Path(holders[0] if holders else "/").parts

    def distance(group: str) -> tuple[bool, int]:
        parts = Path(group).parts
        shared = max(n for n in range(len(parts) + 1) if parts[:n] == home[:n])
        return shared < len(parts), -shared

    flat = xr.Dataset(attrs=groups["/"].attrs)
    for group in sorted(groups, key=distance):
        for name, variable in groups[group].variables.items():
            full = f"{group.strip('/')}/{name}"
            key = next((n for n in needed if n.strip("/") == full), name)
            if key not in flat.variables and all(
                flat.sizes.get(d, n) == n for d, n in variable.sizes.items()
            ):
                (flat.coords if name in groups[group].coords else flat)[key] = variable
    return flat


def _open_arrays(path: Path, engine: str, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Open NetCDF or Zarr. Times that cannot be decoded stay as numbers with their units."""
    options: dict[str, Any] = {"engine": engine, "decode_timedelta": False}
    check_whole(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            groups = {}
            for group, raw in xr.open_groups(path, decode_times=False, **options).items():
                with raw:
                    decode, group = _decodable_times(raw), f"/{group.strip('/.')}"
                where: dict[str, Any] = {} if group == "/" else {"group": group}
                groups[group] = xr.open_dataset(
                    path, chunks=chunks, decode_times=decode, **where, **options
                )
                OPEN_FILES.callback(groups[group].close)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} cannot be opened; it may be truncated or damaged ({error})."
        ) from None
    return groups["/"] if len(groups) == 1 else _flattened(groups, needed, path)


def _open_one(path: Path, chunks: Any, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
    if path.is_dir():
        if path.suffix != ".zarr" and not any(
            (path / mark).exists() for mark in ("zarr.json", ".zgroup")
        ):
            raise InputError(f"{path} is a folder. Name the files in it, as in '{path}/*.nc'.")
        require_extra("zarr", "zarr", "A Zarr store")
        return _open_arrays(path, "zarr", chunks, needed)
    with path.open("rb") as file:
        start = file.read(4)
    if start in _NETCDF_MARKS or path.suffix.lower() in _NETCDF_SUFFIXES:
        return _open_arrays(path, "netcdf4", chunks, needed)
    if start in rasters.MARKS:
        return rasters.read_geotiff(path, chunks, needed)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"GRIB") or start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is a workbook, an archive or GRIB. Save it as CSV or NetCDF.")
    if dialect.stations is not None:
        return read_wide(path, dialect, needed)
    return read_csv(path, dialect, needed)


def expand(patterns: Sequence[str]) -> list[Path]:
    """Return the files that names or wildcards stand for."""
    paths: list[Path] = []
    for given in patterns:
        pattern = given if Path(given).exists() else os.path.expanduser(given)
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise InputError(f"there is no file {pattern}. Check the path.")
        paths += map(Path, found)
    return paths


def open_inputs(
    patterns: Sequence[str],
    chunks: Any,
    dialect: Dialect,
    needed: Sequence[str],
    coords: Any = None,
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
        return join(parts, needed, coords)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"the {len(paths)} input files cannot be joined ({str(error).splitlines()[0]}). "
            "Join them with xarray, and save one file."
        ) from None
