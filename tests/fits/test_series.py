import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_close, assert_same, assert_whole
from xfrk.core.series.anomalies.fields import FieldAnomalies
from xfrk.core.series.anomalies.model import WindowSize

SERIES = {
    "patterns": made.land,
    "lasting field": lambda: made.weather(14, ground=1.5),
    "persistence": lambda: made.weather(10, rho=0.95),
    "sites": made.network,
}
BETWEEN_DAYS = {"patterns": 0.9, "lasting field": 0.9}


def named(name):
    return {"lasting field": "persistence"}.get(name, name)


@pytest.fixture(scope="module", params=SERIES)
def case(request):
    ds = SERIES[request.param]()
    return request.param, ds, ds.frk.fit("z", time=True, time_model=named(request.param))


@pytest.mark.filterwarnings("ignore:.*white noise")
def test_each_method_fills_its_kind_of_data_better_with_honest_errors(case):
    name, ds, model = case
    assert name in repr(model)
    gaps, out = ds.truth.where(ds.z.isnull()), model.predict(ds)
    assert made.rms(out.z - gaps) < 0.75 * made.rms(ds.frk.fill("z").z - gaps)
    assert 0.89 < made.covered(gaps, out) < 0.99


def test_chunks_and_the_order_of_times_change_nothing(case):
    name, ds, model = case
    order = np.random.default_rng(0).permutation(ds.sizes["time"])
    lazy = ds.isel(time=order).chunk(time=3).frk.fill("z", time="time", time_model=named(name))
    assert lazy.z.chunks is not None
    out, gaps = lazy.compute().sortby("time"), ds.z.isnull()
    assert_same(out[["z", "z_se"]].where(gaps), model.predict(ds).where(gaps), 1e-5)


def test_any_time_can_be_asked_for(case):
    name, ds, model = case
    first = ds.time.values[0]
    asked = first + np.array([96, 108, 120, 24 * 400, -24, -24 * 400], "m8[h]")
    target = ds.drop_dims("time").assign_coords(time=asked)
    out = model.predict(target)
    assert_same(out.isel(time=[0, 2]), model.predict(ds.drop_dims("time")).isel(time=[4, 5]))
    assert made.rms(out.z[1] - ds.truth[4:6].mean("time")) < BETWEEN_DAYS.get(name, 0.6)
    errors = out.z_se.mean([dim for dim in out.z.dims if dim != "time"])
    assert errors[1] < 1.001 * errors[4] < 1.02 * errors[5]
    assert errors[[3, 5]].max() < 1.8 * made.rms(ds.truth - ds.truth.mean("time"))
    assert_same(model.predict(target.isel(time=1)).squeeze("time"), out.isel(time=1))
    each = xr.Dataset(
        coords={
            "lon": ("n", np.full(3, 2.1)),
            "lat": ("n", np.full(3, 42.1)),
            "time": ("n", asked[[3, 1, 4]]),
        }
    )
    assert_close(
        model.predict(each).z,
        model.predict(each.isel(n=[0]).drop_vars("time").assign_coords(time=asked[[3, 1, 4]])).z[
            :, 0
        ],
    )


def test_draws_in_a_lasting_gap_are_as_alike_as_the_real_errors():
    ds = SERIES["persistence"]()
    model = ds.frk.fit("z", time=True, time_model="persistence")
    out = model.predict(ds)

    def from_day_to_day(errors):
        standard = (errors / out.z_se).where(ds.z.isnull())
        return float(xr.corr(standard, standard.shift(time=1)))

    drawn = from_day_to_day(model.simulate(ds, members=100, seed=0).z - out.z)
    assert drawn > 0.1
    assert drawn == pytest.approx(from_day_to_day(ds.truth - out.z), abs=0.15)


def test_draws_regions_residuals_and_patterns_work(case, tmp_path):
    _, ds, model = case
    some = ds.isel(time=[3, 4])
    out, draws = model.predict(some), model.simulate(some, members=400, seed=0).z
    assert (draws.std("realization") / out.z_se).median() == pytest.approx(1, abs=0.06)
    places = [dim for dim in ds.z.dims if dim != "time"]
    means = model.average(some)
    np.testing.assert_allclose(means.z_se[:, 0], draws.mean(places).std("realization"), rtol=0.25)
    assert 0.7 < model.residuals().std() < 1.6
    found = model.patterns(ds, modes=2)
    assert found.z_mode.dims == ("mode", *places)
    assert xr.corr(found.z_mean, ds.truth.mean("time")) > 0.8
    assert_whole(model, some, tmp_path)


@pytest.mark.parametrize("name", ["persistence", "sites"])
@pytest.mark.slow
def test_a_wholly_missing_day_comes_from_the_days_around_it(name):
    ds = SERIES[name]()
    ds["z"] = ds.z.where(ds.time != ds.time[5])
    out = ds.frk.fill("z", time=True).isel(time=5)
    assert made.rms(out.z - ds.truth[5]) < 0.65
    assert made.covered(ds.truth[5], out) > 0.85


def test_independent_slices_come_to_no_harm():
    ds = made.weather(8)
    gaps = ds.truth.where(ds.z.isnull())
    assert made.rms(ds.frk.fill("z", time=True).z - gaps) < 1.02 * made.rms(
        ds.frk.fill("z").z - gaps
    )


