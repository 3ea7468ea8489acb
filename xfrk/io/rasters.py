"""Writing GeoTIFF files, through rasterio."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.limits import check_memory
from xfrk.cf.crs import parse_crs
from xfrk.cf.positions import find_positions
from xfrk.core.geometry import longitude_span, wrap
from xfrk.errors import InputError, require_extra
from xfrk.lazy.graphs import compute

SUFFIXES = (".tif", ".tiff")
_MOST_BANDS = 65_535


def require_rasters() -> Any:
    """Return rasterio."""
    return require_extra("rasterio", "geotiff", "A GeoTIFF")


def sidecars(path: Path) -> list[str]:
    """Return the names of the files beside a GeoTIFF that GDAL trusts when it reads that."""
    name = path.expanduser().resolve().name
    return [name + ending for ending in (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")]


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
