"""Rows that share time stamps, read as slices at those stamps: the long table made wide."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.ids import as_text, id_variable
from xfrk.cf.missing import numeric
from xfrk.cf.output import frame_of
from xfrk.cf.positions import Positions
from xfrk.cf.roles import named_in
from xfrk.cf.time import datetimes
from xfrk.cf.time.clock import Clock
from xfrk.core.arrays import Array, Ints
from xfrk.core.locations import Locations

_SLICE = "xfrk_slice"
_SITE = "xfrk_site"
# A stamp is that of a map if its rows are this many, and span this share of the region each way.
# The scan line of a swath is as many rows, but is narrow.
_FEWEST_ROWS = 3
_LEAST_SPAN = 1 / 3
# A network reports again at its sites. Its wide table may be this many times its rows.
_LEAST_VISITS = 1.5
_SPARSEST = 20


@dataclass(frozen=True, eq=False)
class LongRows:
    """The rows that were given: their coordinates, with each one's slice and site among them.

    `wide_dims` are the dimensions of the slices and of the sites, and `dims` those of the values.
    Data at a single time keep their own locations, and have only the first.
    """

    frame: xr.Dataset
    dims: tuple[Hashable, ...]
    wide_dims: tuple[Hashable, ...]

    @property
    def _cells(self) -> list[xr.Variable]:
        return [self.frame.variables[key] for key in (_SLICE, _SITE)[: len(self.wide_dims)]]

    @property
    def count(self) -> int:
        """The number of rows."""
        return self._cells[0].size

    @property
    def coordinates(self) -> xr.Dataset:
        """The rows' coordinates as they were given."""
        return self.frame.drop_vars([_SLICE, _SITE], errors="ignore")

    def as_rows(self, wide: xr.Variable) -> xr.Variable:
        """Return a variable of the wide table at the rows."""
        return wide.isel(dict(zip(self.wide_dims, self._cells, strict=True)), missing_dims="ignore")

    def as_wide(self, variable: xr.Variable, absent: Any) -> xr.Variable:
        """Return a variable of the rows on the wide table, which is `absent` where no row is."""
        cells = self._cells
        others = {dim: size for dim, size in variable.sizes.items() if dim not in cells[0].dims}
        values = variable.set_dims(others | dict(cells[0].sizes)).values
        shape = (*others.values(), *(int(numbers.max()) + 1 for numbers in cells))
        wide = np.full(shape, absent, values.dtype)
        wide[..., *(numbers.values for numbers in cells)] = values  # type: ignore[index]
        return xr.Variable((*others, *self.wide_dims), wide, variable.attrs)


class Stamps(NamedTuple):
    """Each row's time stamp and site, numbered in order. A repeated reading is a further site."""

    dims: dict[Hashable, int]
    stamp: Ints
    site: Ints
    are_maps: bool

    @property
    def is_compact(self) -> bool:
        """Whether the wide table is not far larger than the rows."""
        return bool((self.stamp.max() + 1) * (self.site.max() + 1) <= _SPARSEST * len(self.site))

    @property
    def is_network(self) -> bool:
        """Whether the same sites report at each stamp."""
        revisits = len(self.site) >= _LEAST_VISITS * (self.site.max() + 1)
        return self.are_maps and self.is_compact and bool(revisits)


def _flat(variable: xr.Variable, dims: dict[Hashable, int]) -> Array:
    return variable.set_dims(dims).values.ravel()


def _one_position_a_site(table: pd.DataFrame, positions: Positions) -> Array:
    """Return the rows' positions, with one for all the roundings of a site.

    Positions that are read at one time are different places, however near.
    """
    by_position = table.groupby(["x", "y"])
    distinct = by_position.size().index.to_frame().to_numpy()
    position = by_position.ngroup().to_numpy()
    if len(table) < _LEAST_VISITS * len(distinct):  # They are no network's.
        return distinct[position]
    cluster = Locations.of(positions.system.surface, distinct).clusters()
    rows = pd.DataFrame({"cluster": cluster[position], "stamp": table.stamp, "at": position})
    is_apart = rows.groupby(["cluster", "stamp"])["at"].nunique().groupby("cluster").max() > 1
    first = np.unique(cluster, return_index=True)[1]
    chosen = np.where(is_apart.to_numpy()[cluster], np.arange(len(distinct)), first[cluster])
    return distinct[chosen[position]]


