"""Seasons: a valley is colder than its surroundings in winter, and not in summer.

The yearly harmonics of the lasting field are added to the rest. They hold the cycle that all places
share too, so a time without data has its season.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Normal
from xfrk.core.series.keys import rounded_places
from xfrk.core.series.periodic.field import PeriodicField, kriged_waves
from xfrk.core.series.periodic.harmonics import (
    Amplitudes,
    HarmonicRegression,
    most_harmonics,
    neighbour_pairs,
)
from xfrk.core.series.readings import Records
from xfrk.core.series.time_slice import Season, TimeSlice
from xfrk.errors import InputError

_NEIGHBOURS = 8
# By default there are at most so many harmonics, and none until every season has come twice.
_MOST_BY_DEFAULT, _FEWEST_YEARS = 3, 1.9


@dataclass(frozen=True, eq=False)
class Seasons(PeriodicField):
    """The field is p + u."""

    def described(self) -> str:
        return f"{self.harmonics} yearly harmonic{'s' * (self.harmonics > 1)}"

    def _coefficients(self, step: float) -> Floats:
        of_waves = np.nan_to_num([kriged.coefficients()[0] for kriged in self.kriged])
        return self.amounts(np.array([step]))[:, 0] @ of_waves

    def taken_from(self, time_slice: TimeSlice) -> TimeSlice:
        observations, numbers = time_slice.given_rows(self.spec)
        at_rows = np.zeros(time_slice.size)
        at_rows[numbers] = self.at(observations, time_slice.step)[0]
        return time_slice._replace(season=Season(at_rows, self._coefficients))

    def shift_and_scale(self, mean: Floats, variance: Floats | float) -> tuple[Floats, Floats]:
        return mean, np.ones(1)

    def joined(self, own: Normal, mean: Floats, variance: Floats) -> Normal:
        return own._replace(
            mean=own.mean + mean, smooth=own.smooth + variance, lasting=own.lasting + variance
        )

    def coefficient(
        self, own: tuple[Floats, Floats], places: Places, column: int, step: float
    ) -> tuple[Floats, Floats]:
        if self.locations.is_changing[column]:  # That term is no part of the maps.
            return own
        amounts = self.amounts(np.array([step]))[:, 0]
        each = np.array([kriged.coefficient(places, column) for kriged in self.kriged])
        return own[0] + amounts @ each[:, 0], own[1] + amounts**2 @ each[:, 1]


def may_have_seasons(spec: Specification, years: float) -> bool:
    """Say whether a series that spans so many years is to be searched for any."""
    options = spec.options
    if options.seasons is not None:
        return options.seasons > 0
    is_plain = options.support == "points" and not spec.prior.sources
    return is_plain and options.time_model != "independent" and years >= _FEWEST_YEARS


def refuse_beyond(spec: Specification, most: int) -> None:
    """Refuse more harmonics than a series can show."""
    if (wanted := spec.options.seasons or 0) > most:
        raise InputError(
            f"seasons={wanted} cannot apply. The series can show at most {most} yearly harmonics, "
            "because it misses part of the year, or has too few readings at each place. Ask for "
            "fewer, or leave it out."
        )


def harmonics_of(
    spec: Specification, records: Records, values: Floats, weights: Floats, year: float
) -> list[Amplitudes]:
    """Return as many as were asked for, or else as many as some values on (time, location) hold.

    The covariates that change in time explain what they can first.
    """
    years = records.readings.steps / year
    most = most_harmonics(years, float(np.median(records.locations.counts)))
    refuse_beyond(spec, most)
    wanted = spec.options.seasons
    pairs = neighbour_pairs(rounded_places(spec.prior.basis, records.locations.xy), _NEIGHBOURS)
    regression = HarmonicRegression(years, weights, pairs)
    values = regression.without(values, records.changes)
    return regression.harmonics(values, wanted or 0, wanted or min(most, _MOST_BY_DEFAULT))


def learn_seasons(spec: Specification, slices: Sequence[TimeSlice], year: float) -> Seasons | None:
    """Return the seasons of some slices; None if they show none."""
    usual = spec.usual.parameters
    records = Records.of(spec, slices, [one.solved_rows(spec) for one in slices])
    if records is None or usual is None:
        refuse_beyond(spec, 0)
        return None
    readings = records.readings
    # A reading with a large error of its own, as a pseudo-observation may have, weighs little.
    typical = usual.covariance.fine + np.quantile(readings.noises[readings.seen], 0.1) + 1e-300
    weights = readings.seen * typical / np.maximum(usual.covariance.fine + readings.noises, typical)
    if not (harmonics := harmonics_of(spec, records, readings.values, weights, year)):
        return None
    locations = replace(records.locations, rows=np.empty(0, int))
    return Seasons(spec, locations, kriged_waves(spec, locations, harmonics), year)
