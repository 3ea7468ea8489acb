"""A data set of several variables, made by the command alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.cf.test_output import assert_file_follows_cf
from tests.command import xfrk_says

MODELS = "low.nc high.nc"


def run(line):
    assert xfrk_says(*line.split())[0] == ""


@pytest.fixture
def fitted(folder):
    ds = made.seasonal(made.network(26, 20))
    ds.assign(low=ds.z, high=ds.z.copy(data=ds.z + 1.5)).to_netcdf("readings.nc")
    made.lonlat_grid([-6, 0, 6], [43, 49]).to_netcdf("grid.nc")
    for name in ("low", "high"):
        run(f"fit readings.nc {name} --time -o {name}.nc")
    return xfrk.combine(MODELS.split(), ("low", "high"))


def test_the_command_gives_what_python_does(fitted):
    shared = f"{MODELS} --order low,high --onto grid.nc"
    run(f"predict {shared} --period month -o normals.nc")
    run(f"simulate {shared} --members 12 --seed 3 -o members.nc")
    run(f"average {shared} --period season --statistic sum -o seasons.csv")
    run("stations low.nc -o stations.csv")

    members = xr.load_dataset("members.nc")
    np.testing.assert_allclose(members.high, fitted.simulate("grid.nc", members=12, seed=3).high)
    assert members.attrs["xfrk_inputs"] == "readings.nc"
    assert members.attrs["xfrk_seed"] == "3"
    normals = fitted.predict("grid.nc", period="month")
    np.testing.assert_allclose(xr.load_dataset("normals.nc").low_se, normals.low_se)
    seasons, table = fitted.average("grid.nc", period="season", statistic="sum"), "seasons.csv"
    np.testing.assert_allclose(pd.read_csv(table).high, seasons.high.squeeze())
    assert pd.read_csv(table).season.tolist() == ["DJF", "MAM", "JJA", "SON"]
    report = xfrk.load("low.nc").stations()
    np.testing.assert_allclose(pd.read_csv("stations.csv").bias, report.bias)


@pytest.mark.slow
def test_appended_members_go_on_as_they_began(fitted):
    shared = f"simulate {MODELS} --order low,high --onto grid.nc --members 3 -o members.nc"
    assert "needs --seed" in xfrk_says(*f"{shared} --append".split())[0]
    run(f"{shared} --seed 1 --sel time=2001-01:2001-10")
    run(f"{shared} --seed 1 --sel time=2001-11:2003-02 --append")
    expected = fitted.simulate("grid.nc", members=3, seed=1)
    np.testing.assert_allclose(xr.load_dataset("members.nc").low, expected.low)


@pytest.mark.slow
def test_the_notebooks_job_runs_through_the_command_alone(folder):
    import xclim

    air = {"standard_name": "air_temperature", "units": "degC"}
    wet = {"standard_name": "precipitation_flux", "units": "kg m-2 d-1"}
    ds = made.rain(60, 40).rename(z="prcp").drop_vars(["factor", "w", "sd"])
    ds["prcp"] = ds.prcp.assign_attrs(wet, cell_methods="time: mean")
    ds["tmin"] = made.network(60, 40).truth.assign_attrs(air, cell_methods="time: minimum")
    ds["tmax"] = (ds.tmin + 1).assign_attrs(air, cell_methods="time: maximum")
    ds.tmax[20:40, 7] = ds.tmax[20, 7]  # A logger stuck.
    ds.time.attrs["standard_name"] = "time"
    ds.to_netcdf("readings.nc")
    made.lonlat_grid([-5, 0, 5], [43, 49]).to_netcdf("grid.nc")

    run("fit readings.nc tmax --pool time -o first.nc")
    run("stations first.nc -o stations.csv")
    assert pd.read_csv("stations.csv").suspect[7]

    run("fit readings.nc tmin --time -o tmin.nc")
    run("fit readings.nc tmax --time -o tmax.nc")
    run("fit readings.nc prcp --time --family censored --transform sqrt -o prcp.nc")
    shared = "tmin.nc tmax.nc prcp.nc --order tmin,tmax --onto grid.nc"
    run(f"predict {shared} -o maps.nc")
    run(f"predict {shared} --period month --statistic prcp=sum -o normals.nc")
    run(f"simulate {shared} --members 8 --seed 1 -o members.nc")
    files = ["maps.nc", "normals.nc", "members.nc"]
    for file in files:
        assert_file_follows_cf(file)
    maps, normals, members = map(xr.load_dataset, files)
    totals = maps.prcp.groupby("time.month").sum()
    np.testing.assert_allclose(normals.prcp, totals, rtol=1e-5)
    assert (members.tmin <= members.tmax).all()

    frost = xclim.atmos.frost_days(members.tmin, freq="MS").frost_days
    wettest = xclim.atmos.max_n_day_precipitation_amount(members.prcp, window=5, freq="MS").rx5day
    np.testing.assert_array_equal(frost.sum("time"), (members.tmin < 0).sum("time"))
    assert (wettest.std("realization") > 0).all()
