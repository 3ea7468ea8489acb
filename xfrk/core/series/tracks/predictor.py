"""Predictions and draws from points with their own times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.noise.local import FINE
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.tracks.mean_map import MeanMap
from xfrk.core.series.tracks.neighbours import NUGGET, STRETCH, TERMS
from xfrk.core.series.tracks.residuals import SpaceTimeResiduals, in_space_and_time

# The waves of each term in a draw.
_WAVES = 200
# The places whose neighbours are held at once, and those whose neighbours' waves are.
_KRIGED_AT_ONCE = 4096
_DRAWN_AT_ONCE = 512


def _drawn_in_blocks(drawn: Draws, places: Places, numbers: Ints, members: slice) -> Floats:
    parts = blocks(0, len(places), _DRAWN_AT_ONCE) or [slice(0)]
    return np.vstack([drawn(places.take(part), numbers[part], members) for part in parts])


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
        targets = in_space_and_time(self.basis.surface, places)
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
            self.without_data()._drawn, white, waves, sizes, white.normal(Use.WAVES, len(sizes))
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
            np.sqrt(nugget)[:, None] * white.numbered(Use.MEASUREMENT, used, members)
        )
        wanted = np.maximum(normal.smooth - np.sum(of_mean**2, axis=1), 0)
        drawn = np.sum(missed**2, axis=1) + weights**2 @ nugget
        errors *= np.sqrt(wanted / (drawn + 1e-300))[:, None]
        errors += of_mean @ white.normal(Use.TREND, of_mean.shape[1])[:, members]
        return (
            normal.mean[:, None]
            + errors
            + np.sqrt(normal.fine)[:, None] * white.numbered(Use.FINE_SCALE, numbers, members)
        )

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.without_data()._before

    def _before(self, places: Places) -> Floats:
        return np.exp(self.residuals.logs[:STRETCH:3]).sum() * self._scale(
            places
        ) + self.nugget.of_field(places)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        logs = self.residuals.logs
        points = in_space_and_time(self.basis.surface, observations)
        covariance = np.zeros((len(points), len(points)))
        for variance, reach, scale in np.exp(logs[:STRETCH].reshape(TERMS, 3)):
            scaled = points / [reach, reach, reach / np.exp(logs[STRETCH]), scale]
            lag = cdist(scaled, scaled)
            covariance += variance * (1 + lag) * np.exp(-lag)
        size = np.sqrt(self._scale(observations))
        covariance = size[:, None] * covariance * size + np.diag(self.nugget.diagonal(observations))
        return self.mean.at(observations), covariance

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        targets = in_space_and_time(self.basis.surface, observations)
        anomalies = observations.value - self.mean.at(observations)
        # Several readings may share a place and a time, so the value tells them apart.
        own = cKDTree(np.column_stack([self.residuals.points, self.residuals.values])).query(
            np.column_stack([targets, anomalies])
        )[1]
        error, variance = np.empty((2, len(own)))
        for block in blocks(0, len(own), _KRIGED_AT_ONCE):
            error[block], variance[block], _ = self.residuals.left_out(own[block])
        return observations.value - error, variance * self._scale(observations)
