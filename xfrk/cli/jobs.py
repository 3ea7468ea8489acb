"""The steps that the commands are made of."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xfrk.accessor import options_for
from xfrk.cf.field import Field
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.reading import variable_of
from xfrk.cf.regions import spanning
from xfrk.cf.time.recognition import layer_dims
from xfrk.cli import values
from xfrk.cli.flags import (
    InputFlags,
    ModelFlags,
    PlaceFlags,
    ScaleFlags,
    SourceFlag,
    TargetFlags,
    named_file,
)
from xfrk.cli.rehearsal import Rehearsal
from xfrk.combining.models import Combined, combine
from xfrk.errors import InputError, listing
from xfrk.fits import like as likeness
from xfrk.io.reading.opening import prepared
from xfrk.io.reading.roles import above_zero
from xfrk.io.reading.selecting import select, selections
from xfrk.model import Model, load
from xfrk.settings import Source

# Without --chunks, a variable of more values than this is read in pieces.
_IN_MEMORY = 20_000_000
# The cells in a chunk of a result. That of a cube leaves room for a run of slices.
_CHUNK_CELLS, _CUBE_CHUNK_CELLS = 1_000_000, 125_000
_MEMBERS_TOGETHER = 10


def selected(ds: xr.Dataset, flags: InputFlags) -> xr.Dataset:
    """Apply --sel."""
    return select(ds, selections(flags.sel))


def _in_pieces(ds: xr.Dataset, variable: str, positions: Positions) -> xr.Dataset:
    """Return a dataset chunked, if its variable is too large to read at once."""
    if ds[variable].chunks is not None or ds[variable].size <= _IN_MEMORY:
        return ds
    extra = [dim for dim in ds[variable].dims if dim not in positions.dims and ds.sizes[dim] > 1]
    if not extra:
        side = round(_CHUNK_CELLS ** (1 / len(positions.dims)))
        return ds.chunk(dict.fromkeys(positions.dims, side))
    cells = int(np.prod([ds.sizes[dim] for dim in positions.dims]))
    return ds.chunk(dict.fromkeys(extra, 1) | {extra[0]: max(1, _CHUNK_CELLS // cells)})


def open_data(
    inputs: list[str], variable: str, flags: InputFlags, model: ModelFlags, scale: ScaleFlags
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the selected data, and the keywords of a fit to it."""
    needed = values.needed_names(variable, flags, model)
    like = load(model.options["like"]) if model.options["like"] else None
    familiar: Sequence[Hashable] = ()
    if like is not None:
        needed += [*like._fit.spec.trend.variables, *like._fit.spec.options.variables]
        familiar = like._fit.field.position_names
    coords = values.names(flags.coords)
    reader = values.reader(flags)
    ds = reader.data(inputs, needed, values.chunk_sizes(scale.chunks), coords, flags.stations)
    ds = prepared(ds, variable, flags.sel, flags.standard_name)
    positions = find_positions(ds, variable, coords, flags.crs, None, familiar)
    ds = _in_pieces(ds, variable, positions.steady(layer_dims(ds)))

    options = values.fit_options(ds, flags, model) | {"like": like}
    used = trend_variables(options)
    return ds, options | {
        "progress": False if scale.quiet else None,
        "covariates": covariate_grids(flags, used),
        "sources": reader.sources(_sources(model), variable, used),
    }


def _sources(model: ModelFlags) -> dict[str, Source] | None:
    """Return what --source gives."""
    sources = {}
    for name, path, settings in map(SourceFlag.read, model.source or ()):
        if name in sources:
            raise InputError(f"--source names {name!r} twice. Give each as NAME=FILE.")
        given: dict[str, Any] = dict(settings)
        if "noise_sd" in given:
            given["noise_sd"] = values.number_or_text(given["noise_sd"])
        sources[name] = Source(path, given.pop("variable", None), **given)
    return sources or None


