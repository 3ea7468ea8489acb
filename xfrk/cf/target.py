"""The places at which a model is asked for values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf.cells import corner_columns
from xfrk.cf.columns import covariate, covariates
from xfrk.cf.crs import Conversion, CoordinateSystem, conversion
from xfrk.cf.field import Field
from xfrk.cf.labels import matched_slices, stale_times, with_models_names
from xfrk.cf.masks import allowed
from xfrk.cf.missing import numeric
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.ragged import flatten
from xfrk.cf.roles import named_in
from xfrk.cf.sampling import Known, any_has_times, with_covariates
from xfrk.cf.sites import on_models_cells, own_rows, row_column
from xfrk.cf.tidy import tidied
from xfrk.cf.time.covariates import When
from xfrk.cf.time.other_dates import without_other_dates
from xfrk.cf.time.recognition import (
    dated_variables,
    is_issue_time,
    time_among,
    time_dims,
    with_joined_dates,
)
from xfrk.cf.time.requests import Timing, timed
from xfrk.cf.units import is_difference, rescaling
from xfrk.core.arrays import Array
from xfrk.core.data import rows
from xfrk.core.options import SUPPORTS
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, check_choice, how_to_assign, listing, warn
from xfrk.lazy.table import Table

_BY_PLACE = "_by_place"


@dataclass(frozen=True, eq=False)
class Target:
    """A table on the model's extra dimensions and then the target's own.

    `slices` picks the model's slices along each extra dimension. `convert` brings the positions
    into the model's system. Along a series' time, `slices` holds times. If each place has its own,
    the table has one step along the axis `by_place`, and the column `rows.SLICE` says which.
    `slice_chunks` are any that were asked for along the slices. Unless it `has_given_chunks` along
    its places, those are xfrk's to choose.
    """

    table: Table
    frame: xr.Dataset
    mapping: Hashable | None
    convert: Conversion
    slices: tuple[Array, ...]
    by_place: int | None = None
    has_given_chunks: bool = True
    slice_chunks: Mapping[Hashable, Any] | None = None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of a result."""
        return tuple(dim for axis, dim in enumerate(self.table.dims) if axis != self.by_place)


def as_dataset(data: Any, role: str, used: Sequence[str] = ()) -> xr.Dataset:
    """Return a tidy Dataset for a Dataset or a DataArray, of which some variables are `used`."""
    if isinstance(data, xr.DataArray):
        is_named = data.name is not None and data.name not in data.coords
        data = data.to_dataset(name=data.name if is_named else "value")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"{role} must be an xarray Dataset or DataArray, a DataFrame or a path, "
            f"not {type(data).__name__}."
        )
    return tidied(data, used)


def locate(
    ds: xr.Dataset,
    system: CoordinateSystem,
    names: tuple[Hashable, Hashable],
    coords: Any,
    crs: Any,
) -> tuple[Positions, Conversion]:
    """Find a dataset's positions, and how to bring them into a model's system."""
    positions = find_positions(ds, None, coords, crs, system, names)
    convert = conversion(positions.system, system)
    if convert is None:
        unknown = "the fit" if system.definition is None else "this call"
        raise InputError(
            f"the model is in {names} ({system}), but the target in {positions.names} "
            f"({positions.system}), and no CRS relates them. Pass crs= to {unknown}, "
            "or mend the grid mapping and the units."
        )
    return positions, convert


def in_fitted_units(field: Field, ds: xr.Dataset, name: str, column: xr.Variable) -> xr.Variable:
    """Return a covariate in the units that it had in the fit, or warn that it is not."""
    fitted = field.covariate_units.get(name)
    given = ds[name].attrs.get("units") if name in ds.variables else None
    if fitted is None or given is None or given == fitted:
        return column
    rescale = rescaling(given, fitted, name in field.differences or is_difference(ds[name].attrs))
    if column.dtype.kind == "f" and rescale is not None:
        return rescale(column)
    if name not in field.position_names:
        warn(
            f"{name!r} was in {fitted!r} for the fit and is in {given!r} here. It is not converted."
        )
    return column


