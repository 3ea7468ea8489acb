import numpy as np
import pytest
from scipy import sparse

from tests.dense import assert_close
from xfrk._runtime import threads
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows


@pytest.mark.parametrize("reach", [50, 30_000])
def test_threads_add_one_gram_matrix_whether_or_not_the_rows_are_banded(reach, monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 3)
    generator, count = np.random.default_rng(0), 40_000
    columns = np.arange(count)[:, None] + np.cumsum(generator.integers(1, reach, (count, 3)), 1)
    rows = Rows(columns.astype(np.uint32), generator.random((count, 3)), np.full(count, 3))
    weights, size = generator.random(count), columns.max() + 1
    r = rows.to_csr(size)
    expected = sparse.csr_array(r.T @ sparse.diags_array(weights) @ r + sparse.eye_array(size))
    pattern = Pattern.of(expected)
    start = np.zeros(pattern.stored)
    start[pattern.diagonal] = 1
    assert_close(pattern.add_gram(rows, weights, start), pattern.pick(expected))
