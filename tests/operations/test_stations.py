import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.cf.test_output import assert_follows_cf

FAULTS = {3: "break", 11: "late", 19: "early", 27: "stuck"}


def faulty(seed=0):
    ds = made.network(240, 50, seed)
    values = ds.z.values
    values[150:, 3] += 1.5
    values[:, 11] = np.roll(values[:, 11], 1)
    values[:, 19] = np.roll(values[:, 19], -1)
    values[60:72, 27] = ds.truth[60, 27]
    return ds


@pytest.fixture(scope="module")
def model():
    return faulty().frk.fit("z", time=True)


def test_each_planted_fault_is_named_and_measured(model, tmp_path):
    report = model.stations()
    for at, reason in FAULTS.items():
        assert reason in report.reason[at].item()
    assert abs(report.break_time[3] - made.days(240)[150]) <= np.timedelta64(10, "D")
    assert report.break_size[3] == pytest.approx(1.5, abs=0.4)
    assert report.lag[[11, 19]].values.tolist() == [1, -1]
    assert report.stuck[27] == 12
    assert report.suspect.sum() <= len(FAULTS) + 2
    assert_follows_cf(report, tmp_path)


def test_the_figure_shows_a_map_and_each_suspect(model):
    titles = " ".join(ax.get_title() for ax in model.plot.stations().axes)
    plt.close("all")
    assert "of 50 stations are suspect" in titles
    assert all(reason in titles for reason in FAULTS.values())


def test_bias_and_error_are_those_of_leaving_each_station_out():
    ds = made.stations(60)
    model = ds.frk.fit("z", stationary=True)
    held = {"basis": model.basis, "fixed": model.parameters, "stationary": True}
    others = ds.drop_isel(p=7).frk.fit("z", **held).predict(ds.isel(p=[7]))
    report = model.stations().isel(p=7)
    assert report.bias == pytest.approx(ds.z[7].item() - others.z.item(), rel=1e-4)
    assert report.rmse == pytest.approx(abs(report.bias))
    assert report["count"] == 1


@pytest.mark.slow
def test_the_order_of_times_and_stations_changes_nothing():
    ds = faulty().isel(time=slice(40, 200))
    first = ds.frk.fit("z", pool="time").stations()
    backwards = {"time": slice(None, None, -1), "p": slice(None, None, -1)}
    second = ds.isel(backwards).frk.fit("z", pool="time").stations().isel(p=backwards["p"])
    names = ["reason", "lag", "stuck"]
    xr.testing.assert_equal(first[names], second[names])


@pytest.mark.slow
def test_few_clean_stations_are_suspect():
    models = (made.network(200, 40, seed).frk.fit("z", time=True) for seed in range(4))
    assert np.mean([model.stations().suspect.mean() for model in models]) <= 0.05


@pytest.mark.slow
def test_false_zeros_and_wrong_units_of_rain_are_named():
    ds = made.rain(150, 60)
    ds.z[:, 5] /= 25.4
    ds.z[40:, 9] = 0
    report = ds.frk.fit("z", family="censored", transform="sqrt").stations()
    assert "wrong units" in report.reason[5].item()
    assert "false zeros" in report.reason[9].item()
    assert report.suspect.mean() <= 0.05 + 2 / 60


def test_a_grid_has_no_stations():
    with pytest.raises(xfrk.InputError, match="fixed stations"):
        made.cloudy().frk.fit("z").stations()


@pytest.mark.slow
def test_a_stuck_run_stands_out_from_the_repeats_of_rounded_readings():
    ds = faulty()
    report = ds.assign(z=(4 * ds.z).round()).frk.fit("z", time=True).stations()
    assert np.flatnonzero(report.reason.str.contains("stuck")).tolist() == [27]


@pytest.mark.slow
def test_a_long_stuck_run_is_no_break():
    ds = made.network(240, 50)
    ds.z[100:170, 27] = float(ds.truth[:, 27].max()) + 2
    assert ds.frk.fit("z", pool="time").stations().reason[27].item() == "stuck"
