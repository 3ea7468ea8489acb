"""The lasting field m: what a place has at all times. Climatologists call it the normals.

Each of the series' own locations, its sites or the cells that it ever sees, has a normal of its
own. An ordinary spatial model of those carries m to every other place, with a kriging error that is
the same at all times. Grids and sites each have a `normals.py` that estimates them. Tracks come
back to no location, so `tracks/mean_map.py` estimates the spatial model directly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk._runtime.caching import Latest, cached_property
from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.basis.terms import Varying
from xfrk.core.covariance.choice import make_prior
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, rescaled
from xfrk.core.locations import Locations
from xfrk.core.noise.transforms import Transform
from xfrk.core.noise.white import White
from xfrk.core.options import FitOptions
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws
from xfrk.core.series.network import Network
from xfrk.core.trend.formula import TERMS, Trend

# The covariance of the slices is worth so many sites to that of the normals.
_PRIOR_SITES = 50


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class OwnLocations:
    """A series' own locations, and the `counts` of the readings that their normals rest on.

    The rest is for sites, and empty for a grid: each one's row in the data or -1, its Vδ, its
    value of any `vertical`, and its usual `terms` of the trend. Some terms change in time.
    """

    xy: Floats
    counts: Floats
    rows: Ints = field(default_factory=lambda: np.empty(0, int))
    fine_weights: Floats = field(default_factory=_nothing)
    heights: Floats = field(default_factory=_nothing)
    terms: Floats = field(default_factory=_nothing)
    is_changing: Bools = field(default_factory=lambda: np.empty(0, bool))

    def steady_variables(self, trend: Trend) -> list[str]:
        """Return the covariates on which a map of what lasts depends."""
        return trend.variables_without(self.is_changing) if self.terms.size else []

    def observations(
        self, spec: Specification, values: Floats, noise: Floats | None, terms: Floats | None = None
    ) -> Observations:
        """Return values at the locations, with their usual terms unless others are given."""
        if not self.terms.size:
            return Observations(self.xy, value=values, noise=noise)
        covariates = {TERMS: self.terms if terms is None else terms}
        if spec.options.vertical:
            covariates[spec.options.vertical] = self.heights
        return Observations(self.xy, covariates, self.fine_weights, value=values, noise=noise)


@dataclass(frozen=True, eq=False)
class Normals:
    """All that is learnt of a lasting field.

        m(s) = means + x'own_slopes      at the `locations`
        m(s) = kriged + x'slopes         at any other place

    It is kriged from `values` at the locations, whose errors have the variances `noise`, under a
    `covariance`. Without `is_smooth` it is bilinear between a grid's cells.
    """

    locations: OwnLocations
    means: Floats
    own_slopes: Floats
    values: Floats
    noise: Floats
    slopes: Floats
    covariance: CovarianceParameters
    is_smooth: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class _SteadyTrend(Trend):
    """A trend whose terms that change in time are zero."""

    is_changing: Bools

    def matrix(self, columns: Mapping[str, Array], count: int) -> Floats:
        return super().matrix(columns, count) * ~self.is_changing


def _steady(prior: Prior, is_changing: Bools) -> Prior:
    """Return a prior in which no place sees the varying coefficient of a term that changes."""
    added = tuple(
        replace(term, spread=np.inf, roughness=0.0)
        if isinstance(term, Varying) and is_changing[term.column]
        else term
        for term in prior.basis.added
    )
    return prior if added == prior.basis.added else prior.on(replace(prior.basis, added=added))


def normals_specification(spec: Specification, locations: OwnLocations) -> Specification:
    """Return the spatial model of normals. It has the trend's steady terms where they are known."""
    prior = spec.prior
    if not locations.terms.size:
        if prior.basis.added:
            prior = make_prior(spec.options.covariance, prior.basis.flat, np.empty((0, 2)))
        options = FitOptions.read({"stationary": True})
        return Specification(Engine(prior, Trend(), options, is_even=spec.engine.is_even))
    options = replace(spec.options, noise_sd=None, held=Held(), transform=Transform())
    # One value a site is too little for variance maps, whose own error would then last as well.
    options = replace(options, stationary=options.stationary is not False)
    trend = _SteadyTrend(spec.trend.terms, is_changing=locations.is_changing)
    usual = Usual(trend=spec.usual.trend)
    prior = _steady(prior, locations.is_changing)
    return Specification(Engine(prior, trend, options, is_even=spec.engine.is_even, usual=usual))


