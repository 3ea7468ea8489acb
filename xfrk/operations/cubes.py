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
from xfrk.errors import InputError
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import Slice, boxed, over_slices, run_chunks
from xfrk.lazy.table import Table
from xfrk.operations.slices import slice_data


def fit_slice(recipe: Recipe, part: Slice) -> Parameters:
    """Fit a slice from nothing but its own data, or conclude it under the pooled parameters."""
    data, pooled = slice_data(part.tables[0], recipe.options.transform), part.items[0]
    if data.count < len(recipe.trend.names()) + 2:
        return recipe.empty(data.count)
    try:
        problem = recipe.problem(data)
        if pooled is not None and not problem.trend.is_exact:
            return recipe.conclude(problem, replace(pooled, noise=problem.noise), own=False)
        return recipe.conclude(problem, recipe.estimate(problem))
    except (InputError, np.linalg.LinAlgError) as error:
        return replace(recipe.empty(data.count), cause=str(error))


def _term(recipe: Recipe, function: Callable[[Problem], Any], part: Slice) -> Any:
    try:
        problem = recipe.problem(slice_data(part.tables[0], recipe.options.transform))
    except InputError:  # `fit_slice` reports it.
        return None
    return None if problem.trend.is_exact else function(problem)


class _NothingToPoolError(Exception):
    """Every slice of a pool is empty or constant."""


@dataclass(frozen=True, eq=False)
class _Pool:
    """Slices that share their parameters. Each evaluation is one graph over them."""

    recipe: Recipe
    table: Table
    shape: tuple[int, ...]

    @property
    def prior(self) -> Prior:
        return self.recipe.prior

    def total(self, function: Callable[[Problem], Any]) -> Any:
        each = partial(_term, self.recipe, function)
        chunks = run_chunks(self.shape, self.prior.basis.size)
        terms = [
            t for t in compute(over_slices(each, [self.table], [], chunks))[0].flat if t is not None
        ]
        if not terms:
            raise _NothingToPoolError
        return tuple(reduce(operator.add, column) for column in zip(*terms, strict=True))


def _pooled(field: Field, recipe: Recipe, pool: tuple[Hashable, ...]) -> Any:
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
        group = _Pool(recipe, field.table.select(where), estimates[where].shape)
        try:
            estimates[where].fill(recipe.estimate_group(group, None))
        except _NothingToPoolError:
            continue
    return estimates


def fit_slices(field: Field, recipe: Recipe, pool: tuple[Hashable, ...]) -> da.Array:
    """Return each slice's `Parameters`, lazily."""
    return over_slices(
        partial(fit_slice, recipe),
        [field.table],
        [_pooled(field, recipe, pool) if pool else boxed(None, field.extra_shape)],
        run_chunks(field.extra_shape, recipe.prior.basis.size),
    )
