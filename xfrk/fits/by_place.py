"""Targets whose places each belong to one slice, such as a track or a long table.

The places are packed into rows of equal length, each of one slice. So the work and the memory
follow the places, and not the places times the slices.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from xfrk.cf.target import Target
from xfrk.core.arrays import Ints
from xfrk.core.data import rows
from xfrk.fits.slices import Fit, Job
from xfrk.lazy.table import Table


def _packed(choice: Ints) -> tuple[Ints, Ints]:
    """Return a matrix of the places' numbers, padded with -1, and the slice of each of its rows."""
    order = np.argsort(choice, kind="stable")
    order = order[choice[order] >= 0]
    slices, starts = np.unique(choice[order], return_index=True)
    width = math.ceil(len(order) / max(len(slices), 1)) or 1
    lines = [
        np.pad(places, (0, -len(places) % width), constant_values=-1).reshape(-1, width)
        for places in np.split(order, starts[1:])
    ]
    if not len(slices):
        return np.full((1, 1), -1), np.zeros(1, int)
    return np.vstack(lines), np.repeat(slices, [len(line) for line in lines])


def evaluate_by_place(fit: Fit, target: Target, job: Job) -> Any:
    """Return a job's outputs on a target's own dimensions."""
    axis = target.by_place
    extra = len(target.slices)
    table = target.table.loaded()
    assert axis is not None
    shape = table.shape[extra:]
    columns = {
        key: np.broadcast_to(column, column.shape[:extra] + shape).reshape(
            *column.shape[:extra], -1
        )
        for key, column in table.columns.items()
    }
    places, owners = _packed(columns.pop(rows.SLICE).ravel())
    columns.setdefault(rows.WHERE, np.ones((1,) * extra + (math.prod(shape),), bool))
    columns[rows.WHERE] = np.insert(columns[rows.WHERE], math.prod(shape), False, axis=-1)
    packed = Table.of_block(
        list(columns),
        [np.moveaxis(c.squeeze(axis)[..., places], -2, axis) for c in columns.values()],
    )
    slices = list(target.slices)
    slices[axis] = slices[axis][owners]
    packed = replace(
        packed, dims=(*table.dims[:extra], "_place"), shape=(*map(len, slices), places.shape[1])
    )
    values = fit.evaluate(replace(target, table=packed, slices=tuple(slices), by_place=None), job)

    values = np.moveaxis(values, axis + 1, -2)
    values = values.reshape(*values.shape[:-2], -1)
    cell_of_place = np.full(math.prod(shape), -1)
    cell_of_place[places[places >= 0]] = np.flatnonzero(places >= 0)
    values = np.where(cell_of_place >= 0, values[..., cell_of_place], np.nan)
    values = values.reshape(*values.shape[:-1], *shape)
    if target.table.chunks is None or isinstance(values, np.ndarray):
        return values
    return values.rechunk((job.together, *values.chunks[1:extra], *target.table.chunks[extra:]))
