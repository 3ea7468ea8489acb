"""Slices along time share their ranges, and each estimates only its variances.

A few pilot slices give the ranges and the usual variances. One day at a few dozen stations says
little about a range, and a search for all its parameters is most of the cost of a long series. A
slice's log variances have a normal prior about the pilots', so they stay sound when data are few.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial import cKDTree

from xfrk.core.arrays import Bools, Floats
from xfrk.core.covariance.prior import Prior
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.newton import Point, maximise
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.search import Space, usual_tolerance

# How far a slice's log parameters stray from the typical ones: each alone, and all variances
# together.
_OWN_SD = 0.7
_SCALE_SD = 1.0
_NEAREST = 9  # A cell of a grid, and all that are around it.


def prior_precision(prior: Prior) -> Floats:
    """Return that of a slice's [θ, log σδ²] about the typical ones."""
    together = 1.0 * np.append(prior.variances, True)
    covariance = _OWN_SD**2 * np.eye(len(together)) + _SCALE_SD**2 * np.outer(together, together)
    return np.linalg.inv(covariance)


def semivariance(problem: Problem) -> float:
    """Return that of a slice's residuals between nearest neighbours.

    It gives the size of the fine levels, which hold nearly all of the likelihood. The residuals'
    variance would follow the broad ones, which differ from day to day by chance.
    """
    points = problem.prior.basis.surface.embed(problem.data.sample.xy)
    residuals = problem.trend.residuals
    distances, near = cKDTree(points).query(points, min(_NEAREST, len(points)))
    distances[near == np.arange(len(points))[:, None]] = np.inf
    is_nearest = distances <= distances.min(axis=1, keepdims=True) * (1 + 1e-6)  # Ties all count.
    squares = (residuals[near] - residuals[:, None])[is_nearest] ** 2
    return max(float(squares.mean()) / 2, 1e-9 * problem.variance)


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedEngine(Engine):
    """An engine whose slices have the ranges of the `typical` parameters.

    Those suit data that have the `typical_semivariance`.
    """

    typical: CovarianceParameters
    typical_semivariance: float

    # The pilots have shown a field, so a slice is white noise only if that is the likelier.
    earlier_evidence: ClassVar[float] = 1.0

    @property
    def plain_theta(self) -> Floats:
        return self.typical.theta.copy()

    def free(self, space: Space) -> Bools:
        return space.free & np.append(self.prior.variances, True)

    def tolerance(self, count: int) -> float:
        """Return the gain in log likelihood that is not worth another step."""
        return usual_tolerance(count)

    def estimate(
        self,
        problem: Problem,
        warm: CovarianceParameters | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        space = Space(self.prior, problem.totals(), self.held)
        free = self.free(space)
        typical = np.append(self.typical.theta, np.log(self.typical.fine))
        # The prior follows the data's own size, so no slice is too large or too small for it.
        centre = typical + free * np.log(semivariance(problem) / self.typical_semivariance)
        precision = prior_precision(self.prior)
        evaluations = 0

        def log_prior(x: Floats) -> float:
            return float(-0.5 * (x - centre) @ precision @ (x - centre))

        def value_only(x: Floats) -> float:
            return self.log_likelihood(problem, x[:-1], np.exp(x[-1])) + log_prior(x)

        def evaluated(x: Floats) -> Point:
            nonlocal evaluations
            evaluations += 1
            value, gradient, information = self.terms(x[:-1], np.exp(x[-1]), problem)
            gradient = gradient - precision @ (x - centre)
            return Point(x, value + log_prior(x), gradient, information + precision)

        start = centre if warm is None else np.append(warm.theta, np.log(warm.fine))
        start = np.where(space.free, start, space.first(None))
        start = np.where(free, np.clip(start, space.low, space.high), start)
        tolerance = tolerance_factor * self.tolerance(problem.count)
        bounds = space.low, space.high
        point, converged = maximise(
            evaluated, evaluated(start), free, bounds, tolerance, value_only=value_only
        )
        x = point.at
        fit = SliceFit.searched(x[:-1], float(np.exp(x[-1])), converged, evaluations, point.value)
        return fit.with_covariance(noise=problem.noise)
