"""`xfrk.open_dataset`: the reader of the data, as users call it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.grid import axis_attrs, mapping_attrs
from xfrk.cf.positions import find_positions
from xfrk.cf.reading import variable_of
from xfrk.cf.tidy import tidied
from xfrk.errors import InputError
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.joining import value_names
from xfrk.io.reading.roles import Paths, Reader
from xfrk.io.reading.selecting import select, selections


def prepared(ds: xr.Dataset, name: str | None, sel: Any, standard_name: str | None) -> xr.Dataset:
    """Return the selected part of opened data, whose main variable, if it is known, is `name`."""
    if name is not None:
        variable_of(ds, name)
    elif standard_name is not None:
        raise InputError("standard_name is that of the first of the variables. Name one.")
    ds = tidied(ds, [] if name is None else [name])
    if standard_name is not None:
        ds = ds.copy()
        ds.variables[name].attrs["standard_name"] = standard_name
    return select(ds, selections(sel))


def _with_positions(ds: xr.Dataset, name: str | None, coords: Any, crs: Any) -> xr.Dataset:
    """Return a dataset whose positions and coordinate system are marked as CF marks them."""
    positions = find_positions(ds, name, coords, crs)
    system = positions.system
    ds = ds.copy()
    for axis, (key, values) in enumerate(
        zip(positions.names, (positions.x, positions.y), strict=True)
    ):
        links = {link: text for link, text in ds[key].attrs.items() if link == "bounds"}
        attrs = axis_attrs(system, axis) | links
        attrs.setdefault("standard_name", f"projection_{'xy'[axis]}_coordinate")
        ds.coords[key] = xr.Variable(values.dims, values.data, attrs)
    if crs is not None and system.crs is not None:
        mapping = positions.mapping or "crs"
        ds.coords[mapping] = xr.Variable((), np.int32(0), mapping_attrs(system))
        for key in value_names(ds):
            ds[key].encoding.pop("grid_mapping", None)
            ds[key].attrs["grid_mapping"] = mapping
    return ds


def open_dataset(
    paths: Paths | pd.DataFrame,
    variables: str | Sequence[str] | None = None,
    *,
    sel: Mapping[str, Any] | Sequence[str] | None = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    stations: Paths | pd.DataFrame | xr.Dataset | None = None,
    standard_name: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    chunks: Any = None,
) -> xr.Dataset:
    """Open files as one dataset, exactly as the command does.

    It reads NetCDF, Zarr, GRIB, GeoTIFF, ESRI ASCII grids, CSV and other text tables, Excel
    workbooks, Parquet and vector files of points, compressed or not. A table's rows lie on the
    dimension ``point``. A column that could be read in two ways stays text, and says why when it
    is used.

    Parameters
    ----------
    paths : str, path-like, a list of them, or DataFrame
        Files or wildcards. Several files are joined: times are stacked, tiles are put together,
        and variables are set side by side.
    variables : str or list of str, optional
        The variable that will be fitted, and then any that will be used with it. They are found in
        any letter case, group or GRIB level, and are read as numbers or refused at once. The first
        names the values of a raster, or of a table with a column for each station.
    sel : dict or list of str, optional
        What to keep, as in ``{"time": "1990-04", "lat": slice(30, 45)}`` or ``["lat=30:45"]``.
    coords : (str, str), optional
        The names of the positions, east first.
    crs : optional
        Their coordinate system, as anything that pyproj accepts. The result carries it.
    stations : path, DataFrame or Dataset, optional
        A list of the stations' positions, for a table that only names them.
    standard_name : str, optional
        The CF standard name of the first variable. One such as ``"wind_from_direction"`` declares
        it a direction.
    missing : str, float or a list of them, optional
        Further codes for a missing value.
    decimal : {".", ","}, optional
        A table's decimal mark, if it is unclear.
    day_first : bool, optional
        The order of day and month in a table's dates, if it is unclear.
    encoding : str, optional
        A text file's encoding, if it is misread.
    sheet, layer : str, optional
        The sheet of a workbook, or the layer of a vector file, that has several.
    chunks : int, dict or "auto", optional
        Chunks for a lazy dataset, as in xarray.

    Returns
    -------
    Dataset

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous. The message names the keyword that settles it.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"lon": [7.4, 8.5], "lat": [46.9, 47.4], "tmax": [21.3, -999]})
    >>> xfrk.open_dataset(table, missing=-999).tmax.values.tolist()
    [21.3, nan]
    """
    named = [variables] if isinstance(variables, str) else list(variables or ())
    codes = () if missing is None else tuple(map(str, np.ravel(np.array(missing, object))))
    reader = Reader(Dialect(decimal, day_first, encoding, codes, sheet, layer))
    needed = [*named, *(coords or ())] if named else []
    opened = reader.data(paths, needed, chunks, coords, stations)
    if opened is paths:
        raise InputError(f"paths must be files or a DataFrame, not {type(paths).__name__}.")
    name = next(iter(named), None)
    ds = prepared(opened, name, sel, standard_name).copy()
    if coords is not None or crs is not None:
        ds = _with_positions(ds, name, coords, crs)
    if chunks and not ds.chunks:
        ds = ds.chunk(chunks)
    ds.set_close(opened.close)
    return ds


open_dataset.__module__ = "xfrk"
