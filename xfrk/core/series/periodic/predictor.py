"""One slice of a series that has a periodic field, which is put back into it here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Data, Observations
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor, Wrapper
from xfrk.core.prediction.regions import Cells, LinearSums, Totals, region_sums, region_totals
from xfrk.core.prediction.runs import RunDraws, draws_at, fields_at
from xfrk.core.series.periodic.field import PeriodicField


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicPredictor(Wrapper):
    """A slice's `own` predictor of u, and the `periodic` field at its `step`.

    If the slice is part of a mean over time, the waves have their `period_amounts` in that mean.
    """

    periodic: PeriodicField
    step: float
    to_steps: Callable[[Floats], Floats]
    period_amounts: Floats | None = None

    @classmethod
    def of(
        cls,
        own: Predictor,
        periodic: PeriodicField,
        step: float,
        to_steps: Callable[[Floats], Floats],
    ) -> Self:
        """Wrap a predictor that has its data."""
        return cls(
            basis=own.basis,
            nugget=own.nugget,
            transform=own.transform,
            conditioning=own.conditioning,
            own=own,
            periodic=periodic,
            step=step,
            to_steps=to_steps,
        )

    @property
    def kind(self) -> Hashable:
        return type(self), id(self.periodic)

    def amounts(self, times: Floats | None = None) -> Floats:
        """Return the waves' on (wave, time): at the step, or else at places' own times."""
        return self.periodic.amounts(
            np.array([self.step]) if times is None else self.to_steps(times)
        )

    def in_period(self, times: Floats, periods: Ints) -> Self:
        steps = self.to_steps(times)
        is_same = periods == periods[np.argmin(abs(steps - self.step))]
        amounts = self.periodic.amounts(steps[is_same]).mean(axis=1, keepdims=True)
        return replace(self, period_amounts=amounts)

    def _periodic_at(self, places: Places) -> tuple[Floats, Floats]:
        """Return the mean and the variance of p."""
        means, variances = self.periodic.maps(places)
        amounts = self.amounts(places.time)
        of_errors = amounts if self.period_amounts is None else self.period_amounts
        return _summed(amounts, means), _summed(of_errors**2, variances)

    @classmethod
    def all_at(cls, run: Sequence[Self], places: Places, variance: bool) -> list[Normal]:
        each = fields_at([predictor.own for predictor in run], places, variance)
        return [
            predictor.periodic.joined(own, *predictor._periodic_at(places))
            for predictor, own in zip(run, each, strict=True)
        ]

    def draw(self, white: White) -> Draws:
        lasting = replace(white.lasting(), line=None)
        return _Draws(self.without_data(), self.own.draw(white), lasting)

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        own = self.own.coefficient(places, column)
        return self.periodic.coefficient(own, places, column, self.step)

    def _shift_and_scale(self, places: Places) -> tuple[Floats, Floats]:
        return self.periodic.shift_and_scale(*self.periodic.at(places, self.step))

    def prior_variance(self) -> Callable[[Places], Floats]:
        return partial(self.without_data()._scaled, self.own.prior_variance())

    def _scaled(self, variance: Callable[[Places], Floats], places: Places) -> Floats:
        return self._shift_and_scale(places)[1] ** 2 * variance(places)

    def _changed(self, observations: Observations, shift: Floats, scale: Floats) -> Observations:
        noise = observations.noises(self.nugget.noise) * scale**2
        return replace(observations, value=shift + scale * observations.value, noise=noise)

    def _put_back(self, observations: Observations) -> Observations:
        return self._changed(observations, *self._shift_and_scale(observations))

    @property
    def data(self) -> Data:
        return self.own.data.changed(self._put_back)

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        shift, scale = self._shift_and_scale(observations)
        of_own = self._changed(observations, -shift / scale, 1 / scale)
        mean, covariance = self.own.before_data(of_own)
        return shift + scale * mean, covariance * np.outer(scale, scale)

    def cavities(self, observations: Observations) -> tuple[Floats, Floats]:
        of_periodic = self.periodic.at(observations, self.step)
        shift, scale = self.periodic.shift_and_scale(*of_periodic)
        mean, variance = self.own.cavities(self._changed(observations, -shift / scale, 1 / scale))
        whole = self.periodic.joined(Normal(mean, variance, 0 * variance), *of_periodic)
        if self.transform.family:
            return whole.mean, whole.smooth
        widened = whole.smooth / np.maximum(variance, 1e-300)  # p has seen the value too.
        return observations.value - widened * (observations.value - whole.mean), whole.smooth

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.cavities(observations)


def _summed(amounts: Floats, maps: Floats) -> Floats:
    """Return the sum over the waves of their maps, times amounts for all places or for each."""
    return amounts[:, 0] @ maps if amounts.shape[1] == 1 else np.sum(amounts * maps, axis=0)


@dataclass(frozen=True, eq=False)
class _Draws(RunDraws):
    """Draws of the `own` field, and of the waves' maps from the `lasting` noise."""

    predictor: PeriodicPredictor
    own: Draws
    lasting: White

    @property
    def kind(self) -> Hashable:
        return self.predictor.kind, self.lasting

    @classmethod
    def all_at(
        cls, run: Sequence[Self], places: Places, numbers: Ints, members: slice
    ) -> list[Floats]:
        periodic = run[0].predictor.periodic
        each = draws_at([draws.own for draws in run], places, numbers, members)
        maps = periodic.drawn(run[0].lasting, places, numbers, members).swapaxes(1, 2)
        for draws, values in zip(run, each, strict=True):
            amounts = draws.predictor.amounts(places.time)
            if amounts.shape[1] == 1:
                drawn = np.tensordot(amounts[:, 0], maps, 1)
            else:
                drawn = np.sum(amounts[:, None] * maps, axis=0)
            shift, scale = periodic.shift_and_scale(drawn.T, 0.0)
            values *= scale
            values += shift
        return each


