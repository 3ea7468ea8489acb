"""Large networks, in neighbourhoods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests import made
from tests.dense import assert_whole
from xfrk.core.series.anomalies.sites import neighbourhoods as cutting
from xfrk.core.series.anomalies.sites.spans import Gaps


@pytest.fixture
def small_cores(monkeypatch):
    monkeypatch.setattr(cutting, "_WHOLE", 50)
    monkeypatch.setattr(cutting, "_CORE", 30)


@pytest.fixture(scope="module")
def basis():
    return made.stations(60).frk.fit("z")._fit.spec.prior.basis


@settings(max_examples=10, deadline=None)
@given(seed=st.integers(0, 1000), count=st.integers(401, 1500))
def test_each_site_is_in_one_core_whatever_the_order_and_the_longitudes(basis, seed, count):
    ds = made.stations(count, seed)
    xy = np.column_stack([ds.lon, ds.lat])
    around = cutting.neighbourhoods(basis, xy)
    assert sorted(np.concatenate([one.core for one in around])) == list(range(count))
    assert max(len(one.sites) for one in around) < 300

    order = np.random.default_rng(seed).permutation(count)
    again = cutting.neighbourhoods(basis, xy[order] + [360, 0])
    assert [set(order[one.sites]) for one in again] == [set(one.sites) for one in around]


@pytest.mark.parametrize("cores", [2, 12])
def test_the_root_of_the_gaps_is_exact_within_each_core_and_stays_narrow(cores):
    generator = np.random.default_rng(0)
    covariances = [m @ m.T + np.eye(20) for m in generator.normal(size=(cores, 20, 20))]
    keys = generator.integers(2**63, size=20 * cores, dtype=np.uint64)
    root = Gaps(np.arange(20 * cores), covariances, keys).root()
    assert root.shape[1] <= 48
    compared = block_diag(*np.ones((cores, 20, 20), bool)) | (cores == 2)
    np.testing.assert_allclose(
        (root @ root.T)[compared], block_diag(*covariances)[compared], atol=1e-9
    )


def with_seasons(seed):
    """A network whose lingering weather is mostly common, which each core would judge apart."""
    ds = made.network(24, 220, seed)
    season = 8 * np.sin(np.arange(24) / 2)[:, None] * (1 + (ds.lat.values - 46) / 12)
    return ds.assign(z=ds.z + season, truth=ds.truth + season)


@pytest.mark.slow
def test_neighbourhoods_are_as_accurate_and_honest_as_the_whole(request):
    def scores():
        each = []
        for seed in range(3):
            ds = with_seasons(seed)
            seen, others = ds.isel(p=slice(150)), ds.isel(p=slice(150, None))
            model = seen.frk.fit("z", time=True, time_model="sites")
            for places, truth in (
                (seen, seen.truth.where(seen.z.isnull())),
                (others, others.truth),
            ):
                out = model.predict(places.drop_vars("z"))
                each.append([made.rms(out.z - truth), made.covered(truth, out)])
        return np.reshape(each, (3, 2, 2)).mean(axis=0).T, repr(model)

    (of_whole, _), _ = scores()
    request.getfixturevalue("small_cores")
    (errors, coverage), summary = scores()
    assert "5 neighbourhoods" in summary
    assert (errors < 1.1 * of_whole).all()
    assert ((coverage > 0.9) & (coverage < 0.98)).all()


@pytest.mark.usefixtures("small_cores")
def test_neighbourhoods_are_saved_and_go_on_and_one_may_never_vary(tmp_path):
    ds = made.network(13, 90)
    ds["z"] = ds.z.where((ds.lon > 2) | ds.z.isnull(), 0.0)
    model = ds.isel(time=slice(12)).frk.fit("z", time=True, time_model="sites")
    assert "3 neighbourhoods" in repr(model)
    grid = made.lonlat_grid([-8, 0, 8], [43, 47])
    assert_whole(model, grid, tmp_path)
    morning = ds.isel(time=[12]).frk.fill("z", like=model)
    assert morning.z.notnull().all()
    assert abs(morning.z.where(ds.lon < -5)).max() < 0.1
