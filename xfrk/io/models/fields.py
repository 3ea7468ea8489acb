"""A field (its columns and coordinates) as a JSON record and two datasets."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import CoordinateSystem
from xfrk.cf.field import Field
from xfrk.core.basis.automatic import Grid
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.noise.transforms import TRANSFORMS, Transform
from xfrk.io.models.recipes import require
from xfrk.io.names import writable
from xfrk.lazy.table import Table


def reduced_to(field: Field, sample: Observations) -> Field:
    """Return a field of one slice with a sample of its observations in place of them all."""
    value = field.transform.inverse(sample.value, 0.0)
    columns = {rows.X: sample.xy[:, 0], rows.Y: sample.xy[:, 1], rows.VALUE: value}
    columns |= {rows.COVARIATE + name: column for name, column in sample.covariates.items()}
    if sample.weight is not None:
        columns[rows.WEIGHT] = sample.weight
    if sample.noise is not None:
        columns[rows.NOISE] = np.sqrt(sample.noise)
    if sample.corners is not None:
        columns |= dict(zip(rows.CORNERS, sample.corners.reshape(-1, 8).T, strict=True))
    sizes = {**dict.fromkeys(field.extra_dims, 1), "sample": len(sample)}
    table = Table.of({key: xr.Variable("sample", column) for key, column in columns.items()}, sizes)
    frame = field.slice_frame().assign_coords(
        {name: ("sample", sample.xy[:, axis]) for axis, name in enumerate(field.position_names)}
    )
    return replace(field, table=table, dims=table.dims, frame=frame, mapping=None)


def field_parts(field: Field) -> tuple[dict[str, Any], xr.Dataset, xr.Dataset]:
    """Return a field's record, its columns and its coordinates."""
    table, (frame, renamed) = field.table, writable(field.frame)
    columns = xr.Dataset()
    for number, column in enumerate(table.columns.values()):
        dims = [
            f"d{axis}" if size == table.shape[axis] else f"one{axis}"
            for axis, size in enumerate(column.shape)
        ]
        columns[f"column{number}"] = xr.Variable(dims, column)
    record = {
        "name": field.name,
        "attrs": dict(field.attrs),
        "table_dims": list(table.dims),
        "shape": list(table.shape),
        "columns": list(table.columns),
        "extra_dims": list(field.extra_dims),
        "dims": list(field.dims),
        "coords": list(frame.coords),
        "times": [k for k, v in frame.variables.items() if v.dtype.kind in "MO"],
        "cftimes": [k for k, v in frame.variables.items() if v.dtype.kind == "O"],
        "resolutions": {
            key: np.datetime_data(variable.dtype)[0]
            for key, variable in frame.variables.items()
            if variable.dtype.kind in "Mm"
        },
        "durations": [k for k, v in frame.variables.items() if v.dtype.kind == "m"],
        "mapping": field.mapping,
        "position_names": list(field.position_names),
        "system": asdict(field.system),
        "meridian": field.meridian,
        "weights_name": field.weights_name,
        "covariate_units": dict(field.covariate_units),
        "transform": field.transform.name,
        "renamed": renamed,
        "period": field.period,
        "size_name": field.size_name,
        "time_name": field.time_name,
        "grid": field.grid and [np.asarray(part).tolist() for part in field.grid],
    }
    return record, columns, frame


def _decoded(frame: xr.Dataset, record: Mapping[str, Any]) -> xr.Dataset:
    """Decode just the times that were decoded when the model was fitted."""
    coders: dict[Any, Any] = dict.fromkeys(frame.variables, False)
    durations: dict[Any, Any] = dict.fromkeys(frame.variables, False)
    resolutions = record.get("resolutions", {})
    for key in record["times"]:
        use_cftime = key in record["cftimes"] or None
        coders[key] = xr.coders.CFDatetimeCoder(use_cftime, resolutions.get(key, "ns"))
    for key in record["durations"]:
        durations[key] = xr.coders.CFTimedeltaCoder(resolutions.get(key, "ns"))
    frame = xr.decode_cf(
        frame, decode_times=coders, decode_timedelta=durations, decode_coords=False
    )
    frame.attrs.pop("coordinates", None)
    for variable in frame.variables.values():
        variable.attrs.pop("coordinates", None)
        variable.encoding.setdefault("_FillValue", None)
    return frame.set_coords(record["coords"]).rename(record.get("renamed", {}))


def read_field(record: Mapping[str, Any], columns: xr.Dataset, frame: xr.Dataset) -> Field:
    """Rebuild a field from undecoded coordinates and its columns."""
    shape, arrays, grid = tuple(record["shape"]), {}, record.get("grid")
    for number, key in enumerate(record["columns"]):
        column = columns[f"column{number}"].data
        require(all(n in (1, size) for n, size in zip(column.shape, shape, strict=True)), "table")
        arrays[key] = column if column.dtype.kind == "f" else np.asarray(column).astype(object)
    require(
        arrays[rows.VALUE].shape == shape and record["transform"] in (None, *TRANSFORMS), "table"
    )
    return Field(
        name=record["name"],
        attrs=record["attrs"],
        table=Table(tuple(record["table_dims"]), shape, {}).with_columns(arrays),
        extra_dims=tuple(record["extra_dims"]),
        dims=tuple(record["dims"]),
        frame=_decoded(frame, record),
        mapping=record["mapping"],
        position_names=tuple(record["position_names"]),
        system=CoordinateSystem(**record["system"]),
        meridian=record["meridian"],
        weights_name=record["weights_name"],
        covariate_units=record["covariate_units"],
        transform=Transform(record["transform"]),
        period=record.get("period"),
        size_name=record.get("size_name"),
        time_name=record.get("time_name"),
        grid=grid and Grid(np.array(grid[0]), np.array(grid[1]), (grid[2][0], grid[2][1])),
    )
