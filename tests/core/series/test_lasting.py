"""Errors on a grid at cells that no slice has seen."""

import numpy as np
import pytest
import xarray as xr

from tests import made
from tests.dense import assert_whole

HOLES = xr.DataArray(made.rough((30, 36), 1.5, 77) > 1, dims=("lat", "lon"))


@pytest.mark.parametrize(
    ("method", "rho", "ground"), [("patterns", 0.0, 1.5), ("persistence", 0.9, 0.5)]
)
def test_the_error_of_a_cell_that_is_never_seen_lasts(method, rho, ground, tmp_path):
    ds = made.weather(16, HOLES.shape, rho, ground, seed=20)
    model, target = ds.assign(z=ds.z.where(~HOLES)).frk.fit("z", time=True), ds.drop_vars("z")
    assert method in repr(model)
    out, whole = model.predict(target), model.predict(target, period="all").isel(time=0)
    assert 0.75 < made.rms(((out.z - ds.truth) / out.z_se).where(HOLES)) < 1.25
    assert 0.7 < made.rms(((whole.z - ds.truth.mean("time")) / whole.z_se).where(HOLES)) < 1.3

    some = target.isel(time=[5])
    draws = model.simulate(some, members=300, seed=0).z
    ratio = draws.std("realization") / out.z_se.isel(time=[5])
    assert float(ratio.where(HOLES).mean()) == pytest.approx(1, abs=0.06)
    drawn = draws.where(HOLES).mean(["lat", "lon"]).std("realization")
    np.testing.assert_allclose(model.average(some, HOLES).z_se.squeeze(), drawn.squeeze(), rtol=0.3)
    assert_whole(model, some, tmp_path)
