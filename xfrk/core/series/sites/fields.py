"""The two fields that carry the sites to other places: the lasting one, and a time's anomalies.

Each is the ordinary spatial model. The lasting field is kriged from the sites' means. The anomalies
are kriged from all the sites, with their gaps filled, under one covariance times a scale for each
time. The coefficients of their trend are drawn towards zero, which is the series' own trend.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.basis.terms import Varying
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, typical_of
from xfrk.core.noise.transforms import Transform
from xfrk.core.noise.white import Memory
from xfrk.core.series.choice import shared_parameters
from xfrk.core.series.method import as_parameters
from xfrk.core.series.sites.smoother import inverse
from xfrk.core.series.trial import inflation
from xfrk.core.trend.formula import Trend

# A time's scale is drawn towards one by this many degrees of freedom.
_PRIOR_FREEDOM = 4.0
# The anomalies whose variance maps are averaged.
_MAPPED = 6
# The least variance of a coefficient from time to time, as a share of that of its estimate.
_LEAST_SPREAD = 0.05
_LONGEST_LAG = 60
# A memory that leaves more of its variance than this in a mean cannot be told from the mean.
_MOST_IN_MEAN = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class _SiteTrend(Trend):
    """A trend whose terms that are not `used` are zero."""

    used: Bools

    def matrix(self, columns: Mapping[str, Array], count: int) -> Floats:
        return super().matrix(columns, count) * self.used


def anomaly_specification(spec: Specification) -> Specification:
    """Return the specification of a time's anomalies."""
    return Specification(Engine(spec.prior, spec.trend, spec.options))


def _steady(prior: Prior, is_changing: Bools) -> Prior:
    """Return a prior in which no place sees the varying coefficient of a term that changes."""
    added = tuple(
        replace(term, spread=np.inf, roughness=0.0)
        if isinstance(term, Varying) and is_changing[term.column]
        else term
        for term in prior.basis.added
    )
    return prior if added == prior.basis.added else prior.on(replace(prior.basis, added=added))


def lasting_specification(spec: Specification, is_changing: Bools) -> Specification:
    """Return that of the lasting field, which has no measurement error and no term that changes."""
    options = replace(spec.options, noise_sd=None, held=Held(), transform=Transform())
    # One value a site is too little for variance maps, whose own error would then last as well.
    options = replace(options, stationary=options.stationary is not False)
    trend = _SiteTrend(spec.trend.terms, used=~is_changing)
    usual = Usual(trend=spec.usual.trend)
    return Specification(Engine(_steady(spec.prior, is_changing), trend, options, usual=usual))


def widened(spec: Specification, problem: Problem, parameters: Parameters) -> Parameters:
    """Return parameters whose 95% intervals cover the sites that are left out, if these do not.

    A few sites, such as those on summits, lie farther from the rest than a normal field allows.
    """
    if not parameters.has_covariance:
        return parameters
    sites = problem.data.sample
    mean, variance = spec.engine.at_data(problem, parameters).left_out(sites)
    is_known = np.isfinite(variance)
    factor = max(inflation((mean - sites.value)[is_known], variance[is_known]).item(), 1)
    theta = spec.prior.times(parameters.theta, factor)
    return replace(parameters, theta=theta, fine=factor * parameters.fine)


def with_coefficient_prior(problem: Problem, spreads: Floats) -> Problem:
    """Give the coefficients of an anomaly's trend these prior standard deviations."""
    design = problem.trend.design
    is_kept = np.isfinite(design.scale)
    ridge = design.ridge.copy()
    ridge[is_kept] = (spreads * design.scale)[is_kept] ** -2.0
    problem.trend = problem.trend._replace(is_exact=False)
    problem.redesign(replace(design, ridge=ridge))
    return problem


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


def shared_anomalies(spec: Specification, samples: Sequence[Observations]) -> Parameters | None:
    """Return the parameters that suit some times' anomalies; None if those do not vary."""
    problems = [spec.problem(Data.of(sample)) for sample in samples]
    problems = [problem for problem in problems if not problem.is_flat]
    if not problems:
        return None
    noise = float(np.median([problem.noise for problem in problems]))
    shared = replace(as_parameters(shared_parameters(spec, problems, None)), noise=noise)
    mapped = parallel_map(
        lambda problem: spec.engine.localised(problem, shared), problems[:_MAPPED]
    )
    return typical_of(spec.prior, mapped)


def covariance_at(spec: Specification, parameters: Parameters, sites: Observations) -> Floats:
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
