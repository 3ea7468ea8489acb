"""All that is learnt of one series. Every method of `time` is one model,

    y[t](s) = x[t](s)'β[t] + m(s) + u[t](s) + ε

m is the lasting field, and the methods differ only in the anomalies u. The coefficients β drift.
Any seasons of m are a periodic field, which is taken out first and put back last. So is the lasting
factor of rain.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.anomalies.model import AnomalyModel, Run, Stretch
from xfrk.core.series.between import TimeInterpolator
from xfrk.core.series.climate import Climate, UsualField
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.drift import Drift
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.periodic.field import PeriodicField
from xfrk.core.series.periodic.predictor import PeriodicPredictor
from xfrk.core.series.predictor import LastingShares, SeriesPredictor
from xfrk.core.series.time_slice import SliceSummary, TimeSlice

# A time this near to a step without a slice is that step. Months are not all of one length.
_NEAR_ABSENT = 0.2


def _calibrated(own: Predictor, variance_factor: float) -> Predictor:
    if variance_factor == 1:
        return own
    return SeriesPredictor.of(own, variance_factor, None, LastingShares.none(0))


@dataclass(frozen=True, eq=False)
class SeriesModel:
    """The parts of that equation. The `variance_factor` multiplies the anomalies' errors."""

    anomalies: AnomalyModel
    lasting: LastingField | None = None
    variance_factor: float = 1.0

    def summary(self, spec: Specification, time_slice: TimeSlice) -> SliceSummary | None:
        """Return the anomaly that a slice shows without the others, given its first fit."""
        return self.anomalies.summary(spec, self.lasting, time_slice)

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> SliceFit:
        """Return a slice's final fit, given its first."""
        return self.anomalies.conclude(spec, self.lasting, time_slice, summaries)

    def whole(self, own: Predictor, variance_factor: float) -> Predictor:
        """Return a predictor that takes m as known with a factor on its errors, and with m's."""
        if self.lasting is None:
            return _calibrated(own, variance_factor)
        shares = self.anomalies.lasting_shares(self.lasting)
        return SeriesPredictor.of(own, variance_factor, self.lasting, shares)

    def condition(self, spec: Specification, stretch: Stretch) -> Run:
        """Solve some slices that have been concluded. Their errors are whole."""
        run = self.anomalies.condition(spec, self.lasting, stretch)
        return run._replace(
            predictor=lambda number: self.whole(run.predictor(number), self.variance_factor)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesState(SeriesModel):
    """The model that was chosen, what its anomalies are like, and how the candidates compared."""

    climate: Climate
    comparison: Comparison = field(default_factory=Comparison)
    periodic: PeriodicField | None = None

    @property
    def description(self) -> str:
        """What was chosen, in a few words."""
        described = self.anomalies.described(self.lasting)
        if self.periodic is None:
            return described
        if type(self.anomalies) is AnomalyModel:
            return f"{self.periodic.described()}, and independent slices"
        return f"{self.periodic.described()}, {described}"

    @property
    def site_rows(self) -> Ints:
        """The rows of the locations that it has learnt of singly; -1 for one that has none now."""
        return self.lasting.locations.rows if self.lasting else self.anomalies.site_rows

    def under(self, spec: Specification) -> Self:
        """Return the state for an equal specification, without what was solved under its own."""
        lasting = self.lasting and LastingField(spec, self.lasting.normals)
        return replace(self, lasting=lasting, periodic=self.periodic and self.periodic.under(spec))

    def _without_periodic(self, time_slice: TimeSlice) -> TimeSlice:
        return self.periodic.taken_from(time_slice) if self.periodic else time_slice

    def summary(self, spec: Specification, time_slice: TimeSlice) -> SliceSummary | None:
        return super().summary(spec, self._without_periodic(time_slice))

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> SliceFit:
        return super().conclude(spec, self._without_periodic(time_slice), summaries)

    def on(self, surface: Surface, xy: Floats) -> Self:
        """Return the state for slices whose rows are at other positions."""
        lasting = self.lasting and self.lasting.on(xy)
        return replace(self, anomalies=self.anomalies.on(surface, xy), lasting=lasting)

    def usual(self, spec: Specification, places: Places) -> UsualField:
        """Return the series' mean and modes at places."""
        usual = self.climate.at(spec.trend, spec.prior.basis, places)
        if self.lasting is not None:
            usual = usual._replace(mean=usual.mean + self.lasting.at(places))
        return self.anomalies.at_sites(spec, self.lasting, places, usual)

    def usual_over_year(self, spec: Specification, places: Places) -> UsualField:
        """Return the same with the part of any periodic field that is the same all year."""
        usual = self.usual(spec, places)
        if self.periodic is None:
            return usual
        is_steady = np.array([wave.order == 0 for wave in self.periodic.waves])
        steady = (is_steady @ part for part in self.periodic.maps(places))
        shift, scale = self.periodic.shift_and_scale(*steady)
        return UsualField(
            shift + scale * usual.mean, scale[:, None] * usual.modes, scale**2 * usual.rest
        )

    def _drift(self, spec: Specification, stretch: Stretch) -> Drift:
        usual = self.climate.weights[: len(spec.trend.names()), 0]
        if self.lasting is not None:
            usual = usual + self.lasting.normals.slopes
        return Drift.of(stretch.around, usual)

    def _about(self, drift: Drift) -> Self:
        """Return the state whose climate is of what a drift leaves, if enough slices show one."""
        if not drift.priors:
            return self
        return replace(self, climate=self.climate.with_trend_modes(drift.confounded))

    def _own_predictors(
        self, spec: Specification, stretch: Stretch, to_steps: Callable[[Floats], Floats]
    ) -> Iterator[Predictor | None]:
        """Yield the predictors without any periodic field."""
        drift = self._drift(spec, stretch)
        slices = [
            self._without_periodic(one)._replace(trend_prior=drift.priors.get(one.step))
            for one in stretch.slices
        ]
        run = self.anomalies.condition(spec, self.lasting, stretch._replace(slices=slices))
        solved = lru_cache(2)(run.predictor)
        rest = cache(partial(self._about, drift))
        for step in stretch.wanted:
            after = int(np.searchsorted(run.steps, step))
            ends = np.arange(max(after - 1, 0), min(after + 1, len(run.steps)))
            is_same = abs(run.steps[ends] - step) <= _NEAR_ABSENT * run.is_absent[ends]
            if not len(ends):
                yield None
            elif is_same.any():
                yield self.whole(solved(int(ends[is_same][-1])), self.variance_factor)
            else:
                around = [_calibrated(solved(int(end)), self.variance_factor) for end in ends]
                between = TimeInterpolator(
                    basis=around[0].basis,
                    nugget=around[0].nugget,
                    transform=around[0].transform,
                    conditioning=around[0].conditioning,
                    ends=around,
                    steps=run.steps[ends],
                    step=step,
                    to_steps=to_steps,
                    climate=rest().climate,
                    usual=partial(rest().usual, spec),
                    drift=partial(drift.at, spec.trend),
                )
                # The series' spread is measured, so it needs no factor.
                yield self.whole(between, 1.0)

    def predictors(
        self, spec: Specification, stretch: Stretch, to_steps: Callable[[Floats], Floats]
    ) -> Iterator[Predictor | None]:
        """Yield the predictor of each step that is wanted; None if no slice could be solved."""
        each = self._own_predictors(spec, stretch, to_steps)
        for step, own in zip(stretch.wanted, each, strict=True):
            if own is None or self.periodic is None:
                yield own
            else:
                yield PeriodicPredictor.of(own, self.periodic, step, to_steps)
