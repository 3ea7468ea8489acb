"""The sparse engine: estimating and conditioning on normal data, for one field or a group."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import meanwhile
from xfrk.core.arrays import Bools, Floats
from xfrk.core.basis.cells import thinness
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.covariance.prior import Covariance, Prior
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.em import estimate_by_em
from xfrk.core.estimation.likelihood import likelihood_terms, white_log_likelihood
from xfrk.core.estimation.local import SAFE_SPREAD, map_evidence, map_from
from xfrk.core.estimation.moments import estimate_by_moments
from xfrk.core.estimation.outliers import Surroundings, gross_errors
from xfrk.core.estimation.parameters import (
    CovarianceParameters,
    RowState,
    SliceFit,
    SliceReport,
)
from xfrk.core.estimation.part import Subsample, windows
from xfrk.core.estimation.problem import Group, LeastSquares, Problem, SolvedProblem, least_squares
from xfrk.core.estimation.reduced import reduced_terms
from xfrk.core.estimation.search import ONE_STEP, Held, Space, search
from xfrk.core.estimation.usual import Usual, rescaled
from xfrk.core.estimation.variogram import variogram_intercept
from xfrk.core.linalg.scratch import recycling
from xfrk.core.noise.local import VarianceMap
from xfrk.core.noise.nugget import NUGGET_FLOOR, Nugget, Roughness
from xfrk.core.options import FitOptions
from xfrk.core.prediction.between import Between
from xfrk.core.prediction.far import Far
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.prediction.ripple import Ripple
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError
from xfrk.settings import EM, Moments

# Default bases past the first size start from a part of the data, or past the second if a coarser
# fit gives a start. Past the third they end there.
_START_FROM_PART = 60_000
_RESTART_FROM_PART = 150_000
_ESTIMATE_ON_PART = 500_000
# The factor on a search's tolerance where its result is only a start, or serves only a tile. The
# estimate on a part then gets just one step on the whole.
ROUGH = 5
# The fine knots in such a part.
_STARTING_PART = 30_000
_FINAL_PART = 150_000
_FEWEST_SCREENED = 20
# Results get a cutoff if one left-out prediction is the first of these times the greatest value
# seen. It is then at the second.
_OVERSHOOT = 3.0
_CUTOFF = 1.25
# From once to so many times the evidence that tells a field from white noise, its structure comes
# in gradually. A switch would move the map by a third of its error.
_CLEAR_STRUCTURE = 1.5
_PLAIN_ROWS = RowState()


def _with_sources(problem: Problem, posterior: Posterior, fit: SliceFit) -> SliceFit:
    """Add each source's count, its mean excess over the field, and its declared error."""
    counts = np.zeros(len(problem.prior.sources))
    biases = np.full(len(counts), np.nan)
    errors = np.full(len(counts), np.nan)
    for one in problem.sets:
        observations = one.observations
        weighted = one.at(fit.covariance.theta)
        field = posterior.predict(replace(observations, source=0), variance=False)[0]
        number = observations.source - 1
        scale = 1.0 if problem.prior.basis.sensors[number].is_same else weighted.scale
        excess = observations.value + one.shift - scale * field
        counts[number] = len(observations)
        biases[number] = np.average(excess, weights=1 / weighted.variances())
        errors[number] = np.median(observations.noises(0.0))
    return fit.with_report(source_counts=counts, source_biases=biases, source_errors=errors)


def evidence_of_structure(gain: float, count: int) -> float:
    """Return a gain in log likelihood over white noise, over the least that tells them apart."""
    return float(gain / (0.75 * np.log(count)))


