"""Times that were not solved: between two slices, or beyond the ends.

    f(t) = m(t) + wa (fa - m(a)) + wb (fb - m(b))

m is the series' mean field with the drift of its trend, and fa and fb are the nearest slices.
The weights krige in time under the correlation exp(-(Δ / scale)^power) of the anomalies. What they
leave unexplained has the spread of the series, so the error grows towards that. A daily cycle
counts only as spread.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.climate import Climate, UsualField
from xfrk.core.series.drift import Departure


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeInterpolator(Predictor):
    """The field at `step`, or at each place's own time, from one or two `ends` at `steps`."""

    ends: Sequence[Predictor]
    steps: Floats
    step: float
    to_steps: Callable[[Floats], Floats]
    climate: Climate
    usual: Callable[[Places], UsualField]
    drift: Callable[[Places, Floats, Floats], Departure]

    @property
    def has_own_readings(self) -> bool:
        return False

    def _when(self, places: Places) -> Floats:
        if places.time is None:
            return np.full(len(places), self.step)
        return self.to_steps(places.time)

    def _weights(self, places: Places) -> tuple[Floats, Floats]:
        """Return each end's weight, a row an end, and the share of the spread that they leave."""
        shared = self.climate.correlation(self.steps[:, None] - self._when(places))
        weights = np.linalg.solve(
            self.climate.correlation(self.steps[:, None] - self.steps), shared
        )
        return weights, np.maximum(1 - np.sum(weights * shared, axis=0), 0)

    def at(self, places: Places, variance: bool = True) -> Normal:
        weights, left = self._weights(places)
        mean, modes, rest = self.usual(places)
        means, smooth, fine = np.array([end.anchor(places)[:3] for end in self.ends]).swapaxes(0, 1)
        # The ends' errors are alike where both have a gap, so they are added as if the same.
        carried = np.sum(abs(weights) * np.sqrt(smooth), axis=0) ** 2
        carried = np.maximum(carried, (1 - weights.sum(axis=0)) * smooth.min(axis=0))
        drift = self.drift(places, self._when(places), self.steps)
        of_ends = [self.drift(places, step, step).mean for step in self.steps[:, None]]
        spread = left * (np.sum(modes**2, axis=1) + rest) + np.sum(drift.errors**2, axis=1)
        mean = mean + drift.mean + np.sum(weights * (means - mean - of_ends), axis=0)
        return Normal(mean, carried + spread, fine.mean(axis=0))

    @property
    def _nearest(self) -> Predictor:
        return self.ends[int(np.argmin(abs(self.steps - self.step)))]

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        return self._nearest.coefficient(places, column)

    def draw(self, white: White) -> Draws:
        nearest = self._nearest
        return partial(
            self.without_data()._drawn, nearest.without_data(), nearest.draw(white), white
        )

    def _drawn(
        self,
        nearest: Predictor,
        drawn: Draws,
        white: White,
        places: Places,
        numbers: Ints,
        members: slice,
    ) -> Floats:
        """Make up the variance of `at` from the modes, the nearest end, and a fine scale."""
        left = self._weights(places)[1]
        modes = np.sqrt(left)[:, None] * self.usual(places).modes
        of_drift = self.drift(places, self._when(places), self.steps).errors
        normal = self.at(places)
        values = modes @ white.normal(Use.MODES, modes.shape[1])[:, members]
        values += of_drift @ white.normal(Use.DRIFT, of_drift.shape[1])[:, members]
        drawn_variance = np.sum(modes**2, axis=1) + np.sum(of_drift**2, axis=1)
        missing = np.maximum(normal.smooth + normal.fine - drawn_variance, 0)
        mean, smooth, fine = nearest.at(places)[:3]
        share = np.minimum(missing / np.maximum(smooth + fine, 1e-300), 1)
        values += np.sqrt(share)[:, None] * (drawn(places, numbers, members) - mean[:, None])
        missing = np.maximum(missing - share * (smooth + fine), 0)
        (fine,) = nearest.nugget.octaves.drawn(
            [white], Use.BETWEEN_TIMES, places, members, places.time
        )
        return normal.mean[:, None] + values + (np.sqrt(missing) * fine).T

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.ends[0].prior_variance()

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.ends[0].before_data(observations)

    def without_data(self) -> Self:
        return replace(self, conditioning=None, ends=[end.without_data() for end in self.ends])

    def for_many_places(self) -> Self:
        return replace(self, ends=[end.for_many_places() for end in self.ends])

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        normal = self.at(observations)  # A slice with too few values to be fitted.
        return normal.mean, normal.smooth + normal.fine + self.nugget.of_measurement(observations)
