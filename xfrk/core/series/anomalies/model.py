"""The seam between a series and the ways in which its slices inform one another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.noise.white import Memory
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.climate import UsualField
from xfrk.core.series.drift import OwnTrend
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.predictor import LastingShares
from xfrk.core.series.time_slice import SliceSummary, TimeSlice


class WindowSize(NamedTuple):
    """The slices that one task solves, its halo on each side, and the past that a new one needs."""

    core: int
    halo: int
    past: int


class Stretch(NamedTuple):
    """Consecutive slices, and all else that conditioning on them takes.

    `summaries` are those of the slices around, for a model that asks for them. `wanted` are the
    steps that will be predicted. Without `has_errors` only the means need be right, and in one
    that `is_trial` they may be rough. `around` has the fits of these slices and more, by step.
    """

    slices: Sequence[TimeSlice]
    summaries: Sequence[SliceSummary] = ()
    wanted: Sequence[float] = ()
    has_errors: bool = True
    is_trial: bool = False
    around: Mapping[float, SliceFit] = {}


class Run(NamedTuple):
    """The `steps` that were solved, and the `predictor` of each by its number, given m.

    A step that `is_absent` has no slice, but is a time of the same model.
    """

    steps: Floats
    is_absent: Bools
    predictor: Callable[[int], Predictor]

    @classmethod
    def of_fitted(
        cls, slices: Sequence[TimeSlice], predictor: Callable[[int], Predictor | None]
    ) -> Self:
        """Return the run of the slices that are not empty. `predictor` numbers all the slices."""
        fitted = [number for number, one in enumerate(slices) if not one.fit.is_empty]

        def of_fitted(number: int) -> Predictor:
            solved = predictor(fitted[number])
            assert solved is not None
            return solved

        steps = np.array([slices[number].step for number in fitted])
        return cls(steps, np.zeros(len(steps), bool), of_fitted)


def independent_window(knots: int) -> WindowSize:
    """Return the window of slices that are solved one by one. The halo serves times between."""
    return WindowSize(core=int(np.clip(100_000 // knots, 2, 16)), halo=1, past=2)


@dataclass(frozen=True, eq=False)
class AnomalyModel:
    """The anomalies u in y = x'β + m + u + ε. These are independent; subclasses are the other ways.

    Each slice is first fitted by itself, under any `shared` parameters. `conclude` then gives its
    final fit, and `condition` its predictor, both given the lasting field m.
    """

    name: ClassVar[str] = "independent"
    """Which of the `TIME_MODELS` it is."""

    def described(self, lasting: LastingField | None) -> str:
        """Return what was chosen, in a few words."""
        return "the slices proved independent"

    @property
    def persistence(self) -> tuple[float, float]:
        """How much of an anomaly's broad part, and of its fine part, lasts for one step."""
        return 0.0, 0.0

    @property
    def library(self) -> int:
        """How many of the nearest slices' summaries a slice needs."""
        return 0

    def window(self, knots: int) -> WindowSize:
        """Return the size of a task."""
        return independent_window(knots)

    def least_values(self, spec: Specification) -> int:
        """Return the values that a slice needs in order to take part."""
        return len(spec.trend.names()) + 2

    def needs_first_fits(self, spec: Specification) -> bool:
        """Say whether each slice is fitted by itself before `conclude`."""
        return True

    def has_drift(self, spec: Specification) -> bool:
        """Say whether the coefficients persist in time. A dry day, for one, has no level."""
        return spec.options.time_model != "independent" and not spec.options.transform.is_latent

    def concludes(self, spec: Specification) -> bool:
        """Say whether `conclude` adds anything to a first fit."""
        return type(self) is not AnomalyModel or self.has_drift(spec)

    def shared(self, spec: Specification) -> CovarianceParameters | None:
        """Return the parameters under which each slice is first fitted, unless it finds its own."""
        return None

    def summary(
        self, spec: Specification, lasting: LastingField | None, time_slice: TimeSlice
    ) -> SliceSummary | None:
        """Return the anomaly that a slice shows without the others, given its first fit."""
        posterior = time_slice.by_itself(spec)
        if not isinstance(posterior, Posterior):
            return None
        return SliceSummary.of(time_slice.step, posterior)

    def conclude(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
    ) -> SliceFit:
        """Return a slice's final fit, given its first."""
        fit = time_slice.fit
        if not (self.has_drift(spec) and fit.has_covariance):
            return fit
        own = OwnTrend.of(time_slice.own_problem(spec), fit.covariance)
        return fit.with_rows(own_trend=np.array(own))

    def condition(self, spec: Specification, lasting: LastingField | None, stretch: Stretch) -> Run:
        """Solve some slices that have been concluded."""
        return Run.of_fitted(stretch.slices, lambda number: stretch.slices[number].by_itself(spec))

    def lasting_shares(self, lasting: LastingField) -> LastingShares:
        """Return how the lasting field's error stands to that of a slice's anomalies."""
        return LastingShares.none(len(lasting.locations.xy))

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        """Return how errors that are not drawn jointly last: the smooth field's, the fine scale's.

        `correlation` is that of the series' anomalies a step apart.
        """
        return Memory(), Memory()

    @property
    def passing_memory(self) -> Memory | None:
        """How the errors of the anomalies last, away from sites; None if only draws can tell."""
        return Memory()

    def memory_of(
        self, spec: Specification, lasting: LastingField | None, slices: Sequence[TimeSlice]
    ) -> Floats | None:
        """Return the `Climate.memory` of some slices, if their readings show it without a solve."""
        return None

    def at_sites(
        self, spec: Specification, lasting: LastingField | None, places: Places, usual: UsualField
    ) -> UsualField:
        """Return what is usual at places, with what it has learnt of single sites."""
        return usual

    @property
    def site_rows(self) -> Ints:
        """The rows of any sites that it knows beside those of a lasting field."""
        return np.empty(0, int)

    def on(self, surface: Surface, xy: Floats) -> "AnomalyModel":
        """Return the model for slices whose rows are at other positions."""
        return self
