import numpy as np
import pytest
from scipy.signal import lfilter

from xfrk.core.series.anomalies.sites.fields import residual_memory


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.8])
def test_a_short_series_keeps_its_memory_though_its_mean_is_taken_out(rho):
    white = np.random.default_rng(0).normal(size=(90, 2000))
    series = lfilter([1], [1, -rho], white, axis=0)[50:]
    memory = residual_memory(series - series.mean(axis=0))
    lags = np.array([1, 3])
    correlations = np.array(memory.shares) @ np.array(memory.rhos)[:, None] ** lags
    np.testing.assert_allclose(correlations, rho**lags, atol=0.05)
