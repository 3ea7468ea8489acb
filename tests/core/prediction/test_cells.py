import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import assert_close, assert_same, assert_whole


def fine_and_coarse(south=40):
    fine = made.lonlat_grid(np.arange(30) / 2, south + np.arange(24) / 2)
    fine["z"] = (("lat", "lon"), made.rough((24, 30), 2) + 0.2 * made.rough((24, 30), 0.7, 1))
    area = np.cos(np.radians(fine.lat)) + 0 * fine.lon
    coarse = (fine.z * area).coarsen(lat=3, lon=3).sum() / area.coarsen(lat=3, lon=3).sum()
    return fine, coarse.to_dataset(name="z")


@pytest.mark.filterwarnings("ignore:.*white noise")
@pytest.mark.parametrize("south", [0, 55, 77])
def test_downscaling_beats_points_and_averages_back(south):
    fine, coarse = fine_and_coarse(south)
    coarse.z[2, 3] = np.nan
    model = coarse.frk.fit("z", support="cells")
    out = model.predict(fine)
    assert made.rms(out.z - fine.z) < made.rms(coarse.frk.fit("z").predict(fine).z - fine.z)
    assert made.covered(fine.z, out) > 0.88
    back = model.predict(coarse, support="cells")
    if south < 70:  # Beyond that, these cells are thinner than the knots.
        assert abs(back.z - coarse.z).max() < 1e-3
        assert back.z_se[2, 3] > 20 * back.z_se[0, 0]
    assert (out.z.cell_methods, back.z.cell_methods) == ("area: point", "area: mean")


def test_noisy_slivers_at_the_poles_do_not_make_the_map_swing():
    ds = made.lonlat_grid(np.arange(0, 360, 15), np.arange(-85, 90, 10))
    noise = np.random.default_rng(0).normal(0, 0.2, (18, 24))
    ds["z"] = np.sin(np.radians(ds.lat)) + 0 * ds.lon + noise
    model = ds.frk.fit("z", support="cells")
    assert (
        abs(model.predict(made.lonlat_grid(np.arange(0, 360, 5), [-88, -83, 83, 88])).z).max() < 2
    )
    assert abs(model.predict(ds, support="cells").z - ds.z).sel(lat=slice(-50, 50)).max() < 0.01


def mean_rows(model, ds, count=60):
    """Each cell's mean row of the basis, by a fine midpoint rule with true areas."""
    offsets, rows = (np.arange(count) + 0.5) / count - 0.5, []
    for lat in ds.lat.values:
        for lon in ds.lon.values:
            nodes = made.lonlat_grid(
                lon + offsets * np.diff(ds.lon)[0], lat + offsets * np.diff(ds.lat)[0]
            )
            area = np.repeat(np.cos(np.radians(nodes.lat.values)), count)
            rows.append(area @ model.basis.matrix(nodes) / area.sum())
    return np.array(rows)


@pytest.mark.parametrize("side", [4, 11])  # Few cells are solved for, and many join the factor.
def test_cell_means_equal_dense_kriging(side):
    ds = fine_and_coarse(55)[1].isel(lat=slice(5), lon=slice(6))
    model = ds.frk.fit("z", support="cells", noise_sd=0.1, fixed={"fine_scale_variance": 0})
    target = made.lonlat_grid(np.linspace(1, 7, side), np.linspace(56, 61, side))
    s, a, k = mean_rows(model, ds), mean_rows(model, target, 30), model.knot_covariance()
    system = np.block(
        [[s @ k @ s.T + 0.01 * np.eye(30), np.ones((30, 1))], [np.ones((1, 30)), np.zeros((1, 1))]]
    )
    right = np.vstack([s @ k @ a.T, np.ones(len(a))])
    weights, out = np.linalg.solve(system, right), model.predict(target, support="cells")
    assert_close(out.z, ds.z.values.ravel() @ weights[:-1], 1e-3)
    assert_close(
        out.z_se, np.sqrt(np.sum(a @ k * a, axis=1) - np.sum(weights * right, axis=0)), 5e-3
    )


def test_fine_to_coarse_gives_means_with_smaller_errors():
    fine, coarse = fine_and_coarse()
    model = fine.where(made.rough((24, 30), 0, 4) < 0.5).frk.fit("z")
    means, points = model.predict(coarse, support="cells"), model.predict(coarse)
    assert made.rms(means.z - coarse.z) < 0.6 * made.rms(points.z - coarse.z)
    assert means.z_se.mean() < points.z_se.mean()
    assert_same(model.predict(coarse, support="cells", chunks=4), means)


def test_bounds_are_read_and_2d_positions_give_the_same(tmp_path):
    coarse = fine_and_coarse()[1]
    model = coarse.frk.fit("z", support="cells")
    plain = model.predict(coarse, support="cells").z
    shifted = coarse.assign_coords(lon=coarse.lon + 0.4)
    shifted["edges"] = (("lon", "v"), coarse.lon.values[:, None] + [-0.75, 0.75])
    shifted.lon.attrs["bounds"] = "edges"
    assert_close(model.predict(shifted, support="cells").z, plain)
    lon, lat = np.meshgrid(coarse.lon, coarse.lat)
    swath = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    assert_close(model.predict(swath, support="cells").z, plain, 0.01)
    assert_whole(model, coarse, tmp_path)


def test_the_mean_of_a_cell_under_a_transform_is_in_the_datas_units():
    fine, coarse = fine_and_coarse()
    out = np.exp(fine).frk.fit("z", transform="log").predict(coarse, support="cells")
    assert_close(out.z, np.exp(fine.z).coarsen(lat=3, lon=3).mean(), 0.03)


def test_means_that_are_taken_as_points_are_said_to_be():
    coarse = fine_and_coarse()[1]
    coarse.z.attrs["cell_methods"] = "area: mean"
    assert "taken as points" in coarse.frk.fit("z").predict(coarse).z.comment


def test_what_has_no_cells_is_refused():
    with pytest.raises(xfrk.InputError, match="loose points"):
        made.points().frk.fit("z", support="cells")
    with pytest.raises(xfrk.InputError, match="cannot be combined with a transform"):
        made.cloudy().frk.fit("z", support="cells", transform="log")


def test_the_fine_scale_of_a_cell_shrinks_with_its_area():
    ds = xr.Dataset({"z": (("y", "x"), made.rough((6, 7), 1))}, {"y": range(6), "x": range(7)})
    fixed = {"variance": 1e-9, "range": 2, "anisotropy": 1, "fine_scale_variance": 1}
    model = ds.frk.fit("z", support="cells", fixed=fixed, stationary=True)
    # Nine knots to a cell, and 42 cells in the mean.
    assert model.coefficients.se.item() ** 2 == pytest.approx(1 / 10 / 42, rel=0.01)