@dataclass(frozen=True, eq=False)
class Engine:
    """What the slices of one model share: K's model on a basis, the learnt trend, the options.

    Without `is_smooth` the mean is bilinear between a grid's cells, as model format 1 has it.
    Without `is_even` the errors ripple, and jump where a level fades, as formats 1 to 3 have them.
    A slice that says too little, or that is new to the model, takes what is `usual`.
    """

    prior: Prior
    trend: Trend
    options: FitOptions
    is_smooth: bool = True
    is_even: bool = True
    usual: Usual = field(default_factory=Usual)

    has_early_cavities: ClassVar[bool] = True
    """Whether `cavities` can be had from an estimate, before `conclude`."""
    earlier_evidence: ClassVar[float] = 0.0
    """The `evidence_of_structure` that a slice has before its own data."""

    def lent(self, trend: LeastSquares, data: Data, to_all: bool = False) -> LeastSquares:
        """Return a slice's trend with priors on the coefficients that it cannot determine."""
        if self.usual.trend is None:
            return trend
        x = self.trend.matrix(data.sample.covariates, len(data.sample))
        return trend._replace(design=self.usual.trend.lend(trend.design, x, to_all))

    def problem(self, data: Data, noise: float | None = None) -> Problem:
        """Return a slice ready for estimation; `noise` is its σε² if that is already known."""
        trend = self.lent(least_squares(self.trend, data), data)
        noise = self.options.common_noise if noise is None else noise
        if noise is None and not trend.is_exact:
            noise = variogram_intercept(self.prior.basis.surface, data.sample.xy, trend.residuals)
        if self.usual.parameters is None or not self.usual.is_needed(trend, data.count):
            return Problem.of(self.prior, data, trend, noise or 0.0)
        if trend.is_exact:
            trend = trend._replace(is_exact=False, residuals=0 * trend.residuals)
        problem = Problem.of(self.prior, data, trend, noise or 0.0)
        return replace(problem, is_scant=True, variance=self.usual.parameters.report.variance)

    @property
    def is_estimated_on_part(self) -> bool:
        """Whether the basis is so large that windows of the data give its final parameters."""
        return self.prior.basis.is_automatic and self.prior.basis.size > _ESTIMATE_ON_PART

    @cached_property
    def held(self) -> Held:
        """What the search leaves alone. Cell means without errors are met, if the knots can."""
        held = self.options.held
        basis = self.prior.basis
        is_met = self.options.support == "cells" and not (self.options.has_noise or basis.sensors)
        if basis.cells is None or not basis.is_automatic or not is_met:
            return held
        thin = thinness(basis.surface, basis.levels[-1], basis.cells)
        return replace(held, least_fine=not thin.any())

    def nugget(self, parameters: CovarianceParameters) -> Nugget:
        """Return a slice's D."""
        logs = parameters.variance_maps
        local = None if logs is None else VarianceMap(self.prior.pyramid, logs, self.is_even)
        is_noise = self.options.noise_sd == "nugget"
        roughness = Roughness(self.prior.basis, local)
        return Nugget(parameters.fine, parameters.noise, is_noise, roughness)

    def mapped(self, problem: Problem, parameters: CovarianceParameters) -> Problem:
        """Return a problem under the variance maps of some parameters, or under none."""
        return problem.under(self.nugget(parameters).roughness.local)

    def report(self, fit: SliceFit) -> dict[str, Any]:
        """Return a slice's covariance parameters by name, in the user's units."""
        parameters = fit.covariance
        fine, noise = replace(self.nugget(parameters), noise=fit.report.mean_noise).split
        return {
            **self.prior.report(parameters.theta),
            **self.prior.implied(parameters.theta),
            "fine_scale_variance": fine,
            "noise_variance": noise,
        }

    def covariance(self, parameters: CovarianceParameters) -> Covariance:
        """Return a slice's K."""
        even = self.prior.at(parameters.theta)
        local = self.nugget(parameters).roughness.local
        return even if local is None else even.scaled(local.at_knots)

    def predictor(self, problem: Problem, fit: SliceFit) -> Predictor:
        """Return what predicts a slice that has been concluded."""
        return self.posterior(problem, fit.covariance, rows=fit.rows)

    def posterior(
        self,
        problem: Problem,
        parameters: CovarianceParameters,
        variances: bool = True,
        rows: RowState = _PLAIN_ROWS,
    ) -> Posterior:
        """Condition on a slice. One that its trend explains exactly has no error."""
        basis = self.prior.basis
        terms = len(problem.trend.beta)
        count = problem.count + sum(len(one.observations) for one in problem.sets)
        nugget = replace(self.nugget(parameters), count=count)
        problem = problem.under(nugget.roughness.local)
        trend_alone = Posterior(
            basis=basis,
            nugget=replace(nugget, roughness=Roughness(basis, problem.local)),
            transform=replace(self.options.transform, cutoff=rows.cutoff),
            conditioning=SolvedProblem(problem.without_factor(), parameters, rows),
            pattern=self.prior.pattern,
            design=problem.trend.design,
            beta=problem.trend.beta,
            trend_root=np.zeros((terms, terms)),
            weights=np.zeros((basis.size, terms + 1)),
            inverse=np.empty(0),
            far=None,
        )
        if problem.trend.is_exact:
            return trend_alone
        solve = problem.condition(parameters.theta, parameters.fine)
        information = solve.gram.shared[self.prior.pattern.diagonal]
        posterior = replace(
            trend_alone,
            beta=solve.beta,
            trend_root=solve.trend_root,
            weights=solve.weights,
            between=self._between(problem, solve.weights[:, 0], information),
        )
        if not variances:
            return posterior
        ripple = self.ripple(parameters, posterior.nugget, information)
        return replace(
            posterior,
            inverse=ripple.added_to(solve.system.inverse) if ripple else solve.system.inverse,
            far=self.far(parameters) if basis.is_automatic else None,
            ripple=ripple,
        )

    def _between(self, problem: Problem, eta: Floats, information: Floats) -> Between | None:
        basis = self.prior.basis
        level = basis.levels[-1]
        if not (basis.is_automatic and level.is_bilinear):
            return None
        assert isinstance(level, SplineLevel)
        span = basis.spans[-1]
        seen = information[span] > 1e-4 * information[span].mean()
        return Between(level, eta[span], seen, problem.local, self.is_smooth)

    def ripple(
        self, parameters: CovarianceParameters, nugget: Nugget, information: Floats
    ) -> Ripple | None:
        """Return what evens a slice's errors, given the diagonal of its S'D⁻¹S."""
        if not self.is_even:
            return None
        return Ripple.of(self.prior, parameters.theta, nugget, information)

    def far(self, parameters: CovarianceParameters) -> Far:
        """Return what stands in for each term where its functions have faded out."""
        return Far(partial(self.prior.far_variances, parameters.theta, self.is_even))

    def at_data(self, problem: Problem, parameters: CovarianceParameters) -> Posterior:
        """Return the posterior on the problem's present data, for use where no level has faded."""
        problem = self.mapped(problem, parameters)
        posterior = self.posterior(problem, parameters, variances=False)
        return replace(
            posterior, inverse=problem.condition(parameters.theta, parameters.fine).system.inverse
        )

    def left_out(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Floats, Floats]:
        """Return the prediction of each row of the sample from the others, and its variance."""
        return self.at_data(problem, parameters).left_out(problem.data.sample)

    def cavities(self, problem: Problem, parameters: CovarianceParameters) -> tuple[Floats, Floats]:
        """Return each given observation's prediction from the others, and its variance."""
        return self.at_data(problem, parameters).cavities(problem.given)

    def neighbour_points(self, observations: Observations) -> Floats:
        """Return the points among which an observation's neighbours are the nearest."""
        return self.prior.basis.surface.embed(observations.xy)

    def refitted(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Estimate again, from parameters that have `cavities`, after the data have changed."""
        return self.estimate(problem, fit.covariance)

    def time_scale(self, parameters: CovarianceParameters) -> float:
        """Return the time in which a slice's field changes by its own size, if it moves at all."""
        return np.inf

    def with_gross_errors(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Add the gross errors, for a warning, and any cutoff."""
        sample = problem.data.sample
        if not self._is_screened(sample):
            return fit
        mean, variance = self.left_out(problem, fit.covariance)
        return self.screened(fit, sample, problem.trend.residuals, mean, variance)

    def _is_screened(self, sample: Observations) -> bool:
        is_normal = not self.options.transform.family
        return is_normal and self.prior.basis.is_automatic and len(sample) >= _FEWEST_SCREENED

    def screened(
        self,
        fit: SliceFit,
        sample: Observations,
        about_trend: Floats,
        mean: Floats,
        variance: Floats,
    ) -> SliceFit:
        """Add the gross errors and any cutoff, given the sample's leave-one-out predictions."""
        if not self._is_screened(sample):
            return fit
        transform = self.options.transform
        around = Surroundings(self.prior.basis.surface.embed(sample.xy), about_trend)
        some = sample.take(gross_errors(around, sample.value - mean, variance))
        named = np.column_stack([some.xy, transform.inverse(some.value, 0.0)])
        cutoff = self.cutoff(sample, mean, variance)
        return fit.with_rows(gross_errors=named if len(some) else None, cutoff=cutoff)

    def cutoff(self, observations: Observations, mean: Floats, variance: Floats) -> float:
        """Return a cutoff for the normal field, if its left-out predictions run far past the data.

        A sharp edge takes a huge variance on the log scale, and exp(mean + variance / 2) explodes.
        """
        logs = self.options.transform.log_rates(observations)
        if logs is None or not np.any(mean + variance / 2 > logs.max() + np.log(_OVERSHOOT)):
            return np.inf
        return float(logs.max() + np.log(_CUTOFF))

    def map_evidence(self, problem: Problem, parameters: CovarianceParameters) -> Floats:
        """Return what a slice under stationary parameters says of its variance maps."""
        even = self.at_data(problem, parameters)
        solve = problem.condition(parameters.theta, parameters.fine)
        return map_evidence(self.prior.pyramid, solve, even)

    def localised(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Add variance maps to a stationary estimate, if they are wanted."""
        wanted = self.options.is_local(self.prior.basis)
        if wanted is False or problem.trend.is_exact or problem.is_scant:
            return fit
        parameters = fit.covariance
        maps = map_from(self.prior.pyramid, self.map_evidence(problem, parameters), bool(wanted))
        if maps is None:
            return fit
        logs = maps.logs
        while np.ptp(logs) > SAFE_SPREAD:
            try:
                self.posterior(problem, replace(parameters, variance_maps=logs), variances=False)
                break
            except np.linalg.LinAlgError:  # A flat region, such as sea ice, has defeated rounding.
                logs = np.maximum(logs, logs.min() + 2)
        return fit.with_covariance(variance_maps=logs).with_report(maps_gain=maps.gain)

    def estimate_group(
        self, group: Group, warm: CovarianceParameters | None, tolerance_factor: float = 1
    ) -> SliceFit:
        """Estimate the parameters that a group of fields share."""
        method = self.options.method
        held = self.held
        if isinstance(method, EM):
            return estimate_by_em(group, held, method)
        if isinstance(method, Moments):
            assert isinstance(group, Problem)
            return estimate_by_moments(group, held, method)
        exact = partial(likelihood_terms, self.options.method == "reml")
        terms = reduced_terms if self.options.method == "reduced" else exact
        if terms is exact and self.prior.basis.is_automatic and isinstance(group, Problem):
            return search(
                group, terms, held, warm, tolerance_factor, partial(self.log_likelihood, group)
            )
        return search(group, terms, held, warm, tolerance_factor)

    def log_likelihood(self, problem: Problem, theta: Floats, fine: float) -> float:
        """Return the log-likelihood, or REML's, at some parameters."""
        return problem.condition(theta, fine).log_likelihood(self.options.method == "reml")

    def terms(
        self, theta: Floats, fine: float, problem: Problem, restricted: bool | None = None
    ) -> tuple[float, Floats, Floats]:
        """Return it with its gradient and information. The method says if it is `restricted`."""
        restricted = self.options.method == "reml" if restricted is None else restricted
        return likelihood_terms(restricted, theta, fine, problem)

    def free(self, space: Space) -> Bools:
        """Mark the entries of [θ, log σδ²] that a slice estimates."""
        return space.free.copy()

    def estimate(
        self,
        problem: Problem,
        warm: CovarianceParameters | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        """Estimate one field's parameters."""
        if problem.trend.is_exact:
            return self.no_estimate(0.0)
        if problem.is_scant:
            return self.borrowed(problem)
        basis = self.prior.basis
        least = _RESTART_FROM_PART if warm else _START_FROM_PART
        if basis.is_automatic and basis.size > least and self.options.method in ("reml", "ml"):
            # Recycling apart, so that the part's buffers are gone before the whole needs room.
            with meanwhile(problem.prepare), recycling():
                of_parts = self._estimate_on_parts(problem, warm, tolerance_factor)
            if of_parts and self.is_estimated_on_part:
                return of_parts.with_covariance(noise=problem.noise)
            warm = of_parts.covariance if of_parts else warm
            if of_parts and tolerance_factor >= ROUGH:
                tolerance_factor = ONE_STEP
        fit = self.estimate_group(problem, warm, tolerance_factor)
        return fit.with_covariance(noise=problem.noise)

    def borrowed(self, problem: Problem) -> SliceFit:
        """Return the usual parameters, with a slice's own scale if slices have one."""
        assert self.usual.parameters is not None
        parameters = replace(self.usual.parameters.covariance, noise=problem.noise)
        if self.usual.is_scaled and not self.options.held:
            parameters = rescaled(self.mapped(problem, parameters), parameters)
        fit = replace(self.usual.parameters, covariance=parameters)
        return fit.with_report(status="borrowed" if problem.is_scant else "fitted", converged=True)

    def _estimate_on_parts(
        self, problem: Problem, warm: CovarianceParameters | None, tolerance_factor: float
    ) -> SliceFit | None:
        """Estimate on a part of the data, after a smaller one if there is no other start."""
        if self.is_estimated_on_part:
            part = Subsample(_FINAL_PART)
            tolerance_factor = 1
        else:
            part = Subsample(min(_STARTING_PART, self.prior.basis.size // 4))
            tolerance_factor /= 2
        if warm is None and (start := self._estimate_on(part.glimpse(), problem, None, ROUGH / 2)):
            warm = start.covariance
        return self._estimate_on(part, problem, warm, tolerance_factor)

    def _estimate_on(
        self,
        part: Subsample,
        problem: Problem,
        warm: CovarianceParameters | None,
        tolerance_factor: float,
    ) -> SliceFit | None:
        """Estimate on windows of the data; None if they cannot stand for the whole."""
        around, data = windows(self.prior.basis, problem.data, part)
        smaller = replace(self, prior=self.prior.on(around))
        try:
            within = smaller.problem(data, problem.noise)
        except InputError:  # The windows miss a category of the trend.
            return None
        if within.trend.is_exact:
            return None
        return smaller.estimate_group(within, warm, tolerance_factor)

    def no_estimate(self, variance: float) -> SliceFit:
        """Return the parameters of a field with no variance (zero) or no data (NaN)."""
        theta = np.full(self.prior.size, variance if self.prior.name == "full" else np.nan)
        if variance == 0 and self.prior.name != "full":
            theta[self.prior.variances] = -np.inf
        parameters = CovarianceParameters(theta, variance, variance)
        return SliceFit(parameters, report=SliceReport(converged=variance == 0))

    def empty(self, count: int) -> SliceFit:
        """Return the parameters of a slice that cannot be fitted."""
        nothing = np.full(len(self.trend.names()), np.nan)
        return self.no_estimate(np.nan).with_report(
            status="empty",
            count=count,
            coefficients=nothing,
            errors=nothing,
        )

    def conclude(self, problem: Problem, estimate: SliceFit, own: bool = True) -> SliceFit:
        """Condition on a field. If the estimate is its `own`, test it against white noise."""
        if problem.is_scant:
            return self.described(problem, estimate)
        if problem.trend.is_exact:
            return self.described(
                problem, estimate.with_report(status="exact", log_likelihood=np.nan)
            )
        fit = self._with_likelihood(problem, estimate.with_report(status="fitted"))
        is_free = not (self.options.held or self.held.least_fine or problem.sets)
        if own and is_free and self.options.method in ("reml", "ml"):
            fit = self._against_white_noise(problem, fit)
        if self.options.method == "reml":  # With X in the user's units.
            scale = problem.trend.design.scale
            of_units = np.log(scale[scale < np.inf]).sum()
            fit = fit.with_report(log_likelihood=fit.report.log_likelihood - of_units)
        fit = self.with_gross_errors(problem, fit)
        if fit.report.status == "fitted" or self.options.stationary is False:
            fit = self.localised(problem, fit)
        return self.described(problem, fit)

    def _with_likelihood(self, problem: Problem, fit: SliceFit) -> SliceFit:
        value = self.log_likelihood(problem, fit.covariance.theta, fit.covariance.fine)
        return fit.with_report(log_likelihood=value)

    def _against_white_noise(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Draw a fit towards white noise, unless its likelihood is clearly higher."""
        white, fine = self.white(problem)
        evidence = evidence_of_structure(fit.report.log_likelihood - white, problem.data.count)
        evidence += self.earlier_evidence
        if evidence < 1:
            fit = fit.with_report(status="white")
        if evidence >= _CLEAR_STRUCTURE or not self.prior.basis.is_automatic:
            return fit
        kept = max(evidence - 1, 0) / (_CLEAR_STRUCTURE - 1)
        flattened = self._flattened(fit.covariance, problem, fine, kept)
        return self._with_likelihood(problem, replace(fit, covariance=flattened))

    def described(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Add to a slice's final parameters what its summary shows."""
        coefficients, errors = self.coefficients(problem, fit)
        if self.prior.sources:
            posterior = self.posterior(problem, fit.covariance, variances=False)
            fit = _with_sources(problem, posterior, fit)
        return fit.with_report(
            count=problem.data.count,
            coefficients=coefficients,
            errors=errors,
            mean_noise=float(problem.data.sample.noises(fit.covariance.noise).mean()),
            variance=problem.variance,
        )

    def coefficients(self, problem: Problem, fit: SliceFit) -> tuple[Floats, Floats]:
        """Return those of a slice's trend, and their standard errors."""
        return self.posterior(problem, fit.covariance, variances=False).coefficients()

    def white(self, problem: Problem) -> tuple[float, float]:
        """Return the best log-likelihood without any spatial structure, and its σδ²."""
        unexplained = problem.variance - problem.totals().noise
        fine = max(unexplained, NUGGET_FLOOR * problem.variance) / problem.weight

        def at(fine: float) -> tuple[float, float]:
            squares, log_determinant = self.nugget_statistics(problem, fine)
            restricted = self.options.method == "reml"
            return white_log_likelihood(restricted, fine, problem, squares, log_determinant)

        value, better = at(fine)
        return max((value, fine), (at(better)[0], better))

    def nugget_statistics(self, problem: Problem, fine: float) -> tuple[Floats, float]:
        """Return Z'D⁻¹Z and log |D|."""
        weighted = problem.statistics.at(fine)
        return weighted.gram(0).dense, weighted.log_determinant

    @property
    def plain_theta(self) -> Floats:
        """The θ whose ranges a field without structure is given."""
        return np.array([parameter.start for parameter in self.prior.parameters])

    def _flattened(
        self, estimate: CovarianceParameters, problem: Problem, fine: float, kept: float
    ) -> CovarianceParameters:
        """Give the variance to the nugget, where a rough level would mimic it and map the noise.

        The result lies a share `kept` of the way back to the estimate.
        """
        flat = self.plain_theta
        flat[self.prior.variances] = np.log(0.1 * problem.variance / problem.data.count)
        if not kept:
            return replace(estimate, theta=flat, fine=fine)
        theta = flat + kept * (estimate.theta - flat)
        variances = self.prior.variances
        theta[variances] = np.log((1 - kept) * np.exp(flat) + kept * np.exp(estimate.theta))[
            variances
        ]
        return replace(estimate, theta=theta, fine=fine + kept * (estimate.fine - fine))
