"""One slice of a series, whatever its method: its field given m, and the error that m adds.

With e the slice's own error given m, and e′ another that all times share, its whole error is

    √f (e + a e′) + b g + c z

f is the variance factor, g the kriging error of the normals, and z white noise. `parts` gives
a, b and c at any place, and points, regions and draws all take them from there.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor, Wrapper
from xfrk.core.prediction.regions import Cells, LinearSums, Totals, region_sums, region_totals
from xfrk.core.prediction.runs import RunDraws, draws_at, fields_at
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
class SeriesPredictor(Wrapper):
    """A slice's `own` predictor, which takes any `lasting` field as known, with its whole error.

    `is_read` marks the lasting field's locations at which this slice has a value.
    """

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
    def follows_own_error(self) -> bool:
        """Whether a, b or c depends on the slice."""
        return self.shares.follow_own_error

    @property
    def kind(self) -> Hashable:
        return type(self), id(self.lasting)

    def _scaled(self, normal: Normal) -> Normal:
        factor = self.variance_factor
        return normal._replace(smooth=factor * normal.smooth, fine=factor * normal.fine)

    @classmethod
    def parts(cls, run: Sequence[Self], places: Places) -> list[tuple[Normal, Amounts]]:
        """Return each field given m, with the factor on its variances, and what m adds to those."""
        given = fields_at([predictor.own for predictor in run], places)
        normals = map(cls._scaled, run, given)
        return [(own, one._amounts(places, own)) for one, own in zip(run, normals, strict=True)]

    @classmethod
    def amounts(cls, run: Sequence[Self], places: Places) -> list[Amounts]:
        """Return the amounts alone, which may need no slice's own field."""
        if any(predictor.follows_own_error for predictor in run):
            return [amounts for _, amounts in cls.parts(run, places)]
        return [predictor._usual_amounts(places) for predictor in run]

    def lasting_noise(self, white: White) -> White:
        """Return the noise that all the times share."""
        return replace(white.lasting(), line=None)

    def _usual_amounts(self, places: Places) -> Amounts:
        """Return the amounts if m's error is its kriging error, and no more."""
        lasting = self.lasting

        def made() -> Amounts:
            nothing = np.zeros(len(places))
            if lasting is None:
                return Amounts(nothing, nothing, nothing, nothing)
            is_other = lasting.network.elsewhere(places).is_other
            return Amounts(nothing, 1.0 * is_other, nothing, lasting.kriging_variance(places))

        return places.shared(lasting, made, "amounts")

    def _amounts(self, places: Places, own: Normal) -> Amounts:
        usual = self._usual_amounts(places)
        if self.lasting is None or not self.follows_own_error:
            return usual
        own_variance = own.smooth + own.fine
        location = self.lasting.network.find(places)
        is_own = location >= 0
        least = is_own * (self.shares.least_in_gaps * ~self.is_read)[location]
        of_normals = np.where(is_own, np.inf, usual.normals_variance + 1e-300)
        of_weather = self.shares.of_weather * own_variance / of_normals
        return Amounts(
            of_own=is_own * self.shares.leverage[location],
            of_normals=np.where(is_own, 0, np.maximum(1 - of_weather, 0)),
            of_white=np.maximum(least - own_variance, 0),
            normals_variance=usual.normals_variance,
        )

    @classmethod
    def all_at(cls, run: Sequence[Self], places: Places, variance: bool) -> list[Normal]:
        if not variance:
            return fields_at([predictor.own for predictor in run], places, variance)
        normals = []
        for predictor, (normal, amounts) in zip(run, cls.parts(run, places), strict=True):
            lasting = amounts.normals_variance
            fine = normal.fine
            if predictor.follows_own_error:
                lasting = amounts.of_normals * lasting + amounts.of_own * (normal.smooth + fine)
                fine = fine + amounts.of_white
            normals.append(
                normal._replace(smooth=normal.smooth + lasting, fine=fine, lasting=lasting)
            )
        return normals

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


def _times(factor: float, function: Callable[[Places], Floats], places: Places) -> Floats:
    return factor * function(places)


