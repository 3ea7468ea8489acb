"""ML and REML: the exact gradient, and the average information (Gilmour et al., 1995)."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.solve import Solve
from xfrk.core.linalg.pattern import Pattern


class _Moments(NamedTuple):
    """S'WR and R'WR for R = [y - Xβ - Sη, (X - SW)√C], and tr(P⁻¹S'WS)."""

    pulled: Floats
    square: Floats
    trace: float


def _residual_moments(solve: Solve, pattern: Pattern) -> Callable[[int], _Moments]:
    """Return a function that gives the moments for W = D⁻¹(Vδ D⁻¹)^order."""
    fields = solve.weights
    contrasts = solve.contrasts
    share = solve.weighted.share

    @cache
    def direct(order: int) -> _Moments:
        gram = solve.weighted.gram(order) if order else solve.gram
        cross = gram.cross @ contrasts
        pulled = cross - pattern.multiply(gram.shared, gram.times * fields)
        square = contrasts.T @ gram.dense @ contrasts - cross.T @ fields - fields.T @ pulled
        trace = gram.times * pattern.trace(solve.system.inverse, gram.shared)
        return _Moments(pulled, square, trace)

    if share is None:
        return direct

    def scaled(order: int) -> _Moments:
        pulled, square, trace = direct(0)
        factor = share**order
        return _Moments(factor * pulled, factor * square, factor * trace)

    return scaled


def _by_fine(solve: Solve, moments: _Moments, columns: int) -> float:
    """Return ∂l/∂σδ² from the moments of order one; REML counts all their columns, ML the first."""
    explained = np.trace(moments.square[:columns, :columns]) + moments.trace
    return float(0.5 * (explained - solve.weighted.trace))


def fine_scale_gradient(solve: Solve, pattern: Pattern) -> float:
    """Return the derivative of the log-likelihood by σδ²."""
    return _by_fine(solve, _residual_moments(solve, pattern)(1), 1)


def likelihood_terms(
    restricted: bool, theta: Floats, fine: float, problem: Problem
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, its gradient and its information, by θ and then log σδ².

    The information is ½ U'ΠU, with Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹ and a column (∂Σ/∂θ) Πy of U for each
    parameter. Those columns are S times a direction, or σδ² Vδ D⁻¹ times the residuals, so all
    of it follows from the sufficient statistics.
    """
    solve = problem.condition(theta, fine)
    pattern = problem.prior.pattern
    gram = solve.gram
    columns = solve.weights.shape[1] if restricted else 1
    moments = _residual_moments(solve, pattern)
    gradient, directions = solve.covariance.slope(
        solve.system, solve.weights[:, :columns], lambda: moments(0).pulled[:, :columns]
    )
    first = moments(1)
    by_fine = _by_fine(solve, first, columns)

    # S'D⁻¹U
    basis_part = pattern.multiply(gram.shared, directions)
    basis_part *= gram.times
    raw = np.empty((len(theta) + 1, len(theta) + 1))  # U'D⁻¹U
    raw[:-1, :-1] = directions.T @ basis_part
    raw[:-1, -1] = fine * first.pulled[:, 0] @ directions
    raw[-1, :-1] = raw[:-1, -1]
    raw[-1, -1] = fine**2 * moments(2).square[0, 0]
    trend_part = (gram.cross @ solve.contrasts[:, 1:]).T @ directions
    trend_part -= solve.weights[:, 1:].T @ basis_part
    trend_part = np.hstack([trend_part, fine * first.square[1:, :1]])  # √C' X'Σ⁻¹U
    del directions  # The factor is in memory, so this is where a large fit peaks.
    basis_part = np.hstack([basis_part, fine * first.pulled[:, :1]])
    half = solve.system.half_solve(basis_part)
    information = 0.5 * (raw - half.T @ half - trend_part.T @ trend_part)
    return solve.log_likelihood(restricted), np.append(gradient, fine * by_fine), information


def white_log_likelihood(restricted: bool, fine: float, problem: Problem) -> tuple[float, float]:
    """Return the log-likelihood of the trend and the nugget alone, and a better σδ² for them."""
    weighted = problem.statistics.at(fine)
    count = problem.data.count
    ridge = problem.trend.design.ridge
    dense = weighted.gram(0).dense + problem.trend.design.prior_squares()
    logs = 2 * np.log(np.diag(np.linalg.cholesky(dense)))
    dof = count - restricted * np.sum(ridge == 0)
    information = logs[:-1].sum() - np.log(ridge[ridge > 0]).sum()
    total = weighted.log_determinant + np.exp(logs[-1]) + restricted * information
    return float(-0.5 * (total + dof * np.log(2 * np.pi))), float(fine * np.exp(logs[-1]) / dof)
