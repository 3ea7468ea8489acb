"""A series' rows as a table of times and sites, on the scale on which the field is normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.lasting import OwnLocations
from xfrk.core.series.time_slice import SliceRows, TimeSlice


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` and `noises`, the variances of their declared errors, are on (time, site).

    `terms` has the trend's terms on (time, site, term), with one time if no covariate changes.
    NaN marks a gap, and a term that is not known.
    """

    steps: Floats
    values: Floats
    noises: Floats
    terms: Floats

    @classmethod
    def of(
        cls,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        slice_rows: Sequence[SliceRows],
        site_rows: Ints,
    ) -> Self:
        """Read some slices at the sites. A site whose row is -1 is a gap throughout."""
        has_row = site_rows >= 0
        values = np.full((len(time_slices), len(site_rows)), np.nan)
        noises = np.zeros(values.shape)
        terms: list[Floats] = []
        names = [rows.COVARIATE + name for name in spec.trend.variables]
        for time, time_slice in enumerate(time_slices):
            observations, numbers = slice_rows[time]
            by_row = np.full((2, len(time_slice.columns[rows.X])), np.nan)
            by_row[:, numbers] = observations.value, observations.noises(0.0)
            values[time, has_row] = by_row[0, site_rows[has_row]]
            noises[time, has_row] = np.nan_to_num(by_row[1, site_rows[has_row]])
            before = time_slices[time - 1].columns
            if time and all(_same(time_slice.columns[name], before[name]) for name in names):
                terms.append(terms[-1])
                continue
            columns = {key: time_slice.columns[key] for key in (rows.X, rows.Y, *names)}
            is_known = has_row & rows.usable(columns)[site_rows]
            known = rows.as_places(columns).take(site_rows[is_known])
            terms.append(np.full((len(site_rows), len(spec.trend.names())), np.nan))
            terms[-1][is_known] = spec.trend.matrix(known.covariates, len(known))
        is_steady = terms[-1] is terms[0]
        steps = np.array([time_slice.step for time_slice in time_slices])
        return cls(steps, values, noises, np.array(terms[:1] if is_steady else terms))

    @property
    def seen(self) -> Bools:
        """Marks the readings."""
        return np.isfinite(self.values)

    def at(self, sites: Ints) -> Self:
        """Return the readings of some sites."""
        own = (np.take(whole, sites, axis=1) for whole in (self.values, self.noises, self.terms))
        return type(self)(self.steps, *own)

    def changes(self, usual_terms: Floats) -> Floats:
        """Return how far the terms are from each site's usual ones, on (time or 1, site, term)."""
        return np.nan_to_num(self.terms - usual_terms)


def _same(column: Array, other: Array) -> bool:
    return np.array_equal(column, other, equal_nan=column.dtype.kind == "f")


def _locations(slice_rows: Sequence[SliceRows], count: int, vertical: str | None) -> OwnLocations:
    """Return those of so many rows that are ever read. Their terms are yet to be found."""
    xy = np.full((count, 2), np.nan)
    weights = np.ones(count)
    heights = np.zeros(count)
    counts = np.zeros(count)
    for observations, numbers in slice_rows:
        if vertical is not None:
            heights[numbers] = observations.covariates[vertical]
        xy[numbers] = observations.xy
        weights[numbers] = observations.weights()
        counts[numbers] += 1
    read = np.flatnonzero(counts)
    heights = np.empty(0) if vertical is None else heights[read]
    return OwnLocations(xy[read], counts[read], read, weights[read], heights)


class Records(NamedTuple):
    """The `readings` of all the `locations` that are ever read.

    The terms that change in time lie some `changes` from their usual values, on (time, site, term).
    """

    locations: OwnLocations
    readings: Readings
    changes: Floats

    @classmethod
    def of(
        cls, spec: Specification, slices: Sequence[TimeSlice], slice_rows: Sequence[SliceRows]
    ) -> Self | None:
        """Read some slices. None if few locations are read twice, or their values never vary."""
        sites = _locations(slice_rows, slices[0].size, spec.options.vertical)
        if len(sites.rows) < len(spec.trend.names()) + 2 or not np.ptp(sites.xy, axis=0).any():
            return None
        readings = Readings.of(spec, slices, slice_rows, sites.rows)
        if np.median(sites.counts) < 2 or not np.nanmax(np.nanstd(readings.values, axis=0)):
            return None

        known = readings.terms
        is_changing = np.any(np.nanmax(known, axis=0) > np.nanmin(known, axis=0), axis=0)
        terms = np.where(is_changing, np.nanmean(known, axis=0), np.nanmax(known, axis=0))
        every = np.broadcast_to(known, (len(slices), *terms.shape))
        changes = np.nan_to_num(every[..., is_changing] - terms[:, is_changing])
        return cls(replace(sites, terms=terms, is_changing=is_changing), readings, changes)
