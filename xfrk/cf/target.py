"""The places at which a model is asked for values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.cells import corner_columns
from xfrk.cf.columns import covariates, lookup
from xfrk.cf.crs import Conversion, CoordinateSystem, conversion
from xfrk.cf.field import Field
from xfrk.cf.labels import matched_slices, stale_times, with_models_names
from xfrk.cf.masks import allowed
from xfrk.cf.missing import numeric
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.ragged import flatten
from xfrk.cf.sampling import changes_in_time, read_grids, with_covariates
from xfrk.cf.tidy import tidied
from xfrk.cf.time.recognition import dated_variables, target_time, time_dims
from xfrk.cf.time.requests import own_rows, row_column, timed
from xfrk.cf.units import converted
from xfrk.core.arrays import Array
from xfrk.core.data import rows
from xfrk.core.options import SUPPORTS
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, check_choice, listing, warn
from xfrk.lazy.table import Table


@dataclass(frozen=True, eq=False)
class Target:
    """A table on the model's extra dimensions and then the target's own.

    `slices` picks the model's slices along each extra dimension. `convert` brings the positions
    into the model's system. Along a series' time, `slices` holds times. If each place has its own,
    the table has one step along the axis `by_place`, and the column `rows.SLICE` says which.
    """

    table: Table
    frame: xr.Dataset
    mapping: Hashable | None
    convert: Conversion
    slices: tuple[Array, ...]
    by_place: int | None = None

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
            f"{role} must be an xarray Dataset or DataArray, not {type(data).__name__}."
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
    if column.dtype.kind == "f" and (same := converted(column, given, fitted)) is not None:
        return same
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
    if not fitted or target_time(ds, fitted[0]) is not None:
        return ds
    return ds.assign_coords({fitted[0]: labels.variables[fitted[0]]})


def read_target(
    field: Field,
    trend: Trend,
    target: Any,
    chunks: Any,
    coords: Any,
    crs: Any,
    where: Any = None,
    support: str = "points",
    time_step: Any = None,
    grids: Any = None,
) -> tuple[Target, Positions]:
    """Read a target's positions, and the trend's variables there. Nothing is predicted."""
    variables = trend.variables
    ds = as_dataset(target, "the target", variables)
    if field.time_name is not None or field.long is not None:
        for name in dated_variables(ds):  # In a ragged file, each time belongs to one station.
            ds = flatten(ds, name)
    if isinstance(where, xr.DataArray) and where.name not in where.coords:
        where = with_models_names(field, where.to_dataset(name=rows.WHERE))[rows.WHERE]
    ds = with_models_names(field, ds)
    positions, convert = locate(ds, field.system, field.position_names, coords, crs)
    if (steady := positions.steady(field.extra_dims)) is not positions:
        positions = steady
        ds = ds.assign_coords(
            {k: ds.variables[k].max(set(ds[k].dims) - set(steady.dims)) for k in steady.names}
        )
    aliases = field.position_names if convert == Conversion() else ()
    is_datum_shift = field.system.kind == positions.system.kind == "lonlat" and np.allclose(
        convert(np.zeros((1, 2))), 0, atol=0.02
    )
    if (
        convert.between
        and not is_datum_shift
        and (clash := set(variables) & set(field.position_names) & set(positions.names))
    ):
        raise InputError(
            f"the trend uses {listing(clash)}, which mean something else in the target's CRS. "
            "Predict in the model's own CRS, or fit a trend without them."
        )
    grids = read_grids(grids)
    if changes_in_time(grids, variables):
        ds = _with_fitted_times(field, ds)
    ds, timing = timed(field, ds, positions, time_step)
    ds = with_covariates(ds, positions, grids, variables, "target")
    columns = covariates(ds, variables, positions, "target", field.meridian, aliases)
    for name in variables:
        key = rows.COVARIATE + name
        columns[key] = in_fitted_units(field, ds, name, columns[key])
        if name in trend.ranges and name not in (*field.position_names, *positions.names):
            columns[key] = _watched(name, trend.ranges[name], columns[key])
    if (weights := field.weights_name) and weights in ds.variables:
        columns[rows.WEIGHT] = numeric(lookup(ds, weights, "the model", "target"), weights).astype(
            float
        )
    elif weights:
        warn(
            f"the target lacks {weights!r}, the fine_scale_weights, so its standard errors are for "
            f"a weight of 1. Add it with target.assign({weights}=...)."
        )
    if field.size_name in ds.variables:
        columns[rows.SIZE] = numeric(ds.variables[field.size_name], field.size_name).astype(float)
    columns |= {rows.X: positions.x, rows.Y: positions.y}
    if check_choice("support", support, SUPPORTS) == "cells":
        columns |= corner_columns(ds, positions)
    if where is not None:
        mask_dims = [*(dim for dim in field.extra_dims if dim in ds.dims), *positions.dims]
        columns[rows.WHERE] = allowed(ds, where, mask_dims, lambda: positions)

    columns |= (timing.columns or {}) | row_column(field, positions)
    used = dict.fromkeys(dim for column in columns.values() for dim in column.dims)
    extra_dims = list(field.extra_dims)
    if timing.axis is not None and timing.is_by_place:
        extra_dims[timing.axis] = "_by_place"
    if taken := set(extra_dims) & set(positions.dims):
        raise InputError(
            f"the target's positions lie on {listing(taken)}, a dimension of the model's slices. "
            "Rename it."
        )
    slices = tuple(
        timing.slices
        if axis == timing.axis and timing.slices is not None
        else matched_slices(field, ds, dim, size, dim in used)
        for axis, (dim, size) in enumerate(zip(field.extra_dims, field.extra_shape, strict=True))
    )
    own = [dim for dim in used if dim not in positions.dims and dim not in extra_dims]
    sizes = {dim: ds.sizes[dim] for dim in (*own, *positions.dims)}
    if isinstance(chunks, Mapping) and (
        unknown := set(chunks) - {*sizes, *field.extra_dims, "realization"}
    ):
        raise InputError(
            f"chunks names {listing(unknown)}, but the result is on: "
            f"{listing([*field.extra_dims, *sizes])}."
        )
    extra_sizes = dict(zip(extra_dims, map(len, slices), strict=True))
    if timing.is_by_place:
        extra_sizes["_by_place"] = 1
    table = Table.of(columns, extra_sizes | sizes)
    if (wanted := _chunks(ds, sizes, chunks)) is not None:
        table = table.chunked(wanted)

    frame = frame_of(
        ds.drop_vars([field.name, *stale_times(field, ds, list(used))], errors="ignore"),
        list(sizes),
        positions.names,
        positions.mapping,
    )
    labels = field.slice_frame()
    chosen = dict(zip(field.extra_dims, slices, strict=True))
    if timing.axis is not None:
        dim = field.extra_dims[timing.axis]
        del chosen[dim]
        if timing.is_own:
            labels = labels.drop_dims([dim], errors="ignore")
            if not timing.is_by_place:
                own_labels = frame_of(ds.drop_vars([field.name], errors="ignore"), [dim], (), None)
                labels = labels.merge(
                    own_labels.drop_vars(
                        [k for k, v in own_labels.variables.items() if dim not in v.dims]
                    )
                )
    labels = labels.isel(chosen, missing_dims="ignore")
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
    return Target(
        table,
        frame,
        positions.mapping,
        convert,
        slices,
        timing.axis if timing.is_by_place else None,
    ), positions


def own_target(field: Field) -> Target:
    """Return a field's own locations as a target, with their values and errors."""
    table = field.table
    slices: list[Array] = [np.arange(size) for size in field.extra_shape]
    if field.time_axis is not None:
        slices[field.time_axis] = field.times
        table = table.with_variables(own_rows(field))
    return Target(table, field.frame, field.mapping, Conversion(), tuple(slices))
