import numpy as np
import pytest

from xfrk.core.series.holdout import Errors


def factor(variances):
    """Return that of errors whose stated variance is one, and whose real one differs by time."""
    times = np.repeat(np.arange(len(variances)), 4000)
    values = np.sqrt(variances)[times] * np.random.default_rng(0).standard_normal(len(times))
    return Errors(values, times, np.ones(len(times)), np.zeros(len(times))).variance_factor()


@pytest.mark.parametrize("real", [1, 2, 3])
def test_the_variance_factor_is_the_real_variance_over_the_stated(real):
    assert factor([real] * 6) == pytest.approx(real, rel=0.05)


def test_one_bad_time_moves_the_variance_factor_little():
    assert factor([1, 1, 1, 1, 1, 13]) < 0.6 * factor([3] * 6)  # Both have a mean of three.
