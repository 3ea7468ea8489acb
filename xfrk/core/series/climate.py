"""Times without data: between two slices, on a missing day, or beyond the ends.

    f(t) = m + wa (fa - m) + wb (fb - m)

m is the series' mean field, fa and fb are the nearest slices, and the weights krige in time under
the correlation exp(-(Δ / scale)^power) of the anomalies. What they leave unexplained has the spread
of the series, so the error grows towards that. A season or a daily cycle counts only as spread.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.network import SiteClimate
from xfrk.core.series.offsets import CellIndex
from xfrk.core.series.patterns import SliceSummary
from xfrk.core.trend.formula import Trend


def fit_memory(steps: Floats, values: Floats, spread: float) -> Floats:
    """Return the scale and the power, from the differences of slices one and two apart.

    `values` has a row a slice, and may have gaps. `spread` is the variance of the anomalies.
    """
    decays = []
    for lag in (1, 2):
        squares = (values[lag:] - values[:-lag]) ** 2
        if np.isfinite(squares).any() and spread > 0:
            correlation = np.clip(1 - np.nanmean(squares) / (2 * spread), 0.01, 0.999)
            decays.append([np.median(steps[lag:] - steps[:-lag]), -np.log(correlation)])
    if not decays:
        return np.array([0.2, 1.0])
    near, first = decays[0]
    far, second = decays[-1]
    power = np.clip(np.log(second / first) / np.log(far / near), 0.3, 1.7) if far > near else 1.0
    return np.array([near / first ** (1 / power), power])


@dataclass(frozen=True, eq=False)
class Climate:
    """The mean and the modes of a series, as weights on [x, a]: the trend, then the basis.

    The first column is the mean, and the rest have the modes at one standard deviation. `rest` is
    the variance that they leave, and `memory` the scale and the power. A grid's `cells` may have
    `offsets` from the mean.
    """

    weights: Floats
    rest: Floats
    memory: Floats
    cells: Floats = field(default_factory=lambda: np.empty((0, 2)))
    offsets: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, summaries: Sequence[SliceSummary], design: Floats) -> Self:
        """Summarise some slices. The modes are weighed at places whose [x, a] are in `design`."""
        fields = np.array([np.append(summary.beta, summary.eta) for summary in summaries]).T
        mean = fields.mean(axis=1, keepdims=True)
        anomalies = (fields - mean) / np.sqrt(max(len(summaries) - 1, 1))
        at_places = design @ anomalies
        modes = anomalies @ np.linalg.eigh(at_places.T @ at_places)[1][:, :0:-1]
        modes *= np.where((design @ modes).sum(axis=0) < 0, -1, 1)
        rest = np.median([np.quantile(summary.variance, 0.25) for summary in summaries])
        return cls(np.hstack([mean, modes]), np.array([rest], float), np.array([1.0, 1.0]))

    def at(self, trend: Trend, basis: Functions, places: Places) -> Floats:
        """Return the mean and the modes at places, a row a place."""
        x = trend.matrix(places.covariates, len(places))
        rows = basis.matrix(replace(places, corners=None))
        fields = x @ self.weights[: x.shape[1]] + rows @ self.weights[x.shape[1] :]
        if len(self.cells):
            fields[:, 0] += CellIndex.of(basis, self.cells).take(self.offsets, places.xy)
        return fields

    def with_mean(self, coefficients: Floats, weights: Floats) -> Self:
        """Return the climate whose mean has these coefficients, and weights of the first knots."""
        mean = np.append(coefficients, weights)
        mean = np.pad(mean, (0, len(self.weights) - len(mean)))
        return replace(self, weights=np.column_stack([mean, self.weights[:, 1:]]))

    def correlation(self, lag: Floats | float) -> Floats:
        """Return the correlation of anomalies so many steps apart."""
        return np.exp(-((np.abs(lag) / self.memory[0]) ** self.memory[1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeInterpolator(Predictor):
    """The field at `step`, or at each place's own time, from one or two `ends` at `steps`.

    `site_climate` gives fixed sites their own mean and variance.
    """

    ends: Sequence[Predictor]
    steps: Floats
    step: float
    to_steps: Callable[[Floats], Floats]
    climate: Climate
    trend: Trend
    site_climate: SiteClimate | None

    has_own_readings = False

    def _weights(self, places: Places) -> tuple[Floats, Floats]:
        """Return each end's weight, a row an end, and the share of the spread that they leave."""
        when = (
            np.full(len(places), self.step) if places.time is None else self.to_steps(places.time)
        )
        shared = self.climate.correlation(self.steps[:, None] - when)
        weights = np.linalg.solve(
            self.climate.correlation(self.steps[:, None] - self.steps), shared
        )
        return weights, np.maximum(1 - np.sum(weights * shared, axis=0), 0)

    def _usual(self, places: Places) -> tuple[Floats, Floats, Floats]:
        """Return the series' mean, its modes, and the variance that those leave."""
        fields = self.climate.at(self.trend, self.basis, places)
        rest = np.full(len(places), self.climate.rest.item())
        if self.site_climate is not None:
            variances = self.site_climate.variances
            site = self.site_climate.network.find(places)
            hit = site >= 0
            site = site[hit]
            fields[hit, 0] = self.site_climate.means_at(self.trend, places.take(hit), site)
            own = np.sum(fields[hit, 1:] ** 2, axis=1) + rest[hit]
            fields[hit, 1:] *= np.sqrt(variances[site] / own)[:, None]
            rest[hit] *= variances[site] / own
        return fields[:, 0], fields[:, 1:], rest

    def at(self, places: Places, variance: bool = True) -> Normal:
        weights, left = self._weights(places)
        mean, modes, rest = self._usual(places)
        means, smooth, fine = np.array([end.anchor(places)[:3] for end in self.ends]).swapaxes(0, 1)
        # The ends' errors are alike where both have a gap, so they are added as if the same.
        carried = np.sum(abs(weights) * np.sqrt(smooth), axis=0) ** 2
        carried = np.maximum(carried, (1 - weights.sum(axis=0)) * smooth.min(axis=0))
        spread = left * (np.sum(modes**2, axis=1) + rest)
        return Normal(
            mean + np.sum(weights * (means - mean), axis=0), carried + spread, fine.mean(axis=0)
        )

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
        """Make up the variance of `at` from the modes, the nearest end, and white noise."""
        left = self._weights(places)[1]
        modes = self._usual(places)[1]
        normal = self.at(places)
        values = np.sqrt(left)[:, None] * (modes @ white.normal(5, modes.shape[1])[:, members])
        missing = normal.smooth + normal.fine - left * np.sum(modes**2, axis=1)
        mean, smooth, fine, _ = nearest.at(places)
        share = np.minimum(missing / np.maximum(smooth + fine, 1e-300), 1)
        values += np.sqrt(share)[:, None] * (drawn(places, numbers, members) - mean[:, None])
        missing = np.maximum(missing - share * (smooth + fine), 0)
        return (
            normal.mean[:, None]
            + values
            + np.sqrt(missing)[:, None] * white.numbered(6, numbers, members)
        )

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.ends[0].prior_variance()

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.ends[0].before_data(observations)

    def without_data(self) -> Self:
        return replace(self, conditioning=None, ends=[end.without_data() for end in self.ends])

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        normal = self.at(observations)  # A slice with too few values to be fitted.
        return normal.mean, normal.smooth + normal.fine + self.nugget.of_measurement(observations)
