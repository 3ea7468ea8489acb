"""Covariates and weights, read from a dataset as the columns of a table."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.missing import numeric, refuse_unread
from xfrk.cf.positions import Positions
from xfrk.cf.time.datetimes import days, holds_dates
from xfrk.core.arrays import Array
from xfrk.core.data.rows import COVARIATE
from xfrk.core.geometry import wrap
from xfrk.errors import InputError, how_to_assign, listing

_COMMON_NAMES = ({"lon", "longitude"}, {"lat", "latitude"})


def lookup(ds: xr.Dataset, name: Hashable, user: str, owner: str, cure: str = "") -> xr.Variable:
    """Return a variable that `user` needs of the data or the target. `cure` is a further one."""
    if name not in ds.variables:
        raise InputError(
            f"{user} uses {name!r}, which the {owner} lacks (it has: {listing(ds.variables)}). "
            f"Add it with {how_to_assign(owner, name)}, or fit without it.{cure}"
        )
    return ds.variables[name]


def _text(values: Array) -> Array:
    words = np.where(pd.isna(values), "", values)
    return np.char.decode(words) if words.dtype.kind == "S" else words.astype(str).astype(object)


def covariate(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Return a covariate as floats, dates and durations as days, or text with "" for missing."""
    if variable.dtype.kind in "fiub":
        return numeric(variable, name).astype(float)
    refuse_unread(variable)
    is_number = variable.dtype.kind == "m" or holds_dates(variable)
    read, kind = (days, float) if is_number else (_text, object)
    if variable.chunks is not None:
        return xr.Variable(variable.dims, variable.data.map_blocks(read, meta=np.empty(0, kind)))
    return xr.Variable(variable.dims, read(np.asarray(variable.values)))


def covariates(
    ds: xr.Dataset,
    names: Sequence[str],
    positions: Positions,
    owner: str,
    meridian: float | None,
    fitted_names: Sequence[Hashable] = (),
) -> dict[str, xr.Variable]:
    """Return the trend's variables as columns.

    A position may go by the name that it had in the fitted data. A longitude is unwrapped about
    `meridian`, so that no convention or date line puts a step in the trend.
    """
    columns = {}
    for name in names:
        for axis, part in enumerate((positions.x, positions.y)):
            aliases = set(fitted_names[axis : axis + 1])
            aliases |= _COMMON_NAMES[axis] if positions.system.kind == "lonlat" else set()
            if name == positions.names[axis] or (name in aliases and name not in ds.variables):
                unwrap = axis == 0 and meridian is not None and positions.system.kind != "plane"
                column = part.copy(data=wrap(part.data, meridian or 0)) if unwrap else part
                break
        else:
            cure = f" To take it from a grid, pass covariates={{{name!r}: FILE}}."
            column = covariate(lookup(ds, name, "the trend", owner, cure), name)
        columns[COVARIATE + name] = column
    return columns
