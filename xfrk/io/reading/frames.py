"""DataFrames and GeoDataFrames as points, and the Parquet and vector files that hold them."""

import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.ids import is_id
from xfrk.cf.polygons import has_geometry
from xfrk.cf.tidy import exact_numbers
from xfrk.cf.time import datetimes
from xfrk.core.arrays import Array
from xfrk.errors import InputError, listing, require_extra
from xfrk.io.reading import cells
from xfrk.io.reading.spreadsheet import ROWS

PARQUET_MARK = b"PAR1"
VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb", ".kml", ".gml")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def _of_decimals(column: pd.Series) -> Array:
    """Return a database's DECIMAL column as floats, or as text if it holds long ids."""
    if any(abs(item) > 2**53 and item == int(item) for item in column.dropna()):
        return column.astype("string").fillna("").to_numpy(object)
    return column.astype(float).to_numpy(float, na_value=np.nan)


def _variable(name: str, column: pd.Series) -> xr.Variable:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(
            column.to_numpy(), dtype=None if column.hasnans else column.dtype.categories.dtype
        )
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind in "iu" and is_id(name) and not column.hasnans:
        return xr.Variable(ROWS, column.to_numpy(f"{column.dtype.kind}8"))
    if column.dtype.kind in "fiub":
        return xr.Variable(ROWS, exact_numbers(column))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and getattr(column.dt, "tz", None):
        dates, zone = datetimes.without_zone(column)
        return xr.Variable(ROWS, dates, {datetimes.ZONE: zone})
    if column.dtype.kind in "Mm":
        return xr.Variable(ROWS, column.to_numpy(f"{column.dtype.kind}8[{column.dt.unit}]"))
    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal" or isinstance(next(iter(column.dropna()), None), Decimal):
        return xr.Variable(ROWS, _of_decimals(column))
    if kind in ("boolean", "integer", "floating", "mixed-integer-float"):
        return xr.Variable(ROWS, exact_numbers(column.convert_dtypes()))
    if datetimes.holds_dates(given := xr.Variable(ROWS, column.to_numpy(object))):
        dated = datetimes.dates_of(given)
        assert dated is not None
        dated.encoding = {datetimes.STEP: 1.0} if kind == "date" else {}
        return dated
    if kind == "bytes":
        column = column.map(lambda word: word.decode(errors="replace"), na_action="ignore")
    return xr.Variable(ROWS, column.astype("string").fillna("").to_numpy(object))


def _columns(table: pd.DataFrame, needed: Sequence[str]) -> xr.Dataset:
    """Return a table as loose points. Names match `needed` in any letter case, as in a CSV file."""
    index = [name for name in table.index.names if name is not None and name not in table.columns]
    if table.index.nlevels == 1 and table.index.dtype.kind == "M" and table.index.name is None:
        table = table.rename_axis("time")
        index = [] if "time" in table.columns else ["time"]
    table = table.reset_index(index) if index else table
    if len(twice := table.columns[table.columns.duplicated()]):
        raise InputError(f"the table has two columns named {twice[0]!r}. Rename one.")
    spelt = {name.casefold(): name for name in needed if name not in table.columns}
    ds = xr.Dataset()
    for heading, column in table.items():
        name = spelt.get(str(heading).casefold(), str(heading))
        ds[name] = _variable(name, column.reset_index(drop=True))
    return ds


def _with_geometry(table: Any, needed: Sequence[str], shown: object) -> xr.Dataset:
    geometry = table.geometry.mask(table.geometry.is_empty)
    if kinds := set(geometry.geom_type.dropna()) - {"Point"}:
        raise InputError(
            f"{shown} holds {listing(sorted(kinds))}, and not just points. Give polygons as "
            "regions= or where=."
        )
    ds = _columns(pd.DataFrame(table.drop(columns=geometry.name)), needed)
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
        ds.coords[name] = ROWS, values.to_numpy(), attrs
    if crs is not None:
        for variable in ds.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        ds["crs"] = (), 0, crs.to_cf()
    return ds


def as_points(table: Any, needed: Sequence[str], shown: object = "the table") -> xr.Dataset:
    """Return a DataFrame, or the points of a GeoDataFrame with their coordinate system."""
    if isinstance(table, pd.Series):
        table = table.to_frame(table.name or ("geometry" if has_geometry(table) else "value"))
    return _with_geometry(table, needed, shown) if has_geometry(table) else _columns(table, needed)


def read_vector(path: Path, layer: str | None) -> Any:
    """Return a vector file as a GeoDataFrame."""
    geopandas = require_extra("geopandas", "vector", "A vector file")
    try:
        layers = list(geopandas.list_layers(path).dropna()["name"])
        is_chosen = len(layers) < 2 or layer in layers
        table = (
            geopandas.read_file(path, layer=layer if layer in layers else None)
            if is_chosen
            else None
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a vector file ({error}).") from None
    if not is_chosen:
        raise InputError(f"{path} has the layers {listing(layers)}. Choose one with layer=NAME.")
    if not isinstance(table, geopandas.GeoDataFrame):
        raise InputError(f"{path} has no geometry. Save it with one.")
    if path.suffix.lower() in (".shp", ".zip"):  # A shapefile's rings run the other way.
        return table.set_geometry(table.geometry.reverse())
    return table


def _partitions(path: Path) -> dict[str, Any]:
    """Return the columns that the names of a file's folders stand for, as in date=2020-01-01."""
    columns: dict[str, Any] = {}
    for folder in path.absolute().parents:
        if not (found := re.fullmatch("([^=]+)=(.*)", folder.name)):
            break
        text = unquote(found[2])
        whole = cells.exact_ids(pd.Series([text], dtype=object))
        columns[unquote(found[1])] = (
            None if text == _NO_PARTITION else text if whole is None else whole[0]
        )
    return columns


def read_parquet(path: Path) -> pd.DataFrame:
    """Return a Parquet file as a DataFrame, or a GeoParquet file as a GeoDataFrame."""
    parquet = require_extra("pyarrow.parquet", "parquet", "A Parquet file")
    try:
        with parquet.ParquetFile(path) as file:
            if b"geo" in (file.schema_arrow.metadata or {}):
                geopandas = require_extra("geopandas", "vector", "A GeoParquet file")
                table = geopandas.read_parquet(path, partitioning=None)
            else:
                table = file.read().to_pandas(integer_object_nulls=True)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a truncated or damaged Parquet file ({error}).") from None
    return table.assign(**{k: v for k, v in _partitions(path).items() if k not in table.columns})


def parquet_files(folder: Path) -> list[Path]:
    """Return the files of a partitioned table; none if the folder holds anything else."""
    files = [one for one in sorted(folder.rglob("[!._]*")) if one.is_file()]
    for path in files:
        with path.open("rb") as file:
            if file.read(4) != PARQUET_MARK:
                return []
    return files
