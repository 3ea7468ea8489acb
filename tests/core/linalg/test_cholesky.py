import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import cKDTree

from tests.dense import assert_close
from xfrk.core.linalg import analysis, schedule, scratch
from xfrk.core.linalg.cholesky import Cholesky
from xfrk.core.linalg.ordering import nested_dissection
from xfrk.core.linalg.pattern import Pattern


def random_matrix(size, reach, dimensions, seed):
    generator = np.random.default_rng(seed)
    points = generator.random((size, dimensions))
    tree = cKDTree(points)
    near = sparse.csr_array(tree.sparse_distance_matrix(tree, reach)).toarray()
    matrix = np.diag(near.sum(axis=1) + 0.1) - near
    pattern = Pattern.of(sparse.csr_array(matrix))
    return matrix, pattern, analysis.analyse(pattern, points, generator.random(size) + 0.5)


def check_against_dense(matrix, pattern, analysed):
    factor = Cholesky(analysed, pattern.pick(matrix))
    b, inverse = np.random.default_rng(0).random((len(matrix), 3)), np.linalg.inv(matrix)
    assert_close(factor.log_determinant, np.linalg.slogdet(matrix)[1], 1e-11)
    assert_close(factor.solve(b), inverse @ b, 1e-11)
    assert_close(factor.selected_inverse(), pattern.pick(inverse), 1e-11)
    assert_close(pattern.multiply(pattern.pick(matrix), b), matrix @ b, 1e-11)
    root = factor.colour(np.eye(len(matrix)))
    assert_close(root @ root.T, inverse, 1e-11)


@given(st.integers(1, 700), st.sampled_from([0.0, 0.03, 0.1, 2.0]), st.sampled_from([2, 3]))
def test_factor_equals_dense_from_disconnected_to_full(size, reach, dimensions):
    check_against_dense(*random_matrix(size, reach, dimensions, size))


@pytest.mark.parametrize("cores", [2, 7, 64])
@pytest.mark.parametrize("reach", [0.02, 0.07])
def test_any_schedule_of_threads_gives_the_same_factor(monkeypatch, cores, reach):
    monkeypatch.setattr(schedule, "core_count", lambda: cores)
    monkeypatch.setattr(schedule, "_PARALLEL_FLOPS", 0)
    parts = random_matrix(1100, reach, 2, 0)
    assert len(parts[2].waves) > 1
    with scratch.recycling():  # The second factor starts from the first one's dirty buffers.
        check_against_dense(*parts)
        check_against_dense(*parts)


def test_an_indefinite_matrix_is_refused():
    matrix, pattern, analysed = random_matrix(300, 0.1, 2, 0)
    matrix[150, 150] = -1
    with pytest.raises(np.linalg.LinAlgError):
        Cholesky(analysed, pattern.pick(matrix))


def lattice(side, gap=0):
    """Return the five-point pattern of a square, and its points, with a gap left of the middle."""
    line = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    cut, at = line.copy(), int(0.42 * side)
    cut[at, at + 1] = cut[at + 1, at] = 1 - gap
    points = np.indices((side, side), float).reshape(2, -1).T * [1.01, 1]
    return Pattern.of(sparse.csr_array(sparse.kronsum(line, cut))), points


def test_a_lattice_is_cut_by_single_rows_and_where_it_is_thinnest():
    pivots = np.diff(nested_dissection(*lattice(60), np.ones(3600)).start)
    assert pivots.max() == pivots[-1] == 60
    assert np.diff(nested_dissection(*lattice(60, gap=1), np.ones(3600)).start)[-1] == 0
