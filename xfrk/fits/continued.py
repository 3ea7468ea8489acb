"""A series that goes on from a model's. It is solved with a little of the past, and answers for
the new times.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.field import Field, History
from xfrk.cf.target import Target, own_target
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import nearest_of, rounding_of
from xfrk.core.arrays import Array, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.locations import Locations
from xfrk.core.options import FitOptions
from xfrk.core.series.state import SeriesState
from xfrk.errors import InputError
from xfrk.fits.slices import Fit, Job, OfRun
from xfrk.fitting.survey import counts_of
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import Table

_ID = "xfrk_id"


def _history(joint: Field, new: Field) -> History:
    """Return what the kept past shows of a series, for a model file that does not say."""
    assert new.clock is not None
    step = float(np.median(np.diff(joint.solved_times))) / new.clock.day
    return History(
        step if new.clock.calendar else None, tuple(joint.changing_along([joint.time_name]))
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Continued(Fit):
    """Its field is the new data. `joint` is the fit of the past that is kept, and then of them.

    `locations` has the number among the joint locations of each new one, unless they are the same.
    """

    joint: Fit
    locations: Ints | None

    @classmethod
    def of(cls, field: Field, joint: Fit, locations: Ints | None) -> Self:
        """Return the fit of the field that a joint fit ends with."""
        parameters = joint.parameters
        axis = field.time_axis
        if axis is not None:
            count = field.extra_shape[axis]
            parameters = parameters[(*[slice(None)] * axis, slice(-count, None))]
            history = field.history or _history(joint.field, field)
            field = replace(field, earlier_times=joint.field.times[:-count], history=history)
        return cls(field, joint.spec, parameters, joint=joint, locations=locations)

    @property
    def solved(self) -> Fit:
        return self.joint

    @property
    def series(self) -> Sequence[SeriesState | None]:
        return self.joint.series

    @property
    def tile_options(self) -> FitOptions | None:
        return self.joint.tile_options

    def computed(self) -> Self:
        return self.of(self.field, self.joint.computed(), self.locations)

    def settings(self) -> dict[str, Any]:
        return self.joint.settings()

    @property
    def has_separate_slices(self) -> bool:
        return False

    def summary_lines(self) -> dict[str, str]:
        return self.joint.summary_lines()

    def troubles(self) -> list[str]:
        return self.joint.troubles()

    def _renumbered(self, target: Target) -> Target:
        """Return a target whose locations, if they are the data's own, have the joint numbers."""
        if self.locations is None or rows.ROW not in target.table.columns:
            return target
        own = np.asarray(target.table.columns[rows.ROW])
        numbers = np.where(own >= 0, self.locations[np.nan_to_num(own).astype(int)], own)
        return replace(target, table=target.table.with_columns({rows.ROW: numbers}))

    def evaluate(self, target: Target, job: Job) -> Any:
        axis = self.field.time_axis
        extra = len(self.field.extra_dims)
        if job.kind != "data" or axis is None or self.locations is None:
            return self.joint.evaluate(self._renumbered(target), job)
        # A job on the fitted rows needs each slice's in the order in which they were solved.
        joint = own_target(self.joint.field)
        new = slice(-self.field.extra_shape[axis], None)
        table = joint.table.select([*[slice(None)] * axis, new])
        job = job._replace(evaluation=replace(job.evaluation, rows=table.size))
        values = self.joint.evaluate(replace(joint, table=table, slices=target.slices), job)
        return values[..., self.locations].reshape(*values.shape[:-1], *target.table.shape[extra:])

    def summed(self, target: Target, function: OfRun, width: int) -> Floats:
        return self.joint.summed(self._renumbered(target), function, width)

    def passing_weights(self, target: Target, periods: Sequence[Ints]) -> Floats | None:
        return self.joint.passing_weights(self._renumbered(target), periods)


class _Joint(NamedTuple):
    """The kept past and the new data as one field, and where the new locations are in it."""

    field: Field
    locations: Ints | None


def _flat(table: Table, extra: int) -> dict[str, Array]:
    """Return a table's columns in memory, with their locations on one last axis."""
    shape = table.shape[extra:]
    columns = {}
    for key, column in table.without(rows.BESIDE).loaded().columns.items():
        everywhere = np.broadcast_to(column, column.shape[:extra] + shape)
        columns[key] = everywhere.reshape(*column.shape[:extra], math.prod(shape))
    return columns


def _beside(table: Table, extra: int) -> dict[str, Array]:
    """Return any column of further sources, as `_flat` shapes it."""
    if rows.BESIDE not in table.columns:
        return {}
    (column,) = compute(table.columns[rows.BESIDE])
    return {rows.BESIDE: column.reshape(*column.shape[:extra], 1)}


def _positions(columns: dict[str, Array]) -> Floats:
    return np.column_stack([columns[rows.X].ravel(), columns[rows.Y].ravel()])


