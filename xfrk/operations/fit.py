"""From a dataset and options to a fit."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk._runtime.threads import single_blas
from xfrk.cf.directions import component_scale
from xfrk.cf.field import Field, read_field
from xfrk.cf.series import default_step
from xfrk.core.arrays import Ints
from xfrk.core.basis.automatic import Survey
from xfrk.core.basis.cells import areas
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.layouts import lay_out
from xfrk.core.covariance.choice import make_prior
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, merge_summaries, summarise
from xfrk.core.estimation.problem import check_trend
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.estimation.refinement import refine
from xfrk.core.linalg.scratch import recycling
from xfrk.core.options import FitOptions
from xfrk.core.series.tracks import TrackRecipe, time_scale
from xfrk.errors import InputError, listing
from xfrk.lazy.graphs import compute
from xfrk.operations import notices
from xfrk.operations.cubes import fit_slices
from xfrk.operations.lay_out import given_basis, steps_to_data
from xfrk.operations.recipes import recipe_for
from xfrk.operations.series import fit_series
from xfrk.operations.slices import Fit
from xfrk.settings import SAR

_PILOTS = 12


def check_domain(field: Field) -> None:
    """Refuse values that the transform cannot take, counting them."""
    values = field.table.columns[rows.VALUE]
    faults = field.transform.faults(values, field.table.columns.get(rows.SIZE, 1.0))
    counts = compute({fault: marks.sum() for fault, marks in faults.items()})[0]
    if found := [f"{count:,} {fault}" for fault, count in counts.items() if count]:
        raise InputError(
            f"family={field.transform.family!r} needs counts, but of the values of {field.name!r}, "
            f"{listing(found)}. Mask or correct those, or use another family."
        )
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
    spread = np.where(finite, values, -np.inf).max(axis=axes) - np.where(
        finite, values, np.inf
    ).min(axis=axes)
    scan = source.reduction if table.chunks else source.reduce
    (count, sample), counts, spread = compute(
        scan(summarise, merge_summaries), finite.sum(axis=axes), spread
    )
    # Ties go by the values, so that the order of the slices cannot change the pilot.
    richness = counts * (1 + (spread > 0) * counts.max())
    ranking = np.lexsort((-spread.ravel(), -richness.ravel()))
    pilots = (
        Data.of(field.source(table.slice_at(np.unravel_index(at, counts.shape)).loaded()))
        for at in ranking[:20]
    )
    return (
        Data(source, count, sample),
        next((p for p in pilots if p.count > 2), Data.of(sample.take(slice(0)))),
        counts,
    )


def _pilots(field: Field, counts: Ints) -> list[Data]:
    """Return a few slices that run from the calmest that varies to the liveliest."""
    values = field.table.columns[rows.VALUE]
    axes, low = tuple(range(counts.ndim, values.ndim)), np.where(np.isnan(values), np.inf, values)
    above = np.nan_to_num(values - low.min(axis=axes, keepdims=True))
    varying, total = compute((above > 0).sum(axis=axes), above.sum(axis=axes))
    ranking = [at for at in np.argsort(total, axis=None, kind="stable") if varying.flat[at] >= 5]
    chosen = ranking[len(ranking) // (2 * _PILOTS) :: max(-(-len(ranking) // _PILOTS), 1)]
    tables = (field.table.slice_at(np.unravel_index(at, counts.shape)).loaded() for at in chosen)
    return [Data.of(field.source(table)) for table in tables]


def _check_pool(ds: xr.Dataset, field: Field, options: FitOptions) -> None:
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


def _survey(field: Field) -> tuple[Data, Data, Ints]:
    """Return all slices as one set of data, the richest slice, and each one's count."""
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
    return everything, pilot, counts


