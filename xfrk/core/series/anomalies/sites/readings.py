"""A series' rows as a table of times and sites, on the scale on which the field is normal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.estimation.specification import Specification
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
            places, valid = rows.places(
                {key: time_slice.columns[key] for key in (rows.X, rows.Y, *names)}
            )
            is_known = has_row & valid[site_rows]
            known = places.take(site_rows[is_known])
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
