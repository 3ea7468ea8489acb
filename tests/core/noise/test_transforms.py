import numpy as np
import pytest

from xfrk.core.noise.transforms import Transform


@pytest.mark.parametrize("name", ["log", "sqrt", "anscombe"])
def test_the_moments_in_the_datas_units_equal_quadrature(name):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean, variance, weights = 6.0, 0.8, weights / weights.sum()
    values = Transform(name).inverse(mean + np.sqrt(variance) * nodes, 0.0)
    expected = weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)
    found = Transform(name).moments(np.array(mean), np.array(variance), 0.0)
    assert found == pytest.approx(expected, rel=1e-6)
