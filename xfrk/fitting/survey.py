"""A first look at a field: its observations, their counts, and the bases that might suit them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xfrk.cf.field import Field
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.automatic import Survey
from xfrk.core.basis.cells import areas
from xfrk.core.basis.level import Level
from xfrk.core.data import rows
from xfrk.core.data.observations import Chunks, Data, Observations, merge_summaries, summarise
from xfrk.errors import InputError, TooFewError, listing
from xfrk.lazy.graphs import compute

_PILOTS = 12
# What a source's observation counts for in choosing the knots, each of which it makes dearer.
_SOURCE_WEIGHT = 0.15


def check_domain(field: Field) -> None:
    """Refuse values that the transform cannot take, counting them."""
    values = field.table.columns[rows.VALUE]
    faults = field.transform.faults(values, field.table.columns.get(rows.SIZE, 1.0))
    counts = compute({fault: marks.sum() for fault, marks in faults.items()})[0]
    if counted := [f"{count:,} {fault}" for fault, count in counts.items() if count]:
        raise InputError(
            f"family={field.transform.family!r} needs counts, but of the values of {field.name!r}, "
            f"{listing(counted)}. Mask or correct those, or use another family."
        )
    if field.transform.name and (outside := int(field.transform.outside(values).sum())):
        zeros = int((values == 0).sum()) if field.transform.name == "log" else 0
        cure = (
            'Use transform="sqrt", which takes zeros.'
            if zeros == outside
            else "Mask or shift them."
        )
        raise InputError(
            f"transform={field.transform.name!r} cannot take {outside:,} values of {field.name!r}: "
            f"{zeros:,} zeros and {outside - zeros:,} negative. {cure}"
        )


def _counts_beside(field: Field) -> Floats:
    """Return what the further sources' observations in each slice count for."""
    if not field.beside:
        return np.zeros(field.extra_shape)
    counts = [sum(map(len, sets)) for sets in field.sets.flat]
    return _SOURCE_WEIGHT * np.reshape(counts, field.extra_shape)


def _survey_cube(field: Field) -> tuple[Data, Data, Any]:
    """Return, from one pass, all slices as one set of data, the richest slice, and their counts."""
    source = field.source()
    table = field.table
    values = table.columns[rows.VALUE]
    axes = tuple(range(len(field.extra_dims), values.ndim))
    finite = np.isfinite(values)
    spread = np.where(finite, values, -np.inf).max(axis=axes) - np.where(
        finite, values, np.inf
    ).min(axis=axes)
    scan = source.reduction if table.chunks else source.reduce
    (count, sample), counts, spread = compute(
        scan(summarise, merge_summaries), finite.sum(axis=axes), spread
    )
    # Ties go by the values, so that the order of the slices cannot change the pilot.
    merged = counts + (counts > 2) * _counts_beside(field)
    richness = merged * (1 + (spread > 0) * merged.max())
    ranking = np.lexsort((-spread.ravel(), -richness.ravel()))
    pilots = (
        Data.of(field.source(table.slice_at(np.unravel_index(at, counts.shape)).loaded()))
        for at in ranking[:20]
    )
    return (
        Data(source, count, sample),
        next((p for p in pilots if p.count > 2), Data.of(sample.take(slice(0)))),
        counts,
    )


def counts_of(field: Field) -> Ints:
    """Return how many values each slice has."""
    values = field.table.columns[rows.VALUE]
    return np.asarray(
        compute(np.isfinite(values).sum(tuple(range(len(field.extra_dims), values.ndim))))[0]
    )


def pilots(field: Field, counts: Ints, least: int) -> list[Data]:
    """Return a few slices, of at `least` some values, from the calmest to the liveliest."""
    values = field.table.columns[rows.VALUE]
    axes = tuple(range(counts.ndim, values.ndim))
    low = np.where(np.isnan(values), np.inf, values)
    above = np.nan_to_num(values - low.min(axis=axes, keepdims=True))
    varying, total = compute((above > 0).sum(axis=axes), above.sum(axis=axes))
    ranking = [at for at in np.argsort(total, axis=None, kind="stable") if varying.flat[at] >= 5]
    chosen = ranking[len(ranking) // (2 * _PILOTS) :: max(-(-len(ranking) // _PILOTS), 1)]
    tables = (field.table.slice_at(np.unravel_index(at, counts.shape)).loaded() for at in chosen)
    return [data for table in tables if (data := Data.of(field.source(table))).count >= least]


class Seen(NamedTuple):
    """All slices as one set of data, the richest slice, and each one's count."""

    everything: Data
    pilot: Data
    counts: Ints


def look_at(field: Field) -> Seen:
    """Read a field once, and refuse it if it has next to no observations."""
    if field.is_single:
        everything = pilot = Data.of(field.source())
        counts = np.array([pilot.count])
    else:
        everything, pilot, counts = _survey_cube(field)
    if pilot.count < 3 and not field.is_single:
        raise TooFewError(
            f"{field.name!r} has {everything.count:,} usable observations in {counts.size:,} "
            "slices, and a fit needs 3 or more in one. Check the selection, the missing values and "
            "valid_range, the positions and the covariates."
        )
    if pilot.count < 3:
        raise TooFewError(
            f"{field.name!r} has {pilot.count} usable observations among {field.table.size:,} "
            "values, and a fit needs 3 or more. Check the selection, the missing values and "
            "valid_range, the positions and the covariates."
        )
    return Seen(everything, pilot, counts)


def _steps_to_all(reference: Data, beside: Floats, level: Level) -> Floats:
    steps = steps_to_data(reference.source, level)
    return np.minimum(steps, level.steps_to(beside)) if len(beside) else steps


def survey_of(field: Field, seen: Seen, wanted: Any = None, most: float = np.inf) -> Survey:
    """Return what the default basis is chosen from. `wanted` marks the only gaps to be filled."""
    everything, pilot, counts = seen
    surface = field.system.surface
    xy = None
    corners = everything.sample.corners
    if (
        wanted is not None
        and field.grid is not None
        and np.prod(field.grid.shape) <= 8 * pilot.count
    ):
        ever = wanted.any(axis=tuple(range(len(field.extra_dims))), keepdims=True)
        x, y, ever = np.broadcast_arrays(
            *compute(*map(field.table.columns.get, (rows.X, rows.Y)), ever)
        )
        xy = np.column_stack([x[ever], y[ever]])
    count = min(pilot.count, round(counts[counts > 0].mean()))
    beside = np.empty((0, 2))
    if field.beside:
        beside = np.unique(np.vstack([one.xy for one in field.beside]), axis=0)
        each = _counts_beside(field)
        count += round(each[each > 0].mean())
    return Survey(
        surface,
        np.vstack([everything.sample.xy, beside]),
        count,
        field.grid,
        partial(_steps_to_all, everything, beside),
        None if corners is None else float(np.median(areas(surface, corners))),
        xy,
        most,
        everything.count > len(everything.sample),
    )


def _steps_in_chunk(level: Level, chunk: Observations) -> Floats:
    return level.steps_to(chunk.xy) if len(chunk) else np.full(level.size, np.inf)


def steps_to_data(source: Chunks, level: Level) -> Floats:
    """Return `Level.steps_to` over all the positions of a source."""
    return source.reduce(partial(_steps_in_chunk, level), np.minimum)
