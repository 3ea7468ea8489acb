"""Reading a `Field` from a dataset: the variable, its times, and what the options name."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf import directions, long_tables
from xfrk.cf.cells import corner_columns
from xfrk.cf.columns import covariates, lookup
from xfrk.cf.field import Field, History
from xfrk.cf.files import files_of
from xfrk.cf.ids import id_variable
from xfrk.cf.limits import check_detection_limits
from xfrk.cf.long_tables import LongRows
from xfrk.cf.missing import numeric, numeric_in_range
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.possible import VALID, Possible
from xfrk.cf.sampling import Known, with_covariates
from xfrk.cf.tidy import tidied
from xfrk.cf.time import recognition, steps
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.covariates import When
from xfrk.cf.time.recognition import layer_dims
from xfrk.cf.units import is_difference, is_stated, rescaling
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.geometry import longitude_span
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, listing, refuse_pair, warn
from xfrk.lazy.table import Table

_KEPT_ATTRIBUTES = ("units", "units_metadata", "standard_name", "long_name", "cell_methods")
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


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
        ds = recognition.with_single_time(ds, name)
    elif options.time is True:
        joined, time = recognition.with_joined_dates(recognition.beside(ds, name))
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
    return Timed(ds, positions, kept, stamps.are_maps or not stamps.stamp.any())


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
    value, valid_range = numeric_in_range(ds.variables[name], name)
    value = directions.declared(value, name)
    value.attrs[VALID] = valid_range[:2]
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


def _meridian_for(positions: Positions, used: Sequence[str]) -> float | None:
    """Return the longitude about which a trend sees longitudes, if it uses them."""
    longitudes = {positions.names[0], "lon", "longitude"}
    uses_longitude = positions.system.kind != "plane" and longitudes & set(used)
    return _meridian(positions) if uses_longitude else None


def _noise_column(ds: xr.Dataset, name: str, options: FitOptions) -> xr.Variable:
    """Return the variable of measurement errors, in the units of the values."""
    errors = options.noise_variable
    column = numeric(lookup(ds, errors, "noise_sd", "data"), errors).astype(float)
    units = column.attrs.get("units")
    wanted = ds[name].attrs.get("units")
    if options.transform.name:  # The errors are on the transformed scale.
        return column
    rescale = rescaling(units, wanted, is_difference=True)
    if rescale is None and is_stated(units) and is_stated(wanted):
        warn(
            f"the errors {errors!r} are in {units!r}, and {name!r} is in {wanted!r}. They are not "
            "converted."
        )
    return rescale(column) if rescale else column


def _option_columns(
    ds: xr.Dataset, name: str, positions: Positions, options: FitOptions
) -> dict[str, xr.Variable]:
    """Return the columns that the options ask for, other than the trend's."""
    columns = corner_columns(ds, positions) if options.support == "cells" else {}
    if (weights := options.fine_scale_weights) is not None:
        given = lookup(ds, weights, "fine_scale_weights", "data")
        columns[rows.WEIGHT] = numeric(given, weights).astype(float)
    if options.noise_variable is not None:
        columns[rows.NOISE] = _noise_column(ds, name, options)
    if isinstance(options.size, float):
        columns[rows.SIZE] = xr.Variable((), options.size)
    elif options.size is not None:
        option = "exposure" if options.trials is None else "trials"
        given = lookup(ds, options.size, option, "data")
        columns[rows.SIZE] = numeric(given, options.size).astype(float)
    return columns


def _check_dims(columns: Mapping[str, xr.Variable], name: str) -> None:
    dims = columns[rows.VALUE].dims
    for key, column in columns.items():
        if not set(column.dims) <= set(dims):
            raise InputError(
                f"{key.removeprefix(rows.COVARIATE)!r} lies on {column.dims}, but {name!r} on "
                f"{dims}. Select or interpolate it onto the observations first."
            )


