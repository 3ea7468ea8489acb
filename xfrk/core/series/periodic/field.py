"""A field that comes back every year: a sum of maps, each times a wave in time.

    p(s, t) = Σ a(s) cos(2π order t - phase)        t in years

Each map a is kriged from its estimates at the series' own locations, as the normals are. A series
is fitted with p taken out of its data, and p is put back into every prediction with its error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import Latest, cached_property
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, rescaled, scaled_by
from xfrk.core.locations import Locations
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal
from xfrk.core.prediction.runs import draws_at, fields_at
from xfrk.core.series.keys import place_keys
from xfrk.core.series.lasting import OwnLocations, normals_specification, steadied
from xfrk.core.series.network import Network
from xfrk.core.series.periodic.harmonics import Amplitudes
from xfrk.core.series.time_slice import TimeSlice


@dataclass(frozen=True, eq=False)
class Wave:
    """One term of that sum. An `order` of zero is the same all year.

    Its map is kriged under a `covariance` from `values` at the locations, whose errors have the
    variances `noise`. At those locations themselves it has the `means` and `variances`.
    """

    order: int
    phase: float
    values: Floats
    noise: Floats
    covariance: CovarianceParameters
    means: Floats
    variances: Floats


class Maps(NamedTuple):
    """The waves' maps at some places, and the variances of their errors, on (wave, place)."""

    means: Floats
    variances: Floats


def _specification(spec: Specification, locations: OwnLocations) -> Specification:
    # What is usual for the slices' coefficients says nothing about a wave's.
    return normals_specification(spec.changed(usual=Usual()), locations)


def _problem(spec: Specification, locations: OwnLocations, of: Wave | Amplitudes) -> Problem:
    return spec.problem(Data.of(locations.observations(spec, of.values, of.noise)), 0.0)


def _size(spec: Specification, covariance: CovarianceParameters) -> float:
    return float(np.exp(covariance.theta[spec.prior.variances]).sum() + covariance.fine)


def _covariances(
    spec: Specification, problems: Sequence[Problem], of_slices: CovarianceParameters
) -> list[CovarianceParameters]:
    """Return that of each map. They have the shape of the first, and each its own size."""
    varying = [problem for problem in problems if not problem.trend.is_exact]
    flat = spec.engine.no_estimate(0.0).covariance
    if not varying:
        return [flat] * len(problems)
    first = varying[0]
    own = spec.estimate(first).covariance
    factor = _size(spec, own) / _size(spec, of_slices)
    shape = steadied(first, own, scaled_by(spec.prior, of_slices, factor))

    def of_map(problem: Problem) -> CovarianceParameters:
        if problem.trend.is_exact:
            return flat
        alike = scaled_by(spec.prior, shape, problem.variance / first.variance)
        return shape if problem is first else rescaled(problem.without_factor(), alike)

    return parallel_map(of_map, problems)


def kriged_waves(
    spec: Specification, locations: OwnLocations, estimates: Sequence[Amplitudes]
) -> list[Wave]:
    """Return the waves of some estimates at the locations, with their noise filtered out."""
    assert spec.usual.parameters is not None
    of_slices = spec.usual.parameters.covariance
    spec = _specification(spec, locations)
    problems = [_problem(spec, locations, estimate) for estimate in estimates]
    covariances = _covariances(spec, problems, of_slices)
    known = Locations.of(spec.prior.basis.surface, locations.xy)
    place = known.find(known.points)

    def among_twins(values: Floats) -> Floats:
        return np.bincount(place, values)[place] / np.bincount(place)[place]

    def wave(number: int) -> Wave:
        estimate = estimates[number]
        covariance = covariances[number]
        problem = problems[number].without_factor()
        smooth = spec.engine.posterior(problem, covariance).at(problem.data.gather())
        gain = smooth.fine / (smooth.fine + estimate.noise + 1e-300)
        means = smooth.mean + gain * (estimate.values - smooth.mean)
        variances = (1 - gain) ** 2 * smooth.smooth + gain * estimate.noise
        return Wave(*estimate, covariance, among_twins(means), among_twins(variances))

    return parallel_map(wave, range(len(estimates)))


