"""The lasting field of a grid: what the mean over time leaves unknown where no slice has data.

The cells' means over the series get an ordinary spatial model of their own. Its kriging error is
the same at every time. Patterns and persistence give the prediction itself, and at cells that are
ever seen they give all of its error too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import ROUGH, Engine
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import White
from xfrk.core.options import FitOptions
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.prediction.regions import Cells, CellSource, exact_means
from xfrk.core.series.offsets import cell_keys
from xfrk.core.trend.formula import Trend

# Rounds in which the cells' means and the slices' means are taken from each other's residuals.
_ROUNDS = 3
_FEWEST_CELLS = 20


def _specification(spec: Specification) -> Specification:
    prior = spec.prior
    if prior.basis.added:
        prior = make_prior(spec.options.covariance, prior.basis.flat, np.empty((0, 2)))
    return Specification(Engine(prior, Trend(), FitOptions.read({"stationary": True})))


class CellMeans(NamedTuple):
    """The cells that are ever seen, the variances of their means, and the means' [θ, σδ²]."""

    xy: Floats
    noise: Floats
    parameters: Floats


def cell_means(spec: Specification, residuals: Sequence[Observations]) -> CellMeans | None:
    """Model the means of slices' residuals about their trends. None if few cells are seen twice."""
    xy = np.vstack([one.xy for one in residuals])
    values = np.concatenate([one.value for one in residuals])
    weights = 1 / (1 + np.concatenate([one.noises(0.0) for one in residuals]) / (values.var() or 1))
    time = np.repeat(np.arange(len(residuals)), [len(one) for one in residuals])
    _, first, cell, counts = np.unique(
        cell_keys(spec.prior.basis, xy), return_index=True, return_inverse=True, return_counts=True
    )
    if np.sum(counts > 1) < _FEWEST_CELLS:
        return None

    def mean_by(group: Ints, of: Floats) -> Floats:
        return np.bincount(group, weights * of) / np.bincount(group, weights)

    means: Floats = np.zeros(len(counts))
    for _ in range(_ROUNDS):
        anomalies = values - mean_by(time, values - means[cell])[time]
        means = mean_by(cell, anomalies)
    squares = np.average((anomalies - means[cell]) ** 2, weights=weights)
    variance = squares * len(values) / (len(values) - len(counts))
    noise = variance * (1 / counts - 1 / counts.max())

    spec = _specification(spec)
    problem = spec.problem(Data.of(Observations(xy[first], value=means, noise=noise)), 0.0)
    if problem.trend.is_exact:
        return None
    estimate = spec.estimate(problem, None, ROUGH)
    return CellMeans(xy[first], noise, np.append(estimate.theta, estimate.fine))


@dataclass(frozen=True, eq=False)
class LastingError:
    """The error of the lasting field. It is solved only if a place that is never seen is wanted."""

    spec: Specification
    means: CellMeans
    _drawn: dict[White, Draws] = field(default_factory=dict)

    @cached_property
    def _seen(self) -> Ints:
        return np.sort(cell_keys(self.spec.prior.basis, self.means.xy))

    def is_unseen(self, places: Places) -> Bools:
        """Mark the places that are no cell with data."""
        keys = cell_keys(self.spec.prior.basis, places.xy)
        return self._seen[np.searchsorted(self._seen, keys).clip(max=len(self._seen) - 1)] != keys

    @cached_property
    def posterior(self) -> Posterior:
        """The lasting field, less its mean."""
        spec = _specification(self.spec)
        xy, noise, packed = self.means
        problem = spec.problem(Data.of(Observations(xy, value=np.zeros(len(xy)), noise=noise)), 0.0)
        problem.trend = problem.trend._replace(is_exact=False)
        return spec.engine.posterior(problem, Parameters(packed[:-1], float(packed[-1]), 0.0))

    def variance(self, places: Places) -> Floats:
        """Return the variance at places."""
        variance = np.zeros(len(places))
        if (is_unseen := self.is_unseen(places)).any():
            normal = self.posterior.at(Places(places.xy[is_unseen]))
            variance[is_unseen] = normal.smooth + normal.fine
        return variance

    def draw(self, white: White) -> Draws:
        """Return draws of the error, which all the slices share."""
        if white not in self._drawn:
            self._drawn[white] = self.posterior.draw(white)
        return self._drawn[white]

    def unseen_cells(self, cells: Cells) -> Cells:
        """Return those of some regions' cells that are never seen."""
        is_unseen = self.is_unseen(cells.places)
        places = Places(cells.places.xy[is_unseen])
        return Cells(places, cells.numbers[is_unseen], cells.areas[:, is_unseen])


