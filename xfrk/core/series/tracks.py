"""Points that have their own times, such as tracks, floats and swaths.

What the lasting map of `core.series.mean_map` leaves is kriged in space and time from about fifty
neighbours, by `core.series.neighbours`. So no time is rounded to a slice. Far from the data, a map
shows faint steps where the neighbours change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from xfrk._runtime.caching import cached_property
from xfrk._runtime.progress import tick
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data.observations import Observations, hashes
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.local import map_from
from xfrk.core.estimation.newton import Point, maximise
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem, SolvedProblem
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.sets import WeightedSet
from xfrk.core.geometry import Surface
from xfrk.core.noise.local import FINE
from xfrk.core.noise.nugget import NUGGET_FLOOR
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.mean_map import MeanMap, block_length
from xfrk.core.series.neighbours import NUGGET, STRETCH, TERMS, krige
from xfrk.errors import refuse_pair

# Neighbours: the nearest, the nearest of every eighth point, and the nearest at any time.
_NEAREST = 28
_THINNED = 12
_THINNING = 8
_TIMELESS = 12
# The values whose likelihood is maximised, at each of these thinnings of the data.
_SCORED = {1: 3000, 4: 1000, 16: 500}
_MOST_FOR_MAP = 60_000
_WAVES = 200
# The gains in log-likelihood at which the first search stops, and the second.
_ROUGH_GAIN, _FINAL_GAIN = 5.0, 0.3
# The places whose neighbours are held at once, and those whose neighbours' waves are.
_KRIGED_AT_ONCE = 4096
_DRAWN_AT_ONCE = 512


def _embedded(surface: Surface, places: Places) -> Floats:
    assert places.time is not None
    points = surface.embed(places.xy)
    return np.column_stack(
        [points if surface.spherical else np.insert(points, 1, 0, axis=1), places.time]
    )


@dataclass(frozen=True, eq=False)
class SpaceTimeResiduals:
    """Residuals at points in space and time, as if in random order, and their covariance."""

    points: Floats
    shares: Floats
    noises: Floats
    values: Floats
    logs: Floats

    def first(self, count: int) -> Self:
        """Return a random part."""
        columns = {
            name: getattr(self, name)[:count] for name in ("points", "shares", "noises", "values")
        }
        return replace(self, **columns)

    @cached_property
    def _searches(self) -> list[tuple[Floats, cKDTree, int]]:
        variance, reach, scale = np.exp(self.logs[:STRETCH].reshape(TERMS, 3).T)
        # The speed at which a step in time changes the field as much as one in space.
        speed = np.sqrt(np.sum(variance / scale**2) / np.sum(variance / reach**2))
        moving, still = (
            np.array([1, 1, np.exp(self.logs[STRETCH]), s]) for s in (speed, speed / 20)
        )
        thinned = self.points[: -(-len(self.points) // _THINNING)]
        plans = [
            (moving, self.points, _NEAREST),
            (moving, thinned, _THINNED),
            (still, self.points, _TIMELESS),
        ]
        return [(metric, cKDTree(points * metric), count) for metric, points, count in plans]

    def near(self, targets: Floats, without: Ints | None = None) -> Ints:
        """Return each target's neighbours, padded with -1; `without` names a point to leave out."""
        by_search = [
            tree.query(targets * metric, k=list(range(1, min(count, tree.n) + 1)))[1]
            for metric, tree, count in self._searches
        ]
        near = np.sort(np.hstack(by_search), axis=1)
        near[:, 1:][near[:, 1:] == near[:, :-1]] = -1
        if without is not None:
            near[near == without[:, None]] = -1
        return -np.sort(-near, axis=1)

    def weigh(
        self, targets: Floats, near: Ints, slopes: bool = False
    ) -> tuple[sparse.csr_array, Floats, Floats]:
        """Return the kriging weights, the variances without a nugget, and maybe the slopes."""
        weights = np.zeros(near.shape)
        variances = np.empty(len(near))
        changes = np.zeros((len(near) * slopes, 2, len(self.logs)))
        parallel_map(
            lambda part: krige(
                self.points,
                self.shares,
                self.noises,
                self.values,
                targets[part],
                near[part],
                self.logs,
                weights[part],
                variances[part],
                changes[part],
            ),
            blocks(0, len(near), 500),
        )
        parts = (
            weights.ravel(),
            np.maximum(near, 0).ravel(),
            np.arange(len(near) + 1) * near.shape[1],
        )
        return sparse.csr_array(parts, shape=(len(near), len(self.points))), variances, changes

    def left_out(
        self, own: Ints, near: Ints | None = None, slopes: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return some points' errors when predicted from the others, their variances and slopes."""
        near = self.near(self.points[own], own) if near is None else near
        weights, variances, changes = self.weigh(self.points[own], near, slopes)
        nugget = np.exp(self.logs[NUGGET]) * self.shares[own]
        changes[:, 1, NUGGET] += nugget[: len(changes)]
        return (
            self.values[own] - weights @ self.values,
            variances + nugget + self.noises[own],
            changes,
        )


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


def _drawn_in_blocks(drawn: Draws, places: Places, numbers: Ints, members: slice) -> Floats:
    parts = blocks(0, len(places), _DRAWN_AT_ONCE) or [slice(0)]
    return np.vstack([drawn(places.take(part), numbers[part], members) for part in parts])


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


@dataclass(frozen=True, eq=False, kw_only=True)
class OnTracks(Predictor):
    """The `mean` map, plus kriged `residuals`, whose variances the nugget's map scales.

    `mean_errors` has the map's errors at the residuals' points.
    """

    mean: MeanMap
    residuals: SpaceTimeResiduals
    mean_errors: Floats

    def _of_mean(self, places: Places, weights: sparse.csr_array) -> Floats:
        """Return the errors of the mean map that the neighbours leave."""
        return self.mean.errors(places) - weights @ self.mean_errors

    def _scale(self, places: Places) -> Floats:
        local = self.nugget.roughness.local
        return np.ones(len(places)) if local is None else local.at(places.xy)[FINE]

    def _kriged(self, places: Places) -> tuple[Floats, sparse.csr_array, Floats]:
        targets = _embedded(self.basis.surface, places)
        return targets, *self.residuals.weigh(targets, self.residuals.near(targets))[:2]

    def at(self, places: Places, variance: bool = True) -> Normal:
        mean = self.mean.at(places)
        left = np.empty(len(places))
        of_mean = np.empty(len(places))
        for block in blocks(0, len(places), _KRIGED_AT_ONCE):
            _, weights, left[block] = self._kriged(places.take(block))
            mean[block] += weights @ self.residuals.values
            of_mean[block] = np.sum(self._of_mean(places.take(block), weights) ** 2, axis=1)
        far = self.mean.posterior.unreached(places.xy, self.basis.evaluate(places)[1])[0]
        return Normal(
            mean,
            left * self._scale(places) + far + of_mean,
            self.nugget.of_field(places),
        )

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        return self.mean.posterior.coefficient(places, column)

    def draw(self, white: White) -> Draws:
        """Draw a field of random waves, and correct it by kriging."""
        generator = np.random.default_rng(0)
        terms = np.exp(self.residuals.logs[:STRETCH].reshape(TERMS, 3))
        variance, reach, scale = np.repeat(terms, _WAVES, axis=0).T
        # The spectrum has a χ² of three degrees. One degree, reweighted, gives more short waves.
        squares = generator.chisquare(1, len(reach))
        waves = generator.standard_normal((4, len(reach))) / np.sqrt(squares)
        waves /= [reach, reach, reach / np.exp(self.residuals.logs[STRETCH]), scale]
        sizes = np.sqrt(np.tile(variance * squares, 2) / _WAVES)
        drawn = partial(
            self.without_data()._drawn, white, waves, sizes, white.normal(0, len(sizes))
        )
        return partial(_drawn_in_blocks, drawn)

    def _drawn(
        self,
        white: White,
        waves: Floats,
        sizes: Floats,
        amounts: Floats,
        places: Places,
        numbers: Ints,
        members: slice,
    ) -> Floats:
        def field(points: Floats) -> Floats:
            phases = points @ waves
            return sizes * np.hstack([np.cos(phases), np.sin(phases)])

        residuals = self.residuals
        targets, weights, _ = self._kriged(places)
        normal = self.at(places)
        of_mean = self._of_mean(places, weights)
        used = np.unique(weights.indices)
        weights = weights[:, used]
        nugget = np.exp(residuals.logs[NUGGET]) * residuals.shares[used] + residuals.noises[used]
        missed = field(targets)
        by_point = weights.tocsc()
        for block in blocks(0, len(used), _DRAWN_AT_ONCE):  # Scattered targets use most points.
            missed -= by_point[:, block] @ field(residuals.points[used[block]])
        errors = missed @ amounts[:, members] - weights @ (
            np.sqrt(nugget)[:, None] * white.numbered(1, used, members)
        )
        wanted = np.maximum(normal.smooth - np.sum(of_mean**2, axis=1), 0)
        drawn = np.sum(missed**2, axis=1) + weights**2 @ nugget
        errors *= np.sqrt(wanted / (drawn + 1e-300))[:, None]
        errors += of_mean @ white.normal(2, of_mean.shape[1])[:, members]
        return (
            normal.mean[:, None]
            + errors
            + np.sqrt(normal.fine)[:, None] * white.numbered(3, numbers, members)
        )

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.without_data()._before

    def _before(self, places: Places) -> Floats:
        return np.exp(self.residuals.logs[:STRETCH:3]).sum() * self._scale(
            places
        ) + self.nugget.of_field(places)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        logs = self.residuals.logs
        points = _embedded(self.basis.surface, observations)
        covariance = np.zeros((len(points), len(points)))
        for variance, reach, scale in np.exp(logs[:STRETCH].reshape(TERMS, 3)):
            scaled = points / [reach, reach, reach / np.exp(logs[STRETCH]), scale]
            lag = cdist(scaled, scaled)
            covariance += variance * (1 + lag) * np.exp(-lag)
        size = np.sqrt(self._scale(observations))
        covariance = size[:, None] * covariance * size + np.diag(self.nugget.diagonal(observations))
        return self.mean.at(observations), covariance

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        targets = _embedded(self.basis.surface, observations)
        anomalies = observations.value - self.mean.at(observations)
        # Several readings may share a place and a time, so the value tells them apart.
        own = cKDTree(np.column_stack([self.residuals.points, self.residuals.values])).query(
            np.column_stack([targets, anomalies])
        )[1]
        error, variance = np.empty((2, len(own)))
        for block in blocks(0, len(own), _KRIGED_AT_ONCE):
            error[block], variance[block], _ = self.residuals.left_out(own[block])
        return observations.value - error, variance * self._scale(observations)


@dataclass(frozen=True, eq=False)
class TrackEngine(Engine):
    """Points with their own times. `motion` has the parameters of their `SpaceTimeResiduals`."""

    has_early_cavities = False

    @cached_property
    def held(self) -> Held:
        """What the mean map's search leaves alone. A fixed nugget is that of the residuals."""
        held = self.options.held
        if held.nugget_ratio is not None and held.fine is None:
            refuse_pair("a fixed nugget_ratio", "time, for points with their own times")
        return Held(held.of_k)

    def report(self, parameters: Parameters) -> dict[str, Any]:
        motion = np.full(NUGGET + 1, np.nan)
        if parameters.motion is not None:
            motion = parameters.motion
            parameters = replace(parameters, fine=float(np.exp(motion[NUGGET])))
        variance, reach, _ = np.exp(motion[:STRETCH].reshape(TERMS, 3).T)
        return super().report(parameters) | {
            "moving_variance": variance.sum(),
            "moving_range": np.sqrt(variance.sum() / np.sum(variance / reach**2)),
            "moving_time_scale": _time_scale(motion),
        }

    def time_scale(self, parameters: Parameters) -> float:
        return np.inf if parameters.motion is None else _time_scale(parameters.motion)

    def neighbour_points(self, observations: Observations) -> Floats:
        points = _embedded(self.prior.basis.surface, observations)
        width = np.ptp(points[:, :-1], axis=0).max()
        points[:, -1] *= width / _span(points[:, -1])  # The period counts as wide as the region.
        return points

    def cavities(self, problem: Problem, parameters: Parameters) -> tuple[Floats, Floats]:
        return self.predictor(problem, parameters).cavities(problem.given)

    def localised(self, problem: Problem, parameters: Parameters) -> Parameters:
        return parameters  # The mean map needs no variance map.

    def with_gross_errors(self, problem: Problem, parameters: Parameters) -> Parameters:
        return parameters  # Values from other times contradict nothing.

    def _parts(
        self, problem: Problem, parameters: Parameters, logs: Floats
    ) -> tuple[MeanMap, Observations, SpaceTimeResiduals]:
        pooled = self.posterior(problem, parameters, variances=bool(self.options.varying))
        observations = problem.data.gather()
        assert observations.time is not None
        # A row that comes twice, as from overlapping files, is one reading.
        readings = hashes(*observations.xy.T, observations.time, observations.value)
        observations = observations.take(np.sort(np.unique(readings, return_index=True)[1]))
        for one in problem.sets:
            observations = _with_source(observations, pooled, one.at(parameters.theta))
        assert observations.time is not None
        shuffled = np.argsort(hashes(*observations.xy.T, observations.time), kind="stable")
        observations = observations.take(shuffled)
        far = None if problem.trend.is_exact else self.far(parameters)
        mean = MeanMap.of(replace(pooled, far=far))
        if parameters.block_length is not None and not problem.trend.is_exact:
            solve = problem.condition(parameters.theta, parameters.fine)
            mean = mean.allowing_for_weather(solve, observations, parameters.block_length.item())
        anomalies = observations.value - mean.at(observations)
        points = _embedded(self.prior.basis.surface, observations)
        return (
            mean,
            observations,
            SpaceTimeResiduals(
                points,
                observations.weights(),
                observations.noises(parameters.noise),
                anomalies,
                logs,
            ),
        )

    def conclude(self, problem: Problem, estimate: Parameters, own: bool = True) -> Parameters:
        parameters = super().conclude(problem, estimate, own=False)
        if parameters.status == "exact" or problem.is_flat:
            return parameters
        return self.refitted(problem, parameters)

    def refitted(self, problem: Problem, parameters: Parameters) -> Parameters:
        """Estimate the covariance in space and time of what the mean map leaves."""
        _, given, residuals = self._parts(problem, parameters, np.empty(0))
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
        residuals = self._parts(problem, parameters, logs)[2]
        residuals, converged = _estimate(residuals, _FINAL_GAIN, free, bounds)
        parameters = replace(
            parameters, converged=converged, log_likelihood=np.nan, motion=residuals.logs
        )
        if (wanted := self.options.is_local(self.prior.basis)) is not False:
            some = np.arange(min(len(given), _MOST_FOR_MAP))
            error, spread, _ = residuals.left_out(some)
            sums = self.prior.pyramid.rows(given.xy[some]).T @ np.column_stack(
                [error**2 / spread, np.ones(len(some))]
            )
            maps = map_from(self.prior.pyramid, np.stack([0 * sums, sums], axis=1), bool(wanted))
            parameters = parameters if maps is None else replace(parameters, motion_maps=maps.logs)
        return parameters

    def predictor(self, problem: Problem, parameters: Parameters) -> Predictor:
        if (logs := parameters.motion) is None:
            return super().predictor(problem, parameters)
        mean, observations, residuals = self._parts(problem, parameters, logs)
        fine = float(np.exp(logs[NUGGET]))
        nugget = self.nugget(replace(parameters, fine=fine, variance_maps=parameters.motion_maps))
        return OnTracks(
            basis=self.prior.basis,
            nugget=nugget,
            transform=mean.posterior.transform,
            mean=mean,
            residuals=residuals,
            mean_errors=mean.errors(observations),
            conditioning=SolvedProblem(problem.without_factor(), parameters),
        )


def _time_scale(motion: Floats) -> float:
    """Return the time over which a slice's field changes by about its own size."""
    variance, _, scale = np.exp(motion[:STRETCH].reshape(TERMS, 3).T)
    return float(np.sqrt(variance.sum() / np.sum(variance / scale**2)))