def _placed(column: Array, at: Ints, count: int) -> Array:
    """Return a column at some of `count` locations, and blank at the rest."""
    blank = "" if column.dtype == object else np.nan
    placed = np.full((*column.shape[:-1], count), blank, np.result_type(column, np.float32))
    placed[..., at] = column
    return placed


def _completed(column: Array, values: Array, at: Ints) -> Array:
    """Return a column with further values at some locations."""
    slices = np.broadcast_shapes(column.shape[:-1], values.shape[:-1])
    completed = np.broadcast_to(column, (*slices, column.shape[-1])).copy()
    completed[..., at] = values
    return completed


def _kept_locations(model: Fit, past: dict[str, Array]) -> Ints:
    """Return the locations that hold a value in the kept slices, or that the model knows."""
    values = past[rows.VALUE]
    is_kept = np.asarray(np.isfinite(values).any(axis=tuple(range(values.ndim - 1))))
    is_kept[model.site_rows] = True  # Otherwise a site that is silent for now would be forgotten.
    return np.flatnonzero(is_kept)


def _on_joint_locations(
    model: Fit, past: Table, field: Field, axis: int
) -> tuple[Table, Table, Ints, list[str]]:
    """Return the past and the new table on the locations of either.

    With them come the numbers of the new locations among those, and the ids of all.
    """
    extra = len(model.field.extra_dims)
    surface = model.field.system.surface
    new = field.table
    old = _flat(past, extra)
    fresh = _flat(new, extra)
    kept = _kept_locations(model, old)
    old = {key: column[..., kept] for key, column in old.items()}
    old_ids = model.field.ids and np.array(model.field.ids)[kept].tolist()
    known = np.arange(len(kept))
    locations = Locations.of(surface, _positions(old), old_ids).match(field.locations())
    is_added = locations < 0
    locations[is_added] = len(known) + np.arange(is_added.sum())
    count = len(known) + int(is_added.sum())
    before = {}
    after = {}
    for key in old:
        before[key] = _placed(old[key], known, count)
        after[key] = _placed(fresh[key], locations, count)
        if key in (rows.VALUE, rows.ANGLE):
            continue
        # What never changes of a location is known at the other table's times too.
        if fresh[key].shape[axis] == 1:
            before[key] = _completed(before[key], fresh[key][..., is_added], locations[is_added])
        if old[key].shape[axis] == 1:
            is_gone = ~np.isin(known, locations)
            after[key] = _completed(after[key], old[key][..., is_gone], known[is_gone])
    for key in (rows.X, rows.Y):
        after[key] = before[key]
    ids = np.full(count, "", object)
    ids[locations] = field.ids or ""
    ids[known] = [
        name or other for name, other in zip(old_ids or ids[known], ids[known], strict=True)
    ]
    dims = (*past.dims[:extra], "_location")
    return (
        Table(dims, (*past.shape[:extra], count), before | _beside(past, extra)),
        Table(dims, (*new.shape[:extra], count), after | _beside(new, extra)),
        locations,
        ids.tolist(),
    )


def _end_to_end(past: Table, new: Table, axis: int) -> Table:
    """Return two tables on the same locations as one, with the new slices last."""
    columns = {}
    for key, old in past.columns.items():
        fresh = new.columns[key]
        is_steady = (
            key not in (rows.VALUE, rows.ANGLE, rows.BESIDE)
            and old.shape == fresh.shape
            and old.shape[axis] == 1
        )
        if is_steady and pd.Series(old.ravel()).equals(pd.Series(np.asarray(fresh).ravel())):
            columns[key] = old
            continue
        shape = list(np.maximum(np.delete(old.shape, axis), np.delete(fresh.shape, axis)))
        parts = [
            np.broadcast_to(column, (*shape[:axis], table.shape[axis], *shape[axis:]))
            for column, table in ((old, past), (fresh, new))
        ]
        columns[key] = np.concatenate(parts, axis) if past.shape[axis] else fresh
    shape = [*past.shape[:axis], past.shape[axis] + new.shape[axis], *past.shape[axis + 1 :]]
    return Table(past.dims, tuple(shape), {}).with_columns(columns)


def _has_same_locations(old: Field, new: Field) -> bool:
    extra = len(old.extra_dims)
    if old.table.shape[extra:] != new.table.shape[extra:]:
        return False
    if old.ids and new.ids and old.ids != new.ids:
        return False
    pairs = (compute(old.table.columns[key], new.table.columns[key]) for key in (rows.X, rows.Y))
    return all(np.array_equal(before, now, equal_nan=True) for before, now in pairs)


def _are_among(times: Floats, others: Floats) -> Array:
    return nearest_of(others, times, rounding_of(np.append(times, others[:1]))) >= 0


def _bare_like(field: Field, table: Table, frame: xr.Dataset) -> Field:
    """Return a field that serves only the solve, and whose times are plain numbers."""
    extra_dims = table.dims[: len(field.extra_dims)]
    return replace(
        field,
        table=table,
        frame=frame,
        dims=table.dims,
        extra_dims=extra_dims,
        clock=Clock(),
        long=None,
        mapping=None,
    )