def _count_far(name: str, low: float, high: float, values: Any) -> Any:
    """Warn of a covariate's values that are farther outside its fitted range than that is wide."""
    if count := np.count_nonzero(abs(values - (low + high) / 2) > 1.5 * (high - low)):
        warn(
            f"{name!r} ran from {low:.4g} to {high:.4g} in the fit, and is far outside that at "
            f"{count:,} targets, where the trend is extrapolated. Check its units and missing "
            "values, or mask those targets."
        )
    return values


def _watched(name: str, ends: Sequence[float], column: xr.Variable) -> xr.Variable:
    """Return a covariate, counting its far values now or, if it is chunked, as they are read."""
    count = partial(_count_far, name, ends[0], ends[1])
    if column.dtype.kind != "f":
        return column
    lazy = column.chunks is not None
    return column.copy(
        data=column.data.map_blocks(count, meta=np.empty(0)) if lazy else count(column.data)
    )


def _chunks(ds: xr.Dataset, sizes: Mapping[Hashable, int], chunks: Any) -> Any:
    """Return the chunks asked for, else those of any chunked variable on the target, else None."""
    if chunks is not None:
        if isinstance(chunks, Mapping):
            return {dim: size for dim, size in chunks.items() if dim in sizes}
        return (
            dict(zip(sizes, chunks, strict=False))
            if isinstance(chunks, tuple)
            else dict.fromkeys(sizes, chunks)
        )
    lazy = [v for v in ds.variables.values() if v.chunks is not None and set(v.dims) & set(sizes)]
    found: dict[Hashable, Any] = {}
    for variable in sorted(lazy, key=lambda v: v.ndim):
        found |= {dim: size for dim, size in variable.chunksizes.items() if dim in sizes}
    return found or None


def _with_fitted_times(field: Field, ds: xr.Dataset) -> xr.Dataset:
    """Return a target that has times: its own, or else those of the model's slices."""
    labels = field.slice_frame()
    fitted = [*dated_variables(labels), *(dim for dim in time_dims(labels) if dim in labels.coords)]
    if not fitted or time_among(with_joined_dates(ds)[0], fitted[0]) is not None:
        return ds
    ds = ds.assign_coords({fitted[0]: labels.variables[fitted[0]]})
    bounds = set(named_in(labels.variables[fitted[0]], "bounds")) & set(labels.variables)
    return ds.assign({key: labels.variables[key] for key in bounds - set(ds.variables)})


class Located(NamedTuple):
    """A tidy target, its positions, and how to bring those into the model's system.

    `labels` are dates that describe its places, which are no times but belong in a result.
    """

    ds: xr.Dataset
    positions: Positions
    convert: Conversion
    labels: dict[Hashable, xr.Variable]


def located_target(field: Field, trend: Trend, target: Any, coords: Any, crs: Any) -> Located:
    """Find a target's positions, and give its times the model's names."""
    ds = as_dataset(target, "the target", trend.variables)
    if field.time_name is not None or field.long is not None:
        for name in dated_variables(ds):  # In a ragged file, each time belongs to one station.
            ds = flatten(ds, name)
    used = {name: ds.variables[name] for name in trend.variables if name in ds.variables}
    ds, labels = without_other_dates(field, ds)
    if dated := used.keys() - ds.variables.keys():  # The trend itself uses such a date.
        ds = ds.assign({name: covariate(used[name], name) for name in dated})
    ds = with_models_names(field, ds)

    positions, convert = locate(ds, field.system, field.position_names, coords, crs)
    if (steady := positions.steady(field.extra_dims)) is not positions:
        positions = steady
        ds = ds.assign_coords(
            {k: ds.variables[k].max(set(ds[k].dims) - set(steady.dims)) for k in steady.names}
        )
    if convert == Conversion():
        positions = on_models_cells(field, positions)
    return Located(ds, positions, convert, labels)


