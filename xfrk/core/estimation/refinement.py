"""Choosing the finest spacing of the default basis by the likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.estimation.warm import on_finer_basis
from xfrk.errors import warn

# The log-likelihood, for each observation, that halving the knot spacing must gain to go on.
_GAIN = 0.003


def refine(
    ladder: Sequence[Callable[[], Recipe]], data: Data, capped: bool = False
) -> tuple[Recipe, Problem, Parameters]:
    """Estimate on ever finer bases while the likelihood gains; `capped` if memory ends the list."""
    last: tuple[Recipe, Parameters] | None = None
    for make in ladder:
        recipe = make()
        problem = recipe.problem(data)
        warm = last and on_finer_basis(last[1], last[0].prior, recipe.prior)
        found = recipe.estimate(problem, warm, slack=1 if make is ladder[-1] else 10)
        if problem.trend.is_exact:
            break
        if recipe.is_estimated_on_part:
            value = problem.condition(found.theta, found.fine).log_likelihood
            found = replace(found, objective=value(recipe.options.method == "reml"))
            del value
        if last and found.objective - last[1].objective < _GAIN * data.count:
            break
        last = recipe, found
    else:
        if capped:
            basis = recipe.prior.basis
            warn(
                f"memory limits the basis to {basis.size:,} knots, so detail finer than about "
                f"{basis.levels[-1].spacing:.3g} counts as fine-scale variance. "
                "Fit smaller regions."
            )
    return recipe, problem, found
