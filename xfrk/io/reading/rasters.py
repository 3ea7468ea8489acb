"""Raster files as datasets. Tiles are put together, and the bands or files of dates are stacked."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, takewhile
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from xfrk.cf.crs import parse_crs, system_of
from xfrk.cf.grid import axis_attrs
from xfrk.cf.positions import NO_CRS
from xfrk.cf.time import datetimes
from xfrk.errors import InputError, listing
from xfrk.io.reading.bands import Band, Footprint, Mosaic
from xfrk.io.reading.file_dates import Stamps, dates_in, months_in

FIRST_FILE = "first_file"
"""In the encoding of a raster's dataset: a file by which messages can name it."""
# What programs call a band that has no name.
_NO_NAME = re.compile(r"((band|layer|lyr|b|x)[ _.]?\d*)?|time", re.IGNORECASE)
# Tiles whose cells are offset by less than this share of a cell are on one grid.
_ROUNDING = 1e-2


class _Layer(NamedTuple):
    """A band, the `name` of its variable, and any `label` along a `dim` of dates or months.

    `step` is the days that its date stands for. Unless it `is_named`, its name is only its file's.
    """

    band: Band
    name: str
    is_named: bool
    dim: str | None = None
    label: Any = None
    step: float | None = None


def _tagged_dates(bands: Sequence[Band]) -> Stamps | None:
    """Return the dates that GDAL keeps in the tags of a raster that was made from NetCDF."""
    for key in bands[0].tags:
        dim = key.removeprefix("NETCDF_DIM_")
        attrs = {part: bands[0].tags.get(f"{dim}#{part}") for part in ("units", "calendar")}
        if dim != key and " since " in str(attrs["units"]):
            numbers = np.array([band.tags.get(key, "nan") for band in bands], float)
            dates = datetimes.decoded(numbers, {k: v for k, v in attrs.items() if v})
            names = [band.tags.get("NETCDF_VARNAME", "") for band in bands]
            return None if dates is None else Stamps("time", dates, names)
    return None


def _layers(bands: Sequence[Band], needed: Sequence[str]) -> list[_Layer]:
    """Name a file's bands. Those that differ by their date are one variable."""
    stem = bands[0].path.stem
    names = [band.description for band in bands]
    if len(bands) == 1:
        spelt = {name.casefold(): name for name in needed}
        is_named = names[0] in needed or not _NO_NAME.fullmatch(names[0])
        if stem.casefold() in spelt and names[0] not in needed:
            return [_Layer(bands[0], spelt[stem.casefold()], True)]
        return [_Layer(bands[0], names[0] if is_named else stem, is_named)]

    plain = [
        name if name and names.index(name) == at and name not in ("x", "y") else f"band_{at + 1}"
        for at, name in enumerate(names)
    ]
    stamps = _tagged_dates(bands) or dates_in(names) or months_in(names)
    if stamps is None or set(plain) & set(needed):
        return [_Layer(band, name, True) for band, name in zip(bands, plain, strict=True)]
    layers = []
    for band, rest, label in zip(bands, stamps.rests, stamps.labels, strict=True):
        name = re.sub(r" \w+$", "", rest) if "=" in band.description else rest  # "tmax time=..."
        is_named = not _NO_NAME.fullmatch(name)
        layers.append(
            _Layer(band, name if is_named else stem, is_named, stamps.dim, label, stamps.step)
        )
    return layers


def _dated_by_file(layers: list[_Layer], needed: Sequence[str], is_data: bool) -> list[_Layer]:
    """Give the bands of files whose names differ by a date that date."""
    stems = {
        layer.band.path.stem: None
        for layer in layers
        if layer.dim is None and layer.band.path.stem not in needed
    }
    is_one_place = (
        len({layer.band.footprint for layer in layers if layer.band.path.stem in stems}) == 1
    )
    stamps = dates_in(list(stems)) if len(stems) > 1 or (stems and is_data) else None
    if is_one_place:
        stamps = stamps or months_in(list(stems))
    elif stamps is not None and (stamps.step or 0) > 1 and len(set(stamps.labels)) == len(stems):
        stamps = None  # Numbers of tiles, which only look like years.
    if stamps is None:
        return layers
    dated = []
    for layer in layers:
        if layer.dim is None and layer.band.path.stem in stems:
            at = list(stems).index(layer.band.path.stem)
            name = layer.name.replace(layer.band.path.stem, stamps.rests[at] or "value")
            layer = _Layer(
                layer.band, name, layer.is_named, stamps.dim, stamps.labels[at], stamps.step
            )
        dated.append(layer)
    return dated


def _are_side_by_side(first: Footprint, second: Footprint) -> bool:
    """Say whether two rasters share less than half of the smaller one."""
    boxes = np.sort([first.corners, second.corners], axis=1)
    shared = (boxes[:, 1].min(axis=0) - boxes[:, 0].max(axis=0)).clip(0).prod()
    return bool(shared < 0.5 * np.ptp(boxes, axis=1).prod(axis=1).min())


def _with_common_names(
    layers: list[_Layer], needed: Sequence[str], lone_name: str | None
) -> list[_Layer]:
    """Give one name to the bands that have only their files', if they are tiles or dates of one."""
    loose = [layer for layer in layers if not layer.is_named and layer.name not in needed]
    for first, second in combinations(loose, 2):
        is_one_time = first.label == second.label and first.dim == second.dim
        if is_one_time and not _are_side_by_side(first.band.footprint, second.band.footprint):
            return layers
    letters = zip(*(layer.name for layer in loose), strict=False)
    start = "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, letters))
    name = re.sub(r"[\W\d_]+$", "", start)
    if len({layer.name for layer in loose}) == 1:
        name = loose[0].name
    if lone_name and not any(layer.name == lone_name for layer in layers):
        name = lone_name
    return [
        layer._replace(name=name or "value")
        if not layer.is_named and layer.name not in needed
        else layer
        for layer in layers
    ]


