"""GeoTIFF files, through rasterio."""

import logging
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xfrk._runtime.limits import check_memory
from xfrk.cf.crs import parse_crs, system_of
from xfrk.cf.grid import axis_attrs
from xfrk.cf.positions import find_positions
from xfrk.core.geometry import longitude_span, wrap
from xfrk.errors import InputError, require_extra
from xfrk.lazy.graphs import compute

SUFFIXES = (".tif", ".tiff")
MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_BANDS = 65_535


def require_rasters() -> Any:
    """Return rasterio."""
    return require_extra("rasterio", "geotiff", "A GeoTIFF")


def sidecars(path: Path) -> list[str]:
    """Return the names of the files beside a GeoTIFF that GDAL trusts when it reads that."""
    name = path.expanduser().resolve().name
    return [name + ending for ending in (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")]


class _Band(BackendArray):
    """One band, whose file is opened for each read. So it can be read by any thread or worker."""

    def __init__(self, path: Path, number: int, shape: tuple[int, int], dtype: str) -> None:
        self.path = path.absolute()
        self.number = number
        self.shape = shape
        self.dtype = np.promote_types(dtype, np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._getitem)

    def _getitem(self, key: tuple[Any, ...]) -> Any:
        rows, columns = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        if not rows.size or not columns.size:
            return np.empty(rows.shape + columns.shape, self.dtype)
        window = (rows.min(), rows.max() + 1), (columns.min(), columns.max() + 1)
        with require_rasters().open(self.path) as file:
            block = file.read(self.number, window=window, masked=True, out_dtype=self.dtype)
            block = (
                block.filled(np.nan) * file.scales[self.number - 1] + file.offsets[self.number - 1]
            )
        return block[rows - rows.min()][..., columns - columns.min()]


@contextmanager
def _no_lost_tags() -> Iterator[None]:
    """Raise if a tag, such as the packing, lies past the file's end. GDAL only logs that."""
    log = logging.getLogger("rasterio")
    heard = BufferingHandler(1000)
    log.addHandler(heard)
    try:
        yield
    finally:
        log.removeHandler(heard)
    for record in heard.buffer:
        if "IO error" in record.getMessage():
            raise OSError(record.getMessage())


def read_geotiff(path: Path, chunks: Any, needed: Collection[str]) -> xr.Dataset:
    """Read each band as a variable. A single band without a name is named after its file."""
    rasterio = require_rasters()
    try:
        with warnings.catch_warnings(), _no_lost_tags():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                names = list(file.descriptions)
                units = file.units
                crs = file.crs
                move = file.transform
                shape = file.shape
                types = file.dtypes
                only_units = (
                    {**file.tags(), **file.tags(1)}.get("units") if file.count == 1 else None
                )
                file.read(window=((file.height - 1, file.height), (file.width - 1, file.width)))
    except (rasterio.errors.RasterioError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as a GeoTIFF; it may be truncated or damaged ({error})."
        ) from None
    if move.is_identity and crs is None:
        raise InputError(
            f"{path} is a TIFF without positions, or is truncated. Georeference it, or copy it "
            "again."
        )
    if len(names) == 1 and (not names[0] or path.stem in needed):
        names = [path.stem]
    row, column = (xr.Variable(dim, np.arange(n) + 0.5) for dim, n in zip("yx", shape, strict=True))
    if move.b or move.d:  # A turned grid has no axes.
        axes = {
            "xc": move.c + move.b * row + move.a * column,
            "yc": move.f + move.e * row + move.d * column,
        }
    else:
        axes = {"x": move.c + move.a * column, "y": move.f + move.e * row}
    ds = xr.Dataset(coords=axes)
    if crs is not None:
        crs = parse_crs(crs.to_wkt())
        ds.coords["spatial_ref"] = xr.Variable((), np.int32(0), crs.to_cf())
        for axis, name in enumerate(axes):
            ds[name].attrs = axis_attrs(system_of(crs), axis)
    for number, (name, unit, dtype) in enumerate(zip(names, units, types, strict=True), start=1):
        name = name if name and name not in ds.variables else f"band_{number}"
        band = indexing.LazilyIndexedArray(_Band(path, number, shape, dtype))
        unit = unit or only_units
        ds[name] = xr.Variable(("y", "x"), band, {"units": unit} if unit else {})
    return ds.chunk("auto") if chunks else ds


def write_geotiff(result: xr.Dataset, path: Path) -> None:
    """Write the value as band 1 and its standard error as band 2, north up, slice after slice."""
    rasterio = require_rasters()
    main = next(iter(result))
    positions = find_positions(result, main, result.encoding.get("positions"))
    if (grid := positions.grid()) is None:
        raise InputError(
            "a GeoTIFF needs an evenly spaced grid, and the result is not on one. "
            "Write NetCDF, or predict onto a grid with --resolution."
        )
    east = positions.x.dims[0]
    north = positions.y.dims[0]
    x = positions.x.values
    west = grid.origin[0]
    if positions.system.kind != "plane":
        x = wrap(x, sum(longitude_span(x)) / 2) if np.ptp(x) > grid.step[0] * len(x) else x
        west = x.min()
    layers = result[[name for name, v in result.items() if {east, north} <= set(v.dims)]]
    check_memory(3.0 * layers.nbytes, "a GeoTIFF of this result", "Write NetCDF or Zarr.")
    layers = compute(layers)[0].isel({east: np.argsort(x), north: np.argsort(-positions.y.values)})
    slices = {dim: n for dim, n in layers[main].sizes.items() if dim not in (east, north)}
    bands = []
    for index in np.ndindex(*slices.values()):
        for name, array in layers.isel(dict(zip(slices, index, strict=True))).items():
            array = array.transpose(..., north, east)
            for inner in np.ndindex(array.shape[:-2]):
                band = array[inner]
                labels = [
                    f"{d}={band[d].values}"
                    for d in (*slices, *array.dims[:-2])
                    if d in band.coords and result.sizes[d] > 1
                ]
                bands.append((" ".join([str(name), *labels]), band))
    if len(bands) > _MOST_BANDS:
        raise InputError(f"a GeoTIFF holds {_MOST_BANDS:,} bands at most. Write NetCDF or Zarr.")
    system = positions.system
    dx, dy = grid.step
    crs = system.definition and parse_crs(system.definition)
    unit = system.metres / crs.axis_info[0].unit_conversion_factor if crs and system.metres else 1
    top = grid.origin[1] + dy * (grid.shape[1] - 0.5)
    move = rasterio.Affine(*unit * np.array([dx, 0, west - dx / 2, 0, -dy, top]))
    with rasterio.open(
        path, "w", "GTiff", *grid.shape, len(bands), crs and crs.to_wkt(), move, "float32",
        nodata=np.nan, compress="deflate", interleave="band", BIGTIFF="IF_SAFER",
    ) as file:  # fmt: skip
        file.update_tags(**result.attrs)
        for number, (name, band) in enumerate(bands, start=1):
            file.write(band.values.astype(np.float32), number)
            file.set_band_description(number, name)
            file.set_band_unit(number, band.attrs.get("units", ""))
