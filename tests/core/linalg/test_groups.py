import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from xfrk.core.linalg.groups import Groups
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.rows import Rows


@given(st.integers(0, 1000), st.sampled_from([1, 7, 400]), st.integers(1, 40))
def test_forms_and_products_are_the_dense_ones(seed, count, kinds):
    generator = np.random.default_rng(seed)
    marks = (generator.random((kinds, 12)) < 0.3)[generator.integers(kinds, size=count)]
    a = marks * generator.normal(size=marks.shape)
    groups = Groups.of(Rows.of(sparse.csr_array(a)))

    stored = (generator.random((12, 12)) < 0.8) | np.eye(12, dtype=bool)
    pattern = Pattern.of(sparse.csr_array(stored))
    matrices = generator.normal(size=(3, pattern.stored))
    expected = [np.sum(a @ pattern.to_dense(one) * a, axis=1) for one in matrices]
    np.testing.assert_allclose(groups.forms(pattern, list(matrices)), expected, atol=1e-12)

    on_knots = [generator.normal(size=(12, width)) for width in (1, 4)]
    x, on_x = generator.normal(size=(count, 2)), generator.normal(size=(2, 5))
    expected = (a @ np.hstack(on_knots) + x @ on_x).T
    np.testing.assert_allclose(groups.products(on_knots, x, on_x), expected, atol=1e-12)