def _check_positions_in_trend(field: Field, trend: Trend, located: Located) -> None:
    """Refuse a trend in the positions, if the target has others under the same names."""
    _, positions, convert, _ = located
    clash = set(trend.variables) & set(field.position_names) & set(positions.names)
    if not clash or not convert.between:
        return
    are_degrees = field.system.kind == positions.system.kind == "lonlat"
    if not (are_degrees and np.allclose(convert(np.zeros((1, 2))), 0, atol=0.02)):  # Only a datum.
        raise InputError(
            f"the trend uses {listing(clash)}, which mean something else in the target's CRS. "
            "Predict in the model's own CRS, or fit a trend without them."
        )


def sampled_for(
    field: Field, trend: Trend, ds: xr.Dataset, positions: Positions, grids: Sequence[xr.Dataset]
) -> xr.Dataset:
    """Return a target with the trend's variables that the grids have."""
    is_forecast = is_issue_time(ds, field.dated_by)
    when = When(None if is_forecast else field.dated_by, field.attrs, field.habits.step)
    known = Known(trend.categories, field.habits.changing, when)
    return with_covariates(ds, positions, grids, trend.variables, "target", known)


def _trend_columns(field: Field, trend: Trend, located: Located) -> dict[str, xr.Variable]:
    ds, positions, convert, _ = located
    aliases = field.position_names if convert == Conversion() else ()
    columns = covariates(ds, trend.variables, positions, "target", field.meridian, aliases)
    for name in trend.variables:
        key = rows.COVARIATE + name
        columns[key] = in_fitted_units(field, ds, name, columns[key])
        if name in trend.ranges and name not in (*field.position_names, *positions.names):
            columns[key] = _watched(name, trend.ranges[name], columns[key])
    return columns