def _is_on_grid_of(whole: Footprint, tile: Footprint) -> bool:
    rows, columns = tile.shape
    corners = whole.in_cells(tile.corners)
    has_same_cells = np.allclose(np.ptp(corners, axis=0), (columns, rows), rtol=0, atol=_ROUNDING)
    return has_same_cells and abs(corners - corners.round()).max() < _ROUNDING


def _around(footprints: Sequence[Footprint]) -> Footprint | None:
    """Return the finest of some rasters' grids, widened to hold them all; None if none can."""
    if len(footprints) == 1:
        return footprints[0]
    systems = [one.crs and parse_crs(one.crs) for one in footprints]
    if any(one.is_turned for one in footprints) or any(crs != systems[0] for crs in systems):
        return None
    finest = min(footprints, key=lambda one: abs(one.move.a * one.move.e))
    corners = finest.in_cells(np.vstack([one.corners for one in footprints]))
    low = np.floor(corners.min(axis=0) + _ROUNDING)
    columns, rows = (np.ceil(corners.max(axis=0) - _ROUNDING) - low).astype(int).tolist()
    x, y = finest.origin + finest.step * low
    move = type(finest.move)(finest.move.a, 0, x, 0, finest.move.e, y)
    return Footprint(finest.crs, move, (rows, columns))


def _frame(footprint: Footprint) -> xr.Dataset:
    """Return the centres of a raster's cells, with their coordinate system."""
    move = footprint.move
    row = xr.Variable("y", np.arange(footprint.shape[0]) + 0.5)
    column = xr.Variable("x", np.arange(footprint.shape[1]) + 0.5)
    axes = {"x": move.c + move.a * column, "y": move.f + move.e * row}
    if footprint.is_turned:
        axes = {"xc": axes["x"] + move.b * row, "yc": axes["y"] + move.d * column}
        axes["xc"] = axes["xc"].transpose("y", "x")
    ds = xr.Dataset(coords=axes)
    if footprint.crs is None:
        for name in axes:
            ds[name].encoding[NO_CRS] = True
        return ds
    crs = parse_crs(footprint.crs)
    ds.coords["spatial_ref"] = xr.Variable((), np.int32(0), crs.to_cf())
    for axis, name in enumerate(axes):
        ds[name].attrs = axis_attrs(system_of(crs), axis)
    return ds


def _stacked(layers: Sequence[_Layer], footprint: Footprint) -> xr.Dataset:
    """Return the layers of one variable on a footprint."""
    first = layers[0]
    steps = defaultdict(list)
    for layer in layers if first.dim is None else sorted(layers, key=lambda one: one.label):
        steps[layer.label].append(layer.band)
    for tiles in steps.values():
        for one, other in combinations(tiles, 2):
            if not _are_side_by_side(one.footprint, other.footprint):
                raise InputError(
                    f"{listing(dict.fromkeys([one.path, other.path]))} give {first.name!r} twice "
                    "for one place. Leave one out, or put each one's date in its name, as in "
                    "lst_2020-03-01.tif."
                )
    array = indexing.LazilyIndexedArray(Mosaic(list(steps.values()), footprint))
    variable = xr.Variable((first.dim or "step", "y", "x"), array, first.band.attrs)
    ds = _frame(footprint).assign({first.name: variable})
    if first.dim is None:
        return ds.isel(step=0)
    encoding = {} if first.step is None else {datetimes.STEP: first.step}
    ds.coords[first.dim] = xr.Variable(first.dim, np.array(list(steps)), encoding=encoding)
    return ds.isel({first.dim: 0}) if len(steps) == 1 else ds


def read_rasters(
    files: Sequence[Sequence[Band]],
    chunks: Any,
    needed: Sequence[str],
    is_data: bool,
    lone_name: str | None,
) -> list[xr.Dataset]:
    """Return the bands of some files as a dataset for each grid.

    If the files hold observations (`is_data`), no tile is resampled, and a single file's name can
    give its date. The only variable that has no name of its own gets any `lone_name`.
    """
    layers = [layer for bands in files for layer in _layers(bands, needed)]
    layers = _with_common_names(_dated_by_file(layers, needed, is_data), needed, lone_name)
    variables = defaultdict(list)
    for layer in layers:
        variables[layer.name, layer.dim, layer.band.attrs.get("units")].append(layer)

    grids: dict[Any, xr.Dataset] = {}
    for (name, dim, _), own in variables.items():
        footprints = list(dict.fromkeys(layer.band.footprint for layer in own))
        whole = _around(footprints)
        is_whole = whole and not (
            is_data and not all(_is_on_grid_of(whole, one) for one in footprints)
        )
        for footprint in [whole] if whole and is_whole else footprints:
            tiles = [layer for layer in own if is_whole or layer.band.footprint == footprint]
            ds = _stacked(tiles, footprint)
            if chunks or (is_whole and len(own) > 1):
                ds = ds.chunk(dict.fromkeys(ds.dims, 1) | {"y": "auto", "x": "auto"})
            ds.encoding[FIRST_FILE] = tiles[0].band.path
            key = footprint, dim, frozenset(layer.label for layer in tiles)
            if key in grids and name not in grids[key]:
                grids[key] = grids[key].assign({name: ds.variables[name]})
            else:
                grids[key if key not in grids else len(grids)] = ds
    return list(grids.values())
