"""Covariates that lie on grids and times of their own, sampled at a dataset's places.

Values are bilinear in the grid's own coordinates. They come from the nearest cell for categories,
beside a missing cell, and in the outer half cell. In time they go by the bounds, or else linearly.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xfrk.cf.crs import conversion
from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions, find_positions, flat_positions
from xfrk.cf.roles import named_in
from xfrk.cf.tidy import tidied
from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.units import converted
from xfrk.core.arrays import Floats, Ints
from xfrk.errors import InputError, listing, warn
from xfrk.lazy.graphs import compute

_CORNER = "_corner"
_KEPT = ("units", "long_name", "standard_name", "flag_values", "flag_meanings")
# More sampled values than this stay lazy.
_MOST_IN_MEMORY = 20_000_000
# A place this far past an edge, in cells, is on it; and times this close, in steps, are one.
_ROUNDING = 1e-4


def read_grids(given: Any) -> list[xr.Dataset]:
    """Check the option `covariates`."""
    grids = []
    for grid in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if isinstance(grid, xr.DataArray) and grid.name is not None:
            grid = grid.to_dataset()
        if not isinstance(grid, xr.Dataset):
            raise InputError(
                "covariates must be a Dataset or a DataArray with a name, or a list of them; "
                f"not {type(grid).__name__}."
            )
        grids.append(grid)
    return grids


def _along(axis: Floats, wanted: Floats, is_longitude: bool) -> Floats:
    """Return fractional positions along an axis; NaN beyond its outer half cell."""
    if is_longitude:
        axis = np.unwrap(axis, period=360)
    if axis[0] > axis[-1]:
        return len(axis) - 1 - _along(axis[::-1], wanted, is_longitude)
    first, *_, last = np.tile(np.diff(axis), 2) * (0.5 + _ROUNDING)
    if is_longitude and abs(axis[0] + 360 - axis[-1] - 2 * last) < last:  # It goes right round.
        closed = np.append(axis, axis[0] + 360)
        return np.interp(axis[0] + (wanted - axis[0]) % 360, closed, np.arange(len(closed)))
    if is_longitude:
        wanted = axis[0] - first + (wanted - axis[0] + first) % 360
    is_inside = (wanted >= axis[0] - first) & (wanted <= axis[-1] + last)
    return np.where(is_inside, np.interp(wanted, axis, np.arange(len(axis))), np.nan)


def _on_curvilinear(own: Positions, xy: Floats) -> Floats:
    """Return fractional rows and columns, from the nearest centre and the grid's slope there."""
    surface = own.system.surface
    shape = np.array(own.x.shape)
    centres = surface.embed(np.column_stack(flat_positions(own, own.x.sizes)))
    slopes: Floats = np.moveaxis(
        np.array(np.gradient(centres.reshape(*shape, -1), axis=(0, 1))), 0, -1
    )
    slopes = slopes.reshape(len(centres), -1, 2)
    known = np.flatnonzero(np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(centres).all(axis=1))
    points = surface.embed(xy)
    nearest = known[cKDTree(centres[known]).query(points)[1]]
    offsets = np.einsum("nij,nj->in", np.linalg.pinv(slopes[nearest]), points - centres[nearest])
    index = np.array(np.unravel_index(nearest, shape)) + offsets
    is_inside = abs(index - (shape[:, None] - 1) / 2) <= shape[:, None] / 2 + _ROUNDING
    is_near = np.linalg.norm(points - centres[nearest], axis=1) <= np.linalg.norm(
        slopes[nearest], axis=(1, 2)
    )
    return np.where(is_inside.all(axis=0) & is_near, index.clip(0, shape[:, None] - 1), np.nan)


class _Stencil(NamedTuple):
    """The four cells around each place, nearest first, and their weights; NaN beyond the grid."""

    cells: dict[Hashable, xr.Variable]
    weights: xr.Variable


