"""One slice of a series, and what the others need of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.search import usual_tolerance
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.drift import TrendPrior

# A search for what slices share stops early, since each step solves all of them: at this gain in
# log likelihood, and this much more for each observation. From a warm start it stops sooner still.
_ROUGH_GAIN, _ROUGH_GAIN_EACH, _SOONER_FROM_WARM = 8, 1e-3, 3
# So many observations determine a covariance to a few per cent.
_ENOUGH_POOLED = 12_000


class SliceRows(NamedTuple):
    """A slice's observations, or their pseudo-observations, and the row that each is."""

    observations: Observations
    numbers: Ints

    def take(self, which: Bools) -> Self:
        """Return some of them."""
        return type(self)(self.observations.take(which), self.numbers[which])


class Season(NamedTuple):
    """The seasons' part of a slice `at_rows`, and what gives that of the trend's at a step."""

    at_rows: Floats
    coefficients: Callable[[float], Floats]


class TimeSlice(NamedTuple):
    """One slice of a series: its time in steps, its rows, and its fit.

    A solve sees its values less any `season`, and its coefficients under any `trend_prior`.
    """

    step: float
    columns: rows.Columns
    fit: SliceFit
    season: Season | None = None
    trend_prior: TrendPrior | None = None

    @property
    def size(self) -> int:
        """The number of its rows, with a value or not."""
        return len(self.columns[rows.X])

    def data(self, spec: Specification) -> Data:
        """Return the observations as they were given."""
        return Data.of(rows.observations(self.columns, spec.options.transform))

    def _observed(self) -> Ints:
        return np.flatnonzero(rows.observed(self.columns))

    def given_rows(self, spec: Specification) -> SliceRows:
        """Return the observations as they were given, with their rows."""
        return SliceRows(rows.observations(self.columns, spec.options.transform), self._observed())

    def solved_rows(self, spec: Specification) -> SliceRows:
        """Return the rows as a solve sees them. Under a family, an empty slice has none."""
        observations, numbers = self.given_rows(spec)
        pseudo = self.fit.rows.pseudo_observations
        if pseudo is not None:
            observations = replace(observations, value=pseudo[0], noise=pseudo[1])
        elif spec.options.transform.family:
            return SliceRows(observations.take(slice(0)), np.empty(0, int))
        if self.season is not None:
            values = observations.value - self.season.at_rows[numbers]
            observations = replace(observations, value=values)
        return SliceRows(observations, numbers)

    def without(self, numbers: Ints) -> Self:
        """Return the slice with some of its rows blank."""
        values = self.columns[rows.VALUE].astype(float)
        values[numbers] = np.nan
        fit = self.fit
        if (pseudo := fit.rows.pseudo_observations) is not None:
            fit = fit.with_rows(pseudo_observations=pseudo[:, ~np.isin(self._observed(), numbers)])
        return self._replace(columns={**self.columns, rows.VALUE: values}, fit=fit)

    def leaning(self, problem: Problem) -> Problem:
        """Return a problem of this slice with any prior that the others give its coefficients."""
        if self.trend_prior is None:
            return problem
        return problem.with_design(self.trend_prior.given_to(problem.trend.design))

    def own_problem(self, spec: Specification) -> Problem:
        """Return the problem that its first fit solved."""
        return spec.solved(spec.problem(self.data(spec), self.fit.covariance.noise), self.fit)

    def by_itself(self, spec: Specification) -> Predictor | None:
        """Return what the slice predicts without the others; None if it could not be fitted."""
        if self.fit.is_empty:
            return None
        return spec.predictor(self.leaning(self.own_problem(spec)), self.fit)


@dataclass(frozen=True, eq=False)
class SliceSummary:
    """A slice's anomaly: β in the user's units, η, and its error's variance at the finest knots."""

    step: float
    beta: Floats
    eta: Floats
    variance: Floats

    @classmethod
    def of(cls, step: float, posterior: Posterior) -> "SliceSummary":
        """Keep what other slices need of a posterior."""
        design = posterior.design
        some = posterior.data.sample.take(slice(1))
        xy = posterior.basis.levels[-1].positions()
        covariates = {name: column.repeat(len(xy), 0) for name, column in some.covariates.items()}
        # The error is that of the level and the field, at the covariates' means.
        level = np.where(np.arange(len(design.scale)) == 0, 1, np.inf)
        trends = slice(design.of_trends)
        even = replace(
            posterior,
            design=replace(design, scale=level, ridge=design.ridge[trends], learnt=None),
            beta=posterior.beta[trends],
            trend_root=posterior.trend_root[trends],
        )
        variance = even.predict(Places(xy, covariates))[1]
        beta = np.nan_to_num(posterior.coefficients()[0])
        eta = posterior.weights[:, 0].astype(np.float32)
        return SliceSummary(step, beta, eta, variance.astype(np.float32))


def shared_covariance(
    spec: Specification, problems: Sequence[Problem], warm: CovarianceParameters | None = None
) -> CovarianceParameters:
    """Return the θ and σδ² that suit some slices together."""
    count = sum(problem.data.count for problem in problems)
    gain = (_ROUGH_GAIN + _ROUGH_GAIN_EACH * count) * (_SOONER_FROM_WARM if warm else 1)
    tolerance_factor = gain / usual_tolerance(count)
    return spec.engine.estimate_group(Together(problems), warm, tolerance_factor).covariance


def pooled_count(observations: float, most: int) -> int:
    """Return how many slices of so many observations it takes to estimate a shared covariance."""
    return int(np.clip(np.ceil(_ENOUGH_POOLED / observations), min(3, most), most))


def spread_out(numbers: Ints) -> Ints:
    """Order some slices so that the first few are well spread, and fall in with no season."""
    golden_ratio = (5**0.5 - 1) / 2
    return numbers[np.argsort(np.arange(len(numbers)) * golden_ratio % 1, kind="stable")]


def stationary(spec: Specification) -> Specification:
    """Return a specification without variance maps, for fits whose errors are not wanted."""
    return spec.changed(options=replace(spec.options, stationary=True))
