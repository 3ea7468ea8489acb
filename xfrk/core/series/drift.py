"""Coefficients that persist in time, so that a scene of a few pixels leans on the days around it.

Each coefficient of the trend departs from its usual value by a slow part and a white part:

    β[t] = usual + slow[t] + white[t]        corr(slow[t], slow[u]) = exp(-|t - u| / scale)

A slice's own estimate is β[t] plus an error of known variance. The estimates of the slices around
give β[t] a normal prior, under which the slice is solved. If the anomalies are independent and the
trend is a constant, that is exact. Otherwise it neglects how the estimates' errors are correlated.

The few pixels between clouds are often all tainted alike, which no scene can see in itself. So what
an estimate's variance has above that of the best seen slice has a factor, which is estimated too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend

REACH = 24
"""The slices on each side whose estimates count."""
_FEWEST = 5
# A few dozen estimates leave the parameters uncertain, so they are averaged over this grid. It has
# the variance over the estimates' mean square, the slow part's share of it, the scale in steps, and
# the factor for taint.
_GRID = np.reshape(
    np.meshgrid(
        2.0 ** np.arange(-8, 4),
        [0.05, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98, 0.995],
        2 * 2.5 ** np.arange(6),
        [1, 4, 16],
    ),
    (4, -1),
)


class OwnTrend(NamedTuple):
    """What a slice by itself says of its coefficients. What it cannot tell has infinite variance.

    The first of the `estimates` is the level where the terms have their `centres`.
    """

    centres: Floats
    estimates: Floats
    variances: Floats

    @classmethod
    def of(cls, problem: Problem, parameters: CovarianceParameters) -> Self:
        """Solve a problem, and take out any prior that its coefficients had."""
        solve = problem.condition(parameters.theta, parameters.fine)
        design = problem.trend.design
        own = slice(len(design.scale))
        beta = solve.beta[own]
        posterior = 1 / np.sum(solve.trend_root[own] ** 2, axis=1)
        precision = posterior - design.ridge[own]
        is_told = (precision > 0.01 * posterior) & np.isfinite(design.scale)
        precision = np.where(is_told, precision, np.inf)
        beta = beta + (beta - design.centres[own]) * design.ridge[own] / precision
        estimates = beta / design.scale
        estimates[0] += design.mean
        variances = np.where(is_told, 1 / precision / design.scale**2, np.inf)
        return cls(design.shift, estimates, variances)


class TrendPrior(NamedTuple):
    """The `means` and `variances` of a slice's coefficients, as `OwnTrend` has them, or NaN."""

    means: Floats
    variances: Floats

    def given_to(self, design: Design) -> Design:
        """Return a design under this prior."""
        known = np.flatnonzero(np.isfinite(self.means) & np.isfinite(design.scale))
        ridge = design.ridge.copy()
        centre = design.centres
        ridge[known] = 1 / (self.variances[known] * design.scale[known] ** 2)
        centre[known] = self.means[known] * design.scale[known] - design.mean * (known == 0)
        return replace(design, ridge=ridge, centre=centre)


class Parts(NamedTuple):
    """The variances of a coefficient's `slow` and `white` parts, and the `scale` of the first.

    `taint` is the factor on what poorly seen slices have in their variances beyond the best.
    """

    slow: float
    white: float
    scale: float
    taint: float = 1.0

    @classmethod
    def estimated(cls, steps: Floats, values: Floats, noises: Floats) -> Self:
        """Return the mean of the grid under the likelihood, which a Kalman filter gives."""
        weights = 1 / (noises + np.median(values**2))
        sizes = _GRID[0] * (np.average(values**2, weights=weights) + 1 / weights.sum())
        shares, scales, taints = _GRID[1:]
        slow = sizes * shares
        least = noises.min()
        mean, variance, logs = np.zeros((3, len(slow)))
        for lag, value, noise in zip(np.diff(steps, prepend=-np.inf), values, noises, strict=True):
            link = np.exp(-lag / scales)
            mean = link * mean
            variance = slow + link**2 * (variance - slow)
            spread = variance + sizes - slow + least + taints * (noise - least)
            logs -= (np.log(spread) + (value - mean) ** 2 / spread) / 2
            mean = mean + variance / spread * (value - mean)
            variance = variance * (1 - variance / spread)
        # A prior that is even in the logarithm would take a variance that is hard to see for none.
        chances = np.sqrt(_GRID[0]) * np.exp(logs - logs.max())
        averaged = np.array([slow, sizes - slow, slow / scales, np.log(taints)])
        slow, white, pace, log_taint = averaged @ chances / chances.sum()
        return cls(slow, white, slow / pace, np.exp(log_taint))

    def covariance(self, steps: Floats, others: Floats) -> Floats:
        """Return that of the slow part."""
        return self.slow * np.exp(-abs(steps[:, None] - others) / self.scale)


