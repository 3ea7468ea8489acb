"""What a target asks of a model with `time`."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf import series
from xfrk.cf.field import Field
from xfrk.cf.positions import Positions
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.errors import InputError

_MOST_NUMBERED = 100_000


def own_rows(field: Field) -> dict[str, xr.Variable]:
    """Return the column that numbers a series' locations, if they are few enough to be sites."""
    extra, table = len(field.extra_dims), field.table
    count = int(np.prod(table.shape[extra:]))
    if field.time_axis is None or count > _MOST_NUMBERED:
        return {}
    return {
        rows.ROW: xr.Variable(
            table.dims[extra:], np.arange(float(count)).reshape(table.shape[extra:])
        )
    }


def row_column(field: Field, positions: Positions) -> dict[str, xr.Variable]:
    """Number a target that is the data's own sites, since two of them may share a position."""
    own = own_rows(field)
    if not own or positions.x.ndim != 1 or positions.x.shape != own[rows.ROW].shape:
        return {}
    pairs = ((rows.X, positions.x), (rows.Y, positions.y))
    is_same = all(
        np.array_equal(np.ravel(field.table.columns[k]), v, equal_nan=True) for k, v in pairs
    )
    return {rows.ROW: xr.Variable(positions.x.dims, own[rows.ROW].values)} if is_same else {}


class Timing(NamedTuple):
    """The times that a target asks of a series: for its slices, and for each place.

    `gap` says in which of `times` each place is wanted. They may be the target's `own`.
    """

    times: Floats | None = None
    of_places: xr.Variable | None = None
    gap: xr.Variable | None = None
    is_own: bool = False

    def columns(self, where: xr.Variable | None) -> dict[str, xr.Variable]:
        """Return the columns of times and of what is wanted."""
        where = self.gap if where is None else where if self.gap is None else where & self.gap
        both = {rows.TIME: self.of_places, rows.WHERE: where}
        return {key: column for key, column in both.items() if column is not None}


def timed(
    field: Field, ds: xr.Dataset, positions: Positions, step: Any
) -> tuple[xr.Dataset, Timing]:
    """Return a target whose times have the model's names, and what they ask for."""
    name, axis = field.time_name, field.time_axis
    if name is None:
        return ds, Timing()
    if (theirs := series.target_time(ds, name)) is None:
        if axis is not None:
            return ds, Timing(field.times)
        if name in ds.dims and name in positions.dims:
            ds, theirs = ds.assign_coords({name: ds[name]}), name
        else:
            ds, theirs = series.with_steps(ds, name, field.time_labels, step), name
    given, ds = ds.variables[theirs], ds.set_coords([theirs])
    wanted = series.in_models_terms(field.time_labels, given.values, name)
    if axis is None:
        return ds, Timing(of_places=xr.Variable(given.dims, wanted))
    dim = field.extra_dims[axis]
    if given.ndim > 1 or set(given.dims) & set(positions.dims):
        fitted = np.sort(field.times)
        middles = np.convolve(np.pad(fitted, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
        gaps = np.searchsorted(fitted, np.nan_to_num(wanted), "right")
        gap = xr.Variable([dim], np.unique(gaps)) == xr.Variable(given.dims, gaps)
        return ds, Timing(middles[np.unique(gaps)], xr.Variable(given.dims, wanted), gap, True)
    if np.isnan(wanted).any():
        raise InputError(f"the target's {theirs!r} has missing times. Drop them.")
    if not given.ndim:
        ds = ds.assign_coords({theirs: given.set_dims([dim])})
    elif given.dims[0] != dim:
        ds = ds.rename({given.dims[0]: dim})
    return ds, Timing(np.atleast_1d(wanted), is_own=True)