def _bases(
    field: Field, options: FitOptions, everything: Data, pilot: Data, counts: Ints
) -> tuple[list[Callable[[], Functions]], bool]:
    """Return the bases to try, coarse first, and whether memory cut the list short."""
    surface, xy = field.system.surface, everything.sample.xy
    if options.basis is not None:
        return [partial(given_basis, field, options.basis, pilot)], False
    if not isinstance(options.covariance, SAR):
        return [partial(lay_out, surface, xy if field.is_single else np.unique(xy, axis=0))], False
    typical = min(pilot.count, round(counts[counts > 0].mean()))
    corners = everything.sample.corners
    area = None if corners is None else float(np.median(areas(surface, corners)))
    survey = Survey(
        surface, xy, typical, field.grid, partial(steps_to_data, everything.source), area
    )
    spacings, capped = survey.ladder()
    if rows.TIME in field.table.columns:  # The basis then serves only for the mean over time.
        spacings, capped = spacings[:1], False
    return [partial(survey.basis, spacing) for spacing in spacings], capped


def fit(ds: xr.Dataset, name: str, options: FitOptions, lazily: bool = False) -> Fit:
    """Fit a variable. With `lazily`, the slices of a chunked cube are left to the graph."""
    # BLAS's idle threads would spin on the cores that the sparse kernels need.
    blas = single_blas() if isinstance(options.covariance, SAR) else nullcontext()
    with showing(f"fitting {name}", options.progress), recycling(), blas:
        # Read.
        field = read_field(ds, name, options)
        if field.period and isinstance(options.noise_sd, float):
            options = replace(options, noise_sd=options.noise_sd * component_scale(field.period))
        _check_pool(ds, field, options)
        everything, pilot, counts = _survey(field)
        notices.warn_of_data(ds, field, options, everything)
        trend = options.trend.learn(everything.sample.covariates)
        check_trend(trend, everything)

        # Lay out.
        def on(basis: Callable[[], Functions]) -> Recipe:
            functions = replace(basis(), cells=field.observed_cells())
            prior = make_prior(options.covariance, functions, everything.sample.xy)
            return recipe_for(options, field)(prior, trend, replace(options, basis=None))

        bases, capped = _bases(field, options, everything, pilot, counts)

        # Reduce and estimate. For a cube, this pilot settles the basis that all slices share.
        recipe, problem, found = refine([partial(on, basis) for basis in bases], pilot, capped)

        # Condition.
        if field.is_single:
            result = Fit(field, recipe, None).with_single(problem, recipe.conclude(problem, found))
        else:
            del problem
            recipe = recipe.informed(_pilots(field, counts)) if options.transform.family else recipe
            result = _fit_cube(field, recipe, counts)
            if lazily and field.table.chunks is not None and rows.TIME not in field.table.columns:
                notices.warn_of_empty(field, counts < len(trend.names()) + 2)
                return result
            result = result.computed()
    notices.warn_of_slices(field, trend.names(), result.parameters)
    return _with_time_step(result)


def _fit_cube(field: Field, recipe: Recipe, counts: Ints) -> Fit:
    if field.time_axis is not None:
        return fit_series(field, recipe, counts)
    result = Fit(field, recipe, None)
    return replace(result, parameters=fit_slices(field, recipe, result.pool))


def _with_time_step(result: Fit) -> Fit:
    """Settle the step between the maps of points that have their own times."""
    options = result.recipe.options
    if not isinstance(result.recipe, TrackRecipe) or options.time_step is not None:
        return result
    scales = [time_scale(found) for found in result.parameters.flat if "motion" in found.extras]
    step = default_step(result.field.time_labels, min(scales, default=np.inf))
    return replace(result, recipe=replace(result.recipe, options=replace(options, time_step=step)))


def refit(first: Fit, field: Field) -> Fit:
    """Fit other values of the same field on the same basis, as a call of `fit` would."""
    data = Data.of(field.source())
    recipe = replace(first.recipe, trend=first.recipe.trend.learn(data.sample.covariates))
    if not field.is_single:
        values = field.table.columns[rows.VALUE]
        counts = np.isfinite(values).sum(axis=tuple(range(len(field.extra_dims), values.ndim)))
        return _fit_cube(field, recipe, compute(counts)[0])
    with recycling():
        problem = recipe.problem(data)
        return Fit(field, recipe, None).with_single(
            problem, recipe.conclude(problem, recipe.estimate(problem))
        )
