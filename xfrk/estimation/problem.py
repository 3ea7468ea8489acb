"""One field on one basis, as the estimators see it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from xfrk.arrays import Floats
from xfrk.caching import cached_property
from xfrk.covariance.prior import Prior
from xfrk.errors import InputError
from xfrk.linalg.cholesky import reserve
from xfrk.observations import Data, Observations
from xfrk.posterior import Conditional, Posterior
from xfrk.statistics import Accumulator, Design, Expansion, Repeated, take_statistics
from xfrk.trend.formula import Trend

# The least fine-scale variance, over the data's. Below it the likelihood is lost in rounding.
NUGGET_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class Estimate:
    """Fitted parameters: K's θ, σδ², and the σε² that observations without their own share."""

    theta: Floats
    fine: float
    noise: float
    converged: bool = True
    iterations: int = 0
    objective: float = np.nan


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
        self._latest: tuple[Floats, float, Conditional] | None = None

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

    def condition(self, theta: Floats, fine: float) -> Conditional:
        """Return the model at these parameters, conditioned on the field."""
        if not (
            self._latest and self._latest[1] == fine and np.array_equal(self._latest[0], theta)
        ):
            self._latest = None  # One factor at a time.
            conditional = Conditional(
                self.prior.at(theta), self.statistics.at(fine), self.data.count
            )
            self._latest = (theta.copy(), fine, conditional)
        return self._latest[2]

    def without_factor(self) -> "Problem":
        """Return a twin that shares the statistics, and whose factors this one will not hold."""
        twin = copy.copy(self)
        twin._latest, twin.kept = None, {}
        return twin

    def posterior(self, estimate: Estimate, variances: bool = True) -> Posterior:
        """Return the predictor. A field that its trend explains exactly has no error."""
        basis, terms = self.prior.basis, len(self.trend.beta)
        shared = (basis, self.prior.pattern, self.trend.design)
        far: Floats = np.zeros(len(basis.levels))
        inverse: Floats = np.empty(0)
        if self.trend.is_exact:
            nothing = np.zeros((terms, terms)), np.zeros((basis.size, terms + 1))
            return Posterior(*shared, self.trend.beta, *nothing, inverse, far)
        given = self.condition(estimate.theta, estimate.fine)
        if variances:
            inverse = given.system.inverse
            far = given.covariance.greatest_variances() if basis.open_ended else far
        return Posterior(*shared, given.beta, given.trend_root, given.fields, inverse, far)


class Group(Protocol):
    """Fields that share their parameters."""

    @property
    def prior(self) -> Prior:
        """The model for K."""

    def total(self, function: Callable[[Problem], Any]) -> Any:
        """Return the sum over the fields of a function that gives a tuple, item by item."""
