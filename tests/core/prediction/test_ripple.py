"""Errors are even from knot to knot."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from tests import made
from tests.dense import Dense, assert_close

# A finest level of short range dips the most. The coarse one is as good as absent.
SHORT = {"variance": [1e-4, 1.0], "range": [1.0, 0.05], "anisotropy": 1}


def around_a_hole(count=500, seed=0):
    ds = made.points(count, seed)
    return ds.isel(p=np.hypot(ds.x - 0.5, ds.y - 0.5) > 0.35)


def middle(width=0.1, size=41):
    axis = 0.5 + np.linspace(-width, width, size)
    return xr.Dataset(coords={"y": axis, "x": axis})


def swing(values):
    return float(np.ptp(np.asarray(values)) / np.mean(values))


@pytest.mark.parametrize("fine", [1e-4, 0.5])
def test_in_a_gap_the_fine_scale_makes_up_for_the_dips_of_dense_kriging(fine):
    ds, target = around_a_hole(), middle(size=25)
    model = ds.frk.fit("z", fixed=SHORT | {"fine_scale_variance": fine})
    mean, covariance = Dense(model, ds).joint(target)
    dipping, out = np.diag(covariance), model.predict(target)
    assert_close(out.z, mean)
    assert swing(np.sqrt(dipping)) > 0.02
    assert swing(out.z_se) < 0.001
    # A fine scale that is large enough holds the mean of the dips already.
    level = dipping.mean() if fine > 0.1 else dipping.max()
    assert float((out.z_se**2).mean()) == pytest.approx(level, rel=0.005)


def test_members_and_a_region_of_one_cell_have_the_even_error():
    model = around_a_hole().frk.fit("z", fixed=SHORT | {"fine_scale_variance": 1e-4})
    target = middle(size=7)
    out = model.predict(target)
    cells = xr.DataArray(np.arange(49).reshape(7, 7), target.coords, ("y", "x"))
    assert_close(model.average(target, cells).z_se, out.z_se.values.ravel(), 1e-6)
    spread = model.simulate(target, members=20_000, seed=0).z.std("realization")
    np.testing.assert_allclose(spread, out.z_se, rtol=4 / np.sqrt(40_000))


def test_residuals_are_those_of_the_solve(monkeypatch):
    ds = around_a_hole()
    even = ds.frk.fit("z", stationary=True).residuals()
    monkeypatch.setattr("xfrk.core.estimation.engine.Engine.ripple", lambda *_: None)
    assert_close(even, ds.frk.fit("z", stationary=True).residuals())


def test_the_coarse_level_of_a_grid_is_even_under_a_wide_cloud():
    axis = np.arange(60.0)
    ds = xr.Dataset({"z": (("y", "x"), made.rough((60, 60), 3))}, {"y": axis, "x": axis})
    ds.z[8:52, 8:52] = np.nan
    fixed = {"variance": [1, 0.01], "range": [6, 2], "anisotropy": 1, "fine_scale_variance": 0.01}
    assert swing(ds.frk.fill("z", fixed=fixed).z_se[24:36, 24:36]) < 0.001


def test_the_globe_is_even_in_an_empty_ocean():
    ds = made.globe(1200)
    ds = ds.isel(p=(abs(ds.lon) > 50) | (abs(ds.lat) > 50))
    fixed = {"variance": [1e-4, 1], "range": [8000, 500], "fine_scale_variance": 0.05}
    grid = made.lonlat_grid(np.linspace(-15, 15, 60), np.linspace(-15, 15, 60))
    assert swing(ds.frk.fit("z", fixed=fixed).predict(grid).z_se) < 0.005


def test_a_patch_of_large_variance_at_the_edge_sends_out_no_ray():
    ds = made.points(1500)
    noise = np.random.default_rng(1).normal(0, 3, 1500)
    ds["z"] = ds.z + noise * (np.hypot(ds.x - 0.5, ds.y - 1) < 0.12)
    model = ds.frk.fit("z", trend="h", stationary=False)
    lines = xr.Dataset(coords={"y": [1.0, 3.0], "x": np.linspace(0, 1, 101)}).assign(h=0.5)
    errors = model.predict(lines).z_se.values
    near, far = (errors / ndimage.median_filter(errors, (1, 101), mode="nearest")).max(axis=1)
    assert near > 2
    assert far < 1.2


def test_the_layers_of_height_are_even():
    fixed = SHORT | {"variance": [1e-4, 0.01], "fine_scale_variance": 0.01}
    fixed |= {"vertical_variance": 1.0, "vertical_range": 0.08}
    model = around_a_hole().frk.fit("z", vertical="h", fixed=fixed)
    assert swing(model.predict(middle(0.07).assign(h=0.4)).z_se) < 0.005


def test_the_error_of_a_coefficient_is_even():
    fixed = SHORT | {"coefficient_h_variance": 1.0, "coefficient_h_range": 0.06}
    model = around_a_hole().frk.fit("z", trend="h", varying="h", fixed=fixed)
    assert swing(model.coefficient_map(middle(0.07)).h_coefficient_se) < 0.001


@pytest.mark.parametrize("reach", [0.1, 0.2, 0.3])
def test_the_box_around_scattered_data_leaves_no_outline(reach):
    ds = made.points(800)
    # Two strips of stations span the box, and the line leaves it midway between them.
    ds = ds.isel(p=abs(ds.x - 0.5) > 0.35)
    fixed = SHORT | {"range": [1.0, reach], "fine_scale_variance": 1e-4}
    line = xr.Dataset(coords={"y": np.linspace(0.5, 2, 151), "x": [0.5]})
    assert swing(ds.frk.fit("z", fixed=fixed).predict(line).z_se) < 0.06
