import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xfrk
from tests import made
from tests.pairs import case
from xfrk.operations import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::xfrk.FRKWarning")


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def field(count=700, seed=0):
    ds = made.points(count, seed)
    xy = np.column_stack([ds.x, ds.y])
    root = np.linalg.cholesky(made.matern(cdist(xy, xy), 0.1) + 0.05 * np.eye(count))
    return ds.assign(z=("p", root @ np.random.default_rng(seed).normal(size=count)))


def unevenness(model):
    return made.rms(diagnostics.calibration(model._fit).histogram() - 1)


@pytest.mark.parametrize("family", ["poisson", "censored"])
def test_the_histogram_is_flat_under_the_right_family_alone(family):
    ds = field()
    counts = np.random.default_rng(1).poisson(np.exp(ds.z - 0.5))
    ds["z"] = "p", counts if family == "poisson" else np.maximum(ds.z.values - 0.3, 0)
    right, wrong = (ds.frk.fit("z", family=name, stationary=True) for name in (family, "gaussian"))
    assert unevenness(right) < 0.22 < 0.4 < unevenness(wrong)


def test_the_envelope_holds_the_data_unless_the_covariance_is_wrong():
    ds = field()

    def share_inside(**options):
        band = diagnostics.envelope(ds.frk.fit("z", **options)._fit)
        return np.mean((band.low < band.data) & (band.data < band.high))

    assert share_inside() > 0.9
    assert share_inside(fixed={"fine_scale_variance": 2.0}) < 0.2


@pytest.mark.parametrize(
    "names", ["local", "binomial", "cells", "sites", "grid_series", "tracks", "pool", "tiles"]
)
@pytest.mark.slow
def test_every_kind_of_model_has_its_figure(names):
    ds, options = case({names})
    figure = ds.frk.fit("z", **options).plot.diagnostics()
    assert f"{int(ds.z.count()):,} values" in figure.get_suptitle()
    assert np.mean(figure.axes[2].lines[-1].get_ydata()) == pytest.approx(95, abs=5)
    modelled, seen = (line.get_ydata() for line in figure.axes[3].lines)
    # One smooth field's variogram strays far from the median: the band's own top is 1.8 times it.
    assert 0.5 < seen.mean() / modelled.mean() < 2.3


def test_the_maps_can_show_the_observed_places():
    ds = made.series(2)
    figure = ds.frk.fit("z").plot.maps(observations=True, time="2020-01-02")
    assert len(figure.axes[1].collections[-1].get_offsets()) == ds.z[1].count()


def test_scores_by_a_dimension_and_by_labels():
    ds = made.series(3).assign(side=lambda ds: xr.where(ds.lon < 0, "west", "east"))
    held = ds.frk.cross_validate("z", folds="loo", by="time")
    np.testing.assert_allclose(held.rmse, np.sqrt(((held.z - ds.z) ** 2).mean("p")))
    sides = ds.frk.cross_validate("z", folds="loo", by="side")
    west = (held.z - ds.z).where(ds.lon < 0)
    assert sides.bias.sel(side="west") == pytest.approx(float(west.mean()))
    assert sides["count"].sel(side="west") == west.count()


@pytest.mark.parametrize("make", [made.points, made.stations])
def test_a_variogram_by_direction_finds_the_grain(make):
    ds = make(500)
    east, north = made.points(500).x.values, made.points(500).y.values
    ds["z"] = "p", np.sin(8 * (east - north))
    out = ds.frk.variogram("z", directions=4, bins=4)
    assert out.direction.values.tolist() == [0, 45, 90, 135]
    assert out.semivariance.mean("lag").idxmin() == 45
    np.testing.assert_array_equal(out.pairs.sum("direction"), ds.frk.variogram("z", bins=4).pairs)


@pytest.mark.slow
def test_intervals_cover_the_parameters_of_fields_of_the_models_own_kind():
    ds = field(400)
    truth = ds.frk.fit("z", trend="h", stationary=True, covariance=xfrk.SAR(anisotropy=False))
    rows = truth.basis.matrix(ds).toarray()
    nugget = float(truth.parameters.fine_scale_variance) * np.eye(400)
    root = np.linalg.cholesky(rows @ truth.knot_covariance() @ rows.T + nugget)
    wanted = truth.parameter_intervals().estimate
    fields = root @ np.random.default_rng(0).normal(size=(400, 40))
    trend = wanted[-2].item() + wanted[-1].item() * ds.h
    cube = ds.assign(z=xr.DataArray(fields, dims=("p", "member")) + trend)
    options = {"trend": "h", "stationary": True, "covariance": xfrk.SAR(anisotropy=False)}
    out = cube.frk.fit("z", basis=truth.basis, **options).parameter_intervals()
    covered = ((out.low <= wanted * (1 + 1e-9)) & (wanted * (1 - 1e-9) <= out.high)).mean("member")
    assert covered.mean() > 0.85
    fine = out.sel(parameter="fine_scale_variance")
    assert (fine.high / fine.low).median() < 3
