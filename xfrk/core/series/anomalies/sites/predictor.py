"""One time of a series at sites, at the sites themselves and anywhere else."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.covariance.prior import Covariance
from xfrk.core.covariance.systems import System, square_root
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.anomalies.sites.fields import with_coefficient_prior
from xfrk.core.series.anomalies.sites.smoother import Smoother
from xfrk.core.series.lasting import LastingField
from xfrk.core.trend.formula import TERMS


@dataclass(frozen=True, eq=False)
class SolvedSpan:
    """Consecutive steps, solved together. Each one's scale counts against the `usual_scale`.

    `mean_root` is a root of the covariance of the sites' means. `weight` is T + ν, the number of
    times that Σ is worth, and `counts` are the readings that each site's mean rests on.
    """

    smoother: Smoother
    steps: Floats
    mean_root: Floats
    usual_scale: float
    weight: float
    counts: Floats
    _drawn: dict[White, list[Floats]] = field(default_factory=dict)

    @cached_property
    def _responses(self) -> list[Floats]:
        return self.smoother.response(self.mean_root)

    def factor(self, step: int) -> float:
        """Return the factor on a step's variances."""
        return float(self.smoother.scales[step]) / self.usual_scale

    def variances(self, step: int) -> Floats:
        """Return those of a step's unknown values."""
        of_mean = np.sum(self._responses[step] ** 2, axis=1)
        return self.factor(step) * (np.diag(self.smoother.covariance(step)) + of_mean)

    def errors(self, step: int, white: White) -> tuple[Floats, Floats]:
        """Return draws of the unknown values' errors: given the means, and from the means'."""
        lasting = white.lasting()
        count = len(self.mean_root)
        of_mean = self._responses[step] @ lasting.normal(Use.SITE_MEANS, count)
        if white.line is None:  # One step alone is wanted.
            root = square_root(self.smoother.covariance(step))
            own: Floats = root @ white.normal(Use.SITE_INNOVATIONS, len(root))
        else:
            if lasting not in self._drawn:
                whites = [white.of_step(time) for time in self.steps.tolist()]
                shocks = [one.normal(Use.SITE_INNOVATIONS, count) for one in whites]
                is_noisy = self.smoother.weights.any()
                noises = (
                    [one.normal(Use.MEASUREMENT, count) for one in whites] if is_noisy else shocks
                )
                self._drawn[lasting] = self.smoother.draws(shocks, noises)
            own = self._drawn[lasting][step]
        return np.sqrt(self.factor(step)) * own, np.sqrt(self.factor(step)) * of_mean

    def left_out(self, step: int) -> tuple[Floats, Floats]:
        """Return the mean and variance of each site's anomaly, without its reading at a step."""
        smoother = self.smoother
        mean, variance = smoother.left_out(step)
        residual = smoother.mean[step] - mean
        # Σ and the means have seen this reading, so take it out again (Sherman and Morrison).
        innovation = smoother.dynamics.innovations(smoother.mean[max(step - 1, 0) : step + 1])[-1]
        leverage = innovation @ smoother.dynamics.precision @ innovation / self.weight
        of_mean = self.counts / np.maximum(self.counts - 1, 0.5)
        own_share = np.mean(residual**2 / variance) / self.weight
        widened = residual * of_mean / max(1 - leverage + own_share, 0.1)
        is_exact = ~smoother.is_unknown[step]
        mean = np.where(is_exact, smoother.mean[step] - widened, mean)
        return mean, self.factor(step) * of_mean * variance


class _Kriged(NamedTuple):
    """The anomalies' posterior, and how its β and η follow each of the unknown values."""

    posterior: Posterior
    on_beta: Floats
    on_eta: Floats


