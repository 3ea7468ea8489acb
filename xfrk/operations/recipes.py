"""Which kind of recipe a fit's options call for."""

from xfrk.core.estimation.families import PropagatingRecipe, RobustRecipe
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.noise.families import Likelihood
from xfrk.core.options import FitOptions


def recipe_for(options: FitOptions) -> type[Recipe]:
    """Return the class of the recipe."""
    if isinstance(options.transform, Likelihood):
        return PropagatingRecipe
    return RobustRecipe if options.transform.family else Recipe
