"""The speed table: each row is a ratio between two times from this run."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import xarray as xr
from scipy import linalg, ndimage, sparse
from scipy.spatial import cKDTree

import xfrk
from benchmarks import peers
from benchmarks.accuracy import global_co2_by, modis_by, modis_data
from benchmarks.harness import best_time, isolated, print_table, rms, scored, timed, warm_up


def us_map_by(tool, data):
    ds, grid = (
        xfrk.tutorial.open_dataset("us_precip_1948"),
        xr.load_dataset(data / "us_elevation.nc"),
    )
    if tool == "xfrk":
        warm_up()
        model, fitting = timed(ds.frk.fit, "anomaly")
        return {"seconds": fitting + timed(model.predict, grid)[1]}
    cells = grid.to_dataframe().reset_index()[["lon", "lat"]].to_numpy()
    return {"seconds": peers.gpboost(np.column_stack([ds.lon, ds.lat]), ds.anomaly, cells)[2]}


def per_cell_by(tool, data):
    """Time the prediction with error at a cell, and score the method on every fifth station."""
    ds, grid = (
        xfrk.tutorial.open_dataset("us_precip_1948"),
        xr.load_dataset(data / "us_elevation.nc"),
    )
    held = np.arange(ds.sizes["station"]) % 5 == 0
    train, test = ds.isel(station=~held), ds.isel(station=held)
    if tool == "xfrk":
        model = train.frk.fit("anomaly")
        each = best_time(lambda: model.predict(grid)) / grid.elevation.size
        return {"per_cell": each, "rmse": rms(model.predict(test).anomaly - test.anomaly)}
    from pykrige import OrdinaryKriging

    kriging = OrdinaryKriging(
        *(train[k].values.astype(float) for k in ("lon", "lat", "anomaly")), "exponential"
    )
    window = {"backend": "C", "n_closest_points": 30} if tool == "window" else {}
    cells = grid.to_dataframe().reset_index()[["lon", "lat"]].to_numpy(float)
    cells = cells[:: 2 if window else 80]
    # The difference leaves out what PyKrige does with all the stations' matrix, which is paid once.
    few, many = (timed(kriging.execute, "points", *cells[:n].T, **window)[1] for n in (10, None))
    mean = kriging.execute(
        "points", test.lon.values.astype(float), test.lat.values.astype(float), **window
    )[0]
    return {"per_cell": (many - few) / (len(cells) - 10), "rmse": rms(mean - test.anomaly.values)}


def on_equal_terms(data):
    """The rows whose peers have no threads, on one core; and the factor against dgemm."""
    ours, sums, one = (
        isolated(per_cell_by, "xfrk", data, cores=1),
        isolated(statistics, cores=1),
        isolated(algebra, data, cores=1),
    )
    rows = [
        ["Factor alone (s)", "CHOLMOD", one["factor"], one["cholmod"]],
        ["Sufficient statistics (s)", "cKDTree and scipy.sparse", sums["seconds"], sums["scipy"]],
    ]
    for tool in ("all stations", "window"):
        theirs = isolated(per_cell_by, tool, data, cores=1)
        against = f"PyKrige, {tool}: RMSE {theirs['rmse']:.3f} against {ours['rmse']:.3f}"
        rows.append(
            ["Prediction (µs a cell)", against, 1e6 * ours["per_cell"], 1e6 * theirs["per_cell"]]
        )
    print_table(
        ["On one core", "Against", "xfrk", "Other", "Ratio"],
        [[*row, row[3] / row[2]] for row in rows],
    )
    two = isolated(algebra, data)
    print(
        f"Factor and selected inverse on all cores: {two['gflops']:.0f} GFLOP/s; dgemm: "
        f"{two['gemm']:.0f}"
    )


def algebra(data):
    """Time the factor and the selected inverse of the MODIS model's P."""
    import cvxopt
    from cvxopt import cholmod

    from xfrk.core.linalg.cholesky import Cholesky
    from xfrk.core.linalg.scratch import recycling

    fitted = modis_data(data)[0].frk.fit("lst")._fit
    prior, estimate = fitted.spec.prior, fitted.parameters.item().covariance
    square = fitted.single[0].statistics.at(estimate.fine).gram(0).square()
    values, analysis = prior.at(estimate.theta).precision_plus(square), prior.analysis
    a, times = np.asfortranarray(np.random.default_rng(0).random((3000, 3000))), []
    with recycling():
        for _ in range(10):  # In turns, so that a noisy spell slows all alike.
            factor, factoring = timed(Cholesky, analysis, values)
            inverting = timed(factor.selected_inverse)[1]
            times.append((factoring, inverting, timed(linalg.blas.dgemm, 1.0, a, a)[1]))
            del factor
            time.sleep(0.3)  # BLAS's threads spin for a moment after a call.
    factoring, inverting, gemm = np.min(times, axis=0)

    lower = prior.pattern.to_lower(values).tocoo()
    matrix = cvxopt.spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int))
    cholmod.options["supernodal"] = 2
    orderings = [
        cholmod.symbolic(matrix),
        cholmod.symbolic(matrix, cvxopt.matrix(analysis.order.astype(int))),
    ]
    return {
        "factor": factoring,
        # The selected inverse takes twice the factor's operations.
        "gflops": 3e-9 * analysis.factor_flops / (factoring + inverting),
        "gemm": 2e-9 * 3000**3 / gemm,
        "cholmod": min(best_time(lambda f=f: cholmod.numeric(matrix, f), 2) for f in orderings),
    }


