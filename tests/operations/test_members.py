import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made

GRID = made.lonlat_grid(np.linspace(-8, 8, 5), np.linspace(42, 50, 4))


@pytest.fixture(scope="module")
def model():
    return made.stations().frk.fit("z")


def test_members_over_cells_have_the_mean_and_error_of_those_cells(model):
    cells = model.predict(GRID, support="cells")
    members = model.simulate(GRID, members=800, seed=0, support="cells").z
    assert made.rms(members.mean("realization") - cells.z) < 0.1 * made.rms(cells.z_se)
    assert made.rms(members.std("realization")) == pytest.approx(made.rms(cells.z_se), rel=0.06)
    assert "area: mean" in members.attrs["cell_methods"]


def test_chunks_change_no_member_over_cells(model):
    whole, lazy = (
        model.simulate(GRID, members=3, seed=0, support="cells", chunks=chunks)
        for chunks in (None, {"lon": 2, "realization": 2})
    )
    xr.testing.assert_allclose(whole, lazy)


def test_a_mask_blanks_members_and_changes_none(model):
    east = (GRID.lon > 0) & (GRID.lat > 0)
    masked = model.simulate(GRID, members=3, seed=0, where=east)
    xr.testing.assert_allclose(masked.z, model.simulate(GRID, members=3, seed=0).z.where(east))


def test_tiles_draw_no_cells():
    tiled = made.cloudy().frk.fit("z", tiles=250)
    with pytest.raises(xfrk.InputError, match="cannot be combined"):
        tiled.simulate(made.cloudy(), members=2, support="cells")