@dataclass(frozen=True, eq=False)
class _Draws(RunDraws):
    """Draws of the field with e, and with e′ `again`. g comes from the `lasting` noise."""

    predictor: SeriesPredictor
    own: Draws
    again: Draws | None
    white: White
    lasting: White

    @property
    def kind(self) -> Hashable:
        return self.predictor.kind, self.lasting, self.again is None

    def _of_normals(self, places: Places, numbers: Ints, members: slice) -> Floats | None:
        """Return g on (place, member), which is zero at the locations; None if all are those."""
        lasting = self.predictor.lasting
        assert lasting is not None
        is_other, others = lasting.network.elsewhere(places)
        if not len(others):
            return None
        drawn = lasting.error_draws(self.lasting)(others, numbers[is_other], members)
        errors = np.zeros((drawn.shape[1], len(places)))
        errors[:, is_other] = drawn.T
        return errors.T

    @classmethod
    def all_at(
        cls, run: Sequence[Self], places: Places, numbers: Ints, members: slice
    ) -> list[Floats]:
        predictors = [draws.predictor for draws in run]
        each = draws_at([draws.own for draws in run], places, numbers, members)
        of_normals = run[0]._of_normals(places, numbers, members)
        if not any(predictor.follows_own_error for predictor in predictors):
            if of_normals is not None:
                for values in each:
                    values += of_normals
            return each

        parts = predictors[0].parts(predictors, places)
        again = draws_at([draws.again for draws in run if draws.again], places, numbers, members)
        for number, (values, (normal, amounts)) in enumerate(zip(each, parts, strict=True)):
            if again:
                values += np.sqrt(amounts.of_own)[:, None] * (again[number] - normal.mean[:, None])
            if of_normals is not None:
                values += np.sqrt(amounts.of_normals)[:, None] * of_normals
            if amounts.of_white.any():
                white = run[number].white.numbered(Use.STRAYING, numbers, members)
                values += np.sqrt(amounts.of_white)[:, None] * white
        return each


class _RegionSums(NamedTuple):
    """Sums over regions: of e above those of a e′, of b g if any, and the variance of c z."""

    own: Any
    of_normals: LinearSums | None
    of_white: Floats


@region_sums.register
def _(predictor: SeriesPredictor, cells: Cells) -> _RegionSums:
    lasting = predictor.lasting
    if lasting is None:
        return _RegionSums(region_sums(predictor.own, cells), None, np.zeros(1))
    (amounts,) = predictor.amounts([predictor], cells.places)

    def of_lasting() -> tuple[sparse.csc_array, LinearSums | None]:
        areas = cells.areas
        both = sparse.csc_array(sparse.vstack([areas, areas * np.sqrt(amounts.of_own)]))
        both.eliminate_zeros()
        is_other, others = lasting.network.elsewhere(cells.places)
        if not len(others):
            return both, None
        of_normals = sparse.csc_array(areas[:, is_other] * np.sqrt(amounts.of_normals[is_other]))
        return both, region_sums(lasting.kriged, Cells(others, cells.numbers[is_other], of_normals))

    both, of_normals = cells.shared(amounts, of_lasting, "lasting")
    own = region_sums(predictor.own, cells._replace(areas=both))
    squares = cells.shared(None, lambda: cells.areas.power(2), "squares")
    return _RegionSums(own, of_normals, squares @ amounts.of_white)


@region_totals.register
def _(predictor: SeriesPredictor, sums: _RegionSums) -> Totals | None:
    if (own := region_totals(predictor.own, sums.own)) is None:
        return None
    factor = predictor.variance_factor
    if predictor.lasting is None:
        return own._replace(variance=factor * own.variance)
    (total, _), (passing, again), (area, _) = (part.reshape(2, -1) for part in own[:3])
    lasting = factor * again
    if sums.of_normals is not None:
        lasting = lasting + region_totals(predictor.lasting.kriged, sums.of_normals).variance
    return Totals(total, factor * passing + sums.of_white + lasting, area, lasting)
