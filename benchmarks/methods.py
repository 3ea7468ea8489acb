"""The published methods at the sizes of their own applications."""

import xarray as xr

import xfrk
from benchmarks.accuracy import SCORES, modis_data
from benchmarks.harness import isolated, print_table, scored, timed, warm_up

# Pazdernik et al. (section 4) use these splines.
TREND = "bs(elevation, df=5) + bs(lat, df=4, degree=2) + bs(lon, df=6)"


def _application():
    ds = xfrk.tutorial.open_dataset("us_precip_1948")
    basis, found = ds.frk.basis(500, bandwidth=1.6), {}
    warm_up()
    methods = {
        "reduced": "reduced",
        "plain EM, full K": xfrk.EM(accelerate=False),
        "accelerated EM, full K": "em",
    }
    for name, method in methods.items():
        options = {"trend": TREND, "basis": basis, "method": method}
        runs = [timed(ds.frk.fit, "precip", **options) for _ in range(2)]
        held, seconds = ds.frk.cross_validate("precip", **options), min(run[1] for run in runs)
        steps = int(runs[0][0].parameters.iterations)
        found[name] = [len(basis), steps, seconds, float(held.rmse), float(held.coverage)]
    return {"found": found}


def application(data):
    found = isolated(_application)["found"]
    rows = [[name, *row, row[2] / found["reduced"][2]] for name, row in found.items()]
    print_table(["", "knots", "steps", "seconds", "CV RMSE", "coverage", "time over reduced"], rows)


def _latticekrig(data):
    ds, truth = modis_data(data)
    flat = xr.Dataset(
        {"lst": (("y", "x"), ds.lst.values)}, {"y": ds.lat.values, "x": ds.lon.values}
    )
    basis, covariance = flat.frk.lattice(40, 4), xfrk.SAR(a_wght=10.25, nu=0.1, normalize=True)
    warm_up()
    out, seconds = timed(
        flat.frk.fill, "lst", trend="x + y", basis=basis, covariance=covariance, method="ml"
    )
    return scored(truth.values, out.lst.values, out.lst_se.values) | {
        "seconds": seconds,
        "knots": len(basis),
    }


def latticekrig(data):
    run, columns = isolated(_latticekrig, data), ("knots", *SCORES, "seconds", "peak")
    print_table(columns, [[run[key] for key in columns]])


def _airs(method, data):
    ds = xr.load_dataset(data / "airs_co2.nc")
    warm_up()
    model, seconds = timed(ds.frk.fit, "co2", method=method, noise_sd="co2_std")
    z = model.residuals()
    return {
        "knots": len(model.basis),
        "seconds": seconds,
        "coverage": float((abs(z) < 1.96).mean()),
    }


def airs(data):
    columns = ("knots", "seconds", "peak", "coverage")
    rows = [
        [method, *map(isolated(_airs, method, data).get, columns)] for method in ("moments", "em")
    ]
    print_table(["method", *columns], rows)
