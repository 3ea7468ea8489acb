"""Writing the command's results, a chunk at a time."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr

from xfrk._runtime.progress import tick
from xfrk.errors import require_extra
from xfrk.io import rasters, tables
from xfrk.io.atomic import replacing
from xfrk.io.names import with_text_of_any_length, writable
from xfrk.lazy.graphs import compute

# Endings that name a format which is not written.
OTHER_ENDINGS = """
    .tsv .txt .xyz .asc .xls .xlsx .ods .feather .arrow .json .geojson .gpkg .shp
    .kml .kmz .sqlite .db .grib .grib2 .grb .grb2 .bufr .img .bil .vrt .jp2 .gtiff .geotiff .cog
    .png .jpg .jpeg .gif .bmp .webp .pdf .svg .eps .html .xml .npy .npz .mat .rds .rdata .pkl
    .pickle .zip .gz .bz2 .xz .tar .7z .nc3 .hdf4 .h4
""".split()


def _client() -> Any:
    """Return the cluster's client, if one is running."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, AttributeError, ValueError):
        return None


def _write_from_cluster(result: xr.Dataset, path: Path, client: Any) -> None:
    """Write blocks here as the workers finish them.

    A NetCDF file takes one writer. Were that a worker, its death could spoil the file.
    """
    # What came from the target keeps its encoding, which only xarray can apply.
    lazy = [
        str(name) for name, v in result.data_vars.items() if v.chunks and "dtype" not in v.encoding
    ]
    for name, variable in result.variables.items():
        if name not in lazy:
            variable.load()
    result.to_netcdf(path, engine="netcdf4", compute=False)
    places = [
        (name, where) for name in lazy for where in da.core.slices_from_chunks(result[name].chunks)
    ]
    blocks = [
        block for name in lazy for block in result[name].data.to_delayed(optimize_graph=False).flat
    ]
    waiting = dict(zip(client.compute(blocks), places, strict=True))
    with netCDF4.Dataset(path, "a") as file:
        for future in sys.modules["distributed"].as_completed(list(waiting)):
            name, where = waiting.pop(future)
            file[name][where] = np.asarray(future.result(), file[name].dtype)
            future.release()
            tick(len(places))


def write(result: xr.Dataset, path: Path, before_swap: Callable[[], None] | None = None) -> str:
    """Write NetCDF, or another format by the name's ending. Return the main variable's name.

    `before_swap` is called when the draft is complete, to close the file that it replaces.
    """
    if path.suffix.lower() in tables.SUFFIXES:
        with replacing(path) as draft:
            tables.write_table(result, draft)
        return str(next(iter(result)))
    positions = result.encoding.get("positions")
    result, renamed = writable(result)
    legal = {first: name for name, first in renamed.items()}
    result.encoding = {"positions": positions and tuple(legal.get(n, n) for n in positions)}
    is_raster = path.suffix.lower() in rasters.SUFFIXES
    with replacing(path, rasters.sidecars(path) if is_raster else ()) as draft:
        if is_raster:
            rasters.write_geotiff(result, draft)
        elif path.suffix.lower() == ".zarr":
            require_extra("zarr", "zarr", "A Zarr store")
            result = with_text_of_any_length(result)
            even = {dim: max(sizes) for dim, sizes in result.unify_chunks().chunksizes.items()}
            compute(
                (result.chunk(even) if even else result).to_zarr(
                    draft, compute=False, consolidated=False
                )
            )
        elif client := _client():
            _write_from_cluster(result.copy(), draft, client)
        else:
            compute(result.to_netcdf(draft, engine="netcdf4", compute=False))
        if before_swap is not None:
            before_swap()
    return str(next(iter(result)))