def statistics():
    """Time S'S and S'[X y] for 10 million points and 2,000 bisquares, and check that they agree."""
    from xfrk.core.data.observations import Observations
    from xfrk.core.data.statistics import Accumulator, Design
    from xfrk.core.trend.formula import Trend

    generator = np.random.default_rng(0)
    xy, y = generator.random((10_000_000, 2)), generator.standard_normal(10_000_000)
    basis = xr.Dataset({"x": ("p", xy[:50_000, 0]), "y": ("p", xy[:50_000, 1])}).frk.basis(2000)
    functions, chunk = basis._functions, Observations(xy, value=y)

    def ours(some):
        design = Design(Trend(), np.zeros(1), np.ones(1), 0.0, np.zeros(1))
        return Accumulator(functions, functions.pattern(), design)(
            lambda part: np.ones((len(part), 1)), some
        )

    def theirs():
        tree, radius = cKDTree(functions.positions()), functions.levels[0].reach
        square = cross = 0
        for first in range(0, len(y), 500_000):
            part = slice(first, first + 500_000)
            pairs = cKDTree(xy[part]).sparse_distance_matrix(tree, radius, output_type="ndarray")
            entries = (1 - (pairs["v"] / radius) ** 2) ** 2
            s = sparse.csr_array((entries, (pairs["i"], pairs["j"])), shape=(500_000, tree.n))
            square, cross = (
                square + s.T @ s,
                cross + s.T @ np.column_stack([np.ones(500_000), y[part]]),
            )
        return square, cross

    ours(chunk.take(slice(1000)))
    (gram, seconds), ((square, _), slow) = timed(ours, chunk), timed(theirs)
    np.testing.assert_allclose(
        functions.pattern().to_dense(gram.square[:, 0]), square.toarray(), atol=1e-6
    )
    return {"seconds": seconds, "scipy": slow}


def _python(code, **variables):
    command = [sys.executable, "-c", code]
    return timed(subprocess.run, command, check=True, env=os.environ | variables)[1]


def table(data):
    def versus(function, other="GPBoost", key="seconds"):
        ours, theirs = isolated(function, "xfrk", data)[key], isolated(function, other, data)[key]
        return [ours, theirs, theirs / ours]

    afresh = isolated.__wrapped__
    one, two = np.min(
        [[afresh(modis_by, "xfrk", data, cores=n)["seconds"] for n in (1, 2)] for _ in range(3)], 0
    )
    imports = np.min(
        [[_python(f"import {name}") for name in ("xfrk", "xarray")] for _ in range(7)], axis=0
    )
    rows = [
        ["MODIS: fit, fill, errors (s)", "GPBoost", *versus(modis_by)],
        ["global_co2: fit, predict (s)", "GPBoost", *versus(global_co2_by)],
        ["us_precip_1948: fit, 4 km grid (s)", "GPBoost", *versus(us_map_by)],
        ["MODIS on two cores (s)", "one core", two, one, one / two],
        ["import xfrk (s)", "import xarray", *imports, imports[0] / imports[1]],
    ]
    print_table(["Work", "Against", "xfrk", "Other", "Ratio"], rows)
    print(f"MODIS peak memory: {isolated(modis_by, 'xfrk', data)['peak']:.2f} GiB")


def large_grid():
    """Fill 1.5 million cells of a field with structure on many scales, a third under clouds."""
    generator, shape = np.random.default_rng(0), (1000, 1500)

    def smooth(width):
        field = ndimage.gaussian_filter(generator.standard_normal(shape), width)
        return field / field.std()

    truth = 3 * smooth(60) + 1.5 * smooth(8) + smooth(1.5) + 0.3 * smooth(0)
    clouds = smooth(20) + 0.5 * smooth(3)
    hidden = clouds > np.quantile(clouds, 2 / 3)
    axes = {"y": np.arange(1000.0), "x": np.arange(1500.0)}
    ds = xr.Dataset({"v": (("y", "x"), np.where(hidden, np.nan, truth))}, axes)
    warm_up()
    out, seconds = timed(ds.frk.fill, "v")
    return scored(truth[hidden], out.v.values[hidden], out.v_se.values[hidden]) | {
        "seconds": seconds
    }


def large(data):
    big, small = isolated(large_grid), isolated(modis_by, "xfrk", data)
    row = [big["seconds"], big["seconds"] / small["seconds"], big["peak"], big["coverage"]]
    print_table(["seconds", "over MODIS", "peak GiB", "coverage"], [row])


def startup(data):
    code = (
        "import xfrk; ds = xfrk.tutorial.open_dataset('colorado_monthly').sel(time='1990-04-01'); "
        "ds.frk.fit('tmax', "
        "trend='elevation').predict(xfrk.tutorial.open_dataset('colorado_elevation'))"
    )
    with tempfile.TemporaryDirectory() as cache:
        first, later = (_python(code, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print_table(["first run (s)", "later run (s)", "added (s)"], [[first, later, first - later]])
