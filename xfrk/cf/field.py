"""The variable to be kriged, with its positions and everything that is read beside it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk._runtime.caching import cached_property
from xfrk.cf import directions, long_tables
from xfrk.cf.cells import corner_columns
from xfrk.cf.columns import covariates, lookup
from xfrk.cf.crs import CoordinateSystem
from xfrk.cf.files import files_of
from xfrk.cf.grid import make_grid
from xfrk.cf.long_tables import LongRows
from xfrk.cf.missing import numeric
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.sampling import read_grids, with_covariates
from xfrk.cf.tidy import tidied
from xfrk.cf.time import recognition, steps
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.recognition import layer_dims
from xfrk.core.arrays import Array, Floats
from xfrk.core.basis.automatic import Grid
from xfrk.core.basis.terms import Sensor
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.geometry import longitude_span
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, listing, refuse_pair
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import Table, TableSource

_KEPT_ATTRIBUTES = ("units", "standard_name", "long_name", "cell_methods")
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


@dataclass(frozen=True, eq=False)
class Field:
    """A variable as a table on its extra dimensions and then its spatial ones.

    `frame` holds its coordinates, and `dims` their original order. `meridian` is the longitude
    about which a trend sees longitudes. `covariate_units` guards against a target in other units.
    A direction has a `period`, and its components as the first extra dimension. `files` are the
    files that it was read from. `size_name` is the variable of exposures or trials, and `time_name`
    the times along which observations inform one another, which the `clock` counts. With
    `has_stamps` many observations share each time. `long` has the rows of a long table that has
    been made wide. `flags` are the trend's variables whose numbers are codes. A series that goes on
    from a model's is solved with the slices at some `earlier_times`. The further sources that the
    `sensors` describe are in the column `rows.BESIDE`.
    """

    name: str
    attrs: Mapping[str, Any]
    table: Table
    extra_dims: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]
    frame: xr.Dataset
    mapping: Hashable | None
    position_names: tuple[Hashable, Hashable]
    system: CoordinateSystem
    meridian: float | None
    weights_name: str | None
    covariate_units: Mapping[str, str]
    transform: Transform
    grid: Grid | None = None
    period: float | None = None
    files: tuple[str, ...] = ()
    size_name: str | None = None
    time_name: Hashable | None = None
    clock: Clock | None = None
    has_stamps: bool = False
    long: LongRows | None = None
    flags: tuple[str, ...] = ()
    earlier_times: Floats | None = None
    sensors: tuple[Sensor, ...] = ()

    @property
    def time_axis(self) -> int | None:
        """Which extra dimension is the time along which slices inform one another, if one is."""
        if self.time_name is None or rows.TIME in self.table.columns:
            return None
        dim = (
            self.frame[self.time_name].dims[0]
            if self.time_name in self.frame.variables
            else self.time_name
        )
        return self.extra_dims.index(dim)

    @property
    def has_own_times(self) -> bool:
        """Whether each point has a time of its own, so that there are no slices along time."""
        return self.time_name is not None and self.time_axis is None

    @property
    def time_variable(self) -> xr.Variable:
        """The times as the data give them, or else the slices' numbers."""
        if self.time_name in self.frame.variables:
            return self.frame.variables[self.time_name]
        size = self.table.shape[self.table.dims.index(self.time_name)]
        return xr.Variable([self.time_name], np.arange(size))

    @cached_property
    def times(self) -> Floats:
        """The times as numbers."""
        assert self.clock is not None
        return self.clock.count(self.time_variable, self.time_name)

    @property
    def solved_times(self) -> Floats:
        """The times of all the slices that inform a result, in rising order."""
        return np.sort(
            np.append(self.times, [] if self.earlier_times is None else self.earlier_times)
        )

    @property
    def given_dims(self) -> tuple[Hashable, ...]:
        """The dimensions that the values were given on."""
        return self.dims if self.long is None else self.long.dims

    def as_given(self, variable: xr.Variable) -> xr.Variable:
        """Return a variable of the table on the dimensions that the values were given on."""
        if self.long is not None:
            variable = self.long.as_rows(variable)
        return variable.transpose(..., *self.given_dims, missing_dims="ignore")

    def as_column(self, variable: xr.Variable, absent: Any) -> Any:
        """Return a variable on some of `given_dims` as a column; it is `absent` at no given row."""
        if self.long is not None:
            variable = self.long.as_wide(variable, absent)
        return self.table.with_variables({"column": variable}).columns["column"]

    @property
    def extra_shape(self) -> tuple[int, ...]:
        """The shape of the array of slices."""
        return self.table.shape[: len(self.extra_dims)]

    @property
    def is_single(self) -> bool:
        """Whether there is one slice."""
        return int(np.prod(self.extra_shape)) == 1

    def source(self, table: Table | None = None) -> TableSource:
        """Return the usable observations of the table, or of a part of it."""
        if table is None and self.transform.family and self.is_single:
            table = (
                self.table.loaded()
            )  # A family's pseudo-observations are kept in the order of the rows.
        return TableSource(
            table or self.table, partial(rows.observations, transform=self.transform)
        )

    @cached_property
    def sets(self) -> Array:
        """The column `rows.BESIDE` in memory. Slices that share a set hold one object."""
        column = self.table.columns[rows.BESIDE]
        return column if isinstance(column, np.ndarray) else column.compute(scheduler="synchronous")

    @cached_property
    def beside(self) -> list[Observations]:
        """The further sources' observations in all the slices. Each set comes once."""
        if rows.BESIDE not in self.table.columns:
            return []
        return list({id(one): one for sets in self.sets.flat for one in sets}.values())

    def observed_cells(self) -> Floats | None:
        """Return the corners of the cells whose means are ever observed, by any source."""
        each = [self._own_cells(), *(one.corners for one in self.beside)]
        cells = [corners for corners in each if corners is not None]
        if len(cells) < 2:
            return cells[0] if cells else None
        most = max(corners.shape[1] for corners in cells)
        alike = [np.pad(one, [(0, 0), (0, most - one.shape[1]), (0, 0)], "edge") for one in cells]
        return np.unique(np.concatenate(alike), axis=0)

    def _own_cells(self) -> Floats | None:
        columns = self.table.columns
        if rows.FIRST_CORNER not in columns:
            return None
        ever = np.isfinite(columns[rows.VALUE]).any(
            tuple(range(len(self.extra_dims))), keepdims=True
        )
        keys = rows.corners_in(columns)
        seen, *parts = np.broadcast_arrays(*compute(ever, *(columns[key] for key in keys)))
        corners = rows.as_corners([part[seen] for part in parts])
        return corners[np.isfinite(corners).all(axis=(1, 2))]

    def slice_frame(self) -> xr.Dataset:
        """Return the coordinates that label the slices: those on no spatial dimension."""
        frame = frame_of(self.frame, self.extra_dims, (), None)
        frame.attrs = {}
        return frame.drop_vars([self.mapping], errors="ignore")

    def new_grid(self, resolution: Any = None, crs: Any = None, bounds: Any = None) -> xr.Dataset:
        """Return an empty grid over the field's positions."""
        extra = len(self.extra_dims)
        table = self.table
        x, y = (xr.Variable(table.dims, table.columns[key]) for key in (rows.X, rows.Y))
        x, y = (v.squeeze([dim for dim, size in v.sizes.items() if size == 1]) for v in (x, y))
        dims = tuple(dim for dim in table.dims[extra:] if dim in (*x.dims, *y.dims))
        positions = Positions(self.position_names, x, y, dims, self.system, None)
        return make_grid(positions, resolution, crs, bounds)

    def with_values(self, values: Any) -> Self:
        """Return the field with other values in its table."""
        return replace(self, table=self.table.with_columns({rows.VALUE: values}))


