"""The columns of a table of locations, and their reading as places or as observations."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.data.observations import Observations
from xfrk.core.noise.transforms import Transform
from xfrk.core.places import Places
from xfrk.errors import InputError

Columns: TypeAlias = Mapping[str, Array]

X = "x"
Y = "y"
VALUE = "value"
WEIGHT = "weight"
NOISE = "noise_sd"
COVARIATE = "covariate_"
WHERE = "where"  # Marks the rows at which a prediction is wanted.
SIZE = "size"
TIME = "time"
ROW = "row"
SLICE = "slice"  # The one slice in which each place is wanted, or -1.
BESIDE = "beside"  # For each slice, one tuple of the further sources' observations.
FIRST_CORNER = "corner_0_x"
ANGLE = "angle"  # A direction as it was given; its values are its components.


class Outputs(NamedTuple):
    """Some outputs of each slice of a run, at the rows that are `valid`; none if no row is."""

    slices: Sequence[Any]
    valid: Bools


def corner_keys(count: int) -> list[str]:
    """Return the columns that give so many corners of each cell, in turn."""
    return [f"corner_{corner}_{axis}" for corner in range(count) for axis in (X, Y)]


def corners_in(columns: Collection[str]) -> list[str]:
    """Return the `corner_keys` among some columns."""
    return corner_keys(sum(key.startswith("corner_") for key in columns) // 2)


def as_corners(parts: Sequence[Array]) -> Floats:
    """Return flat columns of `corner_keys` as corners on (cell, corner, axis)."""
    return np.column_stack(parts).reshape(len(parts[0]), len(parts) // 2, 2)


def _covariates(columns: Columns) -> dict[str, Array]:
    return {
        key.removeprefix(COVARIATE): column
        for key, column in columns.items()
        if key.startswith(COVARIATE)
    }


def usable(columns: Columns) -> Bools:
    """Mark the rows that are wanted, and have a position and every covariate."""
    valid = np.isfinite(columns[X]) & np.isfinite(columns[Y])
    if WHERE in columns:
        valid &= columns[WHERE]
    for column in _covariates(columns).values():
        valid &= np.isfinite(column) if column.dtype.kind == "f" else column != ""
    weight = columns.get(WEIGHT)
    if weight is not None:
        valid &= np.isfinite(weight)
        if np.any(weight[valid] < 0):
            raise InputError(
                f"fine_scale_weights holds {weight[valid].min():g}, and cannot be negative."
            )
    for key in {SIZE, TIME, *corners_in(columns)} & set(columns):
        valid &= np.isfinite(columns[key])
    if SIZE in columns:
        valid &= columns[SIZE] > 0
    return valid


def as_places(columns: Columns) -> Places:
    """Return all the rows as places."""
    xy = np.column_stack([columns[X], columns[Y]])
    corners = None
    if FIRST_CORNER in columns:
        corners = as_corners([columns[key] for key in corners_in(columns)])
    weight, size, time, row = map(columns.get, (WEIGHT, SIZE, TIME, ROW))
    return Places(xy, _covariates(columns), weight, corners, size, time, row)


def observed(columns: Columns) -> Bools:
    """Mark the usable rows that have a value, and its error if errors are given."""
    valid = usable(columns) & np.isfinite(columns[VALUE])
    return valid & np.isfinite(columns[NOISE]) if NOISE in columns else valid


def observations(columns: Columns, transform: Transform) -> Observations:
    """Return the rows that can be fitted."""
    valid = observed(columns)
    at = as_places(columns).take(valid)
    sd = columns[NOISE][valid] if NOISE in columns else None
    if sd is not None and np.any(sd < 0):
        raise InputError(
            f"noise_sd holds the negative value {sd.min():g}. Mask or correct those rows."
        )
    if at.weight is not None and not at.weight.all():
        raise InputError(
            "fine_scale_weights is zero at an observation, and must be positive there."
        )
    value = transform.forward(columns[VALUE][valid].astype(float))
    beside = columns[BESIDE][0] if BESIDE in columns and len(valid) else ()
    return Observations(**vars(at), value=value, noise=None if sd is None else sd**2, beside=beside)
