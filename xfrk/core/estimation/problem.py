"""One field on one basis, as the estimators see it."""

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Bools, Floats
from xfrk.core.covariance.prior import Covariance, Prior
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.data.statistics import Accumulator, Design
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.sets import Merged, ObservationSet, WeightedSet, within
from xfrk.core.estimation.solve import Solve
from xfrk.core.linalg.cholesky import reserve
from xfrk.core.linalg.forms import inverse_forms
from xfrk.core.noise.local import VarianceMap
from xfrk.core.noise.nugget import Roughness
from xfrk.core.noise.weighting import Expansion, Repeated, Weighted, take_statistics
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, TooFewError

# Up to this many linear combinations are quicker to solve for than to add to the factor.
_FEW_ROWS = 100
# The prior variance of a source's own coefficients, over the field's. It is as good as flat, and
# lets a slice lack the source.
_VAGUE = 1e4


class LeastSquares(NamedTuple):
    """The ordinary least-squares trend of a field's sample."""

    design: Design
    beta: Floats
    residuals: Floats
    is_exact: bool

    def with_sources(self, count: int) -> "LeastSquares":
        """Return the trend with columns for the own trends of so many sources."""
        if not count:
            return self
        spread = np.mean(self.residuals**2) or self.design.mean**2 or 1.0
        design = self.design.with_sources(count, 1 / (_VAGUE * spread))
        beta = np.pad(self.beta, (0, len(design.ridge) - len(self.beta)))
        return self._replace(design=design, beta=beta)


def _check_count(trend: Trend, data: Data) -> None:
    if data.count < (least := len(trend.names()) + 2):
        raise TooFewError(
            f"there are {data.count} usable observations, and this trend needs {least} "
            "or more. Check the missing values and the selection, or use fewer terms."
        )


def _idle_terms(x: Floats) -> Bools:
    """Mark the columns that are constant, or that repeat the columns before them."""
    idle = np.zeros(x.shape[1], bool)
    x = np.asarray(np.linalg.qr(x, mode="r")) / np.sqrt(len(x))
    while True:
        kept = np.flatnonzero(~idle)
        weak = ~(np.abs(np.diag(np.linalg.qr(x[:, kept], mode="r"))) > 1e-6)
        if not weak.any():
            return idle
        idle[kept[np.argmax(weak)]] = True


def check_trend(trend: Trend, data: Data) -> None:
    """Refuse a trend that all the data together cannot determine."""
    _check_count(trend, data)
    idle = _idle_terms(Design.of(trend, data.sample).x(data.sample))
    if idle.any():
        raise InputError(
            f"the trend's term {trend.names()[np.argmax(idle)]!r} is constant, or repeats the "
            "terms before it, at the observations. Drop it."
        )


