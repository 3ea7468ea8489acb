"""The field that carries the sites' anomalies to other places. It is the ordinary spatial model.

It is kriged from all the sites, with their gaps filled, under one covariance times a scale for each
time. The coefficients of its trend are drawn towards zero, which is the series' own trend.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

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
from xfrk.core.series.anomalies.sites.neighbourhoods import of_cores
from xfrk.core.series.anomalies.sites.smoother import inverse
from xfrk.core.series.anomalies.sites.spans import LocalAutoregression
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
    return Specification(Engine(spec.prior, spec.trend, spec.options, is_even=spec.engine.is_even))


def with_coefficient_prior(problem: Problem, spreads: Floats) -> Problem:
    """Give the coefficients of an anomaly's trend these prior standard deviations."""
    design = problem.trend.design
    is_kept = np.isfinite(design.scale)
    ridge = design.ridge.copy()
    ridge[is_kept] = (spreads * design.scale)[is_kept] ** -2.0
    return problem.with_design(replace(design, ridge=ridge))


class Regression(NamedTuple):
    """One time's anomalies y by dense kriging. Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹ is their precision.

    `beta` has its `variances`. `pulls` is Πy and `precisions` Π's diagonal; both are zero at a gap.
    `squares` is the field's share of y'Πy, and has so much `freedom`.
    """

    beta: Floats
    variances: Floats
    pulls: Floats
    precisions: Floats
    squares: float
    freedom: float

    @property
    def scale(self) -> float:
        """The factor on the covariance that suits the values."""
        return (_PRIOR_FREEDOM + self.squares) / (_PRIOR_FREEDOM + self.freedom)


def projection(spatial: Floats, terms: Floats, spreads: Floats) -> tuple[Floats, Floats, Floats]:
    """Return Π, C and Σ⁻¹X for a covariance `spatial`. Infinite `spreads` are flat priors on β."""
    precision = inverse(spatial)
    weighted = precision @ terms
    information = terms.T @ weighted + np.diag(spreads**-2.0)
    # A term that is zero at all these sites, or repeats others, must leave it regular.
    information += np.diag(1e-10 * np.diag(information) + ~weighted.any(axis=0) * np.isinf(spreads))
    covariance = inverse(information)
    return precision - weighted @ covariance @ weighted.T, covariance, weighted


def _regressed(
    spatial: Floats, values: Floats, noises: Floats, terms: Floats, spreads: Floats
) -> Regression:
    seen = np.flatnonzero(np.isfinite(values))
    among_seen = spatial.take(seen, axis=0).take(seen, axis=1) + np.diag(noises[seen])
    precision, covariance, weighted = projection(among_seen, terms[seen], spreads)
    pulls, precisions = np.zeros((2, len(values)))
    pulls[seen] = precision @ values[seen]
    precisions[seen] = np.diag(precision)
    beta = covariance @ (weighted.T @ values[seen])
    # A reading's own error does not scale with the field, so its share of each is left out.
    squares = max(float(values[seen] @ pulls[seen] - noises[seen] @ pulls[seen] ** 2), 0.0)
    freedom = max(len(seen) - 1 - float(noises[seen] @ precisions[seen]), 0.0)
    return Regression(beta, np.diag(covariance), pulls, precisions, squares, freedom)


def regressed(
    parts: Sequence[LocalAutoregression],
    values: Floats,
    noises: Floats,
    terms: Floats,
    spreads: Floats,
) -> Regression:
    """Regress one time's anomalies at all the sites, which are NaN at the gaps.

    Each neighbourhood has its own β. The network's is their mean, weighted by their readings.
    """
    around = [part.around for part in parts]
    each = [
        _regressed(part.spatial, values[one.sites], noises[one.sites], terms[one.sites], spreads)
        for part, one in zip(parts, around, strict=True)
    ]
    counts = np.array([np.isfinite(values[one.core]).sum() for one in around])
    shares = counts / counts.sum()
    return Regression(
        shares @ [one.beta for one in each],
        shares**2 @ [one.variances for one in each],
        of_cores(around, [one.pulls for one in each]),
        of_cores(around, [one.precisions for one in each]),
        sum(one.squares for one in each),
        sum(one.freedom for one in each),
    )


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


def covariances_at(
    spec: Specification, parameters: CovarianceParameters, groups: Sequence[Observations]
) -> list[Floats]:
    """Return SKS' + D among each group of sites."""
    covariance = spec.engine.covariance(parameters)

    def among(sites: Observations) -> Floats:
        rows = spec.prior.basis.matrix(sites)
        smooth = rows @ covariance.times(rows.T.toarray(order="C"))
        return (smooth + smooth.T) / 2 + np.diag(spec.engine.nugget(parameters).diagonal(sites))

    return [among(sites) for sites in groups]


def coefficient_spreads(regressions: Sequence[Regression]) -> Floats:
    """Return how far each coefficient strays from time to time, beyond its own error."""
    betas = np.array([one.beta for one in regressions])
    errors = np.median([one.variances for one in regressions], axis=0)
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
