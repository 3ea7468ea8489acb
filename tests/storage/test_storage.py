import inspect
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.core.data import observations
from xfrk.io.models import container, groups, series

FIXTURES = Path(__file__).parent / "format_1"
FORMAT_3 = FIXTURES.with_name("format_3")


def with_text(ds):
    return ds.assign(soil=("p", np.where(ds.w > 1, "clay", "sand")))


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (
            made.stations,
            {"trend": "bs(h, df=4) + lon + soil", "noise_sd": "sd", "fine_scale_weights": "w"},
        ),
        (made.globe, {"trend": "h", "noise_sd": "nugget", "fixed": {"range": [None, 4000]}}),
        (made.series, {"trend": "h", "pool": "time", "noise_sd": "variogram"}),
        (made.points, {"covariance": xfrk.Matern(nu=1.5), "method": "reduced"}),
        (made.points, {"covariance": xfrk.SAR(a_wght=4.5, nu=1, normalize=True), "trend": "h"}),
        (made.points, {"method": xfrk.EM(tolerance=0.1), "crs": "EPSG:32613"}),
        (made.points, {"method": "moments"}),
    ],
)
def test_a_loaded_model_is_whole(make, options, tmp_path):
    ds = with_text(make())
    model = ds.frk.fit("z", **options)
    model.save(tmp_path / "model.nc")
    xfrk.load(tmp_path / "model.nc").save(tmp_path / "model.nc")
    loaded = xfrk.load(tmp_path / "model.nc")
    assert repr(loaded) == repr(model)
    assert loaded.parameters.identical(model.parameters)
    for use in (
        lambda m: m.predict(ds, fine_scale=True),
        lambda m: m.residuals(),
        lambda m: m.average(ds),
        lambda m: m.simulate(ds, members=2, seed=0),
        lambda m: m.coefficients,
    ):
        xr.testing.assert_allclose(use(loaded), use(model), rtol=1e-10)


def test_a_new_process_predicts_the_same_without_the_data(tmp_path):
    ds = made.cloudy()
    model = np.exp(ds).frk.fit("z", transform="log")
    model.save(tmp_path / "model.nc")
    ds[["lon", "lat"]].to_netcdf(tmp_path / "grid.nc")
    command = ["predict", "model.nc", "--onto", "grid.nc", "-o", "out.nc"]
    subprocess.run([sys.executable, "-m", "xfrk", *command], cwd=tmp_path, check=True)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), model.predict(ds), rtol=1e-10)


def test_very_many_observations_are_saved_as_their_statistics(tmp_path, monkeypatch):
    monkeypatch.setattr(observations, "SAMPLE_SIZE", 200)
    monkeypatch.setattr(container, "_MOST_OBSERVATIONS", 500)
    ds, grid = made.points(20_000), made.plane_grid()
    model = ds.chunk(p=5000).frk.fit("z", trend="h", basis=ds.frk.basis(30), noise_sd="sd")
    model.save(tmp_path / "model.nc")
    xfrk.load(tmp_path / "model.nc").save(tmp_path / "model.nc")
    loaded = xfrk.load(tmp_path / "model.nc")
    assert (tmp_path / "model.nc").stat().st_size < ds.nbytes / 4
    xr.testing.assert_allclose(loaded.predict(grid), model.predict(grid), rtol=1e-9)
    xr.testing.assert_allclose(loaded.average(grid), model.average(grid), rtol=1e-9)
    for use in (loaded.residuals, lambda: loaded.predict(grid, max_distance=1)):
        with pytest.raises(xfrk.InputError, match="too many observations"):
            use()


@pytest.mark.parametrize("name", ["stations", "series", "sphere", "lattice", "full"])
def test_format_1_still_opens(name):
    """The fixtures were written by the first release. Never write them again."""
    expected = xr.load_dataset(FIXTURES / "expected.nc", group=name)
    out = xfrk.load(FIXTURES / f"{name}.nc").predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-7)


@pytest.fixture
def saved(tmp_path):
    made.points().frk.fit("z", trend="log(h)").save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def edit(path, change):
    with netCDF4.Dataset(path, "a") as file:
        record = json.loads(file.xfrk_model)
        change(file, record)
        file.xfrk_model = json.dumps(record)
        file.xfrk_checksum = groups._checksum(file)


def test_a_stored_formula_is_never_executed(saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    edit(
        saved,
        lambda file, record: record["recipe"]["trend"][0][0].update(text="open('touched', 'w')"),
    )
    with pytest.raises(xfrk.InputError, match="cannot use"):
        xfrk.load(saved)
    assert not Path("touched").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "truncated"),
        (lambda path: path.write_text("lon,lat\n"), "not an xfrk model"),
        (lambda path: made.points().to_netcdf(path), "not an xfrk model"),
        (lambda path: path.unlink(), "no model file"),
        (
            lambda path: edit(path, lambda file, record: file.setncattr("xfrk_format", 99)),
            "newer.*Upgrade",
        ),
        (lambda path: edit(path, lambda file, record: record.pop("recipe")), "damaged"),
        (
            lambda path: edit(
                path, lambda file, record: record["recipe"]["levels"][0].update(shape=[2, 2])
            ),
            "damaged",
        ),
    ],
)
def test_any_other_file_gets_a_clear_error(saved, spoil, message):
    spoil(saved)
    with pytest.raises(xfrk.InputError, match=message):
        xfrk.load(saved)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(saved, monkeypatch):
    before = saved.read_bytes()

    def fail_midway(path, given):
        groups.write_groups(path, {groups.ROOT: given[groups.ROOT]})
        raise OSError("no space left")

    monkeypatch.setattr(container, "write_groups", fail_midway)
    with pytest.raises(OSError, match="no space"):
        made.points(seed=1).frk.fit("z", trend="h").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_pickle_names_no_private_module():
    ds = made.series(3)
    model = ds.frk.fit("z", trend="h")
    pickled = pickle.dumps(model)
    words = [word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)]
    assert [word for word in words if word.startswith("xfrk")] == ["xfrk"]
    xr.testing.assert_allclose(pickle.loads(pickled).predict(ds), model.predict(ds), rtol=1e-10)


