"""Estimating the parameters of many slices: each its own, or pooled along some dimensions."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np

from xfrk.cf.field import Field
from xfrk.core.covariance.prior import Prior
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.estimation.warm import from_neighbour
from xfrk.core.noise.transforms import Transform
from xfrk.errors import InputError
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import Slice, over_slices, run_chunks
from xfrk.lazy.table import Table
from xfrk.operations.slices import boxed, slice_data


def _problem(recipe: Recipe, transform: Transform, table: Table) -> tuple[Problem | None, int]:
    """Return a slice's problem, or None if its data cannot determine the trend, and its count."""
    data = slice_data(table, transform)
    try:
        return recipe.problem(data), data.count
    except InputError:
        return None, data.count


def _fit_slice(recipe: Recipe, transform: Transform, is_pooled: bool, part: Slice) -> Parameters:
    """Fit a slice, or conclude it under pooled parameters. Its item is a start or those."""
    problem, count = _problem(recipe, transform, part.tables[0])
    if problem is None:
        return recipe.empty(count)
    given: Parameters | None = part.items[0]
    if is_pooled and given is not None and not problem.trend.is_exact:
        return recipe.conclude(problem, replace(given, noise=problem.noise), own=False)
    has_neighbour = part.previous is not None and part.previous.status == "fitted"
    if given is None and has_neighbour and not problem.trend.is_exact:
        rescale = problem.variance / part.previous.variance
        given = from_neighbour(part.previous, recipe.prior, rescale)
    try:
        return recipe.conclude(problem, recipe.estimate(problem, given))
    except InputError:
        return recipe.empty(count)


def _term(
    recipe: Recipe, transform: Transform, function: Callable[[Problem], Any], part: Slice
) -> Any:
    problem = _problem(recipe, transform, part.tables[0])[0]
    return None if problem is None or problem.trend.is_exact else function(problem)


class _NothingToPoolError(Exception):
    """Every slice of a pool is empty or constant."""


@dataclass(frozen=True, eq=False)
class _Pool:
    """Slices that share their parameters. Each evaluation is one graph over them."""

    recipe: Recipe
    transform: Transform
    table: Table
    shape: tuple[int, ...]

    @property
    def prior(self) -> Prior:
        return self.recipe.prior

    def total(self, function: Callable[[Problem], Any]) -> Any:
        each = partial(_term, self.recipe, self.transform, function)
        chunks = run_chunks(self.shape, self.prior.basis.size)
        terms = [
            t for t in compute(over_slices(each, [self.table], [], chunks))[0].flat if t is not None
        ]
        if not terms:
            raise _NothingToPoolError
        return tuple(reduce(operator.add, column) for column in zip(*terms, strict=True))


def _pooled(field: Field, recipe: Recipe, pool: tuple[Hashable, ...], starts: Any) -> Any:
    """Return each slice's shared estimate."""
    estimates = boxed(None, field.extra_shape)
    apart = [
        1 if dim in pool else n for dim, n in zip(field.extra_dims, field.extra_shape, strict=True)
    ]
    for index in np.ndindex(*apart):
        where = tuple(
            slice(None) if dim in pool else slice(i, i + 1)
            for dim, i in zip(field.extra_dims, index, strict=True)
        )
        group = _Pool(recipe, field.transform, field.table.select(where), estimates[where].shape)
        warm = next((start for start in starts[where].flat if start is not None), None)
        try:
            estimates[where].fill(recipe.estimate_group(group, warm))
        except _NothingToPoolError:
            continue
    return estimates


def fit_slices(
    field: Field, recipe: Recipe, pool: tuple[Hashable, ...], starts: Any = None
) -> da.Array:
    """Return each slice's `Parameters`, lazily. `starts` may give each one a start."""
    starts = boxed(None, field.extra_shape) if starts is None else starts
    return over_slices(
        partial(_fit_slice, recipe, field.transform, bool(pool)),
        [field.table],
        [_pooled(field, recipe, pool, starts) if pool else starts],
        run_chunks(field.extra_shape, recipe.prior.basis.size),
    )
