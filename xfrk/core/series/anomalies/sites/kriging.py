"""Kriging one time's anomalies from all the sites, with their gaps filled, to other places.

Every time has the same sites, and the same covariance but for a scale. So one factor of P serves
the whole series, and a time costs a few triangular solves.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.systems import ScaledSystem, System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.white import White
from xfrk.core.prediction.far import Far, ScaledFar
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws
from xfrk.core.series.anomalies.sites.fields import with_coefficient_prior
from xfrk.core.series.anomalies.sites.spans import Gaps


@dataclass(frozen=True, eq=False)
class SharedFactor:
    """P for some `sites` under the series' own `parameters`. It is factored when first needed."""

    spec: Specification
    parameters: CovarianceParameters
    sites: Observations

    @cached_property
    def system(self) -> System:
        """The factor."""
        parameters = self.parameters
        problem = self.spec.problem(Data.of(self.sites), parameters.noise)
        problem = self.spec.engine.mapped(problem, parameters)
        return problem.condition(parameters.theta, parameters.fine).system

    @cached_property
    def far(self) -> Far:
        """What stands in where the functions have faded out."""
        return self.spec.engine.far(self.parameters)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "system"}


@dataclass(frozen=True, eq=False)
class Anomalies:
    """One time's anomalies at all the sites, of which the `gaps` are uncertain.

    `spreads` are the coefficients' priors. The `shared` factor is there if it serves this time.
    """

    spec: Specification
    parameters: CovarianceParameters
    observations: Observations
    spreads: Floats
    gaps: Gaps
    shared: SharedFactor | None

    @property
    def _scale(self) -> float:
        assert self.shared is not None
        return self.parameters.fine / self.shared.parameters.fine

    def _problem(self) -> Problem:
        problem = self.spec.problem(Data.of(self.observations), self.parameters.noise)
        problem = with_coefficient_prior(problem, self.spreads)
        if self.shared is not None:
            problem = replace(problem, system=ScaledSystem(self.shared.system, self._scale))
        return self.spec.engine.mapped(problem, self.parameters)

    def _as_if_known(self, problem: Problem, variances: bool = True) -> Posterior:
        posterior = self.spec.engine.posterior(problem, self.parameters, variances)
        if self.shared is None or posterior.far is None:
            return posterior
        return replace(posterior, far=ScaledFar(self.shared.far, self._scale))

    def as_if_known(self, variances: bool = True) -> Posterior:
        """Return the posterior if the gaps' values were readings."""
        return self._as_if_known(self._problem(), variances)

    def _response(
        self, problem: Problem, posterior: Posterior, errors: Floats
    ) -> tuple[Floats, Floats]:
        """Return how β and η follow errors of the gaps' values, which are on (gap, column)."""
        sites = self.observations.take(self.gaps.unknown)
        weighted = errors / posterior.nugget.diagonal(sites)[:, None]
        on_knots = posterior.basis.matrix(sites).T @ weighted
        solve = problem.condition(self.parameters.theta, self.parameters.fine)
        return solve.response(on_knots, posterior.design.x(sites).T @ weighted)

    def posterior(self) -> Posterior:
        """Return the posterior, with the errors of the gaps' values."""
        problem = self._problem()
        posterior = self._as_if_known(problem)
        if not len(self.gaps.unknown):
            return posterior
        beta, eta = self._response(problem, posterior, self.gaps.root())
        return replace(
            posterior,
            trend_root=np.hstack([posterior.trend_root, beta]),
            weights=np.hstack([posterior.weights, -eta]),
        )

    def for_points(self, variance: bool) -> Posterior:
        """Return all that points need of the `posterior`."""
        return (self.posterior() if variance else self.as_if_known(variances=False)).without_data()

    def draw(self, white: White, errors: Floats) -> Draws:
        """Return draws, given those of the gaps' errors."""
        problem = self._problem()
        posterior = self._as_if_known(problem)
        beta, eta = posterior.drawn_weights(white)
        if len(errors):
            of_beta, of_eta = self._response(problem, posterior, errors)
            beta = beta + of_beta
            eta = eta + of_eta
        return replace(posterior, inverse=np.empty(0)).draws_from(white, beta, eta)
