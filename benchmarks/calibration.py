"""Whether the intervals are honest, and what checking them costs."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xfrk
from benchmarks.accuracy import modis_data
from benchmarks.harness import isolated, print_table, timed, warm_up
from benchmarks.peers import matern

FIELDS, SIDE, SEEN, NOISE = 100, 48, 400, 0.3


def _coverage(nu):
    """Fit the default model to Matérn fields, which are not of its own family."""
    axis, generator = (np.arange(SIDE) + 0.5) / SIDE, np.random.default_rng(0)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(matern(cdist(cells, cells), 0.12, nu) + 1e-9 * np.eye(len(cells)))
    grid = xr.Dataset(coords={"y": axis, "x": axis})
    regions = 3 * np.floor(3 * grid.y) + np.floor(3 * grid.x)
    hits = []
    for _ in range(FIELDS):
        field = root @ generator.standard_normal(len(cells))
        seen = generator.choice(len(cells), SEEN, replace=False)
        columns = {
            "z": field[seen] + generator.normal(0, NOISE, SEEN),
            "x": cells[seen, 0],
            "y": cells[seen, 1],
        }
        ds = xr.Dataset({k: ("p", v) for k, v in columns.items()})
        model, plain = ds.frk.fit("z", noise_sd=NOISE), ds.frk.fit("z")
        truth = xr.DataArray(field.reshape(SIDE, SIDE), grid.coords, ("y", "x"))
        means = truth.groupby(regions.rename("region")).mean().values
        new, unaided = truth.values + generator.normal(0, NOISE, truth.shape), plain.predict(grid)
        pairs = [(truth.values, model.predict(grid)), (means, model.average(grid, regions))]
        pairs += [(new, unaided), (truth.values, unaided), (means, plain.average(grid, regions))]
        hits.append(
            [
                float(xfrk.scores(true, out.z.values, out.z_se.values).coverage)
                for true, out in pairs
            ]
        )
    return {"coverage": np.mean(hits, axis=0)}


def coverage(data):
    rows = [[nu, *isolated(_coverage, nu)["coverage"]] for nu in (0.5, 1.0, 1.5)]
    print_table(
        [
            "smoothness",
            "true noise: points",
            "regions",
            "no options: new values",
            "points",
            "regions",
        ],
        rows,
    )


def _costs(data):
    warm_up()
    stations, grid = xfrk.tutorial.open_dataset("us_precip_1948"), modis_data(data)[0]
    model, fitting = timed(stations.frk.fit, "anomaly")
    rows = [["leave-one-out, us_precip_1948", timed(model.residuals)[1], fitting]]
    model, fitting = timed(grid.frk.fit, "lst")
    rows.append(
        ["100 draws, MODIS grid", timed(model.simulate, grid, members=100, seed=0)[1], fitting]
    )
    return {"rows": rows}


def costs(data):
    rows = [[*row, row[1] / row[2]] for row in isolated(_costs, data)["rows"]]
    print_table(["", "seconds", "the fit's seconds", "ratio"], rows)
