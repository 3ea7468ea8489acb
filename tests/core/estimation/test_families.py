import numpy as np
import pytest
import xarray as xr
from scipy import linalg, special, stats

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_close, assert_same, assert_whole
from xfrk.core.noise.censored import Censored

OPTIONS = {
    "poisson": {"exposure": "size"},
    "binomial": {"trials": "size"},
    "censored": {"transform": "sqrt"},
}


def observed(family, count=300, seed=0, nugget=0.2):
    """Data of a family, with the `truth` that a prediction is of."""
    ds, generator = made.points(count, seed), np.random.default_rng(seed + 1)
    f, size = (
        made.signal(ds.x, ds.y).values + generator.normal(0, nugget, count),
        generator.integers(1, 9, count),
    )
    truth = {
        "poisson": size * np.exp(f),
        "binomial": size * special.ndtr(f),
        "censored": np.maximum(f, 0) ** 2,
    }[family]
    z = truth
    if family != "censored":
        z = (
            generator.poisson(truth)
            if family == "poisson"
            else generator.binomial(size, truth / size)
        )
    return ds.assign(z=("p", z), size=("p", size), truth=("p", truth))


def sampled(family, model, ds, new):
    """Draws of the exact posterior at new places, by importance sampling with a broad proposal."""
    s, generator = model.basis.matrix(xr.concat([ds, new], "p")).toarray(), np.random.default_rng(0)
    design, count = model._fit.single[1].design, ds.sizes["p"]
    prior = s @ model.knot_covariance() @ s.T + 0.1 * np.eye(len(s)) + 1 / design.ridge[0]
    y, size, f, draws = ds.z.values, ds["size"].values, np.zeros((2000, count)), []
    root, precision = (
        np.linalg.cholesky(prior[:count, :count]),
        np.linalg.inv(prior[:count, :count]),
    )

    def log_likelihood(f):
        if family == "poisson":
            return stats.poisson.logpmf(y, size * np.exp(f))
        return stats.binom.logpmf(y, size, special.ndtr(f))

    f += design.mean
    if family == "censored":
        f[:] = np.where(y > 0, np.sqrt(y), -0.5)
    for _ in range(150):  # Gibbs sweeps of 2,000 chains, each place by Metropolis from its prior.
        for at in np.flatnonzero(y == 0) if family == "censored" else range(count):
            mean = f[:, at] - (f - design.mean) @ precision[at] / precision[at, at]
            tried = mean + generator.standard_normal(len(f)) / np.sqrt(precision[at, at])
            if family == "censored":
                taken = tried <= 0
            else:
                y, size = ds.z.values[at], ds["size"].values[at]
                taken = np.log(generator.random(len(f))) < log_likelihood(tried) - log_likelihood(
                    f[:, at]
                )
            f[taken, at] = tried[taken]
        draws.append(f.copy())
    weights = linalg.cho_solve((root, True), prior[:count, count:])
    left = np.diag(prior[count:, count:] - prior[count:, :count] @ weights)
    f = design.mean + (np.vstack(draws[50::5]) - design.mean) @ weights
    f += np.sqrt(left) * generator.standard_normal(f.shape)
    links = {"poisson": np.exp(f), "binomial": special.ndtr(f), "censored": np.maximum(f, 0) ** 2}
    return links[family]


@pytest.mark.parametrize("family", OPTIONS)
def test_the_mean_the_error_and_the_exceedance_agree_with_sampling(family):
    ds, new = observed(family, 25), made.points(8, seed=2)
    fixed = {"variance": 0.3, "range": 0.5, "anisotropy": 1, "fine_scale_variance": 0.1}
    model = ds.frk.fit("z", family=family, fixed=fixed, **OPTIONS[family])
    draws, out = (
        sampled(family, model, ds[["z", "size"]], new[["z"]].assign(size=new.z)),
        model.predict(new, exceed=0.5),
    )
    assert np.all(abs(out.z - draws.mean(axis=0)) < 0.06 * draws.std(axis=0))
    np.testing.assert_allclose(out.z_se, draws.std(axis=0), rtol=0.08, atol=0.01)
    np.testing.assert_allclose(out.z_exceedance[0], np.mean(draws > 0.5, axis=0), atol=0.025)


