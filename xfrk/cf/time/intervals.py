"""The one answer to whether two times are the same.

A time is an interval: its CF bounds, or else the day or the month that daily or monthly data stand
for, whatever hour they are stamped. Any other time is an instant. Intervals match by their overlap,
and only instants are interpolated.
"""

import datetime
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xfrk.cf.output import split_methods
from xfrk.cf.roles import named_in
from xfrk.cf.time.clock import Clock, zoned_dates
from xfrk.cf.time.datetimes import STEP, days
from xfrk.core.arrays import Array, Bools, Floats, Ints

Span: TypeAlias = Literal["day", "month"]

# Times this close, as a share of the step between them, differ only by rounding.
_ROUNDING = 1e-4
# The step that is assumed of a single time, for its rounding alone.
_LONE_STEP = 1e-3
_MONTH_DAYS = (28, 31)
# How far the stamps of daily data wander within the day, and of monthly data within the month.
_DAILY_WANDER = 1 / 8
_MONTHLY_WANDER = 3.5
# Two intervals are of one kind if neither is longer than the other by this factor.
_ALIKE = 1.5


def rounding_of(times: Floats) -> float:
    """Return how far apart two of some times may be, and still be one."""
    distinct = np.unique(times[np.isfinite(times)])
    return _ROUNDING * float(np.median(np.diff(distinct)) if len(distinct) > 1 else _LONE_STEP)


def nearest_of(times: Floats, wanted: Floats, reach: Any) -> Ints:
    """Return which time is nearest to each wanted one, or -1 if none is within `reach`."""
    distinct, first = np.unique(times, return_index=True)
    distinct, first = distinct[np.isfinite(distinct)], first[np.isfinite(distinct)]
    if not len(distinct):
        return np.full(np.shape(wanted), -1)
    nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted, "right")
    return np.where(abs(wanted - distinct[nearest]) <= reach, first[nearest], -1)


def is_instantaneous(attrs: Mapping[Any, Any], time: Hashable) -> bool:
    """Say whether a variable's attributes declare its values to be snapshots."""
    methods = split_methods(attrs.get("cell_methods", ""))
    over_time = [one.method for one in methods if {"time", time} & set(one.names)]
    return over_time == ["point"] or attrs.get("GRIB_stepType") == "instant"