def covariate_grids(flags: InputFlags, used: Sequence[str]) -> list[xr.Dataset] | None:
    """Open the files given with --covariates. Those of one name are tiles or times of one grid."""
    files = list(map(named_file, flags.covariates or ()))
    named = {name: [path for key, path in files if key == name] for name, _ in files if name}
    bare = [path for name, path in files if not name]
    return values.reader(flags).covariates([*bare, named], used) if files else None


def trend_variables(options: dict[str, Any]) -> list[str]:
    """Return the variables that a target needs, given the keywords of a fit."""
    return likeness.trend_variables(options | {"like": options["like"] and options["like"]._fit})


def open_target(flags: InputFlags, target: PlaceFlags, covariates: list[str]) -> xr.Dataset | None:
    """Open the file given with --onto, if any."""
    if target.onto is None:
        return None
    if target.resolution is not None or target.bounds is not None:
        raise InputError(
            "--onto names the target, and --resolution and --bounds make one. "
            "Give one or the other."
        )
    needed = [*covariates, *(values.names(target.onto_coords) or ()), *filter(None, [target.where])]
    ds = values.reader(flags).target(target.onto, needed)
    wanted = selections(flags.sel)
    return select(ds, {name: text for name, text in wanted.items() if name in ds.dims})


def _grid_over(
    field: Field,
    target: PlaceFlags,
    covariates: list[str],
    grids: list[xr.Dataset] | None,
    regions: Any = None,
) -> xr.Dataset:
    """Return a new grid over the data, or over any regions."""
    gridded = {name for grid in grids or () for name in grid.data_vars}
    if missing := set(covariates) - set(field.position_names) - gridded:
        raise InputError(
            f"the trend uses {listing(missing)}, which a new grid lacks. "
            "Give a file that has it with --onto, or with --covariates NAME=FILE."
        )
    resolution = None if target.resolution is None else values.number_or_text(target.resolution)
    grid = field.new_grid(
        resolution, target.onto_crs, values.number_list("--bounds", target.bounds)
    )
    return grid if regions is None or isinstance(regions, str) else spanning(grid, regions)


class Models(NamedTuple):
    """One model, or several as `one`. The first one's `field` lays out any new grid."""

    one: Model | Combined | Rehearsal
    field: Field
    covariates: list[str]

    @classmethod
    def of(cls, each: Sequence[Model], order: str | None = None) -> Self:
        """Join some models, whose variables may be in the order that --order gives."""
        one = combine(each, values.names(order)) if order or len(each) > 1 else each[0]
        used = (name for model in each for name in model._fit.spec.trend.variables)
        return cls(one, each[0]._fit.field, list(dict.fromkeys(used)))

    @classmethod
    def load(cls, paths: Sequence[Path], order: str | None) -> Self:
        """Do the same with the models in some files."""
        return cls.of([load(path) for path in paths], order)

    def statistic(self, text: str) -> Any:
        """Return what --statistic gives."""
        if "=" not in text:
            return text
        each = values.assignments("--statistic", text.split(","))
        return each if isinstance(self.one, Combined) else each.get(self.field.name, text)


def _where_to(
    models: Models,
    onto: xr.Dataset | None,
    flags: InputFlags,
    target: PlaceFlags,
    scale: ScaleFlags,
    is_table: bool,
    grids: list[xr.Dataset] | None,
) -> dict[str, Any]:
    """Return the keywords that `predict` and `simulate` share, for a lazy result."""
    field = models.field
    coords = values.names(target.onto_coords)
    crs = target.onto_crs
    if onto is None:
        onto = _grid_over(field, target, models.covariates, grids)
        crs = None
    if is_table:
        onto = with_own_columns(onto, field.name)
    chunks = values.chunk_sizes(scale.chunks)
    if not isinstance(chunks, int):
        dims = find_positions(onto, None, coords, crs, field.system, field.position_names).dims
        cells = _CHUNK_CELLS if field.is_single else _CUBE_CHUNK_CELLS
        side = round(cells ** (1 / max(len(dims), 1)))
        given = chunks if isinstance(chunks, dict) else {}
        chunks = {dim: given.get(dim, side) for dim in dims}
    return {
        "target": onto,
        "chunks": chunks,
        "support": target.onto_support,
        "covariates": grids,
        "where": mask(onto, target.where, flags),
        "coords": coords,
        "crs": crs,
    }