@pytest.mark.parametrize("family", OPTIONS)
def test_intervals_cover_the_true_field_and_everything_is_in_the_datas_units(family, tmp_path):
    ds, new = observed(family, 500), observed(family, 600, seed=7)
    model = ds.frk.fit("z", family=family, **OPTIONS[family])
    out = model.predict(new, quantiles=[0.025, 0.975])
    inside = (out.z_quantile[0] <= new.truth) & (new.truth <= out.z_quantile[1])
    assert 0.9 <= inside.mean() <= 0.985  # One field's coverage varies by about 0.03.
    draws = model.simulate(new.isel(p=slice(50)), members=3000, seed=0).z
    assert draws.min() >= 0
    assert np.all(abs(draws.mean("realization") - out.z[:50]) < 0.1 * out.z_se[:50] + 1e-3)
    assert model.average(new).z.item() == pytest.approx(float(out.z.mean()))
    assert 0.6 < model.residuals().std() < 1.15
    assert not model.outliers().any()
    assert_whole(model, new, tmp_path)


@pytest.mark.parametrize(
    ("family", "score"), [("poisson", "deviance"), ("binomial", "brier"), ("censored", "brier")]
)
def test_validation_adds_the_familys_own_noise_and_score(family, score):
    ds = observed(family, 200)
    exact, quick = (
        ds.frk.cross_validate("z", family=family, folds=n, **OPTIONS[family]) for n in (5, "loo")
    )
    assert 0.88 < exact.coverage < 0.995
    assert quick[score] == pytest.approx(float(exact[score]), rel=0.25)


@pytest.mark.parametrize(
    ("transform", "floor"), [(None, -0.3), ("sqrt", 0.2), ("log", 0.5), ("anscombe", 1)]
)
def test_censored_moments_are_those_of_its_draws(transform, floor):
    family, z = Censored(transform, floor), special.ndtri((np.arange(200_000) + 0.5) / 200_000)
    mean = family.level + np.array([-0.8, 0, 1.5])
    draws = family.inverse(mean + 0.6 * z[:, None], 0.0)
    assert_close(
        family.moments(mean, np.full(3, 0.36), 0.0), [draws.mean(axis=0), draws.std(axis=0)], 1e-3
    )


@pytest.mark.parametrize(
    ("transform", "level"), [(None, 2.5), ("log", 3), ("sqrt", 3), ("anscombe", 3)]
)
def test_exceedance_is_the_inverse_of_the_quantiles(transform, level):
    ds = made.points()
    model = ds.assign(z=np.exp(ds.z)).frk.fit("z", transform=transform)
    chance = model.predict(ds.isel(p=[3]), exceed=[level]).z_exceedance.item()
    assert model.predict(ds.isel(p=[3]), quantiles=[1 - chance]).z_quantile.item() == pytest.approx(
        level
    )


def test_fill_gives_exceedances_with_certainty_at_observed_cells():
    ds = made.cloudy()
    out = ds.frk.fill("z", exceed=[0, 0.5])
    assert out.z_exceedance.dims == ("threshold", "lat", "lon")
    assert (out.z_exceedance == (ds.z > out.threshold)).where(ds.z.notnull(), True).all()
    assert_same(
        out.z_exceedance.where(out.z_filled),
        ds.frk.fit("z").predict(ds, exceed=[0, 0.5]).z_exceedance.where(out.z_filled),
    )


