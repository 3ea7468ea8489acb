"""Means over regions of a target."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk._runtime.threads import blocks
from xfrk.cf import output
from xfrk.cf.area import area_factors
from xfrk.cf.regions import COVERED, AskedRegions, covered_coordinate
from xfrk.cf.target import Target, located_target, read_target
from xfrk.cf.time.periods import Periods
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.prediction.draws import Ensemble
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.prediction.regions import (
    AREA,
    REGION,
    CellReader,
    Cells,
    CellSource,
    OwnCells,
    exact_totals,
    means_and_draws,
    region_means,
    used_areas,
)
from xfrk.errors import InputError, listing
from xfrk.fits import results
from xfrk.fits.slices import Fit, OfRun, OfSlice, SliceTask, Solved
from xfrk.fitting import notices
from xfrk.lazy.runs import longest_run
from xfrk.lazy.table import Table, TableSource, plainly
from xfrk.lazy.targets import rows_of_run
from xfrk.operations.periods import (
    error_of_mean,
    in_periods,
    of_statistic,
    passing_weights,
    periods_of,
)
from xfrk.operations.simulate import draw_ensemble, numbered

# The draws behind the error of a mean over a period, and how many values are held at once.
_MEMBERS = 400
_DRAWN_VALUES = 10_000_000


def _own_blocks(
    reader: CellReader, tables: Sequence[Table], size: int
) -> list[Callable[[], list[Cells]]]:
    def read(where: Sequence[slice]) -> list[Cells]:
        return [reader(columns) for columns in rows_of_run(tables, where)]

    return [partial(read, where) for where in tables[0].squares(size)]


def _source(reader: CellReader, tables: Sequence[Table]) -> CellSource:
    """Return the cells of a run, given each slice's table."""
    if all(table is tables[0] for table in tables):
        return TableSource(tables[0], reader)
    return OwnCells(partial(_own_blocks, reader), tables)


def _in_runs(
    function: Callable[[list[Any], CellSource], list[Floats]],
    prepare: OfSlice,
    reader: CellReader,
    length: int,
    solved: Solved,
) -> Iterator[Floats | None]:
    """Yield each slice's result, from a function of up to so many."""
    each = ((one and prepare(one, task), task.rows) for one, task in solved)
    while run := list(islice(each, length)):
        items = [item for item, _ in run if item is not None]
        tables = [table for item, table in run if item is not None]
        results = iter(function(items, _source(reader, tables)) if items else ())
        yield from (None if item is None else next(results) for item, _ in run)


def _itself(predictor: Predictor, task: SliceTask) -> Predictor:
    return predictor


def _means_in_parts(run: Sequence[Predictor], source: CellSource) -> list[Floats]:
    """Return the regions' means, passing variances and lasting errors, for each slice.

    They are infinite if it has no formula for them.
    """
    made = []
    for totals in exact_totals(run, source):
        if totals is None:
            made.append(np.full((3, 1), np.inf))
            continue
        area = np.where(totals.area > 0, totals.area, np.nan)
        passing = np.maximum(totals.variance - totals.lasting, 0) / area**2
        made.append(np.array([totals.total / area, passing, np.sqrt(totals.lasting) / area]))
    return made


def _means_and_draws(run: Sequence[Ensemble], source: CellSource) -> list[Floats]:
    return means_and_draws(run, _MEMBERS, source)


def _summed(fit: Fit, target: Target, steps: int, function: OfRun, width: int) -> Floats:
    """Return means and errors, on the extra dimensions, any `steps` of time, and `width`."""
    extra = len(fit.field.extra_dims)
    table = target.table
    # Points with their own times are one slice, and a map for each step of the target's time.
    tables = [
        table.select([*[slice(None)] * extra, *(slice(at, at + 1) for at in index)])
        for index in np.ndindex(table.shape[extra : extra + steps])
    ]
    each = [fit.summed(replace(target, table=own), function, width)[:2] for own in tables]
    return np.stack(each, -2).reshape(2, *table.shape[: extra + steps], width)


def _in_closed_form(
    fit: Fit, target: Target, reader: CellReader, periods: Periods
) -> Floats | None:
    """Return what `_summed` does, with periods in place of times; None if that needs draws."""
    if (weights := passing_weights(fit, target, periods)) is None:
        return None
    axis = target.table.dims.index(periods.dim)
    prepare = in_periods(target, periods, _itself)
    function = partial(_in_runs, _means_in_parts, prepare, reader, longest_run(fit.knots))
    means, passing, lasting = fit.summed(target, function, reader.regions.size)
    if np.isinf(passing).any():
        return None
    scales = periods.scales_along(axis, means.ndim)
    means, passing, lasting = scales * means, scales**2 * passing, scales * lasting
    each = []
    for times in periods.members:
        weighted = weights.take(times, axis)[..., None] * passing.take(times, axis)
        error = error_of_mean(weighted, lasting.take(times, axis), axis)
        each.append([means.take(times, axis).mean(axis), error])
    return np.stack(each, axis + 1)


