"""Whether a field is solved by tiles, which tiles, and which rows of a table each one holds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xfrk._runtime.threads import blocks
from xfrk.cf.crs import Conversion
from xfrk.cf.field import Field
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import hashes
from xfrk.core.geometry import wrap
from xfrk.core.options import FitOptions
from xfrk.core.series.learn import MOST_SITES
from xfrk.core.tiles import Tiling
from xfrk.fitting.survey import Seen
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import Table

# The most finest knots in one solve. A series holds a window of factors at once, so has fewer.
ONE_SOLVE = 300_000
_ONE_SERIES = 100_000
# The locations of an overview; then a task's slices, and its halo in time. Each is without `time`,
# with it on a grid, and with it at sites.
_SAMPLED = (15_000, 5_000, 2_000)
_RUNS = ((16, 0), (32, 8), (2000, 50))
_TILE = 40_000
_SERIES_TILE = 15_000
_SITES_A_TILE = 3_000


class Tiles(NamedTuple):
    """A tiling, and about how many finest knots each of its boxes has.

    `run` is a task's slices and its halo in time. The overview has about `sample_size` locations.
    """

    tiling: Tiling
    knots: int
    run: tuple[int, int]
    sample_size: int


def _blocks(field: Field, seen: Seen) -> tuple[Floats, Floats, float] | None:
    """Return the blocks of a well-filled grid that hold data, and the cells in each.

    The last is how many times wider the blocks are for being found from a sample.
    """
    if field.grid is None:
        return None
    origin, step, shape = field.grid
    sample = seen.everything.sample
    side, side_for_all = (
        int(np.clip(min(shape) // 16, 1, max(8, np.sqrt(8 * np.prod(shape) / count))))
        for count in (len(sample), seen.everything.count)
    )
    xy = sample.xy.copy()
    if field.system.surface.spherical:
        xy[:, 0] = wrap(xy[:, 0], origin[0] + step[0] * (shape[0] - 1) / 2)
    filled = np.unique((np.round((xy - origin) / step) // side) @ [1, 1j])
    centres = np.minimum(
        np.column_stack([filled.real, filled.imag]) * side + (side - 1) / 2, np.array(shape) - 1
    )
    if len(filled) * side**2 > 8 * seen.counts[seen.counts > 0].mean():
        return None
    loads = np.full(len(filled), side**2 * (4.0 if sample.corners is not None else 1.0))
    return origin + step * centres, loads, side / side_for_all


def plan_tiles(
    field: Field, options: FitOptions, seen: Seen, is_needed: bool = False
) -> Tiles | None:
    """Return the tiles that the options ask for, or that the data's size calls for at a glance.

    With `is_needed`, the likelihood has shown that one solve is too coarse.
    """
    if options.tiles is False or options.bars_tiles or rows.TIME in field.table.columns:
        return None
    is_series = field.time_axis is not None
    sample = seen.everything.sample
    filled = _blocks(field, seen)
    knots = options.tiles or (_SERIES_TILE if is_series else _TILE)
    if filled:
        xy, loads, thinned = filled
        is_needed |= loads.sum() > (_ONE_SERIES if is_series else ONE_SOLVE)
    elif is_needed or is_series or options.tiles:
        xy = np.unique(sample.xy, axis=0)
        count = len(xy) if len(sample) > 1.5 * len(xy) else seen.pilot.count
        loads = np.full(len(xy), min(6 * count, 50_000 + 1.5 * count) / len(xy))
        thinned = max(np.sqrt(count / len(xy)), 1.0)
        if (
            is_series
            and field.grid is None
            and len(sample) > 1.5 * count > 1.5 * MOST_SITES
            and not (options.tiles or field.transform.family)
        ):
            is_needed = True
            knots = 6 * _SITES_A_TILE
            loads = np.full(len(xy), 6.0)
    if not (is_needed or options.tiles):
        return None
    tiling = Tiling.of(field.system.surface, xy, loads, knots, thinned)
    if len(tiling) == 1 and not is_needed:
        return None
    kind = 0 if not is_series else 1 if field.grid else 2
    return Tiles(tiling, knots, _RUNS[kind], _SAMPLED[kind])


def in_systems(table: Table, convert: Callable[[Floats], Floats]) -> tuple[Array, Array]:
    """Return a table's east and north in the model's system, as small as they can be kept."""
    x, y = compute(table.columns[rows.X], table.columns[rows.Y])
    if convert == Conversion():
        return x, y
    x, y = np.broadcast_arrays(x, y)
    xy = convert(np.column_stack([x.ravel(), y.ravel()]))
    return xy[:, 0].reshape(x.shape), xy[:, 1].reshape(x.shape)


def windows(
    tiling: Tiling, table: Table, convert: Callable[[Floats], Floats]
) -> Iterator[dict[int, Ints] | None]:
    """Yield, for each tile, the positions along a table's spatial axes that hold its window."""
    x, y = in_systems(table, convert)
    axes = [[axis for axis, size in enumerate(part.shape) if size > 1] for part in (x, y)]
    if max(map(len, axes)) == 1 and axes[0] != axes[1] and all(axes):
        for tile in range(len(tiling)):
            east, north = (
                np.flatnonzero(tiling.spans(tile, n, part.ravel())) for n, part in enumerate((x, y))
            )
            if tiling.surface.spherical and np.any(np.diff(east) > 1):  # Across the grid's seam.
                east = np.roll(east, -1 - int(np.argmax(np.diff(east))))
            yield {axes[0][0]: east, axes[1][0]: north} if len(east) and len(north) else None
        return
    x, y = np.broadcast_arrays(x, y)
    shape = x.shape
    order = np.argsort(y, axis=None)
    x, y = x.ravel()[order], y.ravel()[order]
    for tile in range(len(tiling)):
        low, high = tiling.band(tile)
        band = slice(*np.searchsorted(y, [low, np.nextafter(high, np.inf)]))
        held = np.unravel_index(order[band][tiling.holds(tile, x[band], y[band])], shape)
        yield (
            {a: np.unique(at) for a, at in enumerate(held) if shape[a] > 1}
            if len(held[0])
            else None
        )


