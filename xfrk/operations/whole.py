"""Fitting a field, or one tile of it, on a single basis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from xfrk.cf.field import Field
from xfrk.core.arrays import Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import ROUGH, Recipe
from xfrk.core.estimation.refinement import refine
from xfrk.core.options import FitOptions
from xfrk.core.trend.formula import Trend
from xfrk.operations.cubes import fit_slices
from xfrk.operations.recipes import recipe_for
from xfrk.operations.series import fit_series
from xfrk.operations.slices import Fit
from xfrk.operations.survey import Seen, look_at, pilots, survey_of


class Pilot(NamedTuple):
    """The estimate for the richest slice, and whether a finer basis might still have gained."""

    recipe: Recipe
    problem: Problem
    found: Parameters
    is_gaining: bool


def estimate(
    field: Field,
    options: FitOptions,
    trend: Trend,
    seen: Seen,
    bases: list[Callable[[], Functions]],
    slack: float = 1,
) -> Pilot:
    """Estimate on the richest slice. For a cube, that settles the basis that all slices share."""
    cells = field.observed_cells()

    def on(basis: Callable[[], Functions]) -> Recipe:
        prior = make_prior(
            options.covariance, replace(basis(), cells=cells), seen.everything.sample.xy
        )
        return recipe_for(options, field)(prior, trend, replace(options, basis=None))

    return Pilot(*refine([partial(on, basis) for basis in bases], seen.pilot, slack))


def condition(field: Field, recipe: Recipe, counts: Ints, pilot: Pilot | None = None) -> Fit:
    """Return the fit of a single slice from its estimate, or that of a cube as a graph."""
    if field.is_single:
        problem = pilot.problem if pilot else recipe.problem(Data.of(field.source()))
        found = recipe.conclude(problem, pilot.found if pilot else recipe.estimate(problem))
        return Fit(field, recipe, None).with_single(problem, found)
    if pilot:
        pilot.problem.release()
        recipe = recipe.informed(pilots(field, counts)) if field.transform.family else recipe
    if field.time_axis is not None:
        return fit_series(field, recipe, counts)
    result = Fit(field, recipe, None)
    return replace(result, parameters=fit_slices(field, recipe, result.pool))


def fit_within(field: Field, options: FitOptions, trend: Trend, wanted: Any, most: float) -> Fit:
    """Fit a part of a larger field on a default basis of limited size, to a looser tolerance."""
    seen = look_at(field)
    survey = survey_of(field, seen, wanted, most)
    bases: list[Callable[[], Functions]] = [
        partial(survey.basis, spacing) for spacing in survey.ladder()[0]
    ]
    pilot = estimate(field, options, trend, seen, bases, slack=ROUGH)
    return condition(field, pilot.recipe, seen.counts, pilot)
