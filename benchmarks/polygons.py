"""Means over a thousand polygons, beside one prediction of their million cells."""

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from benchmarks.harness import isolated, load, print_table, timed, warm_up


def _run(data, count):
    model = load(data, "us_precip_1948").frk.fit("anomaly")
    grid = xr.Dataset(
        coords={"lat": np.linspace(30, 47, 1000), "lon": np.linspace(-120, -80, 1000)}
    )
    warm_up()
    if not count:
        return {"seconds": timed(model.predict, grid)[1]}
    box = shapely.box(-120, 30, -80, 47)
    seeds = shapely.multipoints(np.random.default_rng(0).uniform((-120, 30), (-80, 47), (count, 2)))
    cells = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=box)), box
    )
    regions = gpd.GeoDataFrame(geometry=shapely.segmentize(cells, 0.05), crs=4326)
    return {"seconds": timed(model.average, grid, regions)[1]}


def table(data):
    runs = {count: isolated(_run, data, count) for count in (0, 100, 1000)}
    print_table(
        ["polygons", "time over a prediction's", "peak GiB"],
        [[count, run["seconds"] / runs[0]["seconds"], run["peak"]] for count, run in runs.items()],
    )
