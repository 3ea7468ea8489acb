"""Writing the command's results, a chunk at a time."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from xfrk.core.arrays import Array
from xfrk.errors import InputError, require_extra
from xfrk.io import rasters, tables
from xfrk.io.atomic import replacing
from xfrk.io.names import with_text_of_any_length, writable
from xfrk.lazy.blocks import deliver_blocks
from xfrk.lazy.graphs import cluster_client, compute

# Endings that name a format which is not written.
OTHER_ENDINGS = """
    .tsv .txt .xyz .asc .xls .xlsx .ods .feather .arrow .json .geojson .gpkg .shp
    .kml .kmz .sqlite .db .grib .grib2 .grb .grb2 .bufr .img .bil .vrt .jp2 .gtiff .geotiff .cog
    .png .jpg .jpeg .gif .bmp .webp .pdf .svg .eps .html .xml .npy .npz .mat .rds .rdata .pkl
    .pickle .zip .gz .bz2 .xz .tar .7z .nc3 .hdf4 .h4
""".split()


def _write_from_cluster(result: xr.Dataset, path: Path) -> None:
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
    with netCDF4.Dataset(path, "a") as file:

        def put(name: str, where: tuple[slice, ...], block: Array) -> None:
            file[name][where] = np.asarray(block, file[name].dtype)

        deliver_blocks({name: result[name].data for name in lazy}, put)


def _write_store(result: xr.Dataset, path: Path) -> None:
    """Write a Zarr store. On a cluster the workers write it, each to the disk that it sees."""
    zarr = require_extra("zarr", "zarr", "A Zarr store")
    result = with_text_of_any_length(result)
    even = {dim: max(sizes) for dim, sizes in result.unify_chunks().chunksizes.items()}
    for name, variable in result.variables.items():
        is_free = variable.chunks or (
            "chunks" not in variable.encoding and name not in result.indexes
        )
        if is_free and variable.dtype != object and even.keys() & set(variable.dims):
            variable.data = variable.chunk({dim: even.get(dim, -1) for dim in variable.dims}).data
    # Readers take a chunk that is absent for an empty one, so on a cluster none is left out.
    is_shared = cluster_client() is not None
    compute(
        result.to_zarr(
            path, compute=False, consolidated=False, write_empty_chunks=is_shared or None
        )
    )
    for name, values in result.data_vars.items() if is_shared else ():
        array = zarr.open_array(path / str(name), mode="r")
        if values.chunks and array.nchunks_initialized < array.nchunks:
            raise InputError(
                f"the cluster's workers do not see the folder {path.parent.parent}, so they cannot "
                "write a Zarr store there. Use a disk that they share, or write NetCDF."
            )


def write(result: xr.Dataset, path: Path) -> str:
    """Write NetCDF, or another format by the name's ending. Return the main variable's name."""
    if path.suffix.lower() in tables.SUFFIXES:
        with replacing(path) as draft:
            tables.write_table(result, draft)
        return str(next(iter(result)))
    positions = result.encoding.get("positions")
    result, renamed = writable(result)
    legal = {first: name for name, first in renamed.items()}
    result.encoding = {
        "positions": positions and tuple(legal.get(n, n) for n in positions),
        "unlimited_dims": result.encoding.get("unlimited_dims", ()),
    }
    is_raster = path.suffix.lower() in rasters.SUFFIXES
    with replacing(path, rasters.sidecars(path) if is_raster else ()) as draft:
        if is_raster:
            rasters.write_geotiff(result, draft)
        elif path.suffix.lower() == ".zarr":
            _write_store(result, draft)
        elif cluster_client():
            _write_from_cluster(result.copy(), draft)
        else:
            compute(result.to_netcdf(draft, engine="netcdf4", compute=False))
    return str(next(iter(result)))