def _component_columns(
    columns: Mapping[str, xr.Variable], name: str, period: float, options: FitOptions
) -> dict[str, xr.Variable]:
    """Return the columns that change when a direction becomes its sine and cosine."""
    angle = columns[rows.VALUE]
    if options.transform != Transform() or directions.COMPONENT in angle.dims:
        raise InputError(
            f"{name!r} is a direction, so is kriged through its sine and cosine. That takes no "
            f"transform or family, and no dimension of its own named {directions.COMPONENT!r}."
        )
    changed = {rows.VALUE: directions.components(angle, period), rows.ANGLE: angle}
    if rows.NOISE in columns:
        changed[rows.NOISE] = columns[rows.NOISE] * directions.component_scale(period)
    return changed


def _with_ids(ds: xr.Dataset, positions: Positions, name: str, options: FitOptions) -> xr.Dataset:
    """Return a series at stations with their ids as a coordinate, to know them again by."""
    if options.time is None or len(positions.dims) != 1:
        return ds
    ids = id_variable(ds.drop_vars([name]), positions.dims[0])
    return ds if ids is None else ds.set_coords([ids])


def _check_fitted_variable(ds: xr.Dataset, name: str, options: FitOptions) -> None:
    if name in options.trend.variables:
        raise InputError(f"the trend uses {name!r}, which is what is being fitted. Leave it out.")
    check_detection_limits(ds, name, options)


def _data_columns(
    ds: xr.Dataset,
    name: str,
    positions: Positions,
    options: FitOptions,
    meridian: float | None,
    aliases: Sequence[Hashable],
) -> dict[str, xr.Variable]:
    """Return the positions, the values, the covariates, and the columns that options name."""
    value = ds.variables[name].to_base_variable()
    columns = {rows.X: positions.x, rows.Y: positions.y, rows.VALUE: value}
    columns |= covariates(ds, options.trend.variables, positions, "data", meridian, aliases)
    columns |= _option_columns(ds, name, positions, options)
    if options.vertical:
        _check_vertical(options.vertical, columns[rows.COVARIATE + options.vertical], positions)
    _check_dims(columns, name)
    return columns


def _described_by_covariates(ds: xr.Dataset, used: Sequence[str]) -> dict[str, Any]:
    """Return the items of a `Field` that come from its covariates' attributes."""
    described = {key: ds.variables[key].attrs for key in used if key in ds.variables}
    return {
        "covariate_units": {
            key: str(attrs["units"]) for key, attrs in described.items() if "units" in attrs
        },
        "flags": tuple(key for key, attrs in described.items() if _FLAGS & set(attrs)),
        "differences": tuple(key for key, attrs in described.items() if is_difference(attrs)),
    }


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
    used = options.trend.variables
    _check_fitted_variable(ds, name, options)
    timed = timed or _find_times(ds, name, positions, options)
    positions = timed.positions
    time = timed.time
    ds = _with_ids(timed.ds, positions, name, options)
    value = ds.variables[name].to_base_variable()
    extra = timed.extra_dims or tuple(dim for dim in value.dims if dim not in positions.dims)

    history = History(None, ()) if model is None else model.habits
    known = Known(options.trend.categories, history.changing, When(time, value.attrs, history.step))
    ds = with_covariates(ds, positions, options.covariates or (), used, "data", known)
    meridian = _meridian_for(positions, used) if model is None else model.meridian
    aliases = () if model is None else model.position_names
    columns = _data_columns(ds, name, positions, options, meridian, aliases)

    clock = None if model is None else model.clock
    if clock is None and time is not None:
        clock = Clock.of(ds[time].variable)
    if clock is not None:
        columns |= _time_column(ds[time].variable, time, clock, extra, options)
        ds = ds.set_coords([time]) if time in ds.variables else ds
    frame = frame_of(ds.drop_vars([name]), value.dims, positions.names, positions.mapping)
    sizes = dict(value.sizes)
    if period := directions.period_of(value.attrs):
        columns |= _component_columns(columns, name, period, options)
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
        transform=options.transform,
        grid=positions.grid(),
        period=period,
        files=(*files, *(path for grid in options.covariates or () for path in files_of(grid))),
        time_name=time,
        clock=clock,
        has_stamps=timed.has_stamps,
        long=timed.long,
        size_name=options.size if isinstance(options.size, str) else None,
        history=None if model is None else history,
        possible=Possible() if period else Possible.of(value.attrs),
        **_described_by_covariates(ds, used),
    )
