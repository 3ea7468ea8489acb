import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from tests import made


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_regridding_beats_linear_interpolation_and_is_covered(nu):
    axis = np.arange(45.0)
    xy = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) * [1, 1.5]
    root = np.linalg.cholesky(made.matern(cdist(xy, xy), 6, nu) + 1e-9 * np.eye(len(xy)))
    z = (root @ np.random.default_rng(0).standard_normal(len(xy))).reshape(45, 45)
    truth = xr.DataArray(z, {"y": axis, "x": axis}, name="z")
    coarse = truth[::2, ::2]
    out, new = coarse.frk.fit().predict(truth), truth.where(coarse.reindex_like(truth).isnull())
    assert made.rms(out.z - new) < (1 if nu < 1 else 0.85) * made.rms(
        coarse.interp_like(truth) - new
    )
    assert 0.9 < made.covered(new, out) < (0.98 if nu < 1 else 0.999)


def test_the_map_has_no_step_at_a_cells_edge_and_draws_agree_with_it():
    model = made.weather(1).isel(time=0).frk.fit("truth")
    line = made.lonlat_grid(np.linspace(1, 2, 401), [42.1])
    out = model.predict(line)
    assert abs(np.diff(out.truth)).max() < 0.02
    draws = model.simulate(line, members=1000, seed=0).truth
    np.testing.assert_allclose(draws.std("realization"), out.truth_se, rtol=0.12)
    assert model.average(line).truth.item() == pytest.approx(float(out.truth.mean()))