def _kept_slices(model: Fit, field: Field) -> Ints:
    """Return the model's slices that the new ones need, and the latest, which the next will need.

    A time that comes again is replaced.
    """
    old = model.field
    counts = np.moveaxis(counts_of(old), old.time_axis or 0, 0).reshape(len(old.times), -1)
    is_replaced = _are_among(old.times, field.times)
    if field.time_name in field.slice_frame().variables and field.clock is not None:
        new = field.intervals(field.time_name, field.clock)
        if not new.is_declared:  # The same day may have been stamped at another hour.
            is_replaced |= new.hold(old.times)
    candidates = np.flatnonzero(counts.any(axis=1) & ~is_replaced)
    apart = np.maximum(field.times.min() - old.times, old.times - field.times.max())[candidates]
    nearest = candidates[np.argsort(apart, kind="stable")[: model.memory + int(np.sum(apart < 0))]]
    later = candidates[old.times[candidates] > field.times.max()]
    latest = later[np.argsort(old.times[later])[::-1][: model.memory]]
    return np.union1d(nearest, latest)


def _joint_series(model: Fit, field: Field) -> _Joint:
    """Join the new slices to some of the model's."""
    old = model.field
    axis = model.field.time_axis
    assert axis is not None
    kept = _kept_slices(model, field)
    if len(kept) + len(field.times) < 2:
        raise InputError("the new data replace all of the model's times but one. Fit them anew.")
    table = old.table.select([*[slice(None)] * axis, kept]).loaded()
    new = field.table
    past = replace(table, shape=(*table.shape[:axis], len(kept), *table.shape[axis + 1 :]))
    locations = None
    grid = old.grid
    ids = old.ids or field.ids
    if not _has_same_locations(old, field):
        past, new, locations, ids = _on_joint_locations(model, past, field, axis)
        grid = None
    table = _end_to_end(past, new, axis)
    time = table.dims[axis]
    frame = xr.Dataset(coords={time: np.concatenate([old.times[kept], field.times])})
    if ids and any(ids):
        frame.coords[_ID] = table.dims[-1], np.array(ids, object), {"cf_role": "timeseries_id"}
    return _Joint(replace(_bare_like(field, table, frame), time_name=time, grid=grid), locations)


def _joint_sets(
    old: Iterable[Observations], fresh: Iterable[Observations], kept: Floats
) -> tuple[Observations, ...]:
    """Return the sources' new points, after their old ones from the period that is `kept`."""
    sets = {one.source: one for one in fresh}
    for one in old if len(kept) else ():
        assert one.time is not None
        is_kept = (one.time >= kept.min()) & (one.time <= kept.max())
        if (new := sets.get(one.source)) is not None and new.time is not None:
            is_kept &= ~_are_among(one.time, new.time)
            sets[one.source] = one.take(is_kept).joined(new)
        elif is_kept.any():
            sets[one.source] = one.take(is_kept)
    return tuple(sets.values())


def _joint_points(model: Fit, field: Field) -> _Joint:
    """Join new points to the model's that are nearest in time, up to about as many as it had."""
    extra = len(field.extra_dims)
    old = _flat(model.field.table, extra)
    fresh = _flat(field.table, extra)
    before, after = (
        columns[rows.TIME].reshape(-1, columns[rows.X].shape[-1])[0] for columns in (old, fresh)
    )
    candidates = np.flatnonzero(np.isfinite(before) & ~_are_among(before, after))
    apart = np.maximum(np.nanmin(after) - before, before - np.nanmax(after))[candidates]
    count = max(len(before) - len(after), min(len(before) // 2, 10 * len(after)))
    kept = np.sort(candidates[np.argsort(apart, kind="stable")[:count]])
    columns = {}
    for key, column in old.items():
        shape = np.broadcast_shapes(column.shape[:-1], fresh[key].shape[:-1])
        parts = (
            np.broadcast_to(part, (*shape, part.shape[-1]))
            for part in (column[..., kept], fresh[key])
        )
        columns[key] = np.concatenate(list(parts), axis=-1)
    for key, column in _beside(field.table, extra).items():
        earlier = _beside(model.field.table, extra)[key]
        columns[key] = column = column.copy()
        for index in np.ndindex(column.shape):
            column[index] = _joint_sets(earlier[index], column[index], before[kept])
    table = Table(
        (*field.extra_dims, "_point"), (*field.extra_shape, len(kept) + len(after)), columns
    )
    return _Joint(replace(_bare_like(field, table, field.slice_frame()), grid=None), None)


def continued(model: Fit, field: Field) -> Continued:
    """Return the fit of new times that follow a model's, with what that learnt of the series."""
    model = model.solved
    join = _joint_points if model.field.time_axis is None else _joint_series
    joint, locations = join(model, field)
    fit = model.conditioned_on(joint, counts_of(joint), None, field.times.ravel())
    return Continued.of(field, fit, locations)