def sampled(field: Field, most: int) -> Field:
    """Return the field at about so many of the locations that ever have a value."""
    table = field.table
    extra = len(field.extra_dims)
    (seen,) = compute(np.isfinite(table.columns[rows.VALUE]).any(axis=tuple(range(extra))))
    x, y = in_systems(table, Conversion())
    x, y = (np.broadcast_to(part[(0,) * extra], seen.shape) for part in (x, y))
    limit = np.uint64(min(most / seen.sum(), 1 - 1e-12) * 2.0**64)
    chosen = []
    for band in blocks(0, len(seen), max(2**20 * len(seen) // seen.size, 1)):  # Hashes take room.
        at = np.array(np.nonzero(seen[band]))
        at[0] += band.start
        chosen.append(at[:, hashes(x[tuple(at)], y[tuple(at)]) <= limit])
    index = np.hstack(chosen)
    columns = {}
    for key, column in table.columns.items():
        own = (
            *[slice(None)] * extra,
            *(at * (size > 1) for at, size in zip(index, column.shape[extra:], strict=True)),
        )
        is_lazy = isinstance(column, da.Array)
        taken = xr.Variable(table.dims, column)[
            (*own[:extra], *(xr.Variable("_sample", at) for at in own[extra:]))
        ]
        columns[key] = taken.transpose(..., "_sample").data if is_lazy else column[own]
    small = Table(
        (*field.extra_dims, "_sample"), (*field.extra_shape, index.shape[1]), {}
    ).with_columns(columns)
    small = small.loaded() if field.is_single else small
    return replace(field, table=small, grid=None, frame=field.slice_frame(), long=None)
