import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.cf.test_output import assert_follows_cf

GRID = made.lonlat_grid([-6, 0, 6], [43, 49])


@pytest.fixture(scope="module")
def model():
    return made.network(45, 20).frk.fit("z", time=True)


def test_a_period_is_the_mean_of_its_times_with_bounds_and_a_cell_method(model):
    out, daily = model.predict(GRID, period="MS"), model.predict(GRID)
    xr.testing.assert_allclose(out.z.drop_vars("time_count"), daily.z.resample(time="MS").mean())
    assert out.time_bounds.dt.month.values.tolist() == [[1, 2], [2, 3]]
    assert out.time_count.values.tolist() == [31, 14]
    assert out.z.attrs["cell_methods"] == "time: mean"
    assert np.all((out.z_se < daily.z_se.mean("time")) & (out.z_se > 0.5 * daily.z_se.mean("time")))
    xr.testing.assert_equal(model.predict(GRID, period="ME"), out)


def test_a_period_of_one_time_is_that_time(model):
    days = GRID.assign_coords(time=made.days(3))
    np.testing.assert_allclose(model.predict(days, period="D").z_se, model.predict(days).z_se)


@pytest.mark.slow
def test_it_is_lazy_and_chunks_change_nothing(model):
    lazy = model.predict(GRID, period="all", chunks={"lon": 2}, quantiles=[0.9], exceed=[0])
    assert lazy.z_se.chunks is not None
    xr.testing.assert_allclose(lazy, model.predict(GRID, period="all", quantiles=[0.9], exceed=[0]))


@pytest.mark.parametrize("kind", ["log", "grid", "tracks", "tiles"])
@pytest.mark.slow
def test_errors_over_regions_and_periods_are_those_of_the_draws(kind):
    ds, options = {
        "log": (np.exp(made.network(12, 20) / 3), {"transform": "log"}),
        "grid": (made.weather(6, (12, 14), rho=0.9), {}),
        "tracks": (made.tracks(200), {"time_step": "2D"}),
        "tiles": (made.weather(5, (8, 26), rho=0.9), {"tiles": 120}),
    }[kind]
    model = ds.frk.fit("z", time=True, **options)
    grid = made.lonlat_grid([0.6, 1.6, 2.6], [41.1, 41.6])
    means = model.simulate(grid, members=500, seed=1).z.mean("time")
    at_places = model.predict(grid, period="all").squeeze()
    np.testing.assert_allclose(at_places.z_se, means.std("realization"), rtol=0.2)
    region = model.average(grid, period="all").squeeze()
    assert region.z == pytest.approx(float(at_places.z.mean()), abs=0.01)
    assert region.z_se == pytest.approx(float(means.mean(["lat", "lon"]).std()), rel=0.25)


def test_without_time_it_is_refused(model):
    with pytest.raises(xfrk.InputError, match="time=True"):
        made.series(3).frk.fit("z").average(GRID, period="all")
    with pytest.raises(xfrk.InputError, match="period='monthly'"):
        model.predict(GRID, period="monthly")


@pytest.mark.parametrize(
    "period", ["W", "W-WED", "2W", "ME", "2ME", "QE-JAN", "YE-JAN", "10D", "SMS"]
)
def test_groups_are_those_of_xarray(period, model):
    hours = GRID.assign_coords(time=made.days(45) + np.timedelta64(18, "h"))
    right = model.predict(hours, se=False).z.resample(time=period).mean()
    np.testing.assert_allclose(model.predict(hours, period=period, se=False).z, right)


def test_a_time_goes_to_the_period_of_its_bounds_and_the_file_passes_the_checker(tmp_path):
    edges = xr.date_range("2000-01-01", periods=25, freq="MS").values
    ds = made.network(24, 20)[["z"]].assign_coords(time=("time", edges[1:], {"bounds": "ends"}))
    ds["ends"] = ("time", "nv"), np.column_stack([edges[:-1], edges[1:]])
    ds.z.attrs = made.KELVIN | {"cell_methods": "area: point time: maximum"}
    fitted = ds.frk.fit("z", time=True)
    whole = fitted.predict(GRID, period="all", se=False)
    np.testing.assert_array_equal(whole.time_bounds[0], edges[[0, -1]])
    out = fitted.predict(GRID, period="YS", se=False)
    assert out.time_count.values.tolist() == [12, 12]
    assert out.z.cell_methods.startswith("area: point time: mean (comment: of the maximum")
    assert_follows_cf(out, tmp_path)
