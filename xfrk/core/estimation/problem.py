"""One field on one basis, as the estimators see it."""

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import Latest
from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Bools, Floats
from xfrk.core.covariance.prior import Covariance, Prior
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.data.statistics import Accumulator, Design
from xfrk.core.estimation.parameters import CovarianceParameters, RowState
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


class _Cache(NamedTuple):
    """What a problem and those made from it keep for reuse. It never changes a result."""

    statistics: Latest[Expansion | Repeated]
    sets: Latest[list[ObservationSet]]
    even: Latest[Covariance]
    solve: Latest[Solve]

    @classmethod
    def empty(cls) -> Self:
        return cls(Latest(), Latest(), Latest(), Latest())


@dataclass(frozen=True, eq=False)
class Problem:
    """A field's data and trend on a basis. It is changed by making another.

    Under a family, `data` are pseudo-observations that stand in for those that were `given`.
    `variance` and `weight` set the scale of a search. A problem `is_scant` if it says too little
    for a covariance of its own. K is under any `local` variance map, and each level's K⁻¹ is times
    any `stiffness`. Statistics that are `is_fleeting` serve only a solve or two. One that has a
    `system` is solved at a single set of parameters, at which P has been factored already.
    """

    prior: Prior
    data: Data
    trend: LeastSquares
    noise: float
    variance: float
    weight: float
    given: Observations
    is_scant: bool = False
    local: VarianceMap | None = None
    stiffness: Floats | None = None
    is_fleeting: bool = False
    system: System | None = None
    _cache: _Cache = field(default_factory=_Cache.empty)

    @classmethod
    def of(cls, prior: Prior, data: Data, trend: LeastSquares, noise: float) -> Self:
        """Return the problem of some data, whose σε² is `noise` unless they have their own."""
        return cls(
            prior,
            data,
            trend.with_sources(len(prior.sources)),
            noise,
            variance=float(np.mean(trend.residuals**2)),
            weight=float(Roughness(prior.basis)(data.sample).weights().mean()),
            given=data.sample,
        )

    def under(self, local: VarianceMap | None) -> Self:
        """Return the problem under a variance map, or under none."""
        if (local and local.logs) is self._map_logs:
            return self
        return replace(self, local=local, is_fleeting=True)

    def with_data(self, data: Data) -> Self:
        """Return it with other values and errors at the same places. X and the scale stay."""
        return replace(self, data=data, is_fleeting=True)

    def with_design(self, design: Design) -> Self:
        """Return it with another X or another prior on β, under which no trend is exact."""
        return replace(self, trend=self.trend._replace(design=design, is_exact=False))

    def with_statistics(self, statistics: Expansion) -> Self:
        """Return it with statistics that were taken earlier."""
        problem = replace(self, _cache=_Cache.empty())
        problem._cache.statistics.get(problem._behind_statistics, lambda: statistics)
        return problem

    def without_factor(self) -> Self:
        """Return a twin that shares the statistics, and whose factors this one will not hold."""
        statistics = copy.copy(self._cache.statistics)
        return replace(
            self, _cache=_Cache(statistics, copy.copy(self._cache.sets), Latest(), Latest())
        )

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

    @property
    def _map_logs(self) -> Floats | None:
        return None if self.local is None else self.local.logs

    @property
    def _behind_x(self) -> tuple[Any, ...]:
        return self.trend.design.scale, self.trend.design.learnt

    @property
    def _behind_statistics(self) -> tuple[Any, ...]:
        return self.data, self._map_logs, *self._behind_x

    @property
    def statistics(self) -> Expansion | Repeated:
        """The sufficient statistics."""
        return self._cache.statistics.get(self._behind_statistics, self._take_statistics)

    def _take_statistics(self) -> Expansion | Repeated:
        data = self.data.changed(Roughness(self.prior.basis, self.local))
        if self.is_fleeting and (self.noise or data.sample.noise is not None):
            return Repeated(data, self.accumulate, self.noise)
        return take_statistics(data, self.accumulate, self.noise)

    @property
    def sets(self) -> list[ObservationSet]:
        """The further sources that have observations in this slice."""
        return self._cache.sets.get((self.given, *self._behind_x), self._take_sets)

    def _take_sets(self) -> list[ObservationSet]:
        reached = (within(self.prior.basis, one) for one in self.given.beside)
        return [
            ObservationSet.of(one, self.prior.sources[one.source - 1], self.accumulate)
            for one in reached
            if len(one)
        ]

    @property
    def count(self) -> int:
        """The number of observations in all the sets."""
        return self.data.count + sum(len(one.observations) for one in self.sets)

    def weighted(self, theta: Floats, fine: float) -> tuple[Weighted, list[WeightedSet]]:
        """Return the statistics of all the observations at some parameters, and the sources'."""
        sets = [one.at(theta) for one in self.sets]
        reference = self.statistics.at(fine)
        return Merged(reference, sets) if sets else reference, sets

    def covariance(self, theta: Floats) -> Covariance:
        """Return K."""
        return self._scaled(self.prior.at(theta))

    def _scaled(self, even: Covariance) -> Covariance:
        if self.stiffness is not None:
            even = even.scaled(self.prior.basis.per_knot(1 / self.stiffness))
        return even if self.local is None else even.scaled(self.local.at_knots)

    def prepare(self) -> None:
        """Do now what the first `condition` would begin with."""
        if isinstance(self.data.source, Observations):  # Chunks have a scheduler of their own.
            _ = self.statistics
        reserve(self.prior.analysis)

    def condition(self, theta: Floats, fine: float) -> Solve:
        """Return the model at these parameters, conditioned on the field."""

        def solved() -> Solve:
            even = self._cache.even.get((theta.tobytes(),), partial(self.prior.at, theta))
            weighted, sets = self.weighted(theta, fine)
            design = self.trend.design
            return Solve(self._scaled(even), weighted, self.count, design, sets, self.system)

        parameters = np.append(theta, fine).tobytes()
        inputs = (parameters, self.trend.design, self.stiffness, *self._behind_statistics)
        return self._cache.solve.get(inputs, solved)

    def release(self) -> None:
        """Let go of the latest factor."""
        self._cache.solve.clear()
        self._cache.even.clear()


@dataclass(frozen=True, eq=False)
class SolvedProblem:
    """The `ConditioningData` of a posterior: its problem, at its parameters. It holds no factor."""

    problem: Problem
    parameters: CovarianceParameters
    rows: RowState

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
        if self.problem.system is not None:
            return self.problem.system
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
        system = self.problem.system or covariance.system(square)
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
