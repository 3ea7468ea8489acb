"""From a dataset and options to a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk._runtime.threads import blas_within_cores, single_blas
from xfrk.cf.conforming import read_like
from xfrk.cf.directions import component_scale
from xfrk.cf.field import Field
from xfrk.cf.files import input_names
from xfrk.cf.possible import Possible
from xfrk.cf.reading import read_field
from xfrk.cf.time.steps import default_step
from xfrk.core.basis.automatic import Survey
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.layouts import lay_out
from xfrk.core.data import rows
from xfrk.core.data.observations import Data
from xfrk.core.estimation.problem import check_trend
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.warp import likeliest_warp
from xfrk.core.linalg.scratch import recycling
from xfrk.core.noise.censored import Bounded
from xfrk.core.options import FitOptions
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, listing, refuse_pair, warn
from xfrk.fits.like import fit_like
from xfrk.fits.slices import Fit
from xfrk.fits.tiled import fit_tiles
from xfrk.fits.whole import condition
from xfrk.fitting import notices
from xfrk.fitting.pilot import Pilot, estimate, informed
from xfrk.fitting.screening import screened, without_failed
from xfrk.fitting.sources import with_sources
from xfrk.fitting.survey import Seen, check_domain, look_at, survey_of
from xfrk.fitting.tiling import ONE_SOLVE, Tiles, plan_tiles
from xfrk.operations.lay_out import given_basis
from xfrk.settings import SAR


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


def _bases(
    field: Field, options: FitOptions, seen: Seen, wanted: Any
) -> tuple[list[Callable[[], Functions]], Survey | None]:
    """Return the bases to try, coarse first; and the survey, if there could be finer ones."""
    surface = field.system.surface
    xy = seen.everything.sample.xy
    if options.basis is not None:
        return [partial(given_basis, field, options.basis, seen.pilot)], None
    if not isinstance(options.covariance, SAR):
        return [partial(lay_out, surface, xy if field.is_single else np.unique(xy, axis=0))], None
    survey = survey_of(field, seen, wanted)
    spacings, is_cut = survey.ladder()
    if rows.TIME in field.table.columns:  # The basis then serves only for the mean over time.
        spacings = spacings[:1]
        is_cut = False
    elif options.tiles is None and not options.bars_tiles:
        small = [spacing for spacing in spacings if survey.knots(spacing) <= ONE_SOLVE]
        spacings, is_cut = small, is_cut or small != spacings
    return [partial(survey.basis, spacing) for spacing in spacings], survey if is_cut else None


def _on_one_basis(
    options: FitOptions, trend: Trend, wanted: Any, field: Field, seen: Seen
) -> Pilot:
    """Estimate with some of the sources. What is fixed of the others is set aside."""
    absent = options.sources.keys() - {sensor.name for sensor in field.sensors}
    prefixes = tuple(f"{name}_{part}" for name in absent for part in ("bias", "noise", "scale"))
    of_k = {
        name: value for name, value in options.held.of_k.items() if not name.startswith(prefixes)
    }
    options = replace(options, held=replace(options.held, of_k=of_k))
    return estimate(field, options, trend, seen, _bases(field, options, seen, wanted)[0])


def _for_tiles(options: FitOptions, tiled: FitOptions) -> FitOptions:
    """Return the options of a fit on the basis of a model that was solved by tiles."""
    held = options.held
    if held.of_k:
        warn(
            "the basis stands for a model's tiles, and each tile estimates its own covariance, so "
            f"the fixed {listing(held.of_k)} and nugget are not held. To keep all that the model "
            "learnt, pass like=model in place of basis and fixed."
        )
        held = Held()
    tiles = tiled.tiles if options.tiles is None else options.tiles
    stationary = tiled.stationary if options.stationary is None else options.stationary
    return replace(options, basis=None, held=held, tiles=tiles, stationary=stationary)


def _within_possible(field: Field, everything: Data) -> Field:
    """Return a field without any limits that its own data pass, or that counts have no use for."""
    if field.transform.family in ("poisson", "binomial"):
        return replace(field, possible=Possible())
    values = field.transform.quantile(everything.sample.value, 0.0)
    return replace(field, possible=field.possible.kept_by(values))


def _with_inputs(field: Field, ds: xr.Dataset, options: FitOptions) -> Field:
    """Return a field that names the files of its data, its covariates and its sources."""
    given = [ds, *(options.covariates or ()), *(one.data for one in options.sources.values())]
    datasets = [one for one in given if isinstance(one, xr.Dataset)]
    names = (name for one in datasets for name in input_names(one))
    return replace(field, inputs=tuple(dict.fromkeys(names)))


def _fit_like(
    ds: xr.Dataset, name: str, options: FitOptions, where: xr.Variable | None, lazily: bool
) -> Fit:
    field = _with_inputs(read_like(ds, name, options, options.like.field), ds, options)
    check_domain(field)
    if (everything := Data.of(field.source())).count:
        notices.warn_of_data(ds, field, options, everything)
    field = _within_possible(field, everything)
    field = with_sources(field, options, everything, options.like.spec)
    if field.beside:
        field = without_failed(field, options.like.solved.handed_down(field))
    wanted = None if where is None else field.as_column(where, False)
    result = fit_like(options.like, field, everything, wanted)
    if lazily and (result.tile_options or field.table.chunks is not None):
        return result
    return _with_time_step(_noticed(result.computed()))


def _warped(field: Field, options: FitOptions) -> Bounded | None:
    """Return a family with a ceiling, with the warp that suits the richest slice.

    None if a user's variances are given, since those are of the plain scale.
    """
    if not isinstance(options.transform, Bounded) or options.has_noise or options.held:
        return None
    sample = look_at(field).pilot.sample
    return likeliest_warp(options.transform, field.system.surface.embed(sample.xy), sample.value)


def _read(ds: xr.Dataset, name: str, options: FitOptions) -> tuple[Field, FitOptions]:
    """Return the field with its sources, and the options without the data that it took in."""
    field = _with_inputs(read_field(ds, name, options), ds, options)
    if field.period and isinstance(options.noise_sd, float):
        options = replace(options, noise_sd=options.noise_sd * component_scale(field.period))
    for option in ("tiles", "time_model", "seasons"):
        if getattr(options, option) and rows.TIME in field.table.columns:
            refuse_pair(option, "time, for points with their own times")
    _check_pool(ds, field, options)
    check_domain(field)
    if (family := _warped(field, options)) is not None:
        field = replace(field, transform=family)
        options = replace(options, transform=family)
    if options.sources:
        field = with_sources(field, options, Data.of(field.source()))
    return field, options.without_data()


def _learnt_trend(field: Field, options: FitOptions, seen: Seen) -> Trend:
    trend = options.trend.learn(seen.everything.sample.covariates, field.flags)
    check_trend(trend, seen.everything)
    for varying in options.varying:
        trend.column_of(varying)
    return trend


def _pilot_or_tiles(
    field: Field, options: FitOptions, trend: Trend, seen: Seen, wanted: Any
) -> Pilot | Tiles:
    """Estimate on one basis, unless the map needs tiles or would gain from a finer one."""
    if (tiles := plan_tiles(field, options, seen)) is not None:
        return tiles
    bases, has_finer = _bases(field, options, seen, wanted)
    pilot = estimate(field, options, trend, seen, bases) if bases else None
    if has_finer and (pilot is None or pilot.is_gaining):
        if (tiles := plan_tiles(field, options, seen, is_needed=True)) is not None:
            return tiles
        if pilot:
            notices.warn_of_memory(pilot.spec.prior.basis)
    assert pilot is not None
    return pilot


def fit(
    ds: xr.Dataset,
    name: str,
    options: FitOptions,
    where: xr.Variable | None = None,
    lazily: bool = False,
) -> Fit:
    """Fit a variable, for the gaps that `where` marks if it is given.

    With `lazily`, tiles and the slices of a chunked cube are left to the graph.
    """
    # BLAS's idle threads would spin on the cores that the sparse kernels need.
    blas = single_blas() if isinstance(options.covariance, SAR) else blas_within_cores()
    if of_tiles := getattr(options.basis, "_tiled", None):  # It stands for all the tiles' bases.
        options = _for_tiles(options, of_tiles)
    with showing(f"fitting {name}", options.progress), recycling(), blas:
        if options.like is not None:
            return _fit_like(ds, name, options, where, lazily)

        field, options = _read(ds, name, options)
        seen = look_at(field)
        notices.warn_of_data(ds, field, options, seen.everything)
        field = _within_possible(field, seen.everything)
        trend = _learnt_trend(field, options, seen)
        wanted = None if where is None else field.as_column(where, False)

        if field.sensors:
            trial = partial(_on_one_basis, options, trend, wanted)
            field, seen, pilot = screened(field, options.held, trial)
        elif isinstance(plan := _pilot_or_tiles(field, options, trend, seen, wanted), Pilot):
            pilot = plan
        else:
            tiled = fit_tiles(field, options, trend, seen.counts, plan, wanted)
            return tiled if lazily else _noticed(tiled.computed())

        result = condition(field, informed(field, pilot, seen), seen.counts, pilot)
        is_chunked_cube = not field.is_single and field.table.chunks is not None
        if lazily and is_chunked_cube and rows.TIME not in field.table.columns:
            notices.warn_of_empty(field, seen.counts < len(trend.names()) + 2)
            return result
        return _with_time_step(_noticed(result.computed()))


def _noticed(result: Fit) -> Fit:
    notices.warn_of_slices(result.field, result.spec.trend.names(), result.parameters)
    for message in result.troubles():
        warn(message)
    return result


def _with_time_step(result: Fit) -> Fit:
    """Settle the step between the maps of points that have their own times."""
    options = result.spec.options
    is_settled = options.time_step is not None or result.field.has_stamps
    if not result.field.has_own_times or is_settled:
        return result
    scale = min(result.spec.engine.time_scale(one.covariance) for one in result.parameters.flat)
    step = default_step(result.field.time_variable, scale)
    return replace(result, spec=result.spec.changed(options=replace(options, time_step=step)))


def refit(first: Fit, field: Field, like: Fit | None) -> Fit:
    """Fit other values of the same field on the same basis or tiles, as a call of `fit` would."""
    if like is not None:
        return fit_like(like, field, Data.of(field.source()))
    seen = look_at(field)
    trend = first.spec.trend.learn(seen.everything.sample.covariates)
    with recycling():
        if first.tiling is not None:
            return fit_tiles(field, first.spec.options, trend, seen.counts, first.tiling, None)
        return condition(field, first.spec.changed(trend=trend), seen.counts)
