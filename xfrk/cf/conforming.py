"""New data in a model's own terms, so that they can be fitted like it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf import long_tables
from xfrk.cf.crs import Conversion, conversion
from xfrk.cf.directions import COMPONENT
from xfrk.cf.field import Field
from xfrk.cf.output import split_methods
from xfrk.cf.positions import Positions
from xfrk.cf.reading import Timed, field_of, located
from xfrk.cf.sites import on_models_cells
from xfrk.cf.target import in_fitted_units
from xfrk.cf.time import recognition
from xfrk.cf.units import are_same, is_difference, is_stated
from xfrk.core.data import rows
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, listing, warn


def _new_times(
    ds: xr.Dataset, name: str, model: Field, wanted: bool | str
) -> tuple[xr.Dataset, Hashable]:
    """Return the data with their times, which may be a single one, and the name of those."""
    if isinstance(wanted, str) and wanted in recognition.beside(ds, name).variables:
        return ds, wanted
    if recognition.is_issue_time(model.frame, model.time_name) and model.time_name in ds.variables:
        return ds, model.time_name
    has_dates = model.clock is not None and model.clock.calendar is not None
    ds, time = recognition.times_of(ds, name, model.time_name, joins_parts=has_dates)
    if time is not None:
        if ds[time].isnull().all():
            raise InputError(f"all of the new data's {time!r} are missing. Give them their times.")
        return ds, time
    if model.time_name in ds[name].dims and model.clock is not None and not model.clock.calendar:
        following = model.times.max() + 1 + np.arange(ds.sizes[model.time_name])
        return ds.assign_coords({model.time_name: following}), model.time_name
    raise InputError(
        f"the model is of a series in {model.time_name!r}, and the new data have no times. Give "
        f"them a coordinate {model.time_name!r}, or name theirs with time=."
    )


def _timed_like(
    ds: xr.Dataset, name: str, positions: Positions, model: Field, options: FitOptions
) -> Timed:
    """Find the new data's times, and make them slices if the model's were."""
    assert options.time is not None
    ds, time = _new_times(ds, name, model, options.time)
    if model.time_axis is None:
        return Timed(ds, positions, time, model.has_stamps)
    if not ds[time].ndim:
        wide, long = long_tables.as_one_slice(ds, name, time, positions)
        return Timed(wide, positions, time, True, long)
    if not set(ds[time].dims) & set(positions.dims):
        return Timed(ds, positions, time)
    stamps = long_tables.find_stamps(ds, time, positions)
    if not stamps.is_compact:
        raise InputError(
            f"the model is of slices, and the new data have {stamps.stamp.max() + 1:,} times in "
            f"{time!r}, with few rows at each. Round them to the slices' times."
        )
    wide, sites, long = long_tables.widened(ds, [name, *options.variables], time, positions, stamps)
    return Timed(wide, sites, time, True, long)


def _in_models_order(timed: Timed, name: str, model: Field) -> Timed:
    """Return a series with its other dimensions in the model's order, if they are the model's."""
    ds = timed.ds
    axis = model.time_axis
    order = list(model.extra_dims)
    if axis is not None:
        order[axis] = ds[timed.time].dims[0]
    sizes = {
        dim: size
        for at, (dim, size) in enumerate(zip(order, model.extra_shape, strict=True))
        if at != axis
    }
    if model.period:
        del sizes[order.pop(order.index(COMPONENT))]
    own = [dim for dim in ds[name].dims if dim not in timed.positions.dims]
    is_same = set(own) == set(order) and all(ds.sizes[dim] == size for dim, size in sizes.items())
    labelled = set(sizes) & set(ds.indexes) & set(model.frame.indexes)
    if not is_same or not all(ds.indexes[dim].equals(model.frame.indexes[dim]) for dim in labelled):
        raise InputError(
            f"the model's series lie on {listing(order)}, and the new data's on {listing(own)}. "
            "Apart from time, give them the same dimensions and labels."
        )
    return timed._replace(extra_dims=tuple(order))


def in_models_system(field: Field, model: Field) -> Field:
    """Return a field with its positions in a model's coordinate system."""
    convert = conversion(field.system, model.system)
    if convert is None:
        raise InputError(
            f"the model is in ({model.system}), but the new data in ({field.system}), and no CRS "
            "relates them. Pass crs=, or mend the grid mapping and the units."
        )
    if convert == Conversion():
        return replace(field, system=model.system)
    keys = [rows.X, rows.Y, *rows.corners_in(field.table.columns)]
    columns = {}
    for east, north in zip(keys[::2], keys[1::2], strict=True):
        x, y = np.broadcast_arrays(*(np.asarray(field.table.columns[key]) for key in (east, north)))
        xy = convert(np.column_stack([x.ravel(), y.ravel()]))
        columns[east] = xy[:, 0].reshape(x.shape)
        columns[north] = xy[:, 1].reshape(x.shape)
    return replace(field, table=field.table.with_columns(columns), system=model.system, grid=None)


