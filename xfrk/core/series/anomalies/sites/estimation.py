"""Learning the sites' autoregression by EM, with the gaps as missing data.

    y[t] = μ + (X[t] - X̄) γ + u[t]        u[t] = A u[t-1] + e[t]

X[t] - X̄ is how far the covariates are from each site's usual ones. With S₀₀, S₁₀ and Sₑ the
expected sums of u[t-1]u[t-1]', u[t]u[t-1]' and e[t]e[t]' over T steps,

    A = A₀ + (S₁₀ - A₀S₀₀)(S₀₀ + λI)⁻¹        Σ = (Sₑ + νΣ₀) / (T + ν)

A₀ is ρI, except that the largest pattern, which is the weather of the whole region, has its own ρ.
Σ₀ is a spatial model fitted to Sₑ, and μ has a spatial prior of that form. λ and ν are the
likeliest once A and Σ are integrated out. One Σ serves the whole series, so seasons are not
told apart.
"""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import gammaln

from xfrk._runtime.caching import cached_property
from xfrk._runtime.progress import tick
from xfrk._runtime.threads import blocks, even_block_size, parallel_map, thread_count
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.series.anomalies.sites.lattice import lattice, on_lattice, unbroken
from xfrk.core.series.anomalies.sites.smoother import Dynamics, Smoother, inverse
from xfrk.core.series.readings import Readings

# The values that ν may take, over the number of sites; and λ, over the mean of S₀₀'s diagonal.
_STRENGTHS = np.geomspace(0.1, 10, 41)
_RIDGES = np.geomspace(10, 1e-3, 9)
# Rounds of EM: from the start, and at the end with nothing held out.
_FIRST_ROUNDS, _LAST_ROUNDS = 8, 6
# A run ends at a pause of more steps than this, or when it holds so many sites² × times.
_LONGEST_PAUSE, _RUN_SIZE = 8, 7_000_000
# No eigenvalue of A is larger, so that the sites forget in the end.
_GREATEST_EIGENVALUE = 0.998
# The ranges of the spatial model's parts, as shares of the network's width.
_RANGES = (0.02, 0.07, 0.25, 1.0)
_MOST_TERMS = 12
# The least that a site's readings say of its mean, over what the prior says.
_LEAST_INFORMATION = 1e-3


class SpatialParts:
    """Covariances among the sites, to be added: a nugget, a constant, each term, and Matérns."""

    def __init__(self, points: Floats, terms: Floats) -> None:
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        lags = [distances / (share * (distances.max() or 1)) for share in _RANGES]
        varied = terms[:, np.ptp(terms, axis=0) > 0][:, :_MOST_TERMS]
        scaled = (varied - varied.mean(axis=0)) / varied.std(axis=0)
        self.of_terms = slice(2, 2 + scaled.shape[1])
        self.parts = np.array(
            [
                np.eye(len(points)),
                np.ones(distances.shape),
                *(np.outer(column, column) for column in scaled.T),
                *(np.exp(-lag) for lag in lags),
                *((1 + 2 * lag) * np.exp(-2 * lag) for lag in lags[:-1]),
            ]
        )

    def even(self, variance: float, of_constant: float) -> Floats:
        """Return weights that share a variance evenly, and add some to the constant."""
        weights = np.full(len(self.parts), variance / len(self.parts))
        weights[1] += of_constant
        return weights

    def covariance(self, weights: Floats) -> Floats:
        """Return the weighted sum."""
        return np.tensordot(weights, self.parts, 1)

    def refitted(self, sample: Floats, weights: Floats) -> Floats:
        """Return weights under which a sample covariance is likelier."""
        flat = self.parts.reshape(len(weights), -1)
        for _ in range(4):
            precision = inverse(self.covariance(weights))
            seen = flat @ (precision @ sample @ precision).ravel()
            expected = flat @ precision.ravel()
            weights = weights * np.maximum(seen / (expected + 1e-300), 1e-4) ** 0.75
            weights[0] = max(weights[0], 1e-7 * weights.sum())
        return weights


@dataclass(frozen=True, eq=False)
class SiteModel:
    """μ with its covariance, γ, the dynamics, the weights of the spatial models of e and μ, and ν.

    `information` is the precision of each site's μ from its own readings, given the others' μ.
    `own_mean` is what those readings say of it, before the prior draws it towards the others.
    """

    mean: Floats
    mean_covariance: Floats
    information: Floats
    own_mean: Floats
    slopes: Floats
    dynamics: Dynamics
    innovation_weights: Floats
    mean_weights: Floats
    strength: float


