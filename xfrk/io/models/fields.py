"""A field (its columns and coordinates) as a JSON record and two datasets."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import CoordinateSystem
from xfrk.cf.field import Field, History
from xfrk.cf.long_tables import LongRows
from xfrk.cf.possible import Possible
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.datetimes import has_epoch
from xfrk.core.basis.automatic import Grid
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.noise.transforms import TRANSFORMS, Transform
from xfrk.io.models.sources import SOURCES, read_sources, source_parts
from xfrk.io.models.specifications import require
from xfrk.io.models.stored_columns import OBSERVATIONS
from xfrk.io.names import writable
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import Table

COORDINATES = "coordinates"
LONG_ROWS = "long_rows"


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
        keys = rows.corner_keys(sample.corners.shape[1])
        columns |= dict(zip(keys, sample.corners.reshape(len(sample), -1).T, strict=True))
    sizes = {**dict.fromkeys(field.extra_dims, 1), "sample": len(sample)}
    table = Table.of({key: xr.Variable("sample", column) for key, column in columns.items()}, sizes)
    frame = field.slice_frame().assign_coords(
        {name: ("sample", sample.xy[:, axis]) for axis, name in enumerate(field.position_names)}
    )
    return replace(field, table=table, dims=table.dims, frame=frame, mapping=None)


def compressed(ds: xr.Dataset) -> xr.Dataset:
    """Have a dataset's numbers written with compression, and return it."""
    for variable in ds.variables.values():
        variable.encoding = {"zlib": True, "complevel": 1} if variable.dtype.kind in "fiu" else {}
    return ds


def _frame_parts(frame: xr.Dataset) -> tuple[dict[str, Any], xr.Dataset]:
    """Return coordinates as a file can hold them, and the record that restores them."""
    frame, renamed = writable(compute(frame)[0])
    kinds = {key: variable.dtype.kind for key, variable in frame.variables.items()}
    record = {
        "coords": list(frame.coords),
        "times": [key for key, kind in kinds.items() if kind in "MO"],
        "cftimes": [key for key, kind in kinds.items() if kind == "O"],
        "durations": [key for key, kind in kinds.items() if kind == "m"],
        "resolutions": {
            key: np.datetime_data(frame[key].dtype)[0]
            for key, kind in kinds.items()
            if kind in "Mm"
        },
        "renamed": renamed,
    }
    return record, frame


def field_parts(field: Field) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return a field's record, and its columns and coordinates by the names of their groups."""
    table = field.table
    frames = {}
    record, frames[COORDINATES] = _frame_parts(field.frame)
    record["long"] = None
    if field.long is not None:
        record["long"], frames[LONG_ROWS] = _frame_parts(field.long.frame)
        record["long"] |= {"dims": field.long.dims, "wide_dims": field.long.wide_dims}
    if rows.BESIDE in table.columns:
        record["sources"], stored = source_parts(field)
        frames[SOURCES] = compressed(stored)
        table = table.without(rows.BESIDE)
    columns = xr.Dataset()
    for number, column in enumerate(table.columns.values()):
        dims = [
            f"d{axis}" if size == table.shape[axis] else f"one{axis}"
            for axis, size in enumerate(column.shape)
        ]
        columns[f"column{number}"] = xr.Variable(dims, column)
    record |= {
        "name": field.name,
        "attrs": dict(field.attrs),
        "table_dims": list(table.dims),
        "shape": list(table.shape),
        "columns": list(table.columns),
        "extra_dims": list(field.extra_dims),
        "dims": list(field.dims),
        "mapping": field.mapping,
        "position_names": list(field.position_names),
        "system": asdict(field.system),
        "meridian": field.meridian,
        "weights_name": field.weights_name,
        "covariate_units": dict(field.covariate_units),
        "transform": field.transform.name,
        "period": field.period,
        "clock": field.clock and asdict(field.clock),
        "has_stamps": field.has_stamps,
        "flags": field.flags,
        "differences": field.differences,
        "history": field.history,
        "inputs": field.inputs,
        "possible": list(map(str, field.possible)),  # JSON has no infinity.
        "size_name": field.size_name,
        "time_name": field.time_name,
        "grid": field.grid and [np.asarray(part).tolist() for part in field.grid],
    }
    return record, frames | {OBSERVATIONS: compressed(columns)}


def _decoded(frame: xr.Dataset, record: Mapping[str, Any]) -> xr.Dataset:
    """Decode just the times that were decoded when the model was fitted."""
    coders: dict[Any, Any] = dict.fromkeys(frame.variables, False)
    durations: dict[Any, Any] = dict.fromkeys(frame.variables, False)
    resolutions = record["resolutions"]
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
    return frame.set_coords(record["coords"]).rename(record["renamed"])


def _clock(record: Mapping[str, Any], frame: xr.Dataset) -> Clock | None:
    """Return the saved clock, or that by which formats 1 and 2 counted."""
    if record["time_name"] is None or "clock" in record:
        return record.get("clock") and Clock(**record["clock"])
    times = frame.variables.get(record["time_name"])
    if times is None:
        return Clock()
    if times.dtype.kind in "fiu" and not has_epoch(times) and not 1e7 < times.max() < 3e7:
        return Clock()  # Only eight digits were a date.
    return Clock.of(times)


def read_field(
    record: Mapping[str, Any], columns: xr.Dataset, read_frame: Callable[[str], xr.Dataset]
) -> Field:
    """Rebuild a field from undecoded coordinates and its columns."""
    shape = tuple(record["shape"])
    arrays = {}
    grid = record["grid"]
    for number, key in enumerate(record["columns"]):
        column = columns[f"column{number}"].data
        require(all(n in (1, size) for n, size in zip(column.shape, shape, strict=True)), "table")
        arrays[key] = column if column.dtype.kind == "f" else np.asarray(column).astype(object)
    require(
        arrays[rows.VALUE].shape == shape and record["transform"] in (None, *TRANSFORMS), "table"
    )
    if "sources" in record:
        slices = [n if axis < len(record["extra_dims"]) else 1 for axis, n in enumerate(shape)]
        stored = xr.decode_cf(read_frame(SOURCES), decode_times=False)
        arrays[rows.BESIDE] = read_sources(record["sources"], stored, tuple(slices))
    frame = _decoded(read_frame(COORDINATES), record)
    long = record["long"]
    if long is not None:
        given = _decoded(read_frame(LONG_ROWS), long)
        long = LongRows(given, tuple(long["dims"]), tuple(long["wide_dims"]))
    return Field(
        name=record["name"],
        attrs=record["attrs"],
        table=Table(tuple(record["table_dims"]), shape, {}).with_columns(arrays),
        extra_dims=tuple(record["extra_dims"]),
        dims=tuple(record["dims"]),
        frame=frame,
        clock=_clock(record, frame),
        has_stamps=record["has_stamps"],
        long=long,
        flags=tuple(record["flags"]),
        differences=tuple(record.get("differences", ())),
        history=record.get("history") and History(*record["history"]),
        possible=Possible(*map(float, record.get("possible", ()))),
        inputs=tuple(map(str, record.get("inputs", ()))),
        mapping=record["mapping"],
        position_names=tuple(record["position_names"]),
        system=CoordinateSystem(**record["system"]),
        meridian=record["meridian"],
        weights_name=record["weights_name"],
        covariate_units=record["covariate_units"],
        transform=Transform(record["transform"]),
        period=record["period"],
        size_name=record["size_name"],
        time_name=record["time_name"],
        grid=grid and Grid(np.array(grid[0]), np.array(grid[1]), (grid[2][0], grid[2][1])),
    )