def _twins_apart(table: pd.DataFrame, ids: list[str]) -> Ints:
    """Return numbers that tell apart the sensors at one position, if ids name such sensors."""
    numbers = pd.factorize(np.array(ids, object), sort=True)[0]
    are_of_rows = _LEAST_VISITS * (numbers.max() + 1) > len(numbers)
    is_twin = table.duplicated(["x", "y", "stamp"], keep=False)
    is_shared = is_twin.groupby([table.x, table.y], dropna=False).transform("any").to_numpy(bool)
    return np.where(is_shared & (not are_of_rows), numbers, 0)


def find_stamps(ds: xr.Dataset, time: Hashable, positions: Positions) -> Stamps:
    """Number the times and the places of observations that have their own times."""
    times = ds[time].variable
    dims = {dim: ds.sizes[dim] for dim in (*positions.dims, *times.dims)}
    instants = times.to_base_variable().copy(data=Clock.of(times).count(times, time))
    columns = {"x": positions.x, "y": positions.y, "time": instants}
    table = pd.DataFrame({key: _flat(column, dims) for key, column in columns.items()})
    is_placed = table.notna().all(axis=1)
    by_stamp = table[is_placed].groupby("time")[["x", "y"]]
    whole = table[["x", "y"]].max() - table[["x", "y"]].min()
    spans = (by_stamp.max() - by_stamp.min()).median()
    are_maps = (
        by_stamp.ngroups > 1
        and by_stamp.size().median() >= _FEWEST_ROWS
        and (spans >= _LEAST_SPAN * whole).all()
    )
    # Rows without a place or a time go to sites that have no position, and are never fitted.
    stamp = pd.factorize(table.time, sort=True)[0]
    stamp[stamp < 0] = np.arange(np.sum(stamp < 0)) % max(stamp.max() + 1, 1)
    table["stamp"] = stamp
    table["id"] = 0
    if are_maps:
        table.loc[is_placed, ["x", "y"]] = _one_position_a_site(table[is_placed], positions)
        if len(dims) == 1 and (ids := id_variable(ds, *dims)) is not None:
            table["id"] = _twins_apart(table, as_text(ds.variables[ids]))
    table.loc[~is_placed, ["x", "y"]] = np.inf
    table["repeat"] = table.groupby(["x", "y", "id", "stamp"]).cumcount()
    site = table.groupby(["x", "y", "id", "repeat"]).ngroup().to_numpy()
    return Stamps(dims, stamp, site, bool(are_maps))


def _narrowed(wide: xr.Variable, is_given: xr.Variable, dims: Iterable[Hashable]) -> xr.Variable:
    """Drop the first of `dims` along which a variable never changes, as a site's height."""
    for dim in dims:
        first = wide.isel({dim: is_given.argmax(str(dim))})
        if ((wide == first) | ~is_given).all():
            return first
    return wide


def _bounds_at(
    ds: xr.Dataset, variable: xr.Variable, stamps: Stamps, some: Ints, dim: Hashable
) -> dict[str, xr.Variable]:
    """Return a variable's bounds at some rows, along a new dimension, if it has any."""
    found = {}
    for name in named_in(variable, "bounds"):
        if (bounds := ds.variables.get(name)) is not None:
            ends = {key: size for key, size in bounds.sizes.items() if key not in stamps.dims}
            values = bounds.set_dims(stamps.dims | ends).values.reshape(-1, *ends.values())
            found[name] = xr.Variable((dim, *ends), values[some])
    return found


