"""The state behind a Model, and the way to run something on each of its slices."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xfrk import rows
from xfrk.arrays import Floats, Ints
from xfrk.cf.field import Field
from xfrk.covariance.systems import System
from xfrk.estimation.problem import Problem
from xfrk.estimation.recipe import Outcome, Recipe
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import Slice, over_slices, run_chunks
from xfrk.lazy.table import Table
from xfrk.observations import Data
from xfrk.posterior import Posterior
from xfrk.predictor import Kriged
from xfrk.settings import name_of
from xfrk.transforms import Transform

# A task's block of results holds no more values than this, unless one slice does.
_BLOCK_VALUES = 2_000_000


class Solved(NamedTuple):
    """One slice with its fit: its problem, its predictor, its number, and any further tables."""

    problem: Problem
    kriged: Kriged
    number: int
    tables: Sequence[Table]

    def system(self) -> System | None:
        """Return the factor of P, or None for a field without error."""
        estimate = self.kriged.estimate
        if self.problem.trend.is_exact:
            return None
        return self.problem.condition(estimate.theta, estimate.fine).system


def slice_data(table: Table, transform: Transform) -> Data:
    """Return the observations of a slice that is in memory."""
    return Data.of(rows.observations(table.flat(), transform))


def _on_slice(
    function: Callable[[Solved], Any],
    recipe: Recipe,
    transform: Transform,
    is_noise: bool,
    part: Slice,
) -> Any:
    outcome, number = part.items
    if outcome.status == "empty":
        return None
    problem = recipe.problem(slice_data(part.tables[0], transform), outcome.estimate.noise)
    kriged = Kriged(problem.posterior(outcome.estimate), outcome.estimate, transform, is_noise)
    return function(Solved(problem, kriged, int(number), part.tables[1:]))


@dataclass(frozen=True, eq=False)
class Fitted:
    """A field, its recipe, and an `Outcome` for each slice, in a NumPy or a dask array.

    A single slice keeps its statistics and its posterior. A cube's are rebuilt when needed.
    """

    field: Field
    recipe: Recipe
    outcomes: Any
    noise_sd: float | str | None
    pool: tuple[Hashable, ...] = ()
    single: tuple[Problem, Posterior] | None = None

    @property
    def nugget_is_noise(self) -> bool:
        """Whether the whole estimated nugget counts as measurement error."""
        return self.noise_sd == "nugget"

    @property
    def knots(self) -> int:
        """The size of the basis."""
        return self.recipe.prior.basis.size

    def with_single(self, problem: Problem, outcome: Outcome) -> "Fitted":
        """Return the fit of a field of one slice."""
        single = (problem.without_factor(), problem.posterior(outcome.estimate))
        return replace(self, outcomes=boxed(outcome, self.field.extra_shape), single=single)

    def settings(self) -> dict[str, Any]:
        """Return the model's settings, as attributes for a result."""
        recipe, levels = self.recipe, self.recipe.prior.basis.levels
        return {
            "trend": str(recipe.trend),
            "basis": f"{levels[0].label}: {' + '.join(str(level.size) for level in levels)}",
            "covariance": recipe.prior.name,
            "method": name_of(recipe.method),
            "noise_sd": str(self.noise_sd).replace("None", "none"),
            "transform": self.field.transform.name or "none",
        }

    def each_slice(
        self,
        function: Callable[[Solved], Any],
        slices: Sequence[Ints],
        block_values: int = 0,
        tables: Sequence[Table] = (),
    ) -> Any:
        """Return `function` of the chosen slices, None for empty ones, as an array of objects.

        The array is lazy for a cube. `block_values` is the size of what one slice will yield.
        """
        transform, shape = self.field.transform, tuple(map(len, slices))
        if self.single is not None:
            problem, posterior = self.single
            kriged = Kriged(
                posterior, self.outcomes.item().estimate, transform, self.nugget_is_noise
            )
            return boxed(function(Solved(problem.without_factor(), kriged, 0, tables)), shape)
        table, outcomes = self.field.table, self.outcomes
        numbers = np.arange(outcomes.size).reshape(outcomes.shape)
        if shape != outcomes.shape or not np.array_equal(numbers[np.ix_(*slices)], numbers):
            table, outcomes, numbers = (
                table.select(slices),
                outcomes[np.ix_(*slices)],
                numbers[np.ix_(*slices)],
            )
        return over_slices(
            partial(_on_slice, function, self.recipe, transform, self.nugget_is_noise),
            [table, *tables],
            [outcomes, numbers],
            run_chunks(shape, self.knots, _BLOCK_VALUES // max(block_values, 1)),
        )


def boxed(item: Any, shape: Sequence[int]) -> Any:
    """Return an array of objects that holds one item throughout."""
    array = np.empty(shape, object)
    array.fill(item)
    return array


def stacked(each: Any, height: int, width: int) -> Floats:
    """Compute one small matrix a slice, and stack them on (row, slices, column); None is NaN."""
    each = each if isinstance(each, np.ndarray) else compute(each)[0]
    values = np.full((height, *each.shape, width), np.nan)
    for index in np.ndindex(each.shape):
        if each[index] is not None:
            values[(slice(None), *index)] = each[index]
    return values
