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


@pytest.fixture(scope="module")
def months():
    """Three years and two months, so that some months and seasons come more often than others."""
    return made.seasonal(made.network(38, 20)).frk.fit("z", time=True)


@pytest.mark.parametrize("period", ["month", "season"])
def test_normals_are_means_over_the_years_with_a_climatology_axis(months, period, tmp_path):
    out, each = months.predict(GRID, period=period), months.predict(GRID)
    expected = each.z.groupby(f"time.{period}").mean().sel({period: out[period].values})
    np.testing.assert_allclose(out.z, expected.transpose(period, ...))
    assert out.z.attrs["cell_methods"] == "time: mean within years time: mean over years"
    assert out[out.time.attrs["climatology"]][0, 1].dt.year == 2004
    assert_follows_cf(out, tmp_path)


def test_the_error_of_a_normal_is_that_of_the_draws(months):
    out = months.predict(GRID, period="month")
    drawn = months.simulate(GRID, members=600, seed=0).z.groupby("time.month").mean()
    assert made.rms(drawn.std("realization")) == pytest.approx(made.rms(out.z_se), rel=0.08)


def test_a_total_is_the_sum_of_its_times_at_places_and_over_regions(model, tmp_path):
    for verb in (model.predict, model.average):
        mean, total = (verb(GRID, period="MS", statistic=one) for one in ("mean", "sum"))
        np.testing.assert_allclose(total.z, verb(GRID).z.resample(time="MS").sum())
        np.testing.assert_allclose(total.z_se, mean.z_se * mean.time_count)
        assert total.z.attrs["cell_methods"].endswith("time: sum")
        assert_follows_cf(total, tmp_path)


def test_a_normal_total_is_that_of_one_whole_season(months):
    mean, total = (months.predict(GRID, period="season", statistic=one) for one in ("mean", "sum"))
    np.testing.assert_allclose(total.z, 3 * mean.z)


@pytest.mark.parametrize(
    ("units", "per_day", "of_total"), [("mm/day", 1, "mm"), ("kg m-2 s-1", 86400, "kg m-2")]
)
def test_a_rate_is_integrated_over_each_month(units, per_day, of_total):
    ds = made.seasonal(made.network(6, 20), size=0) + 20
    ds.z.attrs = {"units": units}
    model = ds.frk.fit("z", time=True)
    total, rates = model.predict(GRID, period="all", statistic="sum"), model.predict(GRID).z
    expected = per_day * (rates * rates.time.dt.days_in_month).sum("time")
    np.testing.assert_allclose(total.z[0], expected)
    assert total.z.attrs["units"] == total.z_se.attrs["units"] == of_total


@pytest.mark.slow
def test_totals_of_rain_have_the_errors_of_their_draws():
    model = made.rain(20, 40).frk.fit("z", time=True, family="censored", transform="sqrt")
    drawn = model.simulate(GRID, members=600, seed=1).z.sum("time")
    total = model.predict(GRID, period="all", statistic="sum").squeeze()
    np.testing.assert_allclose(total.z, model.predict(GRID).z.sum("time"))
    assert made.rms(total.z_se) == pytest.approx(made.rms(drawn.std("realization")), rel=0.15)
    region = model.average(GRID, period="all", statistic="sum").squeeze()
    assert region.z == pytest.approx(float(total.z.mean()), rel=0.03)


def test_a_total_needs_a_period_and_a_known_statistic(model):
    with pytest.raises(xfrk.InputError, match="needs a period"):
        model.predict(GRID, statistic="sum")
    with pytest.raises(xfrk.InputError, match="statistic"):
        model.average(GRID, period="MS", statistic="max")