class _Unseen(NamedTuple):
    """The `CellSource` of the cells that are never seen."""

    source: CellSource
    error: LastingError

    def reduce(self, function: Callable[[Cells], Any], merge: Callable[[Any, Any], Any]) -> Any:
        return self.source.reduce(lambda cells: function(self.error.unseen_cells(cells)), merge)


@dataclass(frozen=True, eq=False, kw_only=True)
class WithLasting(Predictor):
    """A slice's `own` posterior, of whose error a part is the lasting field's.

    With `is_added`, the slice's covariance is only of what the patterns leave, so that part is
    further error. Otherwise the slice's error holds it already, and need only be as great.
    """

    own: Posterior
    error: LastingError
    is_added: bool

    has_exact_means = True

    @classmethod
    def of(cls, own: Posterior, error: LastingError, is_added: bool) -> Self:
        """Wrap a posterior."""
        shared = {name: getattr(own, name) for name in ("basis", "nugget", "transform")}
        return cls(**shared, conditioning=own.conditioning, own=own, error=error, is_added=is_added)

    def _excess(self, normal: Normal, lasting: Floats) -> Floats:
        return lasting if self.is_added else np.maximum(lasting - normal.smooth - normal.fine, 0)

    def at(self, places: Places, variance: bool = True) -> Normal:
        normal = self.own.at(places, variance)
        if not variance:
            return normal
        excess = self._excess(normal, self.error.variance(places))
        return normal._replace(smooth=normal.smooth + excess)

    def draw(self, white: White) -> Draws:
        return _Draws(self.alone(), self.own.draw(white), white.lasting())

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        return self.own.coefficient(places, column)

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.own.prior_variance()

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.own.before_data(observations)

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.own.left_out(observations)

    def alone(self) -> Self:
        return replace(self, conditioning=None, own=self.own.alone())


@exact_means.register
def _(predictor: WithLasting, source: CellSource) -> Floats:
    mean, error, area = exact_means(predictor.own, source)
    unseen = _Unseen(source, predictor.error)
    if predictor.is_added and unseen.reduce(lambda cells: len(cells.numbers), max):
        _, lasting, part = np.nan_to_num(exact_means(predictor.error.posterior, unseen))
        error = np.hypot(error, lasting * part / area)
    return np.array([mean, error, area])


@dataclass(frozen=True, eq=False)
class _Draws:
    """A slice's `own` draws, with the lasting field's error from the `lasting` noise."""

    predictor: WithLasting
    own: Draws
    lasting: White

    def __call__(self, places: Places, numbers: Ints, members: slice) -> Floats:
        values = self.own(places, numbers, members)
        error = self.predictor.error
        if not (is_unseen := error.is_unseen(places)).any():
            return values
        unseen = places.take(is_unseen)
        if not self.predictor.is_added:
            mean, smooth, fine, _ = self.predictor.own.at(unseen)
            passing = np.sqrt(np.maximum(1 - error.variance(unseen) / (smooth + fine), 0))
            values[is_unseen] = mean[:, None] + passing[:, None] * (
                values[is_unseen] - mean[:, None]
            )
        values[is_unseen] += error.draw(self.lasting)(
            Places(unseen.xy), numbers[is_unseen], members
        )
        return values