def _stencil(own: Positions, positions: Positions, name: str) -> _Stencil:
    if len(own.dims) != 2 or min(*own.x.shape, *own.y.shape) < 2:
        raise InputError(f"{name!r} in covariates must lie on a grid, but is on {own.dims}.")
    if (convert := conversion(positions.system, own.system)) is None:
        raise InputError(
            f"{name!r} in covariates is in {own.system}, and no CRS relates that to "
            f"{positions.names} ({positions.system}). Give both a grid mapping, or pass crs=."
        )
    sizes = {**positions.y.sizes, **positions.x.sizes}
    xy = convert(np.column_stack(flat_positions(positions, sizes)))
    is_placed = np.isfinite(xy).all(axis=1)
    fractions = np.full((2, len(xy)), np.nan)
    if own.on_axes:
        dims = (*own.y.dims, *own.x.dims)
        shape = own.y.size, own.x.size
        fractions[0, is_placed] = _along(own.y.values, xy[is_placed, 1], False)
        fractions[1, is_placed] = _along(own.x.values, xy[is_placed, 0], own.system.kind != "plane")
    else:
        dims = own.x.dims
        shape = own.x.shape[0], own.x.shape[1]
        fractions[:, is_placed] = _on_curvilinear(own, xy[is_placed])
    steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
    cells = np.floor(np.nan_to_num(fractions))[:, None] + steps
    weights = np.prod(1 - abs(cells - fractions[:, None]), axis=0)
    order = np.argsort(-weights, axis=0, kind="stable")

    def by_corner(values: Any) -> xr.Variable:
        ordered = np.take_along_axis(values, order, 0)
        return xr.Variable([_CORNER, *sizes], ordered.reshape(4, *sizes.values()))

    # A cell past the end has no weight, unless the grid goes right round.
    index = {dim: by_corner(cells[at].astype(int) % shape[at]) for at, dim in enumerate(dims)}
    return _Stencil(index, by_corner(weights))


def _in_space(corners: xr.Variable, weights: xr.Variable, is_category: bool) -> xr.Variable:
    nearest = corners.isel({_CORNER: 0})
    if corners.dtype.kind != "f":
        return nearest.where(weights.isel({_CORNER: 0}).notnull(), "")
    for corner in range(1, 4):
        nearest = nearest.fillna(corners.isel({_CORNER: corner}).where(weights[corner] > 0))
    if not is_category:
        used = corners.where(weights > 0, 0)
        nearest = (used * weights).sum(_CORNER, skipna=False).fillna(nearest)
    return nearest.where(weights[0].notnull())


def in_time(grid: xr.Dataset, time: Hashable, wanted: xr.Variable) -> tuple[Ints, Ints, Floats]:
    """Return the grid's times before and after each wanted one, and the latter's weight or NaN."""
    own = grid.variables[time].to_base_variable()
    counter = Clock.of(own)
    counted = counter.count(own, time)
    order = np.argsort(counted)
    counted = counted[order]
    asked = counter.count(wanted, time)
    margin = _ROUNDING * (np.median(np.diff(counted)) if len(counted) > 1 else 1e-3)
    for key in set(named_in(own, "bounds")) & set(grid.variables):
        bounds = grid.variables[key].transpose(*own.dims, ...).to_base_variable()
        bounds.attrs = own.attrs
        low, high = np.sort(counter.count(bounds, time), axis=1)[order].T
        # A sum that is stamped at the end of its period holds that instant.
        shift = -margin if np.allclose(counted, high, rtol=0, atol=margin) else margin
        step = (np.searchsorted(low, asked + shift) - 1).clip(0)
        is_covered = (asked >= low[step] - margin) & (asked <= high[step] + margin)
        return order[step], order[step], np.where(is_covered, 0, np.nan)
    before = (np.searchsorted(counted, asked + margin) - 1).clip(0)
    after = np.where(
        asked - counted[before] <= margin, before, np.minimum(before + 1, len(order) - 1)
    )
    share = (asked - counted[before]) / np.where(
        after > before, counted[after] - counted[before], np.inf
    )
    is_covered = (asked >= counted[0] - margin) & (asked <= counted[-1] + margin)
    return order[before], order[after], np.where(is_covered, share, np.nan)


def _time_of(grid: xr.Dataset, name: str) -> Hashable | None:
    """Return the name of the times along which a grid's variable changes."""
    dims = [dim for dim, size in grid[name].sizes.items() if size > 1]
    names = [*recognition.dated_variables(grid), *recognition.time_dims(grid)]
    usable = (key for key in names if key in grid.variables and grid[key].ndim == 1)
    return next((key for key in usable if grid[key].dims[0] in dims), None)


def changes_in_time(grids: Sequence[xr.Dataset], names: Sequence[str]) -> bool:
    """Say whether any of some variables has several times in the grids."""
    return any(
        name in grid and _time_of(grid, name) is not None for grid in grids for name in names
    )


