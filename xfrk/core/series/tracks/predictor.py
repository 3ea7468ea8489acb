"""Predictions and draws from points with their own times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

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
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.predictor import Amounts, LastingShares, SeriesPredictor
from xfrk.core.series.tracks.mean_map import MeanMap
from xfrk.core.series.tracks.neighbours import NUGGET, STRETCH, TERMS
from xfrk.core.series.tracks.residuals import SpaceTimeResiduals, in_space_and_time

# The waves of each term in a draw.
_WAVES = 200
# The places whose neighbours are held at once, and those whose neighbours' waves are.
_KRIGED_AT_ONCE = 4096
_DRAWN_AT_ONCE = 512


def _in_blocks(places: Places) -> list[Places]:
    return [places.take(part) for part in blocks(0, len(places), _KRIGED_AT_ONCE)] or [places]


def _drawn_in_blocks(drawn: Draws, places: Places, numbers: Ints, members: slice) -> Floats:
    parts = blocks(0, len(places), _DRAWN_AT_ONCE) or [slice(0)]
    return np.vstack([drawn(places.take(part), numbers[part], members) for part in parts])


@dataclass(frozen=True, eq=False, kw_only=True)
class Neighbours(Predictor):
    """The `mean` map, taken as known, plus kriged `residuals`.

    The nugget's map scales their variances. Coefficients that vary are those of the `pooled` fit.
    """

    mean: MeanMap
    pooled: Posterior
    residuals: SpaceTimeResiduals

    def _scale(self, places: Places) -> Floats:
        local = self.nugget.roughness.local
        return np.ones(len(places)) if local is None else local.one_at(places, FINE)

    def _mean(self, places: Places) -> Floats:
        return self.mean.at(places, variance=False).mean

    def kriged(self, places: Places) -> tuple[Normal, sparse.csr_array]:
        """Return the field at a block of places, and the weights of the residuals there."""
        targets = in_space_and_time(self.basis.surface, places)
        weights, left, _ = self.residuals.weigh(targets, self.residuals.near(targets))
        mean = self._mean(places) + weights @ self.residuals.values
        return Normal(mean, left * self._scale(places), self.nugget.of_field(places)), weights

    def at(self, places: Places, variance: bool = True) -> Normal:
        each = [self.kriged(some)[0][:3] for some in _in_blocks(places)]
        return Normal(*np.hstack(each))

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        return self.pooled.coefficient(places, column)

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
        normal, weights = self.kriged(places)
        used = np.unique(weights.indices)
        weights = weights[:, used]
        nugget = np.exp(residuals.logs[NUGGET]) * residuals.shares[used] + residuals.noises[used]
        missed = field(in_space_and_time(self.basis.surface, places))
        by_point = weights.tocsc()
        for block in blocks(0, len(used), _DRAWN_AT_ONCE):  # Scattered targets use most points.
            missed -= by_point[:, block] @ field(residuals.points[used[block]])
        errors = missed @ amounts[:, members] - weights @ (
            np.sqrt(nugget)[:, None] * white.numbered(Use.MEASUREMENT, used, members)
        )
        drawn = np.sum(missed**2, axis=1) + weights**2 @ nugget
        errors *= np.sqrt(normal.smooth / (drawn + 1e-300))[:, None]
        (fine,) = self.nugget.octaves.drawn([white], Use.FINE_SCALE, places, members, places.time)
        return normal.mean[:, None] + errors + (np.sqrt(normal.fine) * fine).T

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
        return self._mean(observations), covariance

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        targets = in_space_and_time(self.basis.surface, observations)
        anomalies = observations.value - self._mean(observations)
        # Several readings may share a place and a time, so the value tells them apart.
        own = cKDTree(np.column_stack([self.residuals.points, self.residuals.values])).query(
            np.column_stack([targets, anomalies])
        )[1]
        error, variance = np.empty((2, len(own)))
        for block in blocks(0, len(own), _KRIGED_AT_ONCE):
            error[block], variance[block], _ = self.residuals.left_out(own[block])
        return observations.value - error, variance * self._scale(observations)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnTracks(SeriesPredictor):
    """Neighbours make up for much of the lasting field's error, so b comes from their weights.

    `at_neighbours` has that field's independent errors at the residuals' points.
    """

    own: Neighbours
    at_neighbours: Floats

    @classmethod
    def around(cls, own: Neighbours, lasting: LastingField, seen: Observations) -> Self:
        """Wrap the predictor of some observations, which are in the order of its residuals."""
        whole = SeriesPredictor.of(own, 1.0, lasting, LastingShares.none(0))
        return cls(**vars(whole), at_neighbours=own.mean.errors(seen))

    def _of_block(self, places: Places) -> Floats:
        """Return the `Normal` given m, the variance of m, and what the neighbours leave of that."""
        normal, weights = self.own.kriged(places)
        mean_map = self.own.mean
        errors = mean_map.errors(places)
        far = mean_map.unreached(places, self.basis.evaluate(places)[1])[0]
        whole = np.sum(errors**2, axis=1) + far
        left = np.sum((errors - weights @ self.at_neighbours) ** 2, axis=1) + far
        return np.array([*normal[:3], whole, left])

    @property
    def follows_own_error(self) -> bool:
        return True

    @classmethod
    def parts(cls, run: Sequence[Self], places: Places) -> list[tuple[Normal, Amounts]]:
        return [predictor._parts(places) for predictor in run]

    def _parts(self, places: Places) -> tuple[Normal, Amounts]:
        mean, smooth, fine, whole, left = np.hstack(
            [self._of_block(some) for some in _in_blocks(places)]
        )
        nothing = np.zeros(len(places))
        share = np.divide(left, whole, out=np.zeros(len(places)), where=whole > 0)
        return Normal(mean, smooth, fine), Amounts(nothing, share, nothing, whole)

    def lasting_noise(self, white: White) -> White:
        return white.batch(0, white.members)  # One slice holds all the times.
