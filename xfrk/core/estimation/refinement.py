"""Choosing the finest spacing of the default basis by the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.estimation.warm import on_finer_basis

# The log-likelihood, for each observation, that halving the knot spacing must gain to go on.
_GAIN = 0.003


def refine(
    ladder: Sequence[Callable[[], Recipe]], data: Data, slack: float = 1
) -> tuple[Recipe, Problem, Parameters, bool]:
    """Estimate on ever finer bases while the likelihood gains, and say whether it still did."""
    last: tuple[Prior, Parameters] | None = None
    for make in ladder:
        recipe = make()
        problem = recipe.problem(data)
        warm = last and on_finer_basis(last[1], last[0], recipe.prior)
        found = recipe.estimate(
            problem, warm, slack=slack if make is ladder[-1] else max(slack, 10)
        )
        if problem.trend.is_exact:
            break
        if recipe.is_estimated_on_part:
            value = recipe.log_likelihood(problem, found.theta, found.fine)
            found = replace(found, objective=value)
        if last and found.objective - last[1].objective < _GAIN * data.count:
            break
        last = recipe.prior.on(recipe.prior.basis), found  # Without its pattern and analysis.
    else:
        return recipe, problem, found, True
    return recipe, problem, found, False