def _sampled(ds: xr.Dataset, positions: Positions, grid: xr.Dataset, name: str) -> xr.Variable:
    grid = tidied(grid, [name])
    stencil = _stencil(find_positions(grid, name), positions, name)
    source = grid.variables[name].to_base_variable()
    is_category = source.dtype.kind in "bOUS" or "flag_values" in source.attrs
    values = numeric(source, name) if source.dtype.kind in "fiub" else source
    values = values if values.dtype.kind in "fOUS" else values.astype(float)
    values = values.squeeze()
    size = (
        stencil.weights[0].size * values.size // np.prod([values.sizes[d] for d in stencil.cells])
    )

    if (time := _time_of(grid, name)) is None:
        return _in_space(values.isel(stencil.cells), stencil.weights, is_category)
    if (own_time := recognition.target_time(ds, time)) is None:
        raise InputError(
            f"{name!r} in covariates changes in time, and the places have no times. Give them "
            f"their times, or select one {time!r} of it."
        )
    (dim,) = grid[time].dims
    wanted = ds.variables[own_time].to_base_variable()
    before, after, share = (xr.Variable(wanted.dims, part) for part in in_time(grid, time, wanted))
    values = xr.Variable(["_time" if d == dim else d for d in values.dims], values.data)
    if size > _MOST_IN_MEMORY and values.chunks is None:
        values = values.chunk({"_time": 1})

    def at(steps: xr.Variable) -> xr.Variable:
        if set(steps.dims) & set(positions.dims):
            corners = values.isel({**stencil.cells, "_time": steps})
        else:
            corners = values.isel({"_time": steps}).isel(stencil.cells)
        return _in_space(corners, stencil.weights, is_category)

    if is_category:
        return at(before.where(share < 0.5, after)).where(
            share.notnull(), np.nan if values.dtype.kind == "f" else ""
        )
    earlier = at(before)
    return earlier + share * (at(after) - earlier if (after != before).any() else 0)


def _warn_of_gaps(
    name: str, column: xr.Variable, owner: str, ds: xr.Dataset, positions: Positions
) -> None:
    is_missing = column.isnull() | (column == "") if column.dtype.kind in "OUS" else column.isnull()
    others = [dim for dim in column.dims if dim not in positions.dims]
    never = is_missing.all(others) & positions.x.notnull() & positions.y.notnull()
    if count := int(never.sum()):
        x, y = (part[never.values.ravel()][:3] for part in flat_positions(positions, never.sizes))
        named = listing(f"({a:.5g}, {b:.5g})" for a, b in zip(x, y, strict=True))
        warn(f"covariates has no {name!r} at {count:,} places of the {owner}, such as {named}.")
    if len(others) == 1 and (nowhere := is_missing.all(positions.dims).values).any():
        labels = ds[others[0]].values[nowhere]
        shown = datetimes.spelt(labels) if datetimes.holds_dates(ds[others[0]].variable) else labels
        warn(
            f"covariates has no {name!r} at {len(shown):,} times of the {owner}: "
            f"{listing(shown, 3)}."
        )


def with_covariates(
    ds: xr.Dataset,
    positions: Positions,
    grids: Sequence[xr.Dataset],
    names: Sequence[str],
    owner: str,
) -> xr.Dataset:
    """Return a dataset with the named variables that the grids have. Its own values come first."""
    for name in names:
        holders = [grid for grid in grids if name in grid.data_vars]
        if len(holders) > 1:
            raise InputError(f"several of the covariates have {name!r}. Rename or drop one.")
        own = ds.variables.get(name)
        if not holders or (own is not None and (own.dtype.kind != "f" or own.notnull().all())):
            continue
        column = _sampled(ds, positions, holders[0], name)
        attrs = {key: value for key, value in holders[0][name].attrs.items() if key in _KEPT}
        if own is not None:
            column = _under(numeric(own, name), column, own.attrs.get("units"), attrs.get("units"))
            attrs = {key: value for key, value in own.attrs.items() if key in _KEPT}
        if column.size <= _MOST_IN_MEMORY:
            column = column.copy(data=compute(column.data)[0])
            _warn_of_gaps(name, column, owner, ds, positions)
        ds = ds.drop_vars([name], errors="ignore").assign({name: (column.dims, column.data, attrs)})
    return ds


def _under(own: xr.Variable, sampled: xr.Variable, units: Any, sampled_units: Any) -> xr.Variable:
    """Return a variable's own values, and sampled ones in its gaps."""
    if units and sampled_units and units != sampled_units:
        if (same := converted(sampled, sampled_units, units)) is None:
            raise InputError(
                f"covariates has {sampled_units!r} where the data have {units!r}. Convert one."
            )
        sampled = same
    own, sampled = (part.set_dims({**sampled.sizes, **own.sizes}) for part in (own, sampled))
    return own.fillna(sampled)
