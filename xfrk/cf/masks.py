"""Masks and labels that users lay over a dataset."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xfrk.cf.crs import conversion
from xfrk.cf.field import variable_of
from xfrk.cf.polygons import Overlay, are_polygons
from xfrk.cf.positions import Positions, find_positions, flat_positions
from xfrk.errors import InputError


def aligned(ds: xr.Dataset, given: Any, option: str, dims: Sequence[Any]) -> xr.Variable:
    """Return a variable's name, a DataArray or an array as a variable on some of `dims`."""
    if isinstance(given, str):
        return aligned(ds, xr.DataArray(variable_of(ds, given)), option, dims)
    if isinstance(given, xr.DataArray):
        for dim in set(given.indexes) & set(ds.indexes) & set(given.dims):
            mine = ds.indexes[dim]
            theirs = given.indexes[dim]
            if not mine.equals(theirs):
                nearly = mine.dtype.kind == theirs.dtype.kind == "f" and len(mine) == len(theirs)
                if nearly and np.allclose(mine, theirs, rtol=1e-6, atol=0):
                    continue
                if not (theirs.is_unique and mine.isin(theirs).all()):
                    raise InputError(
                        f"{option} has other {dim!r} labels than the data. Build it on their grid."
                    )
                given = given.sel({dim: mine})
        variable = given.variable
    else:
        variable = (
            xr.Variable(list(dims)[len(dims) - np.ndim(given) :], given)
            if np.ndim(given) <= len(dims)
            else None
        )
    if variable is None or any(
        dim not in dims or n != ds.sizes[dim] for dim, n in variable.sizes.items()
    ):
        sizes = {dim: ds.sizes[dim] for dim in dims}
        raise InputError(f"{option} must lie on the dimensions {sizes}, or some of them.")
    return variable


def _nearest(mask: xr.DataArray, positions: Positions) -> xr.Variable | None:
    """Return a raster's values at other positions, and none beyond it; None if it is no raster."""
    try:
        own = find_positions(mask.to_dataset(name="mask"), "mask")
    except InputError:
        return None
    convert = conversion(positions.system, own.system)
    if convert is None or len(own.dims) != 2 or mask.squeeze().ndim != 2:
        return None
    surface = own.system.surface
    values = mask.squeeze().variable
    centres = surface.embed(np.column_stack(flat_positions(own, values.sizes)))
    sizes = {**positions.y.sizes, **positions.x.sizes}
    places = convert(np.column_stack(flat_positions(positions, sizes)))
    is_known = np.isfinite(centres).all(axis=1)
    is_placed = np.isfinite(places).all(axis=1)
    mesh = centres.reshape(*values.shape, -1)
    sides = [np.linalg.norm(np.gradient(mesh, axis=axis), axis=-1) for axis in (0, 1)]
    reach = (0.5001 * np.hypot(*sides)).ravel()[is_known]
    distance, cell = cKDTree(centres[is_known]).query(surface.embed(places[is_placed]))
    is_inside = np.zeros(len(places), bool)
    is_inside[is_placed] = distance <= reach[cell]
    taken = np.zeros(len(places), values.dtype)
    taken[is_placed] = values.values.ravel()[is_known][cell]
    outside: Any = {"b": False, "O": "", "U": ""}.get(values.dtype.kind, np.nan)
    taken = np.where(is_inside, taken, outside).reshape(tuple(sizes.values()))
    return xr.Variable(list(sizes), taken, mask.attrs)


def laid_over(
    ds: xr.Dataset, given: Any, option: str, dims: Sequence[Any], positions: Callable[[], Positions]
) -> xr.Variable:
    """Return what `aligned` does, or else a raster on another grid at the dataset's positions."""
    try:
        return aligned(ds, given, option, dims)
    except InputError:
        if not isinstance(given, xr.DataArray) or (taken := _nearest(given, positions())) is None:
            raise
        return taken


def allowed(
    ds: xr.Dataset, where: Any, dims: Sequence[Any], positions: Callable[[], Positions]
) -> xr.Variable:
    """Return the `where` option as a boolean variable on some of `dims`."""
    if are_polygons(where, ds):
        overlay = Overlay.of(where, ds, positions(), "where")
        return overlay.cells.copy(data=np.diff(overlay.shares.indptr)[overlay.cells.values] > 0)
    mask = laid_over(ds, where, "where", dims, positions)
    if mask.dtype != bool:
        raise InputError(f"where must be boolean, not {mask.dtype}. Compare it, as in mask == 1.")
    return mask
