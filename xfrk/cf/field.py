"""The variable to be kriged, with its positions and everything that is read beside it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xfrk._runtime.caching import cached_property
from xfrk.cf.crs import CoordinateSystem
from xfrk.cf.grid import make_grid
from xfrk.cf.ids import as_text, id_variable
from xfrk.cf.long_tables import LongRows
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions
from xfrk.cf.possible import Possible
from xfrk.cf.time import datetimes, recognition
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import Intervals
from xfrk.core.arrays import Array, Floats
from xfrk.core.basis.automatic import Grid
from xfrk.core.basis.terms import Sensor
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.locations import Locations
from xfrk.core.noise.transforms import Transform
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import Table, TableSource


class History(NamedTuple):
    """What a series shows and one time cannot: its `step` in days, and `changing` covariates."""

    step: float | None
    changing: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Field:
    """A variable as a table on its extra dimensions and then its spatial ones.

    `frame` holds its coordinates, and `dims` their original order. `meridian` is the longitude
    about which a trend sees longitudes. `covariate_units` guards against a target in other units.
    A direction has a `period`, and its components as the first extra dimension. `files` are the
    files that it was read from. `size_name` is the variable of exposures or trials, and `time_name`
    the times along which observations inform one another, which the `clock` counts. With
    `has_stamps` many observations share each time. `long` has the rows of a long table that has
    been made wide. `flags` are the trend's variables whose numbers are codes. A series that goes on
    from a model's is solved with the slices at some `earlier_times`. The further sources that the
    `sensors` describe are in the column `rows.BESIDE`. `differences` are covariates that take no
    offset between units. New data that are fitted like a model have its `history`. Results that
    are not `possible` get a warning. They name the `inputs`, which are the files' names.
    """

    name: str
    attrs: Mapping[str, Any]
    table: Table
    extra_dims: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]
    frame: xr.Dataset
    mapping: Hashable | None
    position_names: tuple[Hashable, Hashable]
    system: CoordinateSystem
    meridian: float | None
    weights_name: str | None
    covariate_units: Mapping[str, str]
    transform: Transform
    grid: Grid | None = None
    period: float | None = None
    files: tuple[str, ...] = ()
    size_name: str | None = None
    time_name: Hashable | None = None
    clock: Clock | None = None
    has_stamps: bool = False
    long: LongRows | None = None
    flags: tuple[str, ...] = ()
    earlier_times: Floats | None = None
    sensors: tuple[Sensor, ...] = ()
    differences: tuple[str, ...] = ()
    history: History | None = None
    inputs: tuple[str, ...] = ()
    possible: Possible = Possible()  # noqa: RUF009  (it is a tuple)

    @property
    def time_axis(self) -> int | None:
        """Which extra dimension is the time along which slices inform one another, if one is."""
        if self.time_name is None or rows.TIME in self.table.columns:
            return None
        dim = (
            self.frame[self.time_name].dims[0]
            if self.time_name in self.frame.variables
            else self.time_name
        )
        return self.extra_dims.index(dim)

    @property
    def has_own_times(self) -> bool:
        """Whether each point has a time of its own, so that there are no slices along time."""
        return self.time_name is not None and self.time_axis is None

    @property
    def time_variable(self) -> xr.Variable:
        """The times as the data give them, or else the slices' numbers."""
        if self.time_name in self.frame.variables:
            return self.frame.variables[self.time_name]
        size = self.table.shape[self.table.dims.index(self.time_name)]
        return xr.Variable([self.time_name], np.arange(size))

    @cached_property
    def times(self) -> Floats:
        """The times as numbers."""
        assert self.clock is not None
        return self.clock.count(self.time_variable, self.time_name)

    @property
    def solved_times(self) -> Floats:
        """The times of all the slices that inform a result, in rising order."""
        return np.sort(
            np.append(self.times, [] if self.earlier_times is None else self.earlier_times)
        )

    @cached_property
    def dated_by(self) -> Hashable | None:
        """The name of the times, with `time` or without it; None if there are none."""
        if self.time_name is not None:
            return self.time_name
        dated = recognition.dated_variables(labels := self.slice_frame())
        dated = [name for name in dated if not recognition.is_lifetime(name)] or dated
        return max(dated, key=lambda name: labels[name].ndim == 1, default=None)

    @cached_property
    def habits(self) -> History:
        """The step of the field's slices and the covariates that change, or else its model's."""
        step, changing = self.history or History(None, ())
        times = self.slice_frame().variables.get(self.dated_by)
        dates = None if times is None else datetimes.dates_of(times)
        if dates is not None and dates.size == 1:
            step = step or self.slice_frame()[self.dated_by].encoding.get(datetimes.STEP)
        elif dates is not None and len(distinct := np.unique(datetimes.days(dates.values))) > 1:
            step = float(np.nanmedian(np.diff(distinct)))
        own = self.changing_along(() if times is None else times.dims)
        return History(step, tuple(dict.fromkeys([*changing, *own])))

    def changing_along(self, dims: Sequence[Hashable]) -> list[str]:
        """Return the covariates that have several values along any of some dimensions."""
        axes = [self.table.dims.index(dim) for dim in dims if dim in self.table.dims]
        return [
            key.removeprefix(rows.COVARIATE)
            for key, column in self.table.columns.items()
            if key.startswith(rows.COVARIATE) and any(column.shape[axis] > 1 for axis in axes)
        ]

    def intervals(self, name: Hashable, clock: Clock) -> Intervals:
        """Return what the times that label the slices stand for."""
        return Intervals.of(self.slice_frame(), name, clock, self.attrs, self.habits.step)

    def locations(self) -> Locations:
        """Return the places of the table in C order, with their ids if they have any."""
        extra = len(self.extra_dims)
        x, y = (
            np.broadcast_to(column[(0,) * extra], self.table.shape[extra:]).ravel()
            for column in compute(self.table.columns[rows.X], self.table.columns[rows.Y])
        )
        return Locations.of(self.system.surface, np.column_stack([x, y]), self.ids)

    @property
    def ids(self) -> list[str] | None:
        """The ids of the places, if these are points that have any."""
        dims = self.table.dims[len(self.extra_dims) :]
        name = id_variable(self.frame, dims[0]) if len(dims) == 1 else None
        return None if name is None else as_text(self.frame.variables[name])

    @property
    def given_dims(self) -> tuple[Hashable, ...]:
        """The dimensions that the values were given on."""
        return self.dims if self.long is None else self.long.dims

    def as_given(self, variable: xr.Variable) -> xr.Variable:
        """Return a variable of the table on the dimensions that the values were given on."""
        if self.long is not None:
            variable = self.long.as_rows(variable)
        return variable.transpose(..., *self.given_dims, missing_dims="ignore")

    def as_column(self, variable: xr.Variable, absent: Any) -> Any:
        """Return a variable on some of `given_dims` as a column; it is `absent` at no given row."""
        if self.long is not None:
            variable = self.long.as_wide(variable, absent)
        return self.table.with_variables({"column": variable}).columns["column"]

    @property
    def extra_shape(self) -> tuple[int, ...]:
        """The shape of the array of slices."""
        return self.table.shape[: len(self.extra_dims)]

    @property
    def is_single(self) -> bool:
        """Whether there is one slice."""
        return int(np.prod(self.extra_shape)) == 1

    def source(self, table: Table | None = None) -> TableSource:
        """Return the usable observations of the table, or of a part of it."""
        if table is None and self.transform.family and self.is_single:
            table = (
                self.table.loaded()
            )  # A family's pseudo-observations are kept in the order of the rows.
        return TableSource(
            table or self.table, partial(rows.observations, transform=self.transform)
        )

    @cached_property
    def sets(self) -> Array:
        """The column `rows.BESIDE` in memory. Slices that share a set hold one object."""
        column = self.table.columns[rows.BESIDE]
        return column if isinstance(column, np.ndarray) else column.compute(scheduler="synchronous")

    @cached_property
    def beside(self) -> list[Observations]:
        """The further sources' observations in all the slices. Each set comes once."""
        if rows.BESIDE not in self.table.columns:
            return []
        return list({id(one): one for sets in self.sets.flat for one in sets}.values())

    def observed_cells(self) -> Floats | None:
        """Return the corners of the cells whose means are ever observed, by any source."""
        each = [self._own_cells(), *(one.corners for one in self.beside)]
        cells = [corners for corners in each if corners is not None]
        if len(cells) < 2:
            return cells[0] if cells else None
        most = max(corners.shape[1] for corners in cells)
        alike = [np.pad(one, [(0, 0), (0, most - one.shape[1]), (0, 0)], "edge") for one in cells]
        return np.unique(np.concatenate(alike), axis=0)

    def _own_cells(self) -> Floats | None:
        columns = self.table.columns
        if rows.FIRST_CORNER not in columns:
            return None
        ever = np.isfinite(columns[rows.VALUE]).any(
            tuple(range(len(self.extra_dims))), keepdims=True
        )
        keys = rows.corners_in(columns)
        seen, *parts = np.broadcast_arrays(*compute(ever, *(columns[key] for key in keys)))
        corners = rows.as_corners([part[seen] for part in parts])
        return corners[np.isfinite(corners).all(axis=(1, 2))]

    def slice_frame(self) -> xr.Dataset:
        """Return the coordinates that label the slices: those on no spatial dimension.

        A date that all the rows share is among them.
        """
        frame = frame_of(self.frame, self.extra_dims, (), None).assign_coords(self._single_time)
        frame.attrs = {}
        return frame.drop_vars([self.mapping], errors="ignore")

    @cached_property
    def _single_time(self) -> dict[Hashable, xr.Variable]:
        if self.time_name is not None or self.long is not None:
            return {}
        dated = recognition.dated_variables(self.frame)
        dated = [name for name in dated if not recognition.is_lifetime(name)]
        if len(dated) != 1 or set(self.frame[dated[0]].dims) <= set(self.extra_dims):
            return {}
        date = recognition.single_time(self.frame.variables[dated[0]])
        return {} if date is None else {dated[0]: date}

    def new_grid(self, resolution: Any = None, crs: Any = None, bounds: Any = None) -> xr.Dataset:
        """Return an empty grid over the field's positions."""
        extra = len(self.extra_dims)
        table = self.table
        x, y = (xr.Variable(table.dims, table.columns[key]) for key in (rows.X, rows.Y))
        x, y = (v.squeeze([dim for dim, size in v.sizes.items() if size == 1]) for v in (x, y))
        dims = tuple(dim for dim in table.dims[extra:] if dim in (*x.dims, *y.dims))
        positions = Positions(self.position_names, x, y, dims, self.system, None)
        return make_grid(positions, resolution, crs, bounds)

    def with_values(self, values: Any) -> Self:
        """Return the field with other values in its table."""
        return replace(self, table=self.table.with_columns({rows.VALUE: values}))
