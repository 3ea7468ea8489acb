"""The lasting field of a grid, and the error that it brings to every slice alike.

The cells' normals get an ordinary spatial model of their own. That gives the field at any place,
and an offset for each cell. Its error is of two kinds:

- Where no slice has data, it is the kriging error of that model. The normals also hold the mean of
  the weather, whose error each slice has already, so that share is taken out.
- At a cell that n slices saw, it is 1 / n of a slice's own variance, as for any mean.
  Under persistence the neighbours in time cancel all but about (1 - ρ) / (1 + ρ) of that.

Some cells, as at a coast, stray from their neighbours at every time. A slice cannot see that under
a cloud, so a cell's variance in a gap is at least what its neighbours usually leave.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import ROUGH, Engine
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import White
from xfrk.core.options import FitOptions
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.prediction.regions import Cells, CellSource, exact_means
from xfrk.core.series.method import as_parameters
from xfrk.core.series.normals import Normals
from xfrk.core.series.offsets import CellIndex
from xfrk.core.trend.formula import Trend

_CERTAIN = 1e6  # The prior precision of a coefficient that is known.


def _engine(spec: Specification) -> Engine:
    prior = spec.prior
    if prior.basis.added:
        prior = make_prior(spec.options.covariance, prior.basis.flat, np.empty((0, 2)))
    return Engine(prior, Trend(), FitOptions.read({"stationary": True}))


@dataclass(frozen=True, eq=False)
class LastingField:
    """The model of the normals at some `cells`, which so many slices saw, with errors of `noise`.

    `parameters` are its [θ, σδ²]. The field is the trend with the series' `coefficients`, plus the
    flat levels with these `weights`, plus each cell's offset. `steps` are the slices' times.
    `unexplained` is as in `Normals`.
    """

    cells: Floats
    counts: Ints
    noise: Floats
    parameters: Floats
    coefficients: Floats
    weights: Floats
    offsets: Floats
    steps: Floats
    unexplained: Floats

    @classmethod
    def of(
        cls, spec: Specification, normals: Normals, steps: Floats, like: Self | None = None
    ) -> Self | None:
        """Fit the model, or only condition it if it is `like` another. None for flat normals."""
        engine = _engine(spec)
        seen = Observations(normals.xy, value=normals.values, noise=normals.noise)
        problem = engine.problem(Data.of(seen), 0.0)
        if problem.trend.is_exact:
            return None
        estimate = as_parameters(like.parameters) if like else engine.estimate(problem, None, ROUGH)
        posterior = engine.posterior(problem, replace(estimate, noise=0.0), variances=False)
        residuals = seen.value - posterior.predict(seen, variance=False)[0]
        coefficients = normals.coefficients.copy()
        coefficients[0] += posterior.coefficients()[0][0]
        return cls(
            normals.xy,
            normals.counts,
            normals.noise,
            np.append(estimate.theta, estimate.fine),
            coefficients,
            posterior.weights[:, 0].copy(),
            residuals * estimate.fine / (estimate.fine + normals.noise),
            steps,
            normals.unexplained,
        )

    @property
    def overfit(self) -> float:
        """The anomalies' variance, over that of the residuals about the normals."""
        return float(self.counts.sum() / (self.counts - 1).sum())

    def weather_share(self, rho: float) -> float:
        """Return the share of an anomaly's variance that is left in its mean over the slices."""
        return float(np.mean(rho ** abs(self.steps[:, None] - self.steps)))


@dataclass(frozen=True, eq=False)
class LastingColumn:
    """The lasting field without its trend, as a column of a slice's X."""

    basis: Functions
    lasting: LastingField

    @cached_property
    def _index(self) -> CellIndex:
        return CellIndex.of(self.basis, self.lasting.cells)

    def __call__(self, places: Places) -> Floats:
        """Return the column at places."""
        smooth = self.basis.flat.matrix(replace(places, source=0)) @ self.lasting.weights
        return (smooth + self._index.take(self.lasting.offsets, places.xy))[:, None]

    def give(self, problem: Problem) -> None:
        """Make it part of a problem's X, with a coefficient of one."""
        design = problem.trend.design
        centre = np.append(design.centres[: design.of_trends], 1.0)
        ridge = np.append(design.ridge[: design.of_trends], _CERTAIN)
        problem.redesign(replace(design, ridge=ridge, centre=centre, learnt=self))


