"""ML and REML: the exact gradient, and the average information (Gilmour et al., 1995)."""

import numpy as np

from xfrk.arrays import Floats
from xfrk.estimation.problem import Problem
from xfrk.linalg.pattern import Pattern
from xfrk.posterior import Conditional
from xfrk.statistics import Gram


def _residual_moments(
    given: Conditional, pattern: Pattern, gram: Gram, columns: int
) -> tuple[Floats, Floats]:
    """Return S'WR and R'WR for the leading columns of R = [y - Xβ - Sη, (X - SW)√C]."""
    fields, contrasts = given.fields[:, :columns], given.contrasts[:, :columns]
    cross = gram.cross @ contrasts
    pulled = cross - pattern.multiply(gram.square, fields)
    return pulled, contrasts.T @ gram.dense @ contrasts - cross.T @ fields - fields.T @ pulled


def _fine_scale_terms(
    given: Conditional, pattern: Pattern, restricted: bool
) -> tuple[float, Floats, Floats]:
    """Return ∂l/∂σδ², and the first columns of S'WR and R'WR for W = D⁻¹Vδ D⁻¹."""
    gram = given.weighted.gram(1)
    pulled, moments = _residual_moments(given, pattern, gram, given.fields.shape[1])
    explained = np.trace(moments) if restricted else moments[0, 0]
    explained += pattern.trace(given.system.inverse, gram.square)
    return float(0.5 * (explained - given.weighted.trace)), pulled[:, :1], moments[1:, :1]


def fine_scale_gradient(given: Conditional, pattern: Pattern) -> float:
    """Return the derivative of the log-likelihood by σδ²."""
    return _fine_scale_terms(given, pattern, restricted=False)[0]


def likelihood_terms(
    restricted: bool, theta: Floats, fine: float, problem: Problem
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, its gradient and its information, by θ and then log σδ².

    The information is ½ U'ΠU, with Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹ and a column (∂Σ/∂θ) Πy of U for each
    parameter. Those columns are S times a direction, or σδ² Vδ D⁻¹ times the residuals, so all
    of it follows from the sufficient statistics.
    """
    given, pattern = problem.condition(theta, fine), problem.prior.pattern
    gram, columns = given.gram, given.fields.shape[1] if restricted else 1
    gradient, directions = given.covariance.slope(
        given.system,
        given.fields[:, :columns],
        lambda: _residual_moments(given, pattern, gram, columns)[0],
    )
    by_fine, pulled, with_trend = _fine_scale_terms(given, pattern, restricted)

    basis_part = np.hstack([pattern.multiply(gram.square, directions), fine * pulled])  # S'D⁻¹U
    raw = np.empty((len(theta) + 1, len(theta) + 1))  # U'D⁻¹U
    raw[:-1] = directions.T @ basis_part
    raw[-1, :-1] = raw[:-1, -1]
    raw[-1, -1] = fine**2 * _residual_moments(given, pattern, given.weighted.gram(2), 1)[1][0, 0]
    trend_part = (gram.cross @ given.contrasts[:, 1:]).T @ directions
    trend_part -= given.fields[:, 1:].T @ basis_part[:, :-1]
    trend_part = np.hstack([trend_part, fine * with_trend])  # √C' X'Σ⁻¹U
    half = given.system.half_solve(basis_part)
    information = 0.5 * (raw - half.T @ half - trend_part.T @ trend_part)
    return given.log_likelihood(restricted), np.append(gradient, fine * by_fine), information


def white_log_likelihood(restricted: bool, fine: float, problem: Problem) -> tuple[float, float]:
    """Return the log-likelihood of the trend and the nugget alone, and a better σδ² for them."""
    weighted, count = problem.statistics.at(fine), problem.data.count
    logs = 2 * np.log(np.diag(np.linalg.cholesky(weighted.gram(0).dense)))
    dof = count - restricted * (len(logs) - 1)
    total = weighted.log_determinant + np.exp(logs[-1]) + restricted * logs[:-1].sum()
    return float(-0.5 * (total + dof * np.log(2 * np.pi))), float(fine * np.exp(logs[-1]) / dof)