class _Sums(NamedTuple):
    """What a round of EM needs of some runs."""

    times: int
    pairs: int
    squares: Floats  # of all the u[t]
    earlier: Floats  # S₀₀
    later: Floats
    lagged: Floats  # S₁₀
    mean_gradient: Floats
    mean_precision: Floats
    slope_gradient: Floats
    slope_precision: Floats

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(*map(operator.add, self, other))


def _sums(smoother: Smoother, changes: Floats, for_mean: bool) -> _Sums:
    """Return the sums of a run. `changes` is X - X̄ on (time, site, term)."""
    filled = smoother.mean
    squares, lagged = smoother.expected_products()
    # A step weighs inversely as its scale, or a few storms would decide A and Σ.
    extra = (smoother.scales.mean() / smoother.scales - 1)[1:, None]
    of_later = (extra * filled[1:]).T @ filled[1:]
    of_earlier = (extra * filled[:-1]).T @ filled[:-1]
    of_lagged = (extra * filled[1:]).T @ filled[:-1]
    gradient = smoother.dynamics.times_precision(filled)
    weighted = np.zeros(changes.shape)
    for term in range(changes.shape[2]):
        weighted[..., term] = smoother.dynamics.times_precision(changes[..., term])
    return _Sums(
        times=smoother.length,
        pairs=smoother.length - 1,
        squares=squares + of_later,
        earlier=squares - smoother.expected_square(smoother.length - 1) + of_earlier,
        later=squares - smoother.expected_square(0) + of_later,
        lagged=lagged + of_lagged,
        mean_gradient=gradient.sum(axis=0),
        mean_precision=smoother.shift_precision() if for_mean else np.zeros(0),
        slope_gradient=np.tensordot(gradient, changes, 2),
        slope_precision=np.tensordot(weighted, changes, ([0, 1], [0, 1])),
    )


def _without(pattern: Floats, matrix: Floats) -> Floats:
    """Project a pattern of length one out of both sides of a matrix."""
    matrix = matrix - np.outer(pattern, pattern @ matrix)
    return matrix - np.outer(matrix @ pattern, pattern)


def _simple_transition(sums: _Sums, precision: Floats) -> Floats:
    """Return A₀, with ρ by generalised least squares."""
    identity = np.eye(len(precision))
    if not sums.pairs:
        return 0 * identity
    last = len(precision) - 1
    pattern = linalg.eigh(sums.earlier, subset_by_index=(last, last))[1][:, 0]
    own = pattern @ sums.lagged @ pattern / (pattern @ sums.earlier @ pattern)
    own = np.clip(own, 0, _GREATEST_EIGENVALUE)
    lagged, earlier = (_without(pattern, matrix) for matrix in (sums.lagged, sums.earlier))
    rho = np.sum(precision * lagged) / max(np.sum(precision * earlier), 1e-300)
    rho = np.clip(rho, 0, _GREATEST_EIGENVALUE)
    return rho * identity + (own - rho) * np.outer(pattern, pattern)


def _innovation_squares(sums: _Sums, transition: Floats) -> Floats:
    """Return Sₑ."""
    crossed = transition @ sums.lagged.T
    return sums.later - crossed - crossed.T + transition @ sums.earlier @ transition.T


def _transition(sums: _Sums, simple: Floats, prior_squares: Floats, strength: float) -> Floats:
    """Return A under the likeliest λ, given A₀, νΣ₀ and ν."""
    if not sums.pairs:
        return simple
    sites = len(simple)
    sizes, directions = linalg.eigh(sums.earlier, driver="evd")
    sizes = np.maximum(sizes, 0)
    crossed = (sums.lagged - simple @ sums.earlier) @ directions
    squares = _innovation_squares(sums, simple) + prior_squares

    def log_likelihood(ridge: float) -> float:
        left = np.linalg.slogdet(squares - crossed / (sizes + ridge) @ crossed.T)[1]
        return -sites * np.log1p(sizes / ridge).sum() - (sums.pairs + strength + sites + 1) * left

    ridge = max([np.inf, *(_RIDGES * sizes.mean())], key=log_likelihood)
    return simple + crossed / (sizes + ridge) @ directions.T


def _strength(sample: Floats, count: float, spatial: Floats) -> float:
    """Return the likeliest ν for a sample covariance of so many times, if Σ is inverse Wishart."""
    sites = len(spatial)
    ratios = np.maximum(linalg.eigh(count * sample, spatial, eigvals_only=True), 0)
    strengths = sites * _STRENGTHS[:, None]
    freedom = strengths + sites + 1
    halves = (freedom - np.arange(sites)) / 2
    terms = gammaln(halves + count / 2) - gammaln(halves) + freedom / 2 * np.log(strengths)
    terms -= (freedom + count) / 2 * np.log(strengths + ratios)
    return float(strengths[np.argmax(terms.sum(axis=1)), 0])