@pytest.mark.filterwarnings("ignore:.*white noise")
@pytest.mark.slow
def test_whole_stations_held_out_come_to_no_harm():
    ds = made.network(24, 40)
    ds["group"] = ("p", np.array(list("ab") * 20))
    with_time, without = (
        ds.frk.cross_validate("z", folds="group", time=time) for time in (True, None)
    )
    assert with_time.rmse < 1.02 * without.rmse
    assert with_time.fold.values.tolist() == [0, 1] * 20


def test_a_long_series_is_solved_by_windows_that_agree(monkeypatch):
    ds = made.weather(12, (14, 14), rho=0.9)
    model = ds.frk.fit("z", time=True, time_model="persistence")
    whole = model.predict(ds)
    monkeypatch.setattr(FieldAnomalies, "window", lambda self, knots: WindowSize(2, 4, 10))
    assert made.rms(model.predict(ds).z - whole.z) < 0.05 * float(whole.z_se.mean())


@pytest.mark.slow
def test_members_stay_independent_in_any_calendar():
    ds = made.network(20, 15).assign_coords(
        time=xr.date_range("2001-02-20", periods=20, calendar="360_day", use_cftime=True)
    )
    both = ds.assign(z=xr.concat([ds.z, 5 - 2 * ds.z], "member").transpose("time", "p", "member"))
    out = both.frk.fill("z", time=True)
    assert_same(out.z.isel(member=0), ds.frk.fill("z", time=True).z, 1e-3)
    assert_same(out.z.isel(member=1), 5 - 2 * out.z.isel(member=0), 1e-3)


@pytest.mark.parametrize(
    "options", [{"transform": "log"}, {"family": "censored", "floor": 1}, {"family": "student"}]
)
@pytest.mark.slow
def test_transforms_and_families_work_with_time(options):
    ds = made.weather(6, rho=0.95)
    ds = np.exp(ds) if "transform" in options else ds.clip(min=-1) + 2 if "floor" in options else ds
    gaps = ds.truth.where(ds.z.isnull())
    assert made.rms(ds.frk.fill("z", time=True, **options).z - gaps) < made.rms(
        ds.frk.fill("z", **options).z - gaps
    )


def test_three_times_a_rare_site_a_twin_and_a_cell_never_seen_are_sound():
    short = made.weather(3, rho=0.9)
    short.z[:, 5, 5] = np.nan
    sites = made.network(40)
    sites.z[2:, 0] = sites.z[:, 1] = sites.z[9, 3:] = np.nan
    sites["lon"], sites["lat"] = (
        sites[k].copy(data=sites[k].values[[*range(29), 28]]) for k in ("lon", "lat")
    )
    for ds in (short, sites):
        out = ds.frk.fill("z", time=True)
        assert out.z.notnull().all()
        assert made.covered(ds.truth.where(ds.z.isnull()), out) > 0.8


def test_a_network_of_three_times_has_nearly_honest_errors():
    networks = [made.network(3, seed=seed) for seed in range(8)]
    each = [
        made.covered(ds.truth.where(ds.z.isnull()), ds.frk.fill("z", time=True)) for ds in networks
    ]
    assert np.mean(each) > 0.8


@pytest.fixture(scope="module")
def moving():
    return made.tracks().frk.fit("z", time=True, time_step="1D")


def test_points_are_predicted_at_their_own_times(moving, tmp_path):
    new = made.tracks(400, seed=4)
    out = moving.predict(new)
    assert made.rms(out.z - new.z) < 0.16
    assert 0.91 < made.covered(new.z, out) < 0.985
    assert 0.85 < moving.residuals().std() < 1.15
    draws = moving.simulate(new, members=300, seed=0).z
    assert (draws.std("realization") / out.z_se).median() == pytest.approx(1, abs=0.1)
    assert_whole(moving, new, tmp_path)


def test_a_grid_gets_a_map_for_each_step(moving):
    grid = made.lonlat_grid(np.arange(-8, 9), np.arange(42, 51))
    out = moving.predict(grid)
    assert out.z.dims == ("time", "lat", "lon")
    assert out.time_bounds.values[:, 0].tolist() == made.days(6).tolist()
    assert made.rms(out.z[2] - made.signal(grid.lon / 20 - 2.5 / 6, grid.lat / 12).T) < 0.12
    assert_close(
        moving.average(grid).z,
        out.z.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"]),
        1e-3,
    )
    assert "a map each" in repr(made.tracks(200).frk.fit("z", time=True))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: made.series().isel(time=[0, 1, 1]), {}, "repeats 1 times"),
        (made.stations, {}, "no times that vary"),
        (made.series, {"pool": "time"}, "time cannot be combined with pool"),
        (made.series, {"time_step": "1D"}, "already have a slice"),
        (made.tracks, {"time_step": "soon"}, "does not suit"),
        (made.tracks, {"family": "censored"}, "cannot be combined with time"),
    ],
)
def test_what_cannot_be_a_series_is_refused(make, options, message):
    with pytest.raises(xfrk.InputError, match=message):
        make().frk.fit("z", time=True, **options)


def test_the_command_takes_time_with_or_without_a_name(folder):
    ds = made.network(20, 15)
    ds.to_netcdf("in.nc")
    for flags in (["--time"], ["--time", "time"]):
        assert xfrk_says("fill", "in.nc", "z", *flags, "-o", "out.nc") == ("", "")
        assert_same(xr.load_dataset("out.nc").z, ds.frk.fill("z", time=True).z)
