"""The outcomes of a fit as arrays, and the statistics that stand in for very many observations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from xfrk.arrays import Array
from xfrk.errors import InputError
from xfrk.estimation.problem import Estimate, Problem
from xfrk.estimation.recipe import Outcome, Recipe
from xfrk.observations import Data
from xfrk.statistics import Design, Expansion, Gram
from xfrk.storage.recipes import require

_STATUSES = ("fitted", "white", "exact", "empty")
_OF_ESTIMATE = ("theta", "fine", "noise", "converged", "iterations", "objective")
_OF_OUTCOME = ("count", "log_likelihood", "coefficients", "errors", "mean_noise", "variance")


def outcome_arrays(outcomes: Any) -> dict[str, Array]:
    """Return the outcomes as arrays with a row a slice."""
    flat = list(outcomes.flat)
    return (
        {name: np.array([getattr(o.estimate, name) for o in flat]) for name in _OF_ESTIMATE}
        | {name: np.array([getattr(o, name) for o in flat]) for name in _OF_OUTCOME}
        | {"status": np.array([_STATUSES.index(o.status) for o in flat], np.int8)}
    )


def read_outcomes(arrays: Mapping[str, Array], recipe: Recipe, shape: tuple[int, ...]) -> Any:
    """Rebuild the array of outcomes."""
    outcomes = np.empty(len(arrays["status"]), object)
    require(arrays["theta"].shape == (len(outcomes), recipe.prior.size), "list of parameters")
    for at, status in enumerate(arrays["status"]):
        estimate = Estimate(*(arrays[name][at] for name in _OF_ESTIMATE))
        outcomes[at] = Outcome(
            estimate, _STATUSES[status], *(arrays[name][at] for name in _OF_OUTCOME)
        )
    return outcomes.reshape(shape)


def statistic_arrays(problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """Return the statistics at the fitted variance, and the centring of X and y that they use."""
    design, weighted = problem.trend.design, problem.statistics.at(estimate.fine)
    gram, pattern = weighted.gram(0), problem.prior.pattern
    return {
        "gram_row": pattern.row_indices(),
        "gram_column": pattern.indices,
        "gram_square": gram.square,
        "gram_cross": gram.cross,
        "gram_dense": gram.dense,
        "design": np.array([[*design.shift, design.mean], [*design.scale, 1]]),
    }


class _Absent:
    """The source of a model that was saved without its observations."""

    def reduce(self, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]) -> NoReturn:
        raise InputError(
            "this model has too many observations to have been saved with them, and residuals, "
            "max_distance and fine_scale need them. Fit it again from the data."
        )


def problem_from_statistics(
    arrays: Mapping[str, Array], recipe: Recipe, sample: Data, outcome: Outcome
) -> Problem:
    """Rebuild a problem that can be conditioned at the fitted parameters alone."""
    (*shift, mean), (*scale, _) = arrays["design"]
    design, size = (
        Design(recipe.trend, np.array(shift), np.array(scale), mean),
        recipe.prior.basis.size,
    )
    require(arrays["gram_cross"].shape == (size, len(recipe.trend.names()) + 1), "statistics")
    trend = recipe.problem(sample, 0.0).trend._replace(design=design)
    data = replace(sample, source=_Absent(), count=int(outcome.count))
    problem = Problem(recipe.prior, data, trend, outcome.estimate.noise)
    square = sparse.csr_array(
        (arrays["gram_square"], (arrays["gram_row"], arrays["gram_column"])), shape=(size, size)
    )
    parts = (recipe.prior.pattern.pick(square), arrays["gram_cross"], arrays["gram_dense"])
    # One node, scaled so that the fitted variance gives back exactly these.
    fine = outcome.estimate.fine
    node = fine or outcome.mean_noise
    grams = Gram(*((fine + node) * part[..., None] for part in parts))
    problem.statistics = Expansion(np.array([node]), grams, np.array([data.count]), np.nan)
    return problem