def steadied(
    problem: Problem, own: CovarianceParameters, unaided: CovarianceParameters
) -> CovarianceParameters:
    """Draw the normals' covariance towards the shape of the slices', which hold the normals too.

    One value at each of a few dozen sites says little about a range or a nugget.
    """
    like_slices = rescaled(problem, replace(own, theta=unaided.theta, fine=unaided.fine))
    weight = _PRIOR_SITES / (_PRIOR_SITES + problem.count)
    theta = own.theta + weight * (like_slices.theta - own.theta)
    fine = own.fine + weight * (like_slices.fine - own.fine)
    return rescaled(problem, replace(own, theta=theta, fine=fine))


@dataclass(frozen=True, eq=False)
class LastingField:
    """Some normals, under the specification of their series. Without any it is `mapped` already."""

    spec: Specification
    normals: Normals
    mapped: Posterior | None = None
    _latest_draws: Latest[Draws] = field(default_factory=Latest)

    @classmethod
    def of_map(
        cls, spec: Specification, mapped: Posterior, covariance: CovarianceParameters
    ) -> Self:
        """Return the field of a series that has no locations of its own."""
        locations = OwnLocations(np.empty((0, 2)), _nothing())
        slopes = np.zeros(len(spec.trend.names()))
        normals = Normals(locations, _nothing(), slopes, _nothing(), _nothing(), slopes, covariance)
        return cls(spec, normals, mapped)

    @property
    def locations(self) -> OwnLocations:
        """The series' own locations."""
        return self.normals.locations

    @cached_property
    def network(self) -> Network:
        """What finds them."""
        surface = self.spec.prior.basis.surface
        return Network(self.locations.rows, Locations.of(surface, self.locations.xy))

    @cached_property
    def kriged(self) -> Posterior:
        """The field at other places, with its error. It is solved only if one is wanted."""
        if self.mapped is not None:
            return self.mapped
        normals = self.normals
        spec = normals_specification(self.spec, self.locations).changed(is_smooth=normals.is_smooth)
        observations = self.locations.observations(spec, normals.values, normals.noise)
        problem = spec.problem(Data.of(observations), 0.0)
        return spec.engine.posterior(problem, replace(normals.covariance, noise=0.0))

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats]:
        """The trend's coefficients among sites, and their standard errors."""
        coefficients, errors = self.kriged.coefficients()
        is_changing = self.locations.is_changing
        return np.where(is_changing, self.normals.slopes, coefficients), np.where(
            is_changing, 0, errors
        )

    def kriging_variance(self, places: Places) -> Floats:
        """Return the variance of m's error at places; zero at the locations."""
        return places.by_place(self, self._variance, "variance", self._variables)

    @cached_property
    def _variables(self) -> list[str]:
        if self.mapped is not None:
            return self.spec.trend.variables
        return self.locations.steady_variables(self.spec.trend)

    def _variance(self, places: Places) -> Floats:
        variance = np.zeros(len(places))
        is_other, others = self.network.elsewhere(places)
        if len(others):
            normal = self.kriged.at(others)
            variance[is_other] = normal.smooth + normal.fine
        return variance

    def without_slopes(self, places: Places) -> Floats:
        """Return the first term of m at places."""
        return places.by_place(self, self._first_term, "first term", self._variables)

    def _first_term(self, places: Places) -> Floats:
        mean = self.normals.means[self.network.find(places)]
        is_other, others = self.network.elsewhere(places)
        if len(others):
            mean[is_other] = self.kriged.at(others, variance=False).mean
        return mean

    def of_slopes(self, places: Places) -> Floats:
        """Return the second."""
        normals = self.normals
        if not (normals.slopes.any() or normals.own_slopes.any()):
            return np.zeros(len(places))
        terms = self.spec.trend.at(places)
        return np.where(
            self.network.find(places) < 0, terms @ normals.slopes, terms @ normals.own_slopes
        )

    def at(self, places: Places) -> Floats:
        """Return m at places."""
        return places.shared(
            self, lambda: self.without_slopes(places) + self.of_slopes(places), "mean"
        )

    def error_draws(self, white: White) -> Draws:
        """Return draws of the kriging error, which all the slices share."""
        kriged = self.kriged
        return self._latest_draws.get(
            (repr(white).encode(),),
            lambda: partial(_less_mean, kriged.without_data(), kriged.draw(white)),
        )

    def on(self, xy: Floats) -> Self:
        """Return the field for slices whose rows are at other positions."""
        site_rows = self.locations.rows
        has_rows = np.all((site_rows >= 0) & (site_rows < len(xy)))
        if not len(site_rows) or (has_rows and np.all(xy[site_rows] == self.locations.xy)):
            return self
        known = self.network.locations
        locations = replace(self.locations, rows=Locations.of(known.surface, xy).match(known))
        return replace(self, normals=replace(self.normals, locations=locations))


def _less_mean(
    posterior: Posterior, drawn: Draws, places: Places, numbers: Ints, members: slice
) -> Floats:
    return drawn(places, numbers, members) - posterior.at(places, variance=False).mean[:, None]
