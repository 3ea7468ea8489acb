"""Further sources: each read in the reference's system and units, and dealt out to its slices."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf.conforming import in_models_system, with_models_covariates
from xfrk.cf.field import Field, Timed, field_of, located
from xfrk.cf.labels import slices_among
from xfrk.cf.missing import numeric
from xfrk.cf.roles import named_in
from xfrk.cf.sampling import in_time
from xfrk.cf.time import recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.units import converted, is_stated
from xfrk.core.arrays import Ints
from xfrk.core.basis.terms import Sensor
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, listing, refuse_pair
from xfrk.settings import Source

_COUNTS = ("poisson", "binomial")
# The slice of a row that belongs to none, and of one that belongs to all along a dimension.
_NONE, _ALL = -1, -2


class ReadSource(NamedTuple):
    """A source, the options of a fit to it alone, and its observations by slice.

    A slice's key has `None` along a dimension that the source lacks.
    """

    sensor: Sensor
    options: FitOptions
    field: Field
    slices: dict[tuple[int | None, ...], Observations]


def _dataset(source: Source, fitted: str) -> tuple[xr.Dataset, str]:
    """Return a source's data, and the name of its variable."""
    data = source.data
    if isinstance(data, xr.DataArray):
        name = source.name or (str(data.name) if data.name not in (None, *data.coords) else fitted)
        return data.to_dataset(name=name), name
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"it must be a DataArray, a Dataset or a Source, not {type(data).__name__}."
        )
    if source.name is not None or fitted in data.data_vars:
        return data, source.name or fitted
    bounds = {word for variable in data.variables.values() for word in named_in(variable, "bounds")}
    names = [str(key) for key, v in data.items() if v.ndim and key not in bounds]
    if len(names) != 1:
        raise InputError(
            f"it has no {fitted!r}. Name one of {listing(names)} with xfrk.Source(data, name)."
        )
    return data, names[0]


def _is_same_quantity(reference: Field, variable: xr.Variable, name: str, family: str) -> bool:
    own = reference.transform.family or "gaussian"
    if own != family and {own, family} & set(_COUNTS):
        return False
    units = variable.attrs.get("units"), reference.attrs.get("units")
    has_units = all(map(is_stated, units))
    if has_units and units[0] != units[1] and converted(1.0, *units) is None:
        return False
    standard = variable.attrs.get("standard_name"), reference.attrs.get("standard_name")
    if all(standard):
        return bool(standard[0] == standard[1])
    return has_units or name == reference.name


def _in_units_of(
    reference: Field, ds: xr.Dataset, name: str, noise_sd: Any
) -> tuple[xr.Dataset, Any]:
    """Return data of the reference's quantity in its units, and their `noise_sd`."""
    units = ds[name].attrs.get("units")
    wanted = reference.attrs.get("units")
    if units == wanted or (zero := converted(0.0, units, wanted)) is None:
        return ds, noise_sd
    factor = converted(1.0, units, wanted) - zero
    values = numeric(ds.variables[name], name).astype(float) * factor + zero
    ds = ds.assign({name: (values.dims, values.data, {"units": wanted})})
    if noise_sd is None or reference.transform.name:  # It is then on the transformed scale.
        return ds, noise_sd
    if isinstance(noise_sd, str):
        if noise_sd in ds.variables:
            ds = ds.assign({noise_sd: numeric(ds.variables[noise_sd], noise_sd) * factor})
        return ds, noise_sd
    return ds, noise_sd * factor


def _own_options(
    options: FitOptions, ds: xr.Dataset, source: Source, noise_sd: Any, is_same: bool
) -> FitOptions:
    """Return the options of a fit to a source alone."""
    given = {"family": source.family, "support": source.support, "noise_sd": noise_sd}
    if is_same:
        given["transform"] = options.transform.name
    if is_same and source.family == options.family:
        given["floor"] = options.floor
        if not isinstance(options.size, str) or options.size in ds.variables:
            given |= {"exposure": options.exposure, "trials": options.trials}
    own = FitOptions.read(given | {"stationary": True, "progress": False})
    return replace(own, trend=options.trend, covariates=options.covariates)


def _time_name(frame: xr.Dataset, dims: tuple[Hashable, ...]) -> Hashable | None:
    """Return the name of the times that lie on just these dimensions."""
    names = [*recognition.dated_variables(frame), *recognition.time_dims(frame)]
    return next((key for key in names if key in frame.variables and frame[key].dims == dims), None)


def _nearest_slices(labels: xr.Dataset, time: Hashable, given: xr.Variable) -> Ints:
    """Return the slice of each time: by the bounds, or else the nearest within half a step."""
    own = labels.variables[time]
    if set(named_in(own, "bounds")) & set(labels.variables):
        at, _, share = in_time(labels if own.ndim else labels.expand_dims(time), time, given)
        return np.where(np.isnan(share), _NONE, at)
    clock = Clock.of(own)
    counted = np.atleast_1d(clock.count(own, time))
    asked = clock.count(given, time)
    if len(counted) == 1:  # A lone slice has no step, so it takes the source's nearest time.
        apart = abs(asked - counted[0])
        step = np.median(np.diff(np.unique(asked))) if asked.size > 1 else np.inf
        return np.where((apart == np.nanmin(apart)) & (apart <= step), 0, _NONE)
    order = np.argsort(counted)
    counted = counted[order]
    nearest = np.searchsorted((counted[1:] + counted[:-1]) / 2, asked, "right")
    steps = np.diff(counted, prepend=-np.inf, append=np.inf)
    half = np.maximum(np.minimum(steps[1:], steps[:-1]), np.median(steps[1:-1])) / 2
    return np.where(abs(asked - counted[nearest]) <= half[nearest], order[nearest], _NONE)


