"""Estimating the parameters of many slices: each its own, or pooled along some dimensions."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np

from xfrk.cf.field import Field
from xfrk.core.arrays import Ints
from xfrk.core.covariance.prior import Prior
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.pilots import Guide
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.transforms import Transform
from xfrk.errors import InputError
from xfrk.fitting.borrowing import Loan
from xfrk.fitting.guides import guided_axis, guides
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import boxed, over_slices, run_chunks
from xfrk.lazy.table import Table

# Pooled log parameters that move less than this have settled.
_SETTLED = 0.1


def slice_data(table: Table, transform: Transform) -> Data:
    """Return the observations of a slice that is in memory."""
    return Data.of(rows.observations(table.flat(), transform))


def _problem_under(
    spec: Specification, data: Data, given: SliceFit | Loan | Guide | None
) -> SliceFit:
    if isinstance(given, Loan):
        return given.conditioned(spec, data)[1]
    if isinstance(given, Guide):
        return given.fit(spec, data)
    problem = spec.problem(data)
    if given is not None and not problem.trend.is_exact:
        return spec.conclude(problem, given.with_covariance(noise=problem.noise), own=False)
    return spec.conclude(problem, spec.estimate(problem))


def fit_slice(spec: Specification, table: Table, given: SliceFit | Loan | Guide | None) -> SliceFit:
    """Fit a slice from nothing but its own data, or under what other slices give it."""
    data = slice_data(table, spec.options.transform)
    if data.count < len(spec.trend.names()) + 2:
        return spec.engine.empty(data.count)
    try:
        return _problem_under(spec, data, given)
    except (InputError, np.linalg.LinAlgError) as error:
        return spec.engine.empty(data.count).with_report(cause=str(error))


def _term(
    spec: Specification,
    function: Callable[[Problem], Any],
    table: Table,
    earlier: SliceFit | None,
) -> Any:
    data = slice_data(table, spec.options.transform)
    try:
        problem = spec.for_pooling(data, earlier) if data.count > 2 else None
    except InputError:  # `fit_slice` reports it.
        return None
    return None if problem is None or problem.is_flat else function(problem)


class _NothingToPoolError(Exception):
    """Every slice of a pool is empty or constant."""


@dataclass(frozen=True, eq=False)
class _Pool:
    """Slices that share their parameters. Each evaluation is one graph over them."""

    spec: Specification
    table: Table
    earlier: Any  # Each slice's latest `SliceFit`, or None.

    @property
    def prior(self) -> Prior:
        return self.spec.prior

    def total(self, function: Callable[[Problem], Any]) -> Any:
        each = partial(_term, self.spec, function)
        chunks = run_chunks(self.earlier.shape, self.prior.basis.size)
        (of_slices,) = compute(over_slices(each, chunks, table=self.table, earlier=self.earlier))
        terms = [term for term in of_slices.flat if term is not None]
        if not terms:
            raise _NothingToPoolError
        return tuple(reduce(operator.add, column) for column in zip(*terms, strict=True))


def _shared(spec: Specification, table: Table, shape: tuple[int, ...]) -> SliceFit:
    """Estimate what some slices share. Under a family, their pseudo-observations follow in turn."""
    shared = spec.estimate_pooled(_Pool(spec, table, boxed(None, shape)), None)
    for _ in range(spec.pooling_rounds - 1):
        (slices,) = compute(fit_each(spec, table, boxed(shared, shape)))
        before = shared
        shared = spec.estimate_pooled(_Pool(spec, table, slices), shared.covariance)
        if abs(shared.covariance.theta - before.covariance.theta).max() < _SETTLED:
            break
    return shared


def _pooled(field: Field, spec: Specification, pool: tuple[Hashable, ...]) -> Any:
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
        try:
            estimates[where].fill(_shared(spec, field.table.select(where), estimates[where].shape))
        except _NothingToPoolError:
            continue
    return estimates


def fit_each(spec: Specification, table: Table, given: Any) -> da.Array:
    """Return `fit_slice` of each slice of a table, lazily, under what is `given` for each."""
    chunks = run_chunks(given.shape, spec.prior.basis.size)
    return over_slices(partial(fit_slice, spec), chunks, table=table, given=given)


def fit_slices(
    field: Field, spec: Specification, counts: Ints, pool: tuple[Hashable, ...]
) -> da.Array:
    """Return each slice's `SliceFit`, lazily."""
    given = boxed(None, field.extra_shape)
    if pool:
        given = _pooled(field, spec, pool)
    elif (axis := guided_axis(field, spec)) is not None:
        chunks = run_chunks(field.extra_shape, spec.prior.basis.size)
        each = guides(field, spec, counts, axis)
        along = (*each.chunks[:axis], chunks[axis], *each.chunks[axis + 1 :])
        given = da.broadcast_to(each, field.extra_shape, along)
    return fit_each(spec, field.table, given)
