"""A complete choice of model and method, applied to one field or to a group of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xfrk.arrays import Floats
from xfrk.basis.automatic import Survey
from xfrk.covariance.choice import make_prior
from xfrk.covariance.prior import Prior
from xfrk.errors import InputError, warn
from xfrk.estimation.em import estimate_by_em
from xfrk.estimation.likelihood import likelihood_terms, white_log_likelihood
from xfrk.estimation.moments import estimate_by_moments
from xfrk.estimation.part import windows
from xfrk.estimation.problem import NUGGET_FLOOR, Estimate, Group, Problem, least_squares
from xfrk.estimation.reduced import reduced_terms
from xfrk.estimation.search import Held, search
from xfrk.estimation.variogram import variogram_intercept
from xfrk.estimation.warm import on_finer_basis
from xfrk.linalg.scratch import recycling
from xfrk.observations import Data
from xfrk.settings import EM, CovarianceChoice, MethodChoice, Moments
from xfrk.threads import meanwhile
from xfrk.trend.formula import Trend

# Default bases past the first size start from a part of the data; past the second, they end there.
_START_FROM_PART, _ESTIMATE_ON_PART = 80_000, 500_000
# The fine knots in such a part.
_STARTING_PART, _FINAL_PART = 30_000, 150_000
# The log-likelihood, for each observation, that halving the knot spacing must gain to go on.
_REFINEMENT_GAIN = 0.003


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fitted field, in numbers small enough to keep for every slice of a cube.

    `status` is "fitted"; "white" if no spatial structure was found; "exact" if the trend leaves
    no residual; or "empty" if there were too few observations.
    """

    estimate: Estimate
    status: str
    count: int
    log_likelihood: float
    coefficients: Floats
    errors: Floats
    mean_noise: float
    variance: float


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the fields of one model share. `noise` is σε², or None for the variogram's."""

    prior: Prior
    trend: Trend
    method: MethodChoice
    noise: float | None
    held: Held

    def problem(self, data: Data, noise: float | None = None) -> Problem:
        """Return a field ready for estimation; `noise` is its σε² if that is already known."""
        trend = least_squares(self.trend, data)
        noise = self.noise if noise is None else noise
        if noise is None and not trend.is_exact:
            noise = variogram_intercept(self.prior.basis.surface, data.sample.xy, trend.residuals)
        return Problem(self.prior, data, trend, noise or 0.0)

    def estimate_group(self, group: Group, warm: Estimate | None, slack: float = 1) -> Estimate:
        """Estimate the parameters that a group of fields share."""
        if isinstance(self.method, EM):
            return estimate_by_em(group, self.held, self.method)
        if isinstance(self.method, Moments):
            assert isinstance(group, Problem)
            return estimate_by_moments(group, self.held, self.method)
        exact = partial(likelihood_terms, self.method == "reml")
        terms = reduced_terms if self.method == "reduced" else exact
        return search(group, terms, self.held, warm, slack)

    def estimate(
        self, problem: Problem, warm: Estimate | None = None, slack: float = 1
    ) -> Estimate:
        """Estimate one field's parameters."""
        if problem.trend.is_exact:
            return self.no_estimate(0.0)
        basis = self.prior.basis
        is_large = basis.open_ended and basis.size > (
            _ESTIMATE_ON_PART if warm else _START_FROM_PART
        )
        if is_large and self.method in ("reml", "ml"):
            final = basis.size > _ESTIMATE_ON_PART
            # Recycling apart, so that the part's buffers are gone before the whole needs room.
            with meanwhile(problem.prepare), recycling():
                rough = self._estimate_on_part(problem, warm, final)
            if rough and final:
                return replace(rough, noise=problem.noise)
            warm = rough or warm
        return replace(self.estimate_group(problem, warm, slack), noise=problem.noise)

    def _estimate_on_part(
        self, problem: Problem, warm: Estimate | None, final: bool
    ) -> Estimate | None:
        """Estimate on windows of the data; None if they cannot stand for the whole."""
        knots = _FINAL_PART if final else _STARTING_PART
        around, data = windows(self.prior.basis, problem.data, knots)
        smaller = replace(self, prior=self.prior.on(around))
        try:
            part = smaller.problem(data, problem.noise)
        except InputError:  # The windows miss a category of the trend.
            return None
        return (
            None if part.trend.is_exact else smaller.estimate_group(part, warm, 1 if final else 10)
        )

    def no_estimate(self, variance: float) -> Estimate:
        """Return the parameters of a field with no variance (zero) or no data (NaN)."""
        theta = np.full(self.prior.size, variance if self.prior.name == "full" else np.nan)
        if variance == 0 and self.prior.name != "full":
            theta[self.prior.variances] = -np.inf
        return Estimate(theta, variance, variance, converged=variance == 0)

    def empty(self, count: int) -> Outcome:
        """Return the outcome of a field that cannot be fitted."""
        nothing = np.full(len(self.trend.names()), np.nan)
        return Outcome(
            self.no_estimate(np.nan), "empty", count, np.nan, nothing, nothing, np.nan, np.nan
        )

    def conclude(self, problem: Problem, estimate: Estimate, own: bool = True) -> Outcome:
        """Condition on a field. If the estimate is its `own`, test it against white noise."""
        status, value = "exact" if problem.trend.is_exact else "fitted", np.nan
        if status == "fitted":
            restricted = self.method == "reml"
            value = problem.condition(estimate.theta, estimate.fine).log_likelihood(restricted)
            if own and not self.held and self.method in ("reml", "ml"):
                white, fine = self._white(problem)
                if value - white < 0.75 * np.log(problem.data.count):
                    status = "white"
                if status == "white" and self.prior.basis.open_ended:
                    estimate = self._flattened(estimate, problem, fine)
                    value = problem.condition(estimate.theta, fine).log_likelihood(restricted)
            value -= restricted * np.log(problem.trend.design.scale).sum()  # X in the user's units
        coefficients = problem.posterior(estimate, variances=False).coefficients()
        noise = float(problem.data.sample.noises(estimate.noise).mean())
        return Outcome(
            estimate, status, problem.data.count, value, *coefficients, noise, problem.variance
        )

    def _white(self, problem: Problem) -> tuple[float, float]:
        """Return the best log-likelihood without any spatial structure, and its σδ²."""
        unexplained = problem.variance - problem.totals().noise
        fine = max(unexplained, NUGGET_FLOOR * problem.variance) / problem.weight
        value, better = white_log_likelihood(self.method == "reml", fine, problem)
        return max(
            (value, fine), (white_log_likelihood(self.method == "reml", better, problem)[0], better)
        )

    def _flattened(self, estimate: Estimate, problem: Problem, fine: float) -> Estimate:
        """Give the variance to the nugget, where a rough level would mimic it and map the noise."""
        theta = np.array([parameter.start for parameter in self.prior.parameters])
        theta[self.prior.variances] = np.log(0.1 * problem.variance / problem.data.count)
        return replace(estimate, theta=theta, fine=fine)