@dataclass(frozen=True, eq=False)
class Anomalies:
    """One time's anomalies at all the sites, which are kriged only if another place is asked for.

    The `unknown` ones have errors of some `covariance`. `spreads` are the coefficients' priors.
    """

    spec: Specification
    parameters: CovarianceParameters
    observations: Observations
    spreads: Floats
    unknown: Ints
    covariance: Floats

    def kriged(self) -> _Kriged:
        """Return the posterior if every value were known, and how it follows the unknown ones."""
        parameters = self.parameters
        problem = self.spec.problem(Data.of(self.observations), parameters.noise)
        problem = self.spec.engine.mapped(with_coefficient_prior(problem, self.spreads), parameters)
        posterior = self.spec.engine.posterior(problem, parameters)
        if not len(self.unknown):
            return _Kriged(posterior, posterior.trend_root[:, :0], posterior.weights[:, :0])
        system = problem.condition(parameters.theta, parameters.fine).system
        sites = self.observations.take(self.unknown)
        weights = 1 / posterior.nugget.diagonal(sites)
        right = (posterior.basis.matrix(sites).T * weights).toarray(order="C")
        on_trend = posterior.weights[:, 1:]
        trend_part = (posterior.design.x(sites) @ posterior.trend_root).T * weights
        trend_part -= on_trend.T @ right
        on_eta = system.colour(system.half_solve(right)) - on_trend @ trend_part
        return _Kriged(posterior, posterior.trend_root @ trend_part, on_eta)

    def posterior(self, places: int) -> Posterior:
        """Return the posterior, for use at so many places.

        Only a large map asks again and again. Were it kept for a few places as well, a series
        would hold far more than it is asked for.
        """
        return self._kept if places > self.spec.prior.basis.size else self._solved()

    @cached_property
    def _kept(self) -> Posterior:
        return self._solved()

    def _solved(self) -> Posterior:
        """Return the posterior, with the errors of the unknown values."""
        posterior, on_beta, on_eta = self.kriged()
        if not len(self.unknown):
            return posterior.without_data()
        root = square_root(self.covariance)
        return replace(
            posterior.without_data(),
            trend_root=np.hstack([posterior.trend_root, on_beta @ root]),
            weights=np.hstack([posterior.weights, -on_eta @ root]),
        )

    def draw(self, white: White, errors: Floats) -> Draws:
        """Return draws, given those of the unknown values' errors."""
        posterior, on_beta, on_eta = self.kriged()
        beta, eta = posterior.drawn_weights(white)
        return posterior.draws_from(white, beta + on_beta @ errors, eta + on_eta @ errors)


