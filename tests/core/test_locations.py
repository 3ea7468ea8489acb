import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xfrk.core.geometry import Surface
from xfrk.core.locations import Locations, index_along

SPHERE = Surface(True)
XY = np.random.default_rng(0).uniform([-100, 40], [-99, 41], (50, 2))


@given(st.permutations(range(50)), st.sampled_from([0, 360]), st.sampled_from([4, 5, 12]))
def test_places_are_known_in_any_order_convention_and_precision(order, turn, decimals):
    others = (XY[order] + [turn, 0]).round(decimals).astype(np.float32).astype(float)
    assert Locations.of(SPHERE, XY).match(Locations.of(SPHERE, others)).tolist() == order


def test_a_place_never_reaches_near_the_next():
    close = Locations.of(SPHERE, np.array([[7, 46], [7.0001, 46]]))
    assert close.find(SPHERE.embed(np.array([[7.00005, 46], [7.000101, 46]]))).tolist() == [-1, 1]


def test_ids_part_twins_and_follow_a_station_that_has_moved():
    ids = [f"S{at}" for at in range(51)]
    xy = np.vstack([XY, XY[:1]])
    moved = xy[::-1] + np.where(np.arange(51) == 7, 0.003, 0)[:, None]
    found = Locations.of(SPHERE, xy, ids).match(Locations.of(SPHERE, moved, ids[::-1]))
    assert found.tolist() == list(range(51))[::-1]


def test_row_numbers_are_not_taken_for_ids():
    ids = list(map(str, range(50)))
    found = Locations.of(SPHERE, XY, ids).match(Locations.of(SPHERE, XY[::-1], ids))
    assert found.tolist() == list(range(50))[::-1]


def test_cells_go_by_their_index_along_an_axis():
    axis = -100.025 + 0.05 * np.arange(20)
    others = np.append(np.float32(axis[[3, 11]] + 360), axis[4] + 0.02)
    assert index_along(axis, others, True, True).tolist() == [3, 11, -1]
