import numpy as np

import xfrk
from tests import made


def bearing(at):
    return (80 * at.x + 30 * at.y - 55) % 360


def off(a, b):
    return abs((a - b + 180) % 360 - 180)


def winds():
    ds = made.points()
    ds["z"] = (bearing(ds) + np.random.default_rng(0).normal(0, 4, 150)) % 360
    ds.z.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    return ds


def test_a_direction_is_mapped_across_north(folder):
    winds().frk.fit("z").save("model.nc")
    model, grid = xfrk.load("model.nc"), made.plane_grid()
    out = model.predict(grid, quantiles=[0.975])
    assert out.z.dims == ("y", "x")
    assert off(out.z, bearing(grid)).max() < 6
    assert 3 < out.z_se.median() < 5.5
    np.testing.assert_allclose(off(out.z_quantile[0], out.z), 1.96 * out.z_se, rtol=1e-3)
    assert off(model.simulate(grid, members=5, seed=0).z, out.z).max() < 25
    assert off(model.average(grid).z, 0) < 3
    assert 0.6 < model.residuals().std() < 1.4
    assert model.plot().axes


def test_a_direction_is_filled_and_validated_as_an_angle():
    ds = winds()
    assert ds.frk.cross_validate("z", folds=3).rmse < 6
    ds.z[:10] = np.nan
    out = ds.frk.fill("z")
    assert out.z[10:].equals(ds.z[10:])
    assert off(out.z, bearing(ds))[:10].max() < 6