@dataclass(frozen=True, eq=False)
class PeriodicField(ABC):
    """Some `waves` at a series' `locations`. Its `year` has so many steps.

    Subclasses say how p joins the rest of the field, u.
    """

    spec: Specification
    locations: OwnLocations
    waves: Sequence[Wave]
    year: float
    _latest_draws: Latest[list[Draws]] = field(default_factory=Latest, init=False)
    latest_totals: Latest[Floats] = field(default_factory=Latest, init=False)

    @abstractmethod
    def taken_from(self, time_slice: TimeSlice) -> TimeSlice:
        """Return the slice of u."""

    @abstractmethod
    def shift_and_scale(self, mean: Floats, variance: Floats | float) -> tuple[Floats, Floats]:
        """Return a and b such that the field is a + b u, where p has a mean and a variance."""

    @abstractmethod
    def joined(self, own: Normal, mean: Floats, variance: Floats) -> Normal:
        """Return the field, given u and the mean and variance of p."""

    @abstractmethod
    def coefficient(
        self, own: tuple[Floats, Floats], places: Places, column: int, step: float
    ) -> tuple[Floats, Floats]:
        """Return the mean and variance of a coefficient that varies, given those of u's."""

    @abstractmethod
    def described(self) -> str:
        """Return what it is, in a few words."""

    @property
    def harmonics(self) -> int:
        """The number of yearly harmonics."""
        return max(wave.order for wave in self.waves)

    def under(self, spec: Specification) -> Self:
        """Return the field for an equal specification, without what was solved under its own."""
        return replace(self, spec=spec)

    def amounts(self, steps: Floats) -> Floats:
        """Return how much there is of each wave at some steps, on (wave, step)."""
        orders, phases = np.array([(wave.order, wave.phase) for wave in self.waves]).T[..., None]
        return np.cos(2 * np.pi * orders * steps / self.year - phases)

    @cached_property
    def network(self) -> Network:
        """What finds the locations."""
        surface = self.spec.prior.basis.surface
        return Network(self.locations.rows, Locations.of(surface, self.locations.xy))

    @cached_property
    def kriged(self) -> list[Posterior]:
        """The maps at other places. They are solved only if one is wanted."""
        spec = _specification(self.spec, self.locations)

        def solved(wave: Wave) -> Posterior:
            return spec.engine.posterior(_problem(spec, self.locations, wave), wave.covariance)

        return parallel_map(solved, self.waves)

    @cached_property
    def at_locations(self) -> Maps:
        """The maps at the locations."""
        return Maps(*np.array([(wave.means, wave.variances) for wave in self.waves]).swapaxes(0, 1))

    def maps(self, places: Places) -> Maps:
        """Return the maps at places."""
        variables = self.locations.steady_variables(self.spec.trend)
        return Maps(*places.by_place(self, self._maps, "maps", variables))

    def _maps(self, places: Places) -> Floats:
        maps = np.array([part[:, self.network.find(places)] for part in self.at_locations])
        is_other, others = self.network.elsewhere(places)
        if len(others):
            normals = fields_at(self.kriged, others)
            maps[0][:, is_other] = [normal.mean for normal in normals]
            maps[1][:, is_other] = [normal.smooth + normal.fine for normal in normals]
        return maps

    def at(self, places: Places, step: float) -> tuple[Floats, Floats]:
        """Return the mean and the variance of p at places."""
        amounts = self.amounts(np.array([step]))[:, 0]
        means, variances = self.maps(places)
        return amounts @ means, amounts**2 @ variances

    def drawn(self, white: White, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return draws of the maps on (wave, place, member), from noise that all times share."""
        whites = [white.batch(1 + number, white.members) for number in range(len(self.waves))]

        def of_kriged() -> list[Draws]:
            return [kriged.draw(own) for kriged, own in zip(self.kriged, whites, strict=True)]

        count = len(range(white.members)[members])
        values = np.empty((len(whites), count, len(places))).swapaxes(1, 2)
        is_other, others = self.network.elsewhere(places)
        if len(others):
            kriged = self._latest_draws.get((repr(white).encode(),), of_kriged)
            values[:, is_other] = draws_at(kriged, others, numbers[is_other], members)
        if not is_other.all():
            own = self.network.find(places)[~is_other]
            keys = place_keys(self.spec.prior.basis, self.locations.xy[own])
            noise = np.array([one.numbered(Use.SITE_MEANS, keys, members) for one in whites])
            means, variances = (part[:, own, None] for part in self.at_locations)
            values[:, ~is_other] = means + np.sqrt(variances) * noise
        return values
