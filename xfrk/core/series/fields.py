"""Series on grids and other dense places: patterns, or else persistence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.joint import solve_jointly
from xfrk.core.series.method import Method, Moment, as_parameters
from xfrk.core.series.patterns import LIBRARY, Doubted, Patterns, Sketch, updated

# Twice the widest halo of a window under persistence.
_LINGERING_SLICES = 10


def plain_recipe(recipe: Recipe) -> Recipe:
    """Return the recipe for normal data. A family's stand-ins stay as each slice found them."""
    return Recipe(recipe.prior, recipe.trend, recipe.options, usual=recipe.usual)


def solved_rows(recipe: Recipe, moment: Moment) -> Observations:
    """Return a slice's observations, or their stand-ins."""
    given, pseudo = moment.data(recipe).gather(), moment.found.pseudo_observations
    return given if pseudo is None else replace(given, value=pseudo[0], noise=pseudo[1])


def is_usable(moment: Moment) -> bool:
    """Say whether a slice has a field to share."""
    return moment.found.has_covariance


@dataclass(frozen=True, eq=False)
class Fields(Method):
    """`first` and `second` are the shared [θ, σδ²] without and with patterns.

    `ridges` holds the variances of the patterns' coefficients, and is empty without patterns. `rho`
    has a value a level. `inflation` multiplies every variance, so that held-out values are covered.
    """

    first: Floats
    second: Floats
    ridges: Floats
    rho: Floats
    inflation: Floats

    @property
    def summary(self) -> str:
        if self.needs_sketches:
            return "patterns from the other slices"
        return (
            f"persistence of {self.rho[0]:g} (coarse levels) and {self.rho[-1]:g} (finest) a step"
        )

    @property
    def needs_sketches(self) -> bool:
        return bool(len(self.ridges))

    @property
    def memory(self) -> int:
        return LIBRARY if self.needs_sketches else _LINGERING_SLICES

    def window(self, knots: int) -> tuple[int, int]:
        if not self.rho.any():
            return super().window(knots)
        return (20, 5) if knots < 20_000 else (12, 4) if knots < 60_000 else (6, 2)

    def lingering(self, correlation: float) -> float:
        return max(float(self.rho.max()), min(correlation, 0.3))

    def shared(self, recipe: Recipe) -> Parameters | None:
        return None if recipe.options.transform.family else as_parameters(self.first)

    def problem(
        self,
        recipe: Recipe,
        time: float,
        given: Observations,
        noise: float,
        sketches: Sequence[Sketch],
    ) -> tuple[Problem, Patterns | None]:
        """Return a slice's problem, with the series' variances on its patterns."""
        problem = plain_recipe(recipe).problem(Data.of(given), noise)
        problem.trend = problem.trend._replace(is_exact=False)
        problem.observe(problem.data)
        patterns = Patterns.of(recipe.prior.basis, time, sketches) if self.needs_sketches else None
        if patterns:
            patterns.give(problem, self.ridges)
        return problem, patterns

    def estimated(self, recipe: Recipe, problem: Problem, patterns: Patterns | None) -> Parameters:
        """Return the shared parameters with a slice's own variance maps and ridges."""
        found = replace(as_parameters(self.second), noise=problem.noise)
        found = plain_recipe(recipe).localised(problem, found)
        if patterns:
            evidence = patterns.evidence(problem.condition(found.theta, found.fine), self.ridges)
            variances = updated(self.ridges, evidence)
            patterns.give(problem, variances)
            found = replace(found, pattern_variances=variances)
        return found

    def conclude(self, recipe: Recipe, moment: Moment, sketches: Sequence[Sketch]) -> Parameters:
        found, factor = moment.found, self.inflation.item()
        if not is_usable(moment):
            return found
        if self.needs_sketches or recipe.options.transform.family:
            given = solved_rows(recipe, moment)
            problem, patterns = self.problem(recipe, moment.time, given, found.noise, sketches)
            second = self.estimated(recipe, problem, patterns)
            found = replace(
                found,
                theta=second.theta,
                fine=second.fine,
                variance_maps=second.variance_maps,
                pattern_variances=second.pattern_variances,
            )
        if found.pattern_variances is not None:
            found = replace(found, pattern_variances=found.pattern_variances * factor)
        return replace(
            found, theta=recipe.prior.times(found.theta, factor), fine=found.fine * factor
        )

    def solve(
        self, recipe: Recipe, moments: Sequence[Moment], sketches: Sequence[Sketch]
    ) -> Callable[[int], Predictor | None]:
        usable = [number for number, moment in enumerate(moments) if is_usable(moment)]

        def ready(number: int) -> tuple[Problem, Parameters]:
            time, _, found = moment = moments[number]
            given = solved_rows(recipe, moment)
            problem, patterns = self.problem(recipe, time, given, found.noise, sketches)
            if patterns and found.pattern_variances is not None:
                patterns.give(problem, found.pattern_variances)
            return problem, found

        joint = None
        if self.rho.any() and usable:
            steps = np.array([moments[number].time for number in usable])
            joint = solve_jointly(
                plain_recipe(recipe), steps, parallel_map(ready, usable), self.rho
            )

        def predictor(number: int) -> Predictor | None:
            if number not in usable:
                return moments[number].alone(recipe)
            return doubted(
                joint(usable.index(number))
                if joint
                else plain_recipe(recipe).posterior(*ready(number))
            )

        return predictor


def doubted(posterior: Posterior) -> Posterior:
    """Add the uncertainty of a posterior's patterns, if it has any."""
    patterns = posterior.design.learnt
    if not isinstance(patterns, Patterns):
        return posterior
    return Doubted(**vars(posterior), doubt=patterns.doubt(posterior.beta))