class _RegionSums(NamedTuple):
    """Sums over regions: of u; and for each wave, of its map, of the variances at the series' own
    locations, and of what is kriged elsewhere.
    """

    own: Any
    means: Floats
    at_locations: Floats
    kriged: list[LinearSums] | None


@region_sums.register
def _(predictor: PeriodicPredictor, cells: Cells) -> _RegionSums:
    periodic = predictor.periodic

    def of_waves() -> tuple[Floats, Floats, list[LinearSums] | None]:
        areas = cells.areas
        means, variances = periodic.maps(cells.places)
        is_other, others = periodic.network.elsewhere(cells.places)
        elsewhere = Cells(others, cells.numbers[is_other], areas[:, is_other])
        kriged = [region_sums(one, elsewhere) for one in periodic.kriged] if len(others) else None
        return areas @ means.T, areas.power(2) @ (variances * ~is_other).T, kriged

    return _RegionSums(region_sums(predictor.own, cells), *cells.shared(periodic, of_waves, None))


def _kriged_variances(periodic: PeriodicField, sums: Sequence[LinearSums]) -> Floats:
    """Return those of each wave's integrals, on (region, wave). All times have the same."""

    def made() -> Floats:
        each = zip(periodic.kriged, sums, strict=True)
        return np.column_stack([region_totals(*pair).variance for pair in each])

    rows = sums[0].rows
    regions = (sums[0].x, sums[0].fine.data, rows.data, rows.indices, rows.indptr)
    return periodic.latest_totals.get(tuple(part.tobytes() for part in regions), made)


@region_totals.register
def _(predictor: PeriodicPredictor, sums: _RegionSums) -> Totals | None:
    if (own := region_totals(predictor.own, sums.own)) is None:
        return None
    variances = sums.at_locations
    if sums.kriged is not None:
        variances = variances + _kriged_variances(predictor.periodic, sums.kriged)
    amounts = predictor.amounts()
    of_errors = amounts if predictor.period_amounts is None else predictor.period_amounts
    lasting = variances @ of_errors[:, 0] ** 2
    total = own.total + sums.means @ amounts[:, 0]
    return Totals(total, own.variance + lasting, own.area, own.lasting + lasting)
