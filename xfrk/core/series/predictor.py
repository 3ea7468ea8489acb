"""One slice of a series, whatever its method: its field given m, and the error that m adds.

With e the slice's own error given m, and e′ another that all times share, its whole error is

    √f (e + a e′) + b g + c z

f is the variance factor, g the kriging error of the normals, and z white noise. `parts` gives
a, b and c at any place, and points, regions and draws all take them from there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.prediction.regions import (
    Cells,
    CellSource,
    LinearSums,
    exact_means,
    linear_sums,
    linear_totals,
)
from xfrk.core.series.lasting import LastingField


class LastingShares(NamedTuple):
    """How the lasting field's error stands to a slice's own variance v.

    At each of the series' own locations it adds its `leverage` times v, as any mean does. Elsewhere
    the normals hold the mean of the weather, a share `of_weather` of v, which is not counted twice.
    Some locations, as on a coast, stray from their neighbours at every time. A slice cannot see
    that under a cloud, so their variances there are at least the `least_in_gaps`.
    """

    leverage: Floats
    of_weather: float
    least_in_gaps: Floats

    @classmethod
    def none(cls, locations: int) -> Self:
        """Return the shares of anomalies whose own errors hold all but the kriging of m."""
        return cls(np.zeros(locations), 0.0, np.zeros(locations))

    @property
    def follow_own_error(self) -> bool:
        """Whether any of them depends on v."""
        return bool(self.of_weather or self.leverage.any() or self.least_in_gaps.any())


class Amounts(NamedTuple):
    """a², b² and c² at some places, and the variance of g there."""

    of_own: Floats
    of_normals: Floats
    of_white: Floats
    normals_variance: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesPredictor(Predictor):
    """A slice's `own` predictor, which takes any `lasting` field as known, with its whole error.

    `is_read` marks the lasting field's locations at which this slice has a value.
    """

    own: Predictor
    variance_factor: float
    lasting: LastingField | None
    shares: LastingShares
    is_read: Bools

    @classmethod
    def of(
        cls,
        own: Predictor,
        variance_factor: float,
        lasting: LastingField | None,
        shares: LastingShares,
    ) -> Self:
        """Wrap a predictor that has its data."""
        is_read = np.zeros(len(shares.leverage), bool)
        if lasting and shares.least_in_gaps.any():
            location = lasting.network.find(own.data.gather())
            is_read[location[location >= 0]] = True
        return cls(
            basis=own.basis,
            nugget=replace(own.nugget, fine=variance_factor * own.nugget.fine),
            transform=own.transform,
            conditioning=own.conditioning,
            own=own,
            variance_factor=variance_factor,
            lasting=lasting,
            shares=shares,
            is_read=is_read,
        )

    @property
    def has_exact_means(self) -> bool:
        return self.own.has_exact_means

    @property
    def has_own_readings(self) -> bool:
        return self.own.has_own_readings

    def _own(self, places: Places, variance: bool = True) -> Normal:
        normal = self.own.at(places, variance)
        factor = self.variance_factor
        return normal._replace(smooth=factor * normal.smooth, fine=factor * normal.fine)

    def parts(self, places: Places) -> tuple[Normal, Amounts]:
        """Return the field given m, with the factor on its variances, and what m adds to those."""
        normal = self._own(places)
        return normal, self._amounts(places, normal.smooth + normal.fine)

    def lasting_noise(self, white: White) -> White:
        """Return the noise that all the times share."""
        return replace(white.lasting(), line=None)

    def drawn_parts(self, places: Places) -> tuple[Floats, Amounts]:
        """Return the mean and the amounts for draws. The mean is zero if they do not need it."""
        if self.shares.follow_own_error:
            normal, amounts = self.parts(places)
            return normal.mean, amounts
        nothing = np.zeros(len(places))
        return nothing, self._amounts(places, nothing)

    def _amounts(self, places: Places, own_variance: Floats) -> Amounts:
        of_own, of_normals, of_white, normals_variance = np.zeros((4, len(places)))
        if self.lasting is not None:
            location = self.lasting.network.find(places)
            is_own = location >= 0
            location = location[is_own]
            of_own[is_own] = self.shares.leverage[location]
            least = self.shares.least_in_gaps[location] * ~self.is_read[location]
            of_white[is_own] = np.maximum(least - own_variance[is_own], 0)
            if (is_other := ~is_own).any():
                kriged = self.lasting.kriged.at(places.take(is_other))
                normals_variance[is_other] = variance = kriged.smooth + kriged.fine
                of_weather = self.shares.of_weather * own_variance[is_other]
                of_normals[is_other] = np.maximum(1 - of_weather / (variance + 1e-300), 0)
        return Amounts(of_own, of_normals, of_white, normals_variance)

    def at(self, places: Places, variance: bool = True) -> Normal:
        if not variance:
            return self._own(places, variance)
        normal, amounts = self.parts(places)
        own_variance = normal.smooth + normal.fine
        lasting = amounts.of_own * own_variance + amounts.of_normals * amounts.normals_variance
        return normal._replace(smooth=normal.smooth + lasting, fine=normal.fine + amounts.of_white)

    def draw(self, white: White) -> Draws:
        size = float(np.sqrt(self.variance_factor))
        own = self.own.draw(white.times(size))
        if self.lasting is None:
            return own
        lasting = self.lasting_noise(white)
        again = (
            self.own.draw(lasting.batch(0, white.members).times(size))
            if self.shares.leverage.any()
            else None
        )
        return _Draws(self.without_data(), own, again, white, lasting)

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        mean, variance = self.own.coefficient(places, column)
        return mean, self.variance_factor * variance

    def prior_variance(self) -> Callable[[Places], Floats]:
        return partial(_times, self.variance_factor, self.own.prior_variance())

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        mean, covariance = self.own.before_data(observations)
        noise = np.diag(observations.noises(self.nugget.noise))
        return mean, self.variance_factor * (covariance - noise) + noise

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        mean, variance = self.own.left_out(observations)
        noise = np.minimum(observations.noises(self.nugget.noise), variance)
        variance = self.variance_factor * (variance - noise) + noise
        if self.lasting is None or not self.shares.follow_own_error:
            return mean, variance
        location = self.lasting.network.find(observations)
        is_own = location >= 0
        # The normals have seen the value too.
        widened = 1 + is_own * self.shares.leverage[location]
        variance = np.maximum(widened * variance, is_own * self.shares.least_in_gaps[location])
        return observations.value - widened * (observations.value - mean), variance

    def without_data(self) -> Self:
        return replace(self, conditioning=None, own=self.own.without_data())

    def for_left_out(self) -> Self:
        return replace(self, conditioning=None, own=self.own.for_left_out())


def _times(factor: float, function: Callable[[Places], Floats], places: Places) -> Floats:
    return factor * function(places)


@dataclass(frozen=True, eq=False)
class _Draws:
    """Draws of the field with e, and with e′ `again`. g comes from the `lasting` noise."""

    predictor: SeriesPredictor
    own: Draws
    again: Draws | None
    white: White
    lasting: White

    @cached_property
    def _of_normals(self) -> Draws:
        assert self.predictor.lasting is not None
        return self.predictor.lasting.error_draws(self.lasting)

    def __call__(self, places: Places, numbers: Ints, members: slice) -> Floats:
        values: Any = self.own(places, numbers, members)
        mean, amounts = self.predictor.drawn_parts(places)
        if self.again is not None:
            again = self.again(places, numbers, members) - mean[:, None]
            values += np.sqrt(amounts.of_own)[:, None] * again
        if (some := amounts.of_normals > 0).any():
            errors = self._of_normals(places.take(some), numbers[some], members)
            values[some] += np.sqrt(amounts.of_normals[some])[:, None] * errors
        if amounts.of_white.any():
            white = self.white.numbered(Use.STRAYING, numbers, members)
            values += np.sqrt(amounts.of_white)[:, None] * white
        return values


class _RegionSums(NamedTuple):
    """Sums over regions: of e above those of a e′, of b g if any, and the variance of c z."""

    own: LinearSums
    of_normals: LinearSums | None
    of_white: Floats

    def plus(self, other: "_RegionSums") -> "_RegionSums":
        of_normals = self.of_normals or other.of_normals
        if self.of_normals and other.of_normals:
            of_normals = self.of_normals.plus(other.of_normals)
        return _RegionSums(self.own.plus(other.own), of_normals, self.of_white + other.of_white)


def _region_sums(predictor: SeriesPredictor, cells: Cells) -> _RegionSums:
    assert isinstance(predictor.own, Posterior)
    assert predictor.lasting is not None
    amounts = predictor.parts(cells.places)[1]
    both = sparse.vstack([cells.areas, cells.areas * np.sqrt(amounts.of_own)], format="csc")
    of_normals = None
    if (some := amounts.of_normals > 0).any():
        areas = sparse.csc_array(cells.areas[:, some] * np.sqrt(amounts.of_normals[some]))
        others = Cells(cells.places.take(some), cells.numbers[some], areas)
        of_normals = linear_sums(predictor.lasting.kriged.without_data(), others)
    own = linear_sums(predictor.own, cells._replace(areas=sparse.csc_array(both)))
    return _RegionSums(own, of_normals, cells.areas.power(2) @ amounts.of_white)


@exact_means.register
def _(predictor: SeriesPredictor, source: CellSource) -> Floats:
    own = predictor.own
    if predictor.lasting is None:
        mean, error, area = exact_means(own, source)
        return np.array([mean, np.sqrt(predictor.variance_factor) * error, area])
    assert isinstance(own, Posterior)
    sums = source.reduce(partial(_region_sums, predictor.without_data()), _RegionSums.plus)
    totals, variances, areas = linear_totals(own, sums.own).reshape(3, 2, -1)
    variance = predictor.variance_factor * variances.sum(axis=0) + sums.of_white
    if sums.of_normals is not None:
        variance += linear_totals(predictor.lasting.kriged, sums.of_normals)[1]
    area = np.where(areas[0] > 0, areas[0], np.nan)
    return np.array([totals[0] / area, np.sqrt(variance) / area, area])