def _stamp_labels(ds: xr.Dataset, time: Hashable, stamps: Stamps) -> xr.Dataset:
    """Return the slices' times, and their bounds if the rows have any."""
    times = ds[time].variable
    dates = None if datetimes.has_epoch(times) else datetimes.dates_of(times)
    values = _flat(times if dates is None else dates, stamps.dims)
    known = np.flatnonzero(~pd.isna(values))
    first = known[np.unique(stamps.stamp[known], return_index=True)[1]]
    attrs = times.attrs if dates is None else times.attrs | dates.attrs
    if dates is not None:
        attrs.pop("units", None)
    labels = xr.Dataset(coords={time: ([time], values[first], attrs)})
    for name, bounds in _bounds_at(ds, times, stamps, first, time).items():
        labels[name] = bounds
        labels.variables[time].attrs["bounds"] = name
        labels.variables[time].encoding = dict(times.encoding)
    return labels


def as_one_slice(
    ds: xr.Dataset, name: str, time: Hashable, positions: Positions
) -> tuple[xr.Dataset, LongRows]:
    """Return data at a single time with a dimension for that, and the way back."""
    ds, value = ds.set_coords([time]), ds.variables[name]
    frame = frame_of(ds.drop_vars([name]), value.dims, positions.names, positions.mapping)
    wide = ds.drop_vars([time]).assign_coords({time: ds.variables[time].set_dims([time])})
    for key in set(named_in(ds.variables[time], "bounds")) & set(ds.variables):
        wide[key] = ds.variables[key].set_dims([time, *ds.variables[key].dims])
    wide[name] = value.set_dims([time, *value.dims])
    return wide, LongRows(frame.assign({_SLICE: 0}), value.dims, (time,))


def widened(
    ds: xr.Dataset, names: list[str], time: Hashable, positions: Positions, stamps: Stamps
) -> tuple[xr.Dataset, Positions, LongRows]:
    """Return the wide table of some variables, the main one first, and the way back to the rows."""
    value = ds.variables[names[0]]
    site_dim = "site" if "site" not in {*ds.variables, *ds.dims} else "wide_site"
    shape = tuple(stamps.dims.values())
    given = ds.drop_vars([names[0]]).set_coords([time] if time in ds.variables else [])
    frame = frame_of(given, value.dims, positions.names, positions.mapping)
    frame[_SLICE] = tuple(stamps.dims), stamps.stamp.reshape(shape)
    frame[_SITE] = tuple(stamps.dims), stamps.site.reshape(shape)
    long = LongRows(frame, value.dims, (time, site_dim))

    wide = ds.drop_dims(list(stamps.dims)).merge(_stamp_labels(ds, time, stamps))
    wide.attrs = ds.attrs
    is_given = long.as_wide(xr.Variable((), True), False)
    for name in names:
        if name not in ds.variables or name in (time, *positions.names):
            continue
        variable = ds.variables[name]
        if set(variable.dims) & set(stamps.dims):
            if variable.dtype.kind in "fiub":
                column = long.as_wide(numeric(variable, name), np.nan)
            else:
                is_date = variable.dtype.kind in "Mm"
                column = long.as_wide(variable if is_date else variable.astype(object), None)
            wide[name] = column if name == names[0] else _narrowed(column, is_given, long.wide_dims)

    first = np.unique(stamps.site, return_index=True)[1]
    has_time = ~pd.isna(_flat(ds[time].variable, stamps.dims)[first])
    x, y = (
        xr.Variable(site_dim, np.where(has_time, _flat(part, stamps.dims)[first], np.nan))
        for part in (positions.x, positions.y)
    )
    if len(stamps.dims) == 1 and (ids := id_variable(ds, *stamps.dims)) is not None:
        labels = np.array(as_text(ds.variables[ids][first]), object)
        if ids not in wide.variables and ids not in wide.dims:
            wide.coords[ids] = site_dim, labels
    for axis in positions.names:
        original = ds.variables[axis]
        wide.coords[axis] = xr.Variable(
            site_dim, _flat(original, stamps.dims)[first], original.attrs
        )
        wide = wide.assign(_bounds_at(ds, original, stamps, first, site_dim))
    return wide, replace(positions, x=x, y=y, dims=(site_dim,)), long
