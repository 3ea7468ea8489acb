import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xfrk.lazy.mosaic import mosaic

SHAPE = (2, 7, 9)


def lazy(values):
    box = np.empty(1, object)
    box[0] = values
    return da.from_array(box, chunks=1, name=False)


@given(st.integers(0, 2**32 - 1), st.integers(1, 7), st.integers(1, 9))
def test_a_mosaic_is_the_sum_of_its_pieces_whatever_the_chunks(seed, height, width):
    rng, expected = np.random.default_rng(seed), np.zeros(SHAPE)
    pieces = [({1: np.arange(3)}, lazy(None))]
    for _ in range(4):
        rows = np.flatnonzero(rng.random(7) < 0.6)
        columns = np.roll(np.arange(9), rng.integers(9))[:5]  # over the date line
        values = rng.choice([0.0, 0.0, 1.5, -2.0, np.nan], (2, len(rows), 5))
        expected[:, *np.ix_(rows, columns)] += values
        pieces.append(({1: rows, 2: columns}, lazy(values)))
    chunks = da.empty(SHAPE, chunks=(-1, height, width)).chunks
    np.testing.assert_array_equal(mosaic(pieces, chunks).compute(scheduler="sync"), expected)


def test_a_piece_spans_the_axes_that_its_placement_leaves_out():
    values = np.arange(2 * 7 * 2.0).reshape(2, 7, 2)
    total = mosaic([({2: np.array([8, 0])}, lazy(values))], ((2,), (3, 4), (4, 5))).compute()
    np.testing.assert_array_equal(total[:, :, [8, 0]], values)
    assert not total[:, :, 1:8].any()
