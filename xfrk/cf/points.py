"""A dataset's positions as plain points."""

from functools import partial

import numpy as np
import xarray as xr

from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.noise.transforms import Transform
from xfrk.errors import InputError
from xfrk.lazy.table import Table, TableSource


def position_table(positions: Positions) -> Table:
    """Return the positions as a table on their own dimensions."""
    sizes = {**positions.x.sizes, **positions.y.sizes}
    columns = {rows.X: positions.x, rows.Y: positions.y}
    return Table.of(columns, {dim: sizes[dim] for dim in positions.dims})


def sample_positions(
    positions: Positions, variable: xr.Variable | None = None
) -> tuple[Floats, Data]:
    """Return the valid positions, or a sample with their extremes, and all of them as data.

    Given a variable on those positions, only the ones where it ever has a value count.
    """
    marks = xr.Variable((), 0.0)
    if (
        variable is not None
        and variable.dtype.kind == "f"
        and set(positions.dims) <= set(variable.dims)
    ):
        others = [dim for dim in variable.dims if dim not in positions.dims]
        marks = xr.where(numeric(variable, "").notnull().any(others), 0.0, np.nan)
    table = position_table(positions).with_variables({rows.VALUE: marks})
    data = Data.of(TableSource(table, partial(rows.observations, transform=Transform())))
    if not data.count:
        raise InputError(
            f"there is no valid position in {positions.names} with data. Check coords=."
        )
    return data.sample.xy, data
