import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import xfrk
from tests import made
from tests.dense import Dense, assert_close


@pytest.mark.parametrize("options", [{}, {"method": "em"}, {"method": "reduced"}])
def test_leave_one_out_equals_brute_force(options):
    ds, options = (
        made.points(90),
        options | {"trend": "h", "noise_sd": "sd", "fine_scale_weights": "w"},
    )
    model = ds.frk.fit("z", **options)
    d, expected = Dense(model, ds, covariates=["h"], noise="sd", weights="w"), []
    for out in range(90):
        rest = np.arange(90) != out
        system = np.block(
            [[d.sigma[np.ix_(rest, rest)], d.x[rest]], [d.x[rest].T, np.zeros((2, 2))]]
        )
        right = np.append(d.sigma[rest, out], d.x[out])
        weights = np.linalg.solve(system, right)
        expected.append([weights[:-2] @ d.y[rest], np.sqrt(d.sigma[out, out] - weights @ right)])
    (mean, se), held = np.transpose(expected), ds.frk.cross_validate("z", folds="loo", **options)
    assert_close(held.z, mean)
    assert_close(held.z_se, se)
    assert_close(model.residuals(), (d.y - mean) / se)


@pytest.mark.filterwarnings("ignore:.*wildly contradicted")
def test_a_bad_station_stands_out_on_the_inputs_own_dimensions():
    ds = made.series(3).transpose("p", "time")
    ds.z[7, 1] = 12
    z = ds.frk.fit("z", trend="h").residuals()
    assert z.dims == ("p", "time")
    assert np.nanargmax(abs(z)) == 7 * 3 + 1
    assert z.isnull().equals(ds.z.isnull())


def test_a_fold_is_predicted_without_its_own_values_and_with_the_noise_added_back():
    ds = made.points()
    options = {"trend": "h", "basis": ds.frk.basis(40), "covariance": "identity", "noise_sd": 0.15}
    held = ds.frk.cross_validate("z", folds=3, **options)
    assert np.bincount(held.fold).tolist() == [50, 50, 50]
    out = ds.isel(p=held.fold != 1).frk.fit("z", **options).predict(ds.isel(p=held.fold == 1))
    assert_close(held.z[held.fold == 1], out.z, 1e-4)
    assert_close(held.z_se[held.fold == 1], np.hypot(out.z_se, 0.15), 1e-4)
    assert held.rmse == xfrk.scores(ds.z, held.z, held.z_se).rmse


@pytest.mark.parametrize(("make", "block"), [(made.stations, "400km"), (made.globe, "6000km")])
@pytest.mark.slow
def test_blocks_keep_neighbours_together_and_are_harder(make, block):
    ds = make(400)
    random, blocked = (ds.frk.cross_validate("z", trend="h", block=b) for b in (None, block))
    assert blocked.rmse > 1.1 * random.rmse
    with pytest.raises(xfrk.InputError, match="smaller blocks"):
        ds.frk.cross_validate("z", block="40000km")


@pytest.mark.parametrize("pool", [None, "time"])
def test_a_cube_is_validated_by_station(pool):
    ds = made.series(3)
    held = ds.frk.cross_validate("z", trend="h", folds=3, pool=pool)
    assert held.fold.dims == ("p",)
    assert held.z.count() == ds.z.count()
    assert held.rmse < 0.7 * ds.z.std()


@pytest.mark.parametrize("criterion", ["cv", "mean_se", "aic"])
def test_select_finds_the_trend_and_the_knots_that_matter(criterion):
    ds = made.points(250)
    candidates = [{"knots": 60}, {"knots": 60, "trend": "h"}, {"knots": 5, "trend": "h"}]
    model, table = ds.frk.select("z", candidates, criterion=criterion, covariance="identity")
    assert table.best.values.tolist() == [False, True, False]
    assert "identity by REML" in repr(model)


def test_aic_uses_ml_so_the_units_of_a_covariate_cannot_win():
    ds = made.points()
    _, table = ds.assign(tiny=1e-9 * ds.h).frk.select(
        "z", [{"trend": "h"}, {"trend": "tiny"}], criterion="aic"
    )
    assert table.score[0] == pytest.approx(float(table.score[1]))


def test_scores_equal_their_definitions():
    truth, mean, se = (
        np.array([0.0, 5.0, np.nan]),
        np.array([0.5, 1.0, 0.0]),
        np.array([1.0, 2.0, 1.0]),
    )
    found = xfrk.scores(truth, mean, se)
    crps = [
        sum(
            integrate.quad(lambda t, f=f: f(t) ** 2, *ends)[0]
            for f, ends in ((d.cdf, (-50, y)), (d.sf, (y, 50)))
        )
        for y, d in ((0, stats.norm(0.5, 1)), (5, stats.norm(1, 2)))
    ]
    z = stats.norm.ppf(0.975)
    expected = [2.25, np.sqrt(16.25 / 2), -1.75, np.mean(crps), (6 * z + 40 * (4 - 2 * z)) / 2, 0.5]
    assert_close(found.to_array(), expected, 1e-7)
    with pytest.raises(xfrk.InputError, match="same grid"):
        xfrk.scores(xr.DataArray([1, 2], {"x": [0, 1]}), xr.DataArray([1, 2], {"x": [1, 0]}), 1)