def _check_kind(field: Field, model: Field) -> None:
    units = field.attrs.get("units")
    fitted = model.attrs.get("units")
    is_comparable = (is_stated(units) and is_stated(fitted)) or {units, fitted} == {"1", "%"}
    if is_comparable and not are_same(units, fitted, is_difference(field.attrs, model.attrs)):
        raise InputError(
            f"{field.name!r} is in {units!r}, and the model's {model.name!r} was in {fitted!r}. "
            "Convert it, or correct its units attribute."
        )
    if field.period != model.period:
        raise InputError(
            f"one of {field.name!r} and the model's {model.name!r} is a direction, and the other "
            "is not. Give them the same standard_name."
        )


def _quantity(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return what a variable's attributes say that it measures."""
    methods = split_methods(attrs.get("cell_methods", ""))
    over_time = [one.method for one in methods if "time" in one.names]
    said = {"standard_name": attrs.get("standard_name"), "method": next(iter(over_time), None)}
    return {key: str(value).strip() for key, value in said.items() if value}


def _check_quantity(name: str, attrs: Mapping[Any, Any], model: Field) -> None:
    """Refuse to continue a series with another quantity. One map may borrow its parameters."""
    new = _quantity(attrs)
    fitted = _quantity(model.attrs)
    for key in sorted(new.keys() & fitted.keys()):
        if new[key] == fitted[key]:
            continue
        cause = f"{name!r} is {new[key]}, and the model's {model.name!r} was {fitted[key]}"
        if model.time_name is not None:
            raise InputError(f"{cause}, so it cannot continue that series. Fit it without like.")
        warn(f"{cause}. The model's parameters may not suit it.")


def read_like(ds: xr.Dataset, name: str, options: FitOptions, model: Field) -> Field:
    """Read a variable in a model's coordinate system, units and times."""
    ds, positions, files = located(ds, name, options, model)
    _check_quantity(name, ds.variables[name].attrs, model)
    if conversion(positions.system, model.system) == Conversion():
        positions = on_models_cells(model, positions)
    if name in ds.data_vars:  # A table has no attributes, and means what the model's data did.
        ds = ds.assign({name: ds[name].assign_attrs({**model.attrs, **ds[name].attrs})})
    timed = None
    if model.time_name is not None:
        timed = _in_models_order(_timed_like(ds, name, positions, model, options), name, model)
    field = field_of(ds, name, positions, files, options, timed, model)
    _check_kind(field, model)
    return in_models_system(with_models_covariates(field, ds, options, model), model)


def with_models_covariates(
    field: Field, ds: xr.Dataset, options: FitOptions, model: Field
) -> Field:
    """Return a field of a dataset with its covariates in a model's units."""
    columns = {}
    for variable in options.trend.variables:
        key = rows.COVARIATE + variable
        column = xr.Variable(field.table.dims, field.table.columns[key])
        columns[key] = in_fitted_units(model, ds, variable, column).data
    table = field.table.with_columns(columns)
    return replace(field, table=table, covariate_units=model.covariate_units)