@dataclass(frozen=True, eq=False)
class Path:
    """One coefficient's departures from its usual value: `values` with `noises` at some `steps`."""

    steps: Floats
    values: Floats
    noises: Floats
    parts: Parts

    @classmethod
    def of(cls, steps: Floats, values: Floats, noises: Floats) -> Self | None:
        """Return that of the estimates that say anything; None if those are too few."""
        told = np.flatnonzero(np.isfinite(noises) & (noises > 0))
        if len(told) < _FEWEST:
            return None
        given = steps[told], values[told], noises[told]
        return cls(*given, Parts.estimated(*given))

    @property
    def errors(self) -> Floats:
        """The variances of the values' errors, with any taint."""
        return self.noises.min() + self.parts.taint * (self.noises - self.noises.min())

    @cached_property
    def _precision(self) -> Floats:
        nugget = np.diag(self.parts.white + self.errors)
        return np.linalg.inv(self.parts.covariance(self.steps, self.steps) + nugget)

    def slow(self, steps: Floats) -> Floats:
        """Return the slow part at any steps."""
        return self.parts.covariance(steps, self.steps) @ (self._precision @ self.values)

    def white(self, steps: Floats) -> Floats:
        """Return the white part that the solves of some slices give; zero if they have no value."""
        mean, variance = self.given_others(self.steps)
        solved = mean + (self.values - mean) * variance / (variance + self.noises)
        return (steps[:, None] == self.steps) @ (solved - self.slow(self.steps))

    def given_others(self, steps: Floats) -> tuple[Floats, Floats]:
        """Return the mean and variance at some steps, each without any estimate of its own."""
        parts = self.parts
        shared = parts.covariance(steps, self.steps)
        mean = self.slow(steps)
        variance = parts.slow + parts.white - np.sum(shared @ self._precision * shared, axis=1)
        at, own = np.nonzero(steps[:, None] == self.steps)
        diagonal = np.diag(self._precision)[own]
        mean[at] = self.values[own] - (self._precision @ self.values)[own] / diagonal
        variance[at] = 1 / diagonal - self.errors[own]
        return mean, np.maximum(variance, parts.white)


class Departure(NamedTuple):
    """How far a trend lies from the usual one at some places, and its `errors`, a column each."""

    mean: Floats
    errors: Floats


@dataclass(frozen=True, eq=False)
class Drift:
    """The `paths` of the coefficients about their usual values, and some slices' `priors`.

    The first path is that of the level where the terms have their `centres`.
    """

    centres: Floats
    paths: Sequence[Path | None]
    priors: dict[float, TrendPrior]

    @classmethod
    def of(cls, fits: Mapping[float, SliceFit], usual: Floats) -> Self:
        """Learn from what some slices say by themselves, given their fits by their steps."""
        steps = np.array(sorted(step for step in fits if fits[step].rows.own_trend is not None))
        trends = [fits[step].rows.own_trend for step in steps]
        each = np.array(trends).reshape(len(steps), len(OwnTrend._fields), len(usual))
        own_centres, estimates, noises = each.swapaxes(0, 1)
        centres = own_centres.sum(axis=0) / max(len(steps), 1)
        apart = (own_centres - centres)[:, 1:]
        means, variances = np.full((2, *estimates.shape), np.nan)

        def followed(term: int, usual: float, values: Floats, noises: Floats) -> Path | None:
            if (path := Path.of(steps, values - usual, noises)) is not None:
                departures, variances[:, term] = path.given_others(steps)
                means[:, term] = usual + departures
            return path

        of_slopes = [
            followed(term, usual[term], estimates[:, term], noises[:, term])
            for term in range(1, len(usual))
        ]
        # Each slice has its level at its own centre, and the slopes carry it to the common one.
        rises = np.sum(apart * np.where(np.isnan(means), estimates, means)[:, 1:], axis=1)
        of_rises = np.sum(apart**2 * np.nan_to_num(variances[:, 1:]), axis=1)
        level = usual[0] + usual[1:] @ centres[1:]
        of_level = followed(0, level, estimates[:, 0] - rises, noises[:, 0] + of_rises)
        means[:, 0] += rises
        variances[:, 0] += of_rises
        if of_level is None:
            return cls(centres, [None] * len(usual), {})
        priors = dict(zip(steps.tolist(), map(TrendPrior, means, variances), strict=True))
        return cls(centres, [of_level, *of_slopes], priors)

    @property
    def confounded(self) -> Floats:
        """The part of the anomalies that even the best seen slice takes for its trend.

        It has a column for each independent mode, and that has a coefficient for each term.
        """
        sizes = np.sqrt([0.0 if path is None else path.noises.min() for path in self.paths])
        modes = np.diag(sizes)
        modes[0] -= self.centres * sizes
        return modes

    def at(self, trend: Trend, places: Places, steps: Floats, ends: Floats) -> Departure:
        """Return the trend's departure at places: at one step, or at one for each.

        Within a step of the slices at the `ends`, the white part fades into theirs.
        """
        distinct, which = np.unique(steps, return_inverse=True)
        nearness = np.maximum(1 - abs(distinct[:, None] - ends), 0)
        nearness /= np.maximum(nearness.sum(axis=1, keepdims=True), 1)
        means, variances = np.zeros((2, len(distinct), len(self.paths)))
        for term, path in enumerate(self.paths):
            if path is not None:
                means[:, term] = path.slow(distinct) + nearness @ path.white(ends)
                variances[:, term] = path.given_others(distinct)[1]
        variances *= 1 - np.sum(nearness**2, axis=1, keepdims=True)
        terms = trend.matrix(places.covariates, len(places)) - self.centres
        return Departure(np.sum(terms * means[which], axis=1), terms * np.sqrt(variances[which]))
