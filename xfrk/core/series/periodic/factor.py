"""Rain: what lasts at a place is a factor, since a wet slope is no wetter on a dry day.

    f - level = exp(p) (u - level)

The `level` is the floor on the normal scale, so the factor changes the amounts and not whether it
rains. Each time keeps its own censored fit of u. The map p is kriged from the logarithm of each
location's total, over that of the network on the same days. Totals of a few storms are noisy, and
the kriging filters that out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from xfrk.core.arrays import Bools, Floats
from xfrk.core.data import rows
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.censored import Censored
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Normal
from xfrk.core.series.keys import rounded_places
from xfrk.core.series.periodic.field import PeriodicField, kriged_waves
from xfrk.core.series.periodic.harmonics import Amplitudes, neighbour_pairs
from xfrk.core.series.periodic.seasons import harmonics_of, may_have_seasons, refuse_beyond
from xfrk.core.series.readings import Records
from xfrk.core.series.time_slice import TimeSlice

# Rain stops within a step at a quarter or more of the wet places, by the hour or by the day. Snow,
# ice and values near a detection limit seldom do, and what lasts of those is added as usual.
_INTERMITTENT = 0.15
_NEIGHBOURS = 2
_ROUNDS = 3


def _family(spec: Specification) -> Censored:
    assert isinstance(spec.options.transform, Censored)
    return spec.options.transform


def _power(spec: Specification) -> int:
    """Return the power of the normal field that the amounts go as."""
    return 2 if _family(spec).name else 1


@dataclass(frozen=True, eq=False)
class LastingFactor(PeriodicField):
    """The field is level + exp(p) (u - level)."""

    def described(self) -> str:
        seasons = f" with {self.harmonics} yearly harmonic{'s' * (self.harmonics > 1)}"
        return "a lasting factor" + seasons * (self.harmonics > 0)

    def shift_and_scale(self, mean: Floats, variance: Floats | float) -> tuple[Floats, Floats]:
        scale = np.exp(mean + _power(self.spec) * variance / 2)  # It keeps the mean amount.
        return _family(self.spec).level * (1 - scale), scale

    def taken_from(self, time_slice: TimeSlice) -> TimeSlice:
        family = _family(self.spec)
        observations, numbers = time_slice.given_rows(self.spec)
        scale = self.shift_and_scale(*self.at(observations, time_slice.step))[1]
        above = (observations.value - family.level) / scale
        columns = {**time_slice.columns, rows.VALUE: np.full(time_slice.size, np.nan)}
        columns[rows.VALUE][numbers] = family.inverse(family.level + above, 0.0)
        if self.spec.options.has_noise:
            noises = observations.noises(self.spec.options.common_noise or 0.0)
            columns[rows.NOISE] = np.full(time_slice.size, np.nan)
            columns[rows.NOISE][numbers] = np.sqrt(noises) / scale
        return time_slice._replace(columns=columns)

    def joined(self, own: Normal, mean: Floats, variance: Floats) -> Normal:
        """Return a normal field that is dry as often, with the moments of the product if wet."""
        level = _family(self.spec).level
        scale = self.shift_and_scale(mean, variance)[1]
        above = own.mean - level
        wet = np.maximum(above, 0) * np.exp(mean + variance / 2)
        return own._replace(
            mean=level + wet + scale * np.minimum(above, 0),
            smooth=scale**2 * own.smooth + wet**2 * np.expm1(variance),
            fine=scale**2 * own.fine,
        )

    def coefficient(
        self, own: tuple[Floats, Floats], places: Places, column: int, step: float
    ) -> tuple[Floats, Floats]:
        scale = self.shift_and_scale(*self.at(places, step))[1]
        return scale * own[0], scale**2 * own[1]


def may_be_intermittent(spec: Specification) -> bool:
    """Say whether the options are those of an amount that is often none."""
    family = spec.options.transform
    is_amount = type(family) is Censored and family.name != "log"  # That scale has factors already.
    return is_amount and spec.options.time_model != "independent"


def is_intermittent(spec: Specification, slices: Sequence[TimeSlice]) -> bool:
    """Say whether the values of a series often fall to the floor from one step to the next."""
    if not may_be_intermittent(spec):
        return False
    family = _family(spec)

    def is_wet(time_slice: TimeSlice) -> Bools:
        return family.forward(time_slice.columns[rows.VALUE]) > family.level

    wet = stopped = 0
    for before, after in pairwise(slices):
        if after.step - before.step < 1.5:
            was_wet = is_wet(before) & np.isfinite(after.columns[rows.VALUE])
            wet += int(was_wet.sum())
            stopped += int(np.sum(was_wet & ~is_wet(after)))
    return stopped > _INTERMITTENT * wet


def _of_times(amounts: Floats, seen: Bools) -> Floats:
    """Return the amount of each time at a usual location, allowing for which ones were read."""
    factors = np.ones(amounts.shape[1])
    for _ in range(_ROUNDS):
        of_times = amounts.sum(axis=1) / (seen @ factors + 1e-300)
        usual = amounts.sum(axis=0).mean() / 10  # Keeps a dry location's factor above zero.
        factors = (amounts.sum(axis=0) + usual) / (of_times @ seen + usual)
    return of_times


def _dispersion(spec: Specification, records: Records, amounts: Floats) -> float:
    """Return a total's variance over its mean, from how nearest neighbours share their amounts."""
    seen = records.readings.seen
    points = rounded_places(spec.prior.basis, records.locations.xy)
    first, second = neighbour_pairs(points, _NEIGHBOURS)
    are_seen = seen[:, first] & seen[:, second]
    of_first = amounts[:, first] * are_seen
    both = of_first + amounts[:, second] * are_seen
    share = of_first.sum(axis=0) / (both.sum(axis=0) + 1e-300)
    expected = np.sum(share * (1 - share) * both) + 1e-300
    return float(np.sum((of_first - share * both) ** 2) / expected)


def learn_factor(
    spec: Specification, slices: Sequence[TimeSlice], year: float
) -> LastingFactor | None:
    """Return the factor of some slices; None if they cannot show one."""
    records = Records.of(spec, slices, [one.given_rows(spec) for one in slices])
    if records is None or spec.usual.parameters is None or spec.prior.sources:
        refuse_beyond(spec, 0)
        return None
    power = _power(spec)
    seen = records.readings.seen
    amounts = np.nan_to_num(records.readings.values - _family(spec).level) ** power
    if not (dispersion := _dispersion(spec, records, amounts)):
        return None

    of_times = _of_times(amounts, seen)
    # Half the dispersion makes the logarithm of a total unbiased, and keeps it finite.
    totals = amounts.sum(axis=0) + dispersion / 2
    ratios = totals / (of_times @ seen + dispersion / 2)
    expected = seen * of_times[:, None] * ratios
    # A record that misses a storm differs from its neighbours' by that storm.
    of_storms = np.sum((amounts - expected) ** 2) / expected.sum()
    noise = (dispersion + (1 - seen.mean(axis=0)) * of_storms) / totals
    logs = np.log(ratios) - np.average(np.log(ratios), weights=totals)
    estimates = [Amplitudes(0, 0.0, logs / power, noise / power**2)]

    if may_have_seasons(spec, float(np.ptp(records.readings.steps) + 1) / year):
        relative = amounts / (expected + 1e-300) - 1
        weights = expected / expected[seen].mean()
        estimates += harmonics_of(spec, records, relative / power, weights, year)
    locations = replace(records.locations, rows=np.empty(0, int))
    return LastingFactor(spec, locations, kriged_waves(spec, locations, estimates), year)
