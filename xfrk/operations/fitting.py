"""From a dataset and options to a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk import rows
from xfrk.basis.automatic import Survey
from xfrk.basis.functions import Functions
from xfrk.basis.layouts import lay_out
from xfrk.cf.crs import Conversion, conversion
from xfrk.cf.field import Field, read_field
from xfrk.cf.missing import warn_of_sentinels
from xfrk.covariance.choice import make_prior
from xfrk.errors import InputError, listing
from xfrk.estimation.problem import least_squares
from xfrk.estimation.recipe import Recipe, refine
from xfrk.knots import Basis, steps_to_data
from xfrk.lazy.graphs import compute
from xfrk.linalg.scratch import recycling
from xfrk.observations import Data, merge_summaries, summarise
from xfrk.operations import notices
from xfrk.operations.cubes import fit_slices
from xfrk.operations.fitted import Fitted
from xfrk.options import FitOptions
from xfrk.progress import showing
from xfrk.settings import SAR
from xfrk.threads import single_blas


def check_domain(field: Field) -> None:
    """Refuse values that the transform cannot take, counting them."""
    values = field.table.columns[rows.VALUE]
    if field.transform.name and (outside := int(field.transform.outside(values).sum())):
        zeros = int((values == 0).sum()) if field.transform.name == "log" else 0
        cure = (
            'Use transform="sqrt", which takes zeros.'
            if zeros == outside
            else "Mask or shift them."
        )
        raise InputError(
            f"transform={field.transform.name!r} cannot take {outside:,} values of {field.name!r}: "
            f"{zeros:,} zeros and {outside - zeros:,} negative. {cure}"
        )


def _survey_cube(field: Field) -> tuple[Data, Data, Any]:
    """Return, from one pass, all slices as one set of data, the richest slice, and their counts."""
    source, table = field.source(), field.table
    values = table.columns[rows.VALUE]
    axes, finite = tuple(range(len(field.extra_dims), values.ndim)), np.isfinite(values)
    varies = np.where(finite, values, -np.inf).max(axis=axes) > np.where(
        finite, values, np.inf
    ).min(axis=axes)
    scan = source.reduction if table.chunks else source.reduce
    (count, sample), counts, varies = compute(
        scan(summarise, merge_summaries), finite.sum(axis=axes), varies
    )
    ranking = np.argsort(-(counts * (1 + varies * counts.max())).ravel(), kind="stable")
    pilots = (
        Data.of(field.source(table.slice_at(np.unravel_index(at, counts.shape)).loaded()))
        for at in ranking[:20]
    )
    return (
        Data(source, count, sample),
        next((p for p in pilots if p.count > 2), Data.of(sample.take(slice(0)))),
        counts,
    )


def _given_basis(field: Field, basis: Any) -> Functions:
    if not isinstance(basis, Basis):
        raise InputError(
            f"basis must come from ds.frk.basis(...) or ds.frk.lattice(...), not be {basis!r}."
        )
    if conversion(field.system, basis._system) != Conversion():
        raise InputError(
            f"the basis was built in ({basis._system}), but the data are in ({field.system}). "
            "Build it from the same dataset, with the same coords and crs."
        )
    return basis._functions


def _check_reach(functions: Functions, data: Data) -> None:
    xy = data.sample.xy
    if not functions.matrix(xy[:: max(1, len(xy) // 5000)]).nnz:
        raise InputError(
            "no basis function reaches an observation. Check the knots' positions and units."
        )


def _pooled_dims(ds: xr.Dataset, field: Field, options: FitOptions) -> tuple[Any, ...]:
    spatial = set(field.dims) - set(field.extra_dims)
    if unknown := [
        d
        for d in options.pool
        if d in spatial or (d not in field.extra_dims and d not in ds.variables)
    ]:
        raise InputError(
            f"pool names {listing(unknown)}, but the extra dimensions of {field.name!r} are: "
            f"{listing(field.extra_dims)}."
        )
    return tuple(dim for dim in options.pool if dim in field.extra_dims)


def _fit(ds: xr.Dataset, field: Field, options: FitOptions, lazily: bool) -> Fitted:
    pool = _pooled_dims(ds, field, options)
    check_domain(field)
    if field.is_single:
        everything = pilot = Data.of(field.source())
        counts = np.array([pilot.count])
    else:
        everything, pilot, counts = _survey_cube(field)
    if pilot.count < 3:
        raise InputError(
            f"{field.name!r} has {pilot.count} usable observations among {field.table.size:,} "
            "values, and a fit needs 3 or more. Check the selection, the missing values and "
            "valid_range, the positions and the covariates."
        )
    if not field.transform.name:
        warn_of_sentinels(field.name, everything.sample.value)
    notices.warn_of_mixed_times(ds, field, options.pool)
    trend = options.trend.learn(everything.sample.covariates)
    least_squares(trend, pilot)  # Refuses a bad trend before any basis is built.

    make = partial(
        Recipe, trend=trend, method=options.method, noise=options.common_noise, held=options.held
    )
    surface, xy = field.system.surface, everything.sample.xy
    if options.basis is None and isinstance(options.covariance, SAR):
        typical = min(pilot.count, round(counts[counts > 0].mean()))
        survey = Survey(surface, xy, typical, field.grid, partial(steps_to_data, everything.source))
        recipe, problem, estimate = refine(survey, pilot, options.covariance, make)
    else:
        sites = xy if field.is_single else np.unique(xy, axis=0)
        functions = (
            lay_out(surface, sites) if options.basis is None else _given_basis(field, options.basis)
        )
        _check_reach(functions, pilot)
        recipe = make(make_prior(options.covariance, functions, xy))
        problem = recipe.problem(pilot)
        estimate = recipe.estimate(problem)  # For a cube, this raises what every slice would.

    fitted = Fitted(field, recipe, None, options.noise_sd, pool)
    if field.is_single:
        fitted = fitted.with_single(problem, recipe.conclude(problem, estimate))
    else:
        del problem
        outcomes = fit_slices(field, recipe, pool)
        if lazily:
            notices.warn_of_empty(field, counts < len(trend.names()) + 2)
            return replace(fitted, outcomes=outcomes)
        fitted = replace(fitted, outcomes=compute(outcomes)[0])
    notices.warn_of_outcomes(field, fitted.outcomes)
    return fitted


def fit(ds: xr.Dataset, name: str, options: FitOptions, lazily: bool = False) -> Fitted:
    """Fit a variable. With `lazily`, the slices of a chunked cube are left to the graph."""
    field = read_field(ds, name, options)
    with showing(f"fitting {name}", options.progress), recycling():
        if not isinstance(options.covariance, SAR):
            return _fit(ds, field, options, lazily and field.table.chunks is not None)
        with single_blas():  # Its idle threads would spin on the cores that the kernels need.
            return _fit(ds, field, options, lazily and field.table.chunks is not None)


def refit(fitted: Fitted, field: Field) -> Fitted:
    """Fit other values of the same field with the same basis, starting from the first fit."""
    recipe = fitted.recipe
    starts = np.vectorize(lambda o: o.estimate if o.status == "fitted" else None, otypes=[object])(
        fitted.outcomes
    )
    again = replace(fitted, field=field, single=None)
    if not field.is_single:
        return replace(again, outcomes=compute(fit_slices(field, recipe, fitted.pool, starts))[0])
    with recycling():
        problem = recipe.problem(Data.of(field.source()))
        return again.with_single(
            problem, recipe.conclude(problem, recipe.estimate(problem, starts.item()))
        )