def _slices_of_rows(reference: Field, field: Field, time: Hashable | None) -> list[Ints]:
    """Return each row's slice along each of the reference's dimensions, then its one time."""
    labels = reference.slice_frame()
    unexplained = {dim for dim, n in zip(field.extra_dims, field.extra_shape, strict=True) if n > 1}
    given = None if time is None else field.frame.variables[time].to_base_variable()
    by_label = (
        slices_among(reference, field)
        if set(reference.extra_dims) & set(field.frame.variables.keys() | field.extra_dims)
        else None
    )
    each = []
    is_timed = rows.TIME in reference.table.columns
    for axis, dim in enumerate(reference.extra_dims):
        own_time = _time_name(labels, (dim,))
        if given is not None and own_time is not None:
            each.append(xr.Variable(given.dims, _nearest_slices(labels, own_time, given)))
            is_timed = True
        elif by_label is not None and (dim in field.extra_dims or dim in field.frame.variables):
            each.append(xr.Variable(field.extra_dims, by_label[axis]))
            unexplained.discard(dim)
        else:
            each.append(xr.Variable((), _ALL))
    counts = xr.Variable((), 0)
    if given is not None and not is_timed and (own_time := _time_name(labels, ())) is not None:
        has_bounds = set(named_in(labels.variables[own_time], "bounds")) & set(labels.variables)
        if has_bounds or set(given.dims) <= set(field.extra_dims):
            counts = xr.Variable(given.dims, _nearest_slices(labels, own_time, given))
        is_timed = True
    if given is not None and is_timed:
        unexplained -= set(given.dims)
    if unexplained:
        raise InputError(
            f"it has slices along {listing(unexplained)}, which the reference lacks. Select one, "
            "or give the reference that coordinate."
        )
    sizes = dict(zip(field.table.dims, field.table.shape, strict=True))
    return [one.set_dims(sizes).values.ravel() for one in (*each, counts)]


def _dealt(
    reference: Field, field: Field, time: Hashable | None
) -> dict[tuple[int | None, ...], Observations]:
    table = field.table
    if rows.TIME in reference.table.columns:
        if time is None or reference.clock is None:
            raise InputError("it has no times, and the reference's points have theirs. Add them.")
        given = field.frame.variables[time]
        instants = xr.Variable(given.dims, reference.clock.count(given, time))
        table = table.with_variables({rows.TIME: instants})
    columns = table.loaded().flat()
    slices = np.column_stack(_slices_of_rows(reference, field, time))
    used = np.flatnonzero(np.all(slices != _NONE, axis=1) & np.isfinite(columns[rows.VALUE]))
    keys, which = np.unique(slices[used, :-1], axis=0, return_inverse=True)
    order = np.argsort(which.ravel(), kind="stable")
    groups = np.split(used[order], np.searchsorted(which.ravel()[order], np.arange(1, len(keys))))
    dealt = {}
    for key, group in zip(keys.tolist(), groups, strict=False):
        some = {name: column[group] for name, column in columns.items()}
        if len(observations := rows.observations(some, field.transform)):
            dealt[tuple(None if at == _ALL else at for at in key)] = observations
    return dealt


def read_source(reference: Field, options: FitOptions, label: str, source: Source) -> ReadSource:
    """Read one of the `sources` of a fit."""
    if reference.period:
        refuse_pair("sources", "a direction")
    ds, name = _dataset(source, reference.name)
    plain = replace(FitOptions.read({}), trend=options.trend)
    ds, positions, files = located(ds, name, plain, reference)
    is_same = _is_same_quantity(reference, ds.variables[name], name, source.family)
    noise_sd = source.noise_sd
    if is_same:
        ds, noise_sd = _in_units_of(reference, ds, name, noise_sd)
    own = _own_options(options, ds, source, noise_sd, is_same)

    beside = [
        key for key in ds.variables if key != name and set(ds[key].dims) <= set(ds[name].dims)
    ]
    time = recognition.target_time(ds[beside], reference.time_name or "time")
    ds = ds if time is None else ds.set_coords([time])
    model = replace(reference, clock=None)
    field = field_of(ds, name, positions, files, own, Timed(ds, positions), model)
    field = in_models_system(with_models_covariates(field, ds, own, reference), reference)
    units = ds[name].attrs.get("units")
    sensor = Sensor(
        label,
        name,
        source.family,
        source.support,
        source.noise_sd,
        None if units is None else str(units),
        is_same,
    )
    return ReadSource(sensor, replace(own, covariates=None), field, _dealt(reference, field, time))
