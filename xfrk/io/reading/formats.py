"""Parquet, vector and GRIB files as datasets, each through its own library."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xfrk.cf.polygons import read_vector
from xfrk.errors import InputError, listing, require_extra

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")


def _points(table: pd.DataFrame, needed: Sequence[str]) -> xr.Dataset:
    """Return a table as loose points. Names match `needed` in any letter case, as in a CSV file."""
    table = table.reset_index(drop=not any(table.index.names))
    spelt = {name.casefold(): name for name in needed if name not in table.columns}
    ds = xr.Dataset()
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            values: Any = column.to_numpy(float, na_value=float("nan"))
        elif pd.api.types.is_datetime64_any_dtype(column):
            values = column.array if column.dt.tz else column.to_numpy()
        else:
            values = column.astype("string").fillna("").to_numpy(object)
        ds[spelt.get(str(name).casefold(), str(name))] = "point", values
    return ds


def read_points(path: Path, needed: Sequence[str]) -> xr.Dataset:
    """Read the points of a vector file, with its columns and its coordinate system."""
    table = read_vector(path)
    geometry = table.geometry.mask(table.geometry.is_empty)
    if kinds := set(geometry.geom_type.dropna()) - {"Point"}:
        raise InputError(
            f"{path} holds {listing(sorted(kinds))}, and not just points. Give polygons to "
            "--regions or --where."
        )
    ds = _points(pd.DataFrame(table.drop(columns=geometry.name)), needed)
    crs = table.crs
    names = ("x", "y")
    marks = [{"standard_name": f"projection_{axis}_coordinate"} for axis in names]
    if crs is not None and crs.is_geographic:
        names = ("lon", "lat")
        marks = [
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        ]
    for name, values, attrs in zip(names, (geometry.x, geometry.y), marks, strict=True):
        ds.coords[name] = "point", values.to_numpy(), attrs
    if crs is not None:
        for variable in ds.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        ds["crs"] = (), 0, crs.to_cf()
    return ds


def read_parquet(path: Path, needed: Sequence[str]) -> xr.Dataset:
    """Read a table, or the points of a GeoParquet file."""
    parquet = require_extra("pyarrow.parquet", "parquet", "A Parquet file")
    try:
        if b"geo" in (parquet.read_schema(path).metadata or {}):
            return read_points(path, needed)
        return _points(pd.read_parquet(path), needed)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a truncated or damaged Parquet file ({error}).") from None


def read_grib(path: Path, chunks: Any, needed: Sequence[str]) -> xr.Dataset:
    """Read the variables of a GRIB file that lie on the same levels as the main one."""
    cfgrib = require_extra("cfgrib", "grib", "A GRIB file")
    # Without indexpath, cfgrib would leave an index beside the user's file, and later unpickle it.
    options = {"backend_kwargs": {"indexpath": "", "errors": "raise"}, "decode_timedelta": True}
    try:
        parts = cfgrib.open_datasets(str(path.absolute()), chunks=chunks, **options)
    except Exception as error:  # ecCodes has errors of its own.
        raise InputError(f"{path} is a truncated or damaged GRIB file ({error}).") from None
    holders = [part for part in parts if needed and needed[0] in part]
    if len(holders) > 1:
        kinds = [part[needed[0]].attrs.get("GRIB_typeOfLevel") for part in holders]
        raise InputError(
            f"{path} has {needed[0]!r} on several kinds of level ({listing(kinds)}). Keep one, as "
            "with grib_copy -w typeOfLevel=..."
        )
    if not parts:
        raise InputError(f"{path} holds no GRIB message that can be read.")
    ds = (holders or parts)[0]
    for part in parts:
        for name, variable in part.data_vars.items():
            fits = all(
                dim in ds.indexes and ds.indexes[dim].equals(part.indexes.get(dim))
                for dim in variable.dims
                if dim in part.indexes
            )
            if (
                name not in ds
                and fits
                and all(ds.sizes.get(d) == n for d, n in variable.sizes.items())
            ):
                ds[name] = variable.variable
    for variable in ds.data_vars.values():
        if variable.attrs.get("standard_name") == "unknown":
            del variable.attrs["standard_name"]
    return ds
