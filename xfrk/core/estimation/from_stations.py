"""Predicting a run of slices at a few points, in the space of their stations.

    mean = x'β + c'Πy        variance = k - c'Σ⁻¹c + u'Cu        u = x - X'Σ⁻¹c

c has a point's covariances with the stations, and k is its own. Slices that share their ranges
share those too, but for the variances. This is the posterior on the basis, without its factor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NoReturn

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.pilots import shares_ranges
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.stations import (
    MOST_STATIONS,
    Stations,
    StationSolve,
    is_cheaper_at_stations,
)
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Normal, Predictor
from xfrk.core.prediction.ripple import Ripple, ripples_at

# The stations' covariances cost about as much as so many factors.
_FEWEST_SLICES = 6
# Each point's covariances with all the stations are held at once.
_MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class _Shape:
    """What some slices with the same ranges share: their `stations`, and K at other places."""

    stations: Stations

    @cached_property
    def _on_pattern(self) -> list[Floats]:
        """K on the basis's pattern, for each variance by itself."""
        prior = self.stations.engine.prior
        whole = self.stations.unit.system(np.zeros(prior.pattern.stored)).inverse
        owner = np.repeat(self.stations.term_variances, np.diff(prior.basis.offsets))
        return [
            whole * (owner[prior.pattern.indices] == number) for number in range(owner.max() + 1)
        ]

    @cached_property
    def _far(self) -> Floats:
        return self.stations.engine.far(self.stations.unit_shape).variances

    @cached_property
    def squares(self) -> sparse.csr_array:
        """The squares of the stations' rows of S."""
        return self.stations.engine.prior.basis.matrix(self.stations.places).power(2)

    def variances(self, places: Places) -> Floats:
        """Return k on (variance, place), with what stands in for the functions that have faded."""
        engine = self.stations.engine
        rows, lost = engine.prior.basis.evaluate(places)
        nothing = np.empty((0, 0))
        own = np.array([engine.prior.pattern.forms(rows, k, nothing)[0] for k in self._on_pattern])
        local = engine.nugget(self.stations.shape).roughness.local
        for term, number in enumerate(self.stations.term_variances):
            own[number] += (
                self._far[term] * lost[term] * (local.of_terms(places)[term] if local else 1)
            )
        return own


@dataclass(frozen=True, eq=False, kw_only=True)
class FromStations(Predictor):
    """One slice, for points alone. Its observations were `found` among the stations."""

    shape: _Shape
    found: Ints
    variances: Floats
    design: Design
    solve: StationSolve
    ripple: Ripple | None

    def at(self, places: Places, variance: bool = True) -> Normal:
        shape = self.shape
        solve = self.solve
        parts = places.shared(shape, lambda: shape.stations.covariances(places), "covariances")
        with_stations = np.tensordot(self.variances, parts, 1)[:, self.found]
        x = self.design.x(places)
        fields = with_stations @ solve.pulls
        u = x @ solve.trend_root - fields[:, 1:]
        own = self.variances @ places.shared(shape, lambda: shape.variances(places), "variances")
        explained = np.sum((with_stations @ solve.inverse_factor.T) ** 2, axis=1)
        smooth = np.maximum(own - explained, 0) + np.sum(u * u, axis=1)
        mean = self.design.mean + x @ solve.beta + fields[:, 0]
        if self.ripple:
            smooth += ripples_at([self.ripple], places)[0]
        return Normal(mean, smooth, self.nugget.of_field(places)).without_negatives()

    def draw(self, white: White) -> NoReturn:
        raise NotImplementedError

    def prior_variance(self) -> NoReturn:
        raise NotImplementedError

    def before_data(self, observations: Observations) -> NoReturn:
        raise NotImplementedError


def _from_stations(engine: Engine, shape: _Shape, problem: Problem, fit: SliceFit) -> FromStations:
    sample = problem.data.sample
    found = shape.stations.find(sample)
    assert found is not None
    nugget = replace(engine.nugget(fit.covariance), count=problem.count)
    diagonal = nugget.diagonal(sample)
    precisions = np.bincount(found, 1 / diagonal, len(shape.stations.keys))
    variances = np.exp(fit.covariance.theta[engine.prior.variances])
    return FromStations(
        basis=engine.prior.basis,
        nugget=nugget,
        transform=replace(engine.options.transform, cutoff=fit.rows.cutoff),
        shape=shape,
        found=found,
        variances=variances,
        design=problem.trend.design,
        solve=StationSolve(problem, shape.stations.among(found), variances, diagonal),
        ripple=engine.ripple(fit.covariance, nugget, precisions @ shape.squares),
    )


def may_serve(spec: Specification, count: float, points: int) -> bool:
    """Say whether slices of so many observations may be cheaper this way, at so many points."""
    basis = spec.prior.basis
    is_grid = basis.levels[-1].is_bilinear  # That has a `Between`.
    is_plain = type(spec.engine) is Engine and spec.options.support == "points" and not is_grid
    is_few = points <= _MOST_POINTS and is_cheaper_at_stations(count, basis, points)
    return is_plain and is_few and shares_ranges(spec)


def _ranges_and_maps(spec: Specification, fit: SliceFit) -> bytes:
    """Return what is equal among slices of one shape; nothing for one that has no covariance."""
    if not fit.has_covariance:
        return b""
    maps = fit.covariance.variance_maps
    ranges = fit.covariance.theta[~spec.prior.variances]
    return ranges.tobytes() + (b"" if maps is None else maps.tobytes())


def _shape_of(spec: Specification, alike: Sequence[tuple[Problem, SliceFit]]) -> _Shape | None:
    """Return what some slices share, if they are enough and their stations few."""
    if len(alike) < _FEWEST_SLICES:
        return None
    places = reduce(Observations.joined, (problem.given for problem, _ in alike))
    stations = Stations.of(spec.engine, alike[0][1].covariance, places)
    return _Shape(stations) if len(stations.keys) <= MOST_STATIONS else None


def predictors_for_points(
    spec: Specification, run: Sequence[tuple[Problem, SliceFit]]
) -> Iterator[Predictor]:
    """Yield each slice's predictor: from the stations, among enough that have the same ranges."""
    keys = [_ranges_and_maps(spec, fit) for _, fit in run]
    shapes = {
        key: _shape_of(spec, [one for one, own in zip(run, keys, strict=True) if own == key])
        for key in set(keys) - {b""}
    }
    for (problem, fit), key in zip(run, keys, strict=True):
        if (shape := shapes.get(key)) is None or problem.trend.is_exact:
            yield spec.predictor(problem, fit)
        else:
            yield _from_stations(spec.engine, shape, spec.solved(problem, fit), fit)
