import matplotlib.pyplot as plt
import numpy as np
import pytest

import xfrk
from tests import made


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("make", [made.points, made.globe, made.cloudy, made.series])
@pytest.mark.parametrize("kind", ["maps", "knots", "variogram", "residuals"])
def test_every_plot_draws_with_labelled_axes(make, kind):
    figure = getattr(make().frk.fit("z").plot, kind)()
    figure.canvas.draw()
    assert all(
        ax.get_xlabel() and ax.get_ylabel() and ax.get_title() and ax.has_data()
        for ax in figure.axes
    )


def test_maps_show_the_chosen_slice_with_its_units():
    ds = made.series()
    model, grid = ds.frk.fit("z"), ds.frk.grid(2)
    left, right = model.plot(grid, time="2020-01-03").axes
    np.testing.assert_allclose(left.collections[0].get_array(), model.predict(grid).z[2])
    assert right.collections[0].colorbar.ax.get_ylabel() == "standard error [K]"
    with pytest.raises(xfrk.InputError, match="no fitted slice"):
        model.plot(time="1999")