@pytest.mark.parametrize(
    "name",
    ["local", "cells", "rain", "counts", "patterns", "persistence", "sites", "tracks", "tiles"],
)
def test_format_2_still_opens(name):
    """These too were written once, and are never to be written again."""
    folder = FIXTURES.with_name("format_2")
    expected = xr.load_dataset(folder / "expected.nc", group=name)
    out = xfrk.load(folder / f"{name}.nc").predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "name", ["runs", "series_runs", "library", "site_runs", "overview", "series_overview", "sample"]
)
@pytest.mark.filterwarnings("ignore:some targets lie where no basis")
@pytest.mark.slow
def test_large_models_of_format_2_still_open(name):
    """They are long or wide enough to need several runs, windows, or a sample."""
    folder = FIXTURES.with_name("format_2") / "large"
    expected = xr.load_dataset(folder / "expected.nc", group=name)
    out = xfrk.load(folder / f"{name}.nc").predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted(FORMAT_3.glob("*.nc")) if path.stem != "expected"]
)
def test_format_3_still_opens(name):
    """These were written once, and are never to be written again."""
    expected = xr.load_dataset(FORMAT_3 / "expected.nc", group=name)
    out = xfrk.load(FORMAT_3 / f"{name}.nc").predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in (FORMAT_3 / "large").glob("*.nc")} - {"expected"})
)
class TestLongSeriesOfFormat3:
    """A mean is promised for ever. A wrong error may be corrected, so errors are pinned apart."""

    @pytest.fixture
    def predicted(self, name):
        expected = xr.load_dataset(FORMAT_3 / "large" / "expected.nc", group=name)
        model = xfrk.load(FORMAT_3 / "large" / f"{name}.nc")
        return model.predict(expected.drop_vars(["z", "z_se"])), expected

    @pytest.mark.slow
    def test_the_means_are_the_same(self, predicted):
        out, expected = predicted
        xr.testing.assert_allclose(out.z, expected.z, rtol=1e-6, atol=1e-6)

    @pytest.mark.slow
    def test_the_errors_are_the_same_at_the_datas_places_and_times(self, predicted):
        out, expected = predicted
        own = {"place": slice(-12, None), "time": expected.time.dt.hour != 6}
        xr.testing.assert_allclose(out.z_se.isel(own), expected.z_se.isel(own), rtol=1e-4)

    @pytest.mark.slow
    def test_the_errors_elsewhere_are_no_smaller(self, predicted):
        """They lacked the lasting field's error between cells, and a part of it between times."""
        out, expected = predicted
        assert (out.z_se > 0.99 * expected.z_se).all()


def test_no_damaged_byte_gives_another_number(saved):
    whole, grid = saved.read_bytes(), made.plane_grid()
    expected = xfrk.load(saved).predict(grid)
    values = made.points().z.values[:1].tobytes()
    places = [*np.linspace(200, len(whole) - 9, 36).astype(int), whole.find(values) % len(whole)]
    refusals = 0
    for place in places:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            xr.testing.assert_equal(xfrk.load(saved).predict(grid), expected)
        except xfrk.InputError:
            refusals += 1
    assert refusals > len(places) / 8


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, name) for name in ("independent", "persistence", "patterns", "sites")),
        ("morning", "sites"),
        ("seasons", "sites"),
        ("factor", "independent"),
        ("ceiling", "persistence"),
    ],
)
def test_format_4_still_opens(name, method):
    folder = FIXTURES.with_name("format_4")
    expected = xr.load_dataset(folder / "expected.nc", group=name)
    model = xfrk.load(folder / f"{name}.nc")
    out = model.predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-6, atol=1e-6)
    assert model.series.chosen == method


@pytest.mark.parametrize("name", ["normals", "offsets", "rain_at_sites", "sites", "tracks"])
def test_a_series_of_format_3_can_be_saved_again(name, tmp_path):
    expected = xr.load_dataset(FORMAT_3 / "expected.nc", group=name)
    xfrk.load(FORMAT_3 / f"{name}.nc").save(tmp_path / "again.nc")
    out = xfrk.load(tmp_path / "again.nc").predict(expected.drop_vars(["z", "z_se"]))
    xr.testing.assert_allclose(out[["z", "z_se"]], expected[["z", "z_se"]], rtol=1e-4, atol=1e-4)


def test_an_earlier_format_reports_its_method_without_scores():
    report = xfrk.load(FORMAT_3 / "sites.nc").series
    assert report.chosen == "sites"
    assert report.score.isnull().all()


def test_the_schema_of_series_names_every_field_once():
    """A field that the schema lacked would be lost, in silence if it had a default."""
    schemas = [one for one in vars(series).values() if isinstance(one, series.Schema)]
    assert len(schemas) > 5
    for schema in schemas:
        named = [*schema.arrays.values(), *schema.numbers.values()]
        named += [own for own, _ in (*schema.parts.values(), *schema.lists.values())]
        # The specification is saved once, for the whole fit.
        assert sorted(named) == sorted(
            inspect.signature(schema.record).parameters.keys() - {"spec"}
        )