def _meridian(positions: Positions) -> float:
    """Return the middle of the data's longitudes, in the data's own convention."""
    lon = positions.x.values.ravel()
    lon = lon[np.isfinite(lon)]
    if not len(lon):
        return 0.0
    west, east = longitude_span(lon)
    if np.ptp(lon) <= east - west + 1e-6 or east - west > 330:
        return float(lon.min() + lon.max()) / 2
    return (west + east) / 2


def variable_of(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Return the variable that the user named."""
    if not isinstance(name, Hashable) or name not in ds.variables:
        raise InputError(f"there is no variable {name!r}. Choose from: {listing(ds.data_vars)}.")
    return ds.variables[name]


def _check_axis(instants: Floats, labels: Array, name: Hashable) -> None:
    """Refuse slices whose times are missing or repeated."""
    if missing := np.isnan(instants).sum():
        raise InputError(f"{missing:,} of the times in {name!r} are missing. Drop those slices.")
    if (again := pd.Index(instants).duplicated()).any():
        raise InputError(
            f"{name!r} repeats {again.sum():,} times, such as {labels[again][0]}. Drop the repeats "
            f"with ds.drop_duplicates({name!r}), or average them."
        )


def _time_column(
    given: xr.Variable,
    name: Hashable,
    clock: Clock,
    extra: tuple[Hashable, ...],
    options: FitOptions,
) -> dict[str, xr.Variable]:
    """Check the times, and return them as a column if they are not those of the slices."""
    instants = clock.count(given, name)
    if options.time_step is not None:
        steps.step_edges(given, options.time_step)
    if given.ndim == 1 and given.dims[0] in extra:
        _check_axis(instants, given.values, name)
        return {}
    if options.transform.is_latent:
        refuse_pair(f"family={options.family!r}", "time, for points with their own times")
    if options.support == "cells":
        refuse_pair('support="cells"', "time, for points with their own times")
    return {rows.TIME: xr.Variable(given.dims, instants)}


class Timed(NamedTuple):
    """Data with their `time` found. A `long` table has been made wide."""

    ds: xr.Dataset
    positions: Positions
    time: Hashable | None = None
    has_stamps: bool = False
    long: LongRows | None = None
    extra_dims: tuple[Hashable, ...] | None = None  # In another order than that of the values.


def _station_times(ds: xr.Dataset, name: str, options: FitOptions) -> Hashable | None:
    """Return the times of a file that CF marks as series at stations, unless they are pooled."""
    if str(ds.attrs.get("featureType")).lower() != "timeseries":
        return None
    dated = [key for key in recognition.dated_variables(ds) if ds[key].size > 1]
    dated = [key for key in dated if set(ds[key].dims) == set(ds[name].dims)]
    return (
        dated[0]
        if len(dated) == 1 and dated[0] not in (*options.pool, *options.variables)
        else None
    )


def _find_times(ds: xr.Dataset, name: str, positions: Positions, options: FitOptions) -> Timed:
    """Find the times that the options mean, and make slices of rows that share time stamps."""
    dims = ds[name].dims
    extra = [dim for dim in dims if dim not in positions.dims]
    time = None
    if options.time is None:
        time = _station_times(ds, name, options)
    elif options.time is True:
        beside = [key for key, v in ds.variables.items() if set(v.dims) <= set(dims)]
        joined, time = recognition.with_joined_dates(ds[[key for key in beside if key != name]])
        ds = ds if time is None else ds.assign_coords({time: joined.variables[time]})
    if options.time is not None and time is None:
        time = recognition.find_time(ds, options.time, dims, extra)
    if time is None:
        return Timed(ds, positions)
    if ds[time].chunks is not None:
        ds = ds.assign_coords({time: ds.variables[time].compute()})
    if not set(ds[time].dims) & set(positions.dims):
        if options.time_step is not None and ds[time].ndim == 1:
            raise InputError(
                "time_step is for points with their own times, and the data already have a "
                f"slice for each {time!r}. Resample them, or leave it out."
            )
        return Timed(ds, positions, time)
    kept = None if options.time is None else time
    if positions.on_axes:
        return Timed(ds, positions, kept)
    stamps = long_tables.find_stamps(ds, time, positions)
    needs_slices = options.transform.is_latent and stamps.are_maps and stamps.is_compact
    if stamps.is_network or needs_slices:
        wide, sites, long = long_tables.widened(
            ds, [name, *options.variables], time, positions, stamps
        )
        return Timed(wide, sites, kept, True, long)
    # In CF's incomplete arrays, the dimension of a station's observations is only storage.
    storage = [dim for dim in ds[time].dims if dim in extra and dim not in ds.variables]
    if storage and not set(storage) & set(recognition.layer_dims(ds)):
        positions = replace(positions, dims=(*positions.dims, *storage))
    return Timed(ds, positions, kept, stamps.are_maps)


def located(
    ds: xr.Dataset, name: str, options: FitOptions, model: Field | None = None
) -> tuple[xr.Dataset, Positions, tuple[str, ...]]:
    """Return tidy data, a variable's positions in them, and the files that they came from."""
    variable_of(ds, name)
    files = files_of(ds)
    ds = tidied(ds, [name, *options.variables])
    familiar: Any = () if model is None else (model.system, model.position_names)
    positions = find_positions(ds, name, options.coords, options.crs, *familiar).steady(
        layer_dims(ds)
    )
    value = numeric(ds.variables[name], name)
    if not positions.dims or not value.size:
        raise InputError(
            f"{name!r} has {min(value.size, 1)} locations, and a map needs three or more. "
            "Check the selection, or name other positions with coords=."
        )
    return (
        ds.assign_coords({name: value}) if name in ds.coords else ds.assign({name: value}),
        positions,
        files,
    )


def _check_vertical(name: str, heights: xr.Variable, positions: Positions) -> None:
    if heights.dtype.kind != "f":
        raise InputError(f"vertical needs numbers, and {name!r} holds text.")
    if heights.size > 1 and not set(heights.dims) & set(positions.dims):
        dims = [*heights.dims, *positions.dims]
        raise InputError(
            f"vertical names {name!r}, which is the same all over each slice, and slices are "
            "kriged apart. To krige them together, make them one set of points: "
            f'ds.stack(point={dims}).reset_index("point").'
        )


def read_field(ds: xr.Dataset, name: str, options: FitOptions) -> Field:
    """Read a variable and what the options name beside it. Chunked data stay lazy."""
    ds, positions, files = located(ds, name, options)
    return field_of(ds, name, positions, files, options)


def field_of(
    ds: xr.Dataset,
    name: str,
    positions: Positions,
    files: tuple[str, ...],
    options: FitOptions,
    timed: Timed | None = None,
    model: Field | None = None,
) -> Field:
    """Return the field of `located` data. Given a `model`, it has that one's clock and meridian."""
    timed = timed or _find_times(ds, name, positions, options)
    ds = timed.ds
    positions = timed.positions
    time = timed.time
    value = ds.variables[name].to_base_variable()
    used = options.trend.variables
    if name in used:
        raise InputError(f"the trend uses {name!r}, which is what is being fitted. Leave it out.")
    ds = with_covariates(ds, positions, read_grids(options.covariates), used, "data")
    longitudes = {positions.names[0], "lon", "longitude"}
    uses_longitude = positions.system.kind != "plane" and longitudes & set(used)
    meridian = _meridian(positions) if uses_longitude else None
    aliases = () if model is None else model.position_names
    meridian = meridian if model is None else model.meridian
    columns = {rows.X: positions.x, rows.Y: positions.y, rows.VALUE: value}
    columns |= covariates(ds, used, positions, "data", meridian, aliases)
    if options.support == "cells":
        columns |= corner_columns(ds, positions)
    for key, option, source in (
        (rows.WEIGHT, "fine_scale_weights", options.fine_scale_weights),
        (rows.NOISE, "noise_sd", options.noise_variable),
        (rows.SIZE, "exposure" if options.trials is None else "trials", options.size),
    ):
        if isinstance(source, float):
            columns[key] = xr.Variable((), source)
        elif source is not None:
            columns[key] = numeric(lookup(ds, source, option, "data"), source).astype(float)
    if options.vertical:
        _check_vertical(options.vertical, columns[rows.COVARIATE + options.vertical], positions)
    for key, column in columns.items():
        if not set(column.dims) <= set(value.dims):
            raise InputError(
                f"{key.removeprefix(rows.COVARIATE)!r} lies on {column.dims}, but {name!r} on "
                f"{value.dims}. Select or interpolate it onto the observations first."
            )
    extra = timed.extra_dims or tuple(dim for dim in value.dims if dim not in positions.dims)
    clock = None if model is None else model.clock
    if clock is None and time is not None:
        clock = Clock.of(ds[time].variable)
    if clock is not None:
        columns |= _time_column(ds[time].variable, time, clock, extra, options)
        ds = ds.set_coords([time]) if time in ds.variables else ds
    frame = frame_of(ds.drop_vars([name]), value.dims, positions.names, positions.mapping)
    sizes = dict(value.sizes)
    if period := directions.period_of(value.attrs):
        if options.transform != Transform() or directions.COMPONENT in value.dims:
            raise InputError(
                f"{name!r} is a direction, so is kriged through its sine and cosine. That takes no "
                f"transform or family, and no dimension of its own named {directions.COMPONENT!r}."
            )
        columns |= {rows.VALUE: directions.components(value, period), rows.ANGLE: value}
        if rows.NOISE in columns:
            columns[rows.NOISE] = columns[rows.NOISE] * directions.component_scale(period)
        extra = (directions.COMPONENT, *extra)
        sizes[directions.COMPONENT] = 2
        frame = frame.assign_coords({directions.COMPONENT: ["sine", "cosine"]})
    return Field(
        name=str(name),
        attrs={key: str(value.attrs[key]) for key in _KEPT_ATTRIBUTES if key in value.attrs},
        table=Table.of(columns, {dim: sizes[dim] for dim in (*extra, *positions.dims)}),
        extra_dims=extra,
        dims=value.dims,
        frame=frame,
        mapping=positions.mapping,
        position_names=positions.names,
        system=positions.system,
        meridian=meridian,
        weights_name=options.fine_scale_weights,
        covariate_units={
            key: str(ds[key].attrs["units"])
            for key in used
            if key in ds.variables and "units" in ds[key].attrs
        },
        transform=options.transform,
        grid=positions.grid(),
        period=period,
        files=files,
        time_name=time,
        clock=clock,
        has_stamps=timed.has_stamps,
        long=timed.long,
        flags=tuple(key for key in used if key in ds.variables and _FLAGS & set(ds[key].attrs)),
        size_name=options.size if isinstance(options.size, str) else None,
    )
