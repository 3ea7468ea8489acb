"""Opening the command's inputs."""

import glob
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xfrk.cf.files import check_whole
from xfrk.cf.missing import RANGE_ATTRIBUTES, numeric
from xfrk.errors import InputError, listing, require_extra
from xfrk.io import rasters
from xfrk.io.reading import formats
from xfrk.io.reading.joining import join
from xfrk.io.reading.spreadsheet import Dialect, read_csv
from xfrk.io.reading.stations import read_with_stations, with_stations

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".he5")
# How other formats begin.
_FOREIGN_MARKS = {
    b"PK\x03\x04": "a workbook or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "a gzip archive",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"BUFR": "BUFR",
    b"ARROW1": "an Arrow or Feather file",
    b"SQLite format": "an SQLite database",
    b"\x0e\x03\x13\x01": "HDF4",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB ": "a MATLAB file",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}
_UNNAMED_DIM = "phony_dim_"
# xarray's open_groups ignores decode_cf=False.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ["mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"],
    False,
)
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


def _on_dims_of(variable: xr.Variable, main: xr.Variable | None) -> xr.Variable:
    """Give a variable of plain HDF5, whose dimensions are unnamed, those of the same sizes."""
    if main is None or not all(str(dim).startswith(_UNNAMED_DIM) for dim in variable.dims):
        return variable
    starts = range(main.ndim - variable.ndim + 1)
    fitting = [at for at in starts if main.shape[at : at + variable.ndim] == variable.shape]
    if len(fitting) != 1 or not variable.ndim:
        return variable
    renamed = variable.to_base_variable()
    renamed.dims = main.dims[fitting[0] : fitting[0] + variable.ndim]
    return renamed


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
    images = [v for ds in groups.values() for v in ds.variables.values()]
    main = max(images, key=lambda variable: variable.size, default=None)
    if holders:
        main = groups[holders[0]].variables[wanted[0][2]]
    for group in sorted(groups, key=distance):
        for name, variable in groups[group].variables.items():
            full = f"{group.strip('/')}/{name}"
            variable = _on_dims_of(variable, main)
            key = next((n for n in needed if n.strip("/") == full), name)
            if key not in flat.variables and all(
                flat.sizes.get(d, n) == n for d, n in variable.sizes.items()
            ):
                (flat.coords if name in groups[group].coords else flat)[key] = variable
    return flat


def _open_arrays(path: Path, engine: str, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Open NetCDF or Zarr. Times that cannot be decoded stay as numbers with their units."""
    check_whole(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            groups = {}
            stored = xr.open_groups(path.absolute(), engine=engine, chunks=chunks, **_UNDECODED)
            for group, raw in stored.items():
                OPEN_FILES.callback(raw.close)
                group = f"/{group.strip('/.')}"
                if raw.variables or group == "/":
                    decode = _decodable_times(raw)
                    groups[group] = xr.decode_cf(raw, decode_times=decode, decode_timedelta=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} cannot be opened; it may be truncated or damaged ({error})."
        ) from None
    return groups["/"] if len(groups) == 1 else _flattened(groups, needed, path)


def _without_codes(ds: xr.Dataset, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
    """Apply what the user says of a file of arrays."""
    if dialect.stations is not None:
        raise InputError("--stations gives the positions for a CSV file. Leave it out.")
    codes = pd.to_numeric(pd.Series(dialect.missing, dtype=object), errors="coerce").dropna()
    names = [name for name in needed if name in ds.data_vars and ds[name].dtype.kind in "fiu"]
    for name in names if len(codes) else ():
        values = numeric(ds.variables[name], name)
        for code in codes:
            values = values.where(abs(values - code) > 1e-6 * abs(code))
        ds = ds.assign({name: (values.dims, values.data, ds[name].attrs)})
        for key in RANGE_ATTRIBUTES:
            ds[name].attrs.pop(key, None)
    return ds


def _open_one(path: Path, chunks: Any, dialect: Dialect, needed: Sequence[str]) -> xr.Dataset:
    if path.is_dir():
        if path.suffix != ".zarr" and not any(
            (path / mark).exists() for mark in ("zarr.json", ".zgroup")
        ):
            raise InputError(f"{path} is a folder. Name the files in it, as in '{path}/*.nc'.")
        require_extra("zarr", "zarr", "A Zarr store")
        return _without_codes(_open_arrays(path, "zarr", chunks, needed), dialect, needed)
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"GRIB"):
        return _without_codes(formats.read_grib(path, chunks, needed), dialect, needed)
    if start.startswith(b"PAR1") or path.suffix.lower() in formats.VECTOR_SUFFIXES:
        read = formats.read_parquet if start.startswith(b"PAR1") else formats.read_points
        table = _without_codes(read(path, needed), dialect._replace(stations=None), needed)
        return table if dialect.stations is None else with_stations(table, path, dialect, needed)
    for mark, kind in _FOREIGN_MARKS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {kind}, which is not read. Save it as CSV or NetCDF.")
    if start.startswith(_NETCDF_MARKS) or path.suffix.lower() in _NETCDF_SUFFIXES:
        return _without_codes(_open_arrays(path, "netcdf4", chunks, needed), dialect, needed)
    if start.startswith(rasters.MARKS):
        return _without_codes(rasters.read_geotiff(path, chunks, needed), dialect, needed)
    if dialect.stations is not None:
        return read_with_stations(path, dialect, needed)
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
    for path, part in zip(paths, parts, strict=True):
        if needed and not set(needed) & set(part.data_vars) and needed[0] not in part:
            raise InputError(f"{path} has no variable {needed[0]!r}. Leave that file out.")
    try:
        return join(parts, needed, coords)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"the {len(paths)} input files cannot be joined ({str(error).splitlines()[0]}). "
            "Join them with xarray, and save one file."
        ) from None
