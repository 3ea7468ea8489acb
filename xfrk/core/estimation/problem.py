"""One field on one basis, as the estimators see it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Prior
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.data.statistics import Accumulator, Design
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.solve import Solve
from xfrk.core.linalg.cholesky import reserve
from xfrk.core.noise.weighting import Expansion, Repeated, take_statistics
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError


class LeastSquares(NamedTuple):
    """The ordinary least-squares trend of a field's sample."""

    design: Design
    beta: Floats
    residuals: Floats
    is_exact: bool


def least_squares(trend: Trend, data: Data) -> LeastSquares:
    """Fit the trend alone, refusing data that cannot determine it."""
    names, sample = trend.names(), data.sample
    if data.count < len(names) + 2:
        raise InputError(
            f"there are {data.count} usable observations, and this trend needs {len(names) + 2} "
            "or more. Check the missing values and the selection, or use fewer terms."
        )
    design = Design.of(trend, sample)
    z = design.z(sample)
    r = np.asarray(np.linalg.qr(z, mode="r"))
    for name, size in zip(names, np.abs(np.diag(r)), strict=False):
        if not size > 1e-6 * np.sqrt(len(z)):
            raise InputError(
                f"the trend's term {name!r} is constant, or repeats the terms before it, "
                "at the observations. Drop it."
            )
    beta = np.linalg.solve(r[:-1, :-1], r[:-1, -1])
    residuals = z[:, -1] - z[:, :-1] @ beta
    rounding = 1e-14 * np.abs(sample.value).max() + 1e-7 * z[:, -1].std()
    return LeastSquares(design, beta, residuals, bool(np.abs(residuals).max() <= rounding))


class Totals(NamedTuple):
    """What sets the scale of a fit, summed over the fields that share it."""

    fields: int
    observations: int
    variance: float
    weight: float
    noise: float


class Problem:
    """A field's data and statistics. It keeps the latest conditioned model for reuse."""

    def __init__(self, prior: Prior, data: Data, trend: LeastSquares, noise: float) -> None:
        self.prior, self.data, self.trend, self.noise = prior, data, trend, noise
        self.variance = float(np.mean(trend.residuals**2))
        self.weight = float(data.sample.weights().mean())
        self.kept: dict[str, Any] = {}
        self._latest: tuple[Floats, float, Solve] | None = None

    def totals(self) -> Totals:
        """Return the field's share of the totals."""
        noise = float(self.data.sample.noises(self.noise).mean())
        return Totals(1, self.data.count, self.variance, self.weight, noise)

    def total(self, function: Callable[["Problem"], Any]) -> Any:
        """Make a single field a `Group`."""
        return function(self)

    @property
    def accumulate(self) -> Accumulator:
        """Takes the statistics of a chunk."""
        return Accumulator(self.prior.basis, self.prior.pattern, self.trend.design)

    @cached_property
    def statistics(self) -> Expansion | Repeated:
        """The sufficient statistics."""
        return take_statistics(self.data, self.accumulate, self.noise)

    def prepare(self) -> None:
        """Do now what the first `condition` would begin with."""
        if isinstance(self.data.source, Observations):  # Chunks have a scheduler of their own.
            _ = self.statistics
        reserve(self.prior.analysis)

    def condition(self, theta: Floats, fine: float) -> Solve:
        """Return the model at these parameters, conditioned on the field."""
        if not (
            self._latest and self._latest[1] == fine and np.array_equal(self._latest[0], theta)
        ):
            self._latest = None  # One factor at a time.
            solve = Solve(self.prior.at(theta), self.statistics.at(fine), self.data.count)
            self._latest = (theta.copy(), fine, solve)
        return self._latest[2]

    def without_factor(self) -> "Problem":
        """Return a twin that shares the statistics, and whose factors this one will not hold."""
        twin = copy.copy(self)
        twin._latest, twin.kept = None, {}
        return twin

    def factor(self, parameters: Parameters) -> System | None:
        """Return the factor of P, or None for a field that has no error."""
        if self.trend.is_exact:
            return None
        return self.without_factor().condition(parameters.theta, parameters.fine).system


class Group(Protocol):
    """Fields that share their parameters."""

    @property
    def prior(self) -> Prior:
        """The model for K."""

    def total(self, function: Callable[[Problem], Any]) -> Any:
        """Return the sum over the fields of a function that gives a tuple, item by item."""