def bounds_of(ds: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Return the CF bounds of some times, with their ends last and the times' own attributes."""
    times = ds.variables[name]
    for key in set(named_in(times, "bounds")) & set(ds.variables):
        bounds = ds.variables[key].to_base_variable()
        if set(times.dims) < set(bounds.dims) and bounds.size == 2 * times.size:
            bounds = bounds.transpose(*times.dims, ...)
            return xr.Variable(bounds.dims, bounds.values, times.attrs)
    return None


def _edges(dates: Array, span: Span) -> Array:
    """Return the start and the end of the day or the month of each date, on a last axis."""
    if dates.dtype.kind == "M":
        starts = dates.astype("M8[D]" if span == "day" else "M8[M]")
        return np.stack([starts, starts + 1], axis=-1).astype("M8[s]")

    def around(date: Any) -> tuple[Any, Any]:
        start = date.replace(hour=0, minute=0, second=0, microsecond=0)
        if span == "day":
            return start, start + datetime.timedelta(1)
        start = start.replace(day=1)
        return start, (start + datetime.timedelta(32)).replace(day=1)

    where, distinct = pd.factorize(dates)
    return np.array([*map(around, distinct), (None, None)], object)[where]


def _span_of(dates: Array, step: float | None) -> Span | None:
    """Return what each date stands for. A single date goes by the `step` of its series, in days."""
    distinct = pd.unique(dates[~pd.isna(dates)])
    counted = days(distinct)
    time_of_day = counted % 1
    if len(distinct) > 1:
        step = np.diff(np.sort(np.floor(counted))).min()
    if not len(distinct) or (step is not None and step < 1 - _DAILY_WANDER):
        return None
    if step is not None and _MONTH_DAYS[0] <= step <= _MONTH_DAYS[1]:
        day_of_month = counted - days(_edges(distinct, "month")[:, 0])
        if np.ptp(day_of_month) <= _MONTHLY_WANDER:
            return "month"
    is_daily = step is not None and step <= 1 + _DAILY_WANDER
    if not time_of_day.any() or (is_daily and np.ptp(time_of_day) <= _DAILY_WANDER):
        return "day"
    return None


def implied_ends(dates: Array) -> Array | None:
    """Return the ends of the days or the months that some dates stand for; else None."""
    span = _span_of(dates, None)
    return None if span is None else _edges(dates, span)


def _as_one_round(dates: xr.Variable) -> xr.Variable:
    """Return readings that are all taken around midnight as the day that then begins."""
    counted = days(dates.values)
    late = counted[np.isfinite(counted)] % 1
    is_before = late >= 1 - _DAILY_WANDER
    is_after = late <= _DAILY_WANDER
    if not (is_before.any() and is_after.any() and np.all(is_before | is_after)):
        return dates
    edges = _edges(dates.values, "day")
    return dates.copy(data=np.where(counted % 1 > 0.5, edges[:, 1], edges[:, 0]))


def _ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Return, for every member of every range, the range's number and the member."""
    lengths = np.maximum(stop - first, 0)
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def _matrix(rows: Ints, columns: Ints, values: Any, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((np.broadcast_to(values, rows.shape), (rows, columns)), shape, float)
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class Intervals:
    """Some times in a clock's numbers, in C order. An instant starts and ends at its stamp.

    `day` is the length of a day in those numbers, and `step` that between the times of their
    series, where that is known. With `is_declared` the intervals are CF bounds.
    """

    stamps: Floats
    starts: Floats
    ends: Floats
    day: float = 1.0
    step: float | None = None
    is_declared: bool = False

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        name: Hashable,
        clock: Clock,
        attrs: Mapping[Any, Any] | None = None,
        step: float | None = None,
    ) -> Self:
        """Read the times of some values that have `attrs`. `step` is their series', in days."""
        times = ds.variables[name].to_base_variable()
        stamps = clock.count(times, name).ravel()
        step = step or ds.variables[name].encoding.get(STEP)
        instants = cls(stamps, stamps, stamps, clock.day, step and step * clock.day)
        if (bounds := bounds_of(ds, name)) is not None:
            starts, ends = np.sort(clock.count(bounds, name).reshape(-1, 2), axis=1).T
            return replace(instants, starts=starts, ends=ends, is_declared=True)
        dates = None if clock.calendar is None else zoned_dates(times)
        if dates is None or is_instantaneous(attrs or {}, name):
            return instants
        if (span := _span_of(dates.values.ravel(), step)) is None:
            return instants
        edges = xr.Variable(("time", "end"), _edges(dates.values.ravel(), span), dates.attrs)
        starts, ends = clock.count(edges, name).T
        return replace(instants, starts=starts, ends=ends)

    @classmethod
    def of_readings(
        cls, ds: xr.Dataset, name: Hashable, mine: Self, clock: Clock, attrs: Mapping[Any, Any]
    ) -> Self:
        """Read the times of observations that are to be dealt out among `mine`."""
        own = cls.of(ds, name, clock, attrs, mine.step and mine.step / mine.day)
        dates = None if clock.calendar is None else zoned_dates(ds.variables[name])
        if dates is None or not own.are_instants or not mine._are_plain_dates:
            return own
        flat = xr.Variable("time", dates.values.ravel(), dates.attrs)
        stamps = clock.count(_as_one_round(flat), name)
        return replace(own, stamps=stamps, starts=stamps, ends=stamps)

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def widths(self) -> Floats:
        """The lengths of the intervals."""
        return self.ends - self.starts

    @property
    def are_instants(self) -> bool:
        """Whether none has any length."""
        return not np.any(self.widths > 0)

    @property
    def is_single(self) -> bool:
        """Whether there is just one time."""
        return len(self._distinct) == 1

    @property
    def _distinct(self) -> Floats:
        return np.unique(self.stamps[np.isfinite(self.stamps)])

    @property
    def _are_implied_days(self) -> bool:
        is_implied = not (self.is_declared or self.are_instants)
        return is_implied and bool(np.nanmax(self.widths) < 2 * self.day)

    @property
    def _are_plain_dates(self) -> bool:
        return self._are_implied_days and not np.any(self.stamps > self.starts)

    @property
    def _is_even(self) -> bool:
        """Whether there are several times, mostly a regular step apart."""
        steps = np.diff(self._distinct)
        return len(steps) > 0 and bool(np.median(steps) < _ALIKE * steps.min())

    def as_instants(self) -> Self:
        """Return the stamps alone."""
        return replace(self, starts=self.stamps, ends=self.stamps, is_declared=False)

    def _as_cover(self) -> Self:
        """Return the intervals if they tile time, and otherwise their stamps.

        Dates a week apart are snapshots to interpolate, and running totals overlap one another.
        """
        starts, first = np.unique(self.starts, return_index=True)
        gaps = (starts[1:] - self.ends[first][:-1])[np.isfinite(starts[1:])]
        margin = rounding_of(self.stamps)
        is_nested = len(np.unique(self.ends)) > len(starts) or np.any(gaps < -margin)
        is_sparse = self._are_implied_days and len(gaps) > 0 and gaps.min() > margin
        return self.as_instants() if is_nested or is_sparse else self

    def _against(self, others: Self) -> Self:
        """Return these times as they compare with others that may be finer.

        A reading at 06:00 each day is at that hour, where the others tell hours apart. So is a
        single midnight of no known series, if that is among their hours.
        """
        is_hourly = others.are_instants or others.is_declared
        if not (self._are_implied_days and is_hourly):
            return self
        is_among = nearest_of(others.stamps, self.stamps[:1], rounding_of(others.stamps))[0] >= 0
        is_guess = self.is_single and self.step is None and others._is_even and is_among
        return self.as_instants() if is_guess or not self._are_plain_dates else self

    def _overlaps(self, others: Self) -> tuple[Ints, Ints, Floats]:
        """Return the pairs of another time and one of these intervals that meet, and how long."""
        order = np.argsort(self.starts, kind="stable")[: np.isfinite(self.starts).sum()]
        starts = self.starts[order]
        ends = self.ends[order]
        margin = rounding_of(self.stamps)
        if others.are_instants:
            # A sum that is stamped at the end of its period holds that instant.
            is_closed_at_end = np.allclose(self.stamps[order], ends, rtol=0, atol=margin)
            instants = others.stamps + (-margin if is_closed_at_end else margin)
            own = (np.searchsorted(starts, instants) - 1).clip(0)
            is_held = (instants > starts[own]) & (instants < ends[own])
            if self.is_declared:  # The very ends of a grid's period still belong to it.
                is_held |= abs(others.stamps - starts[0]) <= margin
                is_held |= (abs(others.stamps - ends[-1]) <= margin) & (len(order) > 1)
            return np.flatnonzero(is_held), order[own[is_held]], np.ones(is_held.sum())
        if self.are_instants:
            own, theirs, lengths = others._overlaps_of_each(self)
            return theirs, own, lengths
        first = np.searchsorted(ends, others.starts + margin)
        stop = np.where(np.isnan(others.ends), 0, np.searchsorted(starts, others.ends - margin))
        theirs, own = _ranges(first, stop)
        lengths = np.minimum(ends[own], others.ends[theirs])
        lengths -= np.maximum(starts[own], others.starts[theirs])
        return theirs, order[own], lengths

    def _overlaps_of_each(self, instants: Self) -> tuple[Ints, Ints, Floats]:
        """Return the pairs of an instant and an interval that holds it. Intervals may repeat."""
        order = np.argsort(instants.stamps, kind="stable")
        margin = rounding_of(instants.stamps)
        is_closed_at_end = np.all(~(abs(self.stamps - self.ends) > margin))
        shift = margin if is_closed_at_end else -margin
        first, stop = (
            np.searchsorted(instants.stamps[order], edge + shift)
            for edge in (self.starts, self.ends)
        )
        own, theirs = _ranges(first, stop)
        return order[theirs], own, np.ones(len(own))

    def _interpolation(self, wanted: Floats) -> sparse.csr_array:
        """Return the weights of the stamps on either side of each wanted instant."""
        order = np.argsort(self.stamps)[: np.isfinite(self.stamps).sum()]
        stamps = self.stamps[order]
        same = nearest_of(stamps, wanted, rounding_of(stamps))
        position = np.interp(wanted, stamps, np.arange(len(stamps)), np.nan, np.nan)
        position = np.where(same >= 0, same, position)
        covered = np.flatnonzero(np.isfinite(position))
        earlier = np.floor(position[covered]).astype(int)
        later = np.minimum(earlier + 1, len(order) - 1)
        share = position[covered] - earlier
        columns = order[np.append(earlier, later)]
        weights = np.append(1 - share, share)
        return _matrix(np.tile(covered, 2), columns, weights, (len(wanted), len(self)))

    def weights(self, wanted: Self) -> sparse.csr_array:
        """Return, on (wanted, own), the weights that give a value at each wanted time.

        A row sums to one, or is empty where these times do not cover the wanted one.
        """
        own = self._as_cover()
        wanted = wanted._against(own)
        shape = len(wanted), len(own)
        weights = sparse.csr_array(shape)
        if not (own.are_instants and wanted.are_instants):
            weights = _matrix(*own._overlaps(wanted), shape)
        totals = weights.sum(axis=1)
        weights = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights
        if not own.is_declared:
            weights = weights + own._interpolation(np.where(totals > 0, np.nan, wanted.stamps))
        return sparse.csr_array(weights)

    def _nearest_slices(self, instants: Floats) -> Ints:
        """Return the nearest of several stamps, if it is within half a step."""
        distinct = self._distinct
        steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        half = np.maximum(np.minimum(steps[1:], steps[:-1]), np.median(steps[1:-1])) / 2
        nearest = nearest_of(distinct, instants, np.inf)
        return nearest_of(self.stamps, instants, half[nearest])

    def _near_single(self, readings: Self) -> Ints:
        """Return 0 for each reading that belongs to a single instant, and -1 for the rest."""
        apart = abs(readings.stamps - self._distinct[0])
        if self.step is not None:
            return np.where(apart <= self.step / 2, 0, -1)
        if readings._is_even:
            step = np.median(np.diff(readings._distinct))
            return np.where((apart == np.nanmin(apart)) & (apart <= step), 0, -1)
        return np.where(apart <= self.day / 2, 0, -1)

    def owners(self, readings: Self) -> sparse.csr_array:
        """Mark, on (reading, slice), the slices at these times that each reading belongs to.

        Two intervals belong together if they share over half of the shorter.
        """
        own = self._as_cover()
        own = own._against(readings) if own.is_single else own
        shape = len(readings), len(own)
        if own.are_instants and (readings.are_instants or not own.is_single):
            slices = (
                own._near_single(readings)
                if own.is_single
                else own._nearest_slices(readings.stamps)
            )
            return _matrix(np.flatnonzero(slices >= 0), slices[slices >= 0], 1.0, shape)
        theirs, mine, lengths = own._overlaps(readings)
        shorter = np.minimum(own.widths[mine], readings.widths[theirs])
        return _matrix(theirs, mine, lengths > shorter / 2, shape)

    def hold(self, instants: Floats) -> Bools:
        """Mark the instants that lie in one of these intervals."""
        is_held = np.zeros(len(instants), bool)
        if not self.are_instants:
            is_held[self._overlaps(type(self)(instants, instants, instants))[0]] = True
        return is_held

    def same_as(self, others: Self) -> Ints:
        """Return which of these times each of some others is, or -1."""
        same = nearest_of(self.stamps, others.stamps, rounding_of(self.stamps))
        own = self._as_cover()
        if own.are_instants or others.are_instants:
            return same
        theirs, mine, lengths = own._overlaps(others)
        longer = np.maximum(own.widths[mine], others.widths[theirs])
        is_same = _ALIKE * lengths > longer
        if own.is_declared and others.is_declared:  # One stamp may then end a period or begin one.
            same[theirs[is_same]] = mine[is_same]
            return same
        matched = np.full(len(others), -1)
        matched[theirs[is_same]] = mine[is_same]
        return np.where(same >= 0, same, matched)
