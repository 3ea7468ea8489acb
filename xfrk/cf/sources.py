"""Further sources: each read in the reference's system and units, and dealt out to its slices."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xfrk.cf.conforming import in_models_system, with_models_covariates
from xfrk.cf.field import Field
from xfrk.cf.ids import is_id
from xfrk.cf.labels import slices_among
from xfrk.cf.limits import BELOW
from xfrk.cf.missing import numeric
from xfrk.cf.reading import Timed, field_of, located
from xfrk.cf.roles import named_in, role_of
from xfrk.cf.time import recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import Intervals
from xfrk.cf.time.other_dates import is_of_period
from xfrk.cf.units import is_difference, is_stated, rescaling
from xfrk.core.arrays import Ints
from xfrk.core.basis.terms import Sensor
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, listing, refuse_pair
from xfrk.settings import Source

_COUNTS = ("poisson", "binomial")
# Along a dimension that a source lacks, its rows belong to all the slices.
_ALL = -2


class ReadSource(NamedTuple):
    """A source, the options of a fit to it alone, and its observations by slice.

    A slice's key has `None` along a dimension that the source lacks.
    `time` names the times of the data `ds`, if they have any.
    """

    sensor: Sensor
    options: FitOptions
    field: Field
    slices: dict[tuple[int | None, ...], Observations]
    ds: xr.Dataset
    time: Hashable | None
    is_dealt_by_time: bool


def _dataset(source: Source, fitted: str, used: Sequence[str]) -> tuple[xr.Dataset, str]:
    """Return a source's data, and the name of its variable."""
    data = source.data
    if isinstance(data, xr.DataArray):
        name = source.name or (str(data.name) if data.name not in (None, *data.coords) else fitted)
        return data.to_dataset(name=name), name
    if not isinstance(data, xr.Dataset):
        raise InputError(
            "it must be a DataArray, a Dataset, a DataFrame, a path or a Source, "
            f"not {type(data).__name__}."
        )
    if source.name is not None or fitted in data.data_vars:
        return data, source.name or fitted
    if (
        len(spelt := [key for key in data.data_vars if str(key).casefold() == fitted.casefold()])
        == 1
    ):
        return data.rename({spelt[0]: fitted}), fitted
    bounds = {word for variable in data.variables.values() for word in named_in(variable, "bounds")}
    names = [
        str(key)
        for key, variable in data.variables.items()
        if key in data.data_vars
        and variable.ndim
        and variable.dtype.kind in "fiub"
        and key not in (*bounds, *used, source.noise_sd)
        and not (is_id(key) or recognition.is_time(key, variable) or recognition.is_date_part(key))
        and not ((role := role_of(key, variable)) and role.doubt < 2)
    ]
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
    if has_units and rescaling(*units) is None:
        return False
    standard = variable.attrs.get("standard_name"), reference.attrs.get("standard_name")
    if all(standard):
        return bool(standard[0] == standard[1])
    return has_units or name == reference.name


def _in_units_of(
    reference: Field, ds: xr.Dataset, name: str, noise_sd: Any
) -> tuple[xr.Dataset, Any]:
    """Return data of the reference's quantity in its units, and their `noise_sd`."""
    attrs = ds[name].attrs
    wanted = reference.attrs.get("units")
    rescale = rescaling(attrs.get("units"), wanted, is_difference(attrs, reference.attrs))
    if attrs.get("units") == wanted or rescale is None:
        return ds, noise_sd
    values = rescale(numeric(ds.variables[name], name).astype(float))
    converted = attrs | {"units": wanted}
    if BELOW in attrs:
        converted[BELOW] = rescale(np.ravel(attrs[BELOW]))
    ds = ds.assign({name: (values.dims, values.data, converted)})
    if noise_sd is None or reference.transform.name:  # It is then on the transformed scale.
        return ds, noise_sd
    if not isinstance(noise_sd, str):
        return ds, noise_sd * rescale.factor
    if noise_sd in ds.variables and "units" not in ds[noise_sd].attrs:
        ds = ds.assign({noise_sd: ds[noise_sd].assign_attrs(units=attrs["units"])})
    return ds, noise_sd


def _own_options(
    options: FitOptions, ds: xr.Dataset, source: Source, noise_sd: Any, is_same: bool
) -> FitOptions:
    """Return the options of a fit to a source alone."""
    given = {"family": source.family, "support": source.support, "noise_sd": noise_sd}
    if is_same:
        given["transform"] = options.transform.name
    if is_same and source.family == options.family:
        given |= {"floor": options.floor, "ceiling": options.ceiling}
        if not isinstance(options.size, str) or options.size in ds.variables:
            given |= {"exposure": options.exposure, "trials": options.trials}
    own = FitOptions.read(given | {"stationary": True, "progress": False})
    if is_same and source.family == options.family:
        own = replace(own, transform=options.transform)  # It has any warp.
    return replace(own, trend=options.trend, covariates=options.covariates)


