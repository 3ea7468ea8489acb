"""Which kind of recipe a fit's options call for."""

from xfrk.cf.field import Field
from xfrk.core.estimation.families import PropagatingRecipe, RobustRecipe
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.noise.families import Likelihood
from xfrk.core.options import FitOptions
from xfrk.core.series.tracks import RobustTrackRecipe, TrackRecipe


def recipe_for(options: FitOptions, field: Field) -> type[Recipe]:
    """Return the class of the recipe."""
    if field.time_name is not None and field.time_axis is None:
        return RobustTrackRecipe if options.transform.family else TrackRecipe
    if isinstance(options.transform, Likelihood):
        return PropagatingRecipe
    return RobustRecipe if options.transform.family else Recipe
