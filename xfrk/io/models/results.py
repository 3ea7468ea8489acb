"""The parameters of a fit as arrays, and the statistics that replace very many observations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Array
from xfrk.core.data.observations import Data
from xfrk.core.data.statistics import Design, Gram
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.noise.weighting import Expansion
from xfrk.errors import InputError
from xfrk.io.models.recipes import require
from xfrk.operations.slices import SAVED_WITHOUT_DATA

_STATUSES = ("fitted", "white", "exact", "empty")
_EXTRA, _SHAPES = "extra_", "shapes_"
_SAVED = (
    "theta", "fine", "noise", "converged", "iterations", "objective", "count", "log_likelihood",
    "coefficients", "errors", "mean_noise", "variance",
)  # fmt: skip


def parameter_arrays(parameters: Any) -> dict[str, Array]:
    """Return the slices' parameters as arrays with a row a slice."""
    flat = list(parameters.flat)
    arrays = {name: np.array([getattr(found, name) for found in flat]) for name in _SAVED}
    for name in {name for found in flat for name in found.extras}:
        each = [np.atleast_2d(found.extras.get(name, np.empty((0, 0)))) for found in flat]
        arrays[f"{_EXTRA}{name}"] = np.concatenate([values.ravel() for values in each])
        arrays[f"{_SHAPES}{name}"] = np.array([values.shape for values in each])
    return arrays | {"status": np.array([_STATUSES.index(found.status) for found in flat], np.int8)}


def read_parameters(arrays: Mapping[str, Array], recipe: Recipe, shape: tuple[int, ...]) -> Any:
    """Rebuild the array of parameters."""
    found = np.empty(len(arrays["status"]), object)
    require(arrays["theta"].shape == (len(found), recipe.prior.size), "list of parameters")
    for at, status in enumerate(arrays["status"]):
        found[at] = Parameters(status=_STATUSES[status], **{n: arrays[n][at] for n in _SAVED})
    for name in (key.removeprefix(_EXTRA) for key in arrays if key.startswith(_EXTRA)):
        shapes = arrays[_SHAPES + name]
        each = np.split(arrays[_EXTRA + name], np.cumsum(shapes.prod(axis=1))[:-1])
        for at, (values, own) in enumerate(zip(each, shapes, strict=True)):
            if values.size:
                found[at] = found[at].adding(**{name: values.reshape(own)})
    for logs in (one.extras["local"] for one in found if "local" in one.extras):
        require(logs.shape == (2, recipe.prior.pyramid.rungs[-1].size), "variance map")
    return found.reshape(shape)


def statistic_arrays(problem: Problem, estimate: Parameters) -> dict[str, Array]:
    """Return the statistics at the fitted variance, and the centring of X and y that they use."""
    design, weighted = problem.trend.design, problem.statistics.at(estimate.fine)
    gram, pattern = weighted.gram(0), problem.prior.pattern
    return {
        "gram_row": pattern.row_indices(),
        "gram_column": pattern.indices,
        "gram_square": gram.square(),
        "gram_cross": gram.cross,
        "gram_dense": gram.dense,
        "design": np.array([[*design.shift, design.mean], [*design.scale, 1]]),
    }


class _Absent:
    """The source of a model that was saved without its observations."""

    def reduce(self, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]) -> NoReturn:
        raise InputError(SAVED_WITHOUT_DATA)


def problem_from_statistics(
    arrays: Mapping[str, Array], recipe: Recipe, sample: Data, found: Parameters
) -> Problem:
    """Rebuild a problem that can be conditioned at the fitted parameters alone."""
    (*shift, mean), (*scale, _) = arrays["design"]
    design, size = (
        Design(recipe.trend, np.array(shift), np.array(scale), mean, 1.0 * np.isinf(scale)),
        recipe.prior.basis.size,
    )
    require(arrays["gram_cross"].shape == (size, len(recipe.trend.names()) + 1), "statistics")
    trend = recipe.problem(sample, 0.0).trend._replace(design=design)
    data = replace(sample, source=_Absent(), count=int(found.count))
    problem = Problem(recipe.prior, data, trend, found.noise)
    problem.adopt(recipe.nugget(found).roughness.local)
    square = sparse.csr_array(
        (arrays["gram_square"], (arrays["gram_row"], arrays["gram_column"])), shape=(size, size)
    )
    parts = (recipe.prior.pattern.pick(square), arrays["gram_cross"], arrays["gram_dense"])
    # One node, scaled so that the fitted variance gives back exactly these.
    fine = found.fine
    node = fine or found.mean_noise
    grams = Gram(*((fine + node) * part[..., None] for part in parts))
    problem.statistics = Expansion(np.array([node]), grams, np.array([data.count]), np.nan)
    return problem
