"""What predictions, draws and regional means need of a slice, however it was solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.prior import Covariance
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.locations import Locations
from xfrk.core.noise.nugget import Nugget
from xfrk.core.noise.transforms import Transform
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.ripple import Ripple

Draws: TypeAlias = Callable[[Places, Ints, slice], Floats]
"""Gives some members of the normal field at places, a row a place, given the places' numbers."""


class Normal(NamedTuple):
    """The field at places: its mean, and the variance of its smooth part and of its fine scale.

    In a series, so much of `smooth` is a `lasting` error, which all the times share.
    """

    mean: Floats
    smooth: Floats
    fine: Floats
    unreached: int = 0  # how many places no function reaches
    lasting: Floats | float = 0.0

    def without_negatives(self) -> Self:
        """Take from the fine scale what a ripple, or rounding, puts the smooth part below zero."""
        if self.smooth.min(initial=0) >= 0:
            return self
        fine = np.maximum(self.fine + np.minimum(self.smooth, 0), 0)
        return self._replace(smooth=np.maximum(self.smooth, 0), fine=fine)


class FineScaleAtSites(NamedTuple):
    """The observed locations, and how each one's δ changes a prediction there.

    The mean moves by `shift`. The variance of the smooth part is scaled by `kept`, and `left`
    takes the place of σδ². `readings` has the numbers of the `locations`, with their times if
    they have any: those are times `per_time`.
    """

    locations: Locations
    readings: cKDTree
    per_time: float | None
    shift: Floats
    kept: Floats
    left: Floats


def with_own_errors(
    variance: Floats, solved: Observations, given: Observations, noise: float
) -> Floats:
    """Return variances about some pseudo-observations as those about the `given` ones."""
    return np.maximum(variance - solved.noises(noise), 1e-9 * variance) + given.noises(noise)


class ConditioningData(Protocol):
    """What lies behind a posterior. A field that has no error has neither K nor a factor."""

    @property
    def data(self) -> Data:
        """The observations, as the solve saw them."""

    def covariance(self) -> Covariance | None:
        """Return K."""

    def factor(self) -> System | None:
        """Factor P again."""

    def forms(self, rows: sparse.csr_array) -> Floats:
        """Return a'P⁻¹a for rows a that may pass the pattern."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor(ABC):
    """A normal field, and the `transform` that takes it to the data's units."""

    basis: Functions
    nugget: Nugget
    transform: Transform
    conditioning: ConditioningData | None = None
    sites: FineScaleAtSites | None = None

    @property
    def has_own_readings(self) -> bool:
        """Whether the `data` are of the time that is predicted, so that their δ is that time's."""
        return True

    @property
    def has_exact_means(self) -> bool:
        """Whether `regions.region_totals` has a formula for it."""
        return False

    @property
    def ripples(self) -> list[Ripple]:
        """Those that `regions.region_sums` needs of this slice alone."""
        return []

    @abstractmethod
    def at(self, places: Places, variance: bool = True) -> Normal:
        """Return the field at places."""

    @property
    def kind(self) -> Hashable:
        """What is equal among the slices that `all_at` can take together."""
        return type(self)

    @classmethod
    def all_at(cls, run: Sequence[Self], places: Places, variance: bool) -> list[Normal]:
        """Return `at` for a run of slices of one `kind`."""
        return [predictor.at(places, variance) for predictor in run]

    def for_many_places(self) -> Self:
        """Return the predictor with any solve done that it would repeat for each block."""
        return self

    def in_period(self, times: Floats, periods: Ints) -> Self:
        """Return the predictor whose lasting error is that of its period's mean.

        Each of some times has the number of its period.
        """
        return self

    def for_regions(self) -> Self:
        """Return the predictor with any solve done that `regions.region_sums` needs."""
        return self

    @abstractmethod
    def draw(self, white: White) -> Draws:
        """Return draws of the field."""

    @abstractmethod
    def prior_variance(self) -> Callable[[Places], Floats]:
        """Return a function that gives the variance at places before any data, less the trend's."""

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        """Return the mean and variance of a trend's coefficient that varies, at places."""
        raise NotImplementedError

    @property
    def conditioned_on(self) -> ConditioningData:
        """The origin, which `without_data` drops."""
        assert self.conditioning is not None
        return self.conditioning

    @property
    def data(self) -> Data:
        """The observations."""
        return self.conditioned_on.data

    def anchor(self, places: Places) -> Normal:
        """Return the field as other times should take it."""
        return self.at(places)

    def without_data(self) -> Self:
        """Return all that point prediction needs, without the data, to send to other machines."""
        return replace(self, conditioning=None)

    def for_left_out(self) -> Self:
        """Return all that `left_out` needs, to send to other machines."""
        return self.without_data()

    @abstractmethod
    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        """Return the fitted trend at some observations, and their dense covariance about it."""

    def cavities(self, observations: Observations) -> tuple[Floats, Floats]:
        """Return `left_out` for observations as they were given; under a family, for all of them.

        The variance has their own errors in place of those of their pseudo-observations.
        """
        if not self.transform.family:
            return self.left_out(observations)
        solved = self.data.gather()
        mean, variance = self.left_out(solved)
        return mean, with_own_errors(variance, solved, observations, self.nugget.noise)

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        """Return each fitted observation's prediction from the others, and its variance about that.

        With h the variance of the fitted value and d the nugget, leaving a row out divides its
        residual by 1 - h/d, and a new observation there has variance d / (1 - h/d).
        """
        mean, variance = self.at(observations)[:2]
        nugget = self.nugget.diagonal(observations)
        free = 1 - variance / np.where(nugget > 0, nugget, np.inf)
        free[free < 1e-12] = np.nan  # The trend cannot do without that row.
        return observations.value - (observations.value - mean) / free, nugget / free


@dataclass(frozen=True, eq=False, kw_only=True)
class Wrapper(Predictor):
    """A predictor that adds something to a slice's `own`."""

    own: Predictor

    @property
    def has_exact_means(self) -> bool:
        return self.own.has_exact_means

    @property
    def has_own_readings(self) -> bool:
        return self.own.has_own_readings

    @property
    def ripples(self) -> list[Ripple]:
        return self.own.ripples

    def at(self, places: Places, variance: bool = True) -> Normal:
        return self.all_at([self], places, variance)[0]

    def for_many_places(self) -> Self:
        return replace(self, own=self.own.for_many_places())

    def for_regions(self) -> Self:
        return replace(self, own=self.own.for_regions())

    def without_data(self) -> Self:
        return replace(self, conditioning=None, own=self.own.without_data())

    def for_left_out(self) -> Self:
        return replace(self, conditioning=None, own=self.own.for_left_out())
