"""The steps that the commands are made of."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.field import Field, variable_of
from xfrk.cf.missing import numeric
from xfrk.cf.positions import find_positions
from xfrk.cf.tidy import tidied
from xfrk.cf.times import layer_dims
from xfrk.cli import values
from xfrk.cli.flags import InputFlags, ModelFlags, ScaleFlags, TargetFlags
from xfrk.cli.selecting import select
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, listing, require_extra
from xfrk.io import rasters
from xfrk.io.atomic import check_destination, replacing
from xfrk.io.datasets import expand, open_inputs
from xfrk.io.results import OTHER_ENDINGS, write
from xfrk.lazy.graphs import compute
from xfrk.model import Model, load
from xfrk.plot.maps import draw_result

# Without --chunks, a variable of more values than this is read in pieces.
_IN_MEMORY = 20_000_000
_CHUNK_CELLS = 1_000_000


def check_outputs(inputs: list[str | None], output: Path, picture: Path | None = None) -> None:
    """Refuse outputs that cannot be written, or that would replace a file among `inputs`."""
    taken: list[Path] = []
    for name in filter(None, inputs):
        with suppress(InputError):  # A variable's name, or a missing file that is reported later.
            taken += expand([name])
    for path in filter(None, (output, picture)):
        taken.append(check_destination(path, taken))
    if output.suffix.lower() in OTHER_ENDINGS:
        raise InputError(
            f"the result is NetCDF, so {output} would mislead. End the name in .nc, .zarr or .tif."
        )
    if output.suffix.lower() in rasters.SUFFIXES:
        rasters.require_rasters()
    if picture is not None:
        figure = require_extra("matplotlib.figure", "plot", "--plot").Figure()
        if picture.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise InputError(f"--plot {picture} has no picture's ending. Use .png, .pdf or .svg.")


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
    return ds, values.fit_options(ds, flags, model) | progress | {"like": like}


def trend_variables(options: dict[str, Any]) -> list[str]:
    """Return the variables that a target needs, given the keywords of a fit."""
    like = options["like"]
    return (Trend.parse(options.get("trend")) if like is None else like._fit.spec.trend).variables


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


def _grid_over(field: Field, target: TargetFlags, covariates: list[str]) -> xr.Dataset:
    if missing := set(covariates) - set(field.position_names):
        raise InputError(
            f"the trend uses {listing(missing)}, which a new grid lacks. "
            "Give a file that has it with --onto."
        )
    resolution = None if target.resolution is None else values.number_or_text(target.resolution)
    return field.new_grid(
        resolution, target.onto_crs, values.number_list("--bounds", target.bounds)
    )


def predicted(
    model: Model, onto: xr.Dataset | None, flags: InputFlags, target: TargetFlags, scale: ScaleFlags
) -> xr.Dataset:
    """Return the lazy prediction that the flags ask for."""
    field = model._fit.field
    covariates = model._fit.spec.trend.variables
    coords = values.names(target.onto_coords)
    crs = target.onto_crs
    if onto is None:
        onto = _grid_over(field, target, covariates)
        crs = None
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
        where=mask(onto, target.where, flags),
        coords=coords,
        crs=crs,
    )


def deliver(
    result: xr.Dataset, name: str, output: Path, picture: Path | None, scale: ScaleFlags
) -> None:
    """Write a result, then draw it from the file, which spares computing it twice."""
    if picture is not None and f"{name}_se" not in result:
        raise InputError("--plot draws the standard error too. Leave out --no-se.")
    is_raster = output.suffix.lower() in rasters.SUFFIXES
    result = compute(result)[0] if is_raster and picture else result
    written = write(result, output)
    if picture is not None:
        positions = result.encoding.get("positions")
        if not is_raster:
            result = open_inputs([str(output)], None, values.dialect(InputFlags()), [])
            name = written
            positions = positions if set(positions or ()) <= set(result.variables) else None
        with result, replacing(picture) as draft:
            draw_result(result, name, positions, headless=True).savefig(draft, dpi=130)
    if not scale.quiet:
        print(f"wrote {listing(filter(None, (output, picture)))}")


def mask(ds: xr.Dataset, where: str | None, flags: InputFlags) -> xr.DataArray | None:
    """Return what --where allows: a variable of the dataset, or the one in a file on its grid."""
    if where is None:
        return None
    if where not in ds.variables and Path(where).expanduser().exists():
        file = open_inputs([where], None, values.dialect(flags), [])
        if len(names := [name for name, v in file.items() if v.ndim]) != 1:
            raise InputError(f"--where {where} must hold one variable, not: {listing(names)}.")
        return file[names[0]].copy(data=numeric(file.variables[names[0]], where).data > 0)
    return xr.DataArray(numeric(variable_of(ds, where), where) > 0)
