"""Writing one table or one grid in every format that is read."""

import bz2
import gzip
import lzma
import shutil
import zipfile
from pathlib import Path

import eccodes
import geopandas
import numpy as np
import rasterio

from tests import made


def _written(write, name):
    write(name)
    return name


def _packed(library, name, data):
    Path(name).write_bytes(library.compress(data))
    return name


def zipped(name, *files):
    with zipfile.ZipFile(name, "w") as archive:
        for file in files:
            archive.write(file)
    return name


def _zipped_store(ds, name, in_folder):
    ds.to_zarr(f"{name}.zarr", consolidated=False)
    where = (".", f"{name}.zarr") if in_folder else (f"{name}.zarr",)
    return shutil.make_archive(f"{name}.zarr", "zip", *where)


def as_points(table):
    places = geopandas.points_from_xy(table.lon, table.lat)
    return geopandas.GeoDataFrame(table.drop(columns=["lon", "lat"]), geometry=places, crs=4326)


def _csv(table, **settings):
    return table.to_csv(index=False, **settings).encode()


def _zipped_shapefile(table, name):
    as_points(table).to_file(f"{name}.shp")
    return zipped(f"{name}.zip", *Path().glob(f"{name}.[sdpc]*"))


TABLES = {
    "DataFrame": lambda t, n: t,
    "GeoDataFrame": lambda t, n: as_points(t),
    "csv": lambda t, n: _written(lambda f: Path(f).write_bytes(_csv(t)), f"{n}.csv"),
    "German gzip": lambda t, n: _packed(gzip, f"{n}.csv.gz", _csv(t, sep=";", decimal=",")),
    "tabs in bzip2": lambda t, n: _packed(bz2, f"{n}.tsv.bz2", _csv(t, sep="\t")),
    "xz": lambda t, n: _packed(lzma, f"{n}.csv.xz", _csv(t)),
    "zipped csv": lambda t, n: zipped(f"{n}.zip", TABLES["csv"](t, n)),
    "xlsx": lambda t, n: _written(lambda f: t.to_excel(f, index=False, startrow=2), f"{n}.xlsx"),
    "parquet": lambda t, n: _written(t.to_parquet, f"{n}.parquet"),
    "geoparquet": lambda t, n: _written(as_points(t).to_parquet, f"{n}.geoparquet"),
    "geojson": lambda t, n: _written(as_points(t).to_file, f"{n}.geojson"),
    "geopackage": lambda t, n: _written(as_points(t).to_file, f"{n}.gpkg"),
    "zipped shapefile": _zipped_shapefile,
    "netcdf": lambda t, n: _written(t.to_xarray().to_netcdf, f"{n}.nc"),
}


def raster(name, array, driver="GTiff", names=(), crs=4326, **more):
    """Write an array on ([band,] lat, lon), whose latitudes rise, with north at the top."""
    values = array.values.reshape(-1, *array.shape[-2:])[:, ::-1]
    dx, dy = (float(array[axis][1] - array[axis][0]) for axis in ("lon", "lat"))
    move = rasterio.Affine(
        dx, 0, float(array.lon[0]) - dx / 2, 0, -dy, float(array.lat[-1]) + dy / 2
    )
    count, height, width = values.shape
    crs = crs and f"EPSG:{crs}"
    with rasterio.open(
        name, "w", driver, width, height, count, crs, move, values.dtype, **more
    ) as f:
        f.write(values)
        for number, description in enumerate(names, 1):
            f.set_band_description(number, description)
    return name


def _tiles(array, name):
    """Write four tiles that share their edges, as SRTM's do."""
    for row, rows in enumerate((slice(6), slice(5, None))):
        for column, columns in enumerate((slice(8), slice(7, None))):
            raster(f"{name}_{row}_{column}.tif", array.isel(lat=rows, lon=columns))
    return f"{name}_*.tif"


def grib_message(array, values=None, **keys):
    """Return a GRIB 2 message of an array on (lat, lon), whose latitudes rise."""
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    usual = {
        "Ni": array.lon.size,
        "Nj": array.lat.size,
        "latitudeOfFirstGridPointInDegrees": float(array.lat[-1]),
        "latitudeOfLastGridPointInDegrees": float(array.lat[0]),
        "longitudeOfFirstGridPointInDegrees": float(array.lon[0]),
        "longitudeOfLastGridPointInDegrees": float(array.lon[-1]),
        "iDirectionIncrementInDegrees": float(array.lon[1] - array.lon[0]),
        "jDirectionIncrementInDegrees": float(array.lat[1] - array.lat[0]),
        "dataDate": 20200101,
        "dataTime": 0,
        "bitsPerValue": 24,
    }
    for key, value in (usual | keys).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, np.ravel(array[::-1] if values is None else values))
    data = eccodes.codes_get_message(message)
    eccodes.codes_release(message)
    return data


def _gzipped(name):
    return _packed(gzip, f"{name}.gz", Path(name).read_bytes())


GRIDS = {
    "netcdf": lambda a, n: _written(a.to_netcdf, f"{n}.nc"),
    "gzipped netcdf": lambda a, n: _gzipped(GRIDS["netcdf"](a, n)),
    "zipped netcdf": lambda a, n: zipped(f"{n}.zip", GRIDS["netcdf"](a, n)),
    "zarr": lambda a, n: _written(lambda f: a.to_zarr(f, consolidated=False), f"{n}.zarr"),
    "zipped zarr": lambda a, n: _zipped_store(a, n, in_folder=False),
    "zipped zarr folder": lambda a, n: _zipped_store(a, n, in_folder=True),
    "geotiff": lambda a, n: raster(f"{n}.tif", a),
    "geotiff tiles": _tiles,
    "ascii grid": lambda a, n: raster(f"{n}.asc", a, "AAIGrid"),
    "gzipped ascii grid": lambda a, n: _gzipped(raster(f"{n}.asc", a, "AAIGrid")),
    "grib": lambda a, n: _written(lambda f: Path(f).write_bytes(grib_message(a)), f"{n}.grib"),
}


def image(name="t"):
    """A smooth map on half degrees, whose values any format holds exactly."""
    grid = made.lonlat_grid(np.arange(5, 12.1, 0.5), np.arange(45, 50.1, 0.5))
    values = 3 * np.cos(1.1 * grid.lat.variable) + 3 * np.sin(0.9 * grid.lon.variable)
    return grid.assign({name: (values.dims, np.round(64 * values.values) / 64)})[name]
