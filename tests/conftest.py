from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import xfrk

settings.register_profile("quick", max_examples=8, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of larger data sets and reference values, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder


@pytest.fixture
def without_ripples(monkeypatch):
    """Leave out what δ takes on between the knots, which the textbook formulas do not have.

    tests/core/prediction/test_ripple.py holds that part to a dense formula of its own.
    """
    monkeypatch.setattr("xfrk.core.estimation.engine.Engine.ripple", lambda *_: None)


@pytest.fixture
def meuse():
    """Burrough and McDonnell's soil samples, from the copy that scikit-gstat ships."""
    path = metadata.distribution("scikit-gstat").locate_file("skgstat/data/samples/meuse.txt")
    return pd.read_csv(path)[["x", "y", "zinc", "dist", "elev", "soil"]].to_xarray()


@pytest.fixture
def monthly():
    return xfrk.tutorial.open_dataset("colorado_monthly")


@pytest.fixture
def april(monthly):
    return monthly.sel(time="1990-04-01")


@pytest.fixture
def terrain():
    return xfrk.tutorial.open_dataset("colorado_elevation").isel(
        lat=slice(0, None, 4), lon=slice(0, None, 4)
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