class SiteConditioning(NamedTuple):
    """The `ConditioningData` of a time: its readings, and its step in its span."""

    data: Data
    span: SolvedSpan
    step: int

    def covariance(self) -> Covariance | None:
        """Return nothing: there is no one K."""

    def factor(self) -> System | None:
        """Return nothing: there is no one factor."""

    def forms(self, rows: sparse.csr_array) -> Floats:
        """Refuse: means over regions come from draws."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class AtSites(Predictor):
    """The `lasting` field, taken as known, plus the `anomalies`.

    A site whose value is unknown has that of the autoregression, with the `variances`, in place of
    the kriged anomaly.
    """

    lasting: LastingField
    anomalies: Anomalies
    variances: Floats
    left_out_at_sites: tuple[Floats, Floats] | None = None  # Only once it is wanted.

    def _kinds(self, places: Places) -> tuple[Ints, Ints]:
        """Return each place's site, and its number among the unknown ones; -1 for none."""
        site = self.lasting.network.find(places)
        numbers = np.full(len(self.lasting.locations.xy) + 1, -1)
        numbers[self.anomalies.unknown] = np.arange(len(self.anomalies.unknown))
        return site, numbers[site]

    @property
    def _field_shares(self) -> Floats:
        """The shares of the `variances` that are not measurement error, which Σ includes."""
        return np.maximum(1 - self.nugget.measurement_variance / self.variances, 0.1)

    def at(self, places: Places, variance: bool = True) -> Normal:
        site, unknown = self._kinds(places)
        is_unknown: Bools = unknown >= 0
        mean = self.lasting.at(places, site)
        smooth = np.zeros(len(places))
        fine = np.zeros(len(places))
        mean[is_unknown] += self.anomalies.observations.value[site[is_unknown]]
        smooth[is_unknown] = (self._field_shares * self.variances)[unknown[is_unknown]]
        if (is_kriged := ~is_unknown).any():
            normal = self.anomalies.posterior(len(places)).at(places.take(is_kriged), variance)
            mean[is_kriged] += normal.mean
            smooth[is_kriged] = normal.smooth
            fine[is_kriged] = normal.fine
        return Normal(mean, smooth, fine)

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        mean, variance = self.anomalies.posterior(len(places)).coefficient(places, column)
        if self.lasting.locations.is_changing[column]:  # That term is no part of what is kriged.
            return mean + self.lasting.normals.slopes[column], variance
        usual, error = self.lasting.kriged.coefficient(places, column)
        return mean + usual, variance + error

    @property
    def _conditioning(self) -> SiteConditioning:
        assert isinstance(self.conditioning, SiteConditioning)
        return self.conditioning

    def draw(self, white: White) -> Draws:
        _, span, step = self._conditioning
        own, of_mean = span.errors(step, white)
        values = self.anomalies.observations.value[self.anomalies.unknown, None]
        unknown = values + np.sqrt(self._field_shares)[:, None] * (own + of_mean)
        return _SiteDraws(self.without_data(), white, own, unknown)

    def prior_variance(self) -> Callable[[Places], Floats]:
        parts = (
            self.lasting.kriged.prior_variance(),
            self.anomalies.kriged().posterior.prior_variance(),
        )
        return partial(_sum_at, parts)

    def without_data(self) -> Self:
        return replace(self, conditioning=None)

    def for_left_out(self) -> Self:
        if self.left_out_at_sites is not None:
            return self
        _, span, step = self._conditioning
        return replace(self.without_data(), left_out_at_sites=span.left_out(step))

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        at_sites = self.for_left_out().left_out_at_sites
        assert at_sites is not None
        anomalies, variances = at_sites
        site = self._kinds(observations)[0]
        mean = self.lasting.at(observations, site) + anomalies[site]
        variance = variances[site] + np.maximum(observations.noises(0.0) - self.nugget.noise, 0)
        if (is_new := site < 0).any():
            new = self.anomalies_at(observations.take(is_new))
            anomaly, variance[is_new] = self.anomalies.kriged().posterior.left_out(new)
            mean[is_new] = observations.value[is_new] - new.value + anomaly
        return mean, variance

    def anomalies_at(self, new: Observations) -> Observations:
        """Return the anomalies at stations that are no sites, with the lasting field's error."""
        terms = self.anomalies.spec.trend.matrix(new.covariates, len(new))
        kriged = self.lasting.kriged.at(new)
        return Observations(
            new.xy,
            {**new.covariates, TERMS: terms},
            new.weights(),
            value=new.value - kriged.mean - terms @ self.lasting.normals.slopes,
            noise=new.noises(self.nugget.noise) + kriged.smooth + kriged.fine,
        )

    def with_stations(self, new: Observations) -> Self:
        """Return the predictor whose anomalies are also kriged from stations that are no sites."""
        sites = self.anomalies.observations
        every = replace(sites, noise=sites.noises(self.nugget.noise)).joined(self.anomalies_at(new))
        return replace(self, anomalies=replace(self.anomalies, observations=every))

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        usual, lasting = self.lasting.kriged.before_data(replace(observations, noise=None))
        anomaly, passing = self.anomalies.kriged().posterior.before_data(observations)
        of_slopes = self.lasting.of_slopes(observations, self._kinds(observations)[0])
        return usual + anomaly + of_slopes, lasting + passing


def _sum_at(functions: tuple[Callable[[Places], Floats], ...], places: Places) -> Floats:
    return np.sum([function(places) for function in functions], axis=0)


@dataclass(frozen=True, eq=False)
class _SiteDraws:
    """The `Draws` of a time, given the anomalies that are `unknown` and their `errors`."""

    predictor: AtSites
    white: White
    errors: Floats
    unknown: Floats

    @cached_property
    def _anomalies(self) -> Draws:
        return self.predictor.anomalies.draw(self.white, self.errors)

    def __call__(self, places: Places, numbers: Ints, members: slice) -> Floats:
        predictor = self.predictor
        site, unknown = predictor._kinds(places)
        known = predictor.lasting.at(places, site)
        values = np.repeat(known[:, None], len(range(self.white.members)[members]), axis=1)
        values[unknown >= 0] += self.unknown[unknown[unknown >= 0], members]
        if (marks := unknown < 0).any():
            values[marks] += self._anomalies(places.take(marks), numbers[marks], members)
        return values
