"""Which of a model's own sites and cells the places of a target, or of new data, are."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xfrk.cf.crs import Conversion
from xfrk.cf.field import Field
from xfrk.cf.ids import as_text, id_variable
from xfrk.cf.positions import Positions, flat_positions
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.geometry import wrap
from xfrk.core.locations import Locations, index_along
from xfrk.lazy.graphs import compute

_MOST_NUMBERED = 100_000


def own_rows(field: Field) -> dict[str, xr.Variable]:
    """Return the column that numbers a series' locations, if they are few enough to be sites."""
    extra = len(field.extra_dims)
    table = field.table
    count = int(np.prod(table.shape[extra:]))
    if field.time_axis is None or count > _MOST_NUMBERED:
        return {}
    numbers = np.arange(float(count)).reshape(table.shape[extra:])
    return {rows.ROW: xr.Variable(table.dims[extra:], numbers)}


def row_column(
    field: Field, ds: xr.Dataset, positions: Positions, convert: Conversion
) -> dict[str, xr.Variable]:
    """Number a target's places among a series' sites, where their positions would not tell.

    Ids find a station that has moved, and ids or their order tell apart two at one position. A
    grid's cell is no site, even if it lies on one, unless the sites are that grid's cells.
    """
    own = own_rows(field)
    if not own or own[rows.ROW].ndim != 1:
        return {}
    sizes = {**positions.y.sizes, **positions.x.sizes}
    is_grid = len(sizes) > 1
    no_sites = {rows.ROW: xr.Variable((), -1.0)} if is_grid else {}
    if not sizes or np.prod(list(sizes.values())) > _MOST_NUMBERED:
        return no_sites

    sites = field.locations()
    xy = convert(np.column_stack(flat_positions(positions, sizes)))
    ids = None if is_grid else id_variable(ds, *sizes)
    places = Locations.of(sites.surface, xy, None if ids is None else as_text(ds.variables[ids]))
    if is_grid:
        found = np.unique(sites.find(places.points))
        return {} if 2 * np.sum(found >= 0) > len(sites.points) else no_sites
    numbers = sites.by_id(places)
    if numbers is None:
        numbers = sites.match(places)
    return {rows.ROW: xr.Variable(list(sizes), np.where(numbers >= 0, numbers, np.nan))}


def _on_axis(axis: Floats, given: xr.Variable, in_degrees: bool, is_longitude: bool) -> xr.Variable:
    """Return an axis with the values of a model's, if it is a piece of that axis or holds one."""
    cell = index_along(axis, given.values, in_degrees, is_longitude)
    if 2 * np.sum(cell >= 0) <= min(len(axis), given.size):
        return given
    exact = wrap(axis[cell], given.values) if is_longitude else axis[cell]
    return given.copy(data=np.where(cell >= 0, exact, given.values))


def on_models_cells(model: Field, positions: Positions) -> Positions:
    """Return a grid's positions as a series on that grid has them, whatever their precision."""
    extra = len(model.extra_dims)
    x, y = (model.table.columns[key][(0,) * extra] for key in (rows.X, rows.Y))
    if model.time_axis is None or x.ndim != 2 or positions.x.chunks or positions.y.chunks:
        return positions
    x, y = compute(x, y)
    in_degrees = model.system.kind != "plane"
    if positions.on_axes and x.shape != y.shape:
        return replace(
            positions,
            x=_on_axis(x.ravel(), positions.x, in_degrees, in_degrees),
            y=_on_axis(y.ravel(), positions.y, in_degrees, False),
        )
    if not x.shape == y.shape == positions.x.shape == positions.y.shape:
        return positions
    if np.array_equal(x, positions.x, equal_nan=True) and np.array_equal(
        y, positions.y, equal_nan=True
    ):
        return positions
    cells = model.locations()
    given = cells.surface.embed(np.column_stack(flat_positions(positions, positions.x.sizes)))
    is_own = (cells.find(given) == np.arange(x.size)).reshape(x.shape)
    return replace(
        positions,
        x=positions.x.copy(data=np.where(is_own, x, positions.x)),
        y=positions.y.copy(data=np.where(is_own, y, positions.y)),
    )
