"""What a series taught a model: its mean field and its leading modes."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.target import Located, Target, located_target, read_target, sampled_for
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.locating import locate
from xfrk.core.series.state import SeriesState
from xfrk.errors import InputError, check_count, refuse_pair
from xfrk.fits import results
from xfrk.fits.slices import Fit
from xfrk.lazy.targets import Evaluation, over_target

MODE = "mode"


def _at(
    spec: Specification,
    convert: Any,
    state: SeriesState,
    columns: rows.Columns,
    wanted: Array,
) -> Floats:
    places, valid = locate(columns, convert)
    out = np.full((len(wanted), len(valid)), np.nan)
    if len(places):
        usual = state.usual_over_year(spec, places)
        maps = np.vstack([usual.mean, usual.modes.T])[: len(wanted)]
        out[: len(maps), valid] = maps
    return out


def _usual_target(fit: Fit, dim: Hashable, located: Located, grids: Any) -> Target:
    """Read a target without its times. A covariate that changes along `dim` has its mean."""
    field = fit.field
    ds = located.ds
    if grids is not None:
        at_times = ds.drop_dims([dim], errors="ignore").assign_coords(field.slice_frame().coords)
        ds = sampled_for(field, fit.spec.trend, at_times, located.positions, grids)
    varying = [
        name for name in fit.spec.trend.variables if name in ds.variables and dim in ds[name].dims
    ]
    ds = ds.assign({name: ds[name].mean([dim]) for name in varying}).drop_dims(
        [dim], errors="ignore"
    )
    ds = ds.drop_vars([field.time_name], errors="ignore")
    return read_target(field, fit.spec.trend, located._replace(ds=ds))


def patterns(fit: Fit, given: Any, modes: int, coords: Any, crs: Any, grids: Any) -> xr.Dataset:
    """Return the result of `Model.patterns`."""
    field = fit.field
    axis = fit.field.time_axis
    if not any(fit.series) or axis is None:
        raise InputError(
            "patterns are learnt from a series of slices, such as days on a grid or at stations. "
            "Fit one with time=True."
        )
    if field.period:
        refuse_pair("patterns", "a direction")
    dim = field.extra_dims[axis]
    target = _usual_target(
        fit, dim, located_target(field, fit.spec.trend, given, coords, crs), grids
    )
    states = np.empty(len(fit.series), object)
    states[:] = fit.series
    chosen = [np.zeros(1, int) if at == axis else own for at, own in enumerate(target.slices)]
    states = np.expand_dims(states.reshape(np.delete(field.extra_shape, axis)), axis)[
        np.ix_(*chosen)
    ]
    count = min(
        check_count("modes", modes),
        max(one.climate.modes for one in fit.series if one),
    )
    table = target.table.select([*[slice(None)] * axis, slice(1)])
    table = replace(table, columns={key: v for key, v in table.columns.items() if key != rows.ROW})
    evaluation = Evaluation.of_slices(partial(_at, fit.spec, target.convert))
    values = over_target(evaluation, states, table, 1 + count)
    values = values.squeeze(axis + 1)
    dims = tuple(other for other in table.dims if other != dim)
    units = (
        {"units": field.attrs["units"]}
        if field.transform.is_linear and "units" in field.attrs
        else {}
    )
    variables = {
        f"{field.name}_mean": xr.Variable(
            dims, values[0], {"long_name": f"mean pattern of {field.name}"} | units
        ),
        f"{field.name}_mode": xr.Variable(
            (MODE, *dims),
            values[1:],
            {"long_name": f"mode of {field.name}, at one standard deviation"} | units,
        ),
    }
    frame = target.frame.drop_dims([dim], errors="ignore")
    frame = frame.assign_coords(
        {MODE: (MODE, np.arange(1, count + 1, dtype=np.int32), {"long_name": "rank"})}
    )
    return results.result(fit, frame, target.mapping, variables, "patterns")
