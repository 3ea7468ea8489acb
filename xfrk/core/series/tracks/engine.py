"""Points that have their own times, such as tracks, floats and swaths.

What the lasting field of `mean_map.py` leaves is kriged in space and time from about fifty
neighbours. So no time is rounded to a slice. Far from the data, a map shows faint steps
where the neighbours change.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.progress import tick
from xfrk.core.arrays import Bools, Floats
from xfrk.core.data.observations import Observations, hashes
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.local import map_from
from xfrk.core.estimation.newton import Point, maximise
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem, SolvedProblem
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.sets import WeightedSet
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.nugget import NUGGET_FLOOR
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.keys import row_keys
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.tracks.mean_map import MeanMap, block_length, coarse_part
from xfrk.core.series.tracks.neighbours import NUGGET, STRETCH, TERMS
from xfrk.core.series.tracks.predictor import Neighbours, OnTracks
from xfrk.core.series.tracks.residuals import SpaceTimeResiduals, in_space_and_time
from xfrk.errors import refuse_pair

# The values whose likelihood is maximised, at each of these thinnings of the data.
_SCORED = {1: 3000, 4: 1000, 16: 500}
_MOST_FOR_MAP = 60_000
# The gains in log-likelihood at which the first search stops, and the second.
_ROUGH_GAIN, _FINAL_GAIN = 5.0, 0.3


def _span(times: Floats) -> float:
    """Return the length of the period, without any stray dates far outside it."""
    low, high = np.quantile(times, [0.02, 0.98])
    is_near = abs(times - (low + high) / 2) <= 2 * (high - low)
    return float(np.ptp(times[is_near]) or np.ptp(times) or 1)


def _estimate(
    residuals: SpaceTimeResiduals, tolerance: float, free: Bools, bounds: tuple[Floats, Floats]
) -> tuple[SpaceTimeResiduals, bool]:
    """Maximise the likelihood, with the neighbours that the present parameters choose."""
    sizes = {thinning: len(residuals.points) // thinning for thinning in _SCORED}
    owns = {
        n: np.arange(max(size - _SCORED[n], 0), size)
        for n, size in sizes.items()
        if size > 20 or n == 1
    }
    nears = [residuals.first(sizes[n]).near(residuals.points[own], own) for n, own in owns.items()]
    width = max(near.shape[1] for near in nears)
    near = np.vstack(
        [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=-1) for x in nears]
    )
    own = np.concatenate(list(owns.values()))

    def evaluate(logs: Floats) -> Point:
        error, variance, changes = replace(residuals, logs=logs).left_out(own, near, slopes=True)
        by_error = changes[:, 0] / np.sqrt(variance)[:, None]
        by_variance = changes[:, 1] / variance[:, None]
        z = error / np.sqrt(variance)
        tick()
        gradient = 0.5 * (z * z - 1) @ by_variance - z @ by_error
        information = by_error.T @ by_error + 0.5 * by_variance.T @ by_variance
        return Point(logs, -0.5 * float(z @ z + np.log(variance).sum()), gradient, information)

    point, converged = maximise(evaluate, evaluate(residuals.logs), free, bounds, tolerance)
    return replace(residuals, logs=point.at), converged


def _with_source(own: Observations, pooled: Posterior, source: WeightedSet) -> Observations:
    """Return observations followed by a source's, less its bias and over its scale.

    Both nuggets of the `pooled` fit hold all that moves, so the source's error is their difference.
    """
    given = source.source.observations
    as_field = replace(given, source=0, weight=None, corners=None)
    bias = pooled.predict(given, False)[0] - pooled.predict(as_field, False)[0]
    value = pooled.design.mean + (given.value - pooled.design.mean - bias) / source.scale
    noise = np.maximum(source.variances() / source.scale**2 - pooled.nugget.fine, 0)
    theirs = replace(as_field, value=value, noise=noise, weight=as_field.weights())
    ours = replace(own, noise=own.noises(pooled.nugget.noise), weight=own.weights())
    return ours.joined(theirs)


class _Parts(NamedTuple):
    """The coarse part of a fit to all times, its map, the readings, and what the map leaves."""

    pooled: Posterior
    mean: MeanMap
    seen: Observations
    residuals: SpaceTimeResiduals


@dataclass(frozen=True, eq=False)
class TrackEngine(Engine):
    """Points with their own times. `motion` has the parameters of their `SpaceTimeResiduals`.

    Earlier model formats put the points in an order that `follows_spelling`: a hash of their bits.
    """

    follows_spelling: bool = False

    has_early_cavities = False

    @cached_property
    def held(self) -> Held:
        """What the mean map's search leaves alone. A fixed nugget is that of the residuals."""
        held = self.options.held
        if held.nugget_ratio is not None and held.fine is None:
            refuse_pair("a fixed nugget_ratio", "time, for points with their own times")
        return Held(held.of_k)

    def report(self, fit: SliceFit) -> dict[str, Any]:
        motion = np.full(NUGGET + 1, np.nan)
        if fit.covariance.motion is not None:
            motion = fit.covariance.motion
            fit = fit.with_covariance(fine=float(np.exp(motion[NUGGET])))
        variance, reach, _ = np.exp(motion[:STRETCH].reshape(TERMS, 3).T)
        return super().report(fit) | {
            "moving_variance": variance.sum(),
            "moving_range": np.sqrt(variance.sum() / np.sum(variance / reach**2)),
            "moving_time_scale": _time_scale(motion),
        }

    def time_scale(self, parameters: CovarianceParameters) -> float:
        return np.inf if parameters.motion is None else _time_scale(parameters.motion)

    def neighbour_points(self, observations: Observations) -> Floats:
        points = in_space_and_time(self.prior.basis.surface, observations)
        width = np.ptp(points[:, :-1], axis=0).max()
        points[:, -1] *= width / _span(points[:, -1])  # The period counts as wide as the region.
        return points

    def cavities(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Floats, Floats]:
        return self.predictor(problem, SliceFit(parameters)).cavities(problem.given)

    def localised(self, problem: Problem, fit: SliceFit) -> SliceFit:
        return fit  # The mean map needs no variance map.

    def with_gross_errors(self, problem: Problem, fit: SliceFit) -> SliceFit:
        return fit  # Values from other times contradict nothing.

    def _readings(self, problem: Problem, pooled: Posterior, theta: Floats) -> Observations:
        """Return all the observations, in an order that is as if at random."""
        observations = problem.data.gather()
        assert observations.time is not None
        # A row that comes twice, as from overlapping files, is one reading.
        readings = hashes(*observations.xy.T, observations.time, observations.value)
        observations = observations.take(np.sort(np.unique(readings, return_index=True)[1]))
        for one in problem.sets:
            observations = _with_source(observations, pooled, one.at(theta))
        assert observations.time is not None
        if self.follows_spelling:
            keys = hashes(*observations.xy.T, observations.time)
        else:
            keys = row_keys(self.prior.basis, observations.xy, observations.time)
        return observations.take(np.argsort(keys, kind="stable"))

    def _parts(self, problem: Problem, parameters: CovarianceParameters, logs: Floats) -> _Parts:
        pooled = self.posterior(problem, parameters, variances=bool(self.options.varying))
        seen = self._readings(problem, pooled, parameters.theta)
        far = None if problem.trend.is_exact else self.far(parameters)
        pooled = coarse_part(replace(pooled, far=far))
        mean = MeanMap.of(pooled)
        if parameters.block_length is not None and not problem.trend.is_exact:
            solve = problem.condition(parameters.theta, parameters.fine)
            nugget = pooled.nugget.diagonal(seen)
            mean = mean.allowing_for_weather(solve, seen, nugget, parameters.block_length.item())
        residuals = SpaceTimeResiduals(
            in_space_and_time(self.prior.basis.surface, seen),
            seen.weights(),
            seen.noises(parameters.noise),
            seen.value - mean.at(seen, variance=False).mean,
            logs,
        )
        return _Parts(pooled, mean, seen, residuals)

    def conclude(self, problem: Problem, estimate: SliceFit, own: bool = True) -> SliceFit:
        fit = super().conclude(problem, estimate, own=False)
        return fit if problem.is_flat else self.refitted(problem, fit)

    def refitted(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Estimate the covariance in space and time of what the mean map leaves."""
        parameters = fit.covariance
        _, _, given, residuals = self._parts(problem, parameters, np.empty(0))
        variance = np.mean(residuals.values**2)
        sides = np.ptp(residuals.points[:, :-1], axis=0)
        span = _span(residuals.points[:, -1])
        spacing = max(sides) / np.sqrt(len(given))
        start = [
            [0.3 * variance, spacing * reach, span * share]
            for reach, share in ((0.3, 0.02), (1.5, 0.1), (5, 1))
        ]
        logs = np.log(np.append(start, [1, 0.1 * variance / given.weights().mean()]))
        room = np.append(np.tile([9, 5, 7], TERMS), [1.5, 11])
        free = np.ones(len(logs), bool)
        if (fine := self.options.held.fine) is not None:
            logs[NUGGET] = np.log(max(fine, NUGGET_FLOOR * variance))
            free[NUGGET] = False
        bounds = logs - room, logs + np.minimum(room, 5)
        logs = _estimate(replace(residuals, logs=logs), _ROUGH_GAIN, free, bounds)[0].logs
        parameters = replace(parameters, block_length=block_length(span, _time_scale(logs)))
        residuals = self._parts(problem, parameters, logs).residuals
        residuals, converged = _estimate(residuals, _FINAL_GAIN, free, bounds)
        parameters = replace(parameters, motion=residuals.logs)
        if (wanted := self.options.is_local(self.prior.basis)) is not False:
            some = np.arange(min(len(given), _MOST_FOR_MAP))
            error, spread, _ = residuals.left_out(some)
            sums = self.prior.pyramid.rows(given.xy[some]).T @ np.column_stack(
                [error**2 / spread, np.ones(len(some))]
            )
            maps = map_from(self.prior.pyramid, np.stack([0 * sums, sums], axis=1), bool(wanted))
            parameters = parameters if maps is None else replace(parameters, motion_maps=maps.logs)
        fit = replace(fit, covariance=parameters)
        return fit.with_report(converged=converged, log_likelihood=np.nan)

    def predictor(self, problem: Problem, fit: SliceFit) -> Predictor:
        parameters = fit.covariance
        if (logs := parameters.motion) is None:
            return super().predictor(problem, fit)
        pooled, mean, seen, residuals = self._parts(problem, parameters, logs)
        fine = float(np.exp(logs[NUGGET]))
        nugget = self.nugget(replace(parameters, fine=fine, variance_maps=parameters.motion_maps))
        own = Neighbours(
            basis=self.prior.basis,
            nugget=replace(nugget, count=problem.count),
            transform=replace(pooled.transform, cutoff=fit.rows.cutoff),
            mean=mean,
            pooled=pooled,
            residuals=residuals,
            conditioning=SolvedProblem(problem.without_factor(), parameters, fit.rows),
        )
        lasting = LastingField.of_map(Specification(self), mean, parameters)
        return OnTracks.around(own, lasting, seen)


def _time_scale(motion: Floats) -> float:
    """Return the time over which a slice's field changes by about its own size."""
    variance, _, scale = np.exp(motion[:STRETCH].reshape(TERMS, 3).T)
    return float(np.sqrt(variance.sum() / np.sum(variance / scale**2)))