def _size_columns(field: Field, ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Return a target's weights of the fine scale, and its exposures or trials."""
    weights = field.weights_name
    if weights and weights not in ds.variables:
        warn(
            f"the target lacks {weights!r}, the fine_scale_weights, so its standard errors are for "
            f"a weight of 1. Add it with {how_to_assign('target', weights)}."
        )
    return {
        key: numeric(ds.variables[name], name).astype(float)
        for key, name in ((rows.WEIGHT, weights), (rows.SIZE, field.size_name))
        if name in ds.variables
    }


def _mask(field: Field, ds: xr.Dataset, positions: Positions, where: Any) -> xr.Variable:
    if isinstance(where, xr.DataArray) and where.name not in where.coords:
        where = with_models_names(field, where.to_dataset(name=rows.WHERE))[rows.WHERE]
    dims = [*(dim for dim in field.extra_dims if dim in ds.dims), *positions.dims]
    return allowed(ds, where, dims, lambda: positions)


def _slice_labels(
    field: Field, ds: xr.Dataset, timing: Timing, slices: Sequence[Array]
) -> xr.Dataset:
    """Return the labels of a result's slices: the model's, but for times that the target gives."""
    labels = field.slice_frame()
    chosen = dict(zip(field.extra_dims, slices, strict=True))
    if timing.axis is not None:
        dim = field.extra_dims[timing.axis]
        del chosen[dim]
        if timing.is_own:
            labels = labels.drop_dims([dim], errors="ignore")
        if timing.is_own and not timing.is_by_place:
            own = frame_of(ds.drop_vars([field.name], errors="ignore"), [dim], (), None)
            own = own.drop_vars([key for key, v in own.variables.items() if dim not in v.dims])
            labels = labels.drop_vars(list(own.variables), errors="ignore").merge(own)
    return labels.isel(chosen, missing_dims="ignore")


def _with_labels(field: Field, frame: xr.Dataset, labels: xr.Dataset) -> xr.Dataset:
    # The model's own slices win over a target's scalar of the same name; its scalars do not.
    kept = [
        key
        for key in labels.variables
        if key not in frame.variables or set(labels[key].dims) & set(field.extra_dims)
    ]
    frame = frame.drop_vars(kept, errors="ignore")
    frame = frame.assign_coords({k: labels.variables[k] for k in kept if k in labels.coords})
    frame = frame.assign({k: labels.variables[k] for k in kept if k in labels.data_vars})
    frame.attrs = dict(field.frame.attrs)
    return frame


def _check_chunk_names(chunks: Any, dims: Sequence[Hashable]) -> None:
    if isinstance(chunks, Mapping) and (unknown := set(chunks) - {*dims, "realization"}):
        raise InputError(f"chunks names {listing(unknown)}, but the result is on: {listing(dims)}.")


def _slice_dims(field: Field, timing: Timing, positions: Positions) -> list[Hashable]:
    """Return the dimensions of a target's slices, none of which its positions may lie on."""
    dims = list(field.extra_dims)
    if timing.axis is not None and timing.is_by_place:
        dims[timing.axis] = _BY_PLACE
    if taken := set(dims) & set(positions.dims):
        raise InputError(
            f"the target's positions lie on {listing(taken)}, a dimension of the model's slices. "
            "Rename it."
        )
    return dims


def _wanted_slices(
    field: Field, ds: xr.Dataset, timing: Timing, used: Sequence[Hashable]
) -> tuple[Array, ...]:
    """Return what a target asks for along each of the model's extra dimensions."""
    return tuple(
        timing.slices
        if axis == timing.axis and timing.slices is not None
        else matched_slices(field, ds, dim, size, dim in used)
        for axis, (dim, size) in enumerate(zip(field.extra_dims, field.extra_shape, strict=True))
    )


def read_target(
    field: Field,
    trend: Trend,
    located: Located,
    chunks: Any = None,
    where: Any = None,
    support: str = "points",
    time_step: Any = None,
    grids: Sequence[xr.Dataset] | None = None,
) -> Target:
    """Read a target's times, and the trend's variables there. Nothing is predicted."""
    _check_positions_in_trend(field, trend, located)
    ds, positions, convert, own_labels = located
    if any_has_times(grids or (), trend.variables):
        ds = _with_fitted_times(field, ds)
    ds, timing = timed(field, ds, positions, time_step)
    ds = sampled_for(field, trend, ds, positions, grids or ())

    columns = _trend_columns(field, trend, located._replace(ds=ds)) | _size_columns(field, ds)
    columns |= {rows.X: positions.x, rows.Y: positions.y}
    if check_choice("support", support, SUPPORTS) == "cells":
        columns |= corner_columns(ds, positions)
    if where is not None:
        columns[rows.WHERE] = _mask(field, ds, positions, where)
    columns |= (timing.columns or {}) | row_column(field, ds, positions, convert)

    used = dict.fromkeys(dim for column in columns.values() for dim in column.dims)
    extra_dims = _slice_dims(field, timing, positions)
    slices = _wanted_slices(field, ds, timing, list(used))
    own_dims = [dim for dim in used if dim not in positions.dims and dim not in extra_dims]
    sizes = {dim: ds.sizes[dim] for dim in (*own_dims, *positions.dims)}
    _check_chunk_names(chunks, [*field.extra_dims, *sizes])
    extra_sizes = dict(zip(extra_dims, map(len, slices), strict=True))
    if timing.is_by_place:
        extra_sizes[_BY_PLACE] = 1
    table = Table.of(columns, extra_sizes | sizes)
    if (wanted := _chunks(ds, sizes, chunks)) is not None:
        table = table.chunked(wanted)

    labels = _slice_labels(field, ds, timing, slices)
    ds = ds.drop_vars([field.name, *stale_times(field, ds, list(used))], errors="ignore")
    frame = frame_of(ds.assign_coords(own_labels), list(sizes), positions.names, positions.mapping)
    frame = _with_labels(field, frame, labels)
    by_place = timing.axis if timing.is_by_place else None
    asked = chunks if isinstance(chunks, Mapping) else {}
    along = {dim: size for dim, size in asked.items() if dim in extra_sizes}
    is_given = bool(wanted or along) or (wanted is None and table.chunks is not None)
    return Target(table, frame, positions.mapping, convert, slices, by_place, is_given, along)


def own_target(field: Field) -> Target:
    """Return a field's own locations as a target, with their values and errors."""
    table = field.table
    slices: list[Array] = [np.arange(size) for size in field.extra_shape]
    if field.time_axis is not None:
        slices[field.time_axis] = field.times
        table = table.with_variables(own_rows(field))
    return Target(table, field.frame, field.mapping, Conversion(), tuple(slices))
