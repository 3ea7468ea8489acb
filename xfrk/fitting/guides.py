"""Which slices of a cube are its pilots, and the guide that they give each series in it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from xfrk.cf.field import Field
from xfrk.cf.time.recognition import time_dims
from xfrk.core.arrays import Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.pilots import (
    Guide,
    learn_guide,
    pilot_count,
    shares_ranges,
)
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.stations import MOST_STATIONS
from xfrk.core.places import Places
from xfrk.core.series.time_slice import spread_out
from xfrk.lazy.graphs import compute, once
from xfrk.lazy.slices import in_one_task
from xfrk.lazy.table import Table, plainly

# Under a family many slices may say nothing, as dry days do. So many times the pilots are read.
_SPARE = 4
# No table with more places than this is searched for a few stations.
_MOST_ROWS = 100_000


def guided_axis(field: Field, spec: Specification) -> int | None:
    """Return the extra dimension along which slices share their ranges, if they do."""
    if field.has_own_times or not shares_ranges(spec):
        return None
    labels = field.slice_frame()
    dated = labels[field.dated_by].dims if field.dated_by in labels.variables else ()
    times = {*dated, *time_dims(field.frame), field.time_name, "time"}
    sizes = [
        size * (dim in times) for dim, size in zip(field.extra_dims, field.extra_shape, strict=True)
    ]
    return int(np.argmax(sizes)) if max(sizes, default=0) > 1 else None


def stations_of(field: Field, spec: Specification) -> Places | None:
    """Return the places at which a cube is ever read, if they are few and always the same."""
    table = field.table
    extra = len(field.extra_dims)
    names = {name for term in spec.prior.basis.added for name in term.variables}
    keys = [rows.X, rows.Y, *(rows.COVARIATE + name for name in names)]
    is_steady = all(set(table.columns[key].shape[:extra]) == {1} for key in keys)
    if (
        not is_steady
        or spec.options.support != "points"
        or np.prod(table.shape[extra:]) > _MOST_ROWS
    ):
        return None
    is_read = np.isfinite(table.columns[rows.VALUE]).any(tuple(range(extra)), keepdims=True)
    arrays = compute(is_read, *(table.columns[key] for key in keys))
    columns = Table.of_block([rows.WHERE, *keys], arrays).flat()
    valid = rows.usable(columns)
    return rows.as_places(columns).take(valid) if 0 < valid.sum() <= MOST_STATIONS else None


def candidates(spec: Specification, counts: Ints) -> Ints:
    """Return the slices that may be pilots, best first, given all the counts in order of time."""
    usable = counts >= len(spec.trend.names()) + 2
    if not usable.any():
        return np.empty(0, int)
    usual = float(np.median(counts[usable]))
    spare = _SPARE if spec.options.transform.is_latent else 1
    wanted = spare * pilot_count(usual, len(counts))
    return spread_out(np.flatnonzero(usable & (counts >= usual / 2)))[:wanted]


def guide_of(
    spec: Specification, slices: Sequence[Data], places: Places | None, length: int
) -> Guide | None:
    """Learn from the first of some `candidates` that say enough, in a series of some length."""
    telling = [data for data in slices if data.count and spec.is_telling(data)]
    if not telling:
        return None
    count = pilot_count(float(np.median([data.count for data in telling])), length)
    return learn_guide(spec, telling[:count], places)


def _guide(
    spec: Specification, places: Places | None, length: int, order: Ints, data: Table
) -> list[Guide | None]:
    slices = [data.of_slice(index).flat() for index in np.ndindex(data.shape[: order.ndim])]
    transform = spec.options.transform
    each = [Data.of(rows.observations(slices[at], transform)) for at in order.flat]
    return [guide_of(spec, each, places, length)]


def _in_order_of_time(field: Field, dim: Any) -> Ints:
    labels = field.slice_frame()
    name = field.dated_by if field.dated_by in labels.variables else dim
    if name in labels.variables and labels[name].dims == (dim,):
        return np.argsort(labels[name].values, kind="stable")
    return np.arange(field.table.shape[field.table.dims.index(dim)])


def guides(field: Field, spec: Specification, counts: Ints, axis: int) -> da.Array:
    """Return the `Guide` of each series along an axis, or None, lazily. That axis has one step."""
    length = field.extra_shape[axis]
    shared = once(partial(_guide, spec, stations_of(field, spec), length), "guide")
    order = _in_order_of_time(field, field.extra_dims[axis])
    shape = (*field.extra_shape[:axis], 1, *field.extra_shape[axis + 1 :])
    tasks = []
    for line in np.ndindex(shape):
        index: list[Any] = [slice(at, at + 1) for at in line]
        index[axis] = slice(None)
        chosen = order[candidates(spec, counts[tuple(index)].ravel()[order])]
        index[axis] = plainly(read := np.union1d(chosen, order[:1]))
        among_read = np.searchsorted(read, chosen).reshape(-1, *[1] * (len(shape) - 1))
        data = field.table.select(index)
        is_only = np.prod(shape) == 1
        tasks.append(in_one_task(shared, among_read, count=1, is_only_task=is_only, data=data))
    return da.concatenate(tasks).reshape(shape)
