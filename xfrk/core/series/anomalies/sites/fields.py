"""The field that carries the sites' anomalies to other places. It is the ordinary spatial model.

It is kriged from all the sites, with their gaps filled, under one covariance times a scale for each
time. The coefficients of its trend are drawn towards zero, which is the series' own trend.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import middle_covariance
from xfrk.core.noise.white import Memory
from xfrk.core.series.anomalies.fields import localised
from xfrk.core.series.anomalies.sites.smoother import inverse
from xfrk.core.series.time_slice import shared_covariance

# A time's scale is drawn towards one by this many degrees of freedom.
_PRIOR_FREEDOM = 4.0
# The anomalies whose variance maps are averaged.
_MAPPED = 6
# The least variance of a coefficient from time to time, as a share of that of its estimate.
_LEAST_SPREAD = 0.05
_LONGEST_LAG = 60
# A memory that leaves more of its variance than this in a mean cannot be told from the mean.
_MOST_IN_MEAN = 0.25


def anomaly_specification(spec: Specification) -> Specification:
    """Return the specification of a time's anomalies."""
    return Specification(Engine(spec.prior, spec.trend, spec.options))


def with_coefficient_prior(problem: Problem, spreads: Floats) -> Problem:
    """Give the coefficients of an anomaly's trend these prior standard deviations."""
    design = problem.trend.design
    is_kept = np.isfinite(design.scale)
    ridge = design.ridge.copy()
    ridge[is_kept] = (spreads * design.scale)[is_kept] ** -2.0
    return problem.with_design(replace(design, ridge=ridge))


class Regression(NamedTuple):
    """One time's anomalies by dense kriging: β, its covariance, and Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹."""

    beta: Floats
    covariance: Floats
    projection: Floats

    @classmethod
    def of(cls, spatial: Floats, terms: Floats, values: Floats, spreads: Floats) -> Self:
        """Regress values of covariance `spatial`. Infinite `spreads` are flat priors on β."""
        precision = inverse(spatial)
        weighted = precision @ terms
        information = terms.T @ weighted + np.diag(spreads**-2.0)
        # A term that is zero at all these sites, or repeats others, must leave it regular.
        information += np.diag(
            1e-10 * np.diag(information) + ~weighted.any(axis=0) * np.isinf(spreads)
        )
        covariance = inverse(information)
        projection = precision - weighted @ covariance @ weighted.T
        return cls(covariance @ (weighted.T @ values), covariance, projection)

    def scale(self, values: Floats) -> float:
        """Return the factor on the covariance that suits the values."""
        squares = max(float(values @ self.projection @ values), 0.0)
        return (_PRIOR_FREEDOM + squares) / (_PRIOR_FREEDOM + len(values) - 1)


def shared_anomalies(
    spec: Specification, samples: Sequence[Observations]
) -> CovarianceParameters | None:
    """Return the parameters that suit some times' anomalies; None if those do not vary."""
    problems = [spec.problem(Data.of(sample)) for sample in samples]
    problems = [problem for problem in problems if not problem.is_flat]
    if not problems:
        return None
    shared = shared_covariance(spec, problems)
    mapped = parallel_map(lambda problem: localised(spec, problem, shared), problems[:_MAPPED])
    noise = float(np.median([problem.noise for problem in problems]))
    return replace(middle_covariance(spec.prior, mapped), noise=noise)


def covariance_at(
    spec: Specification, parameters: CovarianceParameters, sites: Observations
) -> Floats:
    """Return SKS' + D among the sites."""
    rows = spec.prior.basis.matrix(sites)
    smooth = rows @ spec.engine.covariance(parameters).times(rows.T.toarray(order="C"))
    return (smooth + smooth.T) / 2 + np.diag(spec.engine.nugget(parameters).diagonal(sites))


def coefficient_spreads(regressions: Sequence[Regression]) -> Floats:
    """Return how far each coefficient strays from time to time, beyond its own error."""
    betas = np.array([one.beta for one in regressions])
    errors = np.median([np.diag(one.covariance) for one in regressions], axis=0)
    spreads = np.sqrt(np.maximum(np.mean(betas**2, axis=0) - errors, _LEAST_SPREAD * errors))
    spreads[spreads == 0] = np.inf
    spreads[0] = np.inf
    return spreads


def _variance_of_mean(rho: Floats, steps: int) -> Floats:
    """Return the variance of the mean of so many steps of a unit autoregression."""
    return (1 + rho) / (steps * (1 - rho)) - 2 * rho * (1 - rho**steps) / (steps * (1 - rho)) ** 2


def residual_memory(residuals: Floats) -> Memory:
    """Return the quick and the slow autoregression that residuals on (step, site) most resemble."""
    seen = np.isfinite(residuals).astype(float)
    residuals = np.nan_to_num(residuals)
    lags = np.arange(1, min(len(residuals) // 3, _LONGEST_LAG) + 1)
    if not len(lags) or not residuals.any():
        return Memory()
    products = np.array([np.vdot(residuals[lag:], residuals[:-lag]) for lag in lags])
    pairs = np.array([np.vdot(seen[lag:], seen[:-lag]) for lag in lags])
    correlations = products / np.maximum(pairs, 1) / (np.sum(residuals**2) / seen.sum())

    def misfit(memory: Memory) -> float:
        shares = np.array(memory.shares)
        rhos = np.array(memory.rhos)
        # Residuals are about each site's own mean, which has taken a share of their variance.
        taken = min(shares @ _variance_of_mean(rhos, len(residuals)), _MOST_IN_MEAN)
        modelled = (shares @ rhos[:, None] ** lags - taken) / (1 - taken)
        return float(pairs / lags @ (modelled - correlations) ** 2)

    quick = np.arange(0, 0.91, 0.1).tolist()
    slow = (1 - 0.5 ** np.arange(1, 9)).tolist()
    candidates = product(np.arange(0, 1.01, 0.05).tolist(), quick, slow)
    return min((Memory((1 - share, share), (a, b)) for share, a, b in candidates), key=misfit)