def _by_draws(fit: Fit, target: Target, steps: int, reader: CellReader, periods: Periods) -> Floats:
    """Return the same from draws."""
    length = max(longest_run(fit.knots) // 4, 1)
    draw = partial(draw_ensemble, _MEMBERS, 0)
    function = partial(_in_runs, _means_and_draws, draw, reader, length)
    axis = target.table.dims.index(periods.dim)
    width = reader.regions.size * (1 + _MEMBERS)
    times = np.concatenate(periods.members)
    owners = np.repeat(np.arange(len(periods.members)), [len(one) for one in periods.members])
    sums: Any = [0.0] * len(periods.members)
    for block in blocks(0, len(times), max(_DRAWN_VALUES // width, 1)):
        slices = list(target.slices)
        if axis < len(slices):
            slices[axis] = slices[axis][times[block]]
        table = target.table.select([*[slice(None)] * axis, plainly(times[block])])
        some = replace(target, table=table, slices=tuple(slices))
        values = _summed(fit, some, steps, function, width)[0]
        values = values * periods.scales_along(axis, values.ndim)[times[block]]
        for owner, one in zip(owners[block], np.moveaxis(values, axis, 0), strict=True):
            sums[owner] = sums[owner] + one / len(periods.members[owner])
    means = np.stack(sums, axis)
    means = means.reshape(*means.shape[:-1], reader.regions.size, 1 + _MEMBERS)
    errors = np.sqrt(np.mean((means[..., 1:] - means[..., :1]) ** 2, axis=-1))
    return np.array([means[..., 0], errors])


def _share_with_covariates(target: Target, reader: CellReader, leading: int) -> Floats:
    """Return the share of each region's cells that have their covariates at the first time."""
    table = target.table
    if not any(key.startswith(rows.COVARIATE) for key in table.columns):
        return np.ones(reader.regions.size)
    first = table.select([slice(1)] * leading)
    source: Any = TableSource(first, partial(used_areas, reader))
    used, whole = source.reduce(np.asarray, np.add)
    return np.divide(used, whole, out=np.ones(len(used)), where=used > 0)


def average(
    fit: Fit,
    target: Any,
    regions: Any,
    coords: Any,
    crs: Any,
    period: Any,
    statistic: Any,
    grids: Any,
) -> xr.Dataset:
    """Return the result of `Model.average`."""
    field = fit.field
    located = located_target(field, fit.spec.trend, target, coords, crs)
    ds = located.ds
    positions = located.positions
    time_step = fit.spec.options.time_step
    read = read_target(field, fit.spec.trend, located, time_step=time_step, grids=grids)
    notices.warn_of_far_target(fit.spec.prior.basis, field, read)
    if read.by_place is not None:
        raise InputError("a mean over a region needs one time for all its cells. Give a time axis.")
    time = read.table.columns.get(rows.TIME, np.empty(()))
    steps = [
        d
        for d, n in zip(read.table.dims, time.shape, strict=False)
        if d not in (*field.extra_dims, *positions.dims) and n == read.frame.sizes[d]
    ]
    if others := set(read.table.dims) - {*field.extra_dims, *positions.dims, *steps}:
        raise InputError(
            f"the target's covariates vary along {listing(others)}. Select one step of that."
        )
    periods = periods_of(fit.field, read, period, statistic)
    asked = AskedRegions.of(regions, ds, positions)
    chunks = read.table.chunks and dict(zip(read.table.dims, read.table.chunks, strict=True))
    areas = {
        f"{AREA}{number}": factor
        for number, factor in enumerate(area_factors(ds, positions, chunks))
    }
    table = numbered(read.table, len(field.extra_dims)).with_variables(
        {REGION: asked.cells, **areas}
    )

    read = replace(read, table=table)
    reader = CellReader(read.convert, asked.regions)
    with showing("averaging", None):
        if periods is None:
            function = partial(_in_runs, region_means, _itself, reader, longest_run(fit.knots))
            values = _summed(fit, read, len(steps), function, asked.regions.size)
        elif (exact := _in_closed_form(fit, read, reader, periods)) is not None:
            values = exact
        else:
            values = _by_draws(fit, read, len(steps), reader, periods)
    fit = fit if periods is None else of_statistic(fit, periods)
    variables = results.with_error(fit, (*field.extra_dims, *steps, REGION), *values)
    results.mark_support(fit, variables, are_means=True)
    frame = output.frame_of(read.frame, (*field.extra_dims, *steps), (), None).drop_vars(
        [read.mapping], errors="ignore"
    )
    covered = asked.on_target * _share_with_covariates(
        read, reader, len(field.extra_dims) + len(steps)
    )
    if regions is not None:
        asked.warn_of_gaps(covered)
    frame = frame.assign_coords(asked.coords | {COVERED: covered_coordinate(covered)})
    if periods is None:
        return results.result(fit, frame, None, variables, "average")
    out = results.result(fit, periods.relabelled(frame), None, variables, "average")
    return periods.mark(out, field.name)
