import numpy as np
import pandas as pd
import pyproj
import pytest
import regionmask
import xarray as xr
from scipy import stats

import xfrk
from tests import made
from tests.dense import Dense, assert_close

MODELS = [
    {},
    {"method": "em"},
    {"method": "reduced"},
    {"covariance": "matern"},
    {"method": "moments"},
]


def test_declared_noise_is_left_out_of_the_standard_error():
    covered = []
    for seed in range(10):
        ds, new = made.points(400, seed, noise=0.5), made.points(400, seed + 100, noise=0.5)
        field, reading = (
            ds.frk.fit("z", trend="h", noise_sd=sd).predict(new) for sd in (0.5, None)
        )
        truth = made.signal(new.x, new.y) + 2 * new.h
        covered.append(
            [
                xfrk.scores(t, out.z, out.z_se).coverage
                for t, out in ((truth, field), (new.z, reading))
            ]
        )
        assert field.z_se.mean() < 0.6 * reading.z_se.mean()
    of_field, of_readings = np.mean(covered, axis=0)
    assert of_field > 0.93  # This field is smoother than the model takes it to be.
    assert of_readings == pytest.approx(0.95, abs=0.015)


def test_a_precise_reading_outweighs_a_vague_one():
    ds = made.points()
    ds["z"] = 10 + 0.5 * made.signal(ds.x - 0.5, ds.y - 0.5) + 0.05 * ds.w
    pair = ds.isel(p=[0, 0]).assign(z=("p", [10.0, 20.0]), sd=("p", [0.1, 10.0]))
    pair = pair.assign_coords(x=("p", [0.5, 0.5]), y=("p", [0.5, 0.5]))
    model = xr.concat([ds, pair], "p").frk.fit("z", noise_sd="sd")
    for fine_scale in (False, True):
        np.testing.assert_allclose(model.predict(pair, fine_scale=fine_scale).z, 10, atol=0.15)


def test_rain_stays_non_negative_under_sqrt_and_log_counts_its_zeros():
    ds = made.points(200)
    ds["z"] = np.maximum(ds.z - ds.z.quantile(0.4).item(), 0) ** 2
    model, grid = ds.frk.fit("z", transform="sqrt"), made.plane_grid()
    assert model.predict(grid, quantiles=[0.01, 0.5]).to_array().min() >= 0
    assert model.simulate(grid, members=5).z.min() >= 0
    with pytest.raises(xfrk.InputError, match=r"80 zeros.*sqrt"):
        ds.frk.fit("z", transform="log")


def test_log_results_agree_with_the_lognormal_formulas():
    ds, grid = made.points(), made.plane_grid()
    normal = ds.frk.fit("z", trend="h").predict(grid)
    out = (
        ds.assign(z=np.exp(ds.z))
        .frk.fit("z", trend="h", transform="log")
        .predict(grid, quantiles=[0.05, 0.5])
    )
    expected = stats.lognorm(normal.z_se, scale=np.exp(normal.z))
    assert_close(
        [out.z, out.z_se, *out.z_quantile],
        [expected.mean(), expected.std(), expected.ppf(0.05), expected.median()],
    )


def test_anscombe_gives_unbiased_counts():
    ds = made.points(2000)
    rate = 6 + 3 * made.signal(ds.x, ds.y)
    ds["z"] = ("p", np.random.default_rng(0).poisson(rate))
    for noise_sd in (None, 1):
        out = ds.frk.fit("z", transform="anscombe", noise_sd=noise_sd).predict(ds)
        assert out.z.mean() == pytest.approx(float(ds.z.mean()), abs=0.03)


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("make", [made.stations, made.globe])
@pytest.mark.usefixtures("without_ripples")
def test_average_equals_the_dense_formula(options, make):
    ds = make(200)
    basis = ds.frk.basis([12, 32]) if options else None
    model = ds.frk.fit("z", trend="h", basis=basis, **options)
    grid = made.lonlat_grid(np.linspace(-8, 8, 9), np.linspace(41, 51, 6))
    grid["h"] = (grid.lat - 40) * (grid.lon + 9) / 200
    labels = xr.where(grid.lon < 0, 7, 3).broadcast_like(grid.h).where(grid.lat > 42)
    weights = np.array(
        [
            ((labels == r) * np.cos(np.radians(grid.lat))).transpose("lat", "lon").values.ravel()
            for r in (3, 7)
        ]
    )
    weights /= weights.sum(axis=1, keepdims=True)
    mean, covariance = Dense(model, ds, covariates=["h"]).joint(grid)
    for target in (grid, grid.chunk(lon=4)):
        out = model.average(target, labels)
        assert out.region.values.tolist() == [3, 7]
        assert_close(out.z, weights @ mean)
        assert_close(out.z_se, np.sqrt(np.diag(weights @ covariance @ weights.T)))


