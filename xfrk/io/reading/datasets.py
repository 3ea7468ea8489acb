"""Telling each file's format by its content, and opening one or several as one dataset."""

import enum
import glob
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xfrk._runtime.limits import check_memory
from xfrk.cf.missing import RANGE_ATTRIBUTES, numeric
from xfrk.errors import InputError
from xfrk.io.reading import arrays, bands, compressed, frames, grib, tables, text, workbooks
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.joining import join, value_names
from xfrk.io.reading.rasters import FIRST_FILE, read_rasters
from xfrk.io.reading.stations import StationList, with_stations

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".he5")
# How the formats begin that are not read.
_FOREIGN_MARKS = {
    b"\xd0\xcf\x11\xe0": "a workbook of the old kind (.xls)",
    b"7z\xbc\xaf": "a 7z archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"BUFR": "BUFR",
    b"ARROW1": "an Arrow or Feather file",
    b"SQLite format": "an SQLite database",
    b"\x0e\x03\x13\x01": "HDF4",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB ": "a MATLAB file",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}
_FOREIGN_MEMBERS = {
    "content.xml": "an OpenDocument workbook",
    "xl/workbook.bin": "a binary workbook",
    "word/document.xml": "a Word document",
}
_SNIFFED_BYTES = 512
_DEEPEST = 2  # Archives within archives.
_TAR_MARK = slice(257, 262)


class Format(enum.Enum):
    """What a file or a folder holds. `PACKED` is anything that must be unpacked to be read."""

    NETCDF = enum.auto()
    ZARR = enum.auto()
    ZIPPED_ZARR = enum.auto()
    GRIB = enum.auto()
    RASTER = enum.auto()
    PARQUET = enum.auto()
    VECTOR = enum.auto()
    WORKBOOK = enum.auto()
    TEXT = enum.auto()
    PACKED = enum.auto()


def _unread(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is {kind}, which is not read. Save it as CSV or NetCDF.")


def _zarr_folder(path: Path) -> str | None:
    """Return the folder of a zip archive that holds a Zarr store, if one does."""
    marks = [name for name in compressed.members(path) if name.name in arrays.ZARR_MARKS]
    return "/".join(min(marks, key=lambda name: len(name.parts)).parts[:-1]) if marks else None


def _format_of_zip(path: Path) -> Format:
    names = compressed.members(path)
    for name in map(str, names):
        if name in _FOREIGN_MEMBERS:
            raise _unread(path, _FOREIGN_MEMBERS[name])
    if workbooks.MARK in map(str, names):
        return Format.WORKBOOK
    if _zarr_folder(path) is not None:
        return Format.ZIPPED_ZARR
    suffixes = {name.suffix.lower() for name in names}
    return Format.VECTOR if ".shp" in suffixes else Format.PACKED


def _format_of_stream(path: Path, name: Path) -> Format:
    """Tell a file's format by its first bytes, unpacked, or else by the ending of its `name`."""
    start = compressed.read_bytes(path, _SNIFFED_BYTES)
    if start.startswith(compressed.ZIP_MARK):
        return _format_of_zip(path) if name == path else Format.PACKED
    if start.startswith(frames.PARQUET_MARK):
        return Format.PARQUET
    if name.suffix.lower() in frames.VECTOR_SUFFIXES:
        return Format.VECTOR
    if start[_TAR_MARK] == b"ustar":
        raise InputError(f"{path} is a tar archive. Unpack it, and name the files in it.")
    for mark, kind in _FOREIGN_MARKS.items():
        if start.startswith(mark):
            raise _unread(path, kind)
    if start.startswith(_NETCDF_MARKS):
        return Format.NETCDF
    if bands.driver_of(name, start):
        return Format.RASTER
    if grib.is_grib(start):
        return Format.GRIB
    return Format.NETCDF if name.suffix.lower() in _NETCDF_SUFFIXES else Format.TEXT


def format_of(path: Path) -> Format:
    """Tell what a file or a folder holds, or name the format if it is not read."""
    if path.is_dir():
        if path.suffix == ".zarr" or any((path / mark).exists() for mark in arrays.ZARR_MARKS):
            return Format.ZARR
        raise InputError(f"{path} is a folder. Name the files in it, as in '{path}/*.nc'.")
    if not compressed.is_compressed(path):
        return _format_of_stream(path, path)
    is_text = _format_of_stream(path, path.with_suffix("")) == Format.TEXT
    return Format.TEXT if is_text else Format.PACKED


def _files_in(path: Path) -> list[Path]:
    """Return the files of a partitioned table, or else the path itself."""
    return (path.is_dir() and frames.parquet_files(path)) or [path]


def _formats(paths: Sequence[Path], folders: ExitStack, depth: int = 0) -> dict[Path, Format]:
    """Return the files that some paths hold, with their formats. Archives go into `folders`."""
    kinds: dict[Path, Format] = {}
    for path in (file for given in paths for file in _files_in(given)):
        if (kind := format_of(path)) != Format.PACKED:
            kinds[path] = kind
        elif depth < _DEEPEST:
            kinds |= _formats(folders.enter_context(compressed.unpacked(path)), folders, depth + 1)
        else:
            raise InputError(f"{path} is an archive within archives. Unpack it first.")
    return kinds


def expand(patterns: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """Return the files that names or wildcards stand for."""
    paths: list[Path] = []
    for given in (os.fspath(one) for one in patterns):
        pattern = given if Path(given).exists() else os.path.expanduser(given)
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise InputError(f"there is no file {pattern}. Check the path.")
        paths += map(Path, found)
    return paths


def without_codes(ds: xr.Dataset, missing: Sequence[str], needed: Sequence[str]) -> xr.Dataset:
    """Return a dataset of arrays with NaN for the user's own missing codes."""
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    if codes.empty:
        return ds
    names = [name for name in needed if name in ds.data_vars and ds[name].dtype.kind in "fiu"]
    for name in names if names and names[0] == needed[0] else value_names(ds):
        values = numeric(ds.variables[name], name)
        for code in codes:
            values = values.where(abs(values - code) > 1e-6 * abs(code))
        attrs = {key: value for key, value in ds[name].attrs.items() if key not in RANGE_ATTRIBUTES}
        ds = ds.assign({name: (values.dims, values.data, attrs)})
    return ds


@dataclass(frozen=True)
class Opener:
    """How to open some files. `needed` names variables, the main one first.

    The files are observations if `is_data`. With `names_lone_band`, a raster's only variable is the
    main one. Any `stations` give the positions for a table, and `coords` name the positions.
    """

    dialect: Dialect
    needed: Sequence[str] = ()
    chunks: Any = None
    is_data: bool = False
    stations: StationList | None = None
    coords: Any = None
    names_lone_band: bool = False

    def _placed(self, ds: xr.Dataset, path: Any, is_table: bool) -> xr.Dataset:
        """Apply the missing codes and the stations to what is not read from text."""
        ds = without_codes(ds, self.dialect.missing, self.needed)
        if self.stations is None:
            return ds
        if not is_table:
            raise InputError(f"stations= gives the positions for a table, and {path} is none.")
        return with_stations(ds, path, self.stations, next(iter(self.needed), None))

    def frame(self, table: Any, shown: object = "the table") -> xr.Dataset:
        """Return a DataFrame or a GeoDataFrame as points."""
        return self._placed(frames.as_points(table, self.needed, shown), shown, is_table=True)

    def _table(self, path: Path, kind: Format) -> xr.Dataset:
        if kind == Format.PARQUET:
            return self.frame(frames.read_parquet(path), path)
        if kind == Format.VECTOR:
            return self.frame(frames.read_vector(path, self.dialect.layer), path)
        if kind == Format.WORKBOOK:
            sheets = workbooks.sheets_of(path, self.dialect.decimal)
            content = tables.chosen_sheet(path, sheets, self.dialect, self.needed, self.stations)
        else:
            content = text.decoded(path, self.dialect.encoding)
        return tables.read_table(path, content, self.dialect, self.needed, self.stations)

    def _arrays(self, path: Path, kind: Format) -> xr.Dataset:
        if kind == Format.ZIPPED_ZARR:
            return arrays.read_zipped_zarr(path, _zarr_folder(path) or "", self.chunks, self.needed)
        read = {Format.NETCDF: arrays.read_netcdf, Format.ZARR: arrays.read_zarr}
        return read.get(kind, grib.read_grib)(path, self.chunks, self.needed)

    def _check_each_serves(self, parts: Sequence[tuple[Path, xr.Dataset]]) -> None:
        """Refuse one of several files that holds nothing of what the others are read for."""
        idle = [path for path, part in parts if not set(self.needed) & set(part.variables)]
        if 0 < len(idle) < len(parts):
            raise InputError(f"{idle[0]} has no variable {self.needed[0]!r}. Leave that file out.")

    def _joined(self, kinds: dict[Path, Format], handles: ExitStack) -> xr.Dataset:
        each = self if len(kinds) == 1 else replace(self, chunks=self.chunks or {})
        parts: list[tuple[Path, xr.Dataset]] = []
        rasters = []
        for path, kind in kinds.items():
            if kind == Format.RASTER:
                driver = bands.driver_of(path, compressed.read_bytes(path, _SNIFFED_BYTES))
                rasters.append(bands.bands_of(path, driver or ""))
            elif kind in (Format.NETCDF, Format.ZARR, Format.ZIPPED_ZARR, Format.GRIB):
                stored = handles.enter_context(each._arrays(path, kind))
                parts.append((path, self._placed(stored, path, is_table=False)))
            else:
                parts.append((path, self._table(path, kind)))
        lone_name = self.needed[0] if self.names_lone_band and self.needed else None
        for grid in read_rasters(rasters, self.chunks, self.needed, self.is_data, lone_name):
            path = grid.encoding.pop(FIRST_FILE)
            parts.append((path, self._placed(grid, path, is_table=False)))
        if len(parts) == 1:
            return parts[0][1]
        self._check_each_serves(parts)
        return join([part for _, part in parts], self.needed, self.coords)

    def files(self, paths: Sequence[Path]) -> xr.Dataset:
        """Open some files as one dataset. Closing that closes them."""
        with ExitStack() as folders, ExitStack() as handles:
            kinds = _formats(paths, folders)
            ds = self._joined(kinds, handles).copy()
            if set(kinds) <= {file for path in paths for file in _files_in(path)}:
                ds.set_close(handles.pop_all().close)
                return ds
            # The unpacked files are about to go.
            check_memory(ds.nbytes, f"the contents of {paths[0]}", "Unpack it first.")
            return ds.compute()