class Filled(NamedTuple):
    """The values with their gaps filled, the variances there, and each time's scale.

    All are on (time, site). The variances are for a scale of one.
    """

    values: Floats
    variances: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class Learner:
    """EM on the readings of sites at some `points`, whose usual `terms` are X̄.

    `changes` is X - X̄ on (time, site, term), for the terms that change. `variance` is that of all
    the network's readings, since these may not vary at all.
    """

    readings: Readings
    changes: Floats
    points: Floats
    terms: Floats
    variance: float

    @cached_property
    def parts(self) -> SpatialParts:
        """The sites' spatial models."""
        return SpatialParts(self.points, self.terms)

    def at(self, sites: Ints) -> "Learner":
        """Return the learner of some of the sites."""
        own = self.readings.at(sites), self.changes[:, sites], self.points[sites], self.terms[sites]
        return Learner(*own, self.variance)

    def without(self, hidden: Bools) -> "Learner":
        """Return the learner that lacks some readings."""
        values = np.where(hidden, np.nan, self.readings.values)
        return replace(self, readings=replace(self.readings, values=values))

    def _runs(self) -> list[Ints]:
        steps = self.readings.steps
        longest = max(_RUN_SIZE // self.readings.values.shape[1] ** 2, 30)
        return [
            times[block]
            for times in unbroken(steps, _LONGEST_PAUSE)
            for block in blocks(0, len(times), even_block_size(len(times), at_most=longest))
        ]

    def _expected(self, model: SiteModel, times: Ints) -> Floats:
        return model.mean + self.changes[times] @ model.slopes

    def _smoother(self, model: SiteModel, times: Ints) -> tuple[Smoother, Ints]:
        places = lattice(self.readings.steps[times])
        anomalies = self.readings.values[times] - self._expected(model, times)
        noises = on_lattice(self.readings.noises[times], places, 0.0)
        return Smoother(model.dynamics, on_lattice(anomalies, places, np.nan), noises), places

    def start(self) -> SiteModel:
        """Return a first model, from each site's mean difference from the others."""
        seen = self.readings.seen
        values = np.ma.array(self.readings.values, mask=~seen)
        weights = seen / (self.readings.noises + self.variance)
        level = np.ma.average(values, axis=1, weights=weights)[:, None]
        offsets = np.ma.filled(np.ma.average(values - level, axis=0, weights=weights), 0)
        rest = (values - level - offsets).filled(0)
        changes = self.changes[seen]
        local = self.changes - self.changes.mean(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(local[seen], rest[seen])[0] if changes.size else np.empty(0)
        rest = rest - local @ slopes
        variance = np.average(rest**2, weights=weights) + 1e-9 * self.variance
        innovation_weights = self.parts.even(variance, level.var())
        precision = inverse(self.parts.covariance(innovation_weights))
        return SiteModel(
            mean=offsets + level.mean(),
            mean_covariance=variance / len(seen) * np.eye(len(offsets)),
            information=np.diag(precision),
            own_mean=offsets + level.mean(),
            slopes=slopes,
            dynamics=Dynamics(0 * precision, precision, precision),
            innovation_weights=innovation_weights,
            mean_weights=self.parts.even(offsets.var() + 0.01 * variance, self.variance),
            strength=len(offsets),
        )

    def _with_mean(self, model: SiteModel, sums: _Sums) -> SiteModel:
        """Take a Newton step in μ, which is exact, and one of EM in γ."""
        prior = inverse(self.parts.covariance(model.mean_weights))
        covariance = inverse((sums.mean_precision + sums.mean_precision.T) / 2 + prior)
        centre = model.mean.mean()
        mean = model.mean + covariance @ (sums.mean_gradient - prior @ (model.mean - centre))
        sample = np.outer(mean - centre, mean - centre) + covariance
        weights = self.parts.refitted(sample, model.mean_weights)
        weights[1] = model.mean_weights[1]  # The mean of the means is free.
        information = np.maximum(np.diag(sums.mean_precision), _LEAST_INFORMATION * np.diag(prior))
        slopes = model.slopes
        if len(slopes):
            slopes = slopes + np.linalg.lstsq(sums.slope_precision, sums.slope_gradient)[0]
        return replace(
            model,
            mean=mean,
            mean_covariance=covariance,
            information=information,
            own_mean=mean + prior @ (mean - centre) / information,
            slopes=slopes,
            mean_weights=weights,
        )

    def _with_dynamics(self, model: SiteModel, sums: _Sums) -> SiteModel:
        # The error of μ is in every anomaly, but a site's own part of it only where it was read.
        unread = 1 - np.sqrt(self.readings.seen.mean(axis=0))
        own_part = inverse(model.mean_covariance)
        kept = np.eye(len(unread)) - (unread / np.diag(own_part))[:, None] * own_part
        of_mean = kept @ model.mean_covariance @ kept.T
        sums = sums._replace(
            squares=sums.squares + sums.times * of_mean,
            earlier=sums.earlier + sums.pairs * of_mean,
            later=sums.later + sums.pairs * of_mean,
            lagged=sums.lagged + sums.pairs * of_mean,
        )
        simple = _simple_transition(sums, model.dynamics.precision)
        prior_squares = model.strength * self.parts.covariance(model.innovation_weights)
        transition = _transition(sums, simple, prior_squares, model.strength)
        squares = _innovation_squares(sums, transition)
        count = sums.pairs
        if not count:
            squares = sums.squares
            count = sums.times
        weights = self.parts.refitted(squares / count, model.innovation_weights)
        spatial = self.parts.covariance(weights)
        # EM filled a share of each product from the last Σ, and that share is no evidence on ν.
        read = float(np.mean(self.readings.seen.mean(axis=1) ** 2))
        echoed = (1 - read) * count / (count + model.strength)
        observed = spatial + (squares / count - spatial) * (1 - echoed) / read
        nu = _strength(observed, read * count, spatial)
        precision = inverse((squares + nu * spatial) / (count + nu))
        growth = np.sum(precision * sums.squares) / sums.times / np.sum(precision * squares) * count
        start = (sums.squares + nu * growth * spatial) / (sums.times + nu)
        dynamics = Dynamics(transition, precision, inverse(start))
        return replace(model, dynamics=dynamics, innovation_weights=weights, strength=nu)

    def _round(self, model: SiteModel, for_mean: bool) -> SiteModel:
        def of_run(times: Ints) -> _Sums:
            smoother, places = self._smoother(model, times)
            return _sums(smoother, on_lattice(self.changes[times], places, 0.0), for_mean)

        runs = self._runs()
        batches = (runs[block] for block in blocks(0, len(runs), thread_count()))
        sums = reduce(_Sums.plus, (one for some in batches for one in parallel_map(of_run, some)))
        tick()
        return self._with_dynamics(self._with_mean(model, sums) if for_mean else model, sums)

    def improved(self, model: SiteModel, rounds: int = _FIRST_ROUNDS) -> SiteModel:
        """Return the model after some rounds of EM. μ costs as much as the rest, so takes half."""
        for number in range(rounds):
            model = self._round(model, number % 2 == 0)
        return model

    def filled(self, model: SiteModel, with_variances: bool = False) -> Filled:
        """Fill the gaps. The variances include that of μ."""

        def of_run(times: Ints) -> Floats:
            smoother, places = self._smoother(model, times)
            variances = np.zeros(smoother.mean.shape)
            if with_variances:
                responses = smoother.response(np.linalg.cholesky(model.mean_covariance))
                own = [np.diag(smoother.covariance(time)) for time in range(smoother.length)]
                of_mean = np.sum(np.vstack(responses) ** 2, axis=1)
                variances[smoother.is_unknown] = np.concatenate(own) + of_mean
            values = smoother.mean[places] + self._expected(model, times)
            scales = np.broadcast_to(smoother.scales[places, None], values.shape)
            return np.array([values, variances[places], scales])

        return Filled(*np.concatenate(parallel_map(of_run, self._runs()), axis=1))


class Final(NamedTuple):
    """A model of all the readings, the largest eigenvalue of its A, and T + ν."""

    model: SiteModel
    persistence: float
    weight: float


def completed(learner: Learner, model: SiteModel) -> Final:
    """Finish a tried model on all the readings, and make it stationary."""
    model = learner.improved(model, _LAST_ROUNDS)
    transition = model.dynamics.transition
    largest = float(abs(np.linalg.eigvals(transition)).max())
    if largest > _GREATEST_EIGENVALUE:
        transition = transition * _GREATEST_EIGENVALUE / largest
        model = replace(model, dynamics=replace(model.dynamics, transition=transition))
    weight = len(learner.readings.steps) + model.strength
    return Final(model, min(largest, _GREATEST_EIGENVALUE), weight)
