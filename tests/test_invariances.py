import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests import made
from tests.dense import assert_close

METHODS = st.sampled_from(["reml", "reduced", "moments"])
SEEDS = st.integers(0, 20)


def mapped(ds, target, method):
    out = ds.frk.fit("z", trend="h", method=method).predict(target)
    return np.array([out.z, out.z_se])


@given(SEEDS, METHODS)
def test_row_order_does_not_matter(seed, method):
    ds, grid = made.points(seed=seed), made.plane_grid()
    shuffled = ds.isel(p=np.random.default_rng(seed).permutation(150))
    assert_close(mapped(shuffled, grid, method), mapped(ds, grid, method), 1e-7)


@given(SEEDS, METHODS, st.sampled_from([(1e-8, 0), (1, 1e6), (-3e9, 5)]))
def test_units_of_the_values_do_not_matter(seed, method, change):
    (scale, offset), ds, grid = change, made.points(seed=seed), made.plane_grid()
    mean, se = mapped(ds.assign(z=scale * ds.z + offset), grid, method)
    assert_close([(mean - offset) / scale, se / abs(scale)], mapped(ds, grid, method), 1e-6)


@given(SEEDS, METHODS, st.sampled_from([(1e3, 5e6), (1e-3, 0), (1, -4e4)]))
def test_units_of_positions_and_covariates_do_not_matter(seed, method, change):
    (scale, offset), ds, grid = change, made.points(seed=seed), made.plane_grid()

    def moved(data):
        return data.assign(h=scale * data.h + offset).assign_coords(
            x=scale * data.x + offset, y=scale * data.y - offset
        )

    assert_close(mapped(moved(ds), moved(grid), method), mapped(ds, grid, method), 1e-6)


@given(st.integers(7, 150), st.integers(1, 12), st.integers(1, 10), st.sampled_from([None, "sd"]))
def test_chunks_do_not_matter(rows, nx, ny, noise_sd):
    ds, grid = made.points(), made.plane_grid()
    eager = ds.frk.fit("z", trend="h", noise_sd=noise_sd).predict(grid)
    lazy = (
        ds.chunk(p=rows).frk.fit("z", trend="h", noise_sd=noise_sd).predict(grid.chunk(x=nx, y=ny))
    )
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-9)
