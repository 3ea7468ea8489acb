"""A result as a tidy table: a row for each place or region, and each time."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk._runtime.limits import check_memory
from xfrk.cf.regions import COVERED
from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes
from xfrk.errors import require_extra
from xfrk.lazy.graphs import compute

SUFFIXES = (".csv", ".parquet", ".pq")
# Dimensions that become columns, such as tmax_quantile_0.05.
_ACROSS = ("quantile", "threshold")
# A spreadsheet runs a cell that starts so as a formula.
_FORMULA = r"[=+\-@\t\r]"


def require_tables(path: Path) -> None:
    """Say now if the format needs a library that is missing."""
    if path.suffix.lower() != ".csv":
        require_extra("pyarrow", "parquet", "A Parquet file")


def _flat(result: xr.Dataset) -> xr.Dataset:
    """Return the variables that lie on the main one's dimensions, or that can be made to."""
    dims = set(result[next(iter(result))].dims)
    bounded = {
        key: name
        for name, variable in result.variables.items()
        for link in ("bounds", "climatology")
        for key in named_in(variable, link)
    }
    flat = xr.Dataset()
    for name, variable in result.variables.items():
        others = [dim for dim in variable.dims if dim not in dims]
        if "grid_mapping_name" in variable.attrs or "crs_wkt" in variable.attrs:
            continue
        if not others:
            (flat.coords if name in result.coords else flat)[name] = variable
        elif others[0] in _ACROSS and name != others[0]:
            for at, level in enumerate(result[others[0]].values):
                flat[f"{name}_{level:g}"] = variable.isel({others[0]: at})
        elif name in bounded and variable.sizes[others[0]] == 2:
            for at, end in enumerate(("start", "end")):
                flat.coords[f"{bounded[name]}_{end}"] = variable.isel({others[0]: at})
    return flat


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """Return the table, with the labels first."""
    main = result[next(iter(result))]
    flat = _flat(result)
    check_memory(
        24.0 * main.size * len(flat.variables),
        f"a table of {main.size:,} rows",
        "Write NetCDF or Zarr, or select fewer.",
    )
    (flat,) = compute(flat)
    labels = [*(dim for dim in main.dims if dim in flat.coords), *flat.coords]
    columns: dict[str, Any] = {}
    last = [name for name in labels if name == COVERED]
    labels = [name for name in labels if name not in last]
    for name in dict.fromkeys([*labels, *flat.data_vars, *last]):
        values = flat.variables[name].set_dims(main.sizes).values.ravel()
        if values.dtype == object and datetimes.holds_dates(flat.variables[name]):
            values = datetimes.spelt(values)
        elif values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        elif values.dtype.kind == "M" and (zone := flat[name].attrs.get(datetimes.ZONE)):
            instants = pd.DatetimeIndex(datetimes.moved_to_zone(values, zone, datetimes.UTC))
            columns[str(name)] = instants.tz_localize(datetimes.UTC).tz_convert(zone)
            continue
        is_label = name in labels and values.dtype.kind == "f"
        is_whole = (
            is_label
            and np.all(np.nan_to_num(values) % 1 == 0)
            and np.nanmax(abs(values), initial=0) < 2**53
        )
        columns[str(name)] = pd.array(values, "Int64") if is_whole else values
    return pd.DataFrame(columns)


def _as_text(column: pd.Series) -> pd.Series:
    if not (column.dtype == object or pd.api.types.is_string_dtype(column)):
        return column
    text = column.astype("string")
    return text.mask(text.str.match(_FORMULA, na=False), "'" + text)


def write_table(result: xr.Dataset, path: Path) -> None:
    """Write CSV, as a spreadsheet will read it rightly, or Parquet."""
    table = as_table(result)
    if path.suffix.lower() != ".csv":
        table.to_parquet(path, index=False)
        return
    header = list(_as_text(pd.Series(table.columns, dtype=object)))
    # Without the mark at its start, Excel takes UTF-8 for the system's own code page.
    table.apply(_as_text).to_csv(path, index=False, header=header, encoding="utf-8-sig")
