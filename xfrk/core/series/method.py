"""The seam between a series' graph and the ways in which its slices inform one another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.noise.white import Memory
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.network import SiteClimate
from xfrk.core.series.patterns import SliceSummary


class TimeSlice(NamedTuple):
    """One slice of a series: its time in steps, its rows, and its parameters."""

    time: float
    columns: rows.Columns
    parameters: Parameters

    def data(self, spec: Specification) -> Data:
        """Return the observations."""
        return Data.of(rows.observations(self.columns, spec.options.transform))

    def alone(self, spec: Specification) -> Predictor | None:
        """Return what the slice predicts by itself; None if it could not be fitted."""
        if self.parameters.status == "empty":
            return None
        return spec.predictor(spec.problem(self.data(spec), self.parameters.noise), self.parameters)


@dataclass(frozen=True, eq=False)
class Method:
    """Slices that stay independent. Subclasses are the other ways; their fields hold arrays."""

    @property
    def name(self) -> str:
        """Which of the `TIME_MODELS` it is."""
        return "independent"

    @property
    def variance_factor(self) -> float:
        """The factor on its variances with which held-out values were covered."""
        return 1.0

    @property
    def persistence(self) -> tuple[float, float]:
        """How much of an anomaly's broad part, and of its fine part, lasts for one step."""
        return 0.0, 0.0

    @property
    def summary(self) -> str:
        """What was chosen, in a few words."""
        return "the slices proved independent"

    @property
    def joins_slices(self) -> bool:
        """Whether a slice's parameters depend on what was learnt. Every subclass has some."""
        return bool(fields(self))

    @property
    def needs_summaries(self) -> bool:
        """Whether a slice needs those of the slices around it."""
        return False

    @property
    def memory(self) -> int:
        """The earlier slices that a new one needs."""
        return 2

    @property
    def site_rows(self) -> Ints:
        """The rows of the single locations that it has learnt of; -1 for one that has none now."""
        return np.empty(0, int)

    def on(self, surface: Surface, xy: Floats) -> "Method":
        """Return the method for slices whose rows are at other positions."""
        return self

    def window(self, knots: int) -> tuple[int, int]:
        """Return the slices that one task solves, and the halo that it needs on each side."""
        return int(np.clip(100_000 // knots, 2, 16)), 1

    def least_values(self, spec: Specification) -> int:
        """Return the values that a slice needs in order to take part."""
        return len(spec.trend.names()) + 2

    def fits_slices_alone(self, spec: Specification) -> bool:
        """Say whether each slice is fitted by itself before `conclude`."""
        return True

    def site_climate(self, surface: Surface) -> SiteClimate | None:
        """Return the means and variances of single locations, if it has learnt them."""
        return None

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        """Return how errors that are not drawn jointly last: the smooth field's, the fine scale's.

        `correlation` is that of the series' anomalies a step apart.
        """
        return Memory(), Memory()

    def shared(self, spec: Specification) -> Parameters | None:
        """Return the parameters under which each slice is first fitted, unless it finds its own."""
        return None

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> Parameters:
        """Return a slice's final parameters, given those that it has by itself."""
        return time_slice.parameters

    def solve(
        self,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        summaries: Sequence[SliceSummary],
    ) -> Callable[[int], Predictor | None]:
        """Return a function that gives the predictor of each of some consecutive slices."""
        return lambda number: time_slices[number].alone(spec)


def as_parameters(packed: Floats) -> Parameters:
    """Return the parameters that [θ, σδ²] stand for."""
    return Parameters(packed[:-1], float(packed[-1]), np.nan)
