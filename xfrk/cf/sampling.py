"""Covariates that lie on grids and times of their own, sampled at a dataset's places."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions, find_positions, flat_positions
from xfrk.cf.stencils import Stencil
from xfrk.cf.tidy import tidied
from xfrk.cf.time import datetimes
from xfrk.cf.time.covariates import STEPS, Blend, When, blend_of, has_times
from xfrk.cf.units import is_difference, is_stated, rescaling
from xfrk.errors import InputError, listing, warn
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import plainly

_KEPT = "units units_metadata long_name standard_name flag_values flag_meanings".split()
# More sampled values than this stay lazy.
_MOST_IN_MEMORY = 20_000_000


class Known(NamedTuple):
    """What a model knows of its covariates: which are `categories`, and which `change` in time."""

    categories: Collection[str] = ()
    changing: Collection[str] = ()
    when: When = When()


def any_has_times(grids: Sequence[xr.Dataset], names: Sequence[str]) -> bool:
    """Say whether any of some variables has a time in the grids."""
    return any(name in grid and has_times(grid, name) for grid in grids for name in names)


def _blended(blend: Blend, stencil: Stencil, is_category: bool) -> xr.Variable:
    """Return a covariate at the places and the times. Only the steps that count are read."""
    weights = blend.weights
    used, steps = np.unique(np.resize(weights.indices, weights.nnz + 1), return_inverse=True)
    values = blend.values.isel({STEPS: plainly(used)})
    places = stencil.is_inside
    is_by_place = bool(set(blend.sizes) & set(places.dims))
    size = places.size * (1 if is_by_place else weights.shape[0])
    if size > _MOST_IN_MEMORY and values.chunks is None:
        values = values.chunk({STEPS: 1})
    if not is_by_place:
        values = stencil.read(values, is_category)

    def at_times(flat: Any) -> xr.Variable:
        return xr.Variable(list(blend.sizes), flat.reshape(tuple(blend.sizes.values())))

    def of_entries(entries: Any) -> xr.Variable:
        index = {STEPS: at_times(steps[entries])}
        return stencil.read(values, is_category, **index) if is_by_place else values.isel(index)

    # Each wanted time has a run of entries in the matrix. One past the end stands for none.
    first = weights.indptr[:-1]
    counts = np.diff(weights.indptr)
    shares = np.append(weights.data, 0)
    if is_category:
        row = np.repeat(np.arange(len(counts)), counts)
        heaviest_first = np.append(np.lexsort((-weights.data, row)), weights.nnz)
        total = of_entries(heaviest_first[first])
    else:
        total = sum(  # type: ignore[assignment]
            at_times(np.where(number < counts, shares[(first + number).clip(max=weights.nnz)], 0))
            * of_entries(first + np.minimum(number, counts - 1).clip(0))
            for number in range(max(counts.max(), 1))
        )
    return total.where(at_times(counts > 0), np.nan if total.dtype.kind == "f" else "")


def _sampled(
    ds: xr.Dataset, positions: Positions, grid: xr.Dataset, name: str, known: Known
) -> xr.Variable:
    grid = tidied(grid, [name])
    own = find_positions(grid, name, beside=positions.system)
    stencil = Stencil.of(own, positions, f"{name!r} in covariates")
    source = grid.variables[name].to_base_variable()
    is_category = source.dtype.kind in "bOUS" or "flag_values" in source.attrs
    is_category |= name in known.categories
    values = numeric(source, name) if source.dtype.kind in "fiub" else source
    values = values if values.dtype.kind in "fOUS" else values.astype(float)
    blend = blend_of(grid, name, values, ds, known.when, name in known.changing)
    if blend is None:
        return stencil.read(values.squeeze(), is_category)
    single = [dim for dim, size in blend.values.sizes.items() if size == 1 and dim != STEPS]
    return _blended(blend._replace(values=blend.values.squeeze(single)), stencil, is_category)


def _warn_of_gaps(
    name: str, column: xr.Variable, owner: str, ds: xr.Dataset, positions: Positions
) -> None:
    is_missing = column.isnull() | (column == "") if column.dtype.kind in "OUS" else column.isnull()
    others = [dim for dim in column.dims if dim not in positions.dims]
    never = is_missing.all(others) & positions.x.notnull() & positions.y.notnull()
    if len(others) == 1 and is_missing.all():
        never = xr.zeros_like(never)  # The times are at fault.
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


def _under(own: xr.Variable, sampled: xr.Variable, attrs: dict[Any, Any]) -> xr.Variable:
    """Return a variable's own values, and in its gaps sampled ones, which have `attrs`."""
    units = own.attrs.get("units")
    sampled_units = attrs.get("units")
    if is_stated(units) and is_stated(sampled_units):
        rescale = rescaling(sampled_units, units, is_difference(own.attrs, attrs))
        if rescale is None:
            raise InputError(
                f"covariates has {sampled_units!r} where the data have {units!r}. Convert one."
            )
        sampled = rescale(sampled)
    own, sampled = (part.set_dims({**sampled.sizes, **own.sizes}) for part in (own, sampled))
    return own.fillna(sampled)


def with_covariates(
    ds: xr.Dataset,
    positions: Positions,
    grids: Sequence[xr.Dataset],
    names: Sequence[str],
    owner: str,
    known: Known = Known(),  # noqa: B008  (it is a tuple)
) -> xr.Dataset:
    """Return a dataset with the named variables that the grids have. Its own values come first."""
    for name in names:
        holders = [grid for grid in grids if name in grid.data_vars]
        if len(holders) > 1:
            raise InputError(f"several of the covariates have {name!r}. Rename or drop one.")
        own = ds.variables.get(name)
        if not holders or (own is not None and (own.dtype.kind != "f" or own.notnull().all())):
            continue
        column = _sampled(ds, positions, holders[0], name, known)
        attrs = {key: value for key, value in holders[0][name].attrs.items() if key in _KEPT}
        if own is not None:
            column = _under(numeric(own, name), column, attrs)
            attrs = {key: value for key, value in own.attrs.items() if key in _KEPT}
        if column.size <= _MOST_IN_MEMORY:
            column = column.copy(data=compute(column.data)[0])
            _warn_of_gaps(name, column, owner, ds, positions)
        ds = ds.drop_vars([name], errors="ignore").assign({name: (column.dims, column.data, attrs)})
    return ds