def test_a_dry_day_and_a_day_with_one_wet_gauge_borrow_from_the_others(tmp_path):
    ds = observed("censored", 80)
    days = [ds.z, 2 * ds.z, 0 * ds.z, ds.z.where(ds.z == ds.z.max(), 0), ds.z / 3]
    cube = ds.assign(z=xr.concat(days, "day"))
    model = cube.frk.fit("z", family="censored", transform="sqrt")
    out = model.predict(made.plane_grid(), exceed=0)
    assert out.z.min() >= 0
    assert out.z[2].max() < 0.02
    assert out.z_exceedance[0, 2].max() < 0.05 < out.z_exceedance[0, 3].max()
    assert_same(
        cube.chunk(day=2)
        .frk.fit("z", family="censored", transform="sqrt")
        .predict(made.plane_grid(), exceed=0),
        out,
    )
    assert_whole(model, ds, tmp_path)


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", 0), ("binomial", 0), ("binomial", 1), ("censored", 0)]
)
def test_all_zeros_or_all_ones_give_a_sound_map(family, value):
    ds = made.points(100)
    out = ds.assign(z=0 * ds.z + value).frk.fit("z", family=family).predict(made.plane_grid())
    assert abs(out.z - value).max() < 0.07
    assert out.z_se.max() < 0.15


def spoilt(size=8.0):
    ds = made.points(500)
    ds.z[::100] += size * np.array([1, -1, 1, -1, 1])
    return ds


@pytest.mark.parametrize("size", [6.0, 5000.0])
def test_gross_errors_are_marked_and_lose_their_pull(size, tmp_path):
    new = made.points(500, seed=3)
    clean = made.points(500).frk.fit("z", trend="h").predict(new)
    model = spoilt(size).frk.fit("z", trend="h", family="student")
    out = model.predict(new)
    assert np.flatnonzero(model.outliers()).tolist() == [0, 100, 200, 300, 400]
    assert made.rms(out.z - new.z) < 1.02 * made.rms(clean.z - new.z)
    assert out.z_se.mean() == pytest.approx(float(clean.z_se.mean()), rel=0.05)
    assert_whole(model, new, tmp_path)


def test_the_default_warns_once_of_gross_errors():
    with pytest.warns(
        xfrk.FRKWarning, match='5 of the values.*contradicted.*family="student"'
    ) as said:
        model = spoilt().frk.fit("z", trend="h")
    assert len(said) == 1
    assert model.outliers().sum() == 5


def test_neighbours_that_agree_are_weather():
    ds = made.points(500)
    storm = np.argsort(np.hypot(ds.x - 0.5, ds.y - 0.5).values)[:5]
    ds.z[storm] += 8
    model = ds.frk.fit("z", trend="h", family="student")
    assert not model.outliers()[storm].any()
    assert np.all(model.predict(ds).z[storm] > ds.z[storm] - 4)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([-1, -2, 0.5], {"family": "poisson"}, "2 are negative, 1 are not whole"),
        ([2, 3], {"family": "binomial"}, "2 are more successes"),
        ([], {"family": "poisson", "exposure": 0}, "150 have an exposure that is not positive"),
        ([], {"exposure": 2}, "belongs to family='poisson'"),
        ([], {"family": "poisson", "transform": "log"}, "cannot be combined with a transform"),
        ([], {"family": "student", "method": "em"}, "cannot be combined with method"),
        ([], {"family": "censored", "transform": "log"}, "floor above zero"),
    ],
)
def test_bad_counts_and_options_are_refused(values, options, message):
    ds = made.points()
    ds["z"] = ("p", np.append(values, np.arange(150 - len(values)) % 2))
    with pytest.raises(xfrk.InputError, match=message):
        ds.frk.fit("z", **options)


def test_the_command_takes_a_family(folder):
    ds = observed("poisson")
    ds.to_netcdf("in.nc")
    flags = ["--family", "poisson", "--exposure", "size"]
    assert xfrk_says(
        "krige", "in.nc", "z", *flags, "--onto", "in.nc", "--exceed", "1,3", "-o", "out.nc"
    ) == ("", "")
    assert_same(
        xr.load_dataset("out.nc"),
        ds.frk.fit("z", family="poisson", exposure="size").predict(ds, exceed=[1, 3]),
    )