def refine(
    survey: Survey, data: Data, covariance: CovarianceChoice, make: "partial[Recipe]"
) -> tuple[Recipe, Problem, Estimate]:
    """Fit the default basis, halving its finest spacing for as long as the likelihood gains."""
    spacings, capped = survey.ladder()
    last: tuple[Prior, Estimate] | None = None
    for spacing in spacings:
        recipe = make(make_prior(covariance, survey.basis(spacing), data.sample.xy))
        problem = recipe.problem(data)
        warm = last and on_finer_basis(last[1], last[0], recipe.prior)
        estimate = recipe.estimate(problem, warm, slack=1 if spacing == spacings[-1] else 10)
        if problem.trend.is_exact:
            break
        if recipe.prior.basis.size > _ESTIMATE_ON_PART:
            given = problem.condition(estimate.theta, estimate.fine)
            estimate = replace(estimate, objective=given.log_likelihood(recipe.method == "reml"))
            del given
        if last and estimate.objective - last[1].objective < _REFINEMENT_GAIN * data.count:
            break
        last = (recipe.prior, estimate)
    else:
        if capped:
            warn(
                f"memory limits the basis to {recipe.prior.basis.size:,} knots, so detail finer "
                f"than about {spacing:.3g} counts as fine-scale variance. Fit smaller regions."
            )
    return recipe, problem, estimate
