"""The steps that the commands are made of."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.field import Field, variable_of
from xfrk.cf.missing import numeric
from xfrk.cf.polygons import are_polygons
from xfrk.cf.positions import find_positions
from xfrk.cf.tidy import tidied
from xfrk.cf.time.recognition import layer_dims
from xfrk.cli import values
from xfrk.cli.flags import InputFlags, ModelFlags, ScaleFlags, SourceFlag, TargetFlags
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, listing
from xfrk.io.reading.datasets import open_inputs
from xfrk.io.reading.selecting import select
from xfrk.model import Model, load
from xfrk.settings import Source

# Without --chunks, a variable of more values than this is read in pieces.
_IN_MEMORY = 20_000_000
_CHUNK_CELLS = 1_000_000


def selected(ds: xr.Dataset, flags: InputFlags) -> xr.Dataset:
    """Apply --sel."""
    return select(ds, values.selections(flags.sel))


def open_data(
    inputs: list[str], variable: str, flags: InputFlags, model: ModelFlags, scale: ScaleFlags
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the selected data, and the keywords of a fit to it."""
    chunks = values.chunk_sizes(scale.chunks)
    needed = values.needed_names(variable, flags, model)
    like = None
    needs_times = bool(model.options["time"])
    familiar = []
    if model.options["like"]:
        like = load(model.options["like"])
        field = like._fit.field
        fitted = like._fit.spec
        needed += [*fitted.trend.variables, *fitted.options.variables]
        needs_times = field.time_name is not None
        familiar = list(field.position_names)
    dialect = values.dialect(flags, wide=True)._replace(needs_times=needs_times)
    ds = open_inputs(inputs, chunks, dialect, needed, values.names(flags.coords))
    variable_of(ds, variable)
    ds = selected(tidied(ds, [variable]), flags)
    coords = values.names(flags.coords)
    positions = find_positions(ds, variable, coords, flags.crs, None, familiar).steady(
        layer_dims(ds)
    )
    if ds[variable].chunks is None and ds[variable].size > _IN_MEMORY:
        extra = [
            dim for dim in ds[variable].dims if dim not in positions.dims and ds.sizes[dim] > 1
        ]
        cells = int(np.prod([ds.sizes[dim] for dim in positions.dims]))
        sizes: dict[Any, Any] = dict.fromkeys(extra, 1) | dict.fromkeys(
            extra[:1], max(1, _CHUNK_CELLS // cells)
        )
        ds = ds.chunk(
            sizes or dict.fromkeys(positions.dims, round(_CHUNK_CELLS ** (1 / len(positions.dims))))
        )
    progress = {"progress": False if scale.quiet else None}
    return ds, values.fit_options(ds, flags, model) | progress | {
        "like": like,
        "covariates": covariate_grids(flags),
        "sources": _sources(flags, model),
    }


def _sources(flags: InputFlags, model: ModelFlags) -> dict[str, Source] | None:
    """Open the files given with --source."""
    sources = {}
    for name, path, settings in map(SourceFlag.read, model.source or ()):
        if name in sources:
            raise InputError(f"--source names {name!r} twice. Give each as NAME=FILE.")
        given: dict[str, Any] = dict(settings)
        variable = given.pop("variable", None)
        if "noise_sd" in given:
            given["noise_sd"] = values.number_or_text(given["noise_sd"])
        ds = open_inputs([path], None, values.dialect(flags), list(filter(None, [variable])))
        sources[name] = Source(ds, variable, **given)
    return sources or None


def covariate_grids(flags: InputFlags) -> list[xr.Dataset] | None:
    """Open the files given with --covariates. They are read only where they are sampled."""
    dialect = values.dialect(flags)
    return [open_inputs([path], {}, dialect, ()) for path in flags.covariates or ()] or None


def trend_variables(options: dict[str, Any]) -> list[str]:
    """Return the variables that a target needs, given the keywords of a fit."""
    like = options["like"]
    if like is not None:
        return list(like._fit.spec.trend.variables)
    return [*Trend.parse(options.get("trend")).variables, *filter(None, [options.get("vertical")])]


def open_target(flags: InputFlags, target: TargetFlags, covariates: list[str]) -> xr.Dataset | None:
    """Open the file given with --onto, if any."""
    if target.onto is None:
        return None
    if target.resolution is not None or target.bounds is not None:
        raise InputError(
            "--onto names the target, and --resolution and --bounds make one. "
            "Give one or the other."
        )
    ds = open_inputs(
        [target.onto],
        None,
        values.dialect(flags),
        [*covariates, *(values.names(target.onto_coords) or ()), *filter(None, [target.where])],
    )
    wanted = values.selections(flags.sel)
    if "point" in ds.dims:  # A spreadsheet's labels belong beside its results.
        return ds.set_coords(
            [name for name, variable in ds.data_vars.items() if variable.dtype == object]
        )
    return select(ds, {name: text for name, text in wanted.items() if name in ds.dims})


def _grid_over(
    field: Field, target: TargetFlags, covariates: list[str], grids: list[xr.Dataset] | None
) -> xr.Dataset:
    gridded = {name for grid in grids or () for name in grid.data_vars}
    if missing := set(covariates) - set(field.position_names) - gridded:
        raise InputError(
            f"the trend uses {listing(missing)}, which a new grid lacks. "
            "Give a file that has it with --onto or --covariates."
        )
    resolution = None if target.resolution is None else values.number_or_text(target.resolution)
    return field.new_grid(
        resolution, target.onto_crs, values.number_list("--bounds", target.bounds)
    )


def predicted(
    model: Model,
    onto: xr.Dataset | None,
    flags: InputFlags,
    target: TargetFlags,
    scale: ScaleFlags,
    is_table: bool,
) -> xr.Dataset:
    """Return the lazy prediction that the flags ask for."""
    field = model._fit.field
    covariates = model._fit.spec.trend.variables
    coords = values.names(target.onto_coords)
    crs = target.onto_crs
    grids = covariate_grids(flags)
    if onto is None:
        onto = _grid_over(field, target, covariates, grids)
        crs = None
    if is_table:
        onto = with_own_columns(onto, field.name)
    chunks = values.chunk_sizes(scale.chunks)
    if not isinstance(chunks, int):
        dims = find_positions(onto, None, coords, crs, field.system, field.position_names).dims
        side = round(_CHUNK_CELLS ** (1 / max(len(dims), 1)))
        given = chunks if isinstance(chunks, dict) else {}
        chunks = {dim: given.get(dim, side) for dim in dims}
    return model.predict(
        onto,
        chunks=chunks,
        se=not target.no_se,
        quantiles=values.number_list("--quantiles", target.quantiles),
        max_distance=None
        if target.max_distance is None
        else values.number_or_text(target.max_distance),
        fine_scale=target.fine_scale,
        support=target.onto_support,
        exceed=values.number_list("--exceed", target.exceed),
        period=_period(target),
        covariates=grids,
        where=mask(onto, target.where, flags),
        coords=coords,
        crs=crs,
    )


def averaged(model: Model, flags: InputFlags, target: TargetFlags) -> xr.Dataset:
    """Return the means over the regions that `target.where` names."""
    covariates = model._fit.spec.trend.variables
    onto = open_target(flags, target, covariates)
    crs = target.onto_crs
    grids = covariate_grids(flags)
    if onto is None:
        onto = _grid_over(model._fit.field, target, covariates, grids)
        crs = None
    regions = None if target.where is None else _overlay(onto, target.where, flags, "--regions")
    coords = values.names(target.onto_coords)
    return model.average(
        onto, regions, period=_period(target), covariates=grids, coords=coords, crs=crs
    )


def _period(target: TargetFlags) -> Any:
    return None if target.period is None else values.number_or_text(target.period)


def with_own_columns(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Return a dataset whose other columns are coordinates, so that a result keeps them."""
    mine = {name, *(f"{name}_{ending}" for ending in ("se", "filled", "status"))}
    return ds.set_coords([key for key, v in ds.data_vars.items() if v.ndim and key not in mine])


def _overlay(ds: xr.Dataset, text: str, flags: InputFlags, flag: str) -> Path | xr.DataArray:
    """Return what a flag names: a variable of the dataset, a vector file, or a raster."""
    if are_polygons(text, ds):
        return Path(text)
    if text in ds.variables or not Path(text).expanduser().exists():
        return xr.DataArray(variable_of(ds, text), name=text)
    file = open_inputs([text], None, values.dialect(flags), [])
    mappings = [name for name, v in file.items() if not v.ndim]
    bounds = {v.attrs.get("bounds") for v in file.variables.values()}
    if len(names := [name for name, v in file.items() if v.ndim and name not in bounds]) != 1:
        raise InputError(f"{flag} {text} must hold one variable, not: {listing(names)}.")
    return file.set_coords(mappings)[names[0]]


def mask(ds: xr.Dataset, where: str | None, flags: InputFlags) -> Path | xr.DataArray | None:
    """Return what --where allows."""
    given = None if where is None else _overlay(ds, where, flags, "--where")
    if not isinstance(given, xr.DataArray):
        return given
    return given.copy(data=numeric(given.variable, where).data > 0)