def least_squares(trend: Trend, data: Data) -> LeastSquares:
    """Fit the trend alone, without the terms that this slice cannot determine."""
    _check_count(trend, data)
    sample = data.sample
    design = Design.of(trend, sample)
    z = design.z(sample)
    if (idle := _idle_terms(z[:, :-1])).any():
        design = design.without(idle)
        z[:, np.flatnonzero(idle)] = 0
    r = np.asarray(np.linalg.qr(z[:, np.append(~idle, True)], mode="r"))
    beta = np.zeros(len(idle))
    beta[~idle] = np.linalg.solve(r[:-1, :-1], r[:-1, -1])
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
        self.prior = prior
        self.data = data
        self.noise = noise
        self.variance = float(np.mean(trend.residuals**2))
        self.trend = trend.with_sources(len(prior.sources))
        self.weight = float(Roughness(prior.basis)(data.sample).weights().mean())
        self.is_scant = False  # Whether it says too little for a covariance of its own.
        self.local: VarianceMap | None = None
        self.given = data.sample  # Under a family, the observations for which `data` stand in.
        self._is_fleeting = False
        self._stiffness: Floats | None = None
        self._latest: tuple[Floats, float, Solve] | None = None
        self._even: tuple[Floats, Covariance] | None = None

    @property
    def is_flat(self) -> bool:
        """Whether the trend leaves no residual, so that it can teach other slices nothing."""
        return self.trend.is_exact or (self.is_scant and not self.trend.residuals.any())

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
        data = self.data.changed(Roughness(self.prior.basis, self.local))
        if self._is_fleeting and (self.noise or data.sample.noise is not None):
            return Repeated(data, self.accumulate, self.noise)  # Cheaper for a solve or two.
        return take_statistics(data, self.accumulate, self.noise)

    @cached_property
    def _reached(self) -> list[Observations]:
        reached = (within(self.prior.basis, one) for one in self.given.beside)
        return [observations for observations in reached if len(observations)]

    @cached_property
    def sets(self) -> list[ObservationSet]:
        """The further sources that have observations in this slice."""
        return [
            ObservationSet.of(one, self.prior.sources[one.source - 1], self.accumulate)
            for one in self._reached
        ]

    @property
    def count(self) -> int:
        """The number of observations in all the sets."""
        return self.data.count + sum(map(len, self._reached))

    def weighted(self, theta: Floats, fine: float) -> tuple[Weighted, list[WeightedSet]]:
        """Return the statistics of all the observations at some parameters, and the sources'."""
        sets = [one.at(theta) for one in self.sets]
        reference = self.statistics.at(fine)
        return Merged(reference, sets) if sets else reference, sets

    def _forget(self) -> None:
        self._is_fleeting = True
        self._latest = None
        vars(self).pop("statistics", None)

    def adopt(self, local: VarianceMap | None) -> None:
        """Put the slice under a variance map, or under none."""
        if (local and id(local.logs)) != (self.local and id(self.local.logs)):
            self.local = local
            self._forget()

    def observe(self, data: Data) -> None:
        """Swap the values and errors at the same places. X and the scale of the search stay."""
        self.data = data
        self._forget()

    def redesign(self, design: Design) -> None:
        """Swap X, or only the prior of its coefficients."""
        if design.learnt is not self.trend.design.learnt:
            self._forget()
            vars(self).pop("sets", None)
        self.trend = self.trend._replace(design=design)
        self._latest = None

    def stiffen(self, factors: Floats | None) -> None:
        """Multiply each level's K⁻¹, as neighbours in time do."""
        self._stiffness = factors
        self._latest = None

    def covariance(self, theta: Floats) -> Covariance:
        """Return K."""
        return self._scaled(self.prior.at(theta))

    def _scaled(self, even: Covariance) -> Covariance:
        if self._stiffness is not None:
            even = even.scaled(self.prior.basis.per_knot(1 / self._stiffness))
        return even if self.local is None else even.scaled(self.local.at_knots)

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
            if not (self._even and np.array_equal(self._even[0], theta)):
                self._even = None
                self._even = theta.copy(), self.prior.at(theta)
            weighted, sets = self.weighted(theta, fine)
            covariance = self._scaled(self._even[1])
            solve = Solve(covariance, weighted, self.count, self.trend.design, sets)
            self._latest = (theta.copy(), fine, solve)
        return self._latest[2]

    def release(self) -> None:
        """Let go of the latest factor."""
        self._latest = self._even = None

    def without_factor(self) -> "Problem":
        """Return a twin that shares the statistics, and whose factors this one will not hold."""
        twin = copy.copy(self)
        twin._latest = None
        twin._even = None
        return twin


@dataclass(frozen=True, eq=False)
class SolvedProblem:
    """The `ConditioningData` of a posterior: its problem, at its parameters. It holds no factor."""

    problem: Problem
    parameters: Parameters

    @property
    def data(self) -> Data:
        return self.problem.data

    def covariance(self) -> Covariance | None:
        return (
            None if self.problem.trend.is_exact else self.problem.covariance(self.parameters.theta)
        )

    def _square(self) -> Floats:
        weighted, _ = self.problem.weighted(self.parameters.theta, self.parameters.fine)
        return weighted.gram(0).square()

    def factor(self) -> System | None:
        covariance = self.covariance()
        return covariance.system(self._square()) if covariance else None

    def forms(self, rows: sparse.csr_array) -> Floats:
        prior = self.problem.prior
        count = rows.shape[0]
        if (covariance := self.covariance()) is None:
            return np.zeros(count)
        square = self._square()
        if count > _FEW_ROWS and (values := covariance.precision_plus(square)) is not None:
            return inverse_forms(prior.pattern, values, *prior.basis.layout(), rows)
        system = covariance.system(square)
        parts = blocks(0, count, _FEW_ROWS)
        halves = (system.half_solve(rows[part].T.toarray(order="C")) for part in parts)
        return np.concatenate([np.einsum("ij,ij->j", half, half) for half in halves])


class Group(Protocol):
    """Fields that share their parameters."""

    @property
    def prior(self) -> Prior:
        """The model for K."""

    def total(self, function: Callable[[Problem], Any]) -> Any:
        """Return the sum over the fields of a function that gives a tuple, item by item."""


class Together(NamedTuple):
    """A `Group` that is in memory."""

    problems: Sequence[Problem]

    @property
    def prior(self) -> Prior:
        """The model for K."""
        return self.problems[0].prior

    def total(self, function: Callable[[Problem], Any]) -> Any:
        """Return the sum over the problems, none of which keeps its factor."""

        def one(problem: Problem) -> Any:
            _ = problem.statistics, problem.sets
            return function(problem.without_factor())

        terms = parallel_map(one, self.problems)
        return tuple(reduce(operator.add, column) for column in zip(*terms, strict=True))
