"""ML and REML: the exact gradient, and the average information (Gilmour et al., 1995).

The information is ½ U'ΠU, with Π = Σ⁻¹ - Σ⁻¹XCX'Σ⁻¹ and a column (∂Σ/∂θ) Πy of U for each
parameter. Each column is S times a direction, or lies on one set of observations, or is the sum of
both. So all of it follows from the sufficient statistics.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from xfrk.core.arrays import Floats
from xfrk.core.data.statistics import Mixed
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.sets import Pull, WeightedSet
from xfrk.core.estimation.solve import Solve
from xfrk.core.linalg.pattern import Pattern


class _Moments(NamedTuple):
    """S'WR and R'WR for R = [y - Xβ - Sη, (X - SW)√C], and tr(P⁻¹S'WS)."""

    pulled: Floats
    square: Floats
    trace: float

    def explained(self, columns: int) -> float:
        """Return the expected weighted sum of squares. REML counts all columns, ML the first."""
        return float(np.trace(self.square[:columns, :columns]) + self.trace)


def _moments(solve: Solve, pattern: Pattern, gram: Mixed) -> _Moments:
    weights = solve.weights
    contrasts = solve.contrasts
    cross = gram.cross @ contrasts
    pulled = cross - pattern.multiply(gram.shared, gram.times * weights)
    square = contrasts.T @ gram.dense @ contrasts - cross.T @ weights - weights.T @ pulled
    return _Moments(pulled, square, gram.times * pattern.trace(solve.system.inverse, gram.shared))


def _residual_moments(solve: Solve, pattern: Pattern) -> Callable[[int], _Moments]:
    """Return a function that gives the moments for W = D⁻¹(Vδ D⁻¹)^order."""
    share = solve.weighted.share

    @cache
    def direct(order: int) -> _Moments:
        return _moments(solve, pattern, solve.weighted.gram(order) if order else solve.gram)

    if share is None:
        return direct

    def scaled(order: int) -> _Moments:
        pulled, square, trace = direct(0)
        factor = share**order
        return _Moments(factor * pulled, factor * square, factor * trace)

    return scaled


def fine_scale_gradient(solve: Solve, pattern: Pattern) -> float:
    """Return the derivative of the log-likelihood by σδ²."""
    return 0.5 * (_residual_moments(solve, pattern)(1).explained(1) - solve.weighted.trace)


class _OnOneSet(NamedTuple):
    """The columns U of some `entries` of [θ, log σδ²], as far as they lie on one set.

    With them come the entries' `gradient`, then S'D⁻¹U, √C'(X - SW)'D⁻¹U and U'D⁻¹U.
    """

    entries: list[int]
    gradient: Floats
    on_knots: Floats
    on_trend: Floats
    square: Floats


def _of_variance(
    entry: int, variance: float, first: _Moments, second: _Moments, trace: float, columns: int
) -> _OnOneSet:
    """Return the part of a set's log variance, whose column is σ² V D⁻¹ times the residuals."""
    return _OnOneSet(
        [entry],
        np.array([0.5 * variance * (first.explained(columns) - trace)]),
        variance * first.pulled[:, :1],
        variance * first.square[1:, :1],
        variance**2 * second.square[:1, :1],
    )


def _pull(gram: Mixed, pattern: Pattern, on_knots: Floats, on_columns: Floats) -> Pull:
    """Return the pull of u = S `on_knots` + Z `on_columns`."""
    squared = gram.times * pattern.multiply(gram.shared, on_knots[:, None])[:, 0]
    return Pull(squared + gram.cross @ on_columns, on_knots @ gram.cross + gram.dense @ on_columns)


def _of_source(
    solve: Solve, pattern: Pattern, one: WeightedSet, columns: int
) -> tuple[_OnOneSet, Floats]:
    """Return the part of a source's noise and scale, and the scale's direction."""
    source = one.source
    first, second = (_moments(solve, pattern, one.gram(order)) for order in (1, 2))
    noise = _of_variance(source.entries.noise, one.noise, first, second, one.plain.trace, columns)

    # The scale's column is the fitted field at the source's places.
    eta = solve.weights[:, 0]
    field = eta * source.of_knots, -solve.contrasts[:, 0] * source.of_columns
    residual = -eta * one.knot_scales, solve.contrasts[:, 0] * one.column_scales
    plain = one.plain.gram(0)
    pull = _pull(plain, pattern, *field)
    on_knots = pull.on_knots * one.knot_scales
    on_trend = (pull.on_columns * one.column_scales) @ solve.contrasts[:, 1:]
    on_trend -= on_knots @ solve.weights[:, 1:]
    square = pull.on_knots @ field[0] + pull.on_columns @ field[1]
    pull = _pull(one.plain.gram(1), pattern, *field)
    crossed = one.noise * (pull.on_knots @ residual[0] + pull.on_columns @ residual[1])
    by_scale = -0.5 * _moments(solve, pattern, one.gram_by_scale()).explained(columns)

    pushed = _pull(plain, pattern, *residual).on_knots * source.of_knots
    both = _OnOneSet(
        [source.entries.noise, source.entries.scale],
        np.append(noise.gradient, by_scale),
        np.column_stack([noise.on_knots, on_knots]),
        np.column_stack([noise.on_trend, on_trend]),
        np.array([[noise.square.item(), crossed], [crossed, square]]),
    )
    return both, solve.covariance.times(pushed[:, None])[:, 0]


def _information(
    solve: Solve, pattern: Pattern, directions: Floats, parts: Sequence[_OnOneSet]
) -> Floats:
    """Return ½ U'ΠU by [θ, log σδ²]. `directions` has a column for each entry of θ."""
    gram = solve.gram
    entries = [*range(directions.shape[1]), *(entry for part in parts for entry in part.entries)]
    on_knots = pattern.multiply(gram.shared, directions)
    on_knots *= gram.times
    on_trend = (gram.cross @ solve.contrasts[:, 1:]).T @ directions
    on_trend -= solve.weights[:, 1:].T @ on_knots
    on_trend = np.hstack([on_trend, *(part.on_trend for part in parts)])
    on_knots = np.hstack([on_knots, *(part.on_knots for part in parts)])

    count = directions.shape[1]
    square = block_diag(np.zeros((count, count)), *(part.square for part in parts))  # U'D⁻¹U
    square[:count] = directions.T @ on_knots
    square[count:, :count] = square[:count, count:].T
    half = solve.system.half_solve(on_knots)
    summed = np.eye(count + 1)[entries]
    return 0.5 * summed.T @ (square - half.T @ half - on_trend.T @ on_trend) @ summed


def likelihood_terms(
    restricted: bool, theta: Floats, fine: float, problem: Problem
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, its gradient and its information, by θ and then log σδ²."""
    solve = problem.condition(theta, fine)
    pattern = problem.prior.pattern
    columns = solve.weights.shape[1] if restricted else 1
    moments = _residual_moments(solve, pattern)
    gradient, directions = solve.covariance.slope(
        solve.system, solve.weights[:, :columns], lambda: moments(0).pulled[:, :columns]
    )
    parts = [_of_variance(len(theta), fine, moments(1), moments(2), solve.weighted.trace, columns)]
    for one in solve.sets:
        part, directions[:, one.source.entries.scale] = _of_source(solve, pattern, one, columns)
        parts.append(part)
    gradient = np.append(gradient, 0)
    for part in parts:
        gradient[part.entries] = part.gradient
    information = _information(solve, pattern, directions, parts)
    return solve.log_likelihood(restricted), gradient, information


def white_log_likelihood(
    restricted: bool, fine: float, problem: Problem, squares: Floats, log_determinant: float
) -> tuple[float, float]:
    """Return the log-likelihood of the trend and the nugget alone, and a better σδ² for them.

    `squares` is Z'D⁻¹Z, and the `log_determinant` is that of D.
    """
    count = problem.data.count
    ridge = problem.trend.design.ridge
    dense = squares + problem.trend.design.prior_squares()
    logs = 2 * np.log(np.diag(np.linalg.cholesky(dense)))
    dof = count - restricted * np.sum(ridge == 0)
    information = logs[:-1].sum() - np.log(ridge[ridge > 0]).sum()
    total = log_determinant + np.exp(logs[-1]) + restricted * information
    return float(-0.5 * (total + dof * np.log(2 * np.pi))), float(fine * np.exp(logs[-1]) / dof)