@dataclass(frozen=True, eq=False)
class LastingError:
    """The error of the lasting field. It is solved only if a place that is never seen is wanted.

    `rho` is the anomalies' correlation a step apart. Patterns bring their own error at the cells
    that are seen, so it `is_everywhere` only without them.
    """

    spec: Specification
    lasting: LastingField
    rho: float
    is_everywhere: bool
    _drawn: dict[White, Draws] = field(default_factory=dict)

    @cached_property
    def _index(self) -> CellIndex:
        return CellIndex.of(self.spec.prior.basis, self.lasting.cells)

    def is_unseen(self, places: Places) -> Bools:
        """Mark the places that are no cell with data."""
        return self._index.find(places.xy) < 0

    def leverages(self, places: Places) -> Floats:
        """Return each cell's error as a share of a slice's own variance; zero at other places."""
        share = self.is_everywhere * (1 - self.rho) / (1 + self.rho)
        return self._index.take(share / self.lasting.counts, places.xy)

    @cached_property
    def posterior(self) -> Posterior:
        """The lasting field, less its mean."""
        engine = _engine(self.spec)
        lasting = self.lasting
        nothing = np.zeros(len(lasting.cells))
        seen = Observations(lasting.cells, value=nothing, noise=lasting.noise)
        problem = engine.problem(Data.of(seen), 0.0)
        problem.trend = problem.trend._replace(is_exact=False)
        return engine.posterior(problem, replace(as_parameters(lasting.parameters), noise=0.0))

    def kriging_variance(self, places: Places) -> Floats:
        """Return the variance of the normals at places that are never seen."""
        normal = self.posterior.at(Places(places.xy))
        return normal.smooth + normal.fine

    def without_weather(self, variance: Floats, own: Floats) -> Floats:
        """Return that variance, less what a slice's `own` variance holds of it."""
        return np.maximum(variance - self.lasting.weather_share(self.rho) * own, 0)

    def variance(self, places: Places, own: Floats) -> Floats:
        """Return the variance at places where a slice has its `own`."""
        variance = self.leverages(places) * own
        if (is_unseen := self.is_unseen(places)).any():
            kriging = self.kriging_variance(places.take(is_unseen))
            variance[is_unseen] = self.without_weather(kriging, own[is_unseen])
        return variance

    def least_in_gaps(self, places: Places) -> Floats:
        """Return the least variance of places that a slice does not see."""
        return self._index.take(self.lasting.unexplained, places.xy)

    def draw(self, white: White) -> Draws:
        """Return draws of the kriging error, which all the slices share."""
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
    """A slice's `own` posterior, which takes the lasting field as known, and that field's error.

    `seen` has the slice's own cells.
    """

    own: Posterior
    error: LastingError
    seen: CellIndex

    has_exact_means = True

    @classmethod
    def of(cls, own: Posterior, error: LastingError) -> Self:
        """Wrap a posterior."""
        shared = {name: getattr(own, name) for name in ("basis", "nugget", "transform")}
        seen = CellIndex.of(own.basis, own.data.gather().xy)
        return cls(**shared, conditioning=own.conditioning, own=own, error=error, seen=seen)

    def lacking(self, places: Places, own: Floats) -> Floats:
        """Return what the slice's `own` variance lacks of the least in its gaps."""
        lacking = np.maximum(self.error.least_in_gaps(places) - own, 0)
        return np.where(self.seen.find(places.xy) < 0, lacking, 0.0)

    def at(self, places: Places, variance: bool = True) -> Normal:
        normal = self.own.at(places, variance)
        if not variance:
            return normal
        own = normal.smooth + normal.fine
        smooth = normal.smooth + self.error.variance(places, own)
        return normal._replace(smooth=smooth, fine=normal.fine + self.lacking(places, own))

    def draw(self, white: White) -> Draws:
        lasting = replace(white.lasting(), line=None)
        again = self.own.draw(lasting) if self.error.is_everywhere else None
        return _Draws(self.without_data(), self.own.draw(white), again, white, lasting)

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        return self.own.coefficient(places, column)

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.own.prior_variance()

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.own.before_data(observations)

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        mean, variance = self.own.left_out(observations)
        free = 1 / (1 + self.error.leverages(observations))  # The normals have seen the value too.
        variance = np.maximum(variance / free, self.error.least_in_gaps(observations))
        return observations.value - (observations.value - mean) / free, variance

    def without_data(self) -> Self:
        return replace(self, conditioning=None, own=self.own.without_data())


def _of_cells(predictor: WithLasting, cells: Cells) -> Floats:
    """Return the regions' sums of the leverages, and the variance that their gaps lack."""
    normal = predictor.own.at(cells.places)
    lacking = predictor.lacking(cells.places, normal.smooth + normal.fine)
    leverages = predictor.error.leverages(cells.places)
    return np.array([cells.areas @ leverages, cells.areas.power(2) @ lacking])


@exact_means.register
def _(predictor: WithLasting, source: CellSource) -> Floats:
    mean, own, area = exact_means(predictor.own, source)
    error = predictor.error
    leverage, lacking = source.reduce(partial(_of_cells, predictor.without_data()), np.add)
    variance = own**2 * (1 + leverage / area) + lacking / area**2
    unseen = _Unseen(source, error)
    if unseen.reduce(lambda cells: len(cells.numbers), max):
        _, lasting, part = np.nan_to_num(exact_means(error.posterior, unseen))
        variance += error.without_weather(lasting**2, own**2) * (part / area) ** 2
    return np.array([mean, np.sqrt(variance), area])


@dataclass(frozen=True, eq=False)
class _Draws:
    """A slice's `own` draws, and the lasting field's error from the `lasting` noise.

    At the cells that are seen, that error has the shape of the slice's own: `again` draws it.
    """

    predictor: WithLasting
    own: Draws
    again: Draws | None
    white: White
    lasting: White

    def __call__(self, places: Places, numbers: Ints, members: slice) -> Floats:
        values = self.own(places, numbers, members)
        error = self.predictor.error
        mean, smooth, fine, _ = self.predictor.own.at(places)
        if (lacking := self.predictor.lacking(places, smooth + fine)).any():
            values += np.sqrt(lacking)[:, None] * self.white.numbered(9, numbers, members)
        if self.again is not None:
            again = self.again(places, numbers, members) - mean[:, None]
            values += np.sqrt(error.leverages(places))[:, None] * again
        if (is_unseen := error.is_unseen(places)).any():
            unseen = Places(places.xy[is_unseen])
            kriging = error.kriging_variance(unseen)
            share = error.without_weather(kriging, (smooth + fine)[is_unseen]) / kriging
            drawn = error.draw(self.lasting)(unseen, numbers[is_unseen], members)
            values[is_unseen] += np.sqrt(share)[:, None] * drawn
        return values
