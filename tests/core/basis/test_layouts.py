import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import xfrk
from tests import made
from tests.dense import assert_close
from xfrk.core.basis.geodesic import isea3h
from xfrk.core.geometry import unit_vectors

SHAPES = {
    "bisquare": lambda d: (1 - d**2) ** 2,
    "wendland": lambda d: (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3,
    "gaussian": lambda d: (np.exp(-4.5 * d**2) - np.exp(-4.5)) / (1 - np.exp(-4.5)),
}


def distances(a, b):
    if "x" in a:
        return cdist(np.column_stack([a.x, a.y]), np.column_stack([b.x, b.y]))
    chords = cdist(*(unit_vectors(np.column_stack([ds.lon, ds.lat])) for ds in (a, b)))
    return 2 * 6371 * np.arcsin(np.minimum(chords / 2, 1))


@pytest.mark.parametrize("function", SHAPES)
@pytest.mark.parametrize("make", [made.points, made.stations, made.globe])
def test_radial_functions_equal_their_formulas_over_all_pairs(function, make):
    ds = make()
    basis = ds.frk.basis([12, 90], function=function, bandwidth=1.7)
    knots = basis.knots
    scaled = np.minimum(distances(ds, knots) / knots.radius.values, 1)
    assert_close(basis.matrix(ds).toarray(), SHAPES[function](scaled), 1e-11)
    for _, level in knots.groupby("level"):
        apart = distances(level, level)
        assert_close(level.radius[0], 1.7 * apart[apart > 0].min(), 1e-9)


@pytest.mark.parametrize("options", [{}, {"knots": [16, 100], "function": "bspline"}])
def test_splines_sum_to_one_on_each_level(options):
    ds = made.points()
    basis = ds.frk.basis(**options)
    assert_close(basis.matrix(ds).sum(axis=1), np.full(150, basis.knots.level.max() + 1), 1e-12)


@pytest.mark.parametrize("layout", ["triangular", "square"])
@pytest.mark.parametrize("count", [23, 77, 500])
def test_a_layout_has_about_the_knots_asked_for(layout, count):
    ds = xfrk.tutorial.open_dataset("us_precip_1948")
    assert len(ds.frk.basis(count, layout=layout)) == pytest.approx(count, rel=0.12)


def test_own_knots_are_kept_as_given():
    ds, knots = made.points(), made.points(9, seed=3)[["x", "y"]]
    basis = ds.frk.basis([knots, 40])
    assert basis.knots.x[:9].values.tolist() == knots.x.values.tolist()
    assert ds.frk.basis(basis.knots).knots.identical(basis.knots)
    with pytest.raises(xfrk.InputError, match="coincide"):
        ds.frk.basis(xr.concat([knots, knots], "p"))


def test_knots_are_clipped_to_bounds_or_a_mask():
    ds, grid = made.points(), made.plane_grid(40, 40)
    assert ds.frk.basis(40, domain=(0, 0, 0.5, 1)).knots.x.max() <= 0.5 + 1e-9
    knots = ds.frk.basis(40, domain=grid.x + grid.y < 1).knots
    assert (knots.x + knots.y).max() < 1.03
    assert knots.sizes["knot"] == pytest.approx(40, abs=5)


def test_knots_with_too_few_observations_are_dropped():
    ds = made.points()
    counts = (ds.frk.basis(100).matrix(ds) > 0).sum(axis=0)
    assert len(ds.frk.basis(100, min_observations=10)) == np.sum(counts >= 10) < len(counts)


def test_the_geodesic_basis_is_that_of_cressie_and_johannesson():
    levels = [
        level for _, level in made.globe().frk.basis(layout="geodesic").knots.groupby("level")
    ]
    assert [level.sizes["knot"] for level in levels] == [32, 92, 272]
    assert [float(level.radius[0]) for level in levels] == pytest.approx(
        [6241, 3491, 2047], rel=2e-3
    )


def test_generated_centres_equal_those_of_dggrid(shared):
    for resolution, centres in pd.read_csv(shared / "data" / "isea3h_centres.csv").groupby("res"):
        ours = unit_vectors(isea3h(resolution))
        assert len(ours) == len(centres)
        assert cKDTree(ours).query(unit_vectors(centres[["lon", "lat"]].to_numpy()))[0].max() < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": 10**9}, "GiB.*Lower knots"),
        ({"knots": 0}, "whole number"),
        ({"knots": 50, "layout": "geodesic"}, "longitude"),
        ({"knots": 50, "function": "cubic"}, "bisquare"),
        ({"knots": 50, "bandwidth": -1}, "above zero"),
        ({"knots": 50, "domain": (1, 0, 0, 1)}, "west, south, east, north"),
        ({"knots": 50, "min_observations": 999}, "no knot is left"),
    ],
)
def test_a_bad_basis_is_refused(options, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.basis(**options)
