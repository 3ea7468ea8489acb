"""Choosing between patterns, persistence, both and neither, by values held out of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.progress import tick
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Bools, Floats
from xfrk.core.data.observations import Observations, hashes, thin
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.fields import Fields, doubted, is_usable, plain_recipe, solved_rows
from xfrk.core.series.joint import DRAWS, chained, solve_jointly
from xfrk.core.series.method import Method, Moment, as_parameters
from xfrk.core.series.patterns import FIRST_VARIANCES, Sketch, updated
from xfrk.core.series.persistence import precision_in_time

_ROUGH = 2e-2  # The residual at which conjugate gradients stop.
# ρ of the coarser levels and of the finest.
_CANDIDATES = np.array(
    [(a, b) for a in (0.6, 0.85, 0.95, 0.98) for b in (0, 0.4, 0.7, 0.9) if b < a]
)
# Each further part of the model must lower the held-out mean square error by this share.
_LEAST_GAIN = 0.04
_HIDDEN_SHARE, _SLACK = 0.25, 100


def _gap_size(points: Sequence[Floats]) -> float:
    """Return how many places a typical gap holds, given each slice's embedded points."""
    every = np.unique(np.vstack(points), axis=0)
    some = every[thin(every, 3000)]
    distances = np.concatenate([cKDTree(own).query(some)[0] for own in points])
    if not distances.any():
        return 1.0
    radius = 2.5 * np.median(distances[distances > 0])
    return float(np.median(cKDTree(every).query_ball_point(some[:300], radius, return_length=True)))


def _hidden(points: Floats, xy: Floats, size: float, seed: int) -> Bools:
    """Mark a share of a slice's places, in round gaps of about a size."""
    count = max(int(_HIDDEN_SHARE * len(points)), 1)
    order = np.argsort(hashes(*xy.T, np.full(len(xy), seed)), kind="stable")
    distance = cKDTree(points[order[: max(round(count / size), min(3, count))]]).query(points)[0]
    return distance <= np.partition(distance, count - 1)[count - 1]


@dataclass(frozen=True, eq=False)
class _Trial:
    """Consecutive slices, every other of which has some values held out."""

    recipe: Recipe
    moments: Sequence[Moment]
    kept: Sequence[Observations]
    held: dict[int, Observations]
    sketches: Sequence[Sketch]

    @property
    def steps(self) -> Floats:
        return np.array([moment.time for moment in self.moments])

    def ready(self, method: Fields, number: int) -> tuple[Problem, Parameters]:
        time, _, found = self.moments[number]
        problem, patterns = method.problem(
            self.recipe, time, self.kept[number], found.noise, self.sketches
        )
        return problem, method.estimated(self.recipe, problem, patterns)

    def errors(self, posterior: Callable[[int], Posterior]) -> Floats:
        """Return the held-out errors, their variances, and their weights in a comparison."""

        def one(number: int) -> Floats:
            held, given = self.held[number], doubted(posterior(number))
            mean, smooth = given.at(held)[:2]
            # A value with a large error of its own says little.
            weight = 1 / (1 + held.noises(0.0) / self.moments[number].found.variance)
            return np.array([mean - held.value, smooth + given.nugget.diagonal(held), weight])

        return np.hstack(parallel_map(one, self.held))

    def by_rho(self, slices: Sequence[tuple[Problem, Parameters]], rho: Floats) -> Floats:
        """Return the held-out errors, a column for each column of ρ."""
        plain, basis = plain_recipe(self.recipe), self.recipe.prior.basis
        chain = chained(
            plain, self.steps, slices, precision_in_time(self.steps, np.median(rho, axis=1))[0]
        )
        pulls, errors = chain.mean_pulls(rho, _ROUGH), []
        for n, held in self.held.items():
            solve, design = chain.solves[n], slices[n][0].trend.design
            eta = solve.fields[:, :1] + chain.respond(n, pulls[n])
            beta = solve.beta[:, None] - solve.trend_root @ (solve.fields[:, 1:].T @ pulls[n])
            errors.append(
                basis.matrix(held.xy) @ eta
                + design.x(held) @ beta
                + (design.mean - held.value)[:, None]
            )
        for problem, _ in slices:
            problem.stiffen(None)
        return np.vstack(errors)


