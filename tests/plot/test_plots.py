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


def test_the_plots_show_local_variance_outliers_and_patterns():
    ds = made.uneven(300)
    ds.z[5] = 9
    model = ds.frk.fit("z", family="student")
    shown = model.plot.local_sd(made.plane_grid()).axes[0].collections[0].get_array()
    np.testing.assert_allclose(shown, model.local_sd(made.plane_grid()))
    rings = model.plot.outliers().axes[0].collections[1].get_offsets()
    assert [ds.x[5], ds.y[5]] in rings.tolist()
    series = made.weather(6, ground=1.5).frk.fit("z", time=True)
    assert [ax.get_title() for ax in series.plot.patterns(modes=2).axes] == [
        "Mean",
        "Mode 1",
        "Mode 2",
    ]
    assert "2020-01-04" in series.plot(time="2020-01-04").get_suptitle()
    assert series.plot.residuals(time="2020-01-04").axes[1].get_title().startswith("Mean")
    assert (
        "time = 2020-01-03"
        in made.tracks(200)
        .frk.fit("z", time=True, time_step="1D")
        .plot(time="2020-01-03T12")
        .get_suptitle()
    )
    plt.close("all")


def test_dots_in_place_of_a_map_say_why():
    model = made.stations().frk.fit("z", trend="h")
    grid = made.lonlat_grid([-5, 0, 5], [42, 46]).assign(h=0.5)
    assert "needs h" in model.plot().get_supxlabel()
    assert model.plot(grid).get_supxlabel() == ""