def test_projected_and_curvilinear_cells_are_weighted_by_their_true_area():
    ds = made.stations(south=10, height=60)
    model = ds.assign(z=ds.lat + ds.z).frk.fit("z")
    bounds = (-8, 15, 8, 65)
    exact = model.average(ds.frk.grid(0.25, bounds=bounds)).z
    corners = pyproj.Transformer.from_crs(4326, 3395, always_xy=True).transform_bounds(*bounds)
    mercator = ds.frk.grid((corners[3] - corners[1]) / 200, crs="EPSG:3395", bounds=corners)
    assert model.predict(mercator).z.mean() > exact + 4
    assert_close(model.average(mercator).z, exact, 1e-3)
    lon, lat = pyproj.Transformer.from_crs(3395, 4326, always_xy=True).transform(
        *np.meshgrid(mercator.x, mercator.y)
    )
    assert_close(
        model.average(xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})).z,
        exact,
        1e-3,
    )


def test_average_takes_a_regionmask_mask_as_it_is():
    ds = made.series(2)
    grid = ds.frk.grid(1.0)
    boxes = [[(-9, 41), (0, 41), (0, 50), (-9, 50)], [(0, 41), (9, 41), (9, 50), (0, 50)]]
    mask = regionmask.Regions(boxes, abbrevs=["W", "E"]).mask(grid)
    model = ds.frk.fit("z")
    out = model.average(grid, mask)
    assert out.z.dims == ("time", "region")
    assert out.region_name.values.tolist() == ["W", "E"]
    assert_close(out.z_se[:, 1], model.average(grid, mask == 1).z_se[:, 0])


@pytest.mark.parametrize(
    "options", [*MODELS[:2], {"noise_sd": "nugget"}, {"transform": "sqrt"}, {"transform": "log"}]
)
def test_draws_match_predict_and_average(options):
    ds, grid = made.points(), made.plane_grid(6, 5)
    if not options:  # Reach past the default basis, where its prior variance takes over.
        grid = grid.assign_coords(x=4 * grid.x - 1.5)
    model = ds.assign(z=ds.z + 4).frk.fit("z", trend="h", **options)
    draws, out, mean = (
        model.simulate(grid, members=4000, seed=1).z,
        model.predict(grid),
        model.average(grid),
    )
    assert (abs(draws.mean("realization") - out.z) < 4.5 * out.z_se / np.sqrt(4000)).all()
    np.testing.assert_allclose(draws.std("realization"), out.z_se, rtol=0.06)
    assert abs(draws.mean() - mean.z) < 4 * mean.z_se / np.sqrt(4000)
    np.testing.assert_allclose(draws.mean(["x", "y"]).std(), mean.z_se, rtol=0.08)


@pytest.mark.parametrize("make", [made.stations, made.series])
def test_draws_are_the_same_for_a_seed_under_any_chunking(make):
    model, grid = (
        make().frk.fit("z"),
        made.lonlat_grid(np.linspace(-8, 8, 9), np.linspace(41, 51, 6)),
    )
    eager = model.simulate(grid, members=5, seed=3)
    lazy = model.simulate(grid, members=5, seed=3, chunks={"lon": 4, "lat": 5, "realization": 2})
    assert lazy.z.chunks[0] == (2, 2, 1)
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-12)
    assert not np.allclose(model.simulate(grid, members=5, seed=4).z, eager.z)


def test_the_radiation_reports_workflow_runs(shared):
    ds = pd.read_csv(shared / "data" / "americium.csv").to_xarray()
    basis = ds.frk.basis([9, 16, 25], min_observations=3)
    model = ds.frk.fit(
        "Am",
        transform="anscombe",
        trend="Easting + Northing",
        basis=basis,
        noise_sd="variogram",
        method="em",
    )
    smooth, sharp = model.predict(ds), model.predict(ds, fine_scale=True)
    assert (
        abs(sharp.Am - ds.Am).mean()
        <= abs(smooth.Am - ds.Am).mean()
        < abs(ds.Am - ds.Am.mean()).mean()
    )
    assert sharp.Am_se.mean() <= smooth.Am_se.mean()


def test_meuse_gives_block_means_under_a_log_transform(shared, meuse):
    grid = pd.read_csv(shared / "data" / "meuse_grid.csv").to_xarray()
    model = meuse.frk.fit("zinc", trend="sqrt(dist)", transform="log", crs="EPSG:28992")
    blocks = (grid.x // 800 * 1000 + grid.y // 800).rename("block")
    out, cells = model.average(grid, blocks), model.predict(grid).groupby(blocks).mean()
    assert_close(out.zinc, cells.zinc)
    assert (out.zinc_se / cells.zinc_se.values).median() < 0.6