def shared_parameters(
    recipe: Recipe, problems: Sequence[Problem], warm: Parameters | None
) -> Floats:
    """Return the [θ, σδ²] that suit some slices together."""
    found = plain_recipe(recipe).estimate_group(Together(problems), warm, _SLACK if warm else 30)
    return np.append(found.theta, found.fine)


def _with_patterns(trial: _Trial, bare: Fields) -> Fields:
    """Return the method with patterns, estimated on the slices that have values held out."""
    method = replace(bare, ridges=FIRST_VARIANCES)
    moments = [trial.moments[n] for n in trial.held]
    made = [
        method.problem(trial.recipe, m.time, trial.kept[n], m.found.noise, trial.sketches)
        for n, m in zip(trial.held, moments, strict=True)
    ]
    problems = [problem for problem, _ in made]

    def evidence(found: Parameters, problem: Problem) -> tuple[Floats]:
        patterns: Any = problem.trend.design.learnt
        return (patterns.evidence(problem.condition(found.theta, found.fine), FIRST_VARIANCES),)

    second = shared_parameters(trial.recipe, problems, as_parameters(bare.first))
    ridges = updated(
        FIRST_VARIANCES, *Together(problems).total(partial(evidence, as_parameters(second)))
    )
    return replace(method, second=second, ridges=ridges)


def choose(
    recipe: Recipe, first: Floats, moments: Sequence[Moment], sketches: Sequence[Sketch]
) -> Method:
    """Return the method that best predicts gaps cut into every other one of consecutive slices."""
    moments = [moment for moment in moments if is_usable(moment)]
    basis, least = recipe.prior.basis, 2 * len(recipe.trend.names()) + 8
    kept = [solved_rows(recipe, moment) for moment in moments]
    sizes = [len(given) * (len(given) >= least) for given in kept]
    tested = [
        n for n in range(int(sum(sizes[1::2]) >= 0.7 * sum(sizes[::2])), len(kept), 2) if sizes[n]
    ]
    if len(moments) < 2 or not tested:
        return Method()
    points = [basis.surface.embed(given.xy) for given in kept]
    size, held = _gap_size(points), {}
    for n in tested:
        hidden = _hidden(points[n], kept[n].xy, size, n)
        if np.sum(~hidden) >= least / 2:
            held[n], kept[n] = kept[n].take(hidden), kept[n].take(~hidden)
    if not held:
        return Method()
    trial, levels = _Trial(recipe, moments, kept, held, sketches), len(basis.levels)
    rho = np.array([*[_CANDIDATES[:, 0]] * (levels - 1), _CANDIDATES[:, 1]])
    bare = Fields(first, first, np.empty(0), np.zeros(levels), np.ones(1))
    best, least_loss, best_slices = bare, np.inf, {}
    for method in (bare, _with_patterns(trial, bare)):
        price = (1 + _LEAST_GAIN) ** method.needs_sketches
        slices = dict(zip(held, parallel_map(partial(trial.ready, method), held), strict=True))
        error, _, weight = trial.errors(
            lambda n, made=slices: plain_recipe(recipe).posterior(*made[n])
        )  # type: ignore[misc]
        rest = [n for n in range(len(moments)) if n not in held]
        slices |= zip(rest, parallel_map(partial(trial.ready, method), rest), strict=True)
        losses = weight @ trial.by_rho([slices[n] for n in range(len(moments))], rho) ** 2
        for loss, own in (
            (weight @ error**2, bare.rho),
            ((1 + _LEAST_GAIN) * losses.min(), rho[:, losses.argmin()]),
        ):
            if price * loss < least_loss:
                best, least_loss, best_slices = replace(method, rho=own), price * loss, slices
        tick()
    if not best.needs_sketches and not best.rho.any():
        return Method()
    if recipe.options.held or recipe.options.transform.family:
        return best
    ordered = [best_slices[n] for n in range(len(moments))]
    if best.rho.any():
        error, variance, _ = trial.errors(
            solve_jointly(plain_recipe(recipe), trial.steps, ordered, best.rho, DRAWS, _ROUGH)
        )
    else:
        error, variance, _ = trial.errors(lambda n: plain_recipe(recipe).posterior(*ordered[n]))
    return replace(best, inflation=inflation(error, variance))


def inflation(error: Floats, variance: Floats) -> Floats:
    """Return the factor on the variances with which 95% intervals would have covered 95%."""
    factor = np.quantile(error**2 / variance, 0.95) / 1.96**2
    return np.clip([factor ** (len(error) / (len(error) + 100))], 0.8, 4)
