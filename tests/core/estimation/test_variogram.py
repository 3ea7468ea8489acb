import numpy as np
import pytest
from scipy.spatial.distance import pdist

import xfrk
from tests import made
from tests.dense import Dense, assert_close
from xfrk.core.estimation import variogram


@pytest.mark.parametrize(
    ("robust", "expected"),
    [
        (False, [0.129965935, 0.441166941, 0.643982387]),
        (True, [0.103579773, 0.428245911, 0.671267166]),
    ],
)
def test_variogram_agrees_with_gstat(meuse, robust, expected):
    """The figures are from R's gstat 2.1-0, by Edzer Pebesma."""
    found = meuse.assign(v=np.log(meuse.zinc)).frk.variogram(
        "v", bins=np.arange(0, 1001, 100), robust=robust
    )
    found = found.isel(lag=[0, 4, 9])
    assert found.pairs.values.tolist() == [52, 475, 530]
    assert_close(found.distance, [77.0189781, 449.8104589, 950.024571])
    assert_close(found.semivariance, expected)


def test_variogram_equals_the_sum_over_all_pairs():
    ds, edges = made.points(), [0.1, 0.2, 0.5]
    lag, gap = pdist(np.column_stack([ds.x, ds.y])), pdist(ds.z.values[:, None])
    expected = [np.mean(gap[(lag > a) & (lag <= b)] ** 2) / 2 for a, b in ((0.1, 0.2), (0.2, 0.5))]
    assert_close(ds.frk.variogram("z", bins=edges, robust=False).semivariance, expected)


def test_a_sample_of_pairs_stays_close_to_all_of_them(monkeypatch):
    ds = made.points(3000)
    exact = ds.frk.variogram("z", trend="h")
    monkeypatch.setattr(variogram, "_PAIRS", 300_000)
    sampled = ds.frk.variogram("z", trend="h")
    assert sampled.pairs.sum() < exact.pairs.sum() / 3
    np.testing.assert_allclose(sampled.semivariance, exact.semivariance, rtol=0.12)


def test_the_variograms_intercept_finds_the_noise():
    ds = made.points(3000, noise=0.5)
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(60), noise_sd="variogram")
    assert np.sqrt(model.parameters.noise_variance) == pytest.approx(0.5, rel=0.08)


def test_a_models_variogram_follows_its_covariance():
    ds = made.points()
    model = ds.frk.fit("z", trend="h")
    sigma = Dense(model, ds, covariates=["h"]).sigma
    gamma = ((np.diag(sigma)[:, None] + np.diag(sigma)) / 2 - sigma)[np.triu_indices(150, 1)]
    lag = pdist(np.column_stack([ds.x, ds.y]))
    expected = [gamma[(lag > a) & (lag <= a + 0.1)].mean() for a in (0, 0.1, 0.2)]
    np.testing.assert_allclose(
        model.variogram([0, 0.1, 0.2, 0.3]).semivariance, expected, rtol=0.15
    )


def test_each_slice_has_its_own_variogram():
    ds = made.series()
    assert_close(
        ds.frk.variogram("z", bins=[0, 200, 500]).semivariance[2],
        ds.isel(time=2).frk.variogram("z", bins=[0, 200, 500]).semivariance,
    )
    with pytest.raises(xfrk.InputError, match="bins"):
        ds.frk.variogram("z", bins=[3, 1])