def _slice_times(reference: Field) -> Hashable | None:
    """Return the name of the times that label the reference's slices, or its only slice."""
    labels = reference.slice_frame()
    names = [reference.dated_by, *recognition.time_dims(labels)]
    return next(
        (name for name in names if name in labels.variables and labels[name].ndim < 2), None
    )


def _owners(reference: Field, own_time: Hashable, field: Field, time: Hashable) -> sparse.csr_array:
    """Mark, for each row of a source, the reference's times that it belongs to."""
    clock = Clock.of(reference.slice_frame().variables[own_time])
    slices = reference.intervals(own_time, clock)
    readings = Intervals.of_readings(field.frame, time, slices, clock, field.attrs)
    given = field.frame.variables[time]
    if (
        given.ndim > 1
        and set(given.dims) <= set(field.extra_dims)
        and not pd.Index(readings.stamps).is_unique
    ):
        raise InputError(f"it has some {time!r} more than once. Select one run, or one lead.")
    numbers = xr.Variable(given.dims, np.arange(given.size).reshape(given.shape))
    return slices.owners(readings)[_of_rows(field, numbers)]


def _of_rows(field: Field, variable: xr.Variable) -> Ints:
    sizes = dict(zip(field.table.dims, field.table.shape, strict=True))
    return variable.set_dims(sizes).values.ravel()


def _slices_of_rows(reference: Field, field: Field, time: Hashable | None) -> tuple[Ints, Ints]:
    """Return the rows that belong to a slice, and that slice on (row, extra dimension).

    A row comes once for each of its slices.
    """
    used = np.arange(field.table.size)
    slices = np.full((len(used), len(reference.extra_dims)), _ALL)
    unexplained = {dim for dim, n in zip(field.extra_dims, field.extra_shape, strict=True) if n > 1}
    own_time = None if time is None else _slice_times(reference)
    timed_dims = () if own_time is None else reference.slice_frame()[own_time].dims
    if time is not None and (own_time is not None or reference.has_own_times):
        unexplained -= set(field.frame[time].dims)

    labelled = {*field.extra_dims, *field.frame.variables} & set(reference.extra_dims)
    if labelled := labelled - set(timed_dims):
        among = slices_among(reference, field)
        for axis in map(reference.extra_dims.index, labelled):
            slices[:, axis] = _of_rows(field, xr.Variable(field.extra_dims, among[axis]))
    if unexplained := unexplained - labelled:
        raise InputError(
            f"it has slices along {listing(unexplained)}, which the reference lacks. Select one, "
            "or give the reference that coordinate."
        )
    if own_time is not None:
        used, owner = _owners(reference, own_time, field, time).nonzero()
        slices = slices[used]
        for dim in timed_dims:
            slices[:, reference.extra_dims.index(dim)] = owner
    is_known = np.all(slices != -1, axis=1)
    return used[is_known], slices[is_known]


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
    used, slices = _slices_of_rows(reference, field, time)
    has_value = np.isfinite(columns[rows.VALUE][used])
    used = used[has_value]
    keys, which = np.unique(slices[has_value], axis=0, return_inverse=True)
    order = np.argsort(which.ravel(), kind="stable")
    groups = np.split(used[order], np.searchsorted(which.ravel()[order], np.arange(1, len(keys))))
    dealt = {}
    for key, group in zip(keys.tolist(), groups, strict=False):
        some = {name: column[group] for name, column in columns.items()}
        if len(observations := rows.observations(some, field.transform)):
            dealt[tuple(None if at == _ALL else at for at in key)] = observations
    return dealt


def _source_times(
    reference: Field, ds: xr.Dataset, name: str
) -> tuple[xr.Dataset, Hashable | None]:
    """Return a source with its times as a coordinate, and their name."""
    usual = reference.dated_by or "time"
    has_dates = reference.clock is None or reference.clock.calendar is not None
    is_split = any(map(recognition.is_date_part, reference.extra_dims))
    timed, time = recognition.times_of(ds, name, usual, joins_parts=has_dates and not is_split)
    is_other = time is not None and time != usual and recognition.is_lifetime(time)
    if is_other and not is_of_period(reference, timed.variables[time]):
        return ds, None
    return timed, time


def read_source(reference: Field, options: FitOptions, label: str, source: Source) -> ReadSource:
    """Read one of the `sources` of a fit."""
    if reference.period:
        refuse_pair("sources", "a direction")
    ds, name = _dataset(source, reference.name, options.trend.variables)
    plain = replace(FitOptions.read({}), trend=options.trend)
    ds, positions, files = located(ds, name, plain, reference)
    is_same = _is_same_quantity(reference, ds.variables[name], name, source.family)
    noise_sd = source.noise_sd
    if is_same:
        ds, noise_sd = _in_units_of(reference, ds, name, noise_sd)
    own = _own_options(options, ds, source, noise_sd, is_same)

    ds, time = _source_times(reference, ds, name)
    model = replace(reference, clock=None, history=reference.habits)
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
    is_dealt = time is not None and (reference.has_own_times or _slice_times(reference) is not None)
    slices = _dealt(reference, field, time)
    return ReadSource(sensor, replace(own, covariates=None), field, slices, ds, time, is_dealt)