def predicted(
    models: Models,
    onto: xr.Dataset | None,
    flags: InputFlags,
    target: TargetFlags,
    scale: ScaleFlags,
    is_table: bool,
    grids: list[xr.Dataset] | None,
) -> xr.Dataset:
    """Return the lazy prediction that the flags ask for."""
    reach = target.max_distance
    return models.one.predict(
        se=not target.no_se,
        quantiles=values.number_list("--quantiles", target.quantiles),
        max_distance=None if reach is None else values.number_or_text(reach),
        fine_scale=target.fine_scale,
        exceed=values.number_list("--exceed", target.exceed),
        period=_period(target),
        statistic=models.statistic(target.statistic),
        **_where_to(models, onto, flags, target, scale, is_table, grids),
    )


def rehearse(
    ds: xr.Dataset,
    variable: str,
    options: dict[str, Any],
    predict: Callable[[Models], xr.Dataset],
) -> None:
    """Refuse a faulty target or flag now, and not after the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The real job gives them.
        stand_in = Rehearsal.of(ds, variable, options_for(ds, variable, options))
        predict(Models(stand_in, stand_in.field, stand_in.options.trend.variables))


def simulated(
    models: Models,
    flags: InputFlags,
    target: PlaceFlags,
    scale: ScaleFlags,
    is_table: bool,
    members: int,
    seed: int | None,
) -> xr.Dataset:
    """Return the lazy members that the flags ask for."""
    onto = open_target(flags, target, models.covariates)
    grids = covariate_grids(flags, models.covariates)
    keywords = _where_to(models, onto, flags, target, scale, is_table, grids)
    if isinstance(keywords["chunks"], dict):
        given = values.chunk_sizes(scale.chunks)
        together = given.get("realization") if isinstance(given, dict) else None
        keywords["chunks"]["realization"] = together or _MEMBERS_TOGETHER
    assert not isinstance(models.one, Rehearsal)
    return models.one.simulate(members=members, seed=seed, **keywords)


def averaged(
    models: Models, flags: InputFlags, target: TargetFlags, label: str | None
) -> xr.Dataset:
    """Return the means over the regions that `target.where` names."""
    onto = open_target(flags, target, models.covariates)
    crs = target.onto_crs
    grids = covariate_grids(flags, models.covariates)
    regions = values.reader(flags).regions(target.where, onto)
    if onto is None:
        onto = _grid_over(models.field, target, models.covariates, grids, regions)
        crs = None
    assert not isinstance(models.one, Rehearsal)
    return models.one.average(
        onto,
        regions,
        label=label,
        period=_period(target),
        statistic=models.statistic(target.statistic),
        covariates=grids,
        coords=values.names(target.onto_coords),
        crs=crs,
    )


def _period(target: TargetFlags) -> Any:
    return None if target.period is None else values.number_or_text(target.period)


def with_own_columns(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Return a dataset whose other columns are coordinates, so that a result keeps them."""
    mine = {name, *(f"{name}_{ending}" for ending in ("se", "filled", "status"))}
    return ds.set_coords([key for key, v in ds.data_vars.items() if v.ndim and key not in mine])


def mask(ds: xr.Dataset, where: str | None, flags: InputFlags) -> Any:
    """Return what --where allows: polygons, or where a variable or a raster is above zero."""
    given = values.reader(flags).mask(where, ds)
    if not isinstance(given, str):
        return given
    return above_zero(xr.DataArray(variable_of(ds, given), name=given))
