"""A data set of several variables, made by the command alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made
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
